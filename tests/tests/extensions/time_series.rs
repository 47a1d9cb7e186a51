use picket_tests::Server;

#[test]
fn late_duplicate_and_old_samples_follow_the_settings() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("TS.CREATE k RETENTION 100");
    client.shows("TS.MADD k 50 5 k 10 1 missing 1 1", "[50, 10, -ERR TSDB: the key does not exist]");
    client.fails("TS.ADD k 10 2", "ERR TSDB: Error at upsert");
    client.check("TS.ADD k 10 2 ON_DUPLICATE SUM", 10);
    client.shows("TS.RANGE k - +", r#"[[10, "3"], [50, "5"]]"#);

    client.check("TS.INCRBY k 1.5 TIMESTAMP 120", 120);
    client.fails("TS.ADD k 19 1", "ERR TSDB: Timestamp is older than retention");
    client.ok("TS.ALTER k RETENTION 0 DUPLICATE_POLICY LAST IGNORE 10 0.5");
    client.check("TS.ADD k 125 6.75", 120);
    client.shows("TS.REVRANGE k - +", r#"[[120, "6.5"], [50, "5"]]"#);
    assert_eq!(client.run("TS.INFO k").field("totalSamples").int(), 2);
}

#[test]
fn a_rule_fills_its_destination_until_either_key_goes() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("TS.CREATE raw");
    client.ok("TS.CREATE sums");
    client.ok("TS.CREATERULE raw sums AGGREGATION sum 10");
    client.fails(
        "TS.CREATERULE sums raw AGGREGATION sum 10",
        "ERR TSDB: the source key already has a source rule",
    );
    client.run("TS.MADD raw 1 1 raw 2 2 raw 11 4 raw 3 8");
    client.shows("TS.RANGE sums - +", r#"[[0, "11"]]"#);
    client.shows("TS.GET sums LATEST", r#"[10, "4"]"#);
    client.check("TS.DEL raw 2 2", 1);
    client.shows("TS.RANGE sums - + LATEST", r#"[[0, "9"], [10, "4"]]"#);

    client.check("DEL sums", 1);
    client.ok("TS.CREATE sums");
    client.check("TS.ADD raw 30 1", 30);
    client.shows("TS.RANGE sums - +", "[]");
    assert!(client.run("TS.INFO raw").field("rules").items().is_empty());
    client.ok("TS.CREATERULE raw sums AGGREGATION max 10");
}

#[test]
fn label_queries_follow_the_keyspace() {
    let node = Server::node();
    let mut client = node.client();
    client.check("TS.ADD a 1 10 LABELS kind heat room hall", 1);
    client.check("TS.ADD b 1 20 LABELS kind heat room attic", 1);
    client.check("TS.ADD c 2 30 LABELS kind heat", 2);
    client.check("BF.ADD filter item", 1);
    client.check("TS.QUERYINDEX kind=heat room=", ["c"]);
    client.check("TS.QUERYINDEX kind=(heat,light) room!= room!=hall", ["b"]);
    client.shows(
        "TS.MGET SELECTED_LABELS room floor FILTER room=hall",
        r#"[["a", [["room", "hall"], ["floor", nil]], [1, "10"]]]"#,
    );
    client.shows(
        "TS.MREVRANGE - + FILTER kind=heat GROUPBY kind REDUCE avg",
        r#"[["kind=heat", [], [[2, "30"], [1, "15"]]]]"#,
    );

    client.ok("RENAME a renamed");
    client.ok("SET b text");
    client.check("COPY c copied", 1);
    client.check("PEXPIRE c 1", 1);
    client.wait_for("TS.QUERYINDEX kind=heat", ["copied", "renamed"]);
}

#[test]
fn bad_arguments_change_nothing() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("TS.CREATE k");
    client.run("TS.MADD k 0 1 k 9223372036854775807 1e308");
    for (command, error) in [
        ("TS.ADD new -1 1", "invalid timestamp"),
        ("TS.ADD new 1 nan", "invalid value"),
        ("TS.ADD new 1 1 CHUNK_SIZE 9223372036854775800", "CHUNK_SIZE"),
        ("TS.CREATE new LABELS odd", "Couldn't parse LABELS"),
        ("TS.CREATE k", "key already exists"),
        ("TS.INCRBY k 1 TIMESTAMP 5", "timestamp must be equal to or higher"),
        ("TS.INCRBY k 1e308 TIMESTAMP 9223372036854775807", "the sum is too large"),
        ("TS.RANGE k - + AGGREGATION avg 0", "bucketDuration must be greater than zero"),
        ("TS.RANGE k - + AGGREGATION median 10", "Unknown aggregation type"),
        ("TS.RANGE k - + EMPTY", "ALIGN, BUCKETTIMESTAMP and EMPTY can only be used with AGGREGATION"),
        ("TS.MRANGE - + FILTER kind!=heat", "please provide at least one matcher"),
    ] {
        client.fails(command, &format!("ERR TSDB: {error}"));
    }
    client.check("DBSIZE", 1);
    client.shows("TS.RANGE k - +", r#"[[0, "1"], [9223372036854775807, "1e+308"]]"#);
}
