use std::fs;

use picket_tests::{Client, Launch};

use crate::client_with;

#[test]
fn saved_users_survive_a_restart_and_a_bad_file_changes_nothing() {
    let mut node = Launch::node().file("users.acl", "").set("aclfile", "users.acl").start();
    client_with(&node, "app", "+get ~k (+set %W~w*)");
    let users = node.call("ACL LIST");
    node.client().ok("ACL SAVE");
    node.restart();
    assert_eq!(node.call("ACL LIST"), users);

    let (mut admin, mut app, path) = (node.client(), node.client(), node.dir().join("users.acl"));
    app.ok("AUTH app pw");
    fs::write(&path, "user other on\nuser app +nope\n").unwrap();
    admin.fails("ACL LOAD", "ERR users.acl:2: Error in applying operation '+nope'");
    admin.check("ACL USERS", ["app", "default"]);
    fs::write(&path, "user other on\n").unwrap();
    admin.ok("ACL LOAD");
    assert_eq!(app.wait_for_close(), b"");
}

#[test]
fn a_file_is_read_as_windows_saves_it() {
    let text = "\u{FEFF}user app on >pässword +ping\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    let node = Launch::node().file("users.acl", Vec::from_iter(text)).set("aclfile", "users.acl").start();
    node.client().ok("AUTH app pässword");
}

#[test]
fn a_file_that_leaves_out_the_default_user_does_not_drop_requirepass() {
    let launch = Launch::node().file("users.acl", "user app on").set("aclfile", "users.acl");
    let node = launch.set("requirepass", "pw").start();
    node.client().ok("ACL LOAD");
    Client::connect(&node.addr()).fails("PING", "NOAUTH");
}

#[test]
fn config_rewrite_keeps_users_with_their_passwords_hashed() {
    let mut node = Launch::node().config_file("user app on >hunter2 +get ~*\nuser gone on\n").start();
    let mut admin = node.client();
    admin.ok(["ACL", "SETUSER", "app", "(+set ~it's)"]);
    admin.check("ACL DELUSER gone", 1);
    let users = admin.run("ACL LIST");
    admin.ok("CONFIG REWRITE");
    assert!(!fs::read_to_string(node.dir().join("server.conf")).unwrap().contains("hunter2"));
    node.restart();
    assert_eq!(node.call("ACL LIST"), users);
}

#[test]
fn a_node_does_not_start_with_users_in_doubt() {
    let with_file = |text: &str| Launch::node().file("users.acl", text).set("aclfile", "users.acl");
    for (launch, cause) in [
        (Launch::node().set("aclfile", "missing.acl"), "opening file 'missing.acl'"),
        (with_file("user a on hunter2"), "users.acl:1: rule 2: Syntax error"),
        (with_file("").add("user", &["a"]), "not from both"),
        (Launch::node().config_file("user a\nuser a"), "Duplicate user 'a'"),
    ] {
        let log = launch.refusal();
        assert!(log.contains(cause) && !log.contains("hunter2"), "{log}");
    }
}
