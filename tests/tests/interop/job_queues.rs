//! Job queues that know nothing of clusters work through the proxy.

use picket_tests::{Cluster, pytest};

fn finish_jobs(test: &str, shards: usize) {
    let cluster = Cluster::plan(shards, 1).sentinels(1).start();
    let proxy = cluster.proxy().set("allow-cross-slot", if shards == 1 { "yes" } else { "no" }).start();
    pytest(&format!("test_job_queues.py::{test}"), &[("proxy", &proxy), ("node", &cluster.nodes[0])]);
}

#[test]
fn celery_on_one_shard() {
    finish_jobs("test_celery", 1);
}

#[test]
fn rq_on_one_shard() {
    finish_jobs("test_rq", 1);
}

#[test]
fn bullmq_on_three_shards() {
    finish_jobs("test_bullmq", 3);
}
