//! Where features join the core: their tables, and what they do at each point of a turn.
//!
//! A function here only calls out. On the hot path, a feature that is off costs one branch.

use picket_commands::Effects;
use picket_commands::{Args, Error, Flag, Flags, Group};
use picket_rdb::ReplicationPosition;

use crate::client::{self, Client, ClientId};
use crate::cluster;
use crate::config::{self, Config};
use crate::dispatch::{Admission, Call};
use crate::server::shutdown::Request as ShutdownRequest;
use crate::server::{self, Server};
use crate::table::{Row, ServerCommand};
use crate::{
    acl, diagnostics, info, introspection, memory, migration, persistence, pubsub, replication, scripting,
    transaction,
};

pub const FAMILIES: &[(Group, &[ServerCommand])] = &[
    (Group::Connection, acl::AUTH_COMMANDS),
    (Group::Cluster, cluster::ADMIN_COMMANDS),
    (Group::Cluster, cluster::SLOT_COMMANDS),
    (Group::Cluster, cluster::inspect::COMMANDS),
    (Group::Cluster, cluster::scan::COMMANDS),
    (Group::Cluster, migration::COMMANDS),
    (Group::Cluster, cluster::shared_settings::COMMANDS),
    (Group::Connection, client::commands::COMMANDS),
    (Group::Connection, client::handshake::COMMANDS),
    (Group::Connection, crate::proxied::COMMANDS),
    (Group::Generic, persistence::KEY_COMMANDS),
    (Group::PubSub, pubsub::COMMANDS),
    (Group::Scripting, scripting::FUNCTION_COMMANDS),
    (Group::Scripting, scripting::SCRIPT_COMMANDS),
    (Group::Server, acl::COMMANDS),
    (Group::Server, config::COMMANDS),
    (Group::Server, diagnostics::debug::COMMANDS),
    (Group::Server, diagnostics::latency::COMMANDS),
    (Group::Server, diagnostics::monitor::COMMANDS),
    (Group::Server, diagnostics::slowlog::COMMANDS),
    (Group::Server, info::COMMANDS),
    (Group::Server, introspection::COMMANDS),
    (Group::Server, memory::commands::COMMANDS),
    (Group::Server, memory::debug::COMMANDS),
    (Group::Server, persistence::COMMANDS),
    (Group::Server, replication::COMMANDS),
    (Group::Server, server::shutdown::COMMANDS),
    (Group::Transactions, transaction::COMMANDS),
];

/// What each feature adds to `INFO`, under the section's heading.
pub const INFO: &[(&str, info::Writer)] = &[
    ("Server", info::sections::server),
    ("Clients", info::sections::clients),
    ("Stats", info::sections::stats),
    ("Stats", memory::report::stats),
    ("Memory", memory::report::memory),
    ("Keyspace", memory::report::keyspace),
    ("Stats", acl::info_stats),
    ("Stats", scripting::info_stats),
    ("Memory", scripting::info_memory),
    ("Cluster", cluster::info),
    ("Memory", persistence::info_memory),
    ("Persistence", persistence::info),
    ("Stats", persistence::info_stats),
    ("Memory", replication::info::memory),
    ("Stats", replication::info::stats),
    ("Replication", replication::info::replication),
    ("CPU", info::sections::cpu),
    ("Commandstats", info::sections::commands),
    ("Errorstats", info::sections::errors),
    ("Latencystats", info::sections::latencies),
];

/// Once, after the ports are open and before the first command.
pub fn start(server: &mut Server) -> anyhow::Result<()> {
    cluster::start(server)?;
    memory::start(server)?;
    acl::start(server)?;
    crate::http::start(server)?;
    scripting::configure(server);
    replication::start(server)?;
    persistence::start(server)?;
    cluster::connect(server)
}

/// After `CONFIG SET` has changed `server.config`. On an error the old one is put back, and this runs again.
pub fn config_changed(server: &mut Server, old: &Config) -> Result<(), String> {
    memory::config_changed(server, old);
    acl::config_changed(server, old);
    persistence::config_changed(server, old)?;
    scripting::configure(server);
    replication::config_changed(server, old);
    cluster::config_changed(server)?;
    Ok(())
}

/// `CONFIG RESETSTAT`.
pub fn reset_stats(server: &mut Server) {
    memory::reset_stats(server);
    acl::reset_stats(server);
    replication::reset_stats(server);
    scripting::reset_stats(server);
}

/// `hz` times a second. Effects that it leaves are settled afterwards.
pub fn tick(server: &mut Server) {
    cluster::tick(server);
    crate::http::tick(server);
    memory::tick(server);
    migration::tick(server);
    persistence::tick(server);
    replication::tick(server);
}

/// At the end of every turn, before replies go to the sockets. [`Server::wake_at`] brings the next turn forward.
pub fn before_flush(server: &mut Server) {
    memory::upkeep(server);
    replication::before_flush(server);
    migration::before_flush(server);
    persistence::before_flush(server);
}

/// After the turn's replies have gone: the place for one short step of background work.
pub fn after_flush(server: &mut Server) {
    persistence::after_flush(server);
    migration::after_flush(server);
    cluster::pulse::publish(server);
}

/// The flags of this call, for commands such as `EVAL` whose row cannot know them.
#[inline]
pub fn flags_of(server: &mut Server, row: &Row, args: Args<'_>) -> Flags {
    if row.has(Flag::NoMandatoryKeys) { scripting::flags_of(server, row, args) } else { row.spec.flags }
}

/// Whether the client's user may make this call.
#[inline]
pub fn authorize(server: &mut Server, call: &Call<'_>) -> Result<(), Error> {
    acl::authorize(server, call)
}

/// Whether this node can take the call now. In order: slot, memory, loading and disk, replication role.
#[inline]
pub fn admit(server: &mut Server, call: &Call<'_>) -> Result<Admission, Error> {
    let routed = match cluster::admit(server, call) {
        Err(ask) if ask.code() == "ASK" => return replication::admit_asking(server, call, ask),
        routed => routed?,
    };
    if routed == Admission::Park || migration::admit(server, call)? == Admission::Park {
        return Ok(Admission::Park);
    }
    memory::admit(server, call)?;
    if persistence::admit(server, call.flags)? == Admission::Park {
        return Ok(Admission::Park);
    }
    replication::admit(server, call)
}

/// The effects of one command, transaction, script or piece of upkeep. Several must be applied as one.
#[inline]
pub fn propagate(server: &mut Server, effects: &Effects) {
    replication::propagate(server, effects);
    persistence::propagate(server, effects);
    migration::propagate(server, effects);
}

/// Call when a feature starts or stops needing [`propagate`].
pub fn refresh_effects(server: &mut Server) {
    let Server { db, migrations, persistence, replication, .. } = server;
    db.set_replicating(
        migrations.wants_effects() || persistence.wants_effects() || replication.wants_effects(),
    );
}

/// After a client's command has run and propagated: the place for [`Gates::hold`](client::Gates::hold).
#[inline]
pub fn gate_reply(server: &mut Server, call: &Call<'_>, had_effects: bool) {
    replication::gate_reply(server, call, had_effects);
    persistence::gate_reply(server, call, had_effects);
}

/// A client has published, and this node's subscribers have been told.
pub fn published(server: &mut Server, args: Args<'_>, scope: pubsub::Scope) {
    if server.is_cluster() {
        cluster::relay(server, args, scope);
    } else {
        server.db.propagate(None, args.iter());
    }
}

/// The executor has moved to a newer topology. It may have skipped some versions.
pub fn topology_changed(server: &mut Server) {
    replication::topology_changed(server);
    migration::observe(server);
}

/// Adds to the gRPC services on a cluster node's control port.
pub fn control_services(server: &Server, routes: tonic::service::Routes) -> tonic::service::Routes {
    let routes = routes.add_service(migration::service(server));
    replication::lease_service(server).into_iter().fold(routes, |routes, leases| routes.add_service(leases))
}

/// How much of its shard's stream the node holds; after a restart, what it recovered.
pub fn replication_offset(server: &Server) -> u64 {
    replication::offset(server)
}

pub fn replica_priority(config: &Config) -> u32 {
    config.replication.priority
}

/// Whether the node is still reading a file or a master's snapshot.
pub fn is_loading(server: &Server) -> bool {
    server.persistence.is_loading()
}

/// Whether its files held everything that its previous run had received.
pub fn recovered_intact(server: &Server) -> bool {
    server.persistence.recovered_intact()
}

/// The answer to [`Server::report_drained`].
pub fn client_drained(server: &mut Server, client: ClientId) {
    replication::client_drained(server, client);
}

/// The client can still be read with `server.clients[client]`.
pub fn client_closed(server: &mut Server, client: ClientId) {
    replication::client_closed(server, client);
}

/// Asked each turn of a shutdown, until it holds or `shutdown-timeout` has passed.
pub fn ready_to_stop(server: &mut Server) -> bool {
    replication::ready_to_stop(server)
}

/// The last step before the process exits. An error calls the shutdown off, unless it is forced.
pub fn stop(server: &mut Server, request: ShutdownRequest) -> Result<(), String> {
    persistence::stop(server, request)
}

/// The node's own files are loaded, or there were none. With `false`, the data is ahead of the position.
pub fn recovered(server: &mut Server, reached: Option<(ReplicationPosition, bool)>) {
    if let Some((position, exact)) = reached {
        replication::recovered(server, position, exact);
    }
}

/// Whether another node has the data, so that damaged files need not stop start-up.
pub fn can_sync_afresh(server: &Server) -> bool {
    server.cluster.as_ref().is_some_and(|cluster| {
        cluster.topology().shard_of(cluster.id()).is_some_and(|shard| shard.master != cluster.id())
    })
}

/// Where the data stands in the replication stream, between commands.
pub fn replication_position(server: &Server) -> Option<ReplicationPosition> {
    replication::position(server)
}

/// How many replicas have the stream up to `offset` in their append-only files.
pub fn replicas_synced(server: &Server, offset: u64) -> usize {
    replication::replicas_synced(server, offset)
}

/// Whether a new connection is logged in without `AUTH`.
pub fn needs_no_password(server: &Server) -> bool {
    server.acl.needs_no_password()
}

pub fn log_in(server: &mut Server, client: ClientId, user: &[u8], password: &[u8]) -> Result<(), Error> {
    acl::log_in(server, client, user, password)
}

pub fn log_out(server: &mut Server, client: ClientId) {
    acl::log_out(server, client);
}

pub fn user_name<'a>(_server: &Server, client: &'a Client) -> &'a str {
    client.login.name()
}

pub fn user_exists(server: &Server, name: &[u8]) -> bool {
    server.acl.has_user(name)
}

/// Call [`Server::refresh_db_mode`] when this changes.
pub fn is_replica(server: &Server) -> bool {
    server.replication.is_replica()
}

/// The bytes that wait to go to replicas or the disk. Eviction would only add to them, so they cause none.
pub fn uncounted_memory(server: &Server) -> usize {
    server.migrations.buffer_bytes() + server.persistence.buffer_bytes() + server.replication.buffer_bytes()
}
