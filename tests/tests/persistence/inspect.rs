use std::fs;
use std::path::Path;
use std::process::Command;

use picket_tests::{Outcome, Server, binary, run};

use crate::{aof_file, with_aof, write_keys};

fn inspect(directory: &Path, arguments: &str) -> Outcome {
    run(Command::new(binary("picket")).current_dir(directory).arg("inspect").args(arguments.split(' ')))
}

#[test]
fn it_summarises_a_snapshot_and_salvages_a_cut_one() {
    let mut node = Server::node();
    write_keys(&mut node.client(), 1000);
    node.client().pipeline(["RPUSH l a", "EXPIRE l 1000", "SAVE"]);
    node.kill();
    let report = inspect(node.dir(), "dump.rdb").success();
    assert!(report.contains("1001, of which 1 expire") && report.contains("list 1, string 1000"), "{report}");

    let whole = fs::read(node.dir().join("dump.rdb")).unwrap();
    fs::write(node.dir().join("cut.rdb"), &whole[..whole.len() / 2]).unwrap();
    let outcome = inspect(node.dir(), "cut.rdb --json");
    assert_eq!(outcome.code, Some(1));
    let report: serde_json::Value = serde_json::from_str(outcome.stdout.lines().next().unwrap()).unwrap();
    assert!(report["damage"].as_str().unwrap().ends_with("the data ends too early"));

    assert!(inspect(node.dir(), "cut.rdb --repair dump.rdb").failure(1).contains("exists"));
    inspect(node.dir(), "cut.rdb --repair good.rdb").success();
    node.set("dbfilename", "good.rdb");
    node.restart();
    node.client().check("DBSIZE", report["keys_by_database"]["0"].as_i64().unwrap());
}

#[test]
fn it_salvages_an_aof_up_to_the_damage() {
    let mut node = with_aof("always").start();
    node.client().pipeline(["SET a 1", "SET b 2", "SET c 3"]);
    node.kill();
    assert!(inspect(node.dir(), "appendonlydir").success().contains("SET 3"));

    let increment = aof_file(&node, "1.incr.aof");
    fs::write(&increment, fs::read_to_string(&increment).unwrap().replace("$1\r\nb", "?1\r\nb")).unwrap();
    assert_eq!(inspect(node.dir(), "appendonlydir").code, Some(1));
    inspect(node.dir(), "appendonlydir --repair repaired").success();
    node.set("appenddirname", "repaired");
    node.restart();
    node.client().check("KEYS *", ["a"]);
}
