//! Command dispatch, on a real node.

use std::io::Read;
use std::net::Shutdown;

use picket_proto::resp::{FrameScanner, encode_command};
use picket_tests::grammar::Generator;
use picket_tests::{Client, Launch, Server};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::fuzz;
use crate::mutate::{edge, mutate};

pub type Command = Vec<Vec<u8>>;

/// The fuzzer's rights. It cannot make the node dial out, write files, stall or stop.
const RIGHTS: &str = "default on nopass ~* &* +@all -@admin -migrate -replicaof -slaveof -failover -cluster \
                      +config|get +client|list +client|unblock \
                      +slowlog +commandlog +latency +acl|dryrun +acl|log";

/// Small limits, so that collections change their encodings and any large allocation is a fault.
pub fn launch() -> Launch {
    let limits = [
        "hash-max-listpack-entries",
        "set-max-listpack-entries",
        "zset-max-listpack-entries",
        "set-max-intset-entries",
        "list-max-listpack-size",
        "stream-node-max-entries",
    ];
    Launch::node()
        .under(&["prlimit", "--data=2147483648"])
        .set("user", RIGHTS)
        .add("user", &["admin", "on", ">admin", "~*", "+@all"])
        .set_all([("proto-max-bulk-len", "1mb"), ("maxmemory", "64mb"), ("notify-keyspace-events", "KEA")])
        .set_all([("enable-debug-command", "yes"), ("rdbcompression", "no")])
        .set_all(limits.map(|name| (name, 4)))
}

pub fn admin(node: &Server) -> Client {
    let mut client = node.client();
    client.ok("AUTH admin admin");
    client
}

pub fn generate(grammar: &mut Generator) -> Command {
    let rules = ["command", "command", "command", "command", "extensions", "fragile", "unpredictable"];
    let rule = rules[grammar.rng.random_range(0..rules.len())];
    grammar.generate(rule).into_iter().map(String::into_bytes).collect()
}

/// Sends the commands on a new connection, whose end releases any that blocks. The replies must be whole
/// RESP, and the node must live.
pub fn survive(node: &Server, commands: &[Command]) {
    let (mut client, mut request, mut replies) = (node.client(), Vec::new(), Vec::new());
    commands.iter().for_each(|command| encode_command(&mut request, command));
    client.send_raw(&request);
    let ended =
        client.socket().shutdown(Shutdown::Write).and_then(|()| client.socket().read_to_end(&mut replies));
    let mut rest = &replies[..];
    while let Ok(Some(length)) = FrameScanner::default().scan(rest) {
        rest = &rest[length..];
    }
    let is_alive = node.try_client().and_then(|mut client| client.try_call("PING")).is_ok();
    let stray = rest.len();
    assert!(
        is_alive && stray == 0,
        "alive: {is_alive}, read: {ended:?}, {stray} stray bytes, after:\n{}",
        show(commands)
    );
}

fn show(commands: &[Command]) -> String {
    let line = |command: &Command| {
        Vec::from_iter(command.iter().map(|word| word.escape_ascii().to_string())).join(" ")
    };
    Vec::from_iter(commands.iter().map(line)).join("\n")
}

/// Whatever data the node has taken, it must be able to save and load again. Then the data is dropped.
pub fn check_reload(node: &Server) {
    let mut admin = admin(node);
    admin.ok("DEBUG RELOAD");
    admin.ok("FLUSHALL");
}

/// The words of each command's name, and its arity.
fn table(node: &Server) -> Vec<(Command, i64)> {
    let table = node.call("COMMAND");
    let rows = table.items().iter().flat_map(|row| row[9].items().iter().chain([row]));
    rows.map(|row| (row[0].text().split('|').map(Vec::from).collect(), row[1].int())).collect()
}

fn damage(command: &mut Command, words: &[Vec<u8>], rng: &mut StdRng) {
    let index = rng.random_range(1..=command.len());
    let word =
        if rng.random_ratio(2, 3) { edge(rng) } else { words.choose(rng).cloned().unwrap_or_default() };
    match rng.random_range(0..8) {
        _ if index == command.len() => command.push(word),
        0 => command.insert(index, word),
        1 => drop(command.remove(index)),
        2 => mutate(&mut command[index], rng),
        _ => command[index] = word,
    }
}

fn next_command(
    grammar: &mut Generator,
    table: &[(Command, i64)],
    words: &mut Vec<Vec<u8>>,
    rng: &mut StdRng,
) -> Command {
    let mut command = match rng.random_range(0..10) {
        0 => {
            let (mut command, arity) = table.choose(rng).cloned().unwrap();
            let length = arity.unsigned_abs() as usize + if arity < 0 { rng.random_range(0..4) } else { 0 };
            command.resize_with(length, || words.choose(rng).cloned().unwrap_or_default());
            command
        }
        1 => {
            let rule = ["blocking", "whole_server", "sessions", "sessions"][rng.random_range(0..4)];
            grammar.generate(rule).into_iter().map(String::into_bytes).collect()
        }
        _ => generate(grammar),
    };
    words.extend(command.iter().cloned());
    while rng.random_ratio(2, 5) {
        damage(&mut command, words, rng);
    }
    if rng.random_ratio(1, 20) {
        command.splice(..0, ["EVAL", "return redis.pcall(unpack(ARGV))", "0"].map(Vec::from));
    }
    command
}

#[test]
fn no_command_stops_the_node() {
    let subject = || {
        let node = launch().start();
        (table(&node), node)
    };
    fuzz(10, subject, |(table, node), rng| {
        let (mut grammar, mut words) = (Generator::new(rng.random()), Vec::new());
        for _ in 0..40 {
            survive(
                node,
                &Vec::from_iter((0..25).map(|_| next_command(&mut grammar, table, &mut words, rng))),
            );
        }
        check_reload(node);
    });
}

/// A row that finds fewer keys in odd arguments than its handler uses would be a way round key patterns.
#[test]
fn no_command_touches_a_key_that_its_user_may_not() {
    let subject = || {
        let node = launch().start();
        admin(&node).ok("ACL SETUSER default resetkeys -flushall -flushdb -swapdb -function");
        (table(&node), node)
    };
    fuzz(5, subject, |(table, node), rng| {
        let (mut grammar, mut words, mut observer) =
            (Generator::new(rng.random()), Vec::new(), node.client());
        for _ in 0..20 {
            let commands =
                Vec::from_iter((0..50).map(|_| next_command(&mut grammar, table, &mut words, rng)));
            survive(node, &commands);
            let counters = ["keyspace_hits", "keyspace_misses", "rdb_changes_since_last_save"];
            assert_eq!(
                counters.map(|name| observer.info_number(name)),
                [0; 3],
                "after:\n{}",
                show(&commands)
            );
        }
    });
}
