//! Picket follows, and is followed by, real Redis and Valkey.

use picket_tests::{
    Contents, Launch, Peer, Server, fill_with_every_type, fill_with_field_expiries, redis_cli,
};

fn peer(peer: Peer) -> Launch {
    Launch::peer(peer).set("repl-diskless-sync-delay", 0)
}

fn fill(master: &Server, db: &str, with_field_expiries: bool) {
    let mut client = master.client();
    client.ok(["SELECT", db]);
    fill_with_every_type(&mut client);
    if with_field_expiries {
        fill_with_field_expiries(&mut client);
    }
}

#[track_caller]
fn assert_copies(replica: &Server, master: &Server, db: &str) {
    replica.wait_to_catch_up_with(master);
    let [mut original, mut copy] = [master, replica].map(Server::client);
    original.ok(["SELECT", db]);
    copy.ok(["SELECT", db]);
    Contents::read(&mut original).assert_held_by(&mut copy);
    assert_eq!(replica.info("unexpected_error_replies"), "0");
}

/// Every type goes once by snapshot and once by stream, and a broken link resumes.
fn replicates(master: Launch, replica: Launch, with_field_expiries: bool) {
    let master = master.start();
    fill(&master, "0", with_field_expiries);
    let replica = replica.replica_of(&master).start();
    assert_copies(&replica, &master, "0");

    master.wait_for_info("connected_slaves", 1);
    master.client().wait_for("WAIT 1 100", 1);
    fill(&master, "1", with_field_expiries);
    assert_copies(&replica, &master, "1");

    master.client().check("CLIENT KILL TYPE replica", 1);
    let mut client = master.client();
    client.ok("SET resumed yes");
    client.check("WAIT 1 0", 1);
    replica.client().check("GET resumed", "yes");
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "1"]);
}

#[test]
fn picket_follows_redis_7() {
    replicates(peer(Peer::Redis7).set("repl-diskless-sync", "no"), Launch::node(), false);
}

#[test]
fn picket_follows_redis_8() {
    replicates(peer(Peer::Redis8), Launch::node(), true);
}

#[test]
fn picket_follows_valkey_9() {
    replicates(peer(Peer::Valkey9), Launch::node(), true);
}

#[test]
fn redis_8_follows_picket() {
    replicates(Launch::node(), peer(Peer::Redis8), true);
}

#[test]
fn valkey_9_follows_picket() {
    replicates(Launch::node(), peer(Peer::Valkey9), true);
}

#[test]
fn failover_moves_the_master_to_picket_and_back_without_a_full_sync() {
    for kind in [Peer::Redis8, Peer::Valkey9] {
        let original = peer(kind).start();
        let picket = Launch::node().replica_of(&original).start();
        for (count, (master, replica)) in [(1, (&original, &picket)), (2, (&picket, &original))] {
            master.client().wait_for("WAIT 1 100", 1);
            master.client().check("INCR counter", count);
            master.client().ok("FAILOVER");
            master.wait_for_info("master_link_status", "up");
            replica.client().check("GET counter", &*count.to_string());
        }
        assert_eq!([original.info("sync_full"), picket.info("sync_full")], ["1", "0"]);
    }
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let (source, target) = (Server::node(), Launch::node());
    source.client().ok("SET key value");
    redis_cli(&source, &["--rdb", &target.dir().join("dump.rdb").display().to_string()]);
    target.start().client().check("GET key", "value");
}
