//! The groups that claims name, and what the claims leave open.

use serde_json::Value as Json;
use smol_str::{SmolStr, format_smolstr};

use crate::config::IssuerConfig;
use crate::facts::Unread;

const GROUPS: &str = "groups";
const OTHER_SHAPE: &str = "the groups claim has a shape that the gateway cannot read";
const ELSEWHERE: &str = "the token leaves claims out and refers to another source (`_claim_names` or `hasgroups`)";
const NO_USER_INFO: &str = "the issuer's user info could not be read";

/// What the gateway got of an issuer's user info.
#[derive(Clone, Copy)]
pub enum UserInfo<'a> {
    /// It was read, or is not asked for.
    Complete,
    /// It could not be read. These claims are from the last time that it could.
    Unread { stale: &'a [&'a str] },
}

/// The groups in a groups claim.
#[derive(Default)]
struct Listed {
    names: Vec<SmolStr>,
    /// Some part of the claim was not understood.
    is_partial: bool,
}

/// The names of the groups that the holder is certainly in, and what is missing from `claims`.
pub fn read(config: &IssuerConfig, claims: &Json, user_info: UserInfo<'_>) -> (Vec<SmolStr>, Option<Box<Unread>>) {
    let path: Vec<_> = config.groups_claim.as_ref().map_or(vec![GROUPS], |pointer| pointer.steps().collect());
    let mut listed = Listed::default();
    let is_present = listed.find(claims, &path);
    let elsewhere = claims_elsewhere(claims);
    let holds_groups = |claim: &str| path.first().is_none_or(|first| *first == claim);
    let (lacks_user_info, user_info_may_add) = match user_info {
        UserInfo::Complete => (false, false),
        UserInfo::Unread { stale } => (true, !is_present || stale.iter().any(|claim| holds_groups(claim))),
    };
    let groups = [
        (listed.is_partial, OTHER_SHAPE),
        (elsewhere.iter().any(|claim| holds_groups(claim)), ELSEWHERE),
        (user_info_may_add, NO_USER_INFO),
    ];
    let others = [(lacks_user_info, NO_USER_INFO), (!elsewhere.is_empty(), ELSEWHERE)];
    let unread = groups.iter().chain(&others).find(|(applies, _)| *applies).map(|(_, cause)| Unread {
        cause,
        groups: groups.iter().any(|(applies, _)| *applies),
        claims: elsewhere.into(),
        any_absent_claim: lacks_user_info,
    });
    (listed.names, unread.map(Box::new))
}

/// The names of aggregated and distributed claims (OpenID Connect Core 5.6.2), which are not fetched.
/// Entra ID's overage is one of those, or `hasgroups`.
fn claims_elsewhere(claims: &Json) -> Vec<SmolStr> {
    let named = claims.get("_claim_names").and_then(Json::as_object).into_iter().flat_map(|names| names.keys());
    let is_flagged = claims.get("hasgroups").is_some_and(|flag| !flag.is_null() && truth(flag) != Some(false));
    let flagged = (is_flagged && claims.get(GROUPS).is_none()).then_some(GROUPS);
    named.map(String::as_str).chain(flagged).map(SmolStr::new).collect()
}

/// A Boolean, in any of the forms that issuers send.
pub fn truth(flag: &Json) -> Option<bool> {
    match flag {
        Json::Bool(truth) => Some(*truth),
        Json::Number(number) => number.as_u64().filter(|number| *number <= 1).map(|number| number == 1),
        Json::String(text) if text.eq_ignore_ascii_case("true") || text == "1" => Some(true),
        Json::String(text) if text.eq_ignore_ascii_case("false") || text == "0" => Some(false),
        _ => None,
    }
}

impl Listed {
    /// Reads the claim at `path`, and returns whether there is one.
    fn find(&mut self, outer: &Json, path: &[&str]) -> bool {
        let inner = match (outer, path.first()) {
            (Json::Null, _) => None,
            (_, None) => {
                self.add_all(outer);
                return true;
            }
            (Json::Object(members), Some(step)) => members.get(*step),
            (Json::Array(items), Some(step)) if items.is_empty() || step.parse::<usize>().is_ok() => {
                step.parse().ok().and_then(|position: usize| items.get(position))
            }
            _ => {
                self.is_partial = true;
                None
            }
        };
        inner.is_some_and(|inner| self.find(inner, path.get(1..).unwrap_or_default()))
    }

    fn add_all(&mut self, claim: &Json) {
        match claim {
            Json::Array(items) => items.iter().for_each(|item| self.add(item)),
            Json::Object(members) => members.iter().for_each(|(name, membership)| self.add_keyed(name, membership)),
            single => self.add(single),
        }
    }

    fn add(&mut self, name: &Json) {
        match name {
            Json::Null => {}
            Json::String(text) => self.names.push(text.into()),
            Json::Number(number) if !number.is_f64() => self.names.push(format_smolstr!("{number}")),
            _ => self.is_partial = true,
        }
    }

    /// Zitadel's roles and Keycloak's organizations are keys, each with a record of details.
    fn add_keyed(&mut self, name: &str, membership: &Json) {
        let is_member = match membership {
            Json::Null => Some(false),
            Json::Object(details) => details.values().all(|detail| *detail != false).then_some(true),
            Json::Array(items) => {
                // The groups that were meant may be those in the list.
                self.is_partial |= !items.is_empty();
                Some(!items.is_empty())
            }
            flag => truth(flag),
        };
        self.is_partial |= is_member.is_none();
        self.names.extend((is_member == Some(true)).then(|| name.into()));
    }
}
