//! The kinds of request that a site can put to its rules.

use cedar_policy_core::ast::{Effect, Expr, Var};
use smol_str::SmolStr;

use super::groups::StoredGroups;
use super::is_alike;
use crate::config::Config;
use crate::decision::index::Scope;
use crate::decision::{Policy, Rules, partial, syntax};
use crate::facts::{EntityType, Facts, Schema, Uid, uid};
use crate::routing::{Mapping, MqttAction, Route, Router};

/// The ids of `Watchgate` that the admin API decides on.
pub const AREAS: [&str; 9] =
    ["sessions", "decisions", "entities", "environment", "users", "clients", "keys", "policies", "federation"];
/// The actions that the gateway names by itself.
pub const BUILT_IN_ACTIONS: [&str; 11] = [
    "read",
    "write",
    "connect",
    "publish",
    "subscribe",
    "receive",
    "inspect",
    "administer",
    "consent",
    "link",
    "share",
];

/// A site as its rules meet it.
pub struct Vocabulary<'a> {
    pub(super) config: &'a Config,
    pub(super) router: &'a Router,
    pub(super) schema: Option<&'a Schema>,
    pub(super) rules: &'a Rules,
    pub(super) issuers: Vec<SmolStr>,
    pub(super) requests: Vec<RequestKind<'a>>,
    /// The types of principal that permits for AuthZEN name.
    pub(super) caller_types: Vec<&'a EntityType>,
    pub(super) groups: StoredGroups<'a>,
}

/// Requests with one action on resources of one type, from one place.
pub struct RequestKind<'a> {
    pub origin: Origin<'a>,
    pub resource: &'a EntityType,
    /// `None` when the request chooses it.
    pub action: Option<&'a str>,
}

#[derive(Clone, Copy)]
pub enum Origin<'a> {
    /// An HTTP request, or an MQTT connection.
    Route(&'a Route),
    Topic(&'a Route, &'a Mapping),
    /// The admin API or the consent page, with the ids of their resources.
    Gateway(&'static [&'static str]),
    Sharing,
    AuthZen,
}

impl<'a> Vocabulary<'a> {
    /// `facts` are absent where only files are read.
    pub fn new(
        config: &'a Config,
        router: &'a Router,
        schema: Option<&'a Schema>,
        rules: &'a Rules,
        facts: Option<&'a Facts>,
    ) -> Self {
        let issuers = config.settings.issuers.iter().map(|issuer| issuer.name.get_ref().0.clone());
        let mut issuers: Vec<_> = issuers.chain(config.client_issuers()).collect();
        issuers.dedup();
        let routed =
            router.routes().iter().filter(|route| !route.public).flat_map(|route| RequestKind::of_route(route));
        let own = [(&AREAS[..], ["inspect", "administer"]), (&["consent"], ["consent", "link"])];
        let own = own.into_iter().flat_map(|(ids, actions)| {
            actions.map(|action| RequestKind {
                origin: Origin::Gateway(ids),
                resource: &uid::WATCHGATE,
                action: Some(action),
            })
        });
        let shared = rules.sharing.types().map(|resource| RequestKind {
            origin: Origin::Sharing,
            resource,
            action: Some("share"),
        });
        let mut vocabulary = Self {
            config,
            router,
            schema,
            rules,
            issuers,
            requests: routed.chain(own).chain(shared).collect(),
            caller_types: Vec::new(),
            groups: StoredGroups::new(config.policy_dir(), facts),
        };
        vocabulary.expect_authzen(rules.index.policies.iter().map(|policy| &**policy));
        vocabulary
    }

    /// Takes in the names of the permits that are written for AuthZEN callers: those that read `context.caller`,
    /// and those on a type of resource that is unlike any of the site's.
    pub fn expect_authzen(&mut self, policies: impl Iterator<Item = &'a Policy>) {
        let types = self.types();
        let has_api = self.config.settings.admin.is_some();
        for policy in policies.filter(|policy| has_api && policy.effect == Effect::Permit) {
            let [principal, action, resource] = &policy.scopes;
            let Some(resource) = only_type(resource) else { continue };
            let reads_caller = policy.condition.as_ref().is_some_and(|it| it.reads.reaches_context(&["caller"]));
            if !reads_caller && (types.contains(&resource) || alike_type(resource, &types).is_some()) {
                continue;
            }
            self.caller_types.extend(only_type(principal).filter(|kind| !self.caller_types.contains(kind)));
            let named = action.among.as_ref().map(|among| among.iter().map(|action| Some(uid::id(action))).collect());
            for action in named.unwrap_or_else(|| vec![None]) {
                let is_known = |known: &RequestKind<'_>| {
                    matches!(known.origin, Origin::AuthZen) && known.resource == resource && known.action == action
                };
                if !self.requests.iter().any(is_known) {
                    self.requests.push(RequestKind { origin: Origin::AuthZen, resource, action });
                }
            }
        }
    }

    /// The types of the site's own resources, and those that the gateway names by itself.
    pub(super) fn types(&self) -> Vec<&'a EntityType> {
        let own = self.requests.iter().filter(|request| !matches!(request.origin, Origin::AuthZen));
        let built_in = [&*uid::SUBJECT, &*uid::GROUP, &*uid::ACTION, &*uid::ROUTE, &*uid::TOPIC];
        let mut types: Vec<_> = own.map(|request| request.resource).chain(built_in).collect();
        types.sort();
        types.dedup();
        types
    }

    /// Whether such a request passes a test of one of its three entities.
    pub(super) fn matches(&self, request: &RequestKind<'_>, variable: Var, scope: &Scope) -> Option<bool> {
        let perhaps = |is_possible: bool| if is_possible { None } else { Some(false) };
        match variable {
            Var::Principal if matches!(request.origin, Origin::AuthZen) => None,
            Var::Principal => scope.could_match(&uid::SUBJECT, |_| None, |_| None),
            Var::Action => scope.could_match(
                &uid::ACTION,
                |id| request.has_action(id),
                |group| perhaps(self.is_action_group(group)),
            ),
            Var::Resource => {
                let is_group = |group: &Uid| !has_fixed_ids(group.entity_type()) || self.groups.contains(group);
                scope.could_match(request.resource, |id| request.has_resource(id), |group| perhaps(is_group(group)))
            }
            Var::Context => None,
        }
    }

    /// Whether `condition` can hold for such a request.
    pub(super) fn can_hold(&self, request: &RequestKind<'_>, condition: &Expr) -> bool {
        let answer = |test: &Expr| match Scope::of_test(test) {
            Some((variable, scope)) => self.matches(request, variable, &scope),
            None if syntax::tests_for_mqtt(test) => Some(request.is_mqtt()),
            None => {
                let (value, literals) = syntax::equality(test)?;
                syntax::context_path(value).filter(|path| *path == ["request", "method"])?;
                partial::any(literals.into_iter().map(|method| request.has_method(syntax::text(method)?)))
            }
        };
        partial::truth(condition, &answer) != Some(false)
    }

    /// Whether the schema or stored entities put some action in `group`.
    pub(super) fn is_action_group(&self, group: &Uid) -> bool {
        let is_declared = |schema: &Schema| match schema.cedar.as_ref().get_action_id(group) {
            Some(action) => action.descendants().next().is_some(),
            None => false,
        };
        self.schema.is_some_and(is_declared)
            || (!BUILT_IN_ACTIONS.contains(&uid::id(group)) && self.groups.contains(group))
    }
}

impl<'a> RequestKind<'a> {
    fn of_route(route: &'a Route) -> Vec<Self> {
        let actions = match (&route.broker, &route.action) {
            (Some(_), _) => vec![Some("connect")],
            (_, Some(template)) => vec![template.as_fixed()],
            _ => {
                let read = route.takes_reads().then_some(Some("read"));
                let other = if route.action_field.is_some() {
                    Some(None)
                } else {
                    route.takes_writes().then_some(Some("write"))
                };
                read.into_iter().chain(other).collect()
            }
        };
        let resource = &route.mapping.resource.kind;
        let own = actions.into_iter().map(|action| Self { origin: Origin::Route(route), resource, action });
        let messages = route.mappings().skip(1).flat_map(|mapping| {
            [MqttAction::Publish, MqttAction::Subscribe, MqttAction::Receive].map(|action| Self {
                origin: Origin::Topic(route, mapping),
                resource: &mapping.resource.kind,
                action: Some(action.name()),
            })
        });
        own.chain(messages).collect()
    }

    pub fn mapping(&self) -> Option<&'a Mapping> {
        match self.origin {
            Origin::Route(route) => Some(&route.mapping),
            Origin::Topic(_, mapping) => Some(mapping),
            Origin::Gateway(_) | Origin::Sharing | Origin::AuthZen => None,
        }
    }

    pub fn route(&self) -> Option<&'a Route> {
        if let Origin::Route(route) | Origin::Topic(route, _) = self.origin { Some(route) } else { None }
    }

    /// Whether it opens `route`, as a request or a connection.
    pub fn opens(&self, route: &Route) -> bool {
        matches!(self.origin, Origin::Route(own) if std::ptr::eq(own, route))
    }

    pub fn is_mqtt(&self) -> bool {
        self.route().is_some_and(|route| route.broker.is_some())
    }

    pub fn has_action(&self, name: &str) -> Option<bool> {
        match (self.action, self.route().and_then(|route| route.action.as_ref())) {
            (Some(action), _) => Some(action == name),
            (None, Some(template)) => template.gives(name),
            (None, None) => None,
        }
    }

    pub fn has_resource(&self, id: &str) -> Option<bool> {
        match self.origin {
            Origin::Topic(route, mapping) if mapping.resource.id.is_open() => {
                let target = route.broker.as_ref()?.topics.target(id, MqttAction::Subscribe);
                let is_possible = target.is_some_and(|target| std::ptr::eq(target.mapping, mapping))
                    && (self.action == Some("subscribe") || !id.contains(['+', '#']));
                (!is_possible).then_some(false)
            }
            Origin::Gateway(ids) => (!ids.contains(&id)).then_some(false),
            _ => self.mapping()?.resource.id.gives(id),
        }
    }

    fn has_method(&self, method: &str) -> Option<bool> {
        let route = self.route().filter(|route| route.broker.is_none())?;
        let is_read = matches!(method, "GET" | "HEAD" | "OPTIONS");
        let is_taken = if is_read { route.takes_reads() } else { route.takes_writes() };
        let gives_action = route.action.is_some() || self.action.is_none_or(|action| (action == "read") == is_read);
        (!is_taken || !gives_action).then_some(false)
    }
}

/// Whether the gateway alone makes entities of this type, so that nobody would use one as a group.
pub fn has_fixed_ids(kind: &EntityType) -> bool {
    [&*uid::ROUTE, &*uid::TOPIC, &*uid::WATCHGATE].contains(&kind)
}

/// The one of `types` that `kind` is but for its namespace, letter case or a slip.
pub fn alike_type<'a>(kind: &EntityType, types: &[&'a EntityType]) -> Option<&'a EntityType> {
    let base = |kind: &EntityType| kind.name().basename().to_string();
    types.iter().copied().find(|known| is_alike(&base(kind), &base(known)))
}

/// The type that an entity must have to match `scope`.
fn only_type(scope: &Scope) -> Option<&EntityType> {
    let named = || scope.among.as_ref().filter(|_| !scope.members)?.first().map(Uid::entity_type);
    scope.kind.as_ref().or_else(named)
}
