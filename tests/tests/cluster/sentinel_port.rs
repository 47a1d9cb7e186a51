//! A sentinel's RESP port.

use picket_tests::Launch;

#[test]
fn it_introduces_itself_as_a_sentinel() {
    let sentinel = Launch::sentinel().start();
    let mut client = sentinel.client();
    client.check("PING", "PONG");
    client.shows("ROLE", r#"["sentinel", []]"#);
    assert_eq!(client.info("redis_mode"), "sentinel");
    assert_eq!(*client.run("HELLO 3").field("mode"), "sentinel");
    client.fails("HELLO 4", "NOPROTO");
    client.fails("GET k", "ERR unknown command 'get'");
    client.fails("PUBLISH __sentinel__:votes forged", "ERR unknown command");
}

#[test]
fn the_password_or_the_secret_opens_it() {
    let sentinel = Launch::sentinel().set("requirepass", "pw").set("cluster-secret", "secret").start();
    for login in ["AUTH pw", "AUTH default pw", "HELLO 2 AUTH default pw", "AUTH __cluster__ secret"] {
        let mut client = picket_tests::Client::connect(&sentinel.addr());
        client.fails("SUBSCRIBE +sdown", "NOAUTH");
        client.fails("HELLO 3", "NOAUTH");
        client.fails("AUTH secret", "WRONGPASS");
        client.fails("AUTH __cluster__ pw", "WRONGPASS");
        client.run(login);
        client.check("PING", "PONG");
    }
}

#[test]
fn a_subscriber_may_only_listen_under_resp2() {
    let sentinel = Launch::sentinel().start();
    let mut client = sentinel.client();
    client.shows("SUBSCRIBE +switch-master", r#"["subscribe", "+switch-master", 1]"#);
    client.fails("INFO", "ERR Can't execute 'info'");
    client.check("PING", ["pong", ""]);
    client.shows("UNSUBSCRIBE", r#"["unsubscribe", "+switch-master", 0]"#);
    client.check("PING", "PONG");
}

#[test]
fn a_bad_request_closes_only_its_connection() {
    let sentinel = Launch::sentinel().start();
    let mut other = sentinel.client();
    for request in ["*1\r\n$9999999\r\n", "*1\r\n:1\r\n"] {
        let mut client = sentinel.client();
        client.send_raw(request);
        assert!(client.wait_for_close().starts_with(b"-ERR Protocol error"));
    }
    other.check("PING", "PONG");
}
