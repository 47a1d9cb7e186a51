use picket_tests::{NIL, wait_until};

use crate::{debuggable, for_each};

#[test]
fn a_small_key_costs_little_and_its_memory_comes_back() {
    const KEYS: u64 = 50_000;
    let node = debuggable().start();
    let mut client = node.client();
    let empty = client.info_number("used_memory");
    client.ok(format!("DEBUG POPULATE {KEYS} 0123456789 16"));
    let per_key = (client.info_number("used_memory") - empty) / KEYS;
    assert!((40..=70).contains(&per_key), "{per_key}");
    client.ok("FLUSHALL ASYNC");
    node.wait_for_info("lazyfreed_objects", KEYS);
    assert!(client.info_number("used_memory") < empty + 4 * KEYS);
    assert!(client.info_number("used_memory_peak") > empty + 40 * KEYS);
}

#[test]
fn a_large_value_is_freed_in_the_background_unless_that_is_turned_off() {
    let node = debuggable().set("lazyfree-lazy-user-del", "no").start();
    let mut client = node.client();
    for (delete, freed_lazily) in [("DEL set", 0), ("UNLINK set", 1), ("SET set x", 2)] {
        for_each(&mut client, 1000, |index| format!("SADD set member:{index}"));
        client.run(delete);
        node.wait_for_info("lazyfree_pending_objects", 0);
        assert_eq!(client.info_number("lazyfreed_objects"), freed_lazily, "{delete}");
    }
}

#[test]
fn memory_usage_follows_the_size_of_a_value() {
    let node = debuggable().start();
    let mut client = node.client();
    client.check("MEMORY USAGE missing", NIL);
    client.check("SETRANGE text 99999 x", 100_000);
    assert!((100_000..210_000).contains(&client.run("MEMORY USAGE text SAMPLES 0").int()));
    client.fails("MEMORY USAGE text SAMPLES -1", "ERR syntax error");
    assert_eq!(*client.run("MEMORY STATS").field("keys.count"), 1);
    assert!(client.run("MEMORY MALLOC-STATS").text().contains("jemalloc"));
    client.ok("MEMORY PURGE");
}

#[test]
fn defragmenting_packs_what_deletions_left_and_changes_no_data() {
    const KEYS: usize = 40_000;
    let node =
        debuggable().set("active-defrag-ignore-bytes", "8mb").set("active-defrag-cycle-min", 25).start();
    let mut client = node.client();
    client.ok(format!("DEBUG POPULATE {KEYS} key 400"));
    for_each(&mut client, KEYS / 5, |index| {
        (1..5).fold("DEL".to_owned(), |del, n| format!("{del} key:{}", index * 5 + n))
    });
    let (digest, wasted) = (client.run("DEBUG DIGEST"), client.info_number("allocator_frag_bytes"));
    assert!(wasted > 10 << 20, "{wasted}");

    client.ok("CONFIG SET activedefrag yes");
    wait_until("most of the waste is gone", || client.info_number("allocator_frag_bytes") < wasted / 4);
    node.wait_for_info("active_defrag_running", 0);
    assert!(client.info_number("active_defrag_hits") > 0);
    assert_eq!(client.run("DEBUG DIGEST"), digest);
}
