//! Cluster clients that never repeat a command, and record what became of each.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use picket_tests::{Client, Value, eventually};

use crate::history::{Operation, Outcome};

const PAUSE: Duration = Duration::from_millis(15);

/// The errors which promise that a command did not run.
const REFUSALS: [&str; 6] = ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "NOREPLICAS", "LOADING"];

static NEXT_ELEMENT: AtomicU64 = AtomicU64::new(0);

/// A key under load, and what has been seen of it.
pub struct Recording {
    pub key: String,
    operations: Mutex<Vec<Operation>>,
}

impl Recording {
    pub fn new(key: String) -> Self {
        Self { key, operations: Mutex::default() }
    }

    fn add(&self, operation: Operation) {
        self.operations.lock().expect("an intact recording").push(operation);
    }

    /// How many writes sent after `start` were acknowledged by a node other than those `excluded`.
    pub fn writes_since(&self, start: Instant, excluded: &[usize]) -> usize {
        let operations = self.operations.lock().expect("an intact recording");
        let writes = operations.iter().filter(|it| matches!(it.outcome, Outcome::Appended { .. }));
        writes.filter(|write| write.sent > start && !excluded.contains(&write.node)).count()
    }

    pub fn into_operations(self) -> Vec<Operation> {
        self.operations.into_inner().expect("an intact recording")
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Temper {
    /// Stays with a node while it answers, and waits long. It gets whatever a deposed master has to say.
    Loyal,
    /// Gives up soon, and often asks another node. It finds a new master first.
    Restless,
}

enum Answer {
    Result(Value),
    Refused,
    Unknown,
}

pub struct Worker {
    temper: Temper,
    addresses: Vec<String>,
    connections: Vec<Option<Client>>,
    node: usize,
    /// Where an `ASK` has sent the next command.
    detour: Option<usize>,
}

impl Worker {
    pub fn new(temper: Temper, addresses: Vec<String>) -> Self {
        let connections = addresses.iter().map(|_| None).collect();
        Self { temper, addresses, connections, node: 0, detour: None }
    }

    pub fn work(&mut self, recording: &Recording, stop: &AtomicBool) {
        while !stop.load(Ordering::Relaxed) {
            if self.temper == Temper::Restless && rand::random_ratio(1, 4) {
                self.wander();
            }
            let is_write = rand::random_ratio(2, 3);
            let attempt = |worker: &mut Self| {
                if is_write { worker.append(&recording.key) } else { worker.read(&recording.key) }
            };
            // One more try at once, since the first may have been a redirection.
            if let Some(operation) = attempt(self).or_else(|| attempt(self)) {
                recording.add(operation);
            }
            thread::sleep(PAUSE);
        }
    }

    /// Reads the key, however long that takes.
    pub fn insist_on_reading(&mut self, key: &str) -> Operation {
        eventually(&format!("{key} can be read"), || self.read(key).ok_or("no node answers for it"))
    }

    fn append(&mut self, key: &str) -> Option<Operation> {
        let element = NEXT_ELEMENT.fetch_add(1, Ordering::Relaxed);
        self.perform(&format!("RPUSH {key} {element}"), |answer| match answer {
            Answer::Result(length) => {
                Some(Outcome::Appended { element, length: length.int().try_into().expect("a length") })
            }
            Answer::Unknown => Some(Outcome::MaybeAppended { element }),
            Answer::Refused => None,
        })
    }

    fn read(&mut self, key: &str) -> Option<Operation> {
        self.perform(&format!("LRANGE {key} 0 -1"), |answer| match answer {
            Answer::Result(list) => Some(Outcome::Read(list.items().iter().map(Value::parse).collect())),
            Answer::Unknown | Answer::Refused => None,
        })
    }

    fn perform(&mut self, command: &str, judge: impl FnOnce(Answer) -> Option<Outcome>) -> Option<Operation> {
        let detour = self.detour.take();
        let (node, sent) = (detour.unwrap_or(self.node), Instant::now());
        let answer = self.ask(node, detour.is_some(), command);
        let answered = Instant::now();
        Some(Operation { sent, answered, node, outcome: judge(answer)? })
    }

    fn ask(&mut self, node: usize, is_detour: bool, command: &str) -> Answer {
        let Ok(mut connection) = self.connect(node, is_detour) else {
            self.wander();
            return Answer::Refused;
        };
        let Ok(reply) = connection.try_call(command) else {
            self.wander();
            return Answer::Unknown;
        };
        self.connections[node] = Some(connection);
        let Value::Error(error) = reply else { return Answer::Result(reply) };
        let words: Vec<_> = error.split(' ').collect();
        let named = self.addresses.iter().position(|address| Some(&address.as_str()) == words.get(2));
        match (words[0], named) {
            ("MOVED", Some(owner)) => self.node = owner,
            ("ASK", Some(_)) => self.detour = named,
            _ => self.wander(),
        }
        if REFUSALS.contains(&words[0]) {
            return Answer::Refused;
        }
        if words[0] != "UNCERTAIN" {
            println!("node-{node} answered `{command}` with -{error}");
        }
        Answer::Unknown
    }

    fn connect(&mut self, node: usize, is_detour: bool) -> io::Result<Client> {
        let mut connection = match self.connections[node].take() {
            Some(connection) => connection,
            None => {
                let connection = Client::try_connect(&self.addresses[node])?;
                let patience = if self.temper == Temper::Loyal { 3000 } else { 60 };
                connection.socket().set_read_timeout(Some(Duration::from_millis(patience)))?;
                connection
            }
        };
        if is_detour {
            connection.try_call("ASKING")?;
        }
        Ok(connection)
    }

    fn wander(&mut self) {
        self.node = rand::random_range(0..self.addresses.len());
    }
}
