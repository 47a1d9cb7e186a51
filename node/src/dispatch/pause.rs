//! Pauses: commands wait unexecuted, and nothing expires, so that the data stands still.

use std::time::Instant;

use picket_commands::{Flag, Flags};

use crate::server::Server;

/// Who wants the pause. Each ends its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Client,
    Failover,
    Shutdown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Writes,
    Everything,
}

struct Pause {
    purpose: Purpose,
    scope: Scope,
    /// `None` is until it is lifted.
    end: Option<Instant>,
}

#[derive(Default)]
pub struct Pauses(Vec<Pause>);

impl Pauses {
    #[inline]
    pub fn any(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn scope(&self) -> Option<Scope> {
        self.0.iter().map(|pause| pause.scope).max()
    }

    /// Whether a command with these flags must wait.
    #[inline]
    pub fn hold(&self, flags: Flags) -> bool {
        self.any()
            && (flags.has(Flag::Write)
                || flags.has(Flag::MayReplicate)
                || self.scope() == Some(Scope::Everything))
    }

    pub fn next_end(&self) -> Option<Instant> {
        self.0.iter().filter_map(|pause| pause.end).min()
    }
}

impl Server {
    /// A second pause for the same purpose can only widen and lengthen the first.
    pub fn pause(&mut self, purpose: Purpose, scope: Scope, end: Option<Instant>) {
        match self.pauses.0.iter_mut().find(|pause| pause.purpose == purpose) {
            Some(pause) => {
                (pause.scope, pause.end) = (pause.scope.max(scope), pause.end.zip(end).map(|(a, b)| a.max(b)))
            }
            None => self.pauses.0.push(Pause { purpose, scope, end }),
        }
        self.refresh_db_mode();
    }

    pub fn unpause(&mut self, purpose: Purpose) {
        self.end_pauses(|pause| pause.purpose == purpose);
    }

    pub(crate) fn end_due_pauses(&mut self) {
        let now = self.clock.now();
        self.end_pauses(|pause| pause.end.is_some_and(|end| end <= now));
    }

    fn end_pauses(&mut self, is_over: impl Fn(&Pause) -> bool) {
        if self.pauses.0.iter().any(&is_over) {
            self.pauses.0.retain(|pause| !is_over(pause));
            self.refresh_db_mode();
            self.wake_parked();
        }
    }
}
