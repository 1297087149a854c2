//! Two nodes of one site, each with an upstream of its own.

pub use crate::sign_in::kit::*;

pub struct Pair {
    pub a: Scene,
    pub b: Scene,
    pub nats: Nats,
}

impl Pair {
    pub fn start() -> Self {
        Self::of(&Site::new(), "")
    }

    /// `site` has no routes yet. `keys` go into `[store]`.
    #[track_caller]
    pub fn of(site: &Site, keys: &str) -> Self {
        let nats = Nats::single();
        let [a, b] = ["a", "b"].map(|name| node(site, &nats, name, keys));
        Self { a, b, nats }
    }
}

#[track_caller]
pub fn node(site: &Site, nats: &Nats, name: &str, keys: &str) -> Scene {
    let upstream = Upstream::start();
    let site = site.sibling().app(&upstream).store(&nats.urls(), &format!("node = {name:?}\n{keys}"));
    Scene { gateway: site.start(), upstream }
}

/// With the built-in issuer `local`, which signs people in at `origin`.
pub fn with_sign_in(site: Site, origin: &str) -> Site {
    let harbour = origin.replace("127.0.0.1", "harbour.example");
    site.config(&format!(
        "[sign_in]\norigins = [{origin:?}, {harbour:?}]\n\
         [[issuer]]\nname = \"local\"\nurl = \"{origin}/.watchgate\"\naudience = \"gateway\"\nbuiltin = true"
    ))
}

#[track_caller]
pub fn read(gateway: &Gateway, what: &str) -> Value {
    gateway.admin_ok("GET", &format!("/v1/{what}"), Value::Null)
}

/// Calls the JetStream API as an operator's tool would.
#[track_caller]
pub fn jetstream(nats: &Nats, subject: &str, body: Value) -> Value {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let answer = runtime.block_on(async {
        let client = async_nats::connect(nats.urls()).await.unwrap();
        client.request(format!("$JS.API.{subject}"), body.to_string().into()).await.unwrap()
    });
    let answer: Value = serde_json::from_slice(&answer.payload).unwrap();
    assert!(answer.get("error").is_none(), "{answer}");
    answer
}
