//! NATS has a storage limit, and something does not fit.

use super::kit::*;

const MIB: usize = 1 << 20;

/// A server whose own limit is 8 MiB, and one whose account's is.
fn small_servers() -> [Nats; 2] {
    let of_account = "accounts { site { jetstream { max_file: 8MB }, users: [{user: site}] } }\nno_auth_user: site";
    ["jetstream { store_dir: data, max_file_store: 8MB }", of_account].map(|lines| Nats::start(1, lines, &[]))
}

fn lamps(mebibytes: usize) -> Value {
    let lamp =
        |id: usize| json!({"uid": {"type": "Lamp", "id": id.to_string()}, "attrs": {"text": "x".repeat(MIB / 8)}});
    (0..mebibytes * 8).map(lamp).collect()
}

fn bucket_bytes(nats: &Nats) -> usize {
    jetstream(nats, "STREAM.INFO.OBJ_watchgate", json!({}))["state"]["bytes"].as_u64().unwrap() as usize
}

/// Stores chunks that belong to no object, until not even a small one fits.
fn abandon_upload(nats: &Nats) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let context = async_nats::jetstream::new(async_nats::connect(nats.urls()).await.unwrap());
        for size in [256 << 10, 4 << 10, 16] {
            let put = async || context.publish("$O.watchgate.C.abandoned", vec![0; size].into()).await.unwrap().await;
            let mut count = 0;
            while put().await.is_ok() {
                count += 1;
                assert!(count < 1000, "the store has no limit");
            }
        }
    });
}

#[test]
fn an_import_that_does_not_fit_is_refused_and_leaves_nothing_behind() {
    for nats in small_servers() {
        let a = node(&Site::new(), &nats, "a", "");
        let answer = a.admin("POST", "/v1/import", lamps(9));
        assert_eq!(answer.status, 503);
        assert_contains(&answer.text(), "nothing was changed: NATS refuses to store");
        assert_eq!(bucket_bytes(&nats), 0);
        a.revoke(json!({"subject": "alice"}));
        a.admin_ok("POST", "/v1/import", lamps(1));
    }
}

#[test]
fn a_checkpoint_that_does_not_fit_leaves_nothing_behind() {
    let [nats, _] = small_servers();
    let site = Site::new();
    let a = node(&site, &nats, "a", "");
    a.admin_ok("POST", "/v1/import", lamps(5));
    a.logged("was not tidied");
    eventually("only the import is held", || bucket_bytes(&nats) < 6 * MIB);
    a.revoke(json!({"subject": "alice"}));
    let late = node(&site, &nats, "late", "");
    assert_eq!(late.verdict(&late.token("alice")), "401 revoked");
    assert_eq!(late.admin("GET", "/v1/entities/Lamp/39", Value::Null).status, 200);
}

#[test]
fn a_node_starts_on_a_store_that_an_abandoned_upload_has_filled() {
    let [nats, _] = small_servers();
    let mut a = node(&Site::new(), &nats, "a", "lease = \"5s\"");
    a.admin_ok("POST", "/v1/import", lamps(1));
    a.revoke(json!({"subject": "alice"}));
    a.gateway.process.kill();
    abandon_upload(&nats);
    a.gateway.restart();
    assert_eq!(["alice", "bob"].map(|who| a.verdict(&a.token(who))), ["401 revoked", "200"]);
    assert!(bucket_bytes(&nats) < 2 * MIB);
    a.gateway.restart();
    assert_eq!(a.admin("GET", "/v1/entities/Lamp/7", Value::Null).status, 200);
}
