//! `watchgate state`: backups, and moving a site between the two stores.

use super::kit::*;

const LISTS: [&str; 6] = ["entities", "environment", "revocations", "users", "clients", "policies"];

fn stop(mut gateway: Gateway) -> Site {
    gateway.process.signal("TERM");
    assert!(gateway.process.wait().success());
    gateway.sibling()
}

fn export(site: &Site) -> String {
    site.cli(&["state", "export", "site.jsonl"]).ok();
    site.read("site.jsonl")
}

fn import(site: &Site, bytes: impl AsRef<[u8]>, flags: &[&str]) -> Ran {
    site.write("in.jsonl", bytes);
    site.cli(&[&["state", "import", "in.jsonl"], flags].concat())
}

#[test]
fn a_running_site_moves_to_nats_and_back_with_its_keys_and_sign_ins() {
    let (upstream, nats, balancer) = (Upstream::start(), Nats::single(), Balancer::start());
    let files = with_sign_in(Site::new(), &balancer.url()).app(&upstream);
    let (first, revoked) = (files.sibling().start(), files.token("mallory"));
    first.revoke(json!({"subject": "mallory"}));
    first.set("Lamp/Z%C3%BCrich", json!({"level": 1.5}));
    first.set_environment(json!({"season": "winter"}));
    first.admin_ok("POST", "/v1/users", json!({"name": "alice", "password": PASSWORD}));
    first.admin_ok("POST", "/v1/clients", json!({"name": "meter"}));
    first.admin_ok("PUT", "/v1/policies/none", json!({"text": "forbid (principal, action, resource) when { false };"}));
    let minted = first.admin_ok("POST", "/v1/tokens", json!({"subject": "lamp"}))["token"].as_str().unwrap().to_owned();
    balancer.serve([&first]);
    let mut browser = Browser::default();
    let page = browser.open(&balancer.url());
    browser.submit(&page, &[("name", "alice"), ("password", PASSWORD)]);

    let (expected, mut current) = (LISTS.map(|list| read(&first, list)), first);
    for next in [files.sibling().store(&nats.urls(), ""), files.sibling()] {
        assert_contains(&import(&next, export(&current), &[]).ok(), "Imported");
        current = next.start();
        balancer.serve([&current]);
        assert_eq!(LISTS.map(|list| read(&current, list)), expected);
        let verdicts =
            [current.get("/", &revoked).verdict(), current.get("/", &minted).verdict(), browser.fetch(&balancer.url())];
        assert_eq!(verdicts, ["401 revoked", "200", "200"]);
    }
}

#[test]
fn an_import_overwrites_neither_a_running_gateway_nor_unasked_what_is_stored() {
    let (nats, source) = (Nats::single(), Site::new().start());
    source.set("Lamp/old", json!({}));
    let backup = export(&source);
    for (site, cause) in
        [(Site::new(), "owns this state"), (Site::new().store(&nats.urls(), "lease = '3s'"), "is running")]
    {
        let mut gateway = site.start();
        gateway.set("Lamp/new", json!({}));
        assert_contains(&import(&gateway, &backup, &["--replace"]).failed(), cause);
        gateway.process.kill();
        assert_contains(&import(&gateway, &backup, &[]).failed(), "add --replace");
        import(&gateway, &backup, &["--replace"]).ok();
        assert_eq!(export(&gateway), backup);
    }
}

#[test]
fn an_export_is_private_and_counts_however_it_was_saved_but_not_when_it_is_damaged() {
    use std::os::unix::fs::PermissionsExt;
    let source = Site::new().start();
    source.set("Lamp/Z%C3%BCrich", json!({"level": 1}));
    let backup = export(&source);
    assert_eq!(source.path("site.jsonl").metadata().unwrap().permissions().mode() & 0o077, 0);
    let files = stop(source);
    let windows = format!("\u{feff}{}\r\n", backup.replace('\n', "\r\n"));
    for saved in [windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()] {
        let site = files.sibling();
        import(&site, saved, &[]).ok();
        assert_eq!(export(&site), backup);
    }
    let without_checksum = format!("{}}}", backup.rsplit_once(",\"checksum\"").unwrap().0);
    for (damaged, cause) in [
        (backup[..backup.len() / 2].to_owned(), "in.jsonl:"),
        (backup.replace("level", "lever"), "not as it was exported"),
        (without_checksum.replace("pkcs8", "pkcs9"), "cannot be used"),
    ] {
        assert_contains(&import(&files, damaged, &[]).failed(), cause);
        assert!(!files.path("state").exists());
    }
}

#[test]
fn a_file_past_the_limit_is_refused_before_it_is_read() {
    let site = Site::new();
    // It is sparse, so it takes no room.
    std::fs::File::create(site.path("in.jsonl")).unwrap().set_len((16 << 30) + 1).unwrap();
    let mut capped = std::process::Command::new("prlimit");
    capped.args([&format!("--data={MEMORY_CAP}"), env!("CARGO_BIN_EXE_watchgate"), "state", "import", "in.jsonl"]);
    assert_contains(&Ran::of(capped.current_dir(site.folder())).failed(), "in.jsonl: it is larger than 16 GiB");
}
