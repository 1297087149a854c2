//! What is deleted or past its lifetime leaves exports and the store's files.

use super::kit::*;

fn on_disk(gateway: &Gateway) -> String {
    let files = std::fs::read_dir(gateway.path("state")).unwrap().flatten();
    files.map(|file| String::from_utf8_lossy(&std::fs::read(file.path()).unwrap()).into_owned()).collect()
}

/// Stores values that pass within a second, beside one that lasts.
fn store_passing_values(gateway: &Gateway) {
    gateway.set("Device/lamp", json!({"team": "lasting-value"}));
    gateway.admin_ok("PATCH", "/v1/entities/Device/lamp?ttl=1s", json!({"attrs": {"place": "passing-attribute"}}));
    gateway.admin_ok("PATCH", "/v1/environment?ttl=1s", json!({"threat": "passing-environment"}));
}

#[test]
fn deleted_replaced_and_expired_values_leave_the_files_of_a_running_gateway() {
    let mut town = Town::with("", |site| site);
    town.add_user("alice", json!({"email": "passing-claim"}));
    town.browser("alice");
    town.set("Device/bell", json!({"note": "passing-entity ".repeat(1000)}));
    town.set("Device/horn", json!({"note": "passing-replaced"}));
    store_passing_values(&town);
    assert_contains(&on_disk(&town), "passing-");
    town.admin_ok("DELETE", "/v1/users/alice", Value::Null);
    town.admin_ok("DELETE", "/v1/entities/Device/bell", Value::Null);
    town.set("Device/horn", json!({"note": "new"}));
    eventually("nothing passing is on disk", || !on_disk(&town).contains("passing-"));
    town.scene.gateway.restart();
    assert_eq!(read(&town, "/v1/entities/Device/lamp")["attrs"], json!({"team": "lasting-value"}));
}

#[test]
fn an_export_of_a_stopped_gateway_has_nothing_past_its_lifetime_and_an_import_leaves_nothing_behind() {
    let mut town = Town::with("lifetime = \"3s\"", |site| site);
    town.add_user("alice", json!({}));
    town.try_password(&mut Browser::default(), "alice", PASSWORD);
    store_passing_values(&town);
    town.scene.gateway.process.kill();
    assert_contains(&on_disk(&town), "started_ms");
    let export = wait_for("nothing passing is exported", || {
        Some(town.cli(&["state", "export", "-"]).ok())
            .filter(|all| !all.contains("passing-") && !all.contains("started_ms"))
    });
    assert_contains(&export, "lasting-value");
    town.write("site.jsonl", export);
    town.cli(&["state", "import", "site.jsonl", "--replace"]).ok();
    assert!(!on_disk(&town).contains("passing-"));
}
