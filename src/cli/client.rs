//! The admin API, as the commands use it.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use clap::Args;
use reqwest::{Method, RequestBuilder};
use serde_json::{Map, Value, json};

use super::output::{self, cell, items};
use super::{Outcome, check};
use crate::config::{AdminAccess, Loader};
use crate::facts::uid::{self, Reference};
use crate::identity::describe;
use crate::net::tls;

const TIMEOUT: Duration = Duration::from_mins(10);

pub struct Client {
    /// The names of those in the configuration.
    pub issuers: Vec<String>,
    address: SocketAddr,
    token: String,
    http: reqwest::Client,
    runtime: tokio::runtime::Runtime,
}

pub struct Answer {
    pub body: Vec<u8>,
    streams_cut: usize,
}

/// The flags of every command that changes something.
#[derive(Args, Default)]
pub struct ChangeFlags {
    /// Change nothing; list the streams that would be cut
    #[arg(long, global = true)]
    pub dry_run: bool,
    /// Print the admin API's answer
    #[arg(long, global = true)]
    pub json: bool,
}

/// The flags of every command that sets claims.
#[derive(Args)]
pub struct ClaimFlags {
    /// A claim, such as department=water or level=3; repeat it for several
    #[arg(long = "claim", value_name = "NAME=VALUE", value_parser = assignment)]
    claims: Vec<(String, Value)>,
    /// A member of the `groups` claim; repeat it for several
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<String>,
}

impl ClaimFlags {
    pub fn into_map(self) -> Map<String, Value> {
        let groups = (!self.groups.is_empty()).then(|| ("groups".to_owned(), json!(self.groups)));
        self.claims.into_iter().chain(groups).collect()
    }
}

impl Client {
    pub fn new(path: &Path) -> Outcome<Self> {
        let mut loader = Loader::default();
        let AdminAccess { address, token, issuers } = check::settle(AdminAccess::load(path, &mut loader), &loader)?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls::client(None)?)
            .no_proxy()
            .timeout(TIMEOUT)
            .build()?;
        Ok(Self {
            issuers,
            address: reachable(address),
            token,
            http,
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        })
    }

    /// Each of `segments` is percent-encoded; options without a value are left out.
    pub fn request(
        &self,
        method: Method,
        segments: &[&str],
        options: &[(&str, Option<&str>)],
    ) -> Outcome<RequestBuilder> {
        if segments.iter().any(|segment| matches!(*segment, "." | "..")) {
            return Err("an id of only dots cannot be put in a URL".into());
        }
        let mut url = url::Url::parse(&format!("http://{}/", self.address))?;
        url.path_segments_mut().map_err(|()| "the admin address is no base for a URL")?.extend(segments);
        url.query_pairs_mut().extend_pairs(options.iter().filter_map(|(name, value)| Some((name, (*value)?))));
        Ok(self.http.request(method, url).bearer_auth(&self.token))
    }

    /// An answer that is not a success becomes the error.
    pub fn send(&self, request: RequestBuilder) -> Outcome<Answer> {
        let (status, answer) = self
            .runtime
            .block_on(async {
                let response = request.send().await?;
                let streams_cut = response
                    .headers()
                    .get("x-watchgate-streams-cut")
                    .and_then(|count| count.to_str().ok()?.parse().ok())
                    .unwrap_or(0);
                Ok((response.status(), Answer { body: response.bytes().await?.into(), streams_cut }))
            })
            .map_err(|error: reqwest::Error| match error.is_connect() {
                true => format!("no gateway answers at {}; is `watchgate run` running?", self.address),
                false => describe(&error),
            })?;
        if status.is_success() {
            return Ok(answer);
        }
        let problem = answer.json();
        print_diagnostics(&problem);
        Err(problem
            .get("detail")
            .and_then(Value::as_str)
            .map_or_else(|| format!("the admin API answered {status}"), str::to_owned)
            .into())
    }

    pub fn get(&self, segments: &[&str]) -> Outcome<Value> {
        Ok(self.send(self.request(Method::GET, segments, &[])?)?.json())
    }

    /// All pages of `/v1/<name>`, as one.
    pub fn list(&self, name: &str, filters: &[(&str, Option<&str>)]) -> Outcome<Value> {
        let (mut all, mut after) = (Vec::new(), None);
        loop {
            let options = [filters, &[("limit", Some("1000")), ("after", after.as_deref())]].concat();
            let page = self.send(self.request(Method::GET, &["v1", name], &options)?)?.json();
            all.extend_from_slice(items(&page, name));
            output::note_unreached(&page);
            after = page.get("next").and_then(Value::as_str).map(str::to_owned);
            if after.is_none() {
                return Ok(json!({name: all}));
            }
        }
    }

    /// Sends a change and prints what came of it. `done` words that for people.
    pub fn change(&self, request: RequestBuilder, flags: &ChangeFlags, done: impl FnOnce(&Value) -> String) -> Outcome {
        let (http, request) = request.build_split();
        let mut request = request?;
        request.url_mut().query_pairs_mut().extend_pairs(flags.dry_run.then_some(("dry_run", "true")));
        let answer = self.send(RequestBuilder::from_parts(http, request))?;
        let body = answer.json();
        if flags.json {
            output::json(&body);
        } else if flags.dry_run {
            print_preview(&body);
        } else {
            print_diagnostics(&body);
            output::line(format_args!(
                "{}; {} cut.",
                done(&body),
                output::count(answer.streams_cut, "stream", "streams")
            ));
        }
        Ok(())
    }
}

impl Answer {
    /// An empty object when there is no body.
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| json!({}))
    }
}

/// Loopback, for a listener on all addresses.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
}

/// Parses `name=value`. The value is JSON if it can be, `@Type::id` names an entity, and all else is text.
pub fn assignment(text: &str) -> Result<(String, Value), String> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write it as NAME=VALUE")?;
    let value = match value.strip_prefix('@').filter(|entity| entity.contains("::")) {
        Some(entity) => json!({"__entity": Reference::from(&uid::parse(entity)?)}),
        None => serde_json::from_str(value).unwrap_or_else(|_| value.into()),
    };
    Ok((name.to_owned(), value))
}

/// Prints attributes as a table. Values stay JSON, so that `"5"` can be told from `5`.
pub fn print_attributes(attributes: Option<&Map<String, Value>>, expires: Option<&Value>) {
    let rows = attributes.into_iter().flatten().map(|(name, value)| {
        let end = expires
            .and_then(|ends| ends.get(name)?.as_i64())
            .map(|end| format!(" (until {})", crate::clock::format(end)));
        [name.clone(), format!("{value}{}", end.unwrap_or_default())]
    });
    output::table(["ATTRIBUTE", "VALUE"], rows, "No attributes.");
}

fn print_preview(answer: &Value) {
    let row = |stream: &Value, what| {
        [format!("{}/{}", cell(stream, "issuer"), cell(stream, "subject")), cell(stream, what), cell(stream, "reason")]
    };
    print_diagnostics(answer);
    output::note_unreached(answer);
    output::table(
        ["WOULD CUT", "ROUTE", "REASON"],
        items(answer, "cuts").iter().map(|cut| row(cut, "route")),
        "No stream would be cut.",
    );
    if let suspensions @ [_, ..] = items(answer, "suspensions") {
        output::table(["WOULD SUSPEND", "FILTER", "REASON"], suspensions.iter().map(|each| row(each, "filter")), "");
    }
}

fn print_diagnostics(answer: &Value) {
    for problem in items(answer, "diagnostics") {
        let line = problem.get("line").and_then(Value::as_u64).map(|line| format!(":{line}")).unwrap_or_default();
        output::note(format_args!(
            "{}{line}: {}: {}",
            cell(problem, "file"),
            cell(problem, "severity"),
            cell(problem, "message")
        ));
    }
}
