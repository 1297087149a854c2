//! The action in a JSON body. The upstream parses the same bytes, so only one reading may be possible.

use serde_json::Value;
use smol_str::SmolStr;

use crate::config::Pointer;

const MAX_ACTION_BYTES: usize = 128;

/// The error is fit for the client.
pub fn action_from_body(field: &Pointer, body: &Value) -> Result<SmolStr, &'static str> {
    let action = field.find(body).and_then(Value::as_str).ok_or("The body does not name its action.")?;
    let is_word = action.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:/".contains(&byte));
    if !is_word || !(1..=MAX_ACTION_BYTES).contains(&action.len()) {
        return Err("The body's action is not a plain word.");
    }
    Ok(action.into())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_plain_word_is_an_action() {
        let action = |body: Value| action_from_body(&Pointer::member("command"), &body);
        assert_eq!(action(json!({"command": "unlock"})).unwrap(), "unlock");
        for command in [json!(" unlock"), json!("unlock\0"), json!(""), json!(["unlock"]), json!(1), json!(null)] {
            assert!(action(json!({"command": command})).is_err());
        }
    }
}
