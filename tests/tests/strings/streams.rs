use picket_tests::{Client, Launch, NIL, Server};

/// Adds entries `1-0` to `count-0` to the stream `s`.
pub fn fill(client: &mut Client, count: u32) {
    client.pipeline((1..=count).map(|ms| format!("XADD s {ms} n {ms}")));
}

pub fn ids(client: &mut Client, command: &str) -> Vec<String> {
    client.run(command).items().iter().map(|entry| entry[0].text()).collect()
}

#[test]
fn ids_only_rise() {
    let node = Server::node();
    let mut client = node.client();
    client.check("XADD s NOMKSTREAM * a b", NIL);
    client.fails("XADD s 0-0 a b", "ERR The ID specified in XADD must be greater than 0-0");
    client.check("EXISTS s", 0);
    client.check("XADD s 5-* a b", "5-0");
    client.check("XADD s 5-* c d e f", "5-1");
    client.check("XDEL s 5-1 9-9", 1);
    client.fails("XADD s 5-1 a b", "ERR The ID specified in XADD is equal or smaller");
    client.ok("XSETID s 99999999999999-18446744073709551615");
    client.check("XADD s * a b", "100000000000000-0");
    client.ok("XSETID s 18446744073709551615-18446744073709551615");
    client.fails("XADD s * a b", "ERR The stream has exhausted the last possible ID");
}

#[test]
fn ranges_cross_chunks_in_both_directions() {
    let node = Server::node();
    let mut client = node.client();
    fill(&mut client, 250);
    client.check("XDEL s 100", 1);
    assert_eq!(ids(&mut client, "XRANGE s (98 + COUNT 3"), ["99-0", "101-0", "102-0"]);
    assert_eq!(ids(&mut client, "XREVRANGE s 101 98"), ["101-0", "99-0", "98-0"]);
    client.shows("XRANGE s 7 7", r#"[["7-0", ["n", "7"]]]"#);
    client.shows("XRANGE s + -", "[]");
    node.client3().shows("XREAD STREAMS s missing + 0", r#"{"s": [["250-0", ["n", "250"]]]}"#);
}

#[test]
fn approximate_trimming_drops_whole_chunks() {
    let node = Launch::node().set("stream-node-max-entries", 10).start();
    let mut client = node.client();
    fill(&mut client, 100);
    client.check("XTRIM s MAXLEN ~ 85", 10);
    client.check("XTRIM s MINID ~ 90 LIMIT 25", 20);
    client.check("XTRIM s MINID 96", 65);
    client.check("XADD s MAXLEN 0 101 a b", "101-0");
    client.check("XLEN s", 0);
    client.check("TYPE s", "stream");
}

#[test]
fn a_blocked_reader_gets_what_follows_the_id_it_waited_at() {
    let node = Server::node();
    let (mut reader, mut writer) = (node.client(), node.client());
    fill(&mut writer, 2);
    reader.check("XREAD BLOCK 1 STREAMS s $", NIL);
    reader.send("XREAD BLOCK 0 STREAMS other s $ $");
    node.wait_for_info("blocked_clients", 1);
    writer.ok("SET other not-a-stream");
    writer.check("DEL other", 1);
    writer.pipeline(["MULTI", "XADD s 3 n 3", "XADD s 4 n 4", "EXEC"]);
    assert_eq!(reader.read().to_string(), r#"[["s", [["3-0", ["n", "3"]], ["4-0", ["n", "4"]]]]]"#);
}
