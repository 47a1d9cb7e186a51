//! A bare RESP client: it sends exactly what it is told to, and never retries or follows a redirect.

use std::fmt::Debug;
use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::thread;

use crate::{PATIENCE, Value, eventually};

/// A command: a line whose words may be 'quoted' or "quoted" (there are no escapes), or a list of arguments.
pub trait ToCommand {
    fn arguments(&self) -> Vec<&[u8]>;

    /// The command as it goes on the wire.
    fn encoded(&self) -> Vec<u8> {
        let arguments = self.arguments();
        let mut request = format!("*{}\r\n", arguments.len()).into_bytes();
        for argument in arguments {
            request.extend_from_slice(format!("${}\r\n", argument.len()).as_bytes());
            request.extend_from_slice(argument);
            request.extend_from_slice(b"\r\n");
        }
        request
    }
}

impl ToCommand for str {
    fn arguments(&self) -> Vec<&[u8]> {
        let mut words = Vec::new();
        let mut rest = self.trim_start();
        while let Some(first) = rest.chars().next() {
            let (word, after) = match first {
                '\'' | '"' => rest[1..].split_once(first).expect("a closing quote"),
                _ => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
            };
            words.push(word.as_bytes());
            rest = after.trim_start();
        }
        words
    }
}

impl ToCommand for String {
    fn arguments(&self) -> Vec<&[u8]> {
        self.as_str().arguments()
    }
}

impl<T: AsRef<[u8]>> ToCommand for [T] {
    fn arguments(&self) -> Vec<&[u8]> {
        self.iter().map(AsRef::as_ref).collect()
    }
}

impl<T: AsRef<[u8]>, const N: usize> ToCommand for [T; N] {
    fn arguments(&self) -> Vec<&[u8]> {
        self.as_slice().arguments()
    }
}

impl<T: AsRef<[u8]>> ToCommand for Vec<T> {
    fn arguments(&self) -> Vec<&[u8]> {
        self.as_slice().arguments()
    }
}

impl<T: ToCommand + ?Sized> ToCommand for &T {
    fn arguments(&self) -> Vec<&[u8]> {
        (**self).arguments()
    }
}

fn describe(command: &impl ToCommand) -> String {
    command.arguments().join(&b' ').escape_ascii().take(200).map(char::from).collect()
}

/// One connection.
#[derive(Debug)]
pub struct Client {
    stream: BufReader<TcpStream>,
}

impl Client {
    pub fn try_connect(addr: &str) -> io::Result<Self> {
        let stream = TcpStream::connect(addr)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream) })
    }

    #[track_caller]
    pub fn connect(addr: &str) -> Self {
        Self::try_connect(addr).expect("connect")
    }

    pub fn socket(&self) -> &TcpStream {
        self.stream.get_ref()
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, command: impl ToCommand) {
        self.send_raw(command.encoded());
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).expect("send");
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.stream)
    }

    /// The next reply or pushed message.
    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("a reply")
    }

    pub fn try_call(&mut self, command: impl ToCommand) -> io::Result<Value> {
        self.socket().write_all(&command.encoded())?;
        self.try_read()
    }

    /// Sends a command and returns its reply, which may be an error.
    #[track_caller]
    pub fn call(&mut self, command: impl ToCommand) -> Value {
        match self.try_call(&command) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to `{}`: {error}", describe(&command)),
        }
    }

    /// Like [`Self::call`], but an error reply fails the test.
    #[track_caller]
    pub fn run(&mut self, command: impl ToCommand) -> Value {
        let reply = self.call(&command);
        assert!(!reply.is_error(""), "`{}` gave {reply}", describe(&command));
        reply
    }

    /// Sends all the commands at once, and returns their replies.
    #[track_caller]
    pub fn pipeline<C: ToCommand>(&mut self, commands: impl IntoIterator<Item = C>) -> Vec<Value> {
        let requests: Vec<_> = commands.into_iter().map(|command| command.encoded()).collect();
        let mut socket = self.socket().try_clone().expect("clone a socket");
        let replies: io::Result<_> = thread::scope(|scope| {
            // A server may stop reading until its replies are taken.
            scope.spawn(|| socket.write_all(&requests.concat()));
            requests.iter().map(|_| self.try_read()).collect()
        });
        replies.expect("a reply to each command")
    }

    #[track_caller]
    pub fn check<T: Debug>(&mut self, command: impl ToCommand, expected: T)
    where
        Value: PartialEq<T>,
    {
        let reply = self.call(&command);
        assert!(reply == expected, "`{}` gave {reply}, not {expected:?}", describe(&command));
    }

    #[track_caller]
    pub fn ok(&mut self, command: impl ToCommand) {
        self.check(command, Value::Simple("OK".into()));
    }

    /// Expects an error that starts with `prefix`.
    #[track_caller]
    pub fn fails(&mut self, command: impl ToCommand, prefix: &str) {
        let reply = self.call(&command);
        assert!(reply.is_error(prefix), "`{}` gave {reply}, not -{prefix}...", describe(&command));
    }

    /// Checks a nested or mixed reply against its one-line form, such as `["a", [1, nil], {"b": OK}]`.
    #[track_caller]
    pub fn shows(&mut self, command: impl ToCommand, expected: &str) {
        assert_eq!(self.call(&command).to_string(), expected, "`{}`", describe(&command));
    }

    /// Repeats a command until it gives `expected`.
    #[track_caller]
    pub fn wait_for<T: Debug>(&mut self, command: impl ToCommand, expected: T)
    where
        Value: PartialEq<T>,
    {
        eventually(&format!("`{}` gives {expected:?}", describe(&command)), || {
            let reply = self.call(&command);
            if reply == expected { Ok(()) } else { Err(reply) }
        });
    }

    /// Expects exactly these bytes next.
    #[track_caller]
    pub fn receives_raw(&mut self, expected: impl AsRef<[u8]>) {
        let mut received = Vec::new();
        let outcome = (&mut self.stream).take(expected.as_ref().len() as u64).read_to_end(&mut received);
        assert_eq!(
            received.escape_ascii().to_string(),
            expected.as_ref().escape_ascii().to_string(),
            "{outcome:?}"
        );
    }

    /// Expects the server to close the connection, and returns what it sent first.
    #[track_caller]
    pub fn wait_for_close(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut rest) {
            assert_eq!(error.kind(), io::ErrorKind::ConnectionReset, "the connection stayed open");
        }
        rest
    }

    pub fn try_info(&mut self, field: &str) -> io::Result<Option<String>> {
        let reply = self.try_call("INFO everything")?;
        if reply.is_error("") {
            return Err(io::Error::other(reply.to_string()));
        }
        Ok(reply
            .text()
            .lines()
            .find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.to_owned())))
    }

    /// One field of `INFO`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let Some(value) = self.try_info(field).expect("INFO") else { panic!("INFO has no {field}") };
        value
    }

    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> u64 {
        self.info(field).parse().expect("a number")
    }
}
