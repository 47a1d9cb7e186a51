use picket_tests::{
    Client, Contents, Launch, NIL, Port, Server, Value, fill_with_every_type, fill_with_field_expiries,
};

fn restore(client: &mut Client, key: &str, ttl: &str, payload: &Value, options: &str) -> Value {
    let mut command = vec![b"RESTORE", key.as_bytes(), ttl.as_bytes(), payload.bytes()];
    command.extend(options.split_whitespace().map(str::as_bytes));
    client.call(command)
}

#[test]
fn restore_follows_its_options() {
    let node = Server::node();
    let mut client = node.client();
    client.run("RPUSH list a b");
    client.check("DUMP missing", NIL);
    let payload = client.run("DUMP list");
    for (ttl, options, error) in [
        ("0", "", "BUSYKEY"),
        ("-1", "REPLACE", "ERR Invalid TTL value"),
        ("9223372036854775807", "REPLACE", "ERR invalid expire time"),
        ("0", "REPLACE FREQ 256", "ERR Invalid FREQ value"),
        ("0", "REPLACE IDLETIME 1 FREQ 1", "ERR syntax error"),
    ] {
        assert!(restore(&mut client, "list", ttl, &payload, options).is_error(error), "{error}");
    }
    client.fails("RESTORE k 0 nonsense-of-some-length", "ERR DUMP payload version or checksum are wrong");

    assert_eq!(restore(&mut client, "copy", "4000000000000", &payload, "ABSTTL IDLETIME 1000"), "OK");
    assert!(client.run("OBJECT IDLETIME copy").int() >= 1000);
    client.check("PEXPIRETIME copy", 4_000_000_000_000);
    client.check("LRANGE copy 0 -1", ["a", "b"]);
    assert_eq!(restore(&mut client, "copy", "1", &payload, "ABSTTL REPLACE"), "OK");
    client.check("EXISTS copy", 0);
}

#[test]
fn migrate_moves_every_type() {
    let (source, target) = (Server::node(), Launch::node().set("requirepass", "secret").start());
    let mut client = source.client();
    fill_with_every_type(&mut client);
    fill_with_field_expiries(&mut client);
    let contents = Contents::read(&mut client);
    let prefix = format!("MIGRATE 127.0.0.1 {} '' 2 60000 AUTH secret KEYS missing", target.port());
    let mut command: Vec<Vec<u8>> =
        picket_tests::ToCommand::arguments(&prefix).into_iter().map(Vec::from).collect();
    command.extend(client.run("KEYS *").items().iter().map(|key| key.bytes().to_vec()));
    client.ok(&command);
    client.check("DBSIZE", 0);
    client.check(&command, "NOKEY");
    let mut reader = target.client();
    reader.ok("SELECT 2");
    contents.assert_held_by(&mut reader);
}

#[test]
fn migrate_keeps_what_the_target_did_not_take() {
    let (source, target, nobody) = (Server::node(), Server::node(), Port::reserve());
    let mut client = source.client();
    client.ok("MSET a 1 b 2");
    target.client().ok("SET a taken");
    let to = |port: u16, rest: &str| format!("MIGRATE 127.0.0.1 {port} {rest}");
    client.fails(to(nobody.number(), "a 0 60000"), "IOERR");
    client.fails(
        to(target.port(), "'' 99 60000 KEYS b"),
        "ERR Target instance replied with error: ERR DB index",
    );
    target.client().check("DBSIZE", 1);
    client.fails(to(target.port(), "'' 0 60000 KEYS a b"), "ERR Target instance replied with error: BUSYKEY");
    client.check("KEYS *", ["a"]);
    client.ok(to(target.port(), "a 0 60000 COPY REPLACE"));
    client.check("GET a", "1");
    target.client().check("MGET a b", ["1", "2"]);

    target.freeze();
    client.fails(to(target.port(), "a 0 50 REPLACE"), "IOERR");
    client.check("GET a", "1");
}
