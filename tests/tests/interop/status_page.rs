//! The status page, in a real browser.

use picket_tests::{Cluster, pytest};

#[test]
fn the_status_page_in_chromium() {
    let plan = Cluster::plan(3, 1).each_sentinel(|_, sentinel| sentinel.with_http());
    let cluster =
        plan.each_node(|index, node| node.set("availability-zone", ["zone-a", "zone-b"][index % 2])).start();
    pytest("test_status_page.py", &[("sentinel", &cluster.sentinels[0]), ("node", &cluster.nodes[0])]);
}
