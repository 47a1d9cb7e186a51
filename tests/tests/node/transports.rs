use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;

use picket_tests::{Certificates, Client, Launch, Port, Value, wait_until};

fn echo(mut stream: impl Read + Write, text: &str) -> io::Result<bool> {
    let mut request = Vec::new();
    picket_proto::resp::encode_command(&mut request, ["ECHO", text]);
    stream.write_all(&request)?;
    Ok(Value::read(&mut BufReader::new(stream))? == text)
}

fn with_tls(certificates: &Certificates, port: &Port) -> Launch {
    certificates.apply(Launch::node().set("tls-port", port.number()))
}

#[test]
fn tls_carries_small_and_large_requests_with_and_without_threads() {
    let certificates = Certificates::new();
    for threads in [1, 3] {
        let port = Port::reserve();
        let _node = with_tls(&certificates, &port).set("io-threads", threads).start();
        let mut stream = certificates.connect(port.number());
        for size in [1, 20_000, 6_000_000, 1] {
            assert!(echo(&mut stream, &"x".repeat(size)).unwrap());
        }
        assert!(echo(Certificates::new().connect(port.number()), "stranger").is_err());
    }
}

#[test]
fn new_certificates_are_picked_up_while_running() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let _node = with_tls(&certificates, &port).start();
    let mut before = certificates.connect(port.number());
    assert!(echo(&mut before, "a").unwrap());
    certificates.renew();
    wait_until("the new certificate is served", || {
        let mut after = certificates.connect(port.number());
        echo(&mut after, "b").is_ok() && after.conn.peer_certificates() != before.conn.peer_certificates()
    });
    assert!(echo(&mut before, "c").unwrap());
}

#[test]
fn a_unix_socket_is_served_and_removed() {
    let mut node = Launch::node().set("unixsocket", "node.sock").start();
    let path = node.dir().join("node.sock");
    assert!(echo(UnixStream::connect(&path).unwrap(), "a").unwrap());
    node.terminate();
    assert!(!path.exists());
}

#[test]
fn ipv6_loopback_is_served_where_the_machine_has_it() {
    let node = Launch::node().set("bind", "127.0.0.1 -::1").start();
    let has_ipv6 = std::net::TcpListener::bind("[::1]:0").is_ok();
    let answers = Client::try_connect(&format!("[::1]:{}", node.port()))
        .is_ok_and(|mut client| client.call("PING") == "PONG");
    assert_eq!(answers, has_ipv6);
}

#[test]
fn clients_that_speak_at_once_each_get_their_own_replies() {
    for (threads, io_uring) in [(1, "yes"), (3, "yes"), (1, "no")] {
        let node = Launch::node().set("io-threads", threads).set("io-uring", io_uring).start();
        let mut clients: Vec<_> = (0..100).map(|_| node.client()).collect();
        clients.iter_mut().for_each(|client| client.check("PING", "PONG"));
        // The sizes lie on both sides of what a shared read takes.
        for step in [1, 83, 41] {
            let text = |index: usize| format!("{index}{}", "x".repeat(index * step));
            node.freeze();
            for (index, client) in clients.iter_mut().enumerate() {
                client.send(["ECHO", &text(index)]);
                client.send("PING");
            }
            clients.pop();
            node.thaw();
            for (index, client) in clients.iter_mut().enumerate() {
                assert_eq!(client.read(), text(index).as_str());
                assert_eq!(client.read(), "PONG");
            }
        }
        assert!(io_uring == "yes" || node.info("io_uring_active") == "0");
    }
}
