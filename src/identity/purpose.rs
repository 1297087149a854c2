//! What a token says that it is for.

use serde_json::Value as Json;

/// The claims in which issuers say it. Keycloak has `typ`, and Cognito `token_use`.
const CLAIMS: [&str; 7] = ["typ", "token_use", "token_type", "tokenType", "tokenName", "token_usage", "type"];
/// As [`names_another`] shortens them.
const OTHERS: [&str; 6] = ["id", "identity", "serializedid", "refresh", "offline", "logout"];

/// Whether the claims say that theirs is no access token. An unknown word says nothing, as issuers have many
/// for an access token.
pub fn is_another(claims: &Json) -> bool {
    let says_so = |claim: &&str| match (*claim, claims.get(claim).and_then(Json::as_str)) {
        // So common a name may well describe the holder.
        ("type", Some(word)) if word.eq_ignore_ascii_case("offline") || word.eq_ignore_ascii_case("identity") => false,
        (_, word) => word.is_some_and(names_another),
    };
    claims.get("events").is_some() || CLAIMS.iter().any(says_so)
}

/// Whether `word` names another token than an access token, in a spelling such as `ID`, `id_token`,
/// `Refresh-Token` or `urn:ietf:params:oauth:token-type:id_token`.
pub fn names_another(word: &str) -> bool {
    let last = word.rsplit([':', '/']).next().unwrap_or_default();
    let letters: String =
        last.chars().filter(char::is_ascii_alphabetic).map(|each| each.to_ascii_lowercase()).collect();
    OTHERS.contains(&letters.trim_end_matches("jwt").trim_end_matches("token"))
}
