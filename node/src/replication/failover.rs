//! `FAILOVER`: a standalone master pauses, lets a replica catch up, and changes places with it.

use std::time::{Duration, Instant};

use picket_commands::{Args, Error, Reply};

use super::replica::Purpose;
use super::settings::Endpoint;
use crate::client::ClientId;
use crate::dispatch::pause::{self, Scope};
use crate::server::Server;

#[derive(Default)]
pub struct Failover {
    /// `None` takes the first replica to catch up.
    target: Option<Endpoint>,
    deadline: Option<Instant>,
    /// Go ahead at the deadline, though the target lacks writes.
    force: bool,
}

/// `master_failover_state`.
pub fn state(server: &Server) -> &'static str {
    match &server.replication.failover {
        None => "no-failover",
        Some(_) if server.replication.is_replica() => "failover-in-progress",
        Some(_) => "waiting-for-sync",
    }
}

pub fn failover(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if server.is_cluster() {
        return Err(Error::new("ERR FAILOVER not allowed in cluster mode."));
    }
    if args.len() == 2 && args.is(1, "abort") {
        if server.replication.failover.is_none() {
            return Err(Error::new("ERR No failover in progress."));
        }
        abort(server, "FAILOVER ABORT");
    } else {
        let failover = parse(args, server.clock.now())?;
        check(server, &failover)?;
        server.replication.stream.record_command(&["REPLCONF", "GETACK", "*"]);
        server.replication.failover = Some(failover);
        server.pause(pause::Purpose::Failover, Scope::Writes, None);
    }
    reply.ok();
    Ok(())
}

fn parse(args: Args<'_>, now: Instant) -> Result<Failover, Error> {
    let (mut rest, mut failover) = (args.rest(1), Failover::default());
    while !rest.is_empty() {
        if failover.deadline.is_none() && rest.option("timeout", 1) {
            let millis = u64::try_from(rest.integer()?).ok().filter(|millis| *millis > 0);
            let deadline = millis.and_then(|millis| now.checked_add(Duration::from_millis(millis)));
            failover.deadline =
                Some(deadline.ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?);
        } else if failover.target.is_none() && rest.option("to", 2) {
            let host = String::from_utf8_lossy(rest.value()?).into_owned();
            failover.target =
                Some(Endpoint { host, port: rest.integer()?.try_into().map_err(|_| Error::NOT_INTEGER)? });
        } else if !failover.force && rest.flag("force") {
            failover.force = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    Ok(failover)
}

fn check(server: &Server, wanted: &Failover) -> Result<(), Error> {
    let replication = &server.replication;
    let target =
        wanted.target.as_ref().map(|target| replication.replicas.iter().find(|it| it.endpoint == *target));
    Err(Error::new(match target {
        _ if replication.failover.is_some() => "ERR FAILOVER already in progress.",
        _ if replication.is_replica() => "ERR FAILOVER is not valid when server is a replica.",
        _ if replication.replicas.is_empty() => "ERR FAILOVER requires connected replicas.",
        _ if wanted.force && (wanted.deadline.is_none() || target.is_none()) => {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "ERR FAILOVER target replica is not online.",
        _ => return Ok(()),
    }))
}

/// Takes the next step, if a replica has caught up or time has run out.
pub fn proceed(server: &mut Server) {
    let replication = &server.replication;
    let Some(failover) = replication.failover.as_ref().filter(|_| !replication.is_replica()) else { return };
    let is_late = failover.deadline.is_some_and(|deadline| deadline <= server.clock.now());
    let ready = replication.replicas.online().find(|replica| {
        replica.acknowledged >= super::offset(server)
            && failover.target.as_ref().is_none_or(|target| *target == replica.endpoint)
    });
    let forced = failover.target.as_ref().filter(|_| is_late && failover.force);
    match ready.map(|replica| &replica.endpoint).or(forced).cloned() {
        Some(successor) => super::follow(server, successor, Purpose::Failover),
        None if is_late => abort(server, "no replica caught up in time"),
        None => {}
    }
}

pub fn end(server: &mut Server) {
    server.replication.failover = None;
    server.unpause(pause::Purpose::Failover);
}

pub fn abort(server: &mut Server, cause: &str) {
    tracing::warn!("The failover is called off: {cause}");
    if server.replication.is_replica() {
        super::lead(server);
    }
    end(server);
}
