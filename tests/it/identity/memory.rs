//! Large credentials and imports, on a gateway that has little memory to spare.

use serde_json::json;

use crate::rig::*;

const IMPORT_BYTES: usize = 16 << 20;

#[test]
fn an_import_with_one_long_list_is_refused_in_little_memory() {
    let scene = Scene::with(Site::capped);
    let zeros = "0,".repeat(IMPORT_BYTES / 2);
    for (file, cause) in [
        (format!(r#"[{{"type": "Device", "id": "a", "attrs": {{"list": [{zeros}0]}}}}]"#), "larger than 256 KiB"),
        (format!("[{zeros}0]"), "an object with `type` and `id`"),
        (format!("type,id,list\nDevice,a,\"[{zeros}0]\"\n"), "line 2: this row is longer"),
        (format!("type,id,list\nDevice,a,\"[{}0]\"\n", &zeros[..1 << 20]), "larger than 256 KiB"),
        (format!("type,id\nDevice,a,{zeros}0\n"), "line 2: this row is longer"),
    ] {
        let answer = scene.send_admin(Request::post("/v1/import").body(file));
        assert_eq!(answer.status, 422);
        assert_contains(answer.json()["detail"].as_str().unwrap(), cause);
    }
}

#[test]
fn a_cached_decision_keeps_a_note_in_place_of_a_long_list() {
    let policy = r#"permit (principal, action, resource) when { principal.claims.groups.contains("ops") };"#;
    let scene = Scene::with(|site| site.policy(policy));
    let many: Vec<_> = (0..500).map(|number| format!("group-{number}")).chain(["ops".to_owned()]).collect();
    for (subject, groups, kept) in
        [("few", json!(["ops"]), json!(["ops"])), ("many", json!(many), json!("(a set of 501, too large to keep)"))]
    {
        let _stream = scene.watch(&scene.token_with(subject, json!({"groups": groups})));
        let listed = scene.admin_ok("GET", &format!("/v1/sessions?subject={subject}"), json!(null));
        assert_eq!(listed["sessions"][0]["streams"][0]["facts"]["principal.claims.groups"], kept, "{listed}");
    }
}
