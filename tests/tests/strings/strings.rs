use picket_tests::{Launch, NIL, Server};

#[test]
fn set_obeys_its_conditions() {
    let node = Server::node();
    let mut client = node.client();
    client.check("SET k one XX", NIL);
    client.ok("SET k one NX");
    client.check("SET k two NX GET", "one");
    client.check("SET k two IFEQ other", NIL);
    client.check("SET k two IFEQ one GET", "one");
    client.check("DELIFEQ k one", 0);
    client.check("DELIFEQ k two", 1);
    client.check("SET k three IFEQ two", NIL);
    client.check("EXISTS k", 0);
}

#[test]
fn expiries_are_set_kept_and_cleared() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("SET k 1 EXAT 9000000000");
    client.ok("SET k 2 KEEPTTL");
    client.check("INCR k", 3);
    client.check("APPEND k 0", 2);
    client.check("EXPIRETIME k", 9_000_000_000);
    client.check("GETEX k PERSIST", "30");
    client.check("TTL k", -1);
    client.check("GETEX k PXAT 9000000000001", "30");
    client.check("PEXPIRETIME k", 9_000_000_000_001);
    client.check("GETSET k new", "30");
    client.check("TTL k", -1);
    client.ok("SET k gone PXAT 1");
    client.check("DBSIZE", 0);
}

#[test]
fn writes_to_several_keys_are_all_or_nothing() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("MSET a 1 b 2");
    client.check("MSETNX b 3 c 4", 0);
    client.check("MSETEX 2 b 3 c 4 XX", 0);
    client.check("MSETEX 2 c 3 d 4 NX EXAT 9000000000", 1);
    client.check("EXPIRETIME d", 9_000_000_000);
    client.check("RPUSH list x", 1);
    client.shows("MGET a b c list missing", r#"["1", "2", "3", nil, nil]"#);
}

#[test]
fn parts_of_a_string_are_read_and_written() {
    let node = Server::node();
    let mut client = node.client();
    client.check("SETRANGE k 5 ''", 0);
    client.check("EXISTS k", 0);
    client.check("SETRANGE k 2 cd", 4);
    client.check("APPEND k ef", 6);
    client.check("GET k", "\0\0cdef");
    client.check("GETRANGE k -3 100", "def");
    client.check("GETRANGE k -9223372036854775808 9223372036854775807", "\0\0cdef");
    client.check("GETRANGE k -1 -5", "");
    client.check("GETDEL k", "\0\0cdef");
    client.check("STRLEN k", 0);
}

#[test]
fn decimals_add_as_in_redis() {
    let node = Server::node();
    let mut client = node.client();
    client.check("INCRBYFLOAT k 0.1", "0.1");
    client.check("INCRBYFLOAT k 0.2", "0.3");
    client.check("INCRBYFLOAT k 5.7e0", "6");
    client.check("DECRBY k 10", -4);
}

#[test]
fn lcs_gives_the_text_its_length_or_its_positions() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("MSET a picket-fence b pocket-lens");
    client.check("LCS a b", "pcket-en");
    client.check("LCS a b LEN", 8);
    client.shows("LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN", r#"["matches", [[[2, 6], [2, 6], 5]], "len", 8]"#);
}

#[test]
fn bad_arguments_change_nothing() {
    let node = Launch::node().set("proto-max-bulk-len", "1mb").start();
    let mut client = node.client();
    client.ok("MSET k 9223372036854775807 text abc");
    client.check("SETRANGE long 999 x", 1000);
    for (command, error) in [
        ("SET k v NX XX", "ERR syntax error"),
        ("SET k v EX 1 KEEPTTL", "ERR syntax error"),
        ("SET k v EX 0", "ERR invalid expire time in 'set' command"),
        ("SETEX k 9223372036854775807 v", "ERR invalid expire time in 'setex' command"),
        ("MSET k v odd", "ERR wrong number of arguments for 'mset' command"),
        ("MSETEX 2147483647 k v", "ERR syntax error"),
        ("INCR k", "ERR increment or decrement would overflow"),
        ("DECRBY k -9223372036854775808", "ERR decrement would overflow"),
        ("INCR text", "ERR value is not an integer"),
        ("INCRBYFLOAT k inf", "ERR increment would produce NaN or Infinity"),
        ("INCRBYFLOAT k 1e999999999", "ERR value is not a valid float"),
        ("SETRANGE k 9223372036854775807 x", "ERR string exceeds maximum allowed size"),
        ("SETRANGE new 1048576 x", "ERR string exceeds maximum allowed size"),
        ("LCS long long", "ERR Insufficient memory"),
    ] {
        client.fails(command, error);
    }
    client.shows("MGET k text new", r#"["9223372036854775807", "abc", nil]"#);
}
