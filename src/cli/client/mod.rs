//! The admin API, as the commands use it.

mod assignment;

use std::cell::Cell;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

pub use assignment::{ClaimFlags, assignment, into_map, replacing};
use clap::Args;
use percent_encoding::percent_decode;
use reqwest::header::HeaderValue;
use reqwest::{Method, RequestBuilder};
use serde_json::{Map, Value, json};

use super::output::{self, cell, items};
use super::{Failure, Outcome, check};
use crate::config::{AdminAccess, Loader};
use crate::identity::describe;
use crate::net::tls;

const TIMEOUT: Duration = Duration::from_mins(10);

pub struct Client {
    /// The names of those in the configuration.
    pub issuers: Vec<String>,
    address: SocketAddr,
    token: String,
    is_identified: Cell<bool>,
    http: reqwest::Client,
    runtime: tokio::runtime::Runtime,
}

pub struct Answer {
    pub body: Vec<u8>,
    /// Present when a change was made.
    streams_cut: Option<usize>,
    warnings: Vec<String>,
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

impl Client {
    pub fn new(path: &Path) -> Outcome<Self> {
        let mut loader = Loader::default();
        let AdminAccess { address, token, issuers } = check::settle(AdminAccess::load(path, &mut loader), &loader)?;
        let http = reqwest::Client::builder()
            .tls_backend_preconfigured(tls::client(None)?)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(TIMEOUT)
            .build()?;
        Ok(Self {
            issuers,
            address: reachable(address),
            token,
            is_identified: Cell::new(false),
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

    /// Makes a call and prints its warnings. An answer that is not a success becomes the error.
    pub fn send(&self, request: RequestBuilder) -> Outcome<Answer> {
        self.identify()?;
        let answer = self.exchange(request)?;
        answer.warnings.iter().for_each(output::warn);
        Ok(answer)
    }

    /// Makes sure, once, that it is the admin API that answers: another program at its address may say 200 to anything.
    fn identify(&self) -> Outcome {
        if !self.is_identified.get() {
            let me = self.exchange(self.request(Method::GET, &["v1", "me"], &[])?)?.json().unwrap_or_default();
            if !(me.pointer("/rights/sessions/administer").is_some() && me.get("signed_in") == Some(&false.into())) {
                return Err(self.stranger());
            }
            self.is_identified.set(true);
        }
        Ok(())
    }

    fn exchange(&self, request: RequestBuilder) -> Outcome<Answer> {
        let (status, headers, body) = self
            .runtime
            .block_on(async {
                let response = request.send().await?;
                Ok((response.status(), response.headers().clone(), response.bytes().await?))
            })
            .map_err(|error: reqwest::Error| match error.is_connect() {
                true => format!("no gateway answers at {}; is `watchgate run` running?", self.address),
                false => describe(&error),
            })?;
        let decode = |line: &HeaderValue| percent_decode(line.as_bytes()).decode_utf8_lossy().into_owned();
        let answer = Answer {
            body: body.into(),
            streams_cut: headers.get("x-watchgate-streams-cut").and_then(|count| count.to_str().ok()?.parse().ok()),
            warnings: headers.get_all("x-watchgate-warning").iter().map(decode).collect(),
        };
        if status.is_success() {
            return Ok(answer);
        }
        let problem = answer.json().unwrap_or_default();
        print_diagnostics(&problem);
        Err(problem
            .get("detail")
            .and_then(Value::as_str)
            .map_or_else(|| format!("the server at {} answered {status}", self.address), str::to_owned)
            .into())
    }

    fn stranger(&self) -> Failure {
        format!("what answers at {} is not Watchgate's admin API; check `admin.address`", self.address).into()
    }

    pub fn get(&self, segments: &[&str]) -> Outcome<Value> {
        self.send(self.request(Method::GET, segments, &[])?)?.json()
    }

    /// All pages of `/v1/<name>`, as one.
    pub fn list(&self, name: &str, filters: &[(&str, Option<&str>)]) -> Outcome<Value> {
        let (mut all, mut after) = (Vec::new(), None);
        loop {
            let options = [filters, &[("limit", Some("1000")), ("after", after.as_deref())]].concat();
            let page = self.send(self.request(Method::GET, &["v1", name], &options)?)?.json()?;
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
        let body = answer.json()?;
        let is_confirmed =
            if flags.dry_run { body.get("cuts").is_some_and(Value::is_array) } else { answer.streams_cut.is_some() };
        if !is_confirmed {
            return Err(self.stranger());
        }
        if flags.json {
            output::json(&body);
        } else if flags.dry_run {
            print_preview(&body);
        } else {
            print_diagnostics(&body);
            output::line(format_args!(
                "{}; {} cut.",
                done(&body),
                output::count(answer.streams_cut.unwrap_or(0), "stream", "streams")
            ));
        }
        Ok(())
    }
}

impl Answer {
    /// The body as JSON, or an empty object when there is none.
    pub fn json(&self) -> Outcome<Value> {
        if self.body.is_empty() {
            return Ok(json!({}));
        }
        Ok(serde_json::from_slice(&self.body).map_err(|_| "the admin API's answer is not JSON")?)
    }
}

/// Loopback, for a listener on all addresses.
pub fn reachable(mut address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        address.set_ip(if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    address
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
