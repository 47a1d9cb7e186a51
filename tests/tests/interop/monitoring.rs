//! The alert rules and the dashboard's queries, read by Prometheus's own tool.

use std::fs;
use std::process::Command;

use picket_tests::{installed, repository, run, scratch_dir};
use serde_json::{Value, json};

#[test]
fn alerts_fire_when_they_should() {
    let cases = repository().join("tests/interop/alerts-test.yml");
    run(Command::new(installed("promtool")).args(["test", "rules"]).arg(cases)).success();
}

#[test]
fn the_dashboards_queries_are_valid() {
    let text = fs::read_to_string(repository().join("deploy/monitoring/grafana-dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_str(&text.replace("$__rate_interval", "1m")).unwrap();
    let targets =
        dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |(index, target): (usize, &Value)| json!({ "record": format!("query{index}"), "expr": target["expr"] });
    let rules: Vec<_> = targets.enumerate().map(rule).collect();

    let dir = scratch_dir();
    let file = dir.path().join("rules.yml");
    fs::write(&file, json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string()).unwrap();
    let report = run(Command::new(installed("promtool")).args(["check", "rules"]).arg(file)).success();
    assert!(report.contains(&format!("{} rules found", rules.len())), "{report}");
}
