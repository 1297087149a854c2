//! A request in words, such as `GET /doors/front` or `publish home/lamp`, mapped as the proxy would map it.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use http::Method;
use serde_json::Value as Json;
use smol_str::SmolStr;

use crate::config::json::{self, Keys};
use crate::config::suggest;
use crate::monitor::{MqttTerms, Refusal, Snapshot};
use crate::mqtt::topic;
use crate::reason::Reason;
use crate::routing::{
    HttpRequest, Message, MqttAction, Request, Route, Subscription, Target, Update, action_from_body,
};

const FORM: &str = "write a request like \"GET /path\", \"POST https://host/path\", \"connect\", \
                    \"publish TOPIC\", \"subscribe FILTER\" or \"receive TOPIC\"";

/// What may be said about a request beside its line.
#[derive(Default)]
pub struct Details<'a> {
    pub body: Option<Json>,
    pub ip: Option<IpAddr>,
    /// An MQTT route's name, or the URL at which it takes WebSockets.
    pub via: Option<&'a str>,
    pub client_id: Option<&'a str>,
    pub qos: Option<u8>,
    pub retain: Option<bool>,
}

#[derive(Clone)]
pub struct Probe {
    /// The method and URL, unless it comes to a native MQTT listener.
    http: Option<(Method, String)>,
    address: IpAddr,
    /// A JSON string stands for its text.
    pub body: Vec<u8>,
    pub mqtt: Option<Connection>,
    pub packet: Option<Packet>,
}

#[derive(Clone)]
pub struct Connection {
    route: SmolStr,
    pub client_id: SmolStr,
}

#[derive(Clone)]
pub struct Packet {
    pub action: MqttAction,
    pub message: Message,
    pub subscription: Option<Subscription>,
}

/// An HTTP request or a CONNECT, ready to be decided.
pub struct Routed<'a> {
    pub route: &'a Arc<Route>,
    pub target: Target<'a>,
    pub request: Request,
    pub updates: Vec<Update>,
}

impl Probe {
    /// Fails for what is no request at all. One that the gateway would turn away passes.
    pub fn new(line: &str, details: Details<'_>, snapshot: &Snapshot) -> Result<Self, String> {
        let Details { body, ip, via, client_id, qos, retain } = details;
        let is_url = |text: &str| text.starts_with('/') || text.contains("://");
        let (verb, rest) = match line.trim().split_once(' ') {
            None if is_url(line) => ("GET", line.trim()),
            None => (line.trim(), ""),
            Some((verb, rest)) => (verb, rest.trim_start()),
        };
        let body = match body {
            Some(Json::String(text)) => text.into_bytes(),
            other => other.map(|json| json.to_string().into_bytes()).unwrap_or_default(),
        };
        let probe =
            Self { http: None, address: ip.unwrap_or(Ipv4Addr::LOCALHOST.into()), body, mqtt: None, packet: None };
        let action = match verb.to_lowercase().as_str() {
            "connect" if rest.is_empty() => None,
            "publish" => Some(MqttAction::Publish),
            // UPnP has an HTTP method of this name.
            "subscribe" if verb != "SUBSCRIBE" || !is_url(rest) => Some(MqttAction::Subscribe),
            "receive" => Some(MqttAction::Receive),
            _ if !is_url(rest) => return Err(FORM.to_owned()),
            _ if via.or(client_id).is_some() || qos.is_some() || retain.is_some() => {
                return Err("`via`, `client_id`, `qos` and `retain` belong to MQTT".to_owned());
            }
            _ => {
                let method = verb.to_uppercase().parse().map_err(|_| FORM)?;
                return Ok(Self { http: Some((method, rest.to_owned())), ..probe });
            }
        };
        let http = via.filter(|via| is_url(via)).map(|url| (Method::GET, url.to_owned()));
        let route = if http.is_some() { SmolStr::default() } else { broker(via, snapshot)? };
        let packet = action.map(|action| Packet::new(action, rest, qos.unwrap_or(0), retain.unwrap_or(false)));
        let mqtt = Some(Connection { route, client_id: client_id.unwrap_or("client").into() });
        Ok(Self { http, mqtt, packet: packet.transpose()?, ..probe })
    }

    pub fn route<'a>(&self, snapshot: &'a Snapshot) -> Result<Routed<'a>, Refusal> {
        let bad = |cause: &'static str| Refusal::because(Reason::BadRequest, cause);
        let (mut request, mut query) = (Request { http: None, address: self.address }, "");
        if let Some((method, url)) = &self.http {
            let (host, path);
            (host, path, query) = split_url(url);
            let http = HttpRequest::new(method.clone(), host, path.as_bytes()).map_err(bad)?;
            if http.path.segments().first().is_some_and(|first| first == ".watchgate") {
                return Err(Refusal::because(Reason::NoRoute, "This path belongs to the gateway."));
            }
            request.http = Some(HttpRequest { upgrade: self.mqtt.is_some(), ..http });
        }
        let (router, name) = (&snapshot.site.router, self.mqtt.as_ref().map_or("", |mqtt| &mqtt.route));
        let (route, _) = router.locate(&request, name)?;
        match (route.broker.is_some(), self.mqtt.is_some()) {
            (true, false) => return Err(bad("This path serves MQTT over WebSocket.")),
            (false, true) => return Err(Refusal::because(Reason::NoRoute, "This path does not serve MQTT.")),
            _ => {}
        }
        let mut body = Json::Null;
        if self.mqtt.is_none() && route.reads_body(&request, !self.body.is_empty()) {
            if self.body.len() > route.max_body {
                return Err(Reason::TooLarge.into());
            }
            body = json::parse(&self.body, Keys::AnyCase)
                .map_err(|_| bad("The body must be one JSON value whose keys differ in more than letter case."))?;
            if let (Some(field), Some(http)) = (&route.action_field, &mut request.http) {
                http.body_action = Some(action_from_body(field, &body).map_err(bad)?);
            }
        }
        let (route, target) = router.locate(&request, name)?;
        if let Some(http) = request.http.as_ref().filter(|_| self.mqtt.is_none()) {
            router.check_query(route, http, query.as_bytes(), snapshot.rules.read_method()).map_err(bad)?;
        }
        let updates = if body.is_null() { Vec::new() } else { target.updates(&body).map_err(bad)? };
        Ok(Routed { route, target, request, updates })
    }

    pub fn mqtt_terms(&self) -> Option<Box<MqttTerms>> {
        let terms = |mqtt: &Connection| MqttTerms { client_id: mqtt.client_id.clone(), will: None, shares: Vec::new() };
        self.mqtt.as_ref().map(terms).map(Box::new)
    }

    /// `other`'s packet on this connection.
    pub fn carrying(&self, other: Self) -> Self {
        Self { packet: other.packet, body: other.body, ..self.clone() }
    }
}

impl Packet {
    fn new(action: MqttAction, written: &str, qos: u8, retain: bool) -> Result<Self, String> {
        if qos > 2 {
            return Err("`qos` is 0, 1 or 2".to_owned());
        }
        let checked = match action {
            MqttAction::Subscribe => topic::filter(written).map(topic::subscribed),
            MqttAction::Publish => topic::name(written).map(|name| (topic::destination(name), false)),
            MqttAction::Receive => topic::name(written).map(|name| (name, false)),
        };
        let (topic, shared) = checked.map_err(|violation| violation.what)?;
        let is_filter = action == MqttAction::Subscribe;
        let message = Message { topic: topic.into(), qos, retain: retain && !is_filter };
        let subscription = is_filter.then(|| Subscription { written: written.into(), filter: message.clone(), shared });
        Ok(Self { action, message, subscription })
    }
}

/// The MQTT route called `name`, or the only one.
fn broker(name: Option<&str>, snapshot: &Snapshot) -> Result<SmolStr, String> {
    let routes = snapshot.site.router.routes().iter();
    let names: Vec<_> = routes.filter(|route| route.broker.is_some()).map(|route| route.name.as_str()).collect();
    match (name, names.as_slice()) {
        (None, [only]) => Ok((*only).into()),
        (None, []) => Err("there is no MQTT route".to_owned()),
        (None, _) => Err(format!("say with `via` which MQTT route is meant: {}", names.join(", "))),
        (Some(name), _) if names.contains(&name) => Ok(name.into()),
        (Some(name), _) => Err(format!("there is no MQTT route named {name:?}{}", suggest(name, names))),
    }
}

/// Host, path and query. A URL parser would tidy away the dot segments that the gateway refuses.
fn split_url(url: &str) -> (&str, &str, &str) {
    let url = url.split('#').next().unwrap_or_default();
    let (url, query) = url.split_once('?').unwrap_or((url, ""));
    match url.split_once("://").filter(|_| !url.starts_with('/')) {
        None => ("localhost", url, query),
        Some((_, rest)) => {
            let (host, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
            (host, path, query)
        }
    }
}
