//! One route, ready for use.

use std::sync::Arc;
use std::time::Duration;

use http::Method;
use smol_str::SmolStr;

use super::pattern::{Pattern, Template};
use super::target::{EntityTemplate, Written};
use super::topics::Topics;
use super::{CanonicalPath, Cors, HttpRequest, Mapping, Request, Target, host_name};
use crate::config::{DeniedPublish, Loader, Period, Pointer, Protocol, RouteConfig, Secret, Source};
use crate::facts::{Schema, uid};
use crate::net::Upstream;
use crate::telemetry::DecisionCounters;

const TIMEOUT: Period = Period::seconds(120);
const MAX_BODY: usize = 64 << 10;
const MAX_PACKET: usize = 16 << 20;

pub struct Route {
    pub name: SmolStr,
    pub mapping: Mapping,
    pub(super) methods: Vec<Method>,
    /// It asks for no credential and no policy.
    pub public: bool,
    /// A client must have shown a certificate, whatever else it shows.
    pub client_cert: bool,
    pub cors: Option<Cors>,
    /// A token must be meant for it.
    pub audience: Option<SmolStr>,
    pub action: Option<Template>,
    pub action_field: Option<Pointer>,
    /// The limit for a body or payload that the gateway must read.
    pub max_body: usize,
    pub upstream: Arc<Upstream>,
    /// The wait for the head of a response, or for a broker's CONNACK.
    pub timeout: Duration,
    /// Whether `timeout` spares requests that claim to be gRPC. If absent, it depends on the upstream.
    pub grpc: Option<bool>,
    /// The prefix and its number of segments.
    pub strip_prefix: Option<(CanonicalPath, usize)>,
    pub rewrite_host: bool,
    pub encoded_slashes: bool,
    pub forward_token: bool,
    /// Present on an MQTT route.
    pub broker: Option<Broker>,
    pub counters: DecisionCounters,
}

pub struct Broker {
    pub topics: Topics,
    pub username: Option<String>,
    pub password: Option<String>,
    pub max_packet: usize,
    pub denied_publish: DeniedPublish,
}

impl Route {
    pub(super) fn load(
        config: &RouteConfig,
        source: &Source,
        schema: Option<&Schema>,
        previous: Option<&Self>,
        loader: &mut Loader,
    ) -> Option<Self> {
        let name = &config.name.get_ref().0;
        let pattern = source.parse_optional(&config.path, loader, |path| path_pattern(path))?.unwrap_or_default();
        let action = source.parse_optional(&config.action, loader, |action| Template::parse(action, &pattern))?;
        let methods = source.parse_optional(&config.methods, loader, |names| methods(names))?.unwrap_or_default();
        let strip_prefix = source.parse_optional(&config.strip_prefix, loader, |text| prefix(text, &pattern))?;
        let cors = source.parse_optional(&config.cors, loader, |cors| Cors::new(cors, &methods))?;
        let written = Written {
            place: source.at(&config.name),
            pattern,
            resource: config.resource.as_ref(),
            default_resource: EntityTemplate::fixed(&uid::ROUTE, name),
            tier: config.tier.as_ref(),
            attributes: [config.attributes.as_ref(), None],
            reports: &config.reports,
        };
        Some(Self {
            name: name.clone(),
            mapping: Mapping::load(written, source, schema, loader)?,
            methods,
            public: config.public,
            client_cert: config.client_cert,
            cors,
            audience: config.audience.as_ref().map(|name| name.get_ref().into()),
            action,
            action_field: config.action_field.clone(),
            max_body: config.max_body.map_or(MAX_BODY, usize::from),
            upstream: Upstream::load(source, config, previous.map(|route| &route.upstream), loader)?,
            timeout: config.timeout.unwrap_or(TIMEOUT).0,
            grpc: config.grpc,
            strip_prefix,
            rewrite_host: config.rewrite_host,
            encoded_slashes: config.encoded_slashes,
            forward_token: config.forward_token,
            broker: if config.protocol == Protocol::Mqtt {
                Some(Broker::load(config, source, schema, loader)?)
            } else {
                None
            },
            counters: DecisionCounters::new(name),
        })
    }

    /// What `request` asks for, if it has this route's literals in their exact letter case. `None`
    /// stands for a connection to a native MQTT listener.
    pub fn target(&self, request: Option<&HttpRequest>) -> Option<Target<'_>> {
        let Some(request) = request else { return Some(self.mapping.target(Vec::new(), "connect")) };
        let params = self.mapping.pattern.captures(&request.path.segments())?;
        let action = match (&self.action, &request.body_action) {
            _ if self.broker.is_some() => SmolStr::new_static("connect"),
            (Some(template), _) => template.fill(&params),
            (None, Some(action)) if self.action_field.is_some() => action.clone(),
            _ => SmolStr::new_static(if request.is_read() { "read" } else { "write" }),
        };
        Some(self.mapping.target(params, action))
    }

    /// With `action_field`, a write without a body is refused rather than decided as `write`, and a read
    /// with a body is inspected as well: the upstream might act on it.
    pub fn reads_body(&self, request: &Request, has_body: bool) -> bool {
        let is_write = request.http.as_ref().is_some_and(|http| !http.is_read());
        if self.action_field.is_some() {
            is_write || has_body
        } else {
            is_write && has_body && !self.mapping.reports.is_empty()
        }
    }

    /// The route's own mapping and those of its topics.
    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        std::iter::once(&self.mapping).chain(self.broker.iter().flat_map(|broker| broker.topics.mappings()))
    }

    pub fn takes_reads(&self) -> bool {
        self.methods.is_empty() || self.methods.iter().any(is_read)
    }

    pub fn takes_writes(&self) -> bool {
        self.methods.is_empty() || !self.methods.iter().all(is_read)
    }

    pub(super) fn takes(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }
}

impl Broker {
    fn load(config: &RouteConfig, source: &Source, schema: Option<&Schema>, loader: &mut Loader) -> Option<Self> {
        let password = Secret::new("password_file", &config.password_file, &config.password_env);
        let password = password.optional(source, loader)?.map(|read| read.text.trim_end_matches('\n').to_owned());
        if [&config.username, &password].into_iter().flatten().any(|text| text.len() > usize::from(u16::MAX)) {
            loader.report(source.at(&config.name).error("MQTT cannot carry a user name or password this long"));
        }
        Some(Self {
            topics: Topics::load(config, source, schema, loader)?,
            username: config.username.clone(),
            password,
            max_packet: config.max_packet.map_or(MAX_PACKET, usize::from),
            denied_publish: config.denied_publish.unwrap_or_default(),
        })
    }
}

impl HttpRequest {
    pub fn new(method: Method, authority: &str, path: &[u8]) -> Result<Self, &'static str> {
        let host = host_name(authority).ok_or("The host is malformed.")?;
        // Some servers take `get` for `GET`, which a route's `methods` would not.
        if method == Method::CONNECT || method.as_str().bytes().any(|byte| byte.is_ascii_lowercase()) {
            return Err("This method is not served.");
        }
        Ok(Self {
            method,
            host,
            path: CanonicalPath::new(path)?,
            hops: Box::default(),
            upgrade: false,
            body_action: None,
            page: None,
        })
    }

    pub fn is_read(&self) -> bool {
        is_read(&self.method)
    }
}

fn is_read(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

fn path_pattern(path: &str) -> Result<Pattern, String> {
    let example =
        CanonicalPath::new(path.as_bytes()).map_err(|cause| format!("no request can have this path. {cause}"))?;
    let segments = example.segments();
    if segments.first().is_some_and(|first| first == ".watchgate") {
        return Err("`/.watchgate/` belongs to the gateway".to_owned());
    }
    if segments.iter().any(|segment| segment.starts_with(':')) {
        return Err("write a capture as `{name}`, not `:name`".to_owned());
    }
    Pattern::parse(segments.iter().map(AsRef::as_ref))
}

/// Servers answer HEAD wherever they answer GET, so it must meet the same route.
pub(super) fn methods(names: &[String]) -> Result<Vec<Method>, String> {
    let parse = |name: &String| name.to_uppercase().parse().map_err(|_| format!("{name:?} is not an HTTP method"));
    let mut methods: Vec<Method> = names.iter().map(parse).collect::<Result<_, _>>()?;
    if methods.contains(&Method::GET) {
        methods.push(Method::HEAD);
    }
    Ok(methods)
}

fn prefix(text: &str, pattern: &Pattern) -> Result<(CanonicalPath, usize), String> {
    let prefix = CanonicalPath::new(text.trim_end_matches('/').as_bytes())?;
    let count = prefix.segments().len();
    if !pattern.prefix().take(count).eq(prefix.segments()) {
        return Err("`strip_prefix` must be whole literal segments from the start of `path`".to_owned());
    }
    Ok((prefix, count))
}
