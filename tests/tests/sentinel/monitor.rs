use picket_tests::{Client, Launch, Monitored, NIL, Server, eventually, wait_until};

use crate::{address, insist, subscriber, switch};

const ADDRESS: &str = "SENTINEL GET-MASTER-ADDR-BY-NAME main";

const STOCK_LINES: &str = "sentinel auth-pass main secret
daemonize no
acllog-max-len 128
sentinel parallel-syncs main 1
sentinel failover-timeout main 180000
sentinel deny-scripts-reconfig yes
SENTINEL resolve-hostnames no
user default on nopass sanitize-payload ~* &* +@all
";

fn node() -> Launch {
    Launch::node().set("requirepass", "secret").set("masterauth", "secret")
}

/// A new connection each time, since a change of role ends the old ones.
#[track_caller]
fn wait_for_value(server: &Server, expected: &str) {
    wait_until("the value arrives", || {
        server
            .try_client()
            .and_then(|mut client| client.try_call("GET k"))
            .is_ok_and(|value| value == expected)
    });
}

#[test]
fn sentinels_find_each_other_replace_the_master_and_take_it_back_as_a_replica() {
    let mut set = Monitored::start(node, STOCK_LINES);
    set.sentinels[0].wait_for_log("'sentinel deny-scripts-reconfig' has no effect");
    set.servers[0].client().ok("SET k v");
    set.servers[1..].iter().for_each(|replica| replica.wait_to_catch_up_with(&set.servers[0]));

    // The leader dies with the master.
    let leader = eventually("a sentinel leads", || {
        set.sentinels.iter().position(|sentinel| sentinel.info("raft_role") == "leader").ok_or(())
    });
    let mut events = subscriber(set.sentinels[(leader + 1) % 3].client(), "+switch-master");
    set.sentinels[leader].kill();
    set.servers[0].kill();
    let new = set.successor_of(0);
    assert_eq!(events.read()[2], switch("main", &set.servers[0], &set.servers[new]));
    set.servers[new].client().check("APPEND k w", 2);
    wait_for_value(&set.servers[3 - new], "vw");

    set.servers[0].restart();
    wait_for_value(&set.servers[0], "vw");

    // Its file names the old master, and its log is gone.
    std::fs::remove_file(set.sentinels[leader].dir().join("sentinel.raft")).unwrap();
    set.sentinels[leader].restart();
    let expected = format!("name=main,status=ok,address={},slaves=2,sentinels=3", set.servers[new].addr());
    set.sentinels[leader].wait_for_info("master0", expected);
}

#[test]
fn masters_are_added_tuned_switched_and_removed_by_command() {
    let master = node().start();
    let replica = node().replica_of(&master).start();
    replica.wait_to_catch_up_with(&master);
    let mut sentinel = Launch::sentinel().set("requirepass", "guard").start();
    Client::connect(&sentinel.addr()).fails("SENTINEL MASTERS", "NOAUTH");
    sentinel.wait_for_info("topology_version", 1);

    let monitor = |server: &Server| format!("SENTINEL MONITOR main {} 1", address(server).join(" "));
    assert_eq!(insist(&sentinel, monitor(&master)), "OK");
    let mut client = sentinel.client();
    client.ok(monitor(&master));
    client.fails(monitor(&replica), "ERR Duplicate master name");
    client.fails("SENTINEL MONITOR other 127.0.0.1 0 1", "ERR Invalid IP address");
    client.fails("SENTINEL MONITOR other 127.0.0.1 1 0", "ERR Quorum must be 1 or greater");
    client
        .fails("SENTINEL SET main quorum 2 parallel-syncs none", "ERR Invalid argument for 'parallel-syncs'");
    client.fails("SENTINEL FAILOVER main", "NOGOODSLAVE");
    client.ok("SENTINEL SET main auth-pass secret down-after-milliseconds 5000");
    client.shows("SENTINEL CONFIG GET announce-port", r#"["announce-port", "0"]"#);

    sentinel.restart();
    assert_eq!(insist(&sentinel, "SENTINEL FAILOVER main"), "OK");
    let mut client = sentinel.client();
    client.wait_for(ADDRESS, address(&replica));
    master.wait_for_info("master_port", replica.port());
    let record = client.call("SENTINEL MASTER main");
    assert_eq!(record.field("down-after-milliseconds"), &"5000");
    assert_eq!(record.field("quorum"), &"1");

    drop(master);
    replica.wait_for_info("connected_slaves", 0);
    wait_until("the dead replica is forgotten", || {
        client.check("SENTINEL RESET m*", 1);
        client.call("SENTINEL REPLICAS main").items().is_empty()
    });
    let logins = || std::fs::read_to_string(sentinel.dir().join("sentinel.credentials")).unwrap();
    assert!(logins().contains("secret"));
    client.ok("SENTINEL REMOVE main");
    client.wait_for(ADDRESS, NIL);
    wait_until("its password is deleted", || !logins().contains("secret"));
}

#[test]
fn a_mistake_in_the_file_is_refused() {
    for (lines, complaint) in [
        ("sentinel down-after-milliseconds main 1000", "No such master"),
        ("sentinel monitor shard-0 127.0.0.1 1 2", "kept for the cluster's shards"),
        ("sentinel monitor main 127.0.0.1 1 2\nsentinel quorom main 1", "Unknown option"),
        ("user default on >secret ~* +@all", "requirepass"),
    ] {
        let log = Launch::sentinel().config_file(lines).refusal();
        assert!(log.contains(complaint), "{log}");
    }
}
