//! Lists, hashes, sets, sorted sets, GEO and SORT. `make interop` compares their replies with Valkey's.

mod geo;
mod hashes;
mod lists;
mod sets;
mod sort;
mod sorted_sets;

use picket_tests::{Client, Launch, Server};

/// Runs `test` once with the packed encodings and once with the large ones.
fn in_both_encodings(test: impl Fn(&mut Client)) {
    test(&mut Server::node().client());
    let thresholds = [
        "hash-max-listpack-entries",
        "list-max-listpack-size",
        "set-max-intset-entries",
        "set-max-listpack-entries",
        "zset-max-listpack-entries",
    ];
    test(&mut Launch::node().set_all(thresholds.map(|name| (name, 1))).start().client());
}
