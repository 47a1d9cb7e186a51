use picket_tests::Server;

#[test]
fn bits_are_set_counted_and_found() {
    let node = Server::node();
    let mut client = node.client();
    client.check("SETBIT k 1 1", 0);
    client.check("SETBIT k 1 1", 1);
    client.check("SETBIT k 23 1", 0);
    client.check("GET k", "@\0\x01");
    client.check("GETBIT k 4294967295", 0);
    client.check("BITCOUNT k", 2);
    client.check("BITCOUNT k 2 -1 BIT", 1);
    client.check("BITPOS k 1 1", 23);
    client.check("BITFIELD full SET i8 0 -1", [0]);
    client.check("BITPOS full 0", 8);
    client.check("BITPOS full 0 0 -1", -1);
}

#[test]
fn bitop_pads_short_sources_with_zeros() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("MSET a abc b ' '");
    for (operator, expected) in [("AND", " \0\0"), ("OR", "abc"), ("XOR", "Abc")] {
        client.check(format!("BITOP {operator} out a b"), 3);
        client.check("GET out", expected);
    }
    client.check("BITOP NOT out missing", 0);
    client.check("EXISTS out", 0);
}

#[test]
fn bitfield_wraps_saturates_or_fails() {
    let node = Server::node();
    let mut client = node.client();
    client.check("BITFIELD k SET u8 #1 250 INCRBY u8 #1 10", [0, 4]);
    client.check("BITFIELD k OVERFLOW SAT INCRBY i5 3 -100 INCRBY u8 8 1000", [-16, 255]);
    client.shows("BITFIELD k OVERFLOW FAIL INCRBY u8 8 1 GET u8 8", "[nil, 255]");
    client.check("BITFIELD k SET i64 21 9223372036854775807 INCRBY i64 21 1", [0, i64::MIN]);
}

#[test]
fn bad_arguments_make_no_key() {
    let node = Server::node();
    let mut client = node.client();
    for (command, error) in [
        ("SETBIT k 4294967296 1", "ERR bit offset is not an integer or out of range"),
        ("SETBIT k 0 2", "ERR bit is not an integer or out of range"),
        ("BITFIELD k SET u8 0 1 SET i8 #2305843009213693952 1", "ERR bit offset"),
        ("BITFIELD k SET u8 0 1 GET u64 0", "ERR Invalid bitfield type"),
        ("BITFIELD_RO k SET u8 0 1", "ERR BITFIELD_RO only supports the GET subcommand"),
        ("BITOP NOT k a b", "ERR BITOP NOT must be called with a single source key."),
    ] {
        client.fails(command, error);
    }
    client.check("DBSIZE", 0);
}
