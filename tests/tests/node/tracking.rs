use picket_tests::{Client, Launch, NIL, Server};

fn invalidated(client: &mut Client) -> Vec<String> {
    let push = client.read();
    assert_eq!(push[0], "invalidate");
    push[1].texts()
}

#[test]
fn a_key_that_was_read_is_invalidated_once() {
    let node = Server::node();
    let (mut cache, mut writer) = (node.client3(), node.client());
    cache.pipeline(["CLIENT TRACKING ON", "GET a"]);
    writer.pipeline(["SET b 1", "SET a 1", "SET a 2"]);
    assert_eq!(invalidated(&mut cache), ["a"]);
    cache.check("PING", "PONG");
    writer.ok("FLUSHALL");
    assert_eq!(cache.read()[1], NIL);
}

#[test]
fn broadcasts_follow_prefixes_and_skip_the_author() {
    let node = Server::node();
    let mut cache = node.client3();
    cache.ok("CLIENT TRACKING ON BCAST PREFIX user: NOLOOP");
    cache.fails(
        "CLIENT TRACKING ON BCAST PREFIX us",
        "ERR Prefix 'us' overlaps with an existing prefix 'user:'",
    );
    cache.ok("SET user:mine 1");
    node.client().ok("MSET other 1 user:1 1 user:2 1");
    assert_eq!(invalidated(&mut cache), ["user:1", "user:2"]);
}

#[test]
fn opting_in_covers_one_command_and_can_be_redirected() {
    let node = Server::node();
    let (mut cache, mut inbox) = (node.client(), node.client());
    cache.ok(format!("CLIENT TRACKING ON OPTIN REDIRECT {}", inbox.run("CLIENT ID").int()));
    inbox.call("SUBSCRIBE __redis__:invalidate");
    cache.pipeline(["CLIENT CACHING YES", "GET a", "GET b", "SET b 1", "SET a 1"]);
    assert_eq!(inbox.read()[2], ["a"]);
}

#[test]
fn a_full_table_invalidates_early() {
    let node = Launch::node().set("tracking-table-max-keys", 2).start();
    let mut cache = node.client3();
    cache.pipeline(["CLIENT TRACKING ON", "MGET a b c"]);
    assert_eq!(invalidated(&mut cache).len(), 1);
    assert_eq!(node.info("tracking_total_keys"), "2");
}

#[test]
fn a_key_evicted_for_a_command_is_invalidated_before_its_reply() {
    let node = Launch::node().set("maxmemory-policy", "volatile-random").start();
    let mut cache = node.client3();
    let limit = cache.info_number("used_memory") + 1_000_000;
    cache.pipeline(["CLIENT TRACKING ON", "SET a 1 EX 1000", "GET a"]);
    cache.ok(format!("CONFIG SET maxmemory {limit}"));
    cache.check("SETRANGE big 4000000 x", 4_000_001);
    cache.send("EXISTS a");
    assert_eq!(invalidated(&mut cache), ["a"]);
    assert_eq!(cache.read(), 0);
}
