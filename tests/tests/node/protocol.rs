use std::io::Write;
use std::net::Shutdown;

use picket_tests::{Launch, NIL, Server};

use crate::in_both_modes;

#[test]
fn pipelines_keep_their_order_across_many_clients() {
    in_both_modes(Launch::node, |node| {
        std::thread::scope(|scope| {
            for number in 0..8 {
                scope.spawn(move || {
                    let replies = node.client().pipeline((0..3000).map(|_| format!("INCR counter:{number}")));
                    assert!(replies.iter().map(|reply| reply.int()).eq(1..=3000));
                });
            }
        });
    });
}

#[test]
fn any_number_of_blank_lines_is_passed_over() {
    in_both_modes(Launch::node, |node| {
        let mut client = node.client();
        client.send_raw("\r\n*0\r\n".repeat(200_000));
        client.check("PING", "PONG");
    });
}

#[test]
fn values_of_every_size_arrive_whole() {
    in_both_modes(Launch::node, |node| {
        let mut client = node.client();
        for size in [0, 100, 32_767, 32_768, 65_536, 300_000, 9_000_000] {
            let value: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
            let replies = client.pipeline([
                vec![&b"SET"[..], b"a", &value],
                vec![b"SET", b"b", &value],
                vec![b"GET", b"b"],
            ]);
            assert!(replies[2].bytes() == value, "{size} bytes");
        }
    });
}

#[test]
fn a_request_may_arrive_a_byte_at_a_time() {
    let node = Server::node();
    let (mut client, mut other) = (node.client(), node.client());
    for byte in b"*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\nECHO \"a b\"\n" {
        client.send_raw([*byte]);
        other.check("PING", "PONG");
    }
    client.receives_raw("$2\r\nhi\r\n$3\r\na b\r\n");
}

#[test]
fn a_malformed_frame_closes_only_its_connection() {
    in_both_modes(Launch::node, |node| {
        let mut bystander = node.client();
        for (frame, error) in
            [("*x\r\n", "invalid multibulk length"), ("*1\r\n+a\r\n", "expected '$', got '+'")]
        {
            let mut client = node.client();
            client.send_raw(format!("PING\r\n{frame}"));
            assert_eq!(
                client.wait_for_close(),
                format!("+PONG\r\n-ERR Protocol error: {error}\r\n").as_bytes()
            );
        }
        bystander.check("PING", "PONG");
    });
}

#[test]
fn replies_outlive_a_half_close() {
    in_both_modes(Launch::node, |node| {
        let mut client = node.client();
        client.socket().write_all(b"SET a 1\r\nGET a\r\n").unwrap();
        client.socket().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.wait_for_close(), b"+OK\r\n$1\r\n1\r\n");
    });
}

#[test]
fn an_http_request_is_dropped_before_its_body_runs() {
    let node = Server::node();
    let mut client = node.client();
    client.send_raw("POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET planted 1\r\n");
    assert_eq!(client.wait_for_close(), b"");
    node.client().check("GET planted", NIL);
}

#[test]
fn hello_switches_the_protocol() {
    let node = Server::node();
    let mut client = node.client();
    client.fails("HELLO 4", "NOPROTO");
    let hello = client.run("HELLO 3 SETNAME mine");
    assert_eq!((hello.field("server").text(), hello.field("proto").int()), ("redis".to_owned(), 3));
    client.send("GET absent");
    client.receives_raw("_\r\n");
    client.check("RESET", "RESET");
    client.send("CLIENT GETNAME");
    client.receives_raw("$-1\r\n");
}

#[test]
fn unknown_commands_get_redis_errors() {
    let node = Server::node();
    let mut client = node.client();
    client.fails("NOPE a", "ERR unknown command 'NOPE', with args beginning with: 'a' ");
    client.fails("CONFIG nope", "ERR unknown subcommand 'nope'. Try CONFIG HELP.");
    client.fails("CONFIG GET", "ERR wrong number of arguments for 'config|get' command");
    client.check("COMMAND GETKEYS MSET a 1 b 2", ["a", "b"]);
}
