//! `DUMP` and `RESTORE`: one value, in and out of its stored form.

use picket_commands::Flag::*;
use picket_commands::KeyFlag::*;
use picket_commands::{Args, Category, Error, Event, EventClass, Keys, Reply};
use picket_keyspace::{Usage, ValueRef};
use picket_rdb::payload::{self, Payload};

use super::loading::rules;
use super::{Settings, migrate};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::ServerCommand;

const DANGEROUS: &[Category] = &[Category::Keyspace, Category::Dangerous];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("dump", 2, dump)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(&["nondeterministic_output"])
        .summary("Gives a key's value in the form that RESTORE takes."),
    ServerCommand::new("migrate", -6, migrate::migrate)
        .flags(&[Write, Sensitive])
        .keys(&[
            Keys::at(3, &[RW, Access, Delete]),
            Keys::after("KEYS", -2, &[RW, Access, Delete, Incomplete]).until(-1),
        ])
        .find_keys(migrate::find_keys)
        .categories(DANGEROUS)
        .tips(&["nondeterministic_output"])
        .summary("Moves keys to another server."),
    ServerCommand::new("restore", -4, restore)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[OW, Update])])
        .categories(DANGEROUS)
        .summary("Creates a key from what DUMP gave."),
    ServerCommand::new("restore-asking", -4, restore)
        .flags(&[Write, DenyOom, Asking])
        .keys(&[Keys::at(1, &[OW, Update])])
        .categories(DANGEROUS)
        .summary("RESTORE, also into a slot that is being imported."),
];

const RESTORED: Event = Event::new(EventClass::Generic, "restore");

pub fn payload_of(value: ValueRef<'_>, settings: &Settings) -> Vec<u8> {
    payload::dump(value, settings.dialect, settings.compression)
}

fn dump(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let entry = server.db.lookup(args.key(1));
    reply.bulk_or_null(entry.map(|entry| payload_of(entry.value(), &server.config.persistence)));
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    is_absolute: bool,
    usage: Option<Usage>,
}

fn parse_options(args: Args<'_>) -> Result<Options, Error> {
    let (mut rest, mut options) = (args.rest(4), Options::default());
    while !rest.is_empty() {
        if rest.flag("replace") {
            options.replace = true;
        } else if rest.flag("absttl") {
            options.is_absolute = true;
        } else if !matches!(options.usage, Some(Usage::Frequency(_))) && rest.option("idletime", 1) {
            let seconds = rest
                .integer()?
                .try_into()
                .map_err(|_| Error::new("ERR Invalid IDLETIME value, must be >= 0"))?;
            options.usage = Some(Usage::IdleSeconds(seconds));
        } else if !matches!(options.usage, Some(Usage::IdleSeconds(_))) && rest.option("freq", 1) {
            let invalid = Error::new("ERR Invalid FREQ value, must be >= 0 and <= 255");
            options.usage = Some(Usage::Frequency(rest.integer()?.try_into().map_err(|_| invalid)?));
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(options)
}

fn parse_expiry(args: Args<'_>, from_ms: u64) -> Result<Option<u64>, Error> {
    match args.integer(2)? {
        ..0 => Err(Error::new("ERR Invalid TTL value, must be >= 0")),
        0 => Ok(None),
        ttl => {
            let expires_at = ttl.checked_add_unsigned(from_ms).map(|at| Some(at as u64));
            expires_at.ok_or(Error::new("ERR invalid expire time in 'restore' command"))
        }
    }
}

fn restore(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, options, rules) = (args.key(1), parse_options(args)?, rules(server));
    let db = &mut server.db;
    if db.contains(key) && !options.replace {
        return Err(Error::new("BUSYKEY Target key name already exists."));
    }
    let expires_at = parse_expiry(args, if options.is_absolute { 0 } else { db.now_ms() })?;
    let payload =
        Payload::verify(&args[3]).ok_or(Error::new("ERR DUMP payload version or checksum are wrong"))?;
    let value = payload.value(&rules, db.settings().max_string_len).map_err(|cause| {
        tracing::debug!("RESTORE was given a bad payload: {cause}");
        Error::new("ERR Bad data format")
    })?;
    reply.ok();
    if expires_at.is_some_and(|at| db.is_past(at)) {
        if db.remove(key, Event::DEL) {
            db.replicate_as(&[b"UNLINK", key.bytes()]);
        }
        return Ok(());
    }
    db.set(key, value, expires_at.into(), RESTORED);
    if let Some(usage) = options.usage {
        let selected = db.selected();
        db.keyspace_mut().set_usage(selected, key, usage);
    }
    if let Some(at) = expires_at.filter(|_| !options.is_absolute && db.is_replicating()) {
        let at = at.to_string();
        let mut absolute: Vec<&[u8]> = args.iter().chain([&b"ABSTTL"[..]]).collect();
        absolute[2] = at.as_bytes();
        db.replicate_as(&absolute);
    }
    Ok(())
}
