//! Secrets from files, the environment and systemd's credentials.

use crate::rig::*;

const SECRET: &str = "synthetic-secret-from-outside";
const ISSUER: &str = "[[issuer]]\nname = \"corp\"\nurl = \"https://corp.example\"\naudience = \"gateway\"";
const SOURCE: &str = "[[signal_source]]\nname = \"edr\"\nissuer = \"https://edr.example\"\naudience = \"gateway\"\nsubjects_of = \"city\"";
const SIGN_IN: &str = "[sign_in]\norigins = \"https://dash.example\"\n\
    [[issuer]]\nname = \"local\"\nurl = \"https://dash.example/.watchgate\"\naudience = \"gateway\"\nbuiltin = true";
const STORE: &str = "[store]\nurl = \"tls://localhost:1\"";
const APP: &str = "[[route]]\nname = \"app\"\npath = \"/\"\nupstream = \"https://app.example\"";
const BROKER: &str = "[[route]]\nname = \"broker\"\npath = \"/mqtt\"\nprotocol = \"mqtt\"\n\
    upstream = \"mqtt://127.0.0.1:1\"\nusername = \"gateway\"";

fn check(site: &Site, variables: &[(&str, &str)]) -> Ran {
    Ran::of(watchgate(site.folder(), &["check"]).envs(variables.iter().copied()))
}

#[test]
fn every_secret_comes_from_a_file_or_a_variable_and_a_mistake_shows_its_line_but_no_value() {
    let leaf = Authority::generate().issue(&["localhost"]);
    let rsa = ["genpkey", "-algorithm", "RSA", "-pkeyopt", "rsa_keygen_bits:2048"];
    let rsa = Ran::of(std::process::Command::new("openssl").args(rsa)).ok();
    let party = "[[party]]\nname = \"clinic\"\nsubjects_of = \"city\"\nfields = [\"risk\"]";
    // The tables, with @ for the keys; the key for a file; the secret; whether it is required.
    let cases = [
        (format!("{ISSUER}\nsign_in = {{ client_id = \"a\", @ }}\n{SIGN_IN}"), "client_secret_file", SECRET, false),
        (format!("{ISSUER}\n[issuer.introspection]\nclient_id = \"a\"\n@"), "client_secret_file", SECRET, true),
        (format!("{SOURCE}\n@"), "token_file", SECRET, false),
        (format!("{SOURCE}\n[signal_source.client]\nid = \"a\"\n@"), "secret_file", SECRET, true),
        (format!("{SIGN_IN}\n{party}\n@"), "secret_file", SECRET, true),
        (format!("{BROKER}\n@"), "password_file", SECRET, false),
        (format!("{APP}\n[route.upstream_tls]\ncert = \"cert.pem\"\n@"), "key", &leaf.key, true),
        (format!("{STORE}\nuser = \"gateway\"\n@"), "password_file", SECRET, false),
        (format!("{STORE}\n@"), "token_file", SECRET, false),
        (format!("{STORE}\ncert = \"cert.pem\"\n@"), "key", &leaf.key, false),
        ("[federation]\n@".to_owned(), "key_file", &rsa, false),
        (
            "[[listener]]\naddress = \"127.0.0.1:1\"\n[listener.tls]\ncert = \"cert.pem\"\n@".to_owned(),
            "key",
            &leaf.key,
            true,
        ),
    ];
    for (tables, file_key, secret, is_required) in cases {
        let site_with = |keys: &str| {
            Site::new().file("cert.pem", &leaf.cert).file("kept/it", secret).config(&tables.replace('@', keys))
        };
        let env_key = format!("{}_env", file_key.trim_end_matches("_file"));
        let (from_file, from_env) = (format!("{file_key} = \"kept/it\""), format!("{env_key} = \"THE_SECRET\""));
        check(&site_with(&from_file), &[]).ok();

        let site = site_with(&from_env);
        let line = site.read("watchgate.toml").lines().position(|line| line.contains(&from_env)).unwrap() + 1;
        check(&site, &[("THE_SECRET", secret)]).ok();
        for (variables, fault) in [(&[][..], "is not set"), (&[("THE_SECRET", " ")], "is empty")] {
            let errors = check(&site, variables).failed();
            assert_contains(&errors, &format!("watchgate.toml:{line}"));
            assert_contains(&errors, &format!("`{env_key}` names {fault}"));
        }
        // Policies can be tried by someone who has no secrets.
        assert_contains(&site.cli(&["test"]).failed(), "test.toml");

        let site = site_with(&format!("{file_key} = \"$CREDENTIALS_DIRECTORY/it\""));
        check(&site, &[("CREDENTIALS_DIRECTORY", site.path("kept").to_str().unwrap())]).ok();
        assert_contains(&check(&site, &[]).failed(), "$CREDENTIALS_DIRECTORY is not set");

        let both = format!("{from_file}{}{from_env}", if tables.contains("@ }") { ", " } else { "\n" });
        assert_contains(&check(&site_with(&both), &[("THE_SECRET", secret)]).failed(), "not both");
        assert!(!check(&site_with(&format!("{env_key} = \"{SECRET}\"")), &[]).failed().contains(SECRET));
        let pasted = check(&site_with(&format!("{file_key} = \"-----BEGIN KEY-----\\n{SECRET}\"")), &[]).failed();
        assert!(pasted.contains("not its content") && !pasted.contains(SECRET), "{pasted}");
        if is_required {
            assert_contains(&check(&site_with(""), &[]).failed(), &format!("missing key `{file_key}` or `{env_key}`"));
        }
    }
}

#[test]
fn secrets_from_the_environment_serve_and_outlast_an_upgrade_and_are_never_logged() {
    let (authority, upstream) = (Authority::generate(), Upstream::start());
    let leaf = authority.issue(&["localhost"]);
    let site = Site::new().app(&upstream).file("cert.pem", leaf.cert);
    let site = site.listener_keys("tls = { cert = \"cert.pem\", key_env = \"TLS_KEY\" }");
    site.edit("watchgate.toml", "token_file = \"admin.token\"", "token_env = \"ADMIN_TOKEN\"");
    let variables = [("ADMIN_TOKEN", SECRET), ("TLS_KEY", &leaf.key)];
    let refusal = check(&site, &[("ADMIN_TOKEN", "s3cret"), variables[1]]).failed();
    assert!(refusal.contains("$ADMIN_TOKEN") && refusal.contains("at least 16") && !refusal.contains("s3cret"));

    let mut command = watchgate(site.folder(), &["run"]);
    let gateway = Gateway::start_as(site, command.envs(variables));
    gateway.process.signal("USR2");
    super::load::await_start(&gateway.process, 2);
    let mut client = Wire::connect_tls(gateway.port.address(), "localhost", authority.client(&[])).unwrap();
    assert_eq!(client.exchange(Request::get("/").bearer(&gateway.token("alice"))).status, 200);
    Ran::of(watchgate(gateway.folder(), &["reload"]).env("ADMIN_TOKEN", format!("{SECRET}\r\n"))).ok();
    assert_eq!(gateway.send_admin(Request::get("/v1/sessions")).status, 401, "the file's token still counts");
    gateway.audited(serde_json::json!({"event": "admin_refused"}));
    let output = gateway.process.stdout() + &gateway.process.stderr();
    assert!(!output.contains(SECRET) && !output.contains("PRIVATE KEY"));
}
