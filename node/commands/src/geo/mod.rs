//! Geospatial commands, over sorted sets whose scores are geohashes.

mod cell;
mod search;
mod shape;

use picket_keyspace::SortedSet;

use crate::Flag::{DenyOom, ReadOnly, Write};
use crate::KeyFlag::{Access, OW, RO, RW, Update, VariableFlags};
use crate::zset::AddOptions;
use crate::{Args, DataCommand, Db, Error, Keys, Reply, Rest};
use search::Form::{AroundMember, AroundPoint, Search, SearchStore};
use search::{radius_keys, search};
use shape::Point;

const fn radius_key_specs(first_option: i32) -> [Keys; 3] {
    [
        Keys::at(1, &[RO, Access]),
        Keys::after("STORE", first_option, &[OW, Update, VariableFlags]),
        Keys::after("STOREDIST", first_option, &[OW, Update, VariableFlags]),
    ]
}

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("geoadd", -5, geoadd)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Adds places to a geospatial index, or moves them."),
    DataCommand::new("geodist", -4, geodist)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Measures the distance between two places."),
    DataCommand::new("geohash", -2, geohash)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the standard geohashes of places."),
    DataCommand::new("geopos", -2, geopos)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the longitudes and latitudes of places."),
    DataCommand::new("geosearch", -7, |db, args, reply| search(db, args, reply, Search))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Finds the places in a circle, box or polygon."),
    DataCommand::new("geosearchstore", -8, |db, args, reply| search(db, args, reply, SearchStore))
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[OW, Update]), Keys::at(2, &[RO, Access])])
        .summary("Stores the places in a circle, box or polygon."),
    DataCommand::new("georadius", -6, |db, args, reply| {
        search(db, args, reply, AroundPoint { may_store: true })
    })
    .flags(&[Write, DenyOom])
    .keys(&radius_key_specs(6))
    .find_keys(|args, found| radius_keys(args, found, 6))
    .summary("Finds or stores the places around a point."),
    DataCommand::new("georadius_ro", -6, |db, args, reply| {
        search(db, args, reply, AroundPoint { may_store: false })
    })
    .flags(&[ReadOnly])
    .keys(&[Keys::at(1, &[RO, Access])])
    .summary("Finds the places around a point."),
    DataCommand::new("georadiusbymember", -5, |db, args, reply| {
        search(db, args, reply, AroundMember { may_store: true })
    })
    .flags(&[Write, DenyOom])
    .keys(&radius_key_specs(5))
    .find_keys(|args, found| radius_keys(args, found, 5))
    .summary("Finds or stores the places around another."),
    DataCommand::new("georadiusbymember_ro", -5, |db, args, reply| {
        search(db, args, reply, AroundMember { may_store: false })
    })
    .flags(&[ReadOnly])
    .keys(&[Keys::at(1, &[RO, Access])])
    .summary("Finds the places around another."),
];

/// Reads a unit of length, as meters.
fn unit(rest: &mut Rest<'_>) -> Result<f64, Error> {
    rest.choice(&[("M", 1.0), ("KM", 1000.0), ("FT", 0.3048), ("MI", 1609.34)])
        .ok_or(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI"))
}

fn position(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(cell::decode)
}

fn reply_distance(reply: &mut Reply<'_>, distance: f64) {
    reply.bulk(format!("{distance:.4}"));
}

fn reply_point(reply: &mut Reply<'_>, point: Point) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.'));
    }
}

fn geoadd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut options, mut rest) = (AddOptions::default(), args.rest(2));
    loop {
        let words = [
            ("NX", &mut options.only_new),
            ("XX", &mut options.only_existing),
            ("CH", &mut options.count_changed),
        ];
        let Some((_, option)) = words.into_iter().find(|(word, _)| rest.flag(word)) else { break };
        *option = true;
    }
    if rest.is_empty() || !rest.len().is_multiple_of(3) || (options.only_new && options.only_existing) {
        return Err(Error::SYNTAX);
    }
    let mut members = Vec::with_capacity(rest.len() / 3);
    while !rest.is_empty() {
        members.push((cell::encode(Point::parse(&mut rest)?), rest.value()?));
    }
    options.apply(db, args.key(1), &members, reply)
}

fn geodist(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let meters_per_unit = match args.len() {
        4 => 1.0,
        5 => unit(&mut args.rest(4))?,
        _ => return Err(Error::SYNTAX),
    };
    let set = db.get::<SortedSet>(args.key(1))?;
    match position(set, &args[2]).zip(position(set, &args[3])) {
        Some((from, to)) => reply_distance(reply, from.meters_to(to) / meters_per_unit),
        None => reply.null(),
    }
    Ok(())
}

fn geohash(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let set = db.get::<SortedSet>(args.key(1))?;
    reply.array(args.len() - 2);
    args.rest(2).for_each(|member| reply.bulk_or_null(position(set, member).map(cell::text)));
    Ok(())
}

fn geopos(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let set = db.get::<SortedSet>(args.key(1))?;
    reply.array(args.len() - 2);
    for member in args.rest(2) {
        match position(set, member) {
            Some(point) => reply_point(reply, point),
            None => reply.null_array(),
        }
    }
    Ok(())
}
