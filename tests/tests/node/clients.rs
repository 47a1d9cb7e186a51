use picket_tests::{Launch, Server};

#[test]
fn clients_are_listed_and_killed_by_filter() {
    let node = Server::node();
    let (mut admin, mut victim) = (node.client(), node.client());
    victim.ok("CLIENT SETNAME victim");
    victim.fails(["CLIENT", "SETNAME", "a\nid=1"], "ERR Client names cannot contain");
    let list = admin.run("CLIENT LIST NAME victim").text();
    assert!(list.lines().count() == 1 && list.contains(" cmd=client|setname "), "{list}");
    admin.check("CLIENT KILL NAME victim", 1);
    assert_eq!(victim.wait_for_close(), b"");
}

#[test]
fn replies_can_be_turned_off_or_skipped() {
    let node = Server::node();
    let mut client = node.client();
    client.send_raw("CLIENT REPLY SKIP\nINCR a\nINCR a\nCLIENT REPLY OFF\nINCR a\nCLIENT REPLY ON\nINCR a\n");
    client.receives_raw(":2\r\n+OK\r\n:4\r\n");
}

#[test]
fn only_idle_clients_time_out() {
    let node = Launch::node().set("timeout", 1).start();
    let (mut waiter, mut idler) = (node.client(), node.client());
    waiter.send("BLPOP jobs 0");
    idler.wait_for_close();
    node.client().check("RPUSH jobs a", 1);
    assert_eq!(waiter.read(), ["jobs", "a"]);
}
