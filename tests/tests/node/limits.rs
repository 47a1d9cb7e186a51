use std::io::Write;

use picket_tests::{Launch, Server, wait_until};

use crate::in_both_modes;

const MIB: u64 = 1 << 20;

#[test]
fn a_declared_length_reserves_nothing() {
    let node = Server::node();
    let before = node.client().info_number("used_memory");
    let _liars = ["*1\r\n$500000000\r\nabc", "*2000000000\r\n$1\r\na\r\n"].map(|frame| {
        let mut client = node.client();
        client.send_raw(format!("PING\r\n{frame}"));
        client.receives_raw("+PONG\r\n");
        client
    });
    assert!(node.client().info_number("used_memory") < before + 2 * MIB);
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_loses_nothing() {
    in_both_modes(Launch::node, |node| {
        let (mut lazy, mut other) = (node.client(), node.client());
        other.check(format!("SETRANGE big {} x", MIB - 1), MIB as i64);
        lazy.send_raw("GET big\r\n".repeat(200) + "SET done 1\r\n");
        wait_until("its output piles up", || other.info_number("client_recent_max_output_buffer") > 8 * MIB);
        assert!(other.info_number("used_memory") < 100 * MIB);
        other.check("EXISTS done", 0);
        assert!((0..200).all(|_| lazy.read().bytes().len() as u64 == MIB));
        assert_eq!(lazy.read(), "OK");
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_closed() {
    let node = Launch::node().set("client-output-buffer-limit", "pubsub 1mb 0 0").start();
    let (mut lazy, mut speaker, message) = (node.client(), node.client(), "x".repeat(100_000));
    lazy.call("SUBSCRIBE news");
    assert!((0..1000).any(|_| speaker.run(["PUBLISH", "news", &message]) == 0));
    assert_eq!(node.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn unexecuted_input_is_limited() {
    let node = Launch::node().set("client-query-buffer-limit", "1mb").start();
    for (count, start) in [(1, "*1\r\n$9000000\r\n"), (2, "BLPOP jobs 0\r\n"), (3, "MULTI\r\n")] {
        let client = node.client();
        // The node may close the connection half-way.
        let _ = client.socket().write_all(
            (start.to_owned() + &format!("ECHO {}\r\n", "x".repeat(1000)).repeat(2000)).as_bytes(),
        );
        node.wait_for_info("client_query_buffer_limit_disconnections", count);
    }
}

#[test]
fn the_largest_client_goes_when_all_pass_their_share() {
    let node = Launch::node().set("maxmemory-clients", "1mb").start();
    let (mut small, mut large) = (node.client(), node.client());
    large.send_raw("*1\r\n$9000000\r\n".to_owned() + &"x".repeat(1_200_000));
    large.wait_for_close();
    assert_eq!(small.info("evicted_clients"), "1");
}

#[test]
fn one_client_too_many_is_told_why() {
    let node = Server::node();
    let mut first = node.client();
    first.ok("CONFIG SET maxclients 1");
    assert_eq!(node.client().wait_for_close(), b"-ERR max number of clients reached\r\n");
}

#[test]
fn ten_thousand_connections_cost_little() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    )
    .unwrap();
    let node = Server::node();
    let before = node.client().info_number("used_memory");
    let mut sockets: Vec<_> =
        (0..10_000).map(|_| std::net::TcpStream::connect(node.addr()).unwrap()).collect();
    sockets.iter_mut().for_each(|socket| socket.write_all(b"INCR seen\r\n").unwrap());
    node.client().wait_for("GET seen", "10000");
    assert!(node.client().info_number("used_memory") < before + 20 * MIB);
}
