//! Transactions. Commands queue in the proxy and go out in one piece, so only `WATCH` needs a link of its own.

use std::sync::Arc;

use picket_proto::refusals;
use picket_proto::resp::encode_command;
use picket_proto::slot::key_slot;

use super::{Handling, Outcome, Session};
use crate::routes::{Routes, Target};
use crate::table::{Args, Command, Slots};
use crate::upstream::{Exchange, Link, Links, Safety};

#[derive(Default)]
pub struct Transaction {
    commands: Vec<u8>,
    count: usize,
    slots: Slots,
    may_write: bool,
    pub is_aborted: bool,
}

impl Transaction {
    fn safety(&self) -> Safety {
        if self.may_write { Safety::AtMostOnce } else { Safety::Repeatable }
    }

    fn write(&self, out: &mut Vec<u8>) {
        encode_command(out, ["MULTI"]);
        out.extend_from_slice(&self.commands);
        encode_command(out, ["EXEC"]);
    }
}

pub struct Watch {
    links: Arc<Links>,
    /// The connection that watches. `None` if keys were watched on more than one, after a failover.
    link: Option<Arc<Link>>,
    slots: Slots,
}

impl Session {
    /// Returns false for a command that must run alone.
    pub(super) fn gather_in_transaction(
        &mut self,
        command: &Command,
        routes: &Routes,
        args: Args<'_>,
    ) -> Result<bool, String> {
        let Some(transaction) = &mut self.transaction else {
            if command.handling != Handling::Multi {
                return Err(format!("ERR {} without MULTI", command.name.to_uppercase()));
            }
            self.transaction = Some(Transaction::default());
            self.answer(|reply| reply.ok());
            return Ok(true);
        };
        match (command.handling, command.name.as_str()) {
            (Handling::Discard, _) => self.transaction = None,
            (Handling::Exec, _) if self.watch.is_none() => return self.gather_exec(routes).map(|()| true),
            (Handling::Exec, _) | (_, "quit" | "reset") => {}
            (Handling::FanOut, _) if routes.shards.len() > 1 => {
                return Err(format!(
                    "ERR '{}' spans shards, so it cannot be part of a transaction",
                    command.name
                ));
            }
            (
                Handling::Forward
                | Handling::Eval
                | Handling::Publish
                | Handling::Ping
                | Handling::Blocking
                | Handling::FanOut,
                _,
            )
            | (_, "unwatch") => {
                // The node cannot be given a script once the transaction is running.
                let script =
                    (command.name == "evalsha").then(|| self.proxy.scripts.find(args.at(1))).flatten();
                match &script {
                    Some(script) => encode_command(
                        &mut transaction.commands,
                        [&b"EVAL"[..], script].into_iter().chain(args.from(2)).collect::<Vec<_>>(),
                    ),
                    None => encode_command(&mut transaction.commands, args.from(0)),
                }
                transaction.count += 1;
                transaction.slots = transaction.slots.and(command.slots(args));
                transaction.may_write |= !command.is_repeatable;
                if transaction.commands.len() > self.proxy.config.query_buffer_limit {
                    self.is_closing = true;
                    return Err("ERR the transaction passes client-query-buffer-limit".to_owned());
                }
                self.answer(|reply| reply.simple("QUEUED"));
                return Ok(true);
            }
            _ => return Err(refusals::not_in_transaction(&command.name)),
        }
        Ok(false)
    }

    fn take_transaction(&mut self, routes: &Routes, watched: Slots) -> Result<(Transaction, Target), String> {
        let transaction = self
            .transaction
            .take()
            .filter(|transaction| !transaction.is_aborted)
            .ok_or(refusals::EXEC_ABORTED)?;
        let target = self.target(routes, watched.and(transaction.slots), !transaction.may_write)?;
        Ok((transaction, target))
    }

    fn gather_exec(&mut self, routes: &Routes) -> Outcome {
        let (transaction, target) = self.take_transaction(routes, Slots::None)?;
        self.send(target, transaction.safety(), transaction.count + 2, |out| transaction.write(out));
        self.use_up_caching();
        Ok(())
    }

    pub(super) async fn exec_watched(&mut self) -> Outcome {
        let (routes, watched) =
            (self.routes.borrow().clone(), self.watch.as_ref().map_or(Slots::None, |watch| watch.slots));
        let mut exchange = Exchange::default();
        let prepared = self.take_transaction(&routes, watched).map(|(transaction, target)| {
            exchange.add(target, transaction.safety(), transaction.count + 2, |out| transaction.write(out))
        });
        if let (Ok(_), Some(link)) = (&prepared, self.watch.as_ref().and_then(|watch| watch.link.as_ref())) {
            exchange.run_on(&self.proxy, link).await;
        }
        self.release_watch();
        match exchange.reply(prepared?) {
            // The keys are no longer watched, so the client must read them again, as after any change.
            [] => self.reply().null_array(),
            reply => self.reply().raw(reply),
        }
        Ok(())
    }

    pub(super) async fn watch(&mut self, args: Args<'_>) -> Outcome {
        let earlier = self.watch.as_ref().map_or(Slots::None, |watch| watch.slots);
        let slots = args.from(1).fold(earlier, |slots, key| slots.and(Slots::One(key_slot(key))));
        let routes = self.routes.borrow().clone();
        let target = self.target(&routes, slots, true)?;
        let links = self.watch.as_ref().map_or_else(|| self.own_links(), |watch| watch.links.clone());
        let mut exchange = Exchange::default();
        let item = exchange.add(target, Safety::Repeatable, 1, |out| encode_command(out, args.from(0)));
        exchange.keep_to_masters();
        exchange.run(&self.proxy, &links, 0).await;
        if let Some(error) = exchange.frame(item).as_error() {
            return Err(error.to_owned());
        }
        let is_same = |link: &Arc<Link>| {
            self.watch
                .as_ref()
                .is_none_or(|watch| watch.link.as_ref().is_some_and(|old| Arc::ptr_eq(old, link)))
        };
        self.watch = Some(Watch { links, link: exchange.last_link.take().filter(is_same), slots });
        self.reply().ok();
        Ok(())
    }

    pub(super) fn release_watch(&mut self) {
        // Without one link that holds all the watches, the set is closed instead of being used again.
        if let Some(Watch { links, link: Some(link), .. }) = self.watch.take() {
            drop(link.submit(1, |out| encode_command(out, ["PROXY", "UNWATCH"])));
            self.proxy.pool.give_back(links);
        }
    }

    /// Links that no other client uses meanwhile.
    pub(super) fn own_links(&self) -> Arc<Links> {
        if self.tracking.is_some() { self.links.clone() } else { self.proxy.pool.borrow(&self.profile) }
    }

    /// The watching connection has the old user, database or protocol, so the next `EXEC` must fail.
    pub(super) fn spoil_watch(&mut self) {
        self.watch.iter_mut().for_each(|watch| watch.link = None);
    }
}
