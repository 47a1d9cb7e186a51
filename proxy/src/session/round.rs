//! The requests of a pipeline that go out together, and how their replies are put back together.

use std::ops::Range;

use foldhash::HashMap;
use picket_proto::number::parse_u64;
use picket_proto::proxying::ScanCursor;
use picket_proto::refusals;
use picket_proto::resp::{Protocol, Reply, encode_command};
use picket_proto::slot::key_slot;

use super::{Handling, Session, handling};
use crate::merge::{self, Policy};
use crate::routes::{Routes, Target};
use crate::table::{Args, Command, Reach, Slots, Table};
use crate::upstream::{Exchange, Safety};

/// Replies are taken off a shared link whether or not their client reads. So a round is sized, from
/// the one before it, to bring about this much.
const ROUND_BYTES: usize = 1 << 20;
const FIRST_WINDOW: usize = 16;
const MAX_WINDOW: usize = 1024;

/// One command that was cut into a part for each slot.
struct Split {
    items: Range<usize>,
    policy: Policy,
    is_write: bool,
    /// Each key's part.
    parts: Vec<usize>,
}

pub struct Round {
    pub exchange: Exchange,
    splits: Vec<Split>,
    window: usize,
    has_write: bool,
    has_replica_read: bool,
}

impl Default for Round {
    fn default() -> Self {
        Self {
            exchange: Exchange::default(),
            splits: Vec::new(),
            window: FIRST_WINDOW,
            has_write: false,
            has_replica_read: false,
        }
    }
}

impl Round {
    #[inline]
    pub fn is_full(&self) -> bool {
        self.exchange.len() >= self.window || self.exchange.bytes().0 >= ROUND_BYTES
    }
}

impl Session {
    /// Adds a request to the round. Returns false if it must run alone.
    #[inline]
    pub(super) fn gather(&mut self, table: &Table, routes: &Routes, args: Args<'_>, is_inline: bool) -> bool {
        let gathered =
            table.find(args).and_then(|command| self.gather_command(command, routes, args, is_inline));
        gathered.unwrap_or_else(|error| {
            self.transaction.iter_mut().for_each(|transaction| transaction.is_aborted = true);
            self.is_closing |= refusals::is_http(args.at(0));
            self.answer(|reply| reply.error(error));
            true
        })
    }

    pub(super) fn answer(&mut self, write: impl FnOnce(&mut Reply<'_>)) {
        self.round.exchange.add_reply(self.profile.protocol, write);
    }

    #[inline]
    fn gather_command(
        &mut self,
        command: &Command,
        routes: &Routes,
        args: Args<'_>,
        is_inline: bool,
    ) -> Result<bool, String> {
        let only_listens = self.subscriptions.any() && self.profile.protocol == Protocol::Resp2;
        let may_listen =
            || matches!(command.handling, Handling::Subscribe(_) | Handling::Unsubscribe(_) | Handling::Ping);
        if only_listens && !may_listen() && !["quit", "reset"].contains(&command.name.as_str()) {
            return Err(refusals::not_while_subscribed(&command.name));
        }
        if self.transaction.is_some() {
            return self.gather_in_transaction(command, routes, args);
        }
        let slots = match command.handling {
            Handling::Forward => command.slots(args),
            Handling::Blocking if super::blocking::timeout_index(command, args).is_none() => {
                command.slots(args)
            }
            Handling::Eval => {
                self.proxy.scripts.remember(args.at(1));
                command.slots(args)
            }
            Handling::Publish => Slots::One(key_slot(args.at(1))),
            Handling::Scan => return self.gather_scan(args).map(|()| true),
            Handling::Ping => return self.ping(args, only_listens).map(|()| true),
            Handling::Multi | Handling::Exec | Handling::Discard => {
                return self.gather_in_transaction(command, routes, args);
            }
            Handling::Refused => return Err(handling::refusal(command)),
            _ => return Ok(false),
        };
        match (slots, command.reach) {
            (Slots::Several(_), Reach::EachSlot { step }) if !self.may_cross_slots(routes) => {
                self.split(command, routes, args, step)?
            }
            _ => {
                let target = self.target(routes, slots, command.is_read)?;
                self.send(target, safety(command), 1, |out| {
                    if is_inline {
                        encode_command(out, args.from(0))
                    } else {
                        out.extend_from_slice(args.bytes)
                    }
                });
            }
        }
        self.use_up_caching();
        Ok(true)
    }

    /// Adds commands to the round, after the `CLIENT CACHING` that is meant for them.
    #[inline]
    pub(super) fn send(
        &mut self,
        target: Target,
        safety: Safety,
        commands: usize,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let caching = self.tracking.as_ref().and_then(|tracking| tracking.caching);
        self.round.exchange.add(target, safety, commands + usize::from(caching.is_some()), |out| {
            caching.into_iter().for_each(|answer| encode_command(out, ["CLIENT", "CACHING", answer]));
            write(out);
        });
    }

    #[inline]
    pub(super) fn use_up_caching(&mut self) {
        self.tracking.iter_mut().for_each(|tracking| tracking.caching = None);
    }

    pub(super) fn may_cross_slots(&self, routes: &Routes) -> bool {
        self.proxy.config.allow_cross_slot && routes.shards.len() == 1
    }

    /// Where a request with these keys goes. It notes a write, for `WAIT`.
    #[inline]
    pub(super) fn target(&mut self, routes: &Routes, slots: Slots, is_read: bool) -> Result<Target, String> {
        let slot = match slots {
            Slots::None => return Ok(Target::Any),
            Slots::Several(_) if !self.may_cross_slots(routes) => return Err(refusals::CROSS_SLOT.to_owned()),
            Slots::One(slot) | Slots::Several(slot) => slot,
        };
        if !is_read {
            self.round.has_write = true;
            self.written.extend(routes.owner(slot).map(|shard| shard.id));
        }
        // What a transaction is decided on must be current.
        let may_be_stale = is_read && self.reads_replicas && self.watch.is_none() && self.tracking.is_none();
        self.round.has_replica_read |= may_be_stale;
        Ok(if may_be_stale { Target::Copy(slot) } else { Target::Slot(slot) })
    }

    fn split(
        &mut self,
        command: &Command,
        routes: &Routes,
        args: Args<'_>,
        step: usize,
    ) -> Result<(), String> {
        if !(args.len() - 1).is_multiple_of(step) {
            return Err(refusals::arity(&command.name));
        }
        let (mut commands, mut places) = (Vec::new(), HashMap::default());
        let mut parts = Vec::new();
        for index in (1..args.len()).step_by(step) {
            let slot = key_slot(args.at(index));
            let part = *places.entry(slot).or_insert_with(|| {
                commands.push((slot, vec![args.at(0)]));
                commands.len() - 1
            });
            commands[part].1.extend(args.from(index).take(step));
            parts.push(part);
        }
        let first = self.round.exchange.len();
        for (slot, part) in commands {
            let target = self.target(routes, Slots::One(slot), command.is_read)?;
            self.send(target, safety(command), 1, |out| encode_command(out, part));
        }
        self.round.splits.push(Split {
            items: first..self.round.exchange.len(),
            policy: command.policy,
            is_write: !command.is_read,
            parts,
        });
        Ok(())
    }

    fn gather_scan(&mut self, args: Args<'_>) -> Result<(), String> {
        let cursor = ScanCursor::from_number(parse_u64(args.at(1)).ok_or("ERR invalid cursor")?);
        let command: Vec<&[u8]> = [&b"PROXY"[..]].into_iter().chain(args.from(0)).collect();
        self.round
            .exchange
            .add(Target::Scan(cursor), Safety::Repeatable, 1, |out| encode_command(out, command));
        Ok(())
    }

    fn ping(&mut self, args: Args<'_>, only_listens: bool) -> Result<(), String> {
        match args.from(1).next() {
            _ if args.len() > 2 => return Err(refusals::arity("ping")),
            text if only_listens => self.answer(|reply| reply.bulks([b"pong", text.unwrap_or_default()])),
            Some(text) => self.answer(|reply| reply.bulk(text)),
            None => self.answer(|reply| reply.simple("PONG")),
        }
        Ok(())
    }

    pub(super) async fn finish_round(&mut self) {
        let Round { exchange, splits, window, has_write, has_replica_read } = &mut self.round;
        if exchange.len() == 0 {
            return;
        }
        // Reads among writes go to the master too, or they could overtake them.
        if std::mem::take(has_write) & std::mem::take(has_replica_read) {
            exchange.keep_to_masters();
        }
        exchange.run(&self.proxy, &self.links, self.client.id as usize).await;

        let mut reply = Reply::new(&mut self.wire.output, self.profile.protocol);
        let mut next = 0;
        for Split { items, policy, is_write, parts } in splits.drain(..) {
            (next..items.start).for_each(|index| reply.raw(exchange.reply(index)));
            next = items.end;
            let replies: Vec<_> = items.map(|index| exchange.frame(index)).collect();
            match merge::half_written(&replies).filter(|_| is_write) {
                Some(error) => error,
                None if policy == Policy::Join => merge::in_key_order(replies, &parts),
                None => policy.merge(replies),
            }
            .write(&mut reply);
        }
        (next..exchange.len()).for_each(|index| reply.raw(exchange.reply(index)));
        let fitting = ROUND_BYTES * exchange.len() / exchange.bytes().1.max(1);
        *window = fitting.clamp(1, (2 * exchange.len()).max(*window).min(MAX_WINDOW));
        exchange.clear();
    }
}

pub fn safety(command: &Command) -> Safety {
    if command.is_repeatable { Safety::Repeatable } else { Safety::AtMostOnce }
}
