//! The configuration parser. Nothing is started from what it reads.

use std::fs;

use picket_node::config::{Config, SCHEMA};
use picket_proto::words::quote_if_needed;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;

use crate::fuzz;
use crate::mutate::{edge, mutate};

const UNITS: &[&str] = &["", "", "", "k", "gb", "%", " 1", "-3", ",2", ":1"];

/// A line for a random directive, with its default value or with something at an edge.
fn line(defaults: &Config, rng: &mut StdRng) -> Vec<u8> {
    let directive = SCHEMA.directives().choose(rng).unwrap();
    let mut words = Vec::from_iter((directive.get)(defaults).split(' ').map(quote_if_needed));
    if rng.random_ratio(1, 3) {
        let index = rng.random_range(0..words.len());
        words[index] = String::from_utf8(edge(rng)).unwrap() + UNITS[rng.random_range(0..UNITS.len())];
    }
    format!("{} {}\n", directive.name, words.join(" ")).into_bytes()
}

fn values(config: &Config) -> Vec<(&str, String)> {
    SCHEMA.directives().map(|directive| (directive.name, (directive.get)(config))).collect()
}

#[test]
fn a_file_is_refused_or_survives_a_rewrite() {
    let subject = || (picket_tests::scratch_dir(), Config::default());
    fuzz(300, subject, |(dir, defaults), rng| {
        let mut text = Vec::from_iter((0..rng.random_range(1..4)).flat_map(|_| line(defaults, rng)));
        if rng.random() {
            mutate(&mut text, rng);
        }
        let path = dir.path().join("fuzzed.conf");
        fs::write(&path, &text).unwrap();
        let load = || SCHEMA.load(&[path.display().to_string()], |_| None);
        let Ok(loaded) = load() else { return };
        SCHEMA.rewrite(&path, &loaded.config, &[]).unwrap();
        let again = load().unwrap_or_else(|error| panic!("{error}, after rewriting {}", text.escape_ascii()));
        let changed =
            values(&loaded.config).into_iter().zip(values(&again.config)).find(|(old, new)| old != new);
        assert_eq!(changed, None, "after rewriting {}", text.escape_ascii());
    });
}
