//! Bob, signed in, with two cameras.

use std::ops::Deref;

pub use crate::administration::kit::*;
use crate::mqtt::kit::{Client, Connect, V5};

/// It lets nobody at a camera.
const OPERATOR: &str = r#"
permit (principal, action == Action::"connect", resource == Route::"broker");
permit (principal, action == Action::"subscribe", resource == Topic::"cameras/+");
"#;

pub const OFFERS: &str = r#"[[use]]
name = "look"
label = "Look through it"
types = "Camera"
actions = ["read", "subscribe", "receive"]

[[use]]
name = "steer"
label = "Turn and zoom it"
types = "Camera"
actions = "write"

[[audience]]
name = "family"
label = "My family"
when = 'principal in Group::"family"'

[[situation]]
name = "away"
label = "I am away"
when = 'resource.owner has away && resource.owner.away'
"#;

/// `local/bob` owns the cameras `door` and `yard`, and `local/eve` owns `shed`. `city/kin` is in his family.
/// It dereferences to its `Town`.
pub struct Home {
    pub town: Town,
    pub bob: Browser,
}

impl Home {
    pub fn start() -> Self {
        Self::with_broker("mqtt://127.0.0.1:9")
    }

    pub fn with_broker(broker: &str) -> Self {
        Self::with(broker, |site| site)
    }

    pub fn with(broker: &str, prepare: impl FnOnce(Site) -> Site) -> Self {
        let scene = Scene::routed(|site, upstream| {
            let (home, port) = (format!("http://{}", site.port), site.port.number());
            prepare(site)
                .config(&format!("[sign_in]\norigins = [\"{home}\", \"http://harbour.example:{port}\"]"))
                .config(&format!(
                    "[[issuer]]\nname = \"local\"\nurl = \"{home}/.watchgate\"\naudience = \"gateway\"\nbuiltin = true"
                ))
                .route("cameras", "/cameras/{id}/{*rest}", upstream, "resource = \"Camera::{id}\"")
                .route("broker", "/mqtt", broker, "protocol = \"mqtt\"")
                .config("[[route.topic]]\npattern = \"cameras/{id}\"\nresource = \"Camera::{id}\"")
                .policy(OPERATOR)
                .file("policies/sharing.toml", OFFERS)
                .file("policies/trust.toml", "methods = { pwd = 60, otp = 80 }")
        });
        let town = Town { scene };
        town.admin_ok("PUT", "/v1/entities/Subject/city/kin", json!({"parents": [{"type": "Group", "id": "family"}]}));
        [("door", "bob"), ("yard", "bob"), ("shed", "eve")].into_iter().for_each(|(id, owner)| give(&town, id, owner));
        Self { bob: owner(&town, "bob"), town }
    }

    /// The camera's page, as Bob gets it.
    #[track_caller]
    pub fn page(&self, camera: &str) -> Page {
        self.bob.clone().open(&self.home(&format!("/.watchgate/devices?device=Camera::{camera}")))
    }

    /// Bob sends the camera's form. Unless `fields` say otherwise, the rule is for looking, on every day.
    #[track_caller]
    pub fn try_add(&self, camera: &str, fields: &[(&str, &str)]) -> Page {
        let usual = [("use", "look")].into_iter().filter(|_| fields.iter().all(|(name, _)| *name != "use"));
        send_rule(self, &self.bob, &format!("Camera::{camera}"), &Vec::from_iter(usual.chain(fields.iter().copied())))
    }

    /// Gives the new rule's id.
    #[track_caller]
    pub fn add(&self, camera: &str, fields: &[(&str, &str)]) -> String {
        let before = self.rules(camera);
        let answer = self.try_add(camera, fields);
        assert_eq!(answer.status, 303, "{answer:?}");
        self.rules(camera).into_iter().find(|rule| !before.contains(rule)).unwrap()["id"].as_str().unwrap().to_owned()
    }

    /// As they are stored.
    pub fn rules(&self, camera: &str) -> Vec<Value> {
        let listed = read(self, &format!("/v1/sharing?search=Camera/{camera}"));
        listed["sharing"][0]["rules"].as_array().cloned().unwrap_or_default()
    }

    /// A stream of `city/<subject>`.
    #[track_caller]
    pub fn look(&self, subject: &str, camera: &str) -> Stream<'_> {
        self.open(Kind::Sse, &format!("/cameras/{camera}/held"), &self.token(subject))
    }

    /// The verdict on a GET by `city/<subject>`.
    #[track_caller]
    pub fn glance(&self, subject: &str, camera: &str) -> String {
        self.get(&format!("/cameras/{camera}"), &self.token(subject)).verdict()
    }

    #[track_caller]
    pub fn mqtt(&self, subject: &str) -> Client {
        Client::upgrade(self.connect(), &[]).connect(&Connect::new(V5, subject).password(&self.token(subject)))
    }
}

impl Deref for Home {
    type Target = Town;

    fn deref(&self) -> &Town {
        &self.town
    }
}

pub fn give(gateway: &Gateway, camera: &str, owner: &str) {
    let owner = json!({"__entity": {"type": "Subject", "id": format!("local/{owner}")}});
    gateway.set(&format!("Camera/{camera}"), json!({"owner": owner}));
}

/// A new user, who signs in on the way to the list of devices.
#[track_caller]
pub fn owner(town: &Town, name: &str) -> Browser {
    town.add_user(name, json!({}));
    let mut browser = Browser::default();
    let page = browser.open(&town.home("/.watchgate/devices"));
    assert_eq!(browser.submit(&page, &[("name", name), ("password", PASSWORD)]).title(), "200 Your devices");
    browser
}

/// Sends a device's form, with every day ticked unless `fields` name some. It does not follow the answer.
#[track_caller]
pub fn send_rule(town: &Town, browser: &Browser, device: &str, fields: &[(&str, &str)]) -> Page {
    let days = ["1", "2", "3", "4", "5", "6", "7"].map(|day| ("day", day));
    let days = if fields.iter().any(|(name, _)| *name == "day") { &[][..] } else { &days };
    let fields = [&[("device", device)], days, fields].concat();
    let finish = |request: Request| form(request.header("Origin", &town.home("")), &fields);
    browser.clone().send("POST", &town.home("/.watchgate/devices"), finish)
}
