use std::collections::HashSet;

use picket_tests::{Launch, Server};

use crate::in_both_encodings;

#[test]
fn algebra_treats_a_missing_key_as_empty() {
    in_both_encodings(|client| {
        client.check("SADD a 1 2 3 x", 4);
        client.check("SADD b 2 3 4", 3);
        assert_eq!(client.run("SUNION a b none").sorted(), ["1", "2", "3", "4", "x"]);
        assert_eq!(client.run("SDIFF a none b").sorted(), ["1", "x"]);
        client.check("SINTERCARD 2 a b LIMIT 1", 1);
        client.check("SINTERSTORE a a b", 2);
        client.check("SINTERSTORE b a none", 0);
        client.check("EXISTS a b", 1);
    });
}

#[test]
fn random_members_are_distinct_unless_the_count_is_negative() {
    let node = Server::node();
    let mut client = node.client();
    client.pipeline((0..2000).map(|member| format!("SADD s {member}")));
    for (command, len) in
        [("SRANDMEMBER s 600", 600), ("SRANDMEMBER s 1500", 1500), ("SPOP s 500", 500), ("SPOP s 9999", 1500)]
    {
        assert_eq!(client.run(command).texts().into_iter().collect::<HashSet<_>>().len(), len, "{command}");
    }
    client.check("SADD s only", 1);
    client.check("SRANDMEMBER s -3", ["only"; 3]);
}

#[test]
fn a_huge_count_is_refused() {
    let node = Launch::node().set("proto-max-bulk-len", "1mb").start();
    let mut client = node.client();
    client.check(["SADD", "s", &"x".repeat(100_000)], 1);
    client.check("HSET h f v", 1);
    client.check("ZADD z 1 m", 1);
    for command in [
        "SRANDMEMBER s -9223372036854775807",
        "SRANDMEMBER s -20",
        "HRANDFIELD h -4611686018427387903 WITHVALUES",
        "ZRANDMEMBER z -9999999999",
        &format!("SORT s ALPHA {} STORE out", "GET # ".repeat(20)),
    ] {
        client.fails(command, "ERR value is out of range");
    }
    client.check("DBSIZE", 3);
}

#[test]
fn a_scan_returns_every_member_that_stays() {
    let node = Server::node();
    let mut client = node.client();
    client.pipeline((0..3000).map(|member| format!("SADD s {member}")));
    let (mut cursor, mut seen, mut doomed) = ("0".to_owned(), HashSet::new(), 100..3000);
    loop {
        let reply = client.run(format!("SSCAN s {cursor}"));
        seen.extend(reply[1].texts());
        cursor = reply[0].text();
        if cursor == "0" {
            break;
        }
        client.pipeline(doomed.by_ref().take(200).map(|member| format!("SREM s {member}")));
    }
    assert!((0..100).all(|member| seen.contains(&member.to_string())));
}
