//! Clients and proxies route by what `COMMAND` says, so Picket must say what Valkey does.

use std::collections::BTreeMap;

use picket_tests::{Server, Value};

use super::reference;

/// Listed in docs/compatibility.md.
const NOT_OFFERED: &[&str] = &["cluster|flushslot", "cluster|syncslots"];

/// Also listed there: the starts of names, and the facts in which they differ on purpose.
const DELIBERATE: &[(&str, &str)] = &[
    ("cluster|", "flags"),
    ("cluster|", "tips"),
    ("cluster|migrateslots", "arity"),
    ("cluster|replicate", "arity"),
    ("exec", "flags"),
    ("function|kill", "flags"),
    ("script|debug", "arity"),
    ("script|kill", "flags"),
];

/// Each command's and subcommand's description, one fact to an entry.
fn facts(rows: &Value, all: &mut BTreeMap<String, Vec<String>>) {
    for row in rows.items() {
        let key_specs = row[8].items().iter().map(|spec| {
            format!(
                "{:?} {} {}",
                spec.field("flags").sorted(),
                spec.field("begin_search"),
                spec.field("find_keys")
            )
        });
        let row_facts = vec![
            format!("arity {}", row[1]),
            format!("flags {:?}", row[2].sorted()),
            format!("keys {} {} {}", row[3], row[4], row[5]),
            format!("categories {:?}", row[6].sorted()),
            format!("tips {:?}", row[7].sorted()),
            format!("key specs {}", key_specs.collect::<Vec<_>>().join(", ")),
        ];
        all.insert(row[0].text(), row_facts);
        facts(&row[9], all);
    }
}

#[test]
fn every_command_is_described_as_valkey_describes_it() {
    let [ours, theirs] = [Server::node(), reference().start()].map(|server| {
        let mut all = BTreeMap::new();
        facts(&server.client3().run("COMMAND"), &mut all);
        assert!(
            server.call("COMMAND LIST").sorted().iter().eq(all.keys()),
            "COMMAND LIST differs from COMMAND"
        );
        all
    });
    let mut differences = Vec::new();
    for (name, expected) in &theirs {
        let is_deliberate = |fact: &str| {
            DELIBERATE.iter().any(|(start, kind)| name.starts_with(start) && fact.starts_with(kind))
        };
        match (ours.get(name), NOT_OFFERED.contains(&name.as_str())) {
            (None, true) => {}
            (None, false) => differences.push(format!("{name} is missing")),
            (Some(_), true) => differences.push(format!("{name} is listed as not offered")),
            (Some(found), false) => differences.extend(
                (found
                    .iter()
                    .zip(expected)
                    .filter(|(found, expected)| found != expected && !is_deliberate(found)))
                .map(|(found, expected)| format!("{name} has {found}, not {expected}")),
            ),
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}
