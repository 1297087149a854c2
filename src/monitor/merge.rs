//! One set of claims from an issuer's access token, user info and ID token.

use serde_json::{Map, Value as Json};

use crate::facts::SignIn;
use crate::identity::{VERIFIED, is_affirmed};

/// The claims, and the names that each source last had.
///
/// A later answer wins. A refresh need not bring all three, and a claim goes only when a source that had it
/// answers without it: silence must not drop a group that a `forbid` names.
pub fn merge(earlier: Option<&SignIn>, answers: [Option<Json>; 3]) -> (Map<String, Json>, [Vec<String>; 3]) {
    let mut claims = earlier.and_then(|record| record.claims.as_object().cloned()).unwrap_or_default();
    let mut sources = earlier.and_then(|record| Some(record.refresh.as_ref()?.sources.clone())).unwrap_or_default();
    let mut fresh = Map::new();
    for (names, answer) in sources.iter_mut().zip(&answers) {
        if let Some(Json::Object(members)) = answer {
            claims.retain(|name, _| !names.contains(name));
            *names = members.keys().cloned().collect();
            fresh.extend(members.clone());
        }
    }
    claims.extend(fresh);
    for (address, flag) in VERIFIED {
        settle_flag(&mut claims, address, flag, &answers, earlier);
    }
    (claims, sources)
}

/// Keeps a flag with the address that it came with: one answer's `true` must neither vouch for another's
/// address nor hide another's `false`.
fn settle_flag(
    claims: &mut Map<String, Json>,
    address: &str,
    flag: &str,
    answers: &[Option<Json>],
    earlier: Option<&SignIn>,
) {
    let Some(current) = claims.get(address).and_then(Json::as_str).map(str::to_owned) else { return };
    let said = |source: &Json| {
        let named = source.get(address).and_then(Json::as_str);
        let is_about_it = named.is_none_or(|named| named.eq_ignore_ascii_case(&current));
        source.get(flag).filter(|said| is_about_it && !said.is_null()).cloned()
    };
    let fresh: Vec<_> = answers.iter().flatten().filter_map(said).collect();
    let before = earlier.and_then(|record| said(&record.claims));
    let denial = match fresh.is_empty() {
        true => before.clone().filter(|said| !is_affirmed(said)),
        false => fresh.iter().find(|said| !is_affirmed(said)).cloned(),
    };
    if let Some(denial) = denial {
        claims.insert(flag.to_owned(), denial);
    } else if fresh.is_empty() && before.is_none() && claims.get(flag).is_some_and(is_affirmed) {
        claims.shift_remove(flag);
    }
}
