//! Walks the table that the node itself reports, so that a new command is covered on the day it is added.

use picket_tests::{Client, Launch, Server, Value};

use crate::client_with;

/// What a client may send before it has logged in.
const OPEN: [&str; 5] = ["auth", "hello", "quit", "replauth", "reset"];

struct Command {
    name: String,
    /// The name's words and, for a command that dials out, the node's own address.
    start: Vec<String>,
    arity: i64,
    categories: Vec<String>,
    key_specs: Vec<Value>,
}

fn node() -> Server {
    Launch::node().set("requirepass", "secret").set("enable-debug-command", "yes").start()
}

fn start(name: &str, node: &Server) -> Vec<String> {
    let mut words = Vec::from_iter(name.split('|').map(str::to_owned));
    if ["migrate", "replicaof", "slaveof", "cluster|meet"].contains(&name) {
        words.extend([node.host().to_owned(), node.port().to_string()]);
    } else if name == "xreadgroup" {
        words.push("GROUP".to_owned());
    }
    words
}

/// Every command and subcommand that can be called, but for the open ones.
fn commands(node: &Server) -> Vec<Command> {
    let table = node.call("COMMAND");
    let rows = table.items().iter().flat_map(|row| row[9].items().iter().chain([row]));
    let commands = rows.filter(|row| row[9].items().is_empty() || row[1].int() == -1).map(|row| Command {
        name: row[0].text(),
        start: start(&row[0].text(), node),
        arity: row[1].int(),
        categories: row[6].texts(),
        key_specs: row[8].items().to_vec(),
    });
    let commands = Vec::from_iter(commands.filter(|command| !OPEN.contains(&&*command.name)));
    assert!(commands.len() > 300, "only {} commands", commands.len());
    commands
}

impl Command {
    /// The shortest call. Every argument is `1`, which serves as a key and as a count of keys.
    fn call(&self) -> Vec<String> {
        let mut words = self.start.clone();
        words.resize(self.arity.unsigned_abs() as usize, "1".to_owned());
        words
    }

    /// A call for each place where a key can go, if a channel does not go there.
    fn calls_with_keys(&self) -> Vec<Vec<String>> {
        let specs =
            self.key_specs.iter().filter(|spec| !spec.field("flags").texts().contains(&"not_key".into()));
        let call_for = |spec: &Value| {
            let (mut words, search) = (self.call(), spec.field("begin_search"));
            if search.field("type").text() == "keyword" {
                // These have had their keys already, and take them only once.
                match &*self.name {
                    "migrate" => words[3].clear(),
                    "xread" | "xreadgroup" => words.truncate(words.len() - 3),
                    _ => {}
                }
                words.extend([search.field("spec").field("keyword").text(), "1".into(), "1".into()]);
            } else if self.arity < 0 && spec.field("find_keys").field("type").text() == "keynum" {
                words.push("1".into());
            }
            words
        };
        specs.map(call_for).collect()
    }
}

#[test]
fn every_command_is_refused_before_authentication() {
    let node = node();
    let mut stranger = Client::connect(&node.addr());
    for command in commands(&node) {
        let reply = stranger.call(command.call());
        assert!(format!("{reply:?}").contains("NOAUTH"), "{} gave {reply:?}", command.name);
    }
    stranger.fails("HELLO 3", "NOAUTH");
    stranger.fails("REPLAUTH 1 1 1 1 1", "ERR");
    stranger.fails("PING", "NOAUTH");
    stranger.check("RESET", "RESET");
    stranger.fails("PING", "NOAUTH");
}

#[test]
fn every_command_is_refused_without_any_one_of_its_categories() {
    let node = node();
    let (mut admin, mut client) = (node.client(), client_with(&node, "u", ""));
    // The proxy's plumbing needs a login and no right. It checks any command that it stands in for.
    for command in commands(&node).into_iter().filter(|command| !command.name.starts_with("proxy|")) {
        assert!(!command.categories.is_empty(), "{} has no category", command.name);
        for category in &command.categories {
            admin.ok(format!("ACL SETUSER u ~* &* +@all -{category}"));
            let reply = client.call(command.call());
            let refusal = format!("NOPERM User u has no permissions to run the '{}' command", command.name);
            assert!(
                format!("{reply:?}").contains(&refusal),
                "{} without {category} gave {reply:?}",
                command.name
            );
            admin.ok(format!("ACL SETUSER u -@all +{category}"));
            admin.ok([vec!["ACL".into(), "DRYRUN".into(), "u".into()], command.call()].concat());
        }
    }
}

#[test]
fn every_command_is_refused_without_its_keys() {
    let node = node();
    let mut client = client_with(&node, "u", "+@all &* ~other");
    let mut reader = client_with(&node, "r", "+@all &* %R~*");
    let mut calls = 0;
    for command in commands(&node) {
        for call in command.calls_with_keys() {
            client.fails(call, "NOPERM No permissions to access a key");
            calls += 1;
        }
        // As in Redis, these need only the right to read, unless an option makes them store something.
        let optional = ["bitfield", "georadius", "georadiusbymember", "pfdebug", "sort", "xreadgroup"]
            .contains(&&*command.name);
        if command.categories.contains(&"@write".into()) && !optional {
            for call in command.calls_with_keys().into_iter().take(1) {
                reader.fails(call, "NOPERM No permissions to access a key");
            }
        }
    }
    assert!(calls > 200, "only {calls} calls");
}
