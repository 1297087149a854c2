//! A synthetic city: subjects in teams, devices with levels, and policies scoped to teams and devices.

use std::fs;
use std::sync::Arc;

use serde_json::json;
use tempfile::TempDir;

use crate::clock::Clock;
use crate::config::Loader;
use crate::facts::{Document, Uid, uid};
use crate::monitor::{Edit, Grant, Mode, Monitor, Site, Terms};
use crate::routing::{HttpRequest, Request};
use crate::store::Store;
use crate::telemetry::{RequestId, StreamKind};

const CONFIG: &str = r#"
policy_dir = "."
issuer = [{ name = "city", url = "city", audience = "gateway", builtin = true }]
route = [{ name = "devices", path = "/devices/{id}", resource = "Device::{id}", upstream = "http://127.0.0.1:9" }]
"#;
const LOCKDOWN: &str =
    "forbid(principal, action, resource) when { context.env has threat && context.env.threat > 5 };\n";

pub struct City {
    pub monitor: Arc<Monitor>,
    teams: usize,
    _folder: TempDir,
}

impl City {
    /// Subject `n` is in team `n % teams`, whose one policy lets it read that team's device.
    pub fn new(policies: usize, subjects: usize, on_disk: bool) -> Self {
        let (folder, teams) = (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), policies - 1);
        let permit = |team| {
            format!(
                "permit(principal in Group::\"city/t{team}\", action == Action::\"read\", resource == Device::\"d{team}\") when {{ principal.level >= resource.level }};\n"
            )
        };
        fs::write(folder.path().join("main.cedar"), (0..teams).map(permit).collect::<String>() + LOCKDOWN).unwrap();
        fs::write(folder.path().join("watchgate.toml"), CONFIG).unwrap();
        let (site, issuers) =
            Site::load_with_issuers(&folder.path().join("watchgate.toml"), &mut Loader::default()).unwrap();
        let store = if on_disk { Store::open(&folder.path().join("state")) } else { Store::in_memory() };
        let city = Self {
            monitor: Monitor::new(site, issuers, store.unwrap(), Clock::System).unwrap(),
            teams,
            _folder: folder,
        };
        city.change(|edit| {
            (0..teams).for_each(|team| set_level(edit, &uid::parse(&format!("Device::d{team}")).unwrap(), 2));
            (0..subjects).for_each(|number| set_level(edit, &subject(number), 3));
        });
        city
    }

    /// Returns how many streams it cut.
    pub fn change(&self, mut change: impl FnMut(&mut Edit)) -> usize {
        let edit = |edit: &mut Edit| {
            change(edit);
            Ok(())
        };
        self.monitor.change(Mode::Apply, edit).unwrap().cuts.len()
    }

    /// Subject `number`'s request for its team's device, with a real token.
    pub fn terms(&self, number: usize) -> Terms {
        let (monitor, snapshot, team) = (&self.monitor, self.monitor.snapshot(), number % self.teams);
        let extra = [("groups".to_owned(), json!([format!("t{team}")]))].into_iter().collect();
        let claims =
            snapshot.issuers.builtin().unwrap().claims_for(&format!("s{number}"), extra, monitor.clock.now(), 3600);
        let caller = monitor.verify(&snapshot, monitor.minter.sign(&claims).unwrap().as_bytes()).unwrap();
        let http = HttpRequest::new(http::Method::GET, "city", format!("/devices/d{team}").as_bytes()).unwrap();
        let request = Request { http: Some(http), address: [127, 0, 0, 1].into() };
        Terms { caller, route: snapshot.site.router.routes()[0].clone(), request, mqtt: None }
    }

    pub fn admit(&self, terms: &Terms) -> Grant {
        let target = terms.route.target(terms.request.http.as_ref()).unwrap();
        self.monitor
            .admit(&self.monitor.snapshot(), RequestId::random(), terms.clone(), &target, StreamKind::WebSocket)
            .unwrap()
    }
}

pub fn subject(number: usize) -> Uid {
    uid::new(&uid::SUBJECT, format!("city/s{number}"))
}

pub fn set_level(edit: &mut Edit, entity: &Uid, level: usize) {
    let attrs = [("level".to_owned(), json!(level)), ("place".to_owned(), json!("north"))].into_iter().collect();
    edit.facts.put_entity(entity, &Document { attrs, ..Document::default() }).unwrap();
}

pub fn set_threat(edit: &mut Edit, threat: usize) {
    let now = edit.now();
    edit.facts
        .edit_environment(now, |document| drop(document.attrs.insert("threat".to_owned(), json!(threat))))
        .unwrap();
}
