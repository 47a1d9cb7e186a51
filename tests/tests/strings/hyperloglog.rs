use std::ops::Range;

use picket_tests::{Client, Server};

fn add(client: &mut Client, key: &str, elements: Range<u32>) {
    let elements: Vec<_> = elements.map(|element| element.to_string()).collect();
    client.check(format!("PFADD {key} {}", elements.join(" ")), 1);
}

#[test]
fn sparse_and_dense_sketches_merge() {
    let node = Server::node();
    let mut client = node.client();
    add(&mut client, "small", 4900..5100);
    add(&mut client, "large", 0..5000);
    client.check("PFADD small 5000", 0);
    client.check("PFDEBUG ENCODING small", "sparse");
    client.check("PFDEBUG ENCODING large", "dense");
    let union = client.run("PFCOUNT small large missing").int();
    assert!((5000..5200).contains(&union), "{union}");
    client.ok("PFMERGE small large");
    client.check("PFCOUNT small", union);
    client.ok("PFSELFTEST");
}

#[test]
fn damaged_sketches_are_refused_and_left_alone() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("SET text hello");
    client.fails("PFADD text a", "WRONGTYPE Key is not a valid HyperLogLog string value.");
    add(&mut client, "k", 0..3);
    client.run("APPEND k surplus");
    let before = client.run("GET k");
    for command in ["PFCOUNT k", "PFADD k a b c", "PFMERGE out k"] {
        client.fails(command, "INVALIDOBJ");
    }
    client.check("GET k", before.bytes());
    client.check("EXISTS out", 0);
}
