//! Keeps cookies by host, follows redirects and fills in forms. Every host is loopback.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Deref;

use url::{Position, Url};

use crate::rig::{Request, Response, Wire, upgrade};

#[derive(Clone, Default)]
pub struct Browser {
    /// By host and name.
    pub jar: BTreeMap<(String, String), String>,
    /// Cookies whose `Set-Cookie` line this holds for are dropped.
    pub drops: Option<fn(&str) -> bool>,
    /// The address that a proxy in front of the gateway would report.
    pub forwarded_for: Option<&'static str>,
    /// The port to connect to, whichever an address names.
    pub port: Option<u16>,
    /// Every address that was asked for.
    pub history: Vec<String>,
}

/// It dereferences to its `Response`.
#[derive(Debug)]
pub struct Page {
    pub url: Url,
    response: Response,
}

impl Browser {
    /// A navigation, to its end.
    #[track_caller]
    pub fn open(&mut self, url: &str) -> Page {
        let page = self.step(url);
        self.follow(page, None)
    }

    /// The first address on the way that contains `part`. It is not visited.
    #[track_caller]
    pub fn open_until(&mut self, url: &str, part: &str) -> String {
        let page = self.step(url);
        self.follow(page, Some(part)).location()
    }

    /// One request of a navigation.
    #[track_caller]
    pub fn step(&mut self, url: &str) -> Page {
        self.send("GET", url, |request| request.header("Accept", "text/html").header("Sec-Fetch-Mode", "navigate"))
    }

    /// The verdict on a script's GET.
    #[track_caller]
    pub fn fetch(&mut self, url: &str) -> String {
        self.send("GET", url, |request| request.header("Sec-Fetch-Mode", "cors")).verdict()
    }

    #[track_caller]
    pub fn submit(&mut self, page: &Page, fields: &[(&str, &str)]) -> Page {
        let answer = self.post_form(page, fields);
        self.follow(answer, None)
    }

    /// Does not follow the answer.
    #[track_caller]
    pub fn post_form(&mut self, page: &Page, fields: &[(&str, &str)]) -> Page {
        let action = page.between("action=\"", "\"").unwrap_or_else(|| panic!("no form in {page:?}"));
        let step = page.between("name=\"step\" value=\"", "\"");
        let fields: Vec<_> = fields.iter().copied().chain(step.as_deref().map(|step| ("step", step))).collect();
        let origin = page.url.origin().ascii_serialization();
        self.send("POST", page.url.join(&action).unwrap().as_str(), |request| {
            form(request.header("Origin", &origin).header("Accept", "text/html"), &fields)
        })
    }

    #[track_caller]
    pub fn send(&mut self, method: &str, url: &str, finish: impl FnOnce(Request) -> Request) -> Page {
        self.history.push(url.to_owned());
        let url = Url::parse(url).unwrap();
        let request = self.address(Request::new(method, &url[Position::BeforePath..Position::AfterQuery]), &url);
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, self.port.or(url.port()).unwrap()));
        let response = Wire::connect(address).exchange(finish(request));
        for (_, line) in response.head.headers.iter().filter(|(name, _)| name == "set-cookie") {
            let (name, value) = line.split(';').next().unwrap().split_once('=').unwrap();
            let key = (url.host_str().unwrap().to_owned(), name.to_owned());
            if line.contains("Max-Age=0") {
                self.jar.remove(&key);
            } else if !self.drops.is_some_and(|drops| drops(line)) {
                self.jar.insert(key, value.to_owned());
            }
        }
        Page { url, response }
    }

    /// The request for a WebSocket, from a page of the same origin.
    pub fn upgrade(&self, url: &str) -> Request {
        let url = Url::parse(url).unwrap();
        self.address(upgrade(url.path()), &url).header("Origin", &url.origin().ascii_serialization())
    }

    /// The `Cookie` header for `url`.
    pub fn cookies(&self, url: &str) -> String {
        let url = Url::parse(url).unwrap();
        let own = self.jar.iter().filter(|((host, _), _)| Some(host.as_str()) == url.host_str());
        own.map(|((_, name), value)| format!("{name}={value}")).collect::<Vec<_>>().join("; ")
    }

    fn address(&self, request: Request, url: &Url) -> Request {
        let (request, cookies) = (request.header("Host", url.authority()), self.cookies(url.as_str()));
        let request = self.forwarded_for.iter().fold(request, |request, ip| request.header("X-Forwarded-For", ip));
        if cookies.is_empty() { request } else { request.header("Cookie", &cookies) }
    }

    #[track_caller]
    fn follow(&mut self, mut page: Page, until: Option<&str>) -> Page {
        for _ in 0..40 {
            if page.status != 303 || until.is_some_and(|part| page.location().contains(part)) {
                return page;
            }
            page = self.step(&page.location());
        }
        panic!("the redirects do not end: {:#?}", self.history)
    }
}

impl Page {
    /// The status and the heading, which for the upstream's page is the subject: `200 local/alice`.
    pub fn title(&self) -> String {
        format!("{} {}", self.status, self.between("<h1>", "</h1>").unwrap_or_default())
    }

    #[track_caller]
    pub fn location(&self) -> String {
        let location = self.header("location").unwrap_or_else(|| panic!("no redirect: {self:?}"));
        self.url.join(location).unwrap().into()
    }

    /// Where the link with this text leads.
    #[track_caller]
    pub fn link(&self, label: &str) -> String {
        let text = self.text();
        let (before, _) = text.split_once(&format!("\">{label}</a>")).unwrap_or_else(|| panic!("no {label}: {text}"));
        self.url.join(&before.rsplit('"').next().unwrap().replace("&#38;", "&")).unwrap().into()
    }

    pub fn between(&self, start: &str, end: &str) -> Option<String> {
        Some(self.text().split_once(start)?.1.split_once(end)?.0.to_owned())
    }
}

impl Deref for Page {
    type Target = Response;

    fn deref(&self) -> &Response {
        &self.response
    }
}

pub fn form(request: Request, fields: &[(&str, &str)]) -> Request {
    let body = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    request.header("Content-Type", "application/x-www-form-urlencoded").body(body)
}

pub fn parameter(url: &str, name: &str) -> Option<String> {
    Url::parse(url).unwrap().query_pairs().find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
}
