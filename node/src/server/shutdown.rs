//! `SHUTDOWN` and signals: stop writes, let replicas catch up or take over, save, exit.

use std::io;
use std::time::Instant;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Reply};
use tokio::signal::unix::{SignalKind, signal};

use super::Server;
use crate::client::ClientId;
use crate::dispatch::Wait;
use crate::dispatch::pause::{Purpose, Scope};
use crate::hooks;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("shutdown", -1, shutdown)
    .flags(&[Admin, NoScript, Loading, Stale, NoMulti, AllowBusy])
    .summary("Hands over, saves and stops the node.")];

const FAILED: Error = Error::new("ERR Errors trying to SHUTDOWN. Check logs.");

#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// `None` saves if there are save points.
    pub save: Option<bool>,
    /// Wait for no replica.
    pub now: bool,
    /// Exit even if saving fails.
    pub force: bool,
}

pub(super) struct Stopping {
    request: Request,
    deadline: Instant,
    callers: Vec<ClientId>,
}

pub(super) fn on_signals(server: &Server) -> io::Result<()> {
    let _runtime = server.runtime.enter();
    // An interrupt often stops a whole cluster, and then nobody is left to hand over to.
    for (kind, now) in [(SignalKind::terminate(), false), (SignalKind::interrupt(), true)] {
        let (mut signals, executor) = (signal(kind)?, server.handle());
        server.runtime.spawn(async move {
            while signals.recv().await.is_some() {
                tracing::info!("Received a signal to stop");
                executor.run(move |server| {
                    server.begin_shutdown(Request { now: now || server.is_stopping(), ..Request::default() })
                });
            }
        });
    }
    Ok(())
}

fn shutdown(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() == 2 && args.is(1, "abort") {
        if !server.is_stopping() {
            return Err(Error::new("ERR No shutdown in progress."));
        }
        server.abort_shutdown();
        reply.ok();
        return Ok(());
    }
    let (mut rest, mut request) = (args.rest(1), Request::default());
    while !rest.is_empty() {
        match rest.choice(&[("save", true), ("nosave", false)]) {
            Some(save) if request.save != Some(!save) => request.save = Some(save),
            None if rest.flag("now") => request.now = true,
            None if rest.flag("force") => request.force = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if let Some(busy) = &server.dispatch.busy {
        // Half a script must not reach the disk.
        if request.save != Some(false) {
            return Err(busy.clone());
        }
        server.exit(request);
        return Err(FAILED);
    }
    server.begin_shutdown(request);
    server.suspend(id, Wait::until_answered());
    server.stopping.iter_mut().for_each(|stopping| stopping.callers.push(id));
    Ok(())
}

impl Server {
    pub fn is_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    pub fn begin_shutdown(&mut self, request: Request) {
        let deadline = self.clock.now() + self.config.server.shutdown_timeout;
        self.stopping.get_or_insert(Stopping { request, deadline, callers: Vec::new() }).request = request;
        self.pause(Purpose::Shutdown, Scope::Writes, None);
    }

    pub(super) fn continue_shutdown(&mut self) {
        let Some(Stopping { request, deadline, .. }) = self.stopping else { return };
        if request.now || self.clock.now() >= deadline || hooks::ready_to_stop(self) {
            self.exit(request);
            self.abort_shutdown();
        }
    }

    /// Returns only if the data could not be saved.
    fn exit(&mut self, request: Request) {
        if let Err(cause) = hooks::stop(self, request) {
            tracing::error!("Cannot shut down safely: {cause}");
            if !request.force {
                return;
            }
        }
        self.flush_output();
        self.net.stop_listening();
        if let Some(Err(error)) = self.config.server.pid_file.as_ref().map(std::fs::remove_file) {
            tracing::warn!("Cannot remove the pidfile: {error}");
        }
        tracing::info!("Picket has stopped");
        std::process::exit(0)
    }

    fn abort_shutdown(&mut self) {
        self.unpause(Purpose::Shutdown);
        for caller in self.stopping.take().into_iter().flat_map(|stopping| stopping.callers) {
            self.fail_wait(caller, &FAILED);
        }
    }
}
