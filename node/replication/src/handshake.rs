//! The replica's side of the conversation that opens a link.

use std::collections::VecDeque;

use crate::{Position, ReplicationId};

/// What a replica tells its master about itself.
#[derive(Clone, Debug, Default)]
pub struct Introduction {
    pub user: Option<String>,
    pub password: Option<String>,
    pub port: u16,
    pub announced_ip: Option<String>,
    /// The arguments of `REPLAUTH`, by which a cluster node proves who it is.
    pub membership: Option<Vec<String>>,
    /// Where the replica's data stands, if it is on any stream.
    pub position: Option<Position>,
    /// Asks the other side, so far a replica of this node, to become the master.
    pub failover: bool,
}

/// How the master agreed to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// The stream follows from the replica's position, under this id from now on.
    Continue(ReplicationId),
    /// A snapshot taken at this position follows, then the stream.
    Full(Position),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandshakeError {
    #[error("the master refused {command}: {reason}")]
    Refused { command: String, reason: String },
    #[error("the master answered PSYNC with {0:?}")]
    Unexpected(String),
}

/// What the driver does next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Send(Vec<String>),
    /// Reads another line: a master sends empty ones while it prepares a snapshot.
    Listen,
    Done(Agreement),
}

/// Sends one command at a time, as Redis refuses a PSYNC while replies are pending.
#[derive(Debug)]
pub struct Handshake {
    current: Request,
    remaining: VecDeque<Request>,
    position: Option<Position>,
}

#[derive(Debug)]
struct Request {
    words: Vec<String>,
    /// An older master may not know the option, and works without it.
    optional: bool,
}

impl Request {
    fn required<'a>(words: impl IntoIterator<Item = &'a str>) -> Self {
        Self { words: words.into_iter().map(str::to_owned).collect(), optional: false }
    }

    fn option<'a>(words: impl IntoIterator<Item = &'a str>) -> Self {
        Self { optional: true, ..Self::required(["REPLCONF"].into_iter().chain(words)) }
    }
}

impl Handshake {
    /// Returns the machine and its first step.
    pub fn start(me: &Introduction) -> (Self, Step) {
        let mut remaining = VecDeque::new();
        if let Some(membership) = &me.membership {
            let words = ["REPLAUTH"].into_iter().chain(membership.iter().map(String::as_str));
            remaining.push_back(Request::required(words));
        }
        remaining.push_back(Request::option(["listening-port", &me.port.to_string()]));
        remaining.extend(me.announced_ip.iter().map(|ip| Request::option(["ip-address", ip])));
        remaining.push_back(Request::option(["capa", "eof", "capa", "psync2"]));
        // Valkey sends field expiries only to a replica that claims to read the RDB format of its version 9.
        remaining.push_back(Request::option(["version", "9.0.0"]));
        let (id, first_byte) = match me.position {
            Some(position) => (position.id.to_string(), (position.offset + 1).to_string()),
            None => ("?".to_owned(), "-1".to_owned()),
        };
        let psync = ["PSYNC", &id, &first_byte].into_iter().chain(me.failover.then_some("FAILOVER"));
        remaining.push_back(Request::required(psync));

        let current = match &me.password {
            Some(password) => {
                Request::required(["AUTH"].into_iter().chain(me.user.as_deref()).chain([&**password]))
            }
            // Only to hear the master's state; PSYNC will say if that is an obstacle.
            None => Request { optional: true, ..Request::required(["PING"]) },
        };
        let first = Step::Send(current.words.clone());
        (Self { current, remaining, position: me.position }, first)
    }

    /// Takes one line from the master, without its ending.
    pub fn step(&mut self, line: &str) -> Result<Step, HandshakeError> {
        if line.is_empty() {
            return Ok(Step::Listen);
        }
        if let Some(reason) = line.strip_prefix('-').filter(|_| !self.current.optional) {
            return Err(HandshakeError::Refused {
                command: self.current.words[0].clone(),
                reason: reason.to_owned(),
            });
        }
        match self.remaining.pop_front() {
            Some(next) => {
                self.current = next;
                Ok(Step::Send(self.current.words.clone()))
            }
            None => self
                .agreement(line)
                .map(Step::Done)
                .ok_or_else(|| HandshakeError::Unexpected(line.to_owned())),
        }
    }

    fn agreement(&self, line: &str) -> Option<Agreement> {
        let parse_id = |text: &str| ReplicationId::parse(text.as_bytes());
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE"] => Some(Agreement::Continue(self.position?.id)),
            ["+CONTINUE", id] => self.position.and(parse_id(id)).map(Agreement::Continue),
            ["+FULLRESYNC", id, offset] => {
                // Signed on the wire, which also leaves room to count on without overflow.
                let offset = u64::try_from(offset.parse::<i64>().ok()?).ok()?;
                Some(Agreement::Full(Position { id: parse_id(id)?, offset }))
            }
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: ReplicationId = ReplicationId([7; 20]);

    /// Returns the commands sent, and how the conversation ended.
    fn converse(me: &Introduction, lines: &[&str]) -> (Vec<String>, Result<Step, HandshakeError>) {
        let (mut handshake, first) = Handshake::start(me);
        let (mut sent, mut last) = (Vec::new(), Ok(first));
        for line in lines {
            if let Ok(Step::Send(words)) = last {
                sent.push(words.join(" "));
            }
            last = handshake.step(line);
        }
        (sent, last)
    }

    #[test]
    fn a_new_replica_is_given_a_snapshot() {
        let me = Introduction { port: 7000, ..Introduction::default() };
        let (sent, end) =
            converse(&me, &["+PONG", "+OK", "+OK", "-ERR unknown", "", &format!("+FULLRESYNC {ID} 42")]);
        assert_eq!(
            sent,
            [
                "PING",
                "REPLCONF listening-port 7000",
                "REPLCONF capa eof capa psync2",
                "REPLCONF version 9.0.0",
                "PSYNC ? -1"
            ]
        );
        assert_eq!(end, Ok(Step::Done(Agreement::Full(Position { id: ID, offset: 42 }))));
    }

    #[test]
    fn a_returning_replica_asks_for_the_next_byte() {
        let me = Introduction { position: Some(Position { id: ID, offset: 42 }), ..Introduction::default() };
        let (sent, end) = converse(&me, &["+PONG", "+OK", "+OK", "+OK", "+CONTINUE"]);
        assert_eq!(sent[4], format!("PSYNC {ID} 43"));
        assert_eq!(end, Ok(Step::Done(Agreement::Continue(ID))));
    }

    #[test]
    fn a_wrong_password_ends_the_handshake_without_being_quoted() {
        let me = Introduction {
            user: Some("copy".into()),
            password: Some("pw".into()),
            ..Introduction::default()
        };
        let (sent, end) = converse(&me, &["-WRONGPASS no"]);
        assert_eq!(sent, ["AUTH copy pw"]);
        assert_eq!(end.unwrap_err().to_string(), "the master refused AUTH: WRONGPASS no");
    }

    #[test]
    fn senseless_answers_to_psync_are_errors() {
        for answer in
            ["+CONTINUE", &format!("+CONTINUE {ID}"), &format!("+FULLRESYNC {ID} -1"), "+FULLRESYNC x 1"]
        {
            let (_, end) = converse(&Introduction::default(), &["+PONG", "+OK", "+OK", "+OK", answer]);
            assert_eq!(end, Err(HandshakeError::Unexpected(answer.to_owned())));
        }
    }
}
