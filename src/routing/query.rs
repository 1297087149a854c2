//! Parameters in a query that make an upstream do something other than what was decided on.

use std::borrow::Cow;

use http::Method;
use percent_encoding::percent_decode;

use super::{HttpRequest, Route, Router};
use crate::config::{Pointer, json};

/// The parameters that frameworks take for the request's method.
const METHOD_NAMES: [&str; 5] =
    ["_method", "_httpmethod", "x-http-method-override", "x-http-method", "x-method-override"];
const METHODS: [Method; 7] =
    [Method::GET, Method::HEAD, Method::OPTIONS, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];

impl Router {
    /// Refuses a query that names the action, or a method that could be decided otherwise than `request`'s own.
    /// `query` has no `?`. The error is fit for the client.
    pub fn check_query(
        &self,
        route: &Route,
        request: &HttpRequest,
        query: &[u8],
        policies_read_method: bool,
    ) -> Result<(), &'static str> {
        if route.action_field.as_ref().is_some_and(|field| names_field(query, field)) {
            return Err("The query names the action field, which belongs in the body.");
        }
        for method in named_methods(query).filter(|method| *method != request.method) {
            let overridden = HttpRequest { method, ..request.clone() };
            let has_same_route = self.find(&overridden).is_ok_and(|(other, _)| other.name == route.name);
            let is_decided_alike = overridden.is_read() == request.is_read() && !policies_read_method;
            if !(has_same_route && (route.public || is_decided_alike)) {
                return Err("The query names another method. Send the request with that method.");
            }
        }
        Ok(())
    }
}

/// Many frameworks pour the query and the body into one bag of parameters.
fn names_field(query: &[u8], field: &Pointer) -> bool {
    let first = json::fold(field.steps().next().unwrap_or_default());
    parameters(query).any(|(name, _)| is_spelling_of(&decode(name), &first))
}

fn named_methods(query: &[u8]) -> impl Iterator<Item = Method> {
    // Nearly every parameter is ruled out here, without an allocation.
    let may_name_one = |name: &[u8]| {
        name.contains(&b'%') || name.windows("method".len()).any(|part| part.eq_ignore_ascii_case(b"method"))
    };
    parameters(query).filter(move |(name, _)| may_name_one(name)).filter_map(|(name, value)| {
        let value = decode(value);
        let method = METHODS.into_iter().find(|method| method.as_str().eq_ignore_ascii_case(value.trim()))?;
        let name = decode(name);
        METHOD_NAMES.iter().any(|known| is_spelling_of(&name, known)).then_some(method)
    })
}

/// The names and values, still encoded. Some servers split at `;` too.
fn parameters(query: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    query.split(|byte| b"&;".contains(byte)).filter(|pair| !pair.is_empty()).map(|pair| {
        let mut parts = pair.splitn(2, |&byte| byte == b'=');
        (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
    })
}

/// The text as the most lenient server reads it: decoded twice, with IIS's `%uXXXX`, in any letter case.
fn decode(raw: &[u8]) -> String {
    let once: Cow<'_, [u8]> = percent_decode(raw).into();
    let twice = percent_decode(&once).decode_utf8_lossy().replace("%U", "%u");
    let mut pieces = twice.split("%u");
    let mut text = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let escape = piece.split_at_checked(4);
        let letter = escape.and_then(|(digits, _)| char::from_u32(u32::from_str_radix(digits, 16).ok()?));
        text.extend(letter);
        text.push_str(letter.and(escape).map_or(piece, |(_, rest)| rest));
    }
    json::fold(&text.replace('+', " "))
}

/// Whether a server may file the parameter `name` under `known`. Rack and qs read `[a]` and `a[b]` as `a`, Spring
/// reads `a.b` so, and PHP writes `_` for a space, a dot or a lone bracket.
fn is_spelling_of(name: &str, known: &str) -> bool {
    let as_php = |text: &str| text.replace([' ', '+', '.', '['], "_");
    let known = as_php(known);
    [name.trim(), name.trim_start_matches([' ', '[', ']', '.'])].into_iter().any(|name| {
        let rest = as_php(name).starts_with(&known).then(|| name.get(known.len()..)).flatten();
        rest.is_some_and(|rest| rest.trim().is_empty() || rest.starts_with(['[', ']', '.']))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_field_is_found_in_every_spelling_and_nowhere_else() {
        let names = |query: &str| names_field(query.as_bytes(), &Pointer::member("door_command"));
        for name in [
            "door_command",
            "a=1&%64OOR_command",
            "a=1;door_command",
            "door_command[]",
            "door_command%5B0%5D",
            "door_command.name",
            "[door_command]",
            "+door_command+",
            "door.command",
            "door+command",
            "door[command",
            "door_command%00x",
            "%u0064oor_command",
            "%2564oor_command",
        ] {
            assert!(names(name) && names(&format!("{name}=x")), "{name}");
        }
        for query in
            ["", "a=door_command", "door_commands=x", "door_command_id=1", "door=x", "a[door_command]=x", "%u=%"]
        {
            assert!(!names(query), "{query}");
        }
    }
}
