use picket_tests::{Client, Launch, Server};

#[test]
fn requirepass_is_the_default_users_password() {
    let node = Server::node();
    let mut admin = node.client();
    admin.fails("AUTH pw", "ERR AUTH <password> called without any password configured");
    admin.ok("CONFIG SET requirepass pw");
    let mut client = Client::connect(&node.addr());
    client.fails("GET k", "NOAUTH");
    client.fails("AUTH wrong", "WRONGPASS");
    client.fails("GET k", "NOAUTH");
    client.ok("AUTH pw");
    client.check("ACL WHOAMI", "default");
    admin.ok("CONFIG SET requirepass ''");
    Client::connect(&node.addr()).check("PING", "PONG");
}

#[test]
fn hello_logs_in_and_reset_logs_out() {
    let node = Launch::node().set("requirepass", "pw").add("user", &["app", "on", ">apppw", "+acl"]).start();
    let mut client = Client::connect(&node.addr());
    client.fails("HELLO 3 AUTH app wrong", "WRONGPASS");
    client.fails("HELLO 3 AUTH nobody apppw", "WRONGPASS");
    assert_eq!(client.run("HELLO 3 AUTH app apppw").field("proto").int(), 3);
    client.fails("AUTH default wrong", "WRONGPASS");
    client.check("ACL WHOAMI", "app");
    client.check("RESET", "RESET");
    client.fails("ACL WHOAMI", "NOAUTH");
    assert_eq!(node.info("acl_access_denied_auth"), "3");
}

#[test]
fn no_password_is_shown_anywhere() {
    let node = Launch::node().set("slowlog-log-slower-than", 0).set("loglevel", "debug").start();
    let (mut monitor, mut client) = (node.client(), node.client());
    monitor.ok("MONITOR");
    let commands = [
        "ACL SETUSER u on >hunter2 +@all",
        "ACL SETUSER u <hunter2x",
        "AUTH u hunter2",
        "AUTH hunter2",
        "HELLO 2 AUTH u hunter2",
        "AUTH u hunter2x",
        "CONFIG SET requirepass hunter2",
        "ACL DRYRUN u AUTH hunter2",
        "SLOWLOG GET -1",
        "ACL LOG",
        "ACL LIST",
        "ACL GETUSER u",
        "ECHO end",
    ];
    let mut seen = format!("{:?}", client.pipeline(commands));
    while !seen.contains("ECHO") {
        seen += &monitor.read().text();
    }
    seen += &node.log();
    assert!(seen.contains("(redacted)") && !seen.contains("hunter2"), "{seen}");
}

#[test]
fn generated_passwords_differ_and_have_the_size_asked_for() {
    let node = Server::node();
    let [first, second, short] =
        ["ACL GENPASS", "ACL GENPASS", "ACL GENPASS 5"].map(|line| node.call(line).text());
    assert_eq!((first.len(), short.len()), (64, 2));
    assert_ne!(first, second);
}
