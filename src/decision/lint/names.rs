//! Entities and types that no request has.

use cedar_policy_core::ast::Var;
use cedar_policy_core::parser::Loc;

use super::rule::Rule;
use super::vocabulary::{AREAS, BUILT_IN_ACTIONS, Origin, Vocabulary, alike_type, has_fixed_ids};
use super::{is_alike, nearest};
use crate::config::{Problem, suggest};
use crate::decision::index::Scope;
use crate::decision::sharing::Use;
use crate::facts::{EntityType, Uid, uid};
use crate::routing::MqttAction;

pub const METHODS: [&str; 7] = ["GET", "HEAD", "OPTIONS", "POST", "PUT", "PATCH", "DELETE"];

/// `Err` holds the warning.
type Checked = Result<(), String>;

impl Rule<'_> {
    /// Checks the names in a scope, or in a test of the same form `at` some place in a condition.
    pub fn check_scope(&mut self, variable: Var, scope: &Scope, at: Option<&Loc>) {
        if let Some(kind) = &scope.kind
            && let Err(message) = self.check_type(variable, kind)
        {
            self.report(at.or(kind.loc()), message);
        }
        for named in scope.among.iter().flatten() {
            let checked = match variable {
                _ if self.is_full() => return,
                Var::Principal => self.check_principal(named, scope.members),
                Var::Action => self.check_action(named, scope.members),
                Var::Resource => self.check_resource(named, scope.members),
                Var::Context => Ok(()),
            };
            if let Err(message) = checked.and_then(|()| check_id(named)) {
                self.report(named.loc().or(at), message);
            }
        }
    }

    /// Checks an entity that stored values may name, under any type of their own.
    pub fn check_other(&self, named: &Uid) -> Checked {
        match named.entity_type() {
            kind if *kind == *uid::SUBJECT && !self.is_for_authzen() => self.site.check_issuer(named),
            kind if *kind == *uid::ROUTE => self.check_resource(named, true),
            kind => self.site.check_own_type(kind).or_else(|message| self.excuse_group(named, message)),
        }
    }

    /// Whether only AuthZEN callers can reach it, who name subjects as they like.
    pub fn is_for_authzen(&self) -> bool {
        !self.requests.is_empty() && self.requests.iter().all(|request| matches!(request.origin, Origin::AuthZen))
    }

    fn check_type(&self, variable: Var, kind: &EntityType) -> Checked {
        match variable {
            Var::Principal if *kind != *uid::SUBJECT => {
                let is_callers = self.site.caller_types.contains(&kind)
                    && self.requests.iter().any(|request| matches!(request.origin, Origin::AuthZen));
                require(is_callers || self.is_for_authzen(), || {
                    format!("the principal is a `Subject`, never a `{kind}`")
                })
            }
            Var::Action => require(*kind == *uid::ACTION, || format!("the action is an `Action`, never a `{kind}`")),
            Var::Resource => self.site.check_resource_type(kind),
            _ => Ok(()),
        }
    }

    fn check_principal(&self, named: &Uid, members: bool) -> Checked {
        let kind = named.entity_type();
        let id = uid::id(named);
        let checked = match (*kind == *uid::SUBJECT, *kind == *uid::GROUP) {
            _ if self.is_for_authzen() => Ok(()),
            (true, _) => self.site.check_issuer(named),
            (_, true) if members => self.site.check_issuer(named),
            (_, true) => Err(format!("the principal is never a group; write `principal in {named}`")),
            _ if !members => self.check_type(Var::Principal, kind).map_err(|cause| {
                format!("{cause}; did you mean `{}`?", self.site.with_issuer(&uid::new(&uid::SUBJECT, id)))
            }),
            _ => {
                let is_user = is_alike(kind.name().basename().as_ref(), "User");
                let meant = self.site.with_issuer(&uid::new(if is_user { &uid::SUBJECT } else { &uid::GROUP }, id));
                let is_own = !is_user && self.site.issuer_of(id).is_none() && self.site.check_own_type(kind).is_ok();
                require(is_own, || format!("no token puts its subject in `{named}`; did you mean `{meant}`?"))
            }
        };
        if members { checked.or_else(|message| self.excuse_group(named, message)) } else { checked }
    }

    fn check_action(&self, named: &Uid, members: bool) -> Checked {
        let id = uid::id(named);
        let is_plain = *named.entity_type() == *uid::ACTION;
        let actions = self.actions();
        // A list of the gateway's own actions may well name some that the site has no use for yet.
        if self.on_resource.is_empty() || (is_plain && (BUILT_IN_ACTIONS.contains(&id) || actions.contains(&id))) {
            return Ok(());
        }
        if self.site.is_action_group(named) {
            return require(members, || format!("`{named}` is a group of actions; test it with `in`"));
        }
        if !is_plain {
            return Err(format!("an action's type is `Action`, without a namespace; did you mean `{}`?", action(id)));
        }
        let method = METHODS.iter().position(|method| method.eq_ignore_ascii_case(id));
        let by_method = method.map(|index| if index < 3 { "read" } else { "write" }).filter(|it| actions.contains(it));
        // A route that takes its action from the request could give any name, but hardly one of these.
        let is_slip = (by_method.is_some() && METHODS.contains(&id)) || actions.iter().any(|known| is_alike(id, known));
        if !is_slip && self.on_resource.iter().any(|request| request.has_action(id) != Some(false)) {
            return Ok(());
        }
        let hint = match (suggest(id, actions), by_method) {
            (_, Some(meant)) => {
                format!("; that method is `{}`, and `context.request.method` tells it apart", action(meant))
            }
            (hint, None) if hint.is_empty() => format!("; the actions there are {}", self.list_actions()),
            (hint, None) => hint,
        };
        Err(format!("no request in this scope has the action `{named}`{hint}"))
    }

    fn check_resource(&self, named: &Uid, members: bool) -> Checked {
        let site = self.site;
        let kind = named.entity_type();
        let id = uid::id(named);
        let of_type = || site.requests.iter().filter(|request| request.resource == kind);
        if of_type().any(|request| request.has_resource(id) != Some(false)) {
            return Ok(());
        }
        let checked = if members && !has_fixed_ids(kind) {
            site.check_own_type(kind)
        } else {
            site.check_resource_type(kind).and_then(|()| Err(site.explain_resource(named)))
        };
        if members { checked.or_else(|message| self.excuse_group(named, message)) } else { checked }
    }

    fn excuse_group(&self, named: &Uid, message: String) -> Checked {
        require(self.site.groups.contains(named), || message)
    }
}

impl Vocabulary<'_> {
    /// The warnings about a `[[use]]` in `sharing.toml`.
    pub(super) fn check_use(&self, offered: &Use) -> Vec<Problem> {
        let routed = || self.requests.iter().filter(|request| request.route().is_some());
        let types: Vec<_> = routed().map(|request| request.resource.to_string()).collect();
        let unrouted = offered.types.iter().map(ToString::to_string).filter(|kind| !types.contains(kind));
        let mut messages: Vec<_> = unrouted
            .map(|kind| format!("no route or topic has a resource of this use's type {kind}{}", nearest(&kind, &types)))
            .collect();
        let rule = Rule::new(self, &offered.place, |request| {
            request.route().is_some() && offered.types.contains(request.resource)
        });
        messages.extend(offered.actions.iter().filter_map(|name| rule.check_action(&action(name), false).err()));
        let is_asked = |name: &String| rule.requests.iter().any(|request| request.has_action(name) != Some(false));
        if messages.is_empty() && !offered.actions.iter().any(is_asked) {
            messages.push(format!("this use allows nothing: the actions on its types are {}", rule.list_actions()));
        }
        messages.into_iter().map(|message| offered.place.warning(message)).collect()
    }

    /// The issuer whose name `id` starts with.
    pub(super) fn issuer_of(&self, id: &str) -> Option<&str> {
        let (name, _) = id.split_once('/')?;
        self.issuers.iter().find(|issuer| *issuer == name).map(|issuer| issuer.as_str())
    }

    /// Checks that a subject or a group is named as a credential would name it.
    fn check_issuer(&self, named: &Uid) -> Checked {
        let id = uid::id(named);
        let is_group = *named.entity_type() == *uid::GROUP;
        let Some(issuer) = self.issuer_of(id) else {
            let meant = self.with_issuer(named);
            let message = format!("no credential gives `{named}`, as it lacks a known issuer; did you mean `{meant}`?");
            if !is_group {
                return Err(message);
            }
            let stored: Vec<_> = self.groups.all().iter().map(uid::id).filter(|known| is_alike(id, known)).collect();
            return Err(match stored.iter().min() {
                Some(known) => format!("{message} Or the stored `{}`?", uid::new(&uid::GROUP, *known)),
                None if self.groups.knows_the_state() => format!("{message} No stored entity is in it either"),
                None => format!("{message} If its members are stored, list it in entities.csv beside the policies"),
            });
        };
        if let Some(meant) = id.strip_prefix(&format!("{issuer}/")).filter(|rest| self.issuer_of(rest) == Some(issuer))
        {
            let meant = uid::new(named.entity_type(), meant);
            return Err(format!("`{named}` has its issuer twice; did you mean `{meant}`?"));
        }
        let is_built_in = self.config.settings.issuers.iter().any(|it| it.builtin && it.name.get_ref().0 == issuer);
        let lower = format!("{issuer}{}", id.get(issuer.len()..).unwrap_or_default().to_lowercase());
        require(is_group || !is_built_in || lower == id, || {
            format!(
                "the built-in issuer's accounts are in lower case; did you mean `{}`?",
                uid::new(&uid::SUBJECT, lower)
            )
        })
    }

    /// `named` under the issuer that was most likely meant.
    fn with_issuer(&self, named: &Uid) -> Uid {
        let id = uid::id(named);
        let by_url = self.config.settings.issuers.iter().find_map(|issuer| {
            Some((issuer.name.get_ref().0.as_str(), id.strip_prefix(issuer.url.get_ref().as_str())?.strip_prefix('/')?))
        });
        let misspelt = id.split_once(['/', ':']).and_then(|(written, rest)| {
            Some((self.issuers.iter().find(|issuer| is_alike(written, issuer))?.as_str(), rest))
        });
        let first = self.issuers.first().map_or("ISSUER", |issuer| issuer.as_str());
        let bare = id.split_once('/').filter(|(written, _)| !written.is_empty()).map_or(id, |(_, rest)| rest);
        let (issuer, rest) = by_url.or(misspelt).unwrap_or((first, bare));
        uid::new(named.entity_type(), format!("{issuer}/{rest}"))
    }

    fn check_resource_type(&self, kind: &EntityType) -> Checked {
        require(has_fixed_ids(kind) || self.requests.iter().any(|request| request.resource == kind), || {
            let mut types: Vec<_> = self.requests.iter().map(|request| request.resource).collect();
            types.dedup();
            let hint = match alike_type(kind, &types) {
                Some(meant) => format!("; did you mean `{meant}`?"),
                None => nearest(&kind.to_string(), &types.iter().map(ToString::to_string).collect::<Vec<_>>()),
            };
            format!("no route or topic has a resource of the type `{kind}`{hint}")
        })
    }

    /// Stored entities may have any type, so only one that is nearly a known one is suspect.
    pub(super) fn check_own_type(&self, kind: &EntityType) -> Checked {
        let types = self.types();
        let is_known = types.contains(&kind) || self.caller_types.contains(&kind);
        match alike_type(kind, &types).filter(|_| !is_known) {
            Some(meant) => Err(format!("nothing is known to have the type `{kind}`; did you mean `{meant}`?")),
            None => Ok(()),
        }
    }

    /// Why no request has the resource `named`, though its type is known.
    fn explain_resource(&self, named: &Uid) -> String {
        let kind = named.entity_type();
        let id = uid::id(named);
        let route = self.router.named(id).filter(|_| *kind == *uid::ROUTE);
        let mut brokers = self.router.routes().iter().filter_map(|route| route.broker.as_ref());
        let topic =
            brokers.find_map(|broker| broker.topics.target(id, MqttAction::Publish)).filter(|_| *kind == *uid::TOPIC);
        let hint = match (route, topic) {
            (Some(route), _) if route.public => "; that route is public, so it asks no policy".to_owned(),
            (Some(route), _) => {
                let resource = &route.mapping.resource;
                format!("; that route's resource is `{}::{}`", resource.kind, resource.id)
            }
            (_, Some(target)) => format!("; that topic's resource is `{}`", target.resource()),
            _ if *kind == *uid::WATCHGATE => nearest(id, &[&AREAS[..], &["consent"]].concat()),
            _ => {
                let mappings = self.requests.iter().filter(|it| it.resource == kind).filter_map(|it| it.mapping());
                let ids: Vec<_> = mappings.map(|it| it.resource.id.to_string()).filter(|id| !id.is_empty()).collect();
                let routes: Vec<_> = self.router.routes().iter().map(|route| route.name.to_string()).collect();
                nearest(id, if ids.is_empty() && *kind == *uid::ROUTE { &routes } else { &ids })
            }
        };
        format!("no request has the resource `{named}`{hint}")
    }
}

fn check_id(named: &Uid) -> Checked {
    let id = uid::id(named);
    require(!uid::is_wrapped(id), || format!("the spaces or quotes in `{named}` are part of the id"))?;
    let is_pattern = id.ends_with('*') || (id.starts_with('{') && id.ends_with('}') && !id.contains('-'));
    require(!is_pattern, || format!("`{named}` is that very name, not a pattern; use `is`, or `like` on an attribute"))
}

fn action(name: &str) -> Uid {
    uid::new(&uid::ACTION, name)
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(message()) }
}
