use picket_tests::Cluster;

/// Follows the cursor from shard to shard, as a cluster client would.
fn scan(cluster: &Cluster, options: &str) -> Vec<String> {
    let (mut cursor, mut keys) = ("0".to_owned(), Vec::new());
    loop {
        let reply = cluster.call(&cursor, format!("CLUSTERSCAN {cursor} {options}"));
        keys.extend(reply[1].texts());
        cursor = reply[0].text();
        if cursor == "0" {
            keys.sort();
            return keys;
        }
    }
}

#[test]
fn one_cursor_walks_every_shard() {
    let cluster = Cluster::plan(3, 0).sentinels(1).start();
    let mut keys: Vec<_> =
        (0..20).flat_map(|number| [format!("key{number}"), format!("{{b}}{number}")]).collect();
    keys.sort();
    keys.iter().for_each(|key| assert_eq!(cluster.call(key, ["SET", key, "v"]), "OK"));

    assert_eq!(scan(&cluster, "COUNT 3"), keys);
    assert_eq!(scan(&cluster, "MATCH key? TYPE string").len(), 10);
    assert_eq!(scan(&cluster, "SLOT 3300 COUNT 3"), keys[20..]);

    let from_another_process = cluster.call("b", "CLUSTERSCAN other-{b}-4000000000 SLOT 3300 COUNT 100");
    assert_eq!(from_another_process[1].sorted(), keys[20..]);
    assert!(cluster.call("b", "CLUSTERSCAN b").is_error("ERR Invalid cursor"));
    assert!(cluster.call("b", "CLUSTERSCAN 0-{b}-0 SLOT 1").is_error("ERR Cursor slot mismatch"));
}
