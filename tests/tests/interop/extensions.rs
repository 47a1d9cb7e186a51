use picket_tests::{Server, pytest};

#[test]
fn redis_py_uses_time_series_and_bloom_filters() {
    pytest("test_extensions.py", &[("node", &Server::node())]);
}
