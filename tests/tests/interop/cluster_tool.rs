//! `redis-cli --cluster` builds and reshapes a cluster unchanged.

use picket_tests::{Cluster, Server, redis_cli};
use redis::Commands;

#[test]
fn redis_cli_creates_grows_and_shrinks_a_cluster() {
    let cluster =
        Cluster::plan(0, 0).sentinels(1).sentinel_set("down-after-milliseconds", 3000).spares(8).spawn();
    cluster.nodes.iter().for_each(Server::wait_until_ready);
    let addresses: Vec<_> = cluster.nodes.iter().map(Server::addr).collect();
    let ids: Vec<_> = cluster.nodes.iter().map(|node| node.call("CLUSTER MYID").text()).collect();
    let entry = &addresses[0];
    let tool = |line: String| {
        let words = ["--cluster"].into_iter().chain(line.split(' ')).chain(["--cluster-yes"]);
        redis_cli(&cluster.nodes[0], &words.collect::<Vec<_>>())
    };
    let check = |summary: &str| {
        let report = tool(format!("check {entry}"));
        assert!(report.contains(summary) && report.contains("All 16384 slots covered"), "{report}");
    };

    tool(format!("create {} --cluster-replicas 1", addresses[..6].join(" ")));
    let mut client =
        redis::cluster::ClusterClient::new([cluster.nodes[0].url()]).unwrap().get_connection().unwrap();
    (0..1000).for_each(|key| client.set(key, key).unwrap());
    check("1000 keys in 3 masters");

    tool(format!("add-node {} {entry}", addresses[6]));
    tool(format!("add-node {} {entry} --cluster-slave --cluster-master-id {}", addresses[7], ids[6]));
    tool(format!("reshard {entry} --cluster-from all --cluster-to {} --cluster-slots 150", ids[6]));
    check("1000 keys in 4 masters");
    assert_ne!(cluster.nodes[6].call("DBSIZE"), 0);

    tool(format!("del-node {entry} {}", ids[7]));
    tool(format!("rebalance {entry} --cluster-weight {}=0", ids[6]));
    tool(format!("del-node {entry} {}", ids[6]));
    check("1000 keys in 3 masters");
    (0..1000).for_each(|key| assert_eq!(client.get::<_, i32>(key).unwrap(), key));
}
