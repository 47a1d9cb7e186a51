//! Commands that may keep a link waiting, and so get one of their own: blocking pops and reads, and `WAIT`.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::time::{Duration, Instant};

use picket_proto::number::parse_f64;
use picket_proto::resp::encode_command;

use super::Session;
use super::mail::Interruption;
use crate::merge::Policy;
use crate::proxy::{Proxy, lock};
use crate::routes::Target;
use crate::table::{Args, Command};
use crate::upstream::{Exchange, Links, Patience, Safety, UNSERVED};

/// An attempt that lasted this long was blocked, not refused.
const WAS_BLOCKED: Duration = Duration::from_millis(500);

/// Where a blocking command has its timeout, and how many of its units make a second. `None` if it will not block.
pub fn timeout_index(command: &Command, args: Args<'_>) -> Option<(usize, f64)> {
    match command.name.as_str() {
        name @ ("xread" | "xreadgroup") => {
            let mut index = 1;
            // Options come with their values, which could themselves be spelt "block".
            while index + 1 < args.len() && !args.is(index, "streams") && !args.is(index, "block") {
                index += if name == "xreadgroup" && args.is(index, "group") {
                    3
                } else {
                    2 - usize::from(args.is(index, "noack"))
                };
            }
            (index + 1 < args.len() && args.is(index, "block")).then_some((index + 1, 1000.0))
        }
        "blmpop" | "bzmpop" => Some((1, 1.0)),
        _ => Some((args.len() - 1, 1.0)),
    }
}

impl Session {
    pub(super) async fn block(&mut self, command: &Command, args: Args<'_>) -> io::Result<()> {
        let routes = self.routes.borrow().clone();
        let target = match self.target(&routes, command.slots(args), false) {
            Ok(target) => target,
            Err(error) => {
                self.reply().error(error);
                return Ok(());
            }
        };
        let (proxy, links) = (self.proxy.clone(), self.proxy.pool.borrow(&self.profile));
        let waiting = follow_slot(&proxy, &links, target, args, timeout_index(command, args));
        if let Some(exchange) = self.attend(waiting).await? {
            self.reply().raw(exchange.reply(0));
            proxy.pool.give_back(links);
        }
        Ok(())
    }

    /// `WAIT` and `WAITAOF` ask each shard that the client has written to, and give the lowest counts.
    pub(super) async fn wait_for_copies(&mut self, args: Args<'_>) -> io::Result<()> {
        let routes = self.routes.borrow().clone();
        let wanted =
            routes.shards.iter().filter(|shard| self.written.is_empty() || self.written.contains(&shard.id));
        let mut exchange = Exchange::default();
        for target in wanted.map(|shard| Target::Master(shard.id)) {
            exchange.add(target, Safety::Repeatable, 2, |out| {
                encode_command(out, ["PROXY", "WRITTEN"]);
                encode_command(out, args.from(0));
            });
        }
        let (proxy, links) = (self.proxy.clone(), self.proxy.pool.borrow(&self.profile));
        if self.attend(exchange.run(&proxy, &links, 0)).await?.is_some() {
            Policy::Min
                .merge((0..exchange.len()).map(|index| exchange.frame(index)).collect())
                .write(&mut self.reply());
            proxy.pool.give_back(links);
        }
        Ok(())
    }

    /// Awaits `work` while sending earlier replies and pushes, and noticing if the client leaves.
    /// `None` if it was cut short, and then the client has its reply, and the links must be closed.
    async fn attend<T>(&mut self, work: impl Future<Output = T>) -> io::Result<Option<T>> {
        let (mut work, client) = (pin!(work), self.client.clone());
        lock(&client.description).is_blocked = true;
        let outcome = loop {
            tokio::select! {
                biased;
                gone = poll_fn(|cx| self.wire.poll_gone(cx)) => gone?,
                done = &mut work => break Some(done),
                () = poll_fn(|cx| client.poll_mail(cx)) => {}
            }
            match self.read_mail() {
                Some(Interruption::Error) => {
                    self.reply().error("UNBLOCKED client unblocked via CLIENT UNBLOCK")
                }
                Some(Interruption::Timeout) => self.reply().null_array(),
                None if self.is_closing => {}
                None => continue,
            }
            break None;
        };
        lock(&client.description).is_blocked = false;
        Ok(outcome)
    }
}

/// Blocks on the slot's master, and on its successors for what is left of the timeout.
async fn follow_slot(
    proxy: &Proxy,
    links: &Links,
    target: Target,
    args: Args<'_>,
    timeout: Option<(usize, f64)>,
) -> Exchange {
    let mut exchange = Exchange::default();
    // A pop that was lost with its master is gone whether or not the client is told, so the wait goes on.
    // A move is different: a second one would leave the first element where nobody looks for it.
    let moves = args.is(0, "blmove") || args.is(0, "brpoplpush");
    let safety = if moves { Safety::AtMostOnce } else { Safety::Repeatable };
    let item = exchange.add(target, safety, 1, |out| encode_command(out, args.from(0)));
    let (started, mut patience) = (Instant::now(), Patience::default());
    let timeout = timeout.and_then(|(index, per_second)| {
        Some((index, per_second, parse_f64(args.at(index)).filter(|total| *total > 0.0)?))
    });
    loop {
        let (routes, attempted) = (proxy.routes.borrow().clone(), Instant::now());
        exchange.attempt(proxy, &routes, links, 0).await;
        if exchange.unanswered() == 0 {
            return exchange;
        }
        if attempted.elapsed() > WAS_BLOCKED {
            patience = Patience::default();
        }
        if !patience.wait(proxy, &routes).await {
            exchange.fail(item, UNSERVED);
            return exchange;
        }
        if let Some((index, per_second, total)) = timeout {
            let millis = ((total / per_second - started.elapsed().as_secs_f64()) * 1000.0).ceil().max(1.0);
            let left = (millis * per_second / 1000.0).to_string();
            let args = args
                .from(0)
                .enumerate()
                .map(|(place, arg)| if place == index { left.as_bytes() } else { arg });
            exchange.rewrite(item, |out| encode_command(out, args));
        }
    }
}
