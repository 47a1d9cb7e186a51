//! How a client becomes a replica: `REPLAUTH`, `REPLCONF`, then `PSYNC` or `SYNC`.

use picket_commands::{Args, Error, Reply, excerpt};
use picket_control::NodeId;
use picket_control::address::is_valid_host;
use picket_proto::number::parse_u64;
use picket_rdb::Dialect;
use picket_replication::shard::{Event, Process, Reign};
use picket_replication::{END_MARK_LENGTH, Position};

use super::spill::Spill;
use super::{Application, Phase, Replica, feed};
use crate::acl::Login;
use crate::client::{ClientId, Kind, Modes};
use crate::replication::settings::Endpoint;
use crate::replication::{self, replica, shard};
use crate::server::Server;
use crate::{hooks, persistence};

const NO_MASTER_LINK: Error = Error::new("NOMASTERLINK Can't SYNC while not connected with my master");

/// `REPLAUTH cluster node incarnation reign secret`.
pub fn replauth(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let cluster =
        server.cluster.as_ref().ok_or(Error::new("ERR This instance has cluster support disabled"))?;
    let security = cluster.security();
    if security.secret.is_some() && !security.is_secret(args.at(5)) {
        return Err(Error::new("WRONGPASS the cluster-secret is not this node's"));
    }
    if cluster.topology().cluster_id.is_none_or(|ours| ours.to_string().as_bytes() != args.at(1)) {
        return Err(Error::new("ERR this node belongs to another cluster"));
    }
    let node = NodeId::from_hex(args.at(2)).map_err(|_| Error::SYNTAX)?;
    let number = |index| parse_u64(args.at(index)).ok_or(Error::NOT_INTEGER);
    let member = (Process { node, incarnation: number(3)? }, Reign(number(4)?));
    if security.secret.is_some() {
        let client = &mut server.clients[id];
        // Whoever has the secret can rewrite the users through the sentinels, so none restricts it.
        (client.login, client.authenticated) = (Login::default(), true);
    }
    application(server, id).member = Some(member);
    reply.ok();
    Ok(())
}

pub fn replconf(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    // Neither of these is answered.
    if args.len() > 1 && args.is(1, "ack") {
        let number = |index| args.get(index).and_then(parse_u64);
        let synced = number(4).filter(|_| args.is(3, "fack"));
        number(2).into_iter().for_each(|offset| super::acknowledged(server, id, offset, synced));
        return Ok(());
    }
    if args.len() > 1 && args.is(1, "getack") {
        replica::note_request_for_progress(server);
        return Ok(());
    }
    for index in (1..args.len()).step_by(2) {
        set_option(application(server, id), args, index)?;
    }
    reply.ok();
    Ok(())
}

fn application(server: &mut Server, id: ClientId) -> &mut Application {
    server.replication.replicas.applicants.entry(id).or_default()
}

fn set_option(application: &mut Application, args: Args<'_>, index: usize) -> Result<(), Error> {
    let value = index + 1;
    match &args.at(index).to_ascii_lowercase()[..] {
        b"listening-port" => application.port = args.integer_in(value, 0..=u16::MAX.into())? as u16,
        b"ip-address" => {
            let ip = str::from_utf8(args.at(value)).ok().filter(|ip| is_valid_host(ip));
            application.ip = Some(
                ip.ok_or(Error::new("ERR REPLCONF ip-address is not a host name or an address"))?.into(),
            );
        }
        b"capa" => {
            application.reads_end_mark |= args.is(value, "eof");
            application.reads_new_id |= args.is(value, "psync2");
        }
        // Only Valkey says its version, and has had an RDB format of its own since 9.
        b"version" => {
            let major = args.at(value).split(|byte| *byte == b'.').next().and_then(parse_u64);
            application.is_valkey = major >= Some(9);
        }
        b"rdb-only" => application.wants_snapshot_only = args.integer_in(value, 0..=1)? == 1,
        _ => return Err(format!("ERR Unrecognized REPLCONF option: {}", excerpt(args.at(index))).into()),
    }
    Ok(())
}

pub fn sync(server: &mut Server, id: ClientId, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    attach(server, id, Request::Sync)
}

/// `PSYNC id first-byte [FAILOVER]`.
pub fn psync(server: &mut Server, id: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let position = Position::from_psync(args.at(1), args.integer(2)?);
    if args.len() > 3 && args.is(3, "failover") {
        if !server.replication.is_replica() || server.is_cluster() {
            return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if position.map(|position| position.id) != Some(server.replication.stream.history.id) {
            return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
        }
        replication::lead(server);
    }
    attach(server, id, Request::Psync(position))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Request {
    Sync,
    Psync(Option<Position>),
}

fn attach(server: &mut Server, id: ClientId, request: Request) -> Result<(), Error> {
    if server.clients[id].kind != Kind::Normal {
        return Ok(());
    }
    let application = server.replication.replicas.applicants.remove(&id).unwrap_or_default();
    check_can_serve(server, &application)?;
    if !server.replication.is_replica() {
        server.replication.stream.is_active = true;
        server.replication.stream.claim();
        hooks::refresh_effects(server);
    }
    feed::seal(server);

    let peer_ip = || {
        server.clients[id].peer().map_or_else(|| "?".to_owned(), |peer| peer.ip().to_canonical().to_string())
    };
    let endpoint = Endpoint { host: application.ip.clone().unwrap_or_else(peer_ip), port: application.port };
    let resumed = match request {
        Request::Psync(Some(position)) => try_to_continue(server, &endpoint, position),
        Request::Psync(None) | Request::Sync => None,
    };
    let (stream_id, offset) = (server.replication.stream.history.id, replication::offset(server));
    let (phase, answer) = match (resumed, request) {
        (Some(_), _) if application.reads_new_id => (Phase::Online, format!("+CONTINUE {stream_id}\r\n")),
        (Some(_), _) => (Phase::Online, "+CONTINUE\r\n".to_owned()),
        (None, Request::Sync) => (begin_snapshot(server, &endpoint, &application)?, String::new()),
        (None, Request::Psync(_)) => (
            begin_snapshot(server, &endpoint, &application)?,
            format!("+FULLRESYNC {stream_id} {offset}\r\n"),
        ),
    };
    // From here on its output is the stream, in which a reply has no place.
    let client = &mut server.clients[id];
    client.kind = Kind::Replica;
    client.modes.insert(Modes::REPLY_OFF);
    server.send(id, |output| output.raw(answer.as_bytes()));
    if let Phase::Snapshot { mark, .. } = &phase {
        server.send(id, |output| output.raw(format!("$EOF:{mark}\r\n").as_bytes()));
    }

    let process = application.member.map(|(process, _)| process);
    let replicas = &mut server.replication.replicas;
    // The new link takes the place of one whose end has not been noticed, so the member never counts as gone.
    for old in
        replicas.ids(|replica| replica.member.as_ref().is_some_and(|(known, _)| Some(*known) == process))
    {
        server.replication.replicas.attached.remove(&old);
        server.close(old);
    }
    let replica = Replica {
        endpoint,
        acknowledged: resumed.unwrap_or(0),
        synced: None,
        phase,
        next: resumed.unwrap_or(offset),
        spill: Spill::new(server.config.server.dir.clone().into()),
        heard_at: server.clock.now(),
        traffic: 0,
        awaits_drain: false,
        is_mute: request == Request::Sync,
        wants_snapshot_only: application.wants_snapshot_only,
        member: process.and_then(|process| Some((process, shard::start_renewal(server, process)?))),
    };
    if server.replication.replicas.is_empty() {
        server.replication.pinged_at = server.clock.now();
    }
    server.replication.replicas.attached.insert(id, replica);
    process.into_iter().for_each(|process| shard::step(server, Event::Attached(process, resumed)));
    Ok(())
}

fn check_can_serve(server: &Server, application: &Application) -> Result<(), Error> {
    let replication = &server.replication;
    if replication.failover.is_some() {
        return Err(Error::new("NOMASTERLINK Can't SYNC while failing over"));
    }
    if replication.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
        return Err(NO_MASTER_LINK);
    }
    match (&replication.shard, application.member) {
        (Some(shard), Some((process, reign))) if !shard.expects(process, reign) => {
            Err(Error::new("TRYAGAIN this node does not know the caller as its replica"))
        }
        (Some(shard), None) if shard.is_frozen() && !replication.is_replica() => Err(NO_MASTER_LINK),
        _ => Ok(()),
    }
}

fn try_to_continue(server: &mut Server, endpoint: &Endpoint, position: Position) -> Option<u64> {
    let replication::Replication { stream, stats, .. } = &mut server.replication;
    match stream.history.can_continue(position, &stream.backlog) {
        Ok(()) => {
            tracing::info!("Replica {endpoint} continues from offset {}", position.offset);
            stats.partial_syncs += 1;
            Some(position.offset)
        }
        Err(reason) => {
            tracing::info!("Replica {endpoint} cannot continue from offset {}: {reason}", position.offset);
            stats.refused_partial_syncs += 1;
            None
        }
    }
}

fn begin_snapshot(
    server: &mut Server,
    endpoint: &Endpoint,
    application: &Application,
) -> Result<Phase, Error> {
    let dialect = if application.is_valkey { Dialect::Valkey } else { server.config.persistence.dialect };
    let source = persistence::export(server, dialect)
        .map_err(|error| format!("ERR cannot take a snapshot: {error}"))?;
    let source = Some(source);
    tracing::info!("Replica {endpoint} gets a full sync at offset {}", replication::offset(server));
    server.replication.stats.full_syncs += 1;
    if !server.replication.is_replica() {
        // Not every reader heeds the snapshot's note of the selected database.
        server.replication.stream.db = None;
    }
    if !application.reads_end_mark {
        return Ok(Phase::Measuring { source, store: Spill::new(server.config.server.dir.clone().into()) });
    }
    let mark = hex::encode(rand::random::<[u8; END_MARK_LENGTH / 2]>());
    Ok(Phase::Snapshot { source, mark })
}
