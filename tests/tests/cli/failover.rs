use picket_tests::{Cluster, NIL, wait_until};

use crate::{json, picket};

#[test]
fn failover_hands_a_shard_over_and_back() {
    let cluster = Cluster::plan(1, 2).sentinels(1).start();
    let (first, second) = (cluster.master_of("key"), cluster.replicas_of("key")[1]);
    let [first_address, second_address] = [first, second].map(|index| cluster.nodes[index].addr());
    cluster.nodes[first].client().ok("SET key kept");

    let plan = picket(&cluster, &format!("failover {first_address} --dry-run")).success();
    assert!(plan.contains("would pass"), "{plan}");
    assert!(picket(&cluster, "failover shard-99").failure(4).contains("shard-99"));
    assert!(
        picket(&cluster, &format!("failover {first_address} --to {first_address}"))
            .failure(4)
            .contains("not a replica")
    );
    assert!(
        picket(&cluster, &format!("failover {first_address} --accept-data-loss"))
            .failure(4)
            .contains("need lose nothing")
    );
    assert_eq!(cluster.master_of("key"), first);

    for (to, address) in [(second, &second_address), (first, &first_address)] {
        let result =
            json(&picket(&cluster, &format!("failover {first_address} --to {address} --json")).success());
        assert_eq!((&result["to"], &result["may_have_lost_data"]), (&address.as_str().into(), &false.into()));
        cluster.nodes[to].client().wait_for("GET key", "kept");
        cluster.wait_until_healthy();
    }
}

#[test]
fn losing_data_takes_the_operators_word() {
    let mut cluster = Cluster::plan(1, 0).spares(1).sentinels(1).start();
    let master = cluster.master_of("key");
    let command = format!("failover {}", cluster.nodes[master].addr());
    cluster.nodes[master].client().ok("SET key lost");
    cluster.nodes[master].kill();
    wait_until("the master is found down", || picket(&cluster, "status").success().contains("unavailable"));

    assert!(picket(&cluster, &command).failure(4).contains("--accept-data-loss"));
    assert!(
        picket(&cluster, &format!("{command} --accept-data-loss")).success().contains("may have been lost")
    );
    cluster.nodes[1 - master].client().wait_for("GET key", NIL);
}
