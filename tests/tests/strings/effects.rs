//! Writes that depend on the clock or on chunk boundaries leave a replica equal to its master.

use picket_tests::{Launch, Server, Value};

use crate::streams::fill;

/// A stream in full, less the times at which consumers were last heard of, which each node keeps itself.
fn stream_state(server: &Server) -> String {
    let info = server.call("XINFO STREAM s FULL COUNT 0");
    let group = &info.field("groups")[0];
    let consumers: Vec<&Value> =
        group.field("consumers").items().iter().map(|consumer| consumer.field("name")).collect();
    let of_stream = ["entries", "last-generated-id", "entries-added"].map(|name| info.field(name));
    let of_group = ["last-delivered-id", "entries-read", "pending"].map(|name| group.field(name));
    format!("{of_stream:?} {of_group:?} {consumers:?}")
}

#[test]
fn a_replica_ends_with_the_same_strings_and_streams() {
    let master = Launch::node().set("stream-node-max-entries", 4).start();
    let replica = Launch::node().replica_of(&master).set("proto-max-bulk-len", "1mb").start();
    replica.wait_for_info("master_link_status", "up");

    let mut client = master.client();
    fill(&mut client, 30);
    for command in [
        "SET a 1 EX 1000",
        "SET a 2 IFEQ 1 KEEPTTL",
        "INCRBYFLOAT a 0.1",
        "MSETEX 2 b 1 c 2 PX 1000000",
        "GETEX b EX 2000",
        "SETRANGE long 2000000 x",
        "PFADD c2 x y",
        "PFCOUNT c2",
        "XADD s MAXLEN ~ 25 * a b",
        "XGROUP CREATE s g 0",
        "XREADGROUP GROUP g first COUNT 10 STREAMS s >",
        "XREADGROUP GROUP g first COUNT 7 STREAMS s 0",
        "XTRIM s MINID ~ 11",
        "XAUTOCLAIM s g second 0 - COUNT 6",
        "XCLAIM s g third 0 13 20 IDLE 5000 FORCE",
        "XREADGROUP GROUP g fourth COUNT 2 NOACK STREAMS s >",
    ] {
        client.run(command);
    }
    replica.wait_to_catch_up_with(&master);
    for read in ["MGET a b c c2", "STRLEN long", "PEXPIRETIME a", "PEXPIRETIME b", "PEXPIRETIME c"] {
        assert_eq!(replica.call(read).to_string(), master.call(read).to_string(), "{read}");
    }
    assert_eq!(stream_state(&replica), stream_state(&master));
}
