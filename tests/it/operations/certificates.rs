//! Certificates that are replaced on disk, with nobody asking for a reload.

use std::os::unix::fs::symlink;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};

use crate::devices::kit::{Fleet, Holder};
use crate::rig::*;

fn serves(gateway: &Gateway, authority: &Authority) -> bool {
    Wire::connect_tls(gateway.port.address(), "localhost", authority.client(&[])).is_ok()
}

#[test]
fn the_old_pair_serves_until_both_halves_are_new_whichever_comes_first() {
    let mut old = Authority::generate();
    let leaf = old.issue(&["localhost"]);
    let site = Site::new().file("cert.pem", leaf.cert).file("key.pem", leaf.key);
    let gateway = site.listener_keys("tls = { cert = \"cert.pem\", key = \"key.pem\" }").start();
    for first in [0, 1] {
        let new = Authority::generate();
        let leaf = new.issue(&["localhost"]);
        let files = [("key.pem", leaf.key), ("cert.pem", leaf.cert)];
        let is_well = || gateway.metric("watchgate_last_reload_successful", &[]) == 1.0;
        gateway.write(files[first].0, &files[first].1);
        eventually("half a pair is refused", || !is_well());
        assert!(serves(&gateway, &old));
        gateway.write(files[1 - first].0, &files[1 - first].1);
        eventually("the new pair serves", || serves(&gateway, &new) && is_well());
        old = new;
    }
}

#[test]
fn a_swapped_link_to_a_folder_of_certificates_is_noticed() {
    let [old, new] = [(); 2].map(|()| Authority::generate());
    let site = [("old", &old), ("new", &new)].into_iter().fold(Site::new(), |site, (name, authority)| {
        let leaf = authority.issue(&["localhost"]);
        site.file(&format!("{name}/cert.pem"), leaf.cert).file(&format!("{name}/key.pem"), leaf.key)
    });
    symlink("old", site.path("live")).unwrap();
    let gateway = site.listener_keys("tls = { cert = \"live/cert.pem\", key = \"live/key.pem\" }").start();
    assert!(serves(&gateway, &old));
    symlink("new", gateway.path("next")).unwrap();
    std::fs::rename(gateway.path("next"), gateway.path("live")).unwrap();
    eventually("the new pair serves", || serves(&gateway, &new));
}

#[test]
fn a_new_client_authority_replaces_the_old() {
    let (fleet, new) = (Fleet::start(), Holder::root());
    let (lamp, pump) = (fleet.root.issue("lamp"), new.issue("pump"));
    let stream = fleet.download(&lamp, Request::get("/held"));
    assert!(fleet.is_shut_out(fleet.client(Some(&pump))));
    fleet.gateway.write("devices.pem", &new.pem);
    stream.assert_cut(&fleet.gateway, "invalid_token");
    assert_eq!(fleet.verdict(Some(&pump), Request::get("/")), "200");
    assert!(fleet.is_shut_out(fleet.client(Some(&lamp))));
}

#[test]
fn a_new_upstream_authority_replaces_the_old() {
    let (right, wrong) = (Authority::generate(), Authority::generate());
    let upstream = Upstream::with_tls(right.issue(&["127.0.0.1"]).server(&[]));
    let site = Site::new().app(&upstream).config("upstream_tls = { ca_file = \"ca.pem\" }");
    let gateway = site.file("ca.pem", wrong.pem()).start();
    let status = || gateway.get("/", &gateway.token("alice")).status;
    assert_eq!(status(), 502);
    for (authority, expected) in [(right, 200), (wrong, 502)] {
        gateway.write("ca.pem", authority.pem());
        eventually("the new authority counts", || status() == expected);
    }
}

#[test]
fn an_upstream_that_demands_a_certificate_gets_the_gateways_and_then_its_renewal() {
    let (servers, gateways) = (Authority::generate(), Authority::generate());
    let plain = servers.issue(&["127.0.0.1"]).server(&[]);
    let (provider, mut roots) = (plain.crypto_provider().clone(), RootCertStore::empty());
    roots.add(CertificateDer::from_pem_slice(gateways.pem().as_bytes()).unwrap()).unwrap();
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build().unwrap();
    let demanding = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let demanding = demanding.with_client_cert_verifier(verifier).with_cert_resolver(plain.cert_resolver.clone());
    let upstream = Upstream::with_tls(demanding.into());

    let leaf = gateways.issue(&["gateway"]);
    let site = Site::new().file("ca.pem", servers.pem()).file("own.pem", leaf.cert).file("own.key", leaf.key);
    let gateway = site
        .app(&upstream)
        .config("[route.upstream_tls]\nca_file = \"ca.pem\"\ncert = \"own.pem\"\nkey = \"own.key\"")
        .start();
    let status = || gateway.get("/", &gateway.token("alice")).status;
    assert_eq!(status(), 200);
    let unknown = servers.issue(&["gateway"]);
    gateway.write("own.pem", unknown.cert);
    assert_contains(&gateway.cli(&["reload"]).failed(), "does not belong to");
    gateway.write("own.key", unknown.key);
    eventually("the upstream is shown the new one", || status() == 502);

    gateway.edit("watchgate.toml", "cert = \"own.pem\"", "");
    assert_contains(&gateway.cli(&["check"]).failed(), "needs `cert`");
}
