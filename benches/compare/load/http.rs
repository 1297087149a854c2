//! The cost and the latency of small requests.

use std::cell::Cell;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use serde_json::json;
use tokio::sync::mpsc;

use super::client::{Client, Request, check_refusals};
use super::upstream::Upstream;
use super::wire::Wire;
use super::{BUSY, CHANGES, Figures, PER_REQUEST, RATE, WARM_UP, admin, gather, percentiles, streams};
use crate::Outcome;
use crate::plan::{ALL_TOKENS, CALLERS, Job, Row, Stream};
use crate::setup::{Front, Lab, Proxy};

const CHANGE_EVERY: Duration = Duration::from_millis(10);
/// How long one contender is under load before the next is.
const TURN: Duration = Duration::from_millis(50);

/// A proxy that is warmed up, with what it has done since.
struct Contender {
    clients: Vec<Client>,
    beside: Vec<streams::Pair>,
    proxy: Proxy,
    _upstream: Upstream,
    answered: usize,
    under_load: Duration,
}

/// All run at once and take short turns under load: a shared machine's speed changes from second to second, by more
/// than what is compared.
pub async fn costs(lab: &Lab, rows: &[&Row], job: Job) -> Outcome<Vec<Figures>> {
    let mut all = Vec::new();
    for row in rows {
        all.push(Contender::start(lab, row, job).await.map_err(|error| format!("{}: {error}", row.name))?);
    }
    let is_once = job == Job::FirstSeen;
    let callers = if is_once { lab.scaled(CALLERS)..lab.scaled(ALL_TOKENS) } else { 0..lab.scaled(CALLERS) };
    let requests = requests_of(lab, callers)?;
    let starts = all.iter().map(|each| each.proxy.process.reading()).collect::<Outcome<Vec<_>>>()?;
    let is_done =
        |each: &Contender| if is_once { each.answered == requests.len() } else { each.under_load >= lab.duration };
    while !all.iter().all(is_done) {
        for each in all.iter_mut().filter(|each| !is_done(each)) {
            let (since, first) = (Instant::now(), each.answered);
            let more = |next| since.elapsed() < TURN && !(is_once && next == requests.len());
            each.answered = saturate_from(first, &mut each.clients, &requests, more).await?;
            each.under_load += since.elapsed();
        }
    }
    // What a proxy does between its turns counts too, such as writing its log.
    let cpu = all.iter().zip(&starts).map(|(each, start)| each.proxy.process.cpu_since(start));
    let (cpu, mut figures) = (cpu.collect::<Outcome<Vec<_>>>()?, Vec::new());
    for ((each, row), cpu) in all.iter_mut().zip(rows).zip(cpu) {
        gather(each.beside.iter_mut().map(streams::Pair::check)).await?;
        admin::check_work(lab, row, &each.proxy).await?;
        let (cpu, wall, count) = (cpu.as_secs_f64(), each.under_load.as_secs_f64(), each.answered as f64);
        figures.push(vec![(PER_REQUEST, cpu * 1e6 / count), (RATE, count / wall), (BUSY, cpu * 100.0 / wall)]);
    }
    Ok(figures)
}

impl Contender {
    async fn start(lab: &Lab, row: &Row, job: Job) -> Outcome<Self> {
        let upstream = Upstream::start().await?;
        let proxy =
            lab.start(row, if job == Job::Http2 { Front::Https } else { Front::Http }, upstream.address).await?;
        let beside = streams::open_many(lab, &proxy, &upstream, Stream::WebSocket, 0..lab.scaled(row.streams)).await?;
        let (clients, _) = warm_up(lab, row, &proxy).await?;
        Ok(Self { clients, beside, proxy, _upstream: upstream, answered: 0, under_load: Duration::ZERO })
    }
}

/// The median of three seconds, in requests a second.
pub async fn top_rate(lab: &Lab, row: &Row) -> Outcome<f64> {
    let upstream = Upstream::start().await?;
    let proxy = lab.start(row, Front::Http, upstream.address).await?;
    let (mut clients, requests) = (Client::crowd(lab, &proxy).await?, requests_of(lab, 0..lab.scaled(CALLERS))?);
    saturate(&mut clients, &requests, |sent| sent < requests.len()).await?;
    let mut rates = [0.0; 3];
    for rate in &mut rates {
        let start = Instant::now();
        let count = saturate(&mut clients, &requests, |_| start.elapsed() < Duration::from_secs(1)).await?;
        *rate = count as f64 / start.elapsed().as_secs_f64();
    }
    rates.sort_by(f64::total_cmp);
    Ok(lab.scaled(rates[1] as usize) as f64)
}

/// Requests are due at fixed times and are timed from then, so a stall counts for every request that it delays.
pub async fn latency(lab: &Lab, row: &Row, rate: f64) -> Outcome<Figures> {
    let upstream = Upstream::start().await?;
    let proxy = lab.start(row, Front::Http, upstream.address).await?;
    let (clients, requests) = warm_up(lab, row, &proxy).await?;
    let (count, start) = ((rate * lab.duration.as_secs_f64()).max(1.0) as usize, Instant::now());
    let (queues, inboxes): (Vec<_>, Vec<_>) =
        clients.iter().map(|_| mpsc::unbounded_channel::<(Instant, &Request)>()).unzip();
    let pace = async {
        let queues = queues;
        for number in 0..count {
            let due = start + Duration::from_secs_f64(number as f64 / rate);
            // Timers are a millisecond coarse, which is more than what is measured.
            while Instant::now() < due {
                tokio::task::yield_now().await;
            }
            let sent = queues[number % queues.len()].send((due, &requests[number % requests.len()]));
            sent.map_err(|_| "a client has stopped")?;
        }
        Outcome::Ok(())
    };
    let answers = try_join_all(clients.into_iter().zip(inboxes).map(async |(mut client, mut inbox)| {
        let mut times = Vec::new();
        while let Some((due, request)) = inbox.recv().await {
            client.check(request).await?;
            times.push(due.elapsed());
        }
        Outcome::Ok(times)
    }));
    let changes = async { if row.facts_change { change_facts(lab, &proxy).await.map(Some) } else { Ok(None) } };
    let ((), times, changes) = tokio::try_join!(pace, answers, changes)?;
    admin::check_work(lab, row, &proxy).await?;
    let mut figures = percentiles(times.concat());
    figures.push((RATE, rate));
    figures.extend(changes.map(|rate| (CHANGES, rate)));
    Ok(figures)
}

/// Changes an attribute that the callers' decisions read. Returns the changes a second that were acknowledged.
async fn change_facts(lab: &Lab, proxy: &Proxy) -> Outcome<f64> {
    let mut wire = Wire::plain(proxy.operator).await?;
    let (start, mut ticks, mut count) = (Instant::now(), tokio::time::interval(CHANGE_EVERY), 0);
    while start.elapsed() < lab.duration {
        ticks.tick().await;
        let call = format!("PATCH /v1/entities/Subject/city%2Fuser-{}", count % lab.scaled(CALLERS));
        admin::call(&mut wire, &call, Some(&json!({"attrs": {"clearance": 4 + count}}))).await?;
        count += 1;
    }
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

/// Afterwards the proxy has refused the bad tokens and seen every caller.
async fn warm_up(lab: &Lab, row: &Row, proxy: &Proxy) -> Outcome<(Vec<Client>, Vec<Request>)> {
    check_refusals(lab, row, proxy).await?;
    let (mut clients, requests) = (Client::crowd(lab, proxy).await?, requests_of(lab, 0..lab.scaled(CALLERS))?);
    let start = Instant::now();
    saturate(&mut clients, &requests, |sent| sent < requests.len() || start.elapsed() < WARM_UP).await?;
    lab.announce(proxy);
    Ok((clients, requests))
}

fn requests_of(lab: &Lab, callers: std::ops::Range<usize>) -> Outcome<Vec<Request>> {
    callers.map(|caller| Request::new(caller, &lab.tokens.good[caller])).collect()
}

/// Each client sends the next request as soon as it has an answer. Returns how many were answered.
async fn saturate(clients: &mut [Client], requests: &[Request], more: impl Fn(usize) -> bool) -> Outcome<usize> {
    saturate_from(0, clients, requests, more).await
}

/// As if `first` had been answered already.
async fn saturate_from(
    first: usize,
    clients: &mut [Client],
    requests: &[Request],
    more: impl Fn(usize) -> bool,
) -> Outcome<usize> {
    let sent = Cell::new(first);
    try_join_all(clients.iter_mut().map(async |client| {
        while more(sent.get()) {
            client.check(&requests[sent.replace(sent.get() + 1) % requests.len()]).await?;
        }
        Outcome::Ok(())
    }))
    .await?;
    Ok(sent.get())
}
