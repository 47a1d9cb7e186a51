use picket_tests::{Client, Server};

fn dump(client: &mut Client, key: &str) -> Vec<(i64, Vec<u8>)> {
    let mut cursor = 0;
    let chunks = std::iter::from_fn(|| {
        let answer = client.run(format!("BF.SCANDUMP {key} {cursor}"));
        cursor = answer[0].int();
        (cursor != 0).then(|| (cursor, answer[1].bytes().to_vec()))
    });
    chunks.collect()
}

fn load_chunk(key: &str, cursor: i64, chunk: &[u8]) -> Vec<Vec<u8>> {
    vec![b"BF.LOADCHUNK".into(), key.into(), cursor.to_string().into(), chunk.into()]
}

#[test]
fn a_filter_grows_unless_told_not_to() {
    let node = Server::node();
    let mut client = node.client();
    client.check("BF.INSERT grows CAPACITY 2 ERROR 0.0001 EXPANSION 3 ITEMS a b a c", [1, 1, 0, 1]);
    client.check("BF.INFO grows CAPACITY", [8]);
    client.check("BF.CARD grows", 3);
    node.client3().shows("BF.MEXISTS grows a c z", "[true, true, false]");

    client.ok("BF.RESERVE fixed 0.0001 2 NONSCALING");
    client.shows("BF.MADD fixed a b c a", "[1, 1, -ERR non scaling filter is full, 0]");
    client.fails("BF.ADD fixed c", "ERR non scaling filter is full");
    client.fails("BF.RESERVE fixed 0.1 10", "ERR item exists");
    client.fails("GET fixed", "WRONGTYPE");
}

#[test]
fn chunks_rebuild_a_filter_and_damaged_ones_are_refused() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("BF.RESERVE original 0.01 1000000");
    client.check("BF.MADD original a b c", [1, 1, 1]);
    let chunks = dump(&mut client, "original");
    assert!(chunks.len() > 2);
    for (cursor, chunk) in &chunks {
        let mut flipped = chunk.clone();
        flipped[3] ^= 1;
        client.fails(load_chunk("copy", *cursor, &flipped), "ERR received bad data");
        client.fails(load_chunk("copy", cursor + 1, chunk), "ERR received bad data");
        client.ok(load_chunk("copy", *cursor, chunk));
    }
    client.check("BF.MEXISTS copy a b c z", [1, 1, 1, 0]);
    assert!(dump(&mut client, "copy") == chunks);

    client.check("BF.ADD smaller a", 1);
    client.fails(load_chunk("smaller", chunks[1].0, &chunks[1].1), "ERR received bad data");
    client.check("BF.EXISTS smaller a", 1);
}

#[test]
fn bad_arguments_make_no_key() {
    let node = Server::node();
    let mut client = node.client();
    for (command, error) in [
        ("BF.RESERVE k 1 100", "ERR error rate must be between 0 and 1"),
        ("BF.RESERVE k nan 100", "ERR bad error rate"),
        ("BF.RESERVE k 0.01 0", "ERR capacity must be larger than 0"),
        ("BF.RESERVE k 0.01 9223372036854775807", "ERR capacity too large"),
        ("BF.RESERVE k 1e-300 1", "ERR capacity too large or error rate too small"),
        ("BF.RESERVE k 0.01 10 EXPANSION 32769", "ERR expansion must be between"),
        ("BF.RESERVE k 0.01 10 EXPANSION 2 NONSCALING", "ERR nonscaling filters cannot expand"),
        ("BF.INSERT k NOCREATE ITEMS a", "ERR not found"),
        ("BF.INSERT k CAPACITY 10 ITEMS", "ERR syntax error"),
        ("BF.LOADCHUNK k 1 ''", "ERR received bad data"),
    ] {
        client.fails(command, error);
    }
    client.check("DBSIZE", 0);
}
