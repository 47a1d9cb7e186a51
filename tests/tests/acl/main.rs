//! Logging in and access control, on real nodes.

mod enforcement;
mod every_command;
mod logins;
mod storage;

use picket_tests::{Client, Server};

/// Defines an enabled user with these rules, and logs a new connection in as it.
fn client_with(node: &Server, name: &str, rules: &str) -> Client {
    let mut client = node.client();
    client.ok(format!("ACL SETUSER {name} reset on >pw {rules}"));
    client.ok(["AUTH", name, "pw"]);
    client
}
