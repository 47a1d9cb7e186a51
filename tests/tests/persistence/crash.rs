use std::thread;
use std::time::Duration;

use picket_tests::{Client, Value};
use rand::Rng;

use crate::{file_names, with_aof, write_keys};

const WRITERS: usize = 3;
const ROUNDS: usize = 15;

/// Counts up in two keys at once until the connection breaks. Returns the last count acknowledged.
fn write_until_killed(mut client: Client, writer: usize, mut count: i64) -> i64 {
    let (incr, push) = (format!("INCR count{writer}"), format!("RPUSH log{writer} entry"));
    loop {
        let replies: Result<Vec<Value>, _> =
            ["MULTI", &incr, &push, "EXEC"].map(|line| client.try_call(line)).into_iter().collect();
        let Ok(replies) = replies else { return count };
        count += 1;
        assert_eq!(replies[3], [count, count]);
    }
}

#[test]
fn no_acknowledged_write_is_lost_to_a_kill() {
    let mut node = with_aof("always").start();
    write_keys(&mut node.client(), 3000);
    let mut counts = [0; WRITERS];
    for _ in 0..ROUNDS {
        let acknowledged = thread::scope(|scope| {
            let mut admin = node.client();
            scope.spawn(
                move || while ["BGREWRITEAOF", "BGSAVE"].iter().all(|line| admin.try_call(line).is_ok()) {},
            );
            let writers: [_; WRITERS] = std::array::from_fn(|writer| {
                let client = node.client();
                scope.spawn(move || write_until_killed(client, writer, counts[writer]))
            });
            // The moment of the kill is the input of this test.
            thread::sleep(Duration::from_millis(rand::rng().random_range(0..250)));
            node.kill();
            writers.map(|writer| writer.join().unwrap())
        });
        node.restart();
        let mut client = node.client();
        for (writer, acknowledged) in acknowledged.into_iter().enumerate() {
            counts[writer] = client.run(format!("LLEN log{writer}")).int();
            assert!(
                (acknowledged..=acknowledged + 1).contains(&counts[writer]),
                "{counts:?} after {acknowledged}"
            );
            client.check(format!("INCRBY count{writer} 0"), counts[writer]);
        }
        client.check(
            "DBSIZE",
            3000 + WRITERS as i64 + counts.iter().filter(|&&count| count > 0).count() as i64,
        );
        assert!(!file_names(node.dir()).iter().any(|name| name.starts_with("temp-")));
    }
    assert!(counts.iter().all(|&count| count > 0));

    if node.dir().join("dump.rdb").exists() {
        node.set("appendonly", "no");
        node.restart();
        node.client().check("EXISTS key:0 key:2999", 2);
    }
}
