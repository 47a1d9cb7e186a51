use std::fs;

use picket_tests::{Launch, NIL, Server, wait_until};

use crate::{fill, write_keys};

fn header(server: &Server) -> String {
    String::from_utf8_lossy(&fs::read(server.dir().join("dump.rdb")).unwrap()[..9]).into_owned()
}

#[test]
fn every_type_survives_a_save_and_a_reload() {
    let mut node = Launch::node().set("enable-debug-command", "yes").start();
    let check = fill(&mut node.client());
    node.client().ok("SAVE");
    assert_eq!(node.info("rdb_changes_since_last_save"), "0");
    node.restart();
    check(&node);
    node.client().ok("CONFIG SET rdbcompression no rdb-dialect valkey");
    node.client().ok("DEBUG RELOAD");
    check(&node);
}

#[test]
fn the_version_is_the_oldest_that_holds_the_data() {
    let node = Server::node();
    let mut client = node.client();
    client.run("HSET h f v");
    for (change, expected) in [
        ("PING", "REDIS0011"),
        ("HEXPIRE h 1000 FIELDS 1 f", "REDIS0012"),
        ("CONFIG SET rdb-dialect valkey", "VALKEY080"),
        ("DEL h", "REDIS0011"),
    ] {
        client.run(change);
        client.ok("SAVE");
        assert_eq!(header(&node), expected);
    }
}

#[test]
fn a_background_save_holds_the_data_of_its_first_instant() {
    let mut node = Server::node();
    let mut client = node.client();
    let check = fill(&mut client);
    let mut commands = vec!["BGSAVE".to_owned(), "BGSAVE".to_owned()];
    commands.extend((0..300).map(|i| format!("HSET hash6000 element-{i} changed")));
    commands
        .extend(["LPOP list6000 10", "RENAME set6000 moved", "ZREM zset6000 0", "FLUSHDB"].map(String::from));
    let replies = client.pipeline(commands);
    assert_eq!(replies[0], "Background saving started");
    assert!(replies[1].is_error("ERR Background save already in progress"), "{}", replies[1]);
    node.wait_for_info("rdb_bgsave_in_progress", 0);
    assert_ne!(node.info("rdb_changes_since_last_save"), "0");
    node.restart();
    check(&node);
}

#[test]
fn a_save_point_saves_once_enough_has_changed() {
    let mut node = Launch::node().set("save", "1 3").start();
    let mut client = node.client();
    let started = client.run("LASTSAVE").int();
    client.pipeline(["SET a 1", "SET b 2", "SET c 3"]);
    wait_until("it has saved", || client.run("LASTSAVE").int() > started);
    node.restart();
    node.client().check("DBSIZE", 3);
}

#[test]
fn shutdown_saves_unless_told_not_to() {
    let mut node = Server::node();
    node.client().ok("SET kept 1");
    assert!(node.terminate().success());
    node.restart();
    node.client().ok("SET lost 1");
    node.client().send("SHUTDOWN NOSAVE");
    node.wait_for_exit();
    node.restart();
    node.client().check("MGET kept lost", [picket_tests::Value::Bulk("1".into()), NIL]);
}

#[test]
fn flushed_data_does_not_come_back_from_an_old_snapshot() {
    let mut node = Server::node();
    let mut client = node.client();
    write_keys(&mut client, 1000);
    client.ok("SAVE");
    client.run("BGSAVE");
    client.ok("FLUSHALL");
    node.restart();
    node.client().check("DBSIZE", 0);
}

#[test]
fn two_nodes_cannot_share_a_directory() {
    let first = Server::node();
    let log = Launch::node().set("dir", first.dir().display()).refusal();
    assert!(log.contains("another node is using the directory"), "{log}");
}
