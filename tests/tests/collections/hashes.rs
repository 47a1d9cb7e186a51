use picket_tests::{Launch, NIL, Server};

use crate::in_both_encodings;

#[test]
fn fields_are_set_counted_and_removed() {
    in_both_encodings(|client| {
        client.check("HSET h a 1 b 2 a 3", 2);
        client.check("HSETNX h a 9", 0);
        client.check("HINCRBY h a 4", 7);
        client.check("HINCRBYFLOAT h b 0.1", "2.1");
        client.fails("HINCRBY h b 1", "ERR hash value is not an integer");
        client.fails("HINCRBY h a 9223372036854775807", "ERR increment or decrement would overflow");
        assert_eq!(client.run("HGETALL h").sorted(), ["2.1", "7", "a", "b"]);
        client.shows("HGETDEL h FIELDS 3 a a b", r#"["7", nil, "2.1"]"#);
        client.check("EXISTS h", 0);
    });
}

#[test]
fn a_deadline_survives_increments_but_not_overwrites() {
    let node = Server::node();
    let mut client = node.client();
    client.check("HSETEX h PXAT 4000000000000 FIELDS 3 a 1 b 2 c 3", 1);
    client.check("HINCRBY h a 1", 2);
    client.check("HSET h b 5", 0);
    client.check("HSETEX h KEEPTTL FIELDS 1 c 6", 1);
    client.check("HEXPIRETIME h FIELDS 4 a b c d", [4_000_000_000, -1, 4_000_000_000, -2]);
    client.check("HEXPIRE h 0 XX FIELDS 3 a b d", [2, 0, -2]);
    client.check("HPERSIST h FIELDS 2 b c", [-1, 1]);
}

#[test]
fn expired_fields_go_unasked_and_take_the_key_with_them() {
    let node = Server::node();
    let mut client = node.client();
    client.pipeline((0..1000).map(|field| format!("HSETEX h PX 200 FIELDS 1 {field} v")));
    client.wait_for("DBSIZE", 0);
    node.wait_for_info("expired_fields", 1000);
}

#[test]
fn an_expired_field_is_gone_before_it_is_removed() {
    let node = Launch::node().set("enable-debug-command", "yes").start();
    let mut client = node.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.check("HSET h stays 1", 1);
    client.check("HSETEX h PX 1 FIELDS 4 a 5 b 5 c 5 d 5", 1);
    client.wait_for("HGET h a", NIL);
    client.check("HLEN h", 1);
    client.check("HGETALL h", ["stays", "1"]);
    client.check("HRANDFIELD h -3", ["stays"; 3]);
    client.shows("HSCAN h 0 NOVALUES", r#"["0", ["stays"]]"#);
    client.check("HDEL h a", 0);
    client.check("HSET h b 1", 1);
    client.check("HSETNX h c 1", 1);
    client.check("HINCRBY h d 1", 1);
    client.check("HTTL h FIELDS 4 a b c d", [-2, -1, -1, -1]);
}
