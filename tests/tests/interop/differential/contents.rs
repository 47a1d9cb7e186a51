//! Reading back everything that a server holds.

use picket_tests::{Client, Value};

use super::replies::agree;
use picket_tests::grammar::Command;

pub fn command<const N: usize>(words: [&str; N]) -> Command {
    words.map(str::to_owned).to_vec()
}

/// Commands whose replies together show all that `server` holds under the keys that match `pattern`.
pub fn queries(server: &mut Client, pattern: &str) -> Vec<Command> {
    let mut queries = Vec::new();
    for key in server.run(["KEYS", pattern]).sorted() {
        queries.push(command(["PEXPIRETIME", &key]));
        let content = match server.run(["TYPE", &key]).text().as_str() {
            "list" => command(["LRANGE", &key, "0", "-1"]),
            "set" => command(["SMEMBERS", &key]),
            "zset" => command(["ZRANGE", &key, "0", "-1", "WITHSCORES"]),
            "stream" => command(["XINFO", "STREAM", &key, "FULL", "COUNT", "0"]),
            "hash" => {
                let fields = server.run(["HKEYS", &key]).texts();
                queries.push(
                    [command(["HPEXPIRETIME", &key, "FIELDS", &fields.len().to_string()]), fields].concat(),
                );
                command(["HGETALL", &key])
            }
            _ if server.run(["GETRANGE", &key, "0", "3"]) == "HYLL" => command(["PFCOUNT", &key]),
            _ => command(["GET", &key]),
        };
        queries.push(content);
    }
    queries
}

/// The first difference between a master's selected database and its replica's. Deadlines must be equal.
pub fn replica_difference(master: &mut Client, replica: &mut Client) -> Result<(), String> {
    for query in [vec![command(["DBSIZE"])], queries(master, "*")].concat() {
        let (ours, theirs): (Value, Value) = (master.call(&query), replica.call(&query));
        if ours != theirs && (query[0].ends_with("EXPIRETIME") || !agree(&query, &ours, &theirs)) {
            return Err(format!("{query:?}\n   master: {ours}\n  replica: {theirs}"));
        }
    }
    Ok(())
}
