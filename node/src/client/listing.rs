//! Describing clients and picking them out: `CLIENT INFO`, `LIST` and `KILL`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use picket_commands::{Args, Error, Reply, Rest, excerpt};
use picket_proto::number::{parse_i64, parse_u64};

use super::{Client, ClientId, Kind, Modes};
use crate::hooks;
use crate::net::Traffic;
use crate::pubsub::Scope;
use crate::server::Server;

/// The client's line in `CLIENT LIST`, without its line end.
pub fn describe(server: &Server, client: &Client) -> String {
    let now = server.clock.now();
    let traffic = client.socket.as_ref().map(|socket| &*socket.traffic);
    let counter = |pick: fn(&Traffic) -> &AtomicU64| traffic.map_or(0, |traffic| pick(traffic).load(Relaxed));
    let unparsed = traffic.map_or(0, |traffic| traffic.unparsed_bytes.load(Relaxed));
    let query_buffer = traffic.map_or(0, |traffic| traffic.query_buffer_bytes.load(Relaxed));
    let (address, local_address) = addresses(server, client);
    let queued = client.transaction.as_deref();
    let unsent = client.unsent_bytes();
    let redirect = client.tracker.as_ref().map_or(-1, |tracker| tracker.redirect_number());
    // Replies are queued whole, with no fixed buffer before them, so the fields for that are zero.
    format!(
        "id={} addr={address} laddr={local_address} fd={} name={} age={} idle={} flags={} db={} sub={} psub={} \
         ssub={} multi={} watch={} qbuf={} qbuf-free={} argv-mem=0 multi-mem={} rbs=0 rbp=0 obl=0 oll={} \
         omem={unsent} tot-mem={} events={} cmd={} user={} redir={redirect} resp={} lib-name={} lib-ver={} \
         tot-net-in={} tot-net-out={} tot-cmds={}",
        client.id,
        client.socket.as_ref().map_or(-1, |socket| socket.fd),
        client.name,
        (now - client.connected_at).as_secs(),
        (now - client.active_at).as_secs(),
        flags(client),
        client.db,
        client.subscriptions.count(Scope::Channel),
        client.subscriptions.count(Scope::Pattern),
        client.subscriptions.count(Scope::Shard),
        queued.map_or(-1, |queued| queued.commands.len() as i64),
        client.watches.count(),
        unparsed + client.backlog.bytes(),
        query_buffer.saturating_sub(unparsed),
        queued.map_or(0, |queued| queued.bytes),
        u8::from(unsent > 0),
        client.memory(),
        if unsent > 0 { "rw" } else { "r" },
        client.last_command.map_or("NULL", |row| row.name()),
        hooks::user_name(server, client),
        client.protocol.version(),
        client.library_name,
        client.library_version,
        counter(|traffic| &traffic.read_bytes),
        counter(|traffic| &traffic.written_bytes),
        client.commands_run,
    )
}

/// The peer's address and ours, as text.
pub fn addresses(server: &Server, client: &Client) -> (String, String) {
    match client.socket.as_ref().map(|socket| socket.addresses) {
        Some(Some((peer, local))) => (peer.to_string(), local.to_string()),
        Some(None) => {
            let path = format!("{}:0", server.config.net.unix_socket.as_deref().unwrap_or_default());
            (path.clone(), path)
        }
        None => ("?:0".to_owned(), "?:0".to_owned()),
    }
}

const FLAG_LETTERS: &str = "OSMPxbtRBdcuAUreTIiEN";

fn flags(client: &Client) -> String {
    let tracker = client.tracker.as_deref();
    let letters = [
        ('O', client.modes.contains(Modes::MONITOR)),
        ('S', client.kind == Kind::Replica),
        ('M', client.kind == Kind::Master),
        ('P', client.subscriptions.any()),
        ('x', client.transaction.is_some()),
        ('b', client.state.is_blocked()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.redirect_broken)),
        ('B', tracker.is_some_and(|tracker| tracker.broadcast)),
        ('d', client.watches.touched),
        ('U', client.socket.as_ref().is_some_and(|socket| socket.addresses.is_none())),
        ('r', client.modes.contains(Modes::READONLY)),
        ('e', client.modes.contains(Modes::NO_EVICT)),
        ('T', client.modes.contains(Modes::NO_TOUCH)),
    ];
    let text: String = letters.iter().filter(|(_, set)| *set).map(|(letter, _)| letter).collect();
    if text.is_empty() { "N".to_owned() } else { text }
}

fn type_name(client: &Client) -> &'static str {
    match client.kind {
        Kind::Master => "master",
        Kind::Replica => "replica",
        _ if client.subscriptions.any() => "pubsub",
        _ => "normal",
    }
}

type Test<'a> = Box<dyn Fn(&Server, &Client) -> bool + 'a>;

/// The clients that pass every filter in `args`.
fn filtered(
    server: &Server,
    me: ClientId,
    args: Args<'_>,
    mut skip_me: bool,
) -> Result<Vec<ClientId>, Error> {
    let (mut rest, mut tests) = (args.rest(2), Vec::new());
    while let Some(name) = rest.next() {
        let name = excerpt(name).to_ascii_lowercase();
        if name == "skipme" {
            skip_me = rest.choice(&[("yes", true), ("no", false)]).ok_or(Error::SYNTAX)?;
            continue;
        }
        let negated = name.strip_prefix("not-");
        tests.push((filter(server, negated.unwrap_or(&name), &mut rest)?, negated.is_none()));
    }
    let passes = |client: &Client| tests.iter().all(|(test, wanted)| test(server, client) == *wanted);
    Ok(server.clients.select(|client| !(skip_me && client.id == me) && passes(client)))
}

fn filter<'a>(server: &Server, name: &str, rest: &mut Rest<'a>) -> Result<Test<'a>, Error> {
    let value = rest.value()?;
    let positive = || match parse_i64(value) {
        None => Err(Error::from(format!("ERR {name} is not an integer or out of range"))),
        Some(..=0) => Err(format!("ERR {name} should be greater than 0").into()),
        Some(seconds) => Ok(seconds as u64),
    };
    Ok(match name {
        "id" => {
            let mut numbers = vec![parse_i64(value).unwrap_or(0)];
            while let Some(number) = rest.peek().and_then(parse_i64) {
                numbers.push(number);
                rest.next();
            }
            if numbers.iter().any(|number| *number < 1) {
                return Err(Error::new("ERR client-id should be greater than 0"));
            }
            Box::new(move |_, client| numbers.contains(&(client.id.number() as i64)))
        }
        "type" => {
            let wanted = match excerpt(value).to_ascii_lowercase().as_str() {
                "normal" => "normal",
                "pubsub" => "pubsub",
                "master" | "primary" => "master",
                "replica" | "slave" => "replica",
                _ => return Err(format!("ERR Unknown client type '{}'", excerpt(value)).into()),
            };
            Box::new(move |_, client| type_name(client) == wanted)
        }
        "user" if !hooks::user_exists(server, value) => {
            return Err(format!("ERR No such user '{}'", excerpt(value)).into());
        }
        "user" => Box::new(move |server, client| hooks::user_name(server, client).as_bytes() == value),
        "addr" => Box::new(move |server, client| addresses(server, client).0.as_bytes() == value),
        "laddr" => Box::new(move |server, client| addresses(server, client).1.as_bytes() == value),
        "ip" => Box::new(move |_, client| {
            client.peer().is_some_and(|peer| peer.ip().to_string().as_bytes() == value)
        }),
        "name" => Box::new(move |_, client| client.name.as_bytes() == value),
        "lib-name" => Box::new(move |_, client| client.library_name.as_bytes() == value),
        "lib-ver" => Box::new(move |_, client| client.library_version.as_bytes() == value),
        "db" => {
            let db = parse_u64(value).ok_or(Error::new("ERR DB is not an integer or out of range"))?;
            Box::new(move |_, client| client.db as u64 == db)
        }
        "capa" if value == b"r" => Box::new(|_, client| client.modes.contains(Modes::FOLLOWS_REDIRECTS)),
        "flags" if value.iter().all(|letter| FLAG_LETTERS.as_bytes().contains(letter)) => {
            Box::new(move |_, client| value.iter().all(|letter| flags(client).as_bytes().contains(letter)))
        }
        "capa" | "flags" => {
            return Err(format!("ERR Unknown {name} found in the provided filter: {}", excerpt(value)).into());
        }
        "maxage" => {
            let age = positive()?;
            Box::new(move |server, client| (server.clock.now() - client.connected_at).as_secs() >= age)
        }
        "idle" => {
            let idle = positive()?;
            Box::new(move |server, client| (server.clock.now() - client.active_at).as_secs() >= idle)
        }
        _ => return Err(Error::SYNTAX),
    })
}

pub fn info(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.text(describe(server, &server.clients[id]) + "\n");
    Ok(())
}

pub fn list(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let ids = filtered(server, id, args, false)?;
    reply.text(ids.into_iter().map(|id| describe(server, &server.clients[id]) + "\n").collect::<String>());
    Ok(())
}

pub fn kill(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let victims = if args.len() == 3 {
        let found = server.clients.select(|client| addresses(server, client).0.as_bytes() == &args[2]);
        if found.is_empty() {
            return Err(Error::new("ERR No such client"));
        }
        reply.ok();
        found
    } else {
        filtered(server, id, args, true).inspect(|found| reply.integer(found.len()))?
    };
    for victim in victims {
        if victim == id { server.close_after_reply(victim) } else { server.close(victim) }
    }
    Ok(())
}
