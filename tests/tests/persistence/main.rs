//! Snapshots, the append-only file, and moving single keys.

mod aof;
mod crash;
mod damage;
mod dump;
mod full_disk;
mod inspect;
mod rdb;
mod replicas;

use std::path::PathBuf;

use picket_tests::{Client, Contents, Launch, Server, fill_with_every_type, fill_with_field_expiries};

const LIBRARY: &str = "#!lua name=greetings\nredis.register_function('hello', function() return 'hi' end)";

fn with_aof(policy: &str) -> Launch {
    Launch::node().set("appendonly", "yes").set("appendfsync", policy).set("save", "")
}

/// Fills two databases and loads a library. Returns a check that a server holds just that.
fn fill(client: &mut Client) -> impl Fn(&Server) + use<> {
    client.run(["FUNCTION", "LOAD", LIBRARY]);
    client.ok("SELECT 9");
    client.ok("SET elsewhere yes PXAT 4000000000123");
    client.ok("SELECT 0");
    fill_with_every_type(client);
    fill_with_field_expiries(client);
    let contents = Contents::read(client);
    move |server| {
        let mut client = server.client();
        contents.assert_held_by(&mut client);
        client.check("FCALL hello 0", "hi");
        client.ok("SELECT 9");
        client.check("PEXPIRETIME elsewhere", 4_000_000_000_123);
    }
}

fn write_keys(client: &mut Client, count: usize) {
    let batches = (0..count).step_by(100).map(|from| {
        let pairs = (from..count.min(from + 100))
            .map(|i| format!(" key:{i} {:032x}", (i as u128 + 1).wrapping_pow(77)));
        format!("MSET{}", pairs.collect::<String>())
    });
    assert!(client.pipeline(batches).iter().all(|reply| *reply == "OK"));
}

fn rewrite(server: &Server) {
    server.client().run("BGREWRITEAOF");
    wait_for_rewrite(server);
}

fn wait_for_rewrite(server: &Server) {
    server.wait_for_info("aof_rewrite_scheduled", 0);
    server.wait_for_info("aof_rewrite_in_progress", 0);
}

fn aof_file(server: &Server, suffix: &str) -> PathBuf {
    server.dir().join(format!("appendonlydir/appendonly.aof.{suffix}"))
}

fn file_names(directory: impl AsRef<std::path::Path>) -> Vec<String> {
    let entries = std::fs::read_dir(directory).unwrap();
    let mut names: Vec<String> =
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}
