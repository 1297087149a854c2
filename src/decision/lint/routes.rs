//! Routes that nobody can use, and routes that a request can get around.

use cedar_policy_core::ast::{Effect, Var};
use http::Method;

use super::rule::Rule;
use super::vocabulary::Vocabulary;
use crate::config::{Place, Problem, UpstreamUrl};
use crate::decision::Policy;
use crate::decision::trust::TermEffect;
use crate::facts::uid;
use crate::routing::Route;

/// The `amr` values of a sign-in at the built-in issuer.
const BUILT_IN_METHODS: [&str; 3] = ["pwd", "otp", "mfa"];

impl Vocabulary<'_> {
    pub(super) fn route_warnings(&self) -> Vec<Problem> {
        let guarded = self.router.routes().iter().filter(|route| !route.public);
        let unusable =
            guarded.clone().flat_map(|route| [self.check_permits(route), self.check_schema(route)]).flatten();
        let avoidable = guarded.filter_map(|route| self.check_methods(route));
        unusable.chain(avoidable).chain(self.unreachable_tiers()).collect()
    }

    fn check_permits(&self, route: &Route) -> Option<Problem> {
        let requests: Vec<_> = self.requests.iter().filter(|request| request.opens(route)).collect();
        let could_permit = |policy: &Policy| {
            let [_, action, resource] = &policy.scopes;
            // Stored parents can put an action in any group, and the policy's own warning says if none is known.
            let is_group = || action.members && action.among.iter().flatten().any(|named| !is_built_in(uid::id(named)));
            requests.iter().any(|request| {
                self.matches(request, Var::Resource, resource) != Some(false)
                    && (is_group() || self.matches(request, Var::Action, action) != Some(false))
            })
        };
        let is_shared = route.broker.is_none() && self.rules.sharing.covers(&route.mapping.resource.kind);
        let mut permits = self.rules.index.policies.iter().filter(|policy| policy.effect == Effect::Permit);
        let message = format!("nothing permits the route `{}`, so it denies every request", route.name);
        (!is_shared && !permits.any(|policy| could_permit(policy))).then(|| route.mapping.place.warning(message))
    }

    fn check_schema(&self, route: &Route) -> Option<Problem> {
        let schema = self.schema?;
        let requests = self.requests.iter().filter(|request| request.opens(route));
        let actions: Vec<_> = requests.map(|request| request.action).collect::<Option<_>>()?;
        let is_declared = actions.iter().any(|action| schema.declares_action(&uid::new(&uid::ACTION, *action)));
        let message = format!("the schema declares none of this route's actions: {}", actions.join(", "));
        (!is_declared).then(|| route.mapping.place.warning(message))
    }

    /// Reports a method that `route` does not take, and that reaches its upstream by a weaker route.
    fn check_methods(&self, route: &Route) -> Option<Problem> {
        self.router.fall_throughs(route).into_iter().find_map(|(method, path, other)| {
            let is_read = method == Method::GET;
            // A route for reading alone was written to serve the pages beside routes for writing.
            let is_meant = is_read && !other.public && !other.takes_writes();
            if is_meant || !self.servers(route).any(|server| self.servers(other).any(|it| is_same_server(it, server))) {
                return None;
            }
            let weakness = self.weakness(other, route, is_read)?;
            Some(route.mapping.place.warning(format!(
                "the route `{}` does not take {method}, so {method} {path} reaches its upstream by the route `{}`, \
                 which {weakness}; take `methods` away, or give the other methods a route with the same path",
                route.name, other.name
            )))
        })
    }

    /// What `other` asks less of a request than `route` does.
    fn weakness(&self, other: &Route, route: &Route, is_read: bool) -> Option<String> {
        let tier = |route: &Route| self.rules.trust.tier(&route.mapping.tier).ok();
        if other.public {
            return Some("is public".to_owned());
        } else if tier(other) < tier(route) {
            return Some(format!("has the lower tier `{}`", other.mapping.tier));
        } else if route.client_cert && !other.client_cert {
            return Some("needs no client certificate".to_owned());
        } else if route.audience.is_some() && route.audience != other.audience {
            return Some("does not need its `audience`".to_owned());
        } else if is_read
            && other.mapping.resource.kind == route.mapping.resource.kind
            && other.mapping.resource.kind != *uid::ROUTE
        {
            // Reading the same resource is meant to be another action.
            return None;
        }
        let spares = |rule: Rule<'_>| {
            let meets = |route| rule.requests.iter().any(|request| request.opens(route) && rule.applies_to(request));
            rule.restricts && meets(route) && !meets(other)
        };
        let mut forbids = self.rules.index.policies.iter().filter(|policy| policy.effect == Effect::Forbid);
        let forbid = forbids.find(|policy| spares(Rule::of_policy(self, policy))).map(|policy| &policy.name);
        let term =
            || self.rules.trust.terms.iter().find(|term| spares(Rule::of_term(self, term))).map(|term| &term.name);
        forbid.or_else(term).map(|name| format!("{name:?} does not cover"))
    }

    fn servers(&self, route: &Route) -> impl Iterator<Item = &UpstreamUrl> {
        let written = self.config.settings.routes.iter().find(|written| written.name.get_ref().0 == route.name);
        written.into_iter().flat_map(|written| written.upstream.get_ref().iter())
    }

    fn unreachable_tiers(&self) -> Vec<Problem> {
        let trust = &self.rules.trust;
        let settings = &self.config.settings;
        let for_tokens = trust.best_score(|_| true);
        // The console and the owner's page take no token, only a browser's sign-in.
        let has_provider = settings.issuers.iter().any(|issuer| issuer.sign_in.is_some());
        let for_people = trust.best_score(|method| has_provider || BUILT_IN_METHODS.contains(&method));
        let check = |place: &Place, what: String, needed: u8, best: u8| {
            let message = format!(
                "no sign-in can reach {what}: it takes a score of {needed}, and trust.toml gives at most {best}; \
                 see `methods` there"
            );
            (needed > best).then(|| place.warning(message))
        };
        let named =
            |place: &Place, tier: &str, best| check(place, format!("the tier `{tier}`"), trust.tier(tier).ok()?, best);

        let mappings = self.router.routes().iter().filter(|route| !route.public).flat_map(|route| route.mappings());
        let routes = mappings.map(|mapping| named(&mapping.tier_place, &mapping.tier, for_tokens));
        let thresholds = trust.terms.iter().map(|term| match &term.effect {
            TermEffect::Threshold(needed) => {
                check(&term.place, format!("the tier of the threshold {:?}", term.name), *needed, for_tokens)
            }
            TermEffect::Points(_) => None,
        });
        let admin = settings.admin.as_ref().and_then(|admin| match &admin.tier {
            Some(tier) => named(&self.config.source.at(tier), &admin.tier(), for_people),
            None => None,
        });
        let sharing = &self.rules.sharing;
        let owners = sharing.tier_place.as_ref().and_then(|place| named(place, &sharing.tier, for_people));
        let mut warnings: Vec<_> = routes.chain(thresholds).chain([admin, owners]).flatten().collect();
        // Topics without a tier of their own have their route's.
        warnings.sort_by_key(|warning| (warning.place.file.clone(), warning.place.line));
        warnings.dedup_by(|a, b| a.place == b.place);
        warnings
    }
}

fn is_built_in(action: &str) -> bool {
    super::vocabulary::BUILT_IN_ACTIONS.contains(&action)
}

fn is_same_server(one: &UpstreamUrl, other: &UpstreamUrl) -> bool {
    let is_local = |url: &UpstreamUrl| ["localhost", "127.0.0.1", "::1"].contains(&url.host.as_str());
    one.port == other.port && (one.host == other.host || (is_local(one) && is_local(other)))
}
