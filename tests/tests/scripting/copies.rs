//! Scripts where there is more than one node.

use picket_tests::{Cluster, Launch, Server};

use crate::{eval, library};

#[test]
fn a_replica_gets_a_scripts_effects_and_the_libraries() {
    let master = Server::node();
    let mut client = master.client();
    client.run(["FUNCTION", "LOAD", &library("early", "'no-writes'", "return redis.call('get', 'k')")]);
    let replica = Launch::node().replica_of(&master).start();
    replica.wait_to_catch_up_with(&master);
    client.run(["FUNCTION", "LOAD", &library("late", "", "return 1")]);
    let script = "redis.set_repl(redis.REPL_NONE) redis.call('set', 'k', math.random(1e9)) redis.call('incr', 'k') \
                  error('after writing')";
    client.fails(eval(script, "0"), "ERR user_script:1: after writing");
    replica.wait_to_catch_up_with(&master);

    let mut reader = replica.client();
    assert_eq!(reader.run("FCALL early 0"), client.run("GET k"));
    assert!(replica.info("cmdstat_exec").starts_with("calls=1,"));
    reader.fails("FCALL late 0", "READONLY");
    reader.fails(eval("return redis.call('del', 'k')", "0"), "READONLY");
}

#[test]
fn a_script_stays_within_its_node_and_if_it_has_flags_within_its_slot() {
    let cluster = Cluster::plan(2, 0).sentinels(1).start();
    let owner = cluster.master_of("a");
    let key_where = |is_local: bool| {
        (0..).map(|n| format!("k{n}")).find(|key| (cluster.master_of(key) == owner) == is_local).unwrap()
    };
    let (local, remote) = (key_where(true), key_where(false));
    let mut client = cluster.nodes[owner].client();
    let set =
        |shebang: &str, key: &str| eval(&format!("{shebang}\nreturn redis.call('set', '{key}', 1)"), "1 a");

    client.fails(eval("return 1", &format!("1 {remote}")), "MOVED");
    client.fails(eval("return 1", &format!("2 a {local}")), "CROSSSLOT");
    client.ok(set("", &local));
    client.fails(set("", &remote), "ERR Script attempted to access a non local key");
    client
        .fails(set("#!lua", &local), "ERR Script attempted to access keys that do not hash to the same slot");
    client.ok(set("#!lua flags=allow-cross-slot-keys", &local));
    client.fails(set("#!lua flags=no-cluster", "a"), "ERR Can not run script on cluster");
}
