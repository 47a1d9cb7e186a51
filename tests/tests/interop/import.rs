//! `picket import` copies real servers that are being written to.

use std::process::Command;

use picket_tests::{Cluster, Launch, Peer, Process, Server, Signal, binary, peer_cluster};

/// Offers each command to every source; in a cluster, all but the key's owner redirect it.
fn write(sources: &[Server], round: usize) {
    let commands = (0..200).flat_map(|key| {
        [
            format!("INCR count:{key}"),
            format!("RPUSH list:{key} {round}"),
            format!("HSET hash:{key} {round} v"),
            format!("SET brief:{key} 1"),
            format!("DEL brief:{}", key / 2),
        ]
    });
    sources.iter().for_each(|source| drop(source.client().pipeline(commands.clone())));
}

fn contents(server: &Server) -> Vec<(String, Vec<String>)> {
    let mut client = server.client();
    let read = |key: String| {
        let value = match &key[..4] {
            "list" => client.run(["LRANGE", &key, "0", "-1"]).texts(),
            "hash" => client.run(["HGETALL", &key]).sorted(),
            _ => vec![client.run(["GET", &key]).text()],
        };
        (key, value)
    };
    server.call("KEYS *").sorted().into_iter().map(read).collect()
}

fn import_under_writes(sources: &[Server]) {
    let target = Cluster::plan(2, 0).sentinels(1).start();
    write(sources, 0);
    let mut command = Command::new(binary("picket"));
    let mut import = Process::spawn(
        "picket import",
        command.args(["import", &sources[0].addr(), "--sentinels", &target.sentinel_list()]),
    );
    (1..10).for_each(|round| write(sources, round));
    import.wait_for_log("writes are being followed");
    (10..20).for_each(|round| write(sources, round));
    import.signal(Signal::INT);
    assert!(import.wait_for_exit().success(), "{}", import.log());

    let everything =
        |servers: &[Server]| servers.iter().flat_map(contents).collect::<std::collections::BTreeMap<_, _>>();
    assert_eq!(everything(&target.nodes).len(), 700);
    assert_eq!(everything(&target.nodes), everything(sources));
}

#[test]
fn from_a_redis_cluster() {
    import_under_writes(&peer_cluster(3, 0, |_| {
        Launch::peer(Peer::Redis8).set("repl-diskless-sync-delay", 0)
    }));
}

#[test]
fn from_one_valkey_that_syncs_through_its_disk() {
    import_under_writes(&[Launch::peer(Peer::Valkey9).set("repl-diskless-sync", "no").start()]);
}
