//! What reaches a session unasked. It is read only between replies, so a push never splits or overtakes one.

use picket_proto::resp::Frame;

use super::Session;
use crate::registry::Event;

pub enum Interruption {
    Timeout,
    Error,
}

impl Session {
    /// Gives a `CLIENT UNBLOCK` back, for a caller that is blocked.
    pub(super) fn read_mail(&mut self) -> Option<Interruption> {
        let mut interruption = None;
        for event in self.client.take_mail() {
            match event {
                Event::Close => self.is_closing = true,
                Event::Unblock { with_error } => {
                    interruption = Some(if with_error { Interruption::Error } else { Interruption::Timeout })
                }
                Event::Invalidate(keys) => self.write_invalidation(&keys, true),
                Event::LinkLost { was_tracking } => {
                    self.needs_repair = true;
                    if was_tracking {
                        self.invalidate_all();
                    }
                }
                Event::Push(from, bytes) => match Frame::parse(&bytes) {
                    Ok(Some((Frame::Push(mut parts), _)))
                        if parts.first().and_then(Frame::as_str) == Some("invalidate") =>
                    {
                        self.invalidate(parts.pop().unwrap_or(Frame::Null));
                    }
                    Ok(Some((Frame::Push(parts), _))) => self.deliver(from, &parts),
                    _ => {}
                },
            }
        }
        if (self.subscriptions.any() || self.tracking.is_some())
            && self.wire.unsent() > self.proxy.config.push_buffer_limit
        {
            tracing::warn!(
                "Closing client {}: what it has not read passes client-push-buffer-limit",
                self.client.id
            );
            self.wire.discard_output();
            self.is_closing = true;
        }
        interruption
    }
}
