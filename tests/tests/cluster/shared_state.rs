//! Users, libraries and settings that are changed once and hold everywhere.

use picket_tests::{Client, Server};

use crate::plan;

const LIBRARY: &str = "#!lua name=greetings\nredis.register_function{function_name='hi', callback=function() return 'hi' end, flags={'no-writes'}}";

#[track_caller]
fn wait_for_state(node: &Server) {
    let mut client = node.client();
    client.wait_for("ACL USERS", ["default", "reader"]);
    client.wait_for("CONFIG GET maxmemory-policy", ["maxmemory-policy", "allkeys-lru"]);
    client.wait_for("FCALL_RO hi 0", "hi");
    Client::connect(&node.addr()).ok("AUTH reader secret");
}

#[test]
fn a_change_reaches_nodes_that_are_up_were_down_or_join_later() {
    let mut cluster = plan(2, 0).sentinels(1).spares(1).node_set("user", "legacy on nopass").start();
    let masters = cluster.masters();
    let spare = 3 - masters[0] - masters[1];
    cluster.nodes[spare].kill();

    let (mut first, mut second) = (cluster.nodes[masters[0]].client(), cluster.nodes[masters[1]].client());
    first.ok("ACL SETUSER reader on >secret +@read ~*");
    first.check("ACL DELUSER legacy", 1);
    first.check(["FUNCTION", "LOAD", LIBRARY], "greetings");
    first.ok("CLUSTER CONFIG SET maxmemory-policy allkeys-lru");
    cluster.nodes[spare].restart();
    cluster.add_node();
    cluster.nodes.iter().for_each(wait_for_state);

    // As a cluster client does, which repeats the command on every master.
    second.check(["FUNCTION", "LOAD", LIBRARY], "greetings");
    second.ok([b"FUNCTION", b"RESTORE".as_slice(), first.run("FUNCTION DUMP").bytes()]);
    second.fails(["FUNCTION", "LOAD", &format!("{LIBRARY} ")], "ERR Library 'greetings' already exists");

    // The saved topology carries it over a restart with no sentinel.
    cluster.nodes[spare].client().ok("CLUSTER SAVECONFIG");
    cluster.sentinels[0].freeze();
    cluster.nodes[spare].restart();
    wait_for_state(&cluster.nodes[spare]);
    cluster.sentinels[0].thaw();

    second.ok("FUNCTION DELETE greetings");
    second.ok("CLUSTER CONFIG UNSET maxmemory-policy");
    first.wait_for("CONFIG GET maxmemory-policy", ["maxmemory-policy", "noeviction"]);
    first.fails("FCALL hi 0", "ERR Function not found");
    first.ok("FUNCTION DELETE greetings");
}

#[test]
fn a_change_that_is_wrong_or_cannot_commit_leaves_nothing_behind() {
    let mut cluster = plan(1, 0).sentinels(1).start();
    let mut client = cluster.nodes[0].client();
    client.fails("CLUSTER CONFIG SET maxmemory 1mb maxmemory-policy nonsense", "ERR 'maxmemory-policy'");
    for name in ["port", "requirepass", "cluster-announce-ip"] {
        client.fails(
            ["CLUSTER", "CONFIG", "SET", name, "1"],
            &format!("ERR '{name}' cannot be set for the cluster"),
        );
    }
    client.shows("CLUSTER CONFIG GET", "[]");
    assert!(
        client.pipeline(["MULTI", "ACL SETUSER queued", "EXEC"])[2][0]
            .is_error("ERR a change to the whole cluster")
    );

    cluster.sentinels[0].kill();
    client.fails("ACL SETUSER orphan on", "ERR no quorum of sentinels");
    client.check("ACL USERS", ["default"]);
}
