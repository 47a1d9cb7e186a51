use picket_tests::{Launch, Server};

#[test]
fn a_wrong_directive_stops_start_up_with_its_place() {
    let log = Launch::node().config_file("hz 10\nmaxclient 5\n").refusal();
    assert!(log.contains(".conf:2: unknown directive 'maxclient'; did you mean 'maxclients'?"), "{log}");
}

#[test]
fn a_taken_port_is_named() {
    let node = Server::node();
    let log = Launch::node().set("port", node.port()).refusal();
    assert!(log.contains(&format!("cannot listen on {}: Address already in use", node.addr())), "{log}");
}

#[test]
fn an_inert_directive_gets_one_warning() {
    let node = Launch::node().config_file("activerehashing yes\nactiverehashing no\n").start();
    assert_eq!(node.log().matches("'activerehashing' has no effect").count(), 1);
}

#[test]
fn config_set_changes_all_or_nothing() {
    let node = Server::node();
    let mut client = node.client();
    client
        .fails("CONFIG SET timeout 5 hz never", "ERR CONFIG SET failed (possibly related to argument 'hz')");
    client.check("CONFIG GET timeout", ["timeout", "0"]);
    client.fails(
        "CONFIG SET dir /",
        "ERR CONFIG SET failed (possibly related to argument 'dir') - can't set protected",
    );
    client.fails("DEBUG SLEEP 0", "ERR DEBUG command not allowed");
}

#[test]
fn a_rewritten_file_brings_the_settings_back() {
    let mut node = Launch::node().config_file("# mine\nhz 20\n").start();
    node.client()
        .ok("CONFIG SET hz 30 client-output-buffer-limit 'pubsub 1mb 0 0' notify-keyspace-events KEA");
    let before = node.call("CONFIG GET *");
    node.client().ok("CONFIG REWRITE");
    node.restart();
    assert_eq!(node.call("CONFIG GET *").texts(), before.texts());
}

#[test]
fn a_command_can_be_renamed_or_taken_away() {
    let node = Launch::node().config_file("rename-command ECHO say\nrename-command KEYS \"\"\n").start();
    let mut client = node.client();
    client.check("SAY hi", "hi");
    client.fails("ECHO hi", "ERR unknown command");
    client.fails("KEYS *", "ERR unknown command");
}
