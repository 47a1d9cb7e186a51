use std::fs;
use std::path::Path;

use picket_tests::{Launch, Server, ToCommand};

use crate::{aof_file, file_names, with_aof, write_keys};

fn edit(path: &Path, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut bytes = fs::read(path).unwrap();
    change(&mut bytes);
    fs::write(path, &bytes).unwrap();
    bytes
}

fn find(bytes: &[u8], text: &str) -> usize {
    bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap()
}

/// Expects start-up to fail with `cause`, naming the file and leaving it alone.
#[track_caller]
fn refuses(node: &mut Server, path: &Path, cause: &str) {
    let before = fs::read(path).ok();
    node.respawn();
    let log = node.wait_for_refusal();
    let name = path.file_name().unwrap().display();
    assert!(log.contains(&format!("{name}, offset ")) && log.contains(cause), "{log}");
    assert!(fs::read(path).ok() == before);
}

#[test]
fn a_torn_tail_is_trimmed_and_kept_aside() {
    let mut node = with_aof("always").start();
    node.client().ok("SET whole 1");
    node.kill();
    let increment = aof_file(&node, "1.incr.aof");
    let torn = ["MULTI".encoded(), "SET half 1".encoded(), b"*1\r\n$4\r\nEX".to_vec()].concat();
    edit(&increment, |bytes| bytes.extend_from_slice(&torn));

    node.set("aof-load-truncated", "no");
    refuses(&mut node, &increment, "ends too early");
    node.set("aof-load-truncated", "yes");
    node.restart();
    node.wait_for_log("torn");
    let directory = increment.parent().unwrap();
    let kept = file_names(directory).into_iter().find(|name| name.contains(".torn-")).unwrap();
    assert_eq!(fs::read(directory.join(kept)).unwrap(), torn);

    node.client().ok("SET later 1");
    node.restart();
    assert_eq!(node.call("KEYS *").sorted(), ["later", "whole"]);
}

#[test]
fn deeper_damage_to_the_aof_stops_start_up() {
    let mut node = with_aof("always").start();
    node.client().ok("SET first 1234567890");
    node.client().ok("SET second 2");
    node.kill();
    let increment = aof_file(&node, "1.incr.aof");
    let good = fs::read(&increment).unwrap();
    for (old, new, cause) in [
        ("$5", "?5", "expected an argument's length"),
        ("$10", "$99999", "runs past the end of the file"),
        ("SET", "SEX", "unknown command"),
    ] {
        let at = find(&good, old);
        fs::write(&increment, [&good[..at], new.as_bytes(), &good[at + old.len()..]].concat()).unwrap();
        refuses(&mut node, &increment, cause);
    }
    fs::remove_file(&increment).unwrap();
    refuses(&mut node, &increment, "No such file");
    let manifest = aof_file(&node, "manifest");
    edit(&manifest, |bytes| bytes.extend_from_slice(b"nonsense\n"));
    refuses(&mut node, &manifest, "expected `file");

    fs::remove_file(&manifest).unwrap();
    node.restart();
    assert!(file_names(node.dir()).iter().any(|name| name.starts_with("appendonlydir.unlisted-")));
}

#[test]
fn a_damaged_snapshot_stops_start_up() {
    let mut node = Launch::node().set("rdbcompression", "no").start();
    write_keys(&mut node.client(), 100);
    node.client().pipeline(["SELECT 7", "SET far away", "SAVE"]);
    node.kill();
    let dump = node.dir().join("dump.rdb");
    let good = fs::read(&dump).unwrap();
    let key = find(&good, "key:42");
    for (at, byte, cause) in [
        (key, b'K', "the checksum is"),
        (key - 2, 99, "value type 99 is not supported"),
        (7, b'5', "RDB version 51"),
    ] {
        edit(&dump, |bytes| *bytes = [&good[..at], &[byte], &good[at + 1..]].concat());
        refuses(&mut node, &dump, cause);
    }
    fs::write(&dump, &good[..key]).unwrap();
    refuses(&mut node, &dump, "ends too early");
    fs::write(&dump, good).unwrap();
    node.set("databases", 4);
    refuses(&mut node, &dump, "database 7");
}
