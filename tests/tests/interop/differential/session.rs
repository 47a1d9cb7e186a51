//! Sends the same commands to Picket and to the reference, and notes where they differ.

use std::collections::BTreeMap;
use std::io::{Read, Write};

use picket_proto::resp::FrameScanner;
use picket_tests::{Client, Server, ToCommand, Value};
use rand::Rng;
use rand::seq::IndexedRandom;

use super::contents::{self, command};
use super::replies::{agree, is_known_difference};
use picket_tests::grammar::{Command, Generator};

const STEPS_PER_ROUND: usize = 600;
const SCRIPTS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.pcall(unpack(ARGV))",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Topology {
    Standalone,
    /// The keys of a round share a hash tag, and commands that need all keys in one place are left out.
    Sharded,
}

/// A reply, and how many RESP2 null arrays it has: [`Value`] does not tell them from null strings.
fn exchange(client: &Client, command: &Command) -> (Value, usize) {
    let (mut socket, mut scanner, mut bytes) = (client.socket(), FrameScanner::default(), Vec::new());
    socket.write_all(&command.encoded()).expect("send");
    while scanner.scan(&bytes).expect("valid RESP").is_none() {
        let mut chunk = [0; 4096];
        match socket.read(&mut chunk) {
            Ok(len @ 1..) => bytes.extend_from_slice(&chunk[..len]),
            failure => panic!("no reply to {command:?}: {failure:?}"),
        }
    }
    let mut unread = bytes.as_slice();
    let reply = Value::read(&mut unread).expect("valid RESP");
    assert!(unread.is_empty(), "more than one reply to {command:?}");
    (reply, bytes.windows(5).filter(|window| window == b"*-1\r\n").count())
}

/// The keyspace events since the last call.
fn events(subscriber: &mut Client) -> Vec<String> {
    subscriber.send("PING");
    let messages =
        std::iter::repeat_with(|| subscriber.read()).take_while(|message| message[0] == "pmessage");
    messages.map(|message| format!("{} {}", message[2].text(), message[3].text())).collect()
}

pub struct Session {
    generator: Generator,
    topology: Topology,
    /// Picket's first, as in all pairs here.
    clients: [Client; 2],
    subscribers: Option<[Client; 2]>,
    history: Vec<Command>,
    /// The first difference found for each command.
    pub differences: BTreeMap<String, String>,
    has_diverged: bool,
}

impl Session {
    pub fn new(servers: [&Server; 2], topology: Topology, resp3: bool, seed: u64) -> Self {
        let subscribe = |server: &Server| {
            let mut subscriber = server.client();
            subscriber.ok("CONFIG SET notify-keyspace-events EAn");
            subscriber.run("PSUBSCRIBE __keyevent*");
            subscriber
        };
        Self {
            generator: Generator::new(seed),
            topology,
            clients: servers.map(if resp3 { Server::client3 } else { Server::client }),
            subscribers: (topology == Topology::Standalone).then(|| servers.map(subscribe)),
            history: Vec::new(),
            differences: BTreeMap::new(),
            has_diverged: false,
        }
    }

    /// Starts from empty servers, and goes on until they differ or the round is over.
    pub fn round(&mut self, number: usize) {
        self.clients.iter_mut().for_each(|client| client.ok("FLUSHALL"));
        self.subscribers.iter_mut().flatten().for_each(|subscriber| _ = events(subscriber));
        (self.history, self.has_diverged, self.generator.time) = (Vec::new(), false, 1);
        if self.topology == Topology::Sharded {
            self.generator.key_prefix = format!("{{{number}}}");
        }
        for _ in 0..STEPS_PER_ROUND {
            self.step();
            if self.has_diverged {
                return;
            }
        }
        let queries = contents::queries(&mut self.clients[1], "*");
        [command(["KEYS", "*"])].iter().chain(&queries).for_each(|query| self.compare(query, &[query]));
    }

    /// Gives Picket alone commands whose results depend on chance and on the clock, among ordinary ones.
    pub fn run_unpredictable(&mut self, steps: usize) {
        for rule in ["unpredictable", "command", "command"].iter().cycle().take(steps) {
            let inner = self.generator.generate(rule);
            let command = if self.generator.rng.random_ratio(1, 8) { self.in_script(&inner) } else { inner };
            exchange(&self.clients[0], &command);
        }
    }

    fn step(&mut self) {
        let (command, is_scripted) = match self.generator.rng.random_range(0..100) {
            0..3 => return self.transaction(),
            3..5 => (self.generator.generate("blocking"), false),
            5..9 => (self.generator.generate("fragile"), false),
            9 if self.topology == Topology::Standalone => (self.generator.generate("whole_server"), false),
            choice => (self.perhaps_damaged("command"), choice < 16),
        };
        let sent = if is_scripted { self.in_script(&command) } else { command.clone() };
        self.compare(&sent, &[&command]);
    }

    fn perhaps_damaged(&mut self, rule: &str) -> Command {
        let mut command = self.generator.generate(rule);
        // Damage turns other arguments into keys, which lack the hash tag.
        if self.topology == Topology::Standalone && self.generator.rng.random_ratio(1, 6) {
            self.generator.damage(&mut command);
        }
        command
    }

    fn in_script(&mut self, inner: &Command) -> Command {
        // In a script, a map loses its order. Comparing puts that right only for HGETALL.
        let gives_map = ["LCS", "XINFO", "XREAD", "XREADGROUP"].contains(&inner[0].to_uppercase().as_str());
        let script = SCRIPTS[..SCRIPTS.len() - usize::from(gives_map)]
            .choose(&mut self.generator.rng)
            .expect("a script");
        [command(["EVAL", script, "1"]), self.generator.generate("key"), inner.clone()].concat()
    }

    fn transaction(&mut self) {
        if self.generator.rng.random_ratio(1, 2) {
            let watch =
                [command(["WATCH"]), self.generator.generate("key"), self.generator.generate("key")].concat();
            self.compare(&watch, &[&watch]);
            let interference = self.generator.generate("command");
            self.compare(&interference, &[&interference]);
        }
        let rules = ["command", "blocking", "command", "command"];
        let count = self.generator.rng.random_range(0..=rules.len());
        let queued: Vec<_> = rules[..count].iter().map(|rule| self.perhaps_damaged(rule)).collect();
        [command(["MULTI"])].iter().chain(&queued).for_each(|command| self.compare(command, &[command]));
        let last = if self.generator.rng.random_ratio(1, 10) { "DISCARD" } else { "EXEC" };
        self.compare(&command([last]), &queued.iter().collect::<Vec<_>>());
    }

    /// `inner` has the commands whose replies `sent` gives.
    fn compare(&mut self, sent: &Command, inner: &[&Command]) {
        let [ours, theirs] = self.clients.each_ref().map(|client| exchange(client, sent));
        let name_of = |command: &Command| command[0].to_uppercase();
        let mismatch = match (&ours.0, &theirs.0, inner) {
            _ if ours == theirs => None,
            (Value::Array(ours), Value::Array(theirs), _)
                if sent[0] == "EXEC" && ours.len() == theirs.len() =>
            {
                let mut replies =
                    inner.iter().zip(ours).zip(theirs).map(|((command, a), b)| (*command, a, b));
                replies.find(|(command, ours, theirs)| !agree(command, ours, theirs))
            }
            (ours, theirs, [only]) if sent[0] != "EXEC" => {
                (!agree(only, ours, theirs)).then_some((*only, ours, theirs))
            }
            (ours, theirs, _) => Some((sent, ours, theirs)),
        };
        match mismatch.or((ours.1 != theirs.1).then_some((sent, &ours.0, &theirs.0))) {
            Some((command, ours, theirs)) if is_known_difference(command, ours, theirs) => {
                let writes = |word: &String| {
                    ["STORE", "LSET", "HSETEX", "EXEC"].iter().any(|end| word.to_uppercase().ends_with(end))
                };
                self.has_diverged |= sent.iter().any(writes);
            }
            Some((command, ..)) => {
                self.note(name_of(command), sent, inner, format!("{ours:?}"), format!("{theirs:?}"))
            }
            None => {}
        }
        if let Some([ours, theirs]) = self.subscribers.as_mut().map(|pair| pair.each_mut().map(events))
            && ours != theirs
        {
            let name = format!("{} events", name_of(if let [only] = inner { only } else { sent }));
            self.note(name, sent, inner, format!("{ours:?}"), format!("{theirs:?}"));
        }
        self.history.push(sent.clone());
    }

    fn note(&mut self, name: String, sent: &Command, inner: &[&Command], ours: String, theirs: String) {
        if std::mem::replace(&mut self.has_diverged, true) {
            return;
        }
        let is_key = |word: &&String| word.trim_start_matches(&self.generator.key_prefix).len() == 2;
        let key = inner.iter().flat_map(|command| command.iter()).find(is_key);
        let related = self.history.iter().filter(|earlier| key.is_some_and(|key| earlier.contains(key)));
        let mut report: Vec<_> =
            related.rev().take(8).map(|earlier| format!("    after {}", earlier.join(" "))).collect();
        let shown = if sent[0] == "EXEC" { inner } else { &[sent] };
        report.insert(0, format!("{shown:?}\n  Picket: {ours}\n  Valkey: {theirs}"));
        self.differences.entry(name).or_insert(report.join("\n"));
    }
}
