use picket_tests::{NIL, Server};

use crate::client_with;

/// The latest entry's reason, context and object.
fn last_refusal(node: &Server) -> [String; 3] {
    let log = node.call("ACL LOG 1");
    ["reason", "context", "object"].map(|field| log[0].field(field).text())
}

#[test]
fn a_script_has_its_callers_rights() {
    let node = Server::node();
    let mut client = client_with(&node, "u", "+eval +get ~mine");
    client.check(["EVAL", "return redis.call('get', 'mine')", "0"], NIL);
    client.fails(
        ["EVAL", "return redis.call('get', 'theirs')", "0"],
        "ERR ACL failure in script: No permissions",
    );
    assert_eq!(last_refusal(&node), ["key", "lua", "theirs"]);
    client
        .fails(["EVAL", "return redis.call('del', 'mine')", "0"], "ERR ACL failure in script: User u has no");
    client.shows(
        ["EVAL", "return {redis.acl_check_cmd('get', 'mine'), redis.acl_check_cmd('get', 'x')}", "0"],
        "[1, nil]",
    );
    assert_eq!(["cmd", "key"].map(|what| node.info(&format!("acl_access_denied_{what}"))), ["1", "1"]);
}

#[test]
fn a_transaction_is_checked_when_queued_and_when_run() {
    let node = Server::node();
    let mut client = client_with(&node, "u", "+@all ~a ~b");
    let replies = client.pipeline(["MULTI", "SET a 1", "SET c 1", "EXEC"]);
    assert!(replies[2].is_error("NOPERM") && replies[3].is_error("EXECABORT"), "{replies:?}");

    client.pipeline(["MULTI", "SET a 1", "SET b 1"]);
    node.client().ok("ACL SETUSER u resetkeys ~a");
    let replies = client.call("EXEC");
    assert!(replies[0] == "OK" && replies[1].is_error("NOPERM"), "{replies:?}");
    assert_eq!(last_refusal(&node), ["key", "multi", "b"]);
}

#[test]
fn a_blocked_command_is_checked_again_when_it_wakes() {
    let node = Server::node();
    let (mut admin, mut client) = (node.client(), client_with(&node, "u", "+@all ~*"));
    client.send("BLPOP list 0");
    node.wait_for_info("blocked_clients", 1);
    admin.ok("ACL SETUSER u resetkeys");
    admin.check("LPUSH list x", 1);
    assert!(client.read().is_error("NOPERM"));
    admin.check("LLEN list", 1);
}

#[test]
fn sorting_by_other_keys_needs_the_right_to_read_them_all() {
    let node = Server::node();
    let mut admin = node.client();
    admin.pipeline(["RPUSH list 1", "SET v1 hidden"]);
    let mut client = client_with(&node, "u", "+sort ~list ~v* (+get ~*)");
    client.fails("SORT list GET v*", "ERR GET option of SORT denied");
    admin.check("SORT list GET v*", ["hidden"]);
    admin.ok("ACL SETUSER u %R~*");
    client.check("SORT list GET v*", ["hidden"]);
}

#[test]
fn only_a_subscriber_that_loses_its_channel_is_closed() {
    let node = Server::node();
    let (mut admin, mut loser) = (node.client(), client_with(&node, "u", "+@all &a &b"));
    let mut keeper = node.client();
    keeper.ok("AUTH u pw");
    loser.fails("SUBSCRIBE c", "NOPERM No permissions to access a channel");
    loser.run("SUBSCRIBE a");
    keeper.run("SUBSCRIBE b");
    admin.ok("ACL SETUSER u resetchannels &b");
    assert_eq!(loser.wait_for_close(), b"");
    admin.check("PUBLISH b hello", 1);
    assert_eq!(keeper.read().texts(), ["message", "b", "hello"]);
}

#[test]
fn a_deleted_user_keeps_no_rights_and_no_connection() {
    let node = Server::node();
    let mut client = client_with(&node, "u", "+@all ~*");
    let replies = client.pipeline(["MULTI", "ACL DELUSER u", "SET k v", "EXEC"]);
    assert!(replies[3][0] == 1 && replies[3][1].is_error("NOPERM"), "{replies:?}");
    assert_eq!(client.wait_for_close(), b"");
    node.client().fails("ACL DELUSER default", "ERR The 'default' user cannot be removed");
}

#[test]
fn limits_on_the_default_user_reach_open_and_new_connections() {
    let node = Server::node();
    let mut old = node.client();
    old.ok("ACL SETUSER default -get");
    old.fails("GET k", "NOPERM");
    node.client().fails("GET k", "NOPERM");
    old.fails("ACL SETUSER default +get +nope", "ERR Error in ACL SETUSER modifier '+nope'");
    old.fails("GET k", "NOPERM");
}
