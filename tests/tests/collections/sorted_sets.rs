use picket_tests::{NIL, Server};

use crate::in_both_encodings;

#[test]
fn ranges_go_by_rank_score_and_name() {
    in_both_encodings(|client| {
        client.check("ZADD z 2 c 1 a 2 b inf d -0.5 e", 5);
        client.check("ZRANGE z 0 -1", ["e", "a", "b", "c", "d"]);
        client.check("ZRANGE z +inf (1 BYSCORE REV LIMIT 1 5 WITHSCORES", ["c", "2", "b", "2"]);
        client.shows("ZREVRANK z a WITHSCORE", r#"[3, "1"]"#);
        client.check("ZRANGESTORE twos z 2 2 BYSCORE", 2);
        client.check("ZRANGEBYLEX twos (b +", ["c"]);
        client.check("ZREMRANGEBYRANK z 1 -2", 3);
        client.check("ZPOPMAX z 5", ["d", "inf", "e", "-0.5"]);
        client.check("EXISTS z", 0);
    });
}

#[test]
fn conditions_and_errors_leave_scores_alone() {
    in_both_encodings(|client| {
        client.check("ZADD z XX 1 a", 0);
        client.check("EXISTS z", 0);
        client.check("ZADD z 5 a inf b", 2);
        client.check("ZADD z GT CH 4 a 1 c", 1);
        client.check("ZADD z LT INCR 1 a", NIL);
        client.fails("ZADD z 9 a x c", "ERR value is not a valid float");
        client.fails("ZINCRBY z -inf b", "ERR resulting score is not a number");
        client.check("ZMSCORE z a b c", ["5", "inf", "1"]);
    });
}

#[test]
fn algebra_weighs_sorted_and_plain_sets() {
    in_both_encodings(|client| {
        client.check("ZADD z 1 a 2 b inf c", 3);
        client.check("SADD s b c d", 3);
        client.check("ZUNION 2 z s WEIGHTS 0 3 WITHSCORES", ["a", "0", "b", "3", "c", "3", "d", "3"]);
        client.check("ZINTER 2 z s AGGREGATE MAX WITHSCORES", ["b", "2", "c", "inf"]);
        client.check("ZDIFFSTORE z 2 z s", 1);
    });
}

#[test]
fn a_waiting_client_gets_the_lowest_member() {
    let node = Server::node();
    let mut waiter = node.client3();
    waiter.send("BZPOPMIN other z 0");
    node.wait_for_info("blocked_clients", 1);
    node.client().check("ZADD z 2 b 1.5 a", 2);
    assert_eq!(waiter.read().to_string(), r#"["z", "a", double(1.5)]"#);
}
