//! Snapshots, append-only files and `RESTORE` payloads, made by a real node and then damaged.

use std::fs;
use std::sync::atomic::AtomicU64;

use picket_proto::resp::encode_command;
use picket_rdb::aof::Batch;
use picket_rdb::{Cause, Error, Item, Metadata, Rules, Version, Visitor, read_file};
use picket_tests::grammar::Generator;
use picket_tests::{Server, Value};
use rand::Rng;

use crate::commands::{Command, admin, check_reload, generate, launch, survive};
use crate::fuzz;
use crate::mutate::mutate;

const CHECKSUM_BYTES: usize = 8;
const VERSION_BYTES: usize = 2;

fn populate(node: &Server, grammar: &mut Generator) {
    survive(node, &Vec::from_iter((0..600).map(|_| generate(grammar))));
}

struct Discard;

impl Visitor for Discard {
    fn item(&mut self, _: Item<'_>) -> Result<(), Cause> {
        Ok(())
    }

    fn rdb_end(&mut self, _: Version, _: Metadata) -> Result<(), Cause> {
        Ok(())
    }

    fn commands(&mut self, _: Batch) -> Result<(), Error> {
        Ok(())
    }
}

#[test]
fn a_damaged_file_is_read_or_refused() {
    fuzz(
        4,
        || launch().start(),
        |node, rng| {
            let (mut grammar, mut admin) = (Generator::new(rng.random()), admin(node));
            admin.ok("FLUSHALL");
            admin.ok(["CONFIG", "SET", "rdbcompression", if rng.random() { "yes" } else { "no" }]);
            populate(node, &mut grammar);
            admin.ok("SAVE");
            let mut file = fs::read(node.dir().join("dump.rdb")).unwrap();
            // A checksum of zero is not checked, which lets damage through to the commands that follow.
            file.splice(file.len() - CHECKSUM_BYTES.., [0; CHECKSUM_BYTES]);
            (0..10).for_each(|_| encode_command(&mut file, generate(&mut grammar)));

            let path = node.dir().join("damaged");
            let is_read = |bytes: &[u8]| {
                fs::write(&path, bytes).unwrap();
                let rules = Rules { extensions: picket_commands::extension::KINDS, ..Rules::default() };
                let (extent, ending) = read_file(&path, rules, &AtomicU64::new(0), &mut Discard);
                assert!(extent.whole_bytes <= extent.size);
                ending.is_ok()
            };
            assert!(is_read(&file));
            for _ in 0..200 {
                let mut damaged = file.clone();
                mutate(&mut damaged, rng);
                is_read(&damaged);
            }
        },
    );
}

fn restore_damaged(key: &[u8], payload: &[u8], rng: &mut rand::rngs::StdRng) -> Command {
    let (records, footer) = payload.split_at(payload.len() - VERSION_BYTES - CHECKSUM_BYTES);
    let mut damaged = records.to_vec();
    mutate(&mut damaged, rng);
    damaged.extend(&footer[..VERSION_BYTES]);
    damaged.extend(crc::Crc::<u64>::new(&crc::CRC_64_REDIS).checksum(&damaged).to_le_bytes());
    vec!["RESTORE".into(), key.into(), "0".into(), damaged, "REPLACE".into()]
}

/// A payload that is accepted must be a sound value, so commands are then run on whatever got in.
#[test]
fn a_damaged_payload_is_refused_or_usable() {
    fuzz(
        4,
        || launch().start(),
        |node, rng| {
            let (mut grammar, mut client) = (Generator::new(rng.random()), node.client());
            populate(node, &mut grammar);
            let dump = |key: String| match client.run(["DUMP", &key]) {
                Value::Bulk(payload) => Some((key, payload)),
                _ => None,
            };
            let dumps = Vec::from_iter(node.call("KEYS *").sorted().into_iter().filter_map(dump));
            for _ in 0..6 {
                for (key, payload) in &dumps {
                    survive(
                        node,
                        &Vec::from_iter((0..4).map(|_| restore_damaged(key.as_bytes(), payload, rng))),
                    );
                }
                (0..8).for_each(|_| survive(node, &Vec::from_iter((0..25).map(|_| generate(&mut grammar)))));
            }
            check_reload(node);
        },
    );
}
