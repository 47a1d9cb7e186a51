//! A data set with every type in every size class, and a way to compare what two servers hold.

use std::collections::BTreeMap;

use crate::{Client, Value};

const FAR_FUTURE_MS: u64 = 4_000_000_000_000;

/// Elements in a collection: few, too many to be packed, and enough to be snapshotted in pieces.
const SIZES: [usize; 3] = [3, 600, 6000];

/// Writes keys of every core type to the selected database, with commands that Redis 6.2 has.
pub fn fill_with_every_type(client: &mut Client) {
    let noise: Vec<u8> = (0..70_000u32).map(|i| (i.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
    client.run([&b"SET"[..], b"binary\0\xff", &noise]);
    client.run(["SET", "compressible", &"picket fence ".repeat(30_000)]);
    let mut commands: Vec<String> = [
        "SET empty ''",
        "SET int8 -128",
        "SET int16 32767",
        "SET int32 -2147483648",
        "SET int64 9223372036854775807",
        "SET 12345 007",
        "SADD integers 1 -70000 5000000000",
        "ZADD extremes -inf low +inf high 0.1 tenth 1e-300 tiny 3 three",
        "PFADD visitors a b c",
        "XGROUP CREATE vacant readers $ MKSTREAM",
    ]
    .map(String::from)
    .into();
    commands.push(format!("SET expiring soon PXAT {FAR_FUTURE_MS}"));
    for size in SIZES {
        let each = |word: &dyn Fn(usize) -> String| (0..size).map(word).collect::<Vec<_>>().join(" ");
        let element =
            |i: usize| if i.is_multiple_of(3) { (i * i * i).to_string() } else { format!("element-{i}") };
        commands.push(format!("RPUSH list{size} {}", each(&element)));
        commands.push(format!("SADD set{size} {}", each(&element)));
        commands.push(format!("HSET hash{size} {}", each(&|i| format!("{} {i}", element(i)))));
        commands.push(format!("ZADD zset{size} {}", each(&|i| format!("{}.5 {}", i % 50, element(i)))));
        commands.push(format!("PEXPIREAT hash{size} {}", FAR_FUTURE_MS + size as u64));
        let stream = format!("stream{size}");
        for i in 1..=size / 3 + 3 {
            let extra = if i.is_multiple_of(4) { "other field" } else { "" };
            commands.push(format!("XADD {stream} {}-{} n {i} {extra}", 1 + i / 2, i % 2 * 1000));
        }
        commands.push(format!("XGROUP CREATE {stream} readers 0"));
        commands.push(format!("XREADGROUP GROUP readers ann COUNT 1 STREAMS {stream} >"));
        commands.push(format!("XREADGROUP GROUP readers bob COUNT 2 STREAMS {stream} >"));
        commands.push(format!("XGROUP CREATECONSUMER {stream} readers idle"));
        commands.push(format!("XDEL {stream} 2-0"));
    }
    let replies = client.pipeline(commands);
    assert_eq!(replies.iter().find(|reply| reply.is_error("")), None);
}

/// Adds hashes whose fields expire, which need Redis 7.4 or Valkey 9.
pub fn fill_with_field_expiries(client: &mut Client) {
    for size in SIZES {
        let fields: Vec<String> = (0..size).map(|i| format!("f{i} {i}")).collect();
        client.run(format!("HSET volatile{size} {}", fields.join(" ")));
        client.run(format!("HPEXPIREAT volatile{size} {FAR_FUTURE_MS} FIELDS 1 f0"));
        client.run(format!("HPEXPIREAT volatile{size} {} FIELDS 1 f2", FAR_FUTURE_MS + 5000));
    }
}

/// Every key of the selected database, in a form that is equal on any server with equal data.
#[derive(Debug, PartialEq)]
pub struct Contents(BTreeMap<String, String>);

impl Contents {
    pub fn read(client: &mut Client) -> Self {
        let keys = client.run("KEYS *");
        Self(keys.items().iter().map(|key| (key.to_string(), describe(client, key.bytes()))).collect())
    }

    #[track_caller]
    pub fn assert_held_by(&self, client: &mut Client) {
        let found = Self::read(client);
        assert_eq!(found.0.keys().collect::<Vec<_>>(), self.0.keys().collect::<Vec<_>>());
        for ((key, expected), found) in self.0.iter().zip(found.0.values()) {
            let same =
                expected.bytes().zip(found.bytes()).take_while(|(a, b)| a == b).count().saturating_sub(60);
            assert!(
                expected == found,
                "{key} holds ...{:.200}, not ...{:.200}",
                &found[same..],
                &expected[same..]
            );
        }
    }
}

fn describe(client: &mut Client, key: &[u8]) -> String {
    let mut ask = |before: &str, after: &str| {
        let words = |text: &str| text.split_whitespace().map(Vec::from).collect::<Vec<_>>();
        client.call([words(before), vec![key.to_vec()], words(after)].concat())
    };
    let kind = ask("TYPE", "").text();
    let content = match kind.as_str() {
        "string" => ask("GET", "").to_string(),
        "list" => ask("LRANGE", "0 -1").to_string(),
        "set" => format!("{:?}", ask("SMEMBERS", "").sorted()),
        "zset" => {
            let pairs = ask("ZRANGE", "0 -1 WITHSCORES");
            pairs.items().chunks(2).map(|pair| format!("{} {:e} ", pair[0], pair[1].parse::<f64>())).collect()
        }
        "hash" => {
            let pairs = ask("HGETALL", "");
            let fields: BTreeMap<_, _> =
                pairs.items().chunks(2).map(|pair| (pair[0].text(), pair[1].text())).collect();
            let expiries = key.starts_with(b"volatile").then(|| ask("HPEXPIRETIME", "FIELDS 3 f0 f1 f2"));
            format!("{fields:?} {expiries:?}")
        }
        "stream" => describe_stream(&ask("XINFO STREAM", "FULL COUNT 0")),
        _ => ask("DUMP", "").to_string(),
    };
    // Redis 6.2 cannot tell the absolute time.
    format!("{kind} expires={} {content}", ask("PTTL", "").int() > 0)
}

fn describe_stream(info: &Value) -> String {
    let mut text = format!("{} {}", info.field("last-generated-id"), info.field("entries"));
    for group in info.field("groups").items() {
        let consumers: Vec<_> =
            group.field("consumers").items().iter().map(|each| each.field("name")).collect();
        let (name, delivered) = (group.field("name"), group.field("last-delivered-id"));
        text += &format!(" {name} {delivered} {} {consumers:?}", group.field("pending"));
    }
    text
}
