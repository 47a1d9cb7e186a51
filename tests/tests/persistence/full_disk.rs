//! A limit on the size of the node's files stands in for a full disk.

use std::fs;

use picket_tests::{Launch, Server};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::{aof_file, file_names, with_aof, write_keys};

fn limit_file_size(node: &Server, bytes: Option<u64>) {
    prlimit(Pid::from_raw(node.pid() as i32), Resource::Fsize, Rlimit { current: bytes, maximum: None })
        .unwrap();
}

#[test]
fn a_write_that_cannot_be_logged_is_not_acknowledged() {
    for policy in ["always", "everysec"] {
        let mut node = with_aof(policy).start();
        let mut client = node.client();
        client.ok("SET before 1");
        limit_file_size(&node, Some(50_000));
        client.fails(["SET", "large", &"x".repeat(100_000)], "UNCERTAIN");
        client.fails("SET refused 1", "MISCONF");
        client.check("GET before", "1");
        assert_eq!(client.info("aof_last_write_status"), "err");

        limit_file_size(&node, None);
        client.wait_for("SET after 1", "OK");
        node.restart();
        assert_eq!(node.call("KEYS *").sorted(), ["after", "before", "large"]);
    }
}

#[test]
fn after_a_failed_sync_the_aof_is_written_afresh() {
    let mut node = with_aof("always").start();
    node.kill();
    // It takes writes, and refuses to sync.
    let increment = aof_file(&node, "1.incr.aof");
    fs::remove_file(&increment).unwrap();
    std::os::unix::fs::symlink("/dev/null", &increment).unwrap();
    node.restart();
    let mut client = node.client();
    client.fails("SET unsure 1", "UNCERTAIN");
    client.wait_for("SET sure 1", "OK");
    node.restart();
    assert_eq!(node.call("KEYS *").sorted(), ["sure", "unsure"]);
}

#[test]
fn a_failed_rewrite_leaves_the_old_files_in_use() {
    let mut node = with_aof("always").start();
    let mut client = node.client();
    write_keys(&mut client, 3000);
    limit_file_size(&node, Some(50_000));
    client.run("BGREWRITEAOF");
    node.wait_for_info("aof_last_bgrewrite_status", "err");
    client.ok("SET after 1");
    node.restart();
    node.client().check("DBSIZE", 3001);
}

#[test]
fn a_failed_save_keeps_the_last_file_and_stops_writes() {
    let node = Launch::node().start();
    let mut client = node.client();
    client.ok("SAVE");
    let good = fs::read(node.dir().join("dump.rdb")).unwrap();
    write_keys(&mut client, 3000);
    limit_file_size(&node, Some(50_000));
    client.run("BGSAVE");
    node.wait_for_info("rdb_last_bgsave_status", "err");
    client.fails("SET k v", "MISCONF");
    client.fails("SHUTDOWN", "ERR Errors trying to SHUTDOWN");
    assert_eq!(file_names(node.dir()), ["dump.rdb"]);
    assert_eq!(fs::read(node.dir().join("dump.rdb")).unwrap(), good);

    limit_file_size(&node, None);
    client.wait_for("SET k v", "OK");
}
