use picket_tests::{Certificates, Cluster, NIL, Port};

use crate::proxied;

#[test]
fn each_client_has_its_own_user_and_database() {
    let cluster = Cluster::plan(2, 0).sentinels(1).node_set("cluster-databases", 2).start();
    let proxy = cluster.proxy().set("io-threads", 1).start();
    let (mut admin, mut reader, mut other) = (proxy.client(), proxy.client(), proxy.client());
    admin.ok("ACL SETUSER reader on >secret +get +set ~public:*");
    cluster.nodes.iter().for_each(|node| node.client().wait_for("ACL USERS", ["default", "reader"]));
    admin.ok("MSET public:1 a private b");
    reader.fails("AUTH reader wrong", "WRONGPASS");
    reader.ok("AUTH reader secret");
    reader.check("GET public:1", "a");
    reader.fails("GET private", "NOPERM");
    reader.fails("CLIENT KILL TYPE normal", "NOPERM");
    reader.fails("SCAN 0", "NOPERM");
    // Without the right to MULTI, the commands of a transaction must not run one by one.
    assert!(reader.pipeline(["MULTI", "SET public:1 changed", "EXEC"])[2].is_error("NOPERM"));
    other.fails("SELECT 2", "ERR DB index is out of range");
    other.ok("SELECT 1");
    other.check("GET private", NIL);
    other.pipeline(["MULTI", "SET private c"]);
    admin.check("MGET public:1 private", ["a", "b"]);
}

#[test]
fn a_new_password_holds_for_new_clients_at_once() {
    let (cluster, proxy) = proxied(1, 0);
    proxy.client().ok("SET a 1");
    cluster.nodes[0].client().ok("CONFIG SET requirepass secret");
    let mut client = proxy.client();
    client.fails("GET a", "NOAUTH");
    client.fails("HELLO 3", "NOAUTH");
    assert_eq!(client.run("HELLO 3 AUTH default secret").field("mode").text(), "standalone");
    client.check("GET a", "1");
    client.check("RESET", "RESET");
    client.fails("GET a", "NOAUTH");
}

#[test]
fn a_client_that_does_not_read_costs_little_and_holds_nobody_up() {
    let (_cluster, proxy) = proxied(1, 0);
    let (mut lazy, mut other) = (proxy.client(), proxy.client());
    other.check("SETRANGE big 999999 x", 1_000_000);
    lazy.send_raw("GET big\r\n".repeat(400));
    (1..=200).for_each(|count| other.check("INCR a", count));
    assert!((0..400).all(|_| lazy.read().bytes().len() == 1_000_000));
    assert!(proxy.memory("VmHWM") < 150 << 20);
}

#[test]
fn clients_can_use_tls() {
    let (cluster, certificates, port) =
        (Cluster::plan(1, 0).sentinels(1).start(), Certificates::new(), Port::reserve());
    let _proxy = certificates.apply(cluster.proxy().set("tls-port", port.number())).start();
    let mut stream = certificates.connect(port.number());
    std::io::Write::write_all(&mut stream, b"INCR a\r\n").unwrap();
    assert_eq!(picket_tests::Value::read(&mut std::io::BufReader::new(stream)).unwrap(), 1);
}
