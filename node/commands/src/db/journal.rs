//! The changes that the server has yet to act on.

use picket_keyspace::{Key, KeyList};

use super::{Db, Event};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    Key {
        db: usize,
        key: Key<'a>,
        event: Event,
    },
    /// One database was emptied or, with `None`, all were emptied or replaced.
    Flush(Option<usize>),
    Swap(usize, usize),
}

enum Line {
    /// About the next of the journal's keys.
    Key {
        db: usize,
        event: Event,
    },
    Other(Change<'static>),
}

#[derive(Default)]
pub struct Journal {
    lines: Vec<Line>,
    keys: KeyList,
}

impl Journal {
    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let mut keys = self.keys.iter();
        self.lines.iter().filter_map(move |line| match *line {
            Line::Key { db, event } => keys.next().map(|key| Change::Key { db, key, event }),
            Line::Other(change) => Some(change),
        })
    }
}

impl Db {
    /// Changes are journaled only while someone needs them.
    #[inline]
    pub fn set_journaling(&mut self, is_on: bool) {
        self.is_journaling = is_on;
    }

    #[inline]
    pub fn has_journal(&self) -> bool {
        !self.journal.lines.is_empty()
    }

    /// Moves the changes so far into `journal`, whose old content goes and whose memory is used again.
    pub fn take_journal(&mut self, journal: &mut Journal) {
        journal.lines.clear();
        journal.lines.shrink_to(4096);
        journal.keys.clear();
        std::mem::swap(&mut self.journal, journal);
    }

    /// Journals an event. Writes journal their own; this is for a command that has a second one.
    #[inline]
    pub fn notify(&mut self, key: Key<'_>, event: Event) {
        if self.is_journaling {
            self.journal_key(key, event);
        }
    }

    fn journal_key(&mut self, key: Key<'_>, event: Event) {
        self.journal.lines.push(Line::Key { db: self.selected, event });
        self.journal.keys.push(key);
    }

    pub(super) fn journal_databases(&mut self, change: Change<'static>) {
        if self.is_journaling {
            self.journal.lines.push(Line::Other(change));
        }
    }
}
