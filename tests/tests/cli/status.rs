use std::process::Command;

use picket_tests::{Certificates, Cluster, Launch, Port, binary, eventually, run};
use serde_json::{Value, json};

use crate::{json, picket};

#[track_caller]
fn wait_for_status(cluster: &Cluster, condition: impl Fn(&Value) -> bool) -> Value {
    eventually("the status is as expected", || {
        let status = json(&picket(cluster, "status --json").success());
        if condition(&status) { Ok(status) } else { Err(status) }
    })
}

#[test]
fn status_follows_the_cluster_from_healthy_to_unavailable() {
    let mut cluster = Cluster::start(2, 1);
    let (master, replica) = (cluster.master_of("b"), cluster.replica_of("b"));
    cluster.nodes[master].client().ok("SET b 1");

    let status = wait_for_status(&cluster, |status| {
        let follower = &status["shards"][0]["nodes"][1];
        status["state"] == "healthy" && follower["keys"] == 1 && follower["lag_bytes"] == 0
    });
    assert_eq!(status["shards"][0]["slots"], json!([[0, 8191]]));
    assert_eq!(status["shards"][0]["nodes"][0]["address"], cluster.nodes[master].addr());
    let table = picket(&cluster, "status").success();
    let row = |index: usize| table.lines().find(|line| line.contains(&cluster.nodes[index].addr())).unwrap();
    assert!(["0-8191", "master", "serving"].iter().all(|word| row(master).contains(word)), "{table}");
    assert!(["replica", "in-sync"].iter().all(|word| row(replica).contains(word)), "{table}");
    assert_eq!(table.matches("leader").count(), 1, "{table}");

    cluster.nodes[replica].kill();
    wait_for_status(&cluster, |status| {
        status["state"] == "degraded" && status["shards"][0]["nodes"][1]["state"] == "down"
    });
    cluster.nodes[master].kill();
    wait_for_status(&cluster, |status| status["state"] == "unavailable" && status["served_slots"] == 8192);

    cluster.sentinels[1..].iter_mut().for_each(|sentinel| sentinel.kill());
    wait_for_status(&cluster, |status| status["current"] == false);
    assert!(picket(&cluster, "status").success().contains("may be out of date"));
}

#[test]
fn a_guarded_cluster_takes_its_secret_and_certificates() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let sentinel = certificates.apply(Launch::sentinel()).set("tls-cluster", "yes").file("secret", "hush\n");
    let (address, secret) = (port.addr(), sentinel.dir().join("secret"));
    let _sentinel = sentinel
        .set("tls-port", port.number())
        .set("sentinels", &address)
        .env("PICKET_CLUSTER_SECRET_FILE", &secret)
        .start();

    let mut status = Command::new(binary("picket"));
    status
        .args(["status", "--tls", "--sentinels", &address])
        .arg("--tls-ca-cert-file")
        .arg(certificates.authority());
    status
        .arg("--tls-cert-file")
        .arg(certificates.certificate())
        .arg("--tls-key-file")
        .arg(certificates.key());
    assert!(run(&mut status).failure(3).contains("cluster-secret"));
    assert!(run(status.arg("--cluster-secret-file").arg(&secret)).success().contains("forming"));
}

#[test]
fn removing_a_dead_sentinel_makes_the_cluster_healthy_again() {
    let mut cluster = Cluster::start(1, 0);
    cluster.sentinels[2].kill();

    let remove =
        |index: usize| picket(&cluster, &format!("sentinel remove {}", cluster.sentinels[index].addr()));
    assert!(remove(0).failure(4).contains("no quorum"));
    wait_for_status(&cluster, |status| status["state"] == "degraded");
    remove(2).success();
    wait_for_status(&cluster, |status| status["state"] == "healthy" && status["sentinels"][2].is_null());
}
