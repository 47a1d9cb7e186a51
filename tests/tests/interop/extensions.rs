use picket_tests::{Cluster, Server, pytest};

#[test]
fn redis_py_uses_time_series_and_bloom_filters() {
    pytest("test_extensions.py", &[("node", &Server::node())]);
}

#[test]
fn redis_py_uses_them_through_the_proxy() {
    let cluster = Cluster::start(3, 0);
    pytest("test_extensions.py", &[("node", &cluster.proxy().start())]);
}
