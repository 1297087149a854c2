//! Old revocations go, and their tokens stay out.

use serde_json::{Value, json};

use super::*;

#[test]
fn a_pruned_revocations_tokens_stay_out_over_a_reload_and_a_crash() {
    let mut scene = Scene::with(|site| site.capped().issuer_keys("leeway = \"0s\"\nkeep_revocations = \"1s\""));
    let unseen = [("alice", "s1", "t1"), ("bob", "s2", "t2"), ("carol", "s3", "t3")].map(|(subject, sid, jti)| {
        scene.token_with(subject, json!({"sid": sid, "jti": jti, "exp": now() + 999_999_999}))
    });
    for what in [json!({"subject": "alice"}), json!({"session": "s2"}), json!({"token": "t3"})] {
        scene.revoke(what);
    }
    scene.revoke(json!({"subject": "mallory", "block": true}));
    let brief =
        |scene: &Scene, subject| scene.verdict(&scene.token_with(subject, json!({"iat": now(), "exp": now() + 2})));
    eventually("only the block is left", || {
        brief(&scene, "dave");
        scene.admin_ok("GET", "/v1/revocations", Value::Null)["revocations"].as_array().unwrap().len() == 1
    });
    scene.audited(json!({"event": "pruning"}));
    let check = |scene: &Scene| {
        unseen.iter().for_each(|token| assert_eq!(scene.verdict(token), "401 revoked"));
        let new = |subject| scene.verdict(&scene.token_with(subject, json!({"iat": now()})));
        assert_eq!(["alice", "mallory"].map(new), ["200", "401 revoked"]);
    };
    check(&scene);
    scene.edit("watchgate.toml", "keep_revocations = \"1s\"", "keep_revocations = \"9years\"");
    scene.reload();
    check(&scene);
    scene.gateway.restart();
    check(&scene);
}
