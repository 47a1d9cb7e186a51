//! Data moves between Picket and its peers as RDB files, AOFs and `DUMP` payloads.

use std::fs;

use picket_tests::{Contents, Launch, Peer, Server, fill_with_every_type, fill_with_field_expiries};

const ALL: [Peer; 4] = [Peer::Redis6, Peer::Redis7, Peer::Redis8, Peer::Valkey9];
/// Those that read version 11, with the dialect in which each reads field expiries.
const CURRENT: [(Peer, &str); 2] = [(Peer::Redis8, "redis"), (Peer::Valkey9, "valkey")];

fn filled(launch: Launch, with_field_expiries: bool) -> (Server, Contents) {
    let server = launch.start();
    let mut client = server.client();
    fill_with_every_type(&mut client);
    if with_field_expiries {
        fill_with_field_expiries(&mut client);
    }
    let contents = Contents::read(&mut client);
    (server, contents)
}

fn has_field_expiries(peer: Peer) -> bool {
    CURRENT.iter().any(|(current, _)| *current == peer)
}

fn with_snapshot_of(source: &Server, launch: Launch) -> Server {
    source.client().ok("SAVE");
    launch.file("dump.rdb", fs::read(source.dir().join("dump.rdb")).unwrap()).start()
}

fn with_aof_of(source: &Server, launch: Launch) -> Server {
    let parts = fs::read_dir(source.dir().join("appendonlydir")).into_iter().flatten();
    let names = parts.map(|part| format!("appendonlydir/{}", part.unwrap().file_name().display()));
    let files = names.chain(["appendonly.aof".to_owned()]).filter_map(|name| {
        let bytes = fs::read(source.dir().join(&name)).ok()?;
        Some((name, bytes))
    });
    files.fold(launch, |launch, (name, bytes)| launch.file(&name, bytes)).set("appendonly", "yes").start()
}

fn logging(launch: Launch) -> Launch {
    launch.set("appendonly", "yes").set("appendfsync", "always")
}

fn rewrite(server: &Server) {
    server.client().run("BGREWRITEAOF");
    server.wait_for_info("aof_rewrite_in_progress", 0);
}

fn copy_by_dump(source: &Server, target: &Server) {
    let (mut source, mut target) = (source.client(), target.client());
    for key in source.run("KEYS *").items() {
        let [ttl, payload] = [&b"PTTL"[..], b"DUMP"].map(|command| source.run([command, key.bytes()]));
        target.ok([b"RESTORE", key.bytes(), ttl.int().max(0).to_string().as_bytes(), payload.bytes()]);
    }
}

#[test]
fn picket_reads_the_snapshots_and_payloads_of_every_peer() {
    for peer in ALL {
        let (source, contents) = filled(Launch::peer(peer), has_field_expiries(peer));
        contents.assert_held_by(&mut with_snapshot_of(&source, Launch::node()).client());
        let node = Server::node();
        copy_by_dump(&source, &node);
        contents.assert_held_by(&mut node.client());
    }
}

#[test]
fn picket_reads_the_aof_of_every_peer() {
    for peer in ALL {
        let (source, contents) = filled(logging(Launch::peer(peer)), has_field_expiries(peer));
        contents.assert_held_by(&mut with_aof_of(&source, Launch::node()).client());
        for preamble in ["yes", "no"] {
            source.client().ok(format!("CONFIG SET aof-use-rdb-preamble {preamble}"));
            rewrite(&source);
            // A rewrite as commands drops the pending entries whose stream entry is gone.
            let rewritten = Contents::read(&mut with_aof_of(&source, Launch::peer(peer)).client());
            rewritten.assert_held_by(&mut with_aof_of(&source, Launch::node()).client());
        }
    }
}

#[test]
fn current_peers_read_what_picket_writes() {
    for (peer, dialect) in CURRENT {
        let strict = || Launch::peer(peer).set("sanitize-dump-payload", "yes");
        for (launch, field_expiries) in
            [(Launch::node(), false), (Launch::node().set("rdb-dialect", dialect), true)]
        {
            let (source, contents) = filled(logging(launch), field_expiries);
            contents.assert_held_by(&mut with_snapshot_of(&source, strict()).client());
            contents.assert_held_by(&mut with_aof_of(&source, strict()).client());
            rewrite(&source);
            contents.assert_held_by(&mut with_aof_of(&source, strict()).client());
            let target = strict().start();
            copy_by_dump(&source, &target);
            contents.assert_held_by(&mut target.client());
        }
    }
}
