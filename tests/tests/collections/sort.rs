use picket_tests::Cluster;

use crate::in_both_encodings;

#[test]
fn patterns_read_other_keys() {
    in_both_encodings(|client| {
        client.check("RPUSH l 10 2 33", 3);
        client.ok("MSET w_10 3 w_2 2 w_33 1");
        client.check("HSET user_2 name two", 1);
        client.check("SORT l", ["2", "10", "33"]);
        client.check("SORT_RO l ALPHA DESC LIMIT 1 5", ["2", "10"]);
        client.check("SORT l BY nosort DESC", ["33", "2", "10"]);
        client.shows("SORT l BY w_* LIMIT 0 2 GET # GET user_*->name", r#"["33", nil, "2", "two"]"#);
        client.check("SORT l GET user_*->name STORE l", 3);
        client.check("LRANGE l 0 -1", ["two", "", ""]);
        client.fails("SORT l", "ERR One or more scores can't be converted into double");
    });
}

#[test]
fn in_a_cluster_patterns_must_share_the_hash_tag() {
    let cluster = Cluster::plan(1, 0).sentinels(1).start();
    let mut client = cluster.nodes[0].client();
    client.check("RPUSH {a}l 1 2", 2);
    client.ok("MSET {a}w1 9 {a}w2 8");
    client.check("SORT {a}l BY {a}w* GET #", ["2", "1"]);
    for pattern in ["w*", "{b}w*", "{*}w", "*{a}", "{}{a}*"] {
        client.fails(["SORT", "{a}l", "GET", pattern], "ERR GET option of SORT denied in Cluster mode");
    }
}
