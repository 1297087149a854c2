//! Metrics, and the files in `conf/prometheus` and `conf/grafana` against a real Prometheus and `promtool`.

mod metrics;
mod prometheus;
mod queries;
mod trouble;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use self::prometheus::Prometheus;
use self::queries::{check, objects_with, words_after};
use self::trouble::Troubled;
use crate::rig::*;

fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("conf").join(path)
}

fn dashboard() -> Value {
    serde_json::from_slice(&fs::read(shipped("grafana/watchgate.json")).unwrap()).unwrap()
}

/// As Grafana sends it, with this gateway and all routes chosen.
fn interpolated(query: &Value, site: &Site) -> String {
    let instance = site.metrics_port.to_string();
    let variables =
        [("$instance", instance.as_str()), ("$route", ".*"), ("$__rate_interval", "5m"), ("$__range", "1h")];
    variables.iter().fold(query.as_str().unwrap().to_owned(), |query, (name, value)| query.replace(name, value))
}

/// Prometheus sees the gateway healthy, and then sees everything go wrong.
fn watched_trouble() -> (Troubled, Prometheus) {
    let troubled = Troubled::start();
    let prometheus = Prometheus::watching(&troubled.city.gateway);
    eventually("it is scraped, and no alert is raised", || {
        let is_scraped = !prometheus.query("sum_over_time(up[1m]) >= 3").unwrap().is_empty();
        is_scraped && prometheus.rules().iter().all(|rule| rule["health"] == "ok") && prometheus.raised().is_empty()
    });
    troubled.fail_once();
    eventually("the denials are a surge", || {
        troubled.make_traffic();
        prometheus.raised().contains("WatchgateDenialSurge")
    });
    troubled.misconfigure();
    (troubled, prometheus)
}

#[test]
fn real_failures_raise_their_alerts_and_every_rule_reads_series_that_exist() {
    let (mut troubled, prometheus) = watched_trouble();
    let expected = [
        "AuditLinesDropped",
        "ConnectionsRefused",
        "KeyFetchFailing",
        "PolicyErrors",
        "ReloadFailed",
        "UpstreamErrors",
    ];
    for alert in expected.map(|name| format!("Watchgate{name}")) {
        eventually(&format!("{alert} is raised"), || prometheus.raised().contains(&alert));
    }
    for rule in prometheus.rules() {
        let annotations = rule["annotations"].to_string();
        let checked = check(&prometheus, rule["query"].as_str().unwrap(), &words_after("$labels.", &annotations));
        assert_eq!((checked, rule["health"].as_str()), (Ok(()), Some("ok")), "{}", rule["name"]);
    }

    troubled.city.gateway.write("policies/broken.cedar", "");
    eventually("a good reload ends its alert", || !prometheus.raised().contains("WatchgateReloadFailed"));
    troubled.city.gateway.process.kill();
    eventually("the gateway is missed", || prometheus.raised().contains("WatchgateDown"));
}

#[test]
fn every_query_of_the_dashboard_has_a_number_to_show_and_promtool_accepts_the_metrics() {
    let ((troubled, prometheus), dashboard) = (watched_trouble(), dashboard());
    let gateway = &troubled.city.gateway;
    let targets = objects_with("expr", &dashboard);
    assert!(!targets.is_empty());
    for target in targets {
        let query = interpolated(&target["expr"], gateway);
        eventually(&format!("`{query}` gives a number"), || {
            prometheus.query(&query).unwrap().iter().any(|series| series["value"][1] != "NaN")
        });
        let legend = words_after("{{", target["legendFormat"].as_str().unwrap_or(""));
        assert_eq!(check(&prometheus, &query, &legend), Ok(()), "{query}");
    }
    for variable in dashboard["templating"]["list"].as_array().unwrap().iter().filter(|one| one["type"] == "query") {
        let query = interpolated(&variable["query"], gateway);
        let arguments = query.strip_prefix("label_values(").and_then(|rest| rest.strip_suffix(')')).unwrap();
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        assert_eq!(check(&prometheus, selector, &[label]), Ok(()), "{query}");
    }

    gateway.write("scraped.txt", gateway.probe("/metrics").body);
    let scraped = File::open(gateway.path("scraped.txt")).unwrap();
    Ran::of(Command::new("promtool").args(["check", "metrics"]).stdin(scraped)).ok();
}

#[test]
fn a_misspelt_metric_label_or_value_fails_the_check() {
    let scene = Scene::start();
    let prometheus = Prometheus::watching(&scene);
    let right = r#"sum by (route) (rate(watchgate_decisions_total{outcome="allow", reason=~".*"}[1m]))
                   unless sum by (route) (watchgate_upstream_errors_total offset 1m)"#;
    eventually("it is scraped", || check(&prometheus, right, &["route"]).is_ok());
    let mistakes = [
        ("decisions", "decision", "selects nothing"),
        ("errors", "error", "selects nothing"),
        ("allow", "allowed", "selects nothing"),
        ("outcome", "result", "selects nothing"),
        ("reason", "cause", "has no `cause`"),
        ("(route)", "(rout)", "has no `rout`"),
        ("rate", "rates", "unknown function"),
    ];
    for (word, mistake, complaint) in mistakes {
        assert_contains(&check(&prometheus, &right.replacen(word, mistake, 1), &[]).unwrap_err(), complaint);
    }
    assert_contains(&check(&prometheus, right, &["reason"]).unwrap_err(), "has no `reason`");
}

#[test]
fn promtool_accepts_the_configuration_and_sees_each_alert_fire_and_stay_quiet() {
    let folder = shipped("prometheus");
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        Ran::of(Command::new("promtool").args(arguments).current_dir(&folder)).ok();
    }
    let [rules, tests] = ["alerts.yml", "alerts.test.yml"].map(|name| fs::read_to_string(folder.join(name)).unwrap());
    for alert in words_after("- alert:", &rules) {
        let cases: Vec<_> = tests.split("alertname: ").filter(|case| case.starts_with(alert)).collect();
        for expectation in ["exp_alerts: []", "exp_labels:"] {
            assert!(cases.iter().any(|case| case.contains(expectation)), "{alert} has no test with `{expectation}`");
        }
    }
}

#[test]
fn every_panel_has_a_unit_and_uses_the_chosen_data_source() {
    let dashboard = dashboard();
    assert_eq!(dashboard["templating"]["list"][0]["name"], "datasource");
    for panel in objects_with("targets", &dashboard) {
        assert_eq!(panel["datasource"]["uid"], "${datasource}", "{}", panel["title"]);
        assert!(panel["fieldConfig"]["defaults"]["unit"].is_string(), "{}", panel["title"]);
    }
}
