use std::fs;

use picket_tests::{Cluster, Launch, wait_until};

use crate::{aof_file, file_names, wait_for_rewrite, with_aof};

#[test]
fn waitaof_counts_replicas_that_have_synced() {
    let master = with_aof("no").start();
    let replica = with_aof("everysec").replica_of(&master).start();
    let mut client = master.client();
    client.ok("SET k v");
    client.check("WAITAOF 1 1 0", [1, 1]);
    client.check("WAITAOF 1 2 20", [1, 1]);
    replica.client().fails("WAITAOF 1 0 0", "ERR WAITAOF cannot be used with replica instances");
}

#[test]
fn a_restarted_replica_resumes_by_partial_sync() {
    let master = Launch::node().start();
    let mut client = master.client();
    client.ok("SELECT 5");
    for launch in [with_aof("always"), Launch::node()] {
        let mut replica = launch.replica_of(&master).start();
        replica.wait_for_info("master_link_status", "up");
        wait_for_rewrite(&replica);
        client.run("INCR n");
        client.check("WAIT 1 0", 1);
        assert!(replica.terminate().success());
        let (count, full_syncs) = (client.run("INCR n"), client.info("sync_full"));
        replica.restart();
        let mut reader = replica.client();
        reader.ok("SELECT 5");
        reader.wait_for("GET n", count.to_string());
        assert_eq!(client.info("sync_full"), full_syncs);
    }
}

#[test]
fn a_cluster_replica_sets_damaged_files_aside_and_syncs_afresh() {
    let mut cluster = Cluster::plan(1, 1).sentinels(1).node_set("appendonly", "yes").start();
    assert_eq!(cluster.call("k", "SET k v"), "OK");
    let index = cluster.replica_of("k");
    let replica = &mut cluster.nodes[index];
    wait_for_rewrite(replica);
    let as_replica = format!(r#""replicas":[{}]"#, replica.call("CLUSTER MYID"));
    wait_until("it has stored its role", || {
        fs::read_to_string(replica.dir().join("node.json")).unwrap().contains(&as_replica)
    });
    replica.kill();
    fs::write(aof_file(replica, "manifest"), "nonsense\n").unwrap();
    replica.restart();
    let mut reader = replica.client();
    reader.ok("READONLY");
    reader.wait_for("GET k", "v");
    assert!(file_names(replica.dir()).iter().any(|name| name.starts_with("appendonlydir.damaged-")));
}
