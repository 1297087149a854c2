//! A call of every operation, in an order in which each succeeds.

use super::kit::*;
use crate::sharing::kit::Home;
use crate::signals::kit::{SESSION_REVOKED, Source, email, event, risk, user};

pub struct Example {
    /// As the document has it.
    pub path: &'static str,
    pub request: Request,
}

const PARTY: &str =
    "[[party]]\nname = \"clinic\"\nsecret_file = \"clinic.secret\"\nsubjects_of = \"city\"\nfields = [\"risk\"]\n";

/// It leaves something behind in each list: a rule, revocations, a signal and an ended stream.
pub fn examples(home: &Home) -> Vec<Example> {
    let edr = Source::new("edr");
    home.write("clinic.secret", "a synthetic secret of the clinic");
    home.write("watchgate.toml", format!("{}\n{PARTY}{}", home.read("watchgate.toml"), edr.table(home, "")));
    home.reload();
    edr.tell(home, &risk(user("erin"), "HIGH"));
    edr.tell(home, &event(SESSION_REVOKED, email("erin@city.example"), json!({})));
    home.add("door", &[("person", "city/carol")]);
    let stream = home.look("carol", "door");
    let cut = stream.request_id.clone();
    let revocation = home.revoke(json!({"subject": "carol"}))["id"].as_str().unwrap().to_owned();
    stream.assert_cut("revoked");

    let question = json!({"subject": {"type": "Subject", "id": "city/dave"}, "action": {"name": "read"}, "resource": {"type": "Camera", "id": "door"}});
    let (entity, policy, none) = ("/v1/entities/{type}/{id}", "/v1/policies/{name}", || Value::Null);
    let client = json!({"name": "meter", "audiences": ["gateway"], "scopes": ["read"], "claims": {"level": 1}});
    let calls = [
        ("GET", "/v1/me", "", none()),
        ("GET", "/v1/openapi.json", "", none()),
        ("GET", "/.well-known/authzen-configuration", "", none()),
        ("GET", "/v1/sessions", "?issuer=city&with_streams=true&streams=5&search=a&limit=9", none()),
        ("GET", "/v1/cluster", "", none()),
        ("POST", "/v1/revocations", "", json!({"issuer": "local", "subject": "Bob"})),
        ("GET", "/v1/revocations", "?limit=1", none()),
        ("DELETE", "/v1/revocations/{id}", &revocation, none()),
        ("GET", "/v1/decisions", "?outcome=cut&search=carol&limit=5", none()),
        ("GET", "/v1/decisions/{request_id}", &cut, none()),
        ("GET", "/v1/activity", "", none()),
        ("POST", "/v1/explain", "", json!({"request": "GET /cameras/door", "subject": "city/dave", "at": "12:00"})),
        ("POST", "/access/v1/evaluation", "", question.clone()),
        ("POST", "/access/v1/evaluations", "", json!({"evaluations": [question, {}]})),
        ("PUT", entity, "Lamp/a%2Fb", json!({"attrs": {"on": true}, "parents": [{"type": "Zone", "id": "z"}]})),
        ("PATCH", entity, "Lamp/a/b?ttl=1h&replace=true", json!({"attrs": {"level": 2, "gone": null}})),
        ("GET", entity, "Lamp/a%2Fb", none()),
        ("GET", "/v1/entities", "?type=Lamp&search=A", none()),
        ("GET", "/v1/export", "", none()),
        ("GET", "/v1/export", "?format=csv&type=Lamp", none()),
        ("DELETE", entity, "Lamp/a%2Fb", none()),
        ("POST", "/v1/import", "", json!([{"uid": {"type": "Lamp", "id": "c"}, "attrs": {"on": false}}])),
        ("PATCH", "/v1/environment", "?ttl=1h", json!({"threat": "low"})),
        ("GET", "/v1/environment", "", none()),
        ("POST", "/v1/users", "", json!({"name": "erin", "password": PASSWORD})),
        ("PATCH", "/v1/users/{name}", "erin", json!({"claims": {"level": 2}})),
        ("POST", "/v1/users/{name}/totp", "erin/totp", json!({"step_up_only": true})),
        ("GET", "/v1/users", "?after=bob", none()),
        ("DELETE", "/v1/users/{name}/totp", "erin/totp", none()),
        ("GET", "/v1/users/{name}", "erin", none()),
        ("DELETE", "/v1/users/{name}", "erin", none()),
        ("POST", "/v1/clients", "", client),
        ("PATCH", "/v1/clients/{name}", "meter", json!({"new_secret": true})),
        ("GET", "/v1/clients", "", none()),
        ("GET", "/v1/clients/{name}", "meter", none()),
        ("DELETE", "/v1/clients/{name}", "meter", none()),
        ("POST", "/v1/keys", "", json!({"withdraw": false})),
        ("POST", "/v1/tokens", "", json!({"subject": "frank", "ttl": "5m"})),
        ("PUT", policy, "extra", json!({"text": "forbid (principal, action, resource is Lamp) when { resource.on };"})),
        ("GET", policy, "extra", none()),
        ("DELETE", policy, "extra", none()),
        ("GET", "/v1/policies/{name}/history", "extra/history", none()),
        ("POST", "/v1/policies/{name}/rollback", "extra/rollback", json!({"version": 1})),
        ("GET", "/v1/policies", "", none()),
        ("GET", "/v1/policy-files/{name}", "main.cedar", none()),
        ("POST", "/v1/reload", "", none()),
        ("GET", "/v1/federation", "", none()),
        ("GET", "/v1/signals/{subject}", "city/erin", none()),
        ("DELETE", "/v1/signals/{subject}", "city%2Ferin", none()),
        ("PATCH", "/v1/consents/{subject}", "city/erin", json!({"clinic": ["risk"]})),
        ("GET", "/v1/consents/{subject}", "city%2Ferin", none()),
        ("GET", "/v1/sharing", "?search=door", none()),
        ("DELETE", "/v1/sharing/{type}/{id}", "Camera/door", none()),
    ];
    let example = |(method, path, end, body): (&str, &'static str, &str, Value)| {
        let call = request(method, &format!("{}{end}", path.split('{').next().unwrap()), body);
        Example {
            path,
            request: if (method, path) == ("DELETE", policy) { call.header("If-Match", "\"1\"") } else { call },
        }
    };
    calls.into_iter().map(example).collect()
}

/// The served document, which must have no operation without an example.
pub fn document(gateway: &Gateway, examples: &[Example]) -> Value {
    let document = Wire::connect(gateway.admin_port.address()).exchange(Request::get("/v1/openapi.json")).json();
    for (path, item) in document["paths"].as_object().unwrap() {
        for method in item.as_object().unwrap().keys().filter(|key| *key != "parameters") {
            let is_it = |each: &Example| each.path == path && each.request.method.eq_ignore_ascii_case(method);
            assert!(examples.iter().any(is_it), "{method} {path} has no example");
        }
    }
    document
}

#[test]
fn every_call_takes_the_right_that_the_document_names_and_no_other() {
    let home = Home::start();
    home.add_user("alice", json!({}));
    store(&home, "administration", &POLICY.replace("permit (principal, action, resource);", ""));
    let (alice, examples) = (Person::local(&home, "alice"), examples(&home));
    let (document, me) = (document(&home, &examples), alice.get("/v1/me").json());
    let areas = me["rights"].as_object().unwrap().keys();
    let rights: Vec<_> = areas.flat_map(|area| [format!("inspect {area}"), format!("administer {area}")]).collect();

    for Example { path, request } in examples {
        let (operation, call) =
            (&document["paths"][path][request.method.to_lowercase()], format!("{} {path}", request.method));
        let anonymous = alice.connect().exchange(request.clone());
        assert_eq!(anonymous.status, if operation["security"] == json!([]) { 200 } else { 401 }, "{call}");
        let needed = operation["x-right"].as_str();
        if needed.is_some() {
            grant(&home, &Vec::from_iter(rights.iter().map(String::as_str).filter(|right| Some(*right) != needed)));
            assert_eq!(alice.send(request.clone()).verdict(), "403 no_permit", "{call}");
        }
        grant(&home, needed.as_slice());
        let answer = alice.send(request);
        assert!((200..300).contains(&answer.status), "{call}: {answer:?}");
    }
}
