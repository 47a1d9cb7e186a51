use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use picket_proto::tls::{Settings, Tls};
use picket_tests::{Certificates, Client, Launch, Port, Value, wait_until};
use rustls::{ClientConfig, ClientConnection, StreamOwned};

fn echo(mut stream: impl Read + Write, text: &str) -> io::Result<bool> {
    let mut request = Vec::new();
    picket_proto::resp::encode_command(&mut request, ["ECHO", text]);
    stream.write_all(&request)?;
    Ok(Value::read(&mut BufReader::new(stream))? == text)
}

fn client_config(certificates: &Certificates) -> Arc<ClientConfig> {
    let path = |path: std::path::PathBuf| Some(path.display().to_string());
    let (cert_file, key_file) = (path(certificates.certificate()), path(certificates.key()));
    let settings = Settings {
        port: 1,
        cert_file,
        key_file,
        ca_cert_file: path(certificates.authority()),
        ..Settings::default()
    };
    Tls::load(&settings).unwrap().unwrap().client_config()
}

fn connect(port: u16, config: &Arc<ClientConfig>) -> StreamOwned<ClientConnection, TcpStream> {
    let session = ClientConnection::new(config.clone(), "localhost".try_into().unwrap()).unwrap();
    StreamOwned::new(session, TcpStream::connect(("127.0.0.1", port)).unwrap())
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
        let mut stream = connect(port.number(), &client_config(&certificates));
        for size in [1, 20_000, 6_000_000, 1] {
            assert!(echo(&mut stream, &"x".repeat(size)).unwrap());
        }
        assert!(echo(connect(port.number(), &client_config(&Certificates::new())), "stranger").is_err());
    }
}

#[test]
fn new_certificates_are_picked_up_while_running() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let _node = with_tls(&certificates, &port).start();
    let mut before = connect(port.number(), &client_config(&certificates));
    assert!(echo(&mut before, "a").unwrap());
    certificates.renew();
    wait_until("the new certificate is served", || {
        let mut after = connect(port.number(), &client_config(&certificates));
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
