//! `MIGRATE`. It blocks the executor, which is what makes it atomic: no client can write to a key between
//! its copy leaving and its deletion.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::ops::Range;
use std::time::{Duration, Instant};

use picket_commands::command::KeyPositions;
use picket_commands::{Args, Error, Event, KeyFlag, KeyFlags, Reply, excerpt};
use picket_keyspace::Key;
use picket_proto::resp::encode_command;
use picket_proto::tls::Tls;

use super::dump::payload_of;
use crate::client::ClientId;
use crate::server::Server;

const MAX_LINKS: usize = 64;
const IDLE_LIMIT: Duration = Duration::from_secs(10);
/// Keys go out in rounds, so that neither side's buffers grow without bound.
const ROUND_BYTES: usize = 1 << 20;
const ROUND_KEYS: usize = 1000;
const MAX_REPLY_BYTES: u64 = 4096;

/// A link is reused only for the same target, credentials and database.
#[derive(PartialEq, Eq)]
struct Target {
    host: String,
    port: u16,
    credentials: Vec<Vec<u8>>,
    db: i64,
}

struct Request {
    target: Target,
    timeout: Duration,
    options: Options,
}

struct Options {
    copy: bool,
    replace: bool,
    /// Both are indexes of arguments.
    credentials: Range<usize>,
    keys: Range<usize>,
}

fn parse_options(args: Args<'_>) -> Result<Options, Error> {
    let (mut rest, mut options) =
        (args.rest(6), Options { copy: false, replace: false, credentials: 0..0, keys: 3..4 });
    while !rest.is_empty() {
        if rest.flag("copy") {
            options.copy = true;
        } else if rest.flag("replace") {
            options.replace = true;
        } else if let Some(words) = rest.choice(&[("auth", 1), ("auth2", 2)]) {
            options.credentials = rest.position()..rest.position() + words;
            rest.nth(words - 1).ok_or(Error::SYNTAX)?;
        } else if !rest.flag("keys") {
            return Err(Error::SYNTAX);
        } else if args[3].is_empty() {
            return Ok(Options { keys: rest.position()..args.len(), ..options });
        } else {
            return Err(Error::new(
                "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
            ));
        }
    }
    Ok(options)
}

pub fn find_keys(args: Args<'_>, found: &mut KeyPositions) {
    let flags = KeyFlags::of(&[KeyFlag::RW, KeyFlag::Access, KeyFlag::Delete]);
    found.extend(parse_options(args).map_or(0..0, |options| options.keys).map(|index| (index, flags)));
}

fn parse(args: Args<'_>) -> Result<Request, Error> {
    let options = parse_options(args)?;
    let timeout =
        Duration::from_millis(args.integer(5)?.try_into().ok().filter(|&ms| ms > 0).unwrap_or(1000));
    let target = Target {
        host: String::from_utf8_lossy(&args[1]).into_owned(),
        port: args.integer_in(2, 0..=u16::MAX.into())? as u16,
        credentials: options.credentials.clone().map(|index| args[index].to_vec()).collect(),
        db: args.integer(4)?,
    };
    Ok(Request { target, timeout: timeout.min(Duration::from_secs(u32::MAX.into())), options })
}

trait Stream: Read + Write {}

impl<T: Read + Write> Stream for T {}

struct Link {
    socket: TcpStream,
    stream: BufReader<Box<dyn Stream>>,
}

fn io_failure(doing: &str, error: &io::Error) -> Error {
    format!("IOERR error or timeout {doing} target instance: {error}").into()
}

impl Link {
    fn connect(target: &Target, timeout: Duration, tls: Option<&Tls>) -> io::Result<Self> {
        let mut connected = Err(io::ErrorKind::AddrNotAvailable.into());
        for address in (&*target.host, target.port).to_socket_addrs()? {
            connected = connected.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let socket = connected?;
        socket.set_nodelay(true)?;
        let stream: Box<dyn Stream> = match tls {
            None => Box::new(socket.try_clone()?),
            Some(tls) => {
                let name = target.host.clone().try_into().map_err(io::Error::other)?;
                let session =
                    rustls::ClientConnection::new(tls.client_config(), name).map_err(io::Error::other)?;
                Box::new(rustls::StreamOwned::new(session, socket.try_clone()?))
            }
        };
        Ok(Self { socket, stream: BufReader::new(stream) })
    }

    /// Connects, logs in and selects, one step at a time: no key may land in the wrong database.
    fn open(Request { target, timeout, .. }: &Request, tls: Option<&Tls>) -> Result<Self, Error> {
        let mut link =
            Self::connect(target, *timeout, tls).map_err(|error| io_failure("connecting to", &error))?;
        let auth =
            (!target.credentials.is_empty()).then(|| [&[b"AUTH".to_vec()], &target.credentials[..]].concat());
        for command in auth.into_iter().chain([vec![b"SELECT".to_vec(), target.db.to_string().into()]]) {
            let mut bytes = Vec::new();
            encode_command(&mut bytes, command);
            link.send(&bytes, *timeout)?;
            link.receive()??;
        }
        Ok(link)
    }

    /// False if the target has closed it, or sent something unasked.
    fn is_quiet(&self) -> bool {
        let peeked = self.socket.set_nonblocking(true).and_then(|()| self.socket.peek(&mut [0]));
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
            && self.socket.set_nonblocking(false).is_ok()
    }

    fn send(&mut self, bytes: &[u8], timeout: Duration) -> Result<(), Error> {
        let stream = self.stream.get_mut();
        let limited =
            self.socket.set_write_timeout(Some(timeout)).and(self.socket.set_read_timeout(Some(timeout)));
        limited
            .and_then(|()| stream.write_all(bytes))
            .and_then(|()| stream.flush())
            .map_err(|error| io_failure("writing to", &error))
    }

    /// The outer error is the link's, the inner one the target's answer.
    fn receive(&mut self) -> Result<Result<(), Error>, Error> {
        let mut line = Vec::new();
        let read = (&mut self.stream).take(MAX_REPLY_BYTES).read_until(b'\n', &mut line);
        match (read, &line[..]) {
            (Ok(_), b"+OK\r\n") => Ok(Ok(())),
            (Ok(_), [b'-', text @ .., b'\r', b'\n']) => {
                Ok(Err(format!("ERR Target instance replied with error: {}", excerpt(text)).into()))
            }
            (read, _) => {
                Err(io_failure("reading from", &read.err().unwrap_or(io::ErrorKind::InvalidData.into())))
            }
        }
    }
}

/// Open links, the longest unused first.
#[derive(Default)]
pub struct Links(Vec<(Target, Link, Instant)>);

impl Links {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn close_idle(&mut self, now: Instant) {
        self.0.retain(|(.., used_at)| now.saturating_duration_since(*used_at) < IDLE_LIMIT);
    }

    fn take(&mut self, wanted: &Target) -> Option<Link> {
        let index = self.0.iter().position(|(target, ..)| target == wanted)?;
        Some(self.0.remove(index).1).filter(Link::is_quiet)
    }

    fn keep(&mut self, target: Target, link: Link) {
        self.0.drain(..self.0.len().saturating_sub(MAX_LINKS - 1));
        self.0.push((target, link, Instant::now()));
    }
}

pub fn migrate(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let request = parse(args)?;
    let named = request.options.keys.clone().map(|index| args.key(index));
    let keys: Vec<Key<'_>> = named.filter(|key| server.db.lookup(*key).is_some()).collect();
    if keys.is_empty() {
        reply.simple("NOKEY");
        return Ok(());
    }
    let mut link = match server.persistence.migrate_links.take(&request.target) {
        Some(link) => link,
        None => Link::open(&request, server.tls.as_ref().filter(|_| server.config.tls.cluster))?,
    };
    let mut arrived = Vec::new();
    let outcome = transfer(server, &request, &mut link, &keys, &mut arrived);
    if !request.options.copy && !arrived.is_empty() {
        for key in &arrived {
            server.db.remove(*key, Event::DEL);
        }
        let deletion: Vec<&[u8]> =
            [&b"DEL"[..]].into_iter().chain(arrived.iter().map(|key| key.bytes())).collect();
        server.db.replicate_as(&deletion);
    }
    let first_refusal = outcome?;
    server.persistence.migrate_links.keep(request.target, link);
    first_refusal.map(|()| reply.ok())
}

/// Adds to `arrived` each key that the target confirms. The inner error is its first refusal.
fn transfer<'a>(
    server: &Server,
    request: &Request,
    link: &mut Link,
    mut keys: &[Key<'a>],
    arrived: &mut Vec<Key<'a>>,
) -> Result<Result<(), Error>, Error> {
    let name: &[u8] = if server.is_cluster() { b"RESTORE-ASKING" } else { b"RESTORE" };
    let mut first_refusal = Ok(());
    while !keys.is_empty() {
        let (mut bytes, mut round) = (Vec::new(), Vec::new());
        while bytes.len() < ROUND_BYTES
            && round.len() < ROUND_KEYS
            && let Some(&key) = keys.split_off_first()
        {
            let Some(entry) = server.db.peek(key) else { continue };
            let ttl =
                entry.expires_at().map_or(0, |at| at.saturating_sub(server.db.now_ms()).max(1)).to_string();
            let payload = payload_of(entry.value(), &server.config.persistence);
            let command = [name, key.bytes(), ttl.as_bytes(), &payload, b"REPLACE"];
            encode_command(&mut bytes, &command[..4 + usize::from(request.options.replace)]);
            round.push(key);
        }
        link.send(&bytes, request.timeout)?;
        for key in round {
            first_refusal = first_refusal.and(link.receive()?.map(|()| arrived.push(key)));
        }
    }
    Ok(first_refusal)
}
