use picket_tests::{NIL, Server};

use crate::in_both_encodings;

#[test]
fn edits_keep_the_order() {
    in_both_encodings(|client| {
        client.check("RPUSH l b 7 b c", 4);
        client.check("LPUSH l a", 5);
        client.check("LINSERT l AFTER 7 x", 6);
        client.check("LPOS l b RANK -1 COUNT 0", [4, 1]);
        client.check("LREM l -1 b", 1);
        client.ok("LSET l -1 z");
        client.fails("LSET l 5 z", "ERR index out of range");
        client.check("LMOVE l l RIGHT LEFT", "z");
        client.check("LRANGE l 0 -1", ["z", "a", "b", "7", "x"]);
        client.ok("LTRIM l 1 -2");
        client.check("RPOP l 9223372036854775807", ["7", "b", "a"]);
        client.check("EXISTS l", 0);
    });
}

#[test]
fn a_move_to_the_wrong_type_loses_nothing() {
    let node = Server::node();
    let mut client = node.client();
    client.check("RPUSH from a", 1);
    client.ok("SET to text");
    client.fails("RPOPLPUSH from to", "WRONGTYPE");
    client.check("LRANGE from 0 -1", ["a"]);
}

#[test]
fn waiting_clients_are_served_in_turn_and_through_moves() {
    let node = Server::node();
    let [mut mover, mut second, mut consumer, mut producer] = [(); 4].map(|()| node.client());
    for (count, (client, command)) in [
        (&mut mover, "BLMOVE in out LEFT RIGHT 0"),
        (&mut second, "BLMPOP 0 1 in LEFT COUNT 5"),
        (&mut consumer, "BRPOP out 0"),
    ]
    .into_iter()
    .enumerate()
    {
        client.send(command);
        node.wait_for_info("blocked_clients", count + 1);
    }
    producer.check("RPUSH in a b c", 3);
    assert_eq!(mover.read(), "a");
    assert_eq!(second.read().to_string(), r#"["in", ["b", "c"]]"#);
    assert_eq!(consumer.read(), ["out", "a"]);
    producer.check("BLPOP in out 0.01", NIL);
}
