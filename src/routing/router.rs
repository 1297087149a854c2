//! Picks the route for a request.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use foldhash::fast::RandomState;
use http::Method;
use smol_str::{SmolStr, StrExt};

use super::pattern::Tree;
use super::{HttpRequest, Request, Route, Target};
use crate::config::{Config, Loader};
use crate::facts::Schema;
use crate::reason::Reason;

static USUAL_METHODS: [Method; 5] = [Method::PUT, Method::POST, Method::PATCH, Method::DELETE, Method::GET];

#[derive(Default)]
pub struct Router {
    routes: Vec<Arc<Route>>,
    /// By exact name, or by `.suffix` for `*.suffix`.
    by_host: HashMap<SmolStr, Tree<Arc<Route>>, RandomState>,
    any_host: Tree<Arc<Route>>,
    /// For each route that has a path, by its name, a host that it takes. Empty where any will do.
    example_hosts: HashMap<SmolStr, SmolStr, RandomState>,
}

impl Router {
    pub fn load(config: &Config, schema: Option<&Schema>, previous: Option<&Self>, loader: &mut Loader) -> Self {
        let mut router = Self::default();
        for written in &config.settings.routes {
            let previous = previous.and_then(|router| router.named(&written.name.get_ref().0));
            let route = Route::load(written, &config.source, schema, previous.map(Arc::as_ref), loader);
            let host = config.source.parse_optional(&written.host, loader, |host| host_pattern(host));
            let (Some(route), Some(host)) = (route.map(Arc::new), host) else { continue };
            router.routes.push(route.clone());
            if written.path.is_none() {
                continue;
            }
            let example =
                host.as_deref().map(|host| if host.starts_with('.') { format!("0{host}") } else { host.to_owned() });
            router.example_hosts.insert(route.name.clone(), example.unwrap_or_default().into());
            let tree = host.map_or(&mut router.any_host, |host| router.by_host.entry(host).or_default());
            let rivals = tree.slot(&route.mapping.pattern, StrExt::to_lowercase_smolstr);
            let overlaps = |rival: &&Arc<Route>| {
                rival.methods == route.methods || rival.methods.iter().any(|method| route.methods.contains(method))
            };
            if let Some(rival) = rivals.iter().find(overlaps) {
                loader.report(
                    route.mapping.place.error(format!("the route `{}` already takes the same requests", rival.name)),
                );
            }
            // A route that names methods goes before one that takes them all.
            rivals.insert(if route.methods.is_empty() { rivals.len() } else { 0 }, route);
        }
        router
    }

    pub fn routes(&self) -> &[Arc<Route>] {
        &self.routes
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Route>> {
        self.routes.iter().find(|route| route.name == name)
    }

    /// For a request over HTTP its route; for one to a native MQTT listener, the route called `name`.
    pub fn locate(&self, request: &Request, name: &str) -> Result<(&Arc<Route>, Target<'_>), Reason> {
        match &request.http {
            Some(request) => self.find(request),
            None => self.named(name).and_then(|route| Some((route, route.target(None)?))).ok_or(Reason::NoRoute),
        }
    }

    /// Many servers ignore letter case in paths. So `/DOOR` finds the route for `/door` and is then
    /// refused, instead of reaching the same handler through a broader, laxer route.
    pub fn find(&self, request: &HttpRequest) -> Result<(&Arc<Route>, Target<'_>), Reason> {
        let mut levels = request.path.segments();
        for level in
            levels.iter_mut().filter(|level| level.bytes().any(|byte| !byte.is_ascii() || byte.is_ascii_uppercase()))
        {
            *level = level.to_lowercase().into();
        }
        let trees = self.trees(&request.host);
        let look_up = |levels: &[Cow<'_, str>]| {
            trees.clone().find_map(|tree| tree.find(levels, &|route| route.takes(&request.method)))
        };
        // A server that decodes before it routes must not end up behind another route than was decided on.
        let tolerates_slashes = |route: &Arc<Route>| {
            let split: Vec<_> = levels.iter().flat_map(|level| level.split('/')).map(Cow::Borrowed).collect();
            let is_same = |other| Arc::ptr_eq(other, route) && captures_alike(route, request);
            route.encoded_slashes && look_up(&split).is_none_or(is_same)
        };
        match look_up(&levels) {
            found if request.path.has_encoded_slash() && !found.is_some_and(tolerates_slashes) => {
                Err(Reason::BadRequest)
            }
            Some(route) => Ok((route, route.target(Some(request)).ok_or(Reason::NoRoute)?)),
            None => Err(Reason::NoRoute),
        }
    }

    /// Whether some request for `path` is decided on `route`.
    pub fn leads_to(&self, path: &str, route: &Route) -> bool {
        let Some(host) = self.example_hosts.get(&route.name) else { return false };
        let methods = if route.methods.is_empty() { &USUAL_METHODS[..] } else { &route.methods };
        methods
            .iter()
            .filter_map(|method| HttpRequest::new(method.clone(), host, path.as_bytes()).ok())
            .any(|request| self.find(&request).is_ok_and(|(found, _)| found.name == route.name))
    }

    /// The requests that only their method keeps from `route`: each with its path and the route that takes it
    /// instead. A route that names the method for the same path was meant to take it, and is left out.
    pub fn fall_throughs(&self, route: &Route) -> Vec<(Method, String, &Route)> {
        let mut found = Vec::new();
        let Some(own_host) = self.example_hosts.get(&route.name).filter(|_| !route.methods.is_empty()) else {
            return found;
        };
        for other in self.routes.iter().filter(|other| other.broker.is_none()) {
            let Some(host) = self.example_hosts.get(&other.name) else { continue };
            let Some(path) = route.mapping.pattern.overlap(&other.mapping.pattern) else { continue };
            if !other.methods.is_empty()
                && host == own_host
                && route.mapping.pattern.has_shape_of(&other.mapping.pattern)
            {
                continue;
            }
            let lower = path.to_lowercase();
            let levels: Vec<_> = lower.split_terminator('/').skip(1).collect();
            let trees = self.trees(if own_host.is_empty() { host } else { own_host });
            for method in USUAL_METHODS.iter().chain(&other.methods).filter(|method| !route.takes(method)) {
                let winner = |widened: bool| {
                    let takes = |each: &Arc<Route>| each.takes(method) || (widened && each.name == route.name);
                    trees.clone().find_map(|tree| tree.find(&levels, &takes)).map(|each| &each.name)
                };
                let is_harmless = [Method::HEAD, Method::OPTIONS].contains(method);
                if !is_harmless && winner(false) == Some(&other.name) && winner(true) == Some(&route.name) {
                    found.push((method.clone(), path.clone(), &**other));
                }
            }
        }
        found
    }

    /// The routes that take `host`, the most specific first.
    fn trees<'a>(&'a self, host: &str) -> impl Iterator<Item = &'a Tree<Arc<Route>>> + Clone + use<'a> {
        let suffix = host.find('.').map(|dot| host.split_at(dot).1);
        let named = [Some(host), suffix].map(|host| self.by_host.get(host?));
        named.into_iter().flatten().chain([&self.any_host])
    }
}

/// Whether `route` captures the same from the path when its encoded slashes count as slashes.
fn captures_alike(route: &Route, request: &HttpRequest) -> bool {
    let segments = request.path.segments();
    let split: Vec<_> = segments.iter().flat_map(|segment| segment.split('/')).collect();
    route.mapping.pattern.captures(&segments) == route.mapping.pattern.captures(&split)
}

/// The name in a `Host` header: lower case, without port or final dot. HTTP/1.0 may have none.
pub fn host_name(authority: &str) -> Option<SmolStr> {
    let (name, port) = match authority.rsplit_once(':') {
        Some((name, port)) if !authority.ends_with(']') => (name, port),
        _ => (authority, ""),
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    let well_formed = match name.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => {
            name.len() <= 253
                && !name.ends_with('.')
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
        }
    };
    (well_formed && port.bytes().all(|byte| byte.is_ascii_digit())).then(|| name.to_ascii_lowercase_smolstr())
}

fn host_pattern(text: &str) -> Result<SmolStr, String> {
    let name = text.strip_prefix('*').filter(|suffix| suffix.starts_with('.')).unwrap_or(text);
    host_name(name)
        .filter(|host| !host.is_empty() && !text.starts_with('.') && host.len() == name.trim_end_matches('.').len())
        .ok_or_else(|| format!("{text:?} is not a host: write it like \"api.city.example\" or \"*.city.example\", without scheme or port"))
}
