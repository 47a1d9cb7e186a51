//! The pub/sub commands.

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, KeyFlag, Keys, Reply};
use picket_proto::glob;

use super::{Scope, confirm};
use crate::client::ClientId;
use crate::hooks;
use crate::server::Server;
use crate::table::ServerCommand;

const SUBSCRIPTION: &[Flag] = &[PubSub, NoScript, Loading, Stale, Subscribed];
const PUBLICATION: &[Flag] = &[PubSub, Loading, Stale, Fast, MayReplicate];
const QUERY: &[Flag] = &[PubSub, Loading, Stale];
const SHARD_CHANNELS: &[Keys] = &[Keys::from(1, &[KeyFlag::NotKey])];

const CHANNEL: usize = Scope::Channel as usize;
const PATTERN: usize = Scope::Pattern as usize;
const SHARD: usize = Scope::Shard as usize;

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("psubscribe", -2, subscribe::<PATTERN>)
        .flags(SUBSCRIPTION)
        .summary("Listens to the channels that match patterns."),
    ServerCommand::new("publish", 3, publish::<CHANNEL>)
        .flags(PUBLICATION)
        .summary("Sends a message to a channel's listeners on every node."),
    ServerCommand::new("pubsub|channels", -2, channels::<CHANNEL>)
        .flags(QUERY)
        .summary("Lists the channels that have listeners here."),
    ServerCommand::new("pubsub|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("pubsub|numpat", 2, pattern_count)
        .flags(QUERY)
        .summary("Counts the patterns that have listeners here."),
    ServerCommand::new("pubsub|numsub", -2, listener_counts::<CHANNEL>)
        .flags(QUERY)
        .summary("Counts channels' listeners here."),
    ServerCommand::new("pubsub|shardchannels", -2, channels::<SHARD>)
        .flags(QUERY)
        .summary("Lists the shard channels that have listeners here."),
    ServerCommand::new("pubsub|shardnumsub", -2, listener_counts::<SHARD>)
        .flags(QUERY)
        .summary("Counts shard channels' listeners here."),
    ServerCommand::new("punsubscribe", -1, unsubscribe::<PATTERN>)
        .flags(SUBSCRIPTION)
        .summary("Stops listening to some or all patterns."),
    ServerCommand::new("spublish", 3, publish::<SHARD>)
        .flags(PUBLICATION)
        .keys(&[Keys::at(1, &[KeyFlag::NotKey])])
        .summary("Sends a message to a shard channel's listeners."),
    ServerCommand::new("ssubscribe", -2, subscribe::<SHARD>)
        .flags(SUBSCRIPTION)
        .keys(SHARD_CHANNELS)
        .summary("Listens to shard channels."),
    ServerCommand::new("subscribe", -2, subscribe::<CHANNEL>)
        .flags(SUBSCRIPTION)
        .summary("Listens to channels."),
    ServerCommand::new("sunsubscribe", -1, unsubscribe::<SHARD>)
        .flags(SUBSCRIPTION)
        .keys(SHARD_CHANNELS)
        .summary("Stops listening to some or all shard channels."),
    ServerCommand::new("unsubscribe", -1, unsubscribe::<CHANNEL>)
        .flags(SUBSCRIPTION)
        .summary("Stops listening to some or all channels."),
];

fn subscribe<const SCOPE: usize>(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let scope = Scope::ALL[SCOPE];
    if scope == Scope::Shard && !server.dispatch.may_suspend() {
        return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let word = scope.word("subscribe");
    for name in args.rest(1) {
        super::subscribe(server, id, scope, name);
        confirm(reply, &word, Some(name), server.clients[id].subscriptions.reported(scope));
    }
    Ok(())
}

fn unsubscribe<const SCOPE: usize>(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let (scope, subscriptions) = (Scope::ALL[SCOPE], &server.clients[id].subscriptions);
    let word = scope.word("unsubscribe");
    let names: Vec<super::Name> = if args.len() > 1 {
        args.rest(1).map(Into::into).collect()
    } else {
        subscriptions.names[SCOPE].iter().cloned().collect()
    };
    if names.is_empty() {
        confirm(reply, &word, None, subscriptions.reported(scope));
    }
    for name in names {
        super::unsubscribe(server, id, scope, &name);
        confirm(reply, &word, Some(&name), server.clients[id].subscriptions.reported(scope));
    }
    Ok(())
}

fn publish<const SCOPE: usize>(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    reply.integer(super::publish(server, Scope::ALL[SCOPE], &args[1], &args[2]));
    if !server.clients[id].must_obey() {
        hooks::published(server, args, Scope::ALL[SCOPE]);
    }
    Ok(())
}

fn channels<const SCOPE: usize>(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if args.len() > 3 {
        return Err(crate::introspection::bad_subcommand(args));
    }
    let names = server.pubsub.0[SCOPE].keys();
    reply.bulks(
        names
            .filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)))
            .collect::<Vec<_>>(),
    );
    Ok(())
}

fn listener_counts<const SCOPE: usize>(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    reply.array(2 * args.rest(2).len());
    for name in args.rest(2) {
        reply.bulk(name);
        reply.integer(server.pubsub.0[SCOPE].get(name).map_or(0, |listeners| listeners.len()));
    }
    Ok(())
}

fn pattern_count(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(server.pubsub.count(Scope::Pattern));
    Ok(())
}
