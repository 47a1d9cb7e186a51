//! The commands that bring a replica, or a reader of the append-only file, to the same data.

use picket_keyspace::Key;
use picket_proto::resp::encode_command;
use picket_proto::slot::Slot;

use super::Db;
use crate::Args;

const KEPT_BYTES: usize = 1 << 20;
const KEPT_COMMANDS: usize = 1 << 14;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Effect<'a> {
    pub db: usize,
    /// `None` for a command that is about no one slot, such as a flush.
    pub slot: Option<Slot>,
    /// One command, in RESP.
    pub command: &'a [u8],
}

#[derive(Default)]
pub struct Effects {
    bytes: Vec<u8>,
    /// Each command's end in `bytes`, database and slot.
    commands: Vec<(usize, usize, Option<Slot>)>,
    /// How many of the commands delete an expired or evicted key.
    discards: usize,
}

impl Effects {
    #[inline]
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.commands.is_empty()
    }

    /// Whether the commands must be applied all or none. Expiry and eviction alone need no transaction.
    #[inline]
    pub fn is_compound(&self) -> bool {
        self.len() > 1 && self.len() > self.discards
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Effect<'_>> {
        let mut start = 0;
        self.commands.iter().map(move |&(end, db, slot)| Effect {
            db,
            slot,
            command: &self.bytes[std::mem::replace(&mut start, end)..end],
        })
    }

    #[inline]
    pub fn push<I>(&mut self, db: usize, slot: Option<Slot>, args: I)
    where
        I: IntoIterator<IntoIter: ExactSizeIterator, Item: AsRef<[u8]>>,
    {
        encode_command(&mut self.bytes, args);
        self.commands.push((self.bytes.len(), db, slot));
    }

    #[inline]
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.commands.clear();
        self.discards = 0;
        self.bytes.shrink_to(KEPT_BYTES);
        self.commands.shrink_to(KEPT_COMMANDS);
    }
}

impl Db {
    /// Effects are recorded only while someone needs them.
    #[inline]
    pub fn set_replicating(&mut self, is_on: bool) {
        self.is_replicating = is_on;
    }

    #[inline]
    pub fn is_replicating(&self) -> bool {
        self.is_replicating
    }

    /// Replicates `args` in place of the running command. Call it again for each further command.
    #[inline]
    pub fn replicate_as(&mut self, args: &[&[u8]]) {
        if self.is_replicating {
            self.running.replacements.push(self.selected, None, args);
        }
    }

    /// Adds a command to the effects at once, ahead of the running command's own.
    pub fn propagate<I>(&mut self, slot: Option<Slot>, args: I)
    where
        I: IntoIterator<IntoIter: ExactSizeIterator, Item: AsRef<[u8]>>,
    {
        if self.is_replicating {
            self.effects.push(self.selected, slot, args);
        }
    }

    pub(super) fn propagate_discard(&mut self, key: Key<'_>, is_lazy: bool) {
        self.propagate(Some(key.slot()), [if is_lazy { &b"UNLINK"[..] } else { b"DEL" }, key.bytes()]);
        self.effects.discards += usize::from(self.is_replicating);
    }

    /// Reads leave effects too, when they delete an expired key.
    #[inline]
    pub fn effects(&self) -> &Effects {
        &self.effects
    }

    /// Moves the effects so far into `effects`, whose old content goes and whose memory is used again.
    #[inline]
    pub fn take_effects(&mut self, effects: &mut Effects) {
        effects.clear();
        std::mem::swap(&mut self.effects, effects);
    }

    /// Replacements wait until now, so that they follow the deletion of any expired key that they met.
    pub(super) fn record_effects(&mut self, verbatim: Option<Args<'_>>) {
        let (slot, replacements) = (self.running.slot.take(), &mut self.running.replacements);
        if !replacements.is_empty() {
            for Effect { db, command, .. } in replacements.iter() {
                self.effects.bytes.extend_from_slice(command);
                self.effects.commands.push((self.effects.bytes.len(), db, slot));
            }
            replacements.clear();
        } else if let Some(args) = verbatim {
            self.effects.push(self.selected, slot, args.iter());
        }
    }
}
