use picket_tests::{NIL, Server, wait_until};

use crate::{debuggable, for_each};

#[test]
fn conditions_decide_whether_an_expiry_is_set() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("SET key x");
    client.check("TTL key", -1);
    client.check("TTL missing", -2);
    let steps = [("200 XX", 0), ("200 GT", 0), ("200 LT", 1), ("300 NX", 0), ("100 GT", 0), ("300 XX GT", 1)];
    for (arguments, is_set) in steps {
        client.check(format!("EXPIREAT key 4000000{arguments}"), is_set);
    }
    client.check("PEXPIRETIME key", 4_000_000_300_000);
    client.check("PERSIST key", 1);
    client.check("PERSIST key", 0);
    client.check("EXPIRE key -1", 1);
    client.check("DBSIZE", 0);
}

#[test]
fn times_out_of_range_change_nothing() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("SET key x");
    client.fails("EXPIRE key 9223372036854775807", "ERR invalid expire time in 'expire' command");
    client.fails("PEXPIRE key 9223372036854775807", "ERR invalid expire time in 'pexpire' command");
    client.fails("EXPIRE key -9223372036854775808", "ERR invalid expire time");
    client.fails("EXPIRE key 10 NX XX", "ERR NX and XX, GT or LT options");
    client.fails("EXPIRE key 10 SOON", "ERR Unsupported option SOON");
    client.check("TTL key", -1);
    client.check("PEXPIREAT key 9223372036854775807", 1);
    client.check("PEXPIRETIME key", i64::MAX);
}

#[test]
fn an_expired_key_is_hidden_and_goes_when_it_is_asked_for() {
    let node = debuggable().start();
    let mut client = node.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    client.ok("SET key x PX 1");
    wait_until("the key is hidden", || client.run("KEYS *").items().is_empty());
    client.check("DBSIZE", 1);
    client.check("GET key", NIL);
    client.check("DBSIZE", 0);
    assert_eq!(client.info("expired_keys"), "1");
}

#[test]
fn keys_that_nobody_asks_for_expire_in_every_database() {
    let node = debuggable().start();
    let mut client = node.client();
    client.ok("DEBUG POPULATE 20000");
    client.ok("SET rare x PX 20");
    client.ok("SELECT 9");
    for_each(&mut client, 5000, |index| format!("SET key:{index} x PX 20"));
    client.ok("SET lasting x EX 1000");
    node.wait_for_info("expired_keys", 5001);
    assert!(client.info("db0").starts_with("keys=20000,expires=0,avg_ttl=0"));
    assert!(client.info("db9").starts_with("keys=1,expires=1,avg_ttl=9"));
}

#[test]
fn a_hash_whose_fields_all_expire_goes_without_being_asked_for() {
    let node = Server::node();
    let mut client = node.client();
    for_each(&mut client, 3000, |index| format!("HSETEX hash PX 500 FIELDS 1 field:{index} x"));
    client.wait_for("DBSIZE", 0);
    assert_eq!(client.info("expired_subkeys"), "3000");
}
