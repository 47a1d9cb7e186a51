use picket_tests::{Cluster, NIL, Value};

use crate::{address, insist, subscriber, switch};

const ADDRESS: &str = "SENTINEL GET-MASTER-ADDR-BY-NAME shard-0";

#[test]
fn a_shard_is_described_switched_and_withheld_when_cut_off() {
    let mut cluster = Cluster::start(1, 1);
    let (master, replica) = (&cluster.nodes[cluster.master_of("k")], &cluster.nodes[cluster.replica_of("k")]);
    let sentinel = &cluster.sentinels[0];
    for (mut client, is_resp3) in [(sentinel.client(), false), (sentinel.client3(), true)] {
        client.wait_for(ADDRESS, address(master));
        let record = &client.call("SENTINEL MASTERS")[0];
        assert_eq!(matches!(record, Value::Map(_)), is_resp3);
        for (field, value) in
            [("name", "shard-0"), ("num-slaves", "1"), ("num-other-sentinels", "2"), ("quorum", "2")]
        {
            assert_eq!(record.field(field), &value);
        }
        assert_eq!(client.call("SENTINEL REPLICAS shard-0")[0].field("name"), &replica.addr());
        assert_eq!(client.call("SENTINEL SENTINELS shard-0").items().len(), 2);
        client.shows("ROLE", r#"["sentinel", ["shard-0"]]"#);
        client.check("SENTINEL GET-MASTER-ADDR-BY-NAME other", NIL);
        client.fails("SENTINEL MASTER other", "ERR No such master with that name");
        client.fails("SENTINEL MASTER", "ERR wrong number of arguments for 'sentinel|master'");
        client.fails("SENTINEL NOTHING", "ERR unknown subcommand 'NOTHING'");
        client.fails("SENTINEL REMOVE shard-0", "ERR A shard is always watched");
    }
    assert_eq!(sentinel.call("SENTINEL MYID"), sentinel.info("run_id"));
    assert!(insist(sentinel, "SENTINEL CKQUORUM shard-0").text().starts_with("OK"));

    let mut events = subscriber(cluster.sentinels[1].client3(), "+switch-master");
    assert_eq!(insist(sentinel, "SENTINEL FAILOVER shard-0"), "OK");
    assert_eq!(events.read()[2], switch("shard-0", master, replica));
    let mut client = sentinel.client();
    client.wait_for(ADDRESS, address(replica));

    cluster.sentinels[1..].iter_mut().for_each(|other| other.kill());
    client.wait_for(ADDRESS, NIL);
    assert!(client.call("SENTINEL MASTER shard-0").field("flags").text().contains("s_down"));
    client.fails("SENTINEL CKQUORUM shard-0", "NOQUORUM");
}
