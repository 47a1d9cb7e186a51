//! Redis Sentinel's interface, for a cluster's shards and for monitored masters.

mod monitor;
mod shards;

use picket_tests::{Client, Server, ToCommand, Value, eventually};

/// Repeats a command for as long as the sentinel is between leaders, or has yet to hear of a replica.
#[track_caller]
fn insist(sentinel: &Server, command: impl ToCommand + Clone) -> Value {
    eventually("the sentinel accepts the command", || {
        let reply = sentinel.call(command.clone());
        if reply.is_error("NOQUORUM") || reply.is_error("NOGOODSLAVE") { Err(reply) } else { Ok(reply) }
    })
}

fn subscriber(mut client: Client, channel: &str) -> Client {
    client.call(["SUBSCRIBE", channel]);
    client
}

fn address(server: &Server) -> [String; 2] {
    [server.host().to_owned(), server.port().to_string()]
}

fn switch(name: &str, from: &Server, to: &Server) -> String {
    format!("{name} {} {}", address(from).join(" "), address(to).join(" "))
}
