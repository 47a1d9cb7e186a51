//! Whether a command's keys are served here, and where to send it if not.

use std::time::{Duration, Instant};

use picket_commands::{Args, Error, Flag, KeyFlag};
use picket_control::topology::{Role, SlotSet};
use picket_proto::slot::{SLOT_COUNT, Slot, key_slot};
use smallvec::SmallVec;

use super::Cluster;
use super::view::View;
use crate::client::{Client, Modes};
use crate::dispatch::{Admission, Call};
use crate::server::Server;
use crate::table::Row;
use crate::{pubsub, tracking};

/// How long a request for an arriving slot waits for the topology that the sender has already seen.
const GRACE: Duration = Duration::from_millis(100);

const UNASSIGNED: Error = Error::new("CLUSTERDOWN Hash slot not served");
const DOWN: Error = Error::new("CLUSTERDOWN The cluster is down");
const SPLIT: Error = Error::new("TRYAGAIN Multiple keys request during rehashing of slot");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Route {
    Mine,
    /// Mine, and leaving key by key.
    Migrating,
    /// Arriving key by key.
    Importing,
    /// My master's.
    Replicated,
    Elsewhere,
    /// Its shard has no master that serves.
    Down,
    Unassigned,
}

impl Route {
    fn is_held(self) -> bool {
        matches!(self, Self::Mine | Self::Migrating | Self::Importing | Self::Replicated)
    }
}

/// One byte for each slot, so that the common case is one load and one comparison.
pub struct Routes {
    table: Box<[Route; SLOT_COUNT]>,
    is_complete: bool,
    /// Every slot is here, and none is on its way out.
    is_sole_owner: bool,
    /// Slots that a planned switch or a migration is about to give to this node.
    arriving: SlotSet,
    grace: Grace,
}

#[derive(Clone, Copy)]
enum Grace {
    Unused,
    Until(Instant),
    /// No new topology came. Those who waited are being redirected.
    Spent(Instant),
}

impl Routes {
    pub fn new(view: &View<'_>, role: Role<'_>) -> Self {
        let mut table = Box::new([Route::Unassigned; SLOT_COUNT]);
        let mut is_complete = view.shards().map(|shard| shard.slots.len()).sum::<usize>() == SLOT_COUNT;
        let mut arriving = SlotSet::default();
        for shard in view.shards() {
            let route = match role {
                Role::Master(mine) if mine.id == shard.id => Route::Mine,
                _ if view.node(shard.master).is_none_or(|master| view.has_failed(master)) => Route::Down,
                Role::Replica(mine) if mine.id == shard.id => Route::Replicated,
                _ => Route::Elsewhere,
            };
            is_complete &= route != Route::Down || shard.slots.is_empty();
            for range in shard.slots.ranges() {
                table[usize::from(*range.start())..=usize::from(*range.end())].fill(route);
            }
        }
        match role {
            Role::Master(mine) => {
                for (markers, route) in
                    [(&mine.migrating, Route::Migrating), (&mine.importing, Route::Importing)]
                {
                    markers.keys().for_each(|&slot| table[usize::from(slot) % SLOT_COUNT] = route);
                }
                let inbound =
                    view.topology.running_migrations().filter(|migration| migration.target == mine.id);
                arriving = inbound.fold(arriving, |slots, migration| slots.union(&migration.slots));
            }
            Role::Replica(mine) if mine.handover_to == Some(view.my_id()) => arriving = mine.slots.clone(),
            _ => {}
        }
        let is_sole_owner = table.iter().all(|route| *route == Route::Mine)
            && view.topology.running_migrations().next().is_none();
        Self { table, is_complete, is_sole_owner, arriving, grace: Grace::Unused }
    }

    /// A proxy can let its clients use a cluster of one shard as they would a standalone server.
    pub fn may_cross_slots(&self, client: &Client) -> bool {
        self.is_sole_owner && client.modes.contains(Modes::CROSS_SLOT)
    }

    #[inline]
    fn of(&self, slot: Slot) -> Route {
        self.table[usize::from(slot) % SLOT_COUNT]
    }

    /// Nodes learn of a new owner a moment apart. Waiting that moment out keeps a client from
    /// being bounced between the two until it runs out of redirections.
    fn should_wait(&mut self, slot: Slot, now: Instant) -> bool {
        match self.grace {
            _ if !self.arriving.contains(slot) => return false,
            Grace::Spent(at) if now < at + GRACE => return false,
            Grace::Until(_) => {}
            Grace::Unused | Grace::Spent(_) => self.grace = Grace::Until(now + GRACE),
        }
        true
    }

    /// Returns whether there are requests to wake.
    pub fn end_grace(&mut self, now: Instant) -> bool {
        let has_ended = matches!(self.grace, Grace::Until(end) if end <= now);
        if has_ended {
            self.grace = Grace::Spent(now);
        }
        has_ended
    }
}

/// The keys of one command or transaction.
#[derive(Default)]
struct Request<'a> {
    slot: Option<Slot>,
    /// Shard channels have a slot, but are not among these.
    keys: SmallVec<[&'a [u8]; 8]>,
}

impl<'a> Request<'a> {
    fn add(&mut self, row: &Row, args: Args<'a>) -> Result<(), Error> {
        for (index, flags) in row.spec.key_positions(args) {
            let key = args.at(index);
            let slot = key_slot(key);
            if *self.slot.get_or_insert(slot) != slot {
                return Err(Error::CROSS_SLOT);
            }
            self.keys.extend((!flags.has(KeyFlag::NotKey)).then_some(key));
        }
        Ok(())
    }
}

#[inline]
pub fn admit(server: &mut Server, call: &Call<'_>) -> Result<Admission, Error> {
    let Some(Cluster { routes, .. }) = &server.cluster else { return Ok(Admission::Run) };
    let is_covered = routes.is_complete || !server.config.cluster.require_full_coverage;
    let only_key = call.row.first_key().filter(|index| call.row.single_key && *index < call.args.len());
    let is_mine = |index| routes.is_sole_owner || routes.of(call.args.key(index).slot()) == Route::Mine;
    if is_covered && only_key.is_some_and(is_mine) {
        return Ok(Admission::Run);
    }
    admit_slowly(server, call, is_covered)
}

fn admit_slowly(server: &mut Server, call: &Call<'_>, is_covered: bool) -> Result<Admission, Error> {
    let Some(cluster) = &server.cluster else { return Ok(Admission::Run) };
    if cluster.routes.may_cross_slots(&server.clients[call.client]) {
        return Ok(Admission::Run);
    }
    let mut request = Request::default();
    let client = &server.clients[call.client];
    let added = match &client.transaction {
        Some(queued) if call.row.name() == "exec" => {
            queued.commands.iter().try_for_each(|(row, args)| request.add(row, args.args(call.args.layout())))
        }
        _ => request.add(call.row, call.args),
    };
    // A request that may span slots is not wrong for having come to a former master. It is redirected.
    let has_moved =
        |slot| matches!(cluster.routes.of(slot), Route::Replicated | Route::Elsewhere | Route::Down);
    if !(client.modes.contains(Modes::CROSS_SLOT) && request.slot.is_some_and(has_moved)) {
        added?;
    }
    let Some(slot) = request.slot else { return Ok(Admission::Run) };
    let route = cluster.routes.of(slot);
    if !is_covered && route != Route::Unassigned {
        return Err(DOWN);
    }
    if route == Route::Mine || is_served_anyway(server, cluster, call, slot, &request.keys)? {
        return Ok(Admission::Run);
    }
    let error = elsewhere(server, cluster, slot);
    drop(request);
    let now = server.clock.now();
    let waits = server.cluster.as_mut().is_some_and(|cluster| cluster.routes.should_wait(slot, now));
    if waits { Ok(Admission::Park) } else { Err(error) }
}

/// For a slot that is not simply this node's: a replica's reads, and the key-by-key protocol.
fn is_served_anyway(
    server: &Server,
    cluster: &Cluster,
    call: &Call<'_>,
    slot: Slot,
    keys: &[&[u8]],
) -> Result<bool, Error> {
    let client = &server.clients[call.client];
    let is_missing = |key: &&&[u8]| {
        let entry = server.db.keyspace().get(client.db, server.db.key(key));
        entry.is_none_or(|entry| entry.expires_at().is_some_and(|at| server.db.is_past(at)))
    };
    let missing = || keys.iter().filter(is_missing).count();
    match cluster.routes.of(slot) {
        Route::Migrating | Route::Importing if call.row.name() == "migrate" => return Ok(true),
        Route::Importing if client.modes.contains(Modes::ASKING) || call.flags.has(Flag::Asking) => {
            return if keys.iter().any(|key| *key != keys[0]) && missing() > 0 {
                Err(SPLIT)
            } else {
                Ok(true)
            };
        }
        Route::Migrating => {}
        Route::Replicated if keys.is_empty() => {}
        Route::Replicated if client.modes.contains(Modes::READONLY) && !call.flags.has(Flag::Write) => {}
        _ => return Ok(false),
    }
    let target = cluster.topology.shard_of(cluster.id()).and_then(|shard| shard.migrating.get(&slot));
    let Some(target) = target.and_then(|target| cluster.topology.shards.get(target)) else { return Ok(true) };
    match missing() {
        0 => Ok(true),
        missing if missing < keys.len() => Err(SPLIT),
        _ => Err(redirection(server, cluster, "ASK", slot, target.master)),
    }
}

fn elsewhere(server: &Server, cluster: &Cluster, slot: Slot) -> Error {
    match (cluster.routes.of(slot), cluster.topology.owner(slot)) {
        (Route::Unassigned, _) | (_, None) => UNASSIGNED,
        (Route::Down, _) => DOWN,
        (_, Some(owner)) => redirection(server, cluster, "MOVED", slot, owner.master),
    }
}

fn redirection(
    server: &Server,
    cluster: &Cluster,
    code: &str,
    slot: Slot,
    to: picket_control::NodeId,
) -> Error {
    let Some(node) = cluster.topology.nodes.get(&to) else { return DOWN };
    let host = server.config.cluster.endpoint.of(node).unwrap_or_default();
    format!("{code} {slot} {host}:{}", node.announced.port).into()
}

/// After a change of topology, tells those who wait on slots that are no longer served here.
pub fn turn_away(server: &mut Server, before: &Routes) {
    let Some(cluster) = server.cluster.as_ref().filter(|cluster| cluster.routes.table != before.table) else {
        return;
    };
    let now = cluster.routes.table.clone();
    server.fail_blocked(|server, id, blocked| {
        let (cluster, mut request) = (server.cluster.as_ref()?, Request::default());
        let spans_slots = request.add(blocked.row, blocked.args.args(server.db.layout())).is_err();
        if spans_slots && !cluster.routes.may_cross_slots(&server.clients[id]) {
            return Some(SPLIT);
        }
        let slot = request.slot?;
        let may_stay = match cluster.routes.of(slot) {
            Route::Replicated => {
                server.clients[id].modes.contains(Modes::READONLY) && !blocked.row.has(Flag::Write)
            }
            route => route.is_held(),
        };
        (!may_stay).then(|| elsewhere(server, cluster, slot))
    });
    // A shard that is between masters keeps its subscribers: they miss nothing by staying.
    let is_lost = |route: Route| matches!(route, Route::Elsewhere | Route::Unassigned);
    pubsub::drop_shard_channels(server, |channel| is_lost(now[usize::from(key_slot(channel))]));
    if server.tracking.any()
        && before.table.iter().zip(now.iter()).any(|(was, is)| was.is_held() && !is.is_held())
    {
        tracking::invalidate_all(server);
    }
}
