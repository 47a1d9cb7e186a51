//! Makes random commands from `grammar.txt`.

use std::collections::HashMap;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

pub type Command = Vec<String>;
type Alternatives = Vec<Vec<Term>>;

enum Term {
    Word(&'static str),
    Rule(&'static str),
    /// One of the alternatives, a number of times in this range.
    Group(Alternatives, std::ops::RangeInclusive<u8>),
}

/// Reads up to the end of the line or of the group.
fn parse(words: &mut impl Iterator<Item = &'static str>) -> Alternatives {
    let (mut alternatives, mut terms) = (Vec::new(), Vec::new());
    while let Some(word) = words.next() {
        match word {
            ")" | "]" | "}" => break,
            "|" => alternatives.push(std::mem::take(&mut terms)),
            "(" => terms.push(Term::Group(parse(words), 1..=1)),
            "[" => terms.push(Term::Group(parse(words), 0..=1)),
            "{" => terms.push(Term::Group(parse(words), 1..=3)),
            _ => terms.push(match word.strip_prefix('<').and_then(|word| word.strip_suffix('>')) {
                Some(rule) => Term::Rule(rule),
                None => Term::Word(word),
            }),
        }
    }
    alternatives.push(terms);
    alternatives
}

fn rules() -> HashMap<&'static str, Alternatives> {
    let (mut rules, mut name) = (HashMap::<_, Alternatives>::new(), "");
    for mut line in
        include_str!("grammar.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#'))
    {
        if !line.starts_with(' ') {
            (name, line) = line.split_once(" = ").expect("a rule");
        }
        rules.entry(name).or_default().extend(parse(&mut line.split_whitespace()));
    }
    rules
}

static RULES: std::sync::LazyLock<HashMap<&str, Alternatives>> = std::sync::LazyLock::new(rules);

pub struct Generator {
    pub rng: StdRng,
    /// Put before every key, such as a hash tag.
    pub key_prefix: String,
    /// What `%t` stands for.
    pub time: u32,
}

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), key_prefix: String::new(), time: 1 }
    }

    pub fn generate(&mut self, rule: &str) -> Command {
        let mut command = Vec::new();
        self.expand(&RULES[rule], &mut command);
        self.time += u32::from(self.rng.random_ratio(1, 30));
        command
    }

    fn expand(&mut self, alternatives: &Alternatives, command: &mut Command) {
        for term in alternatives.choose(&mut self.rng).expect("an alternative") {
            match term {
                Term::Word("''") => command.push(String::new()),
                Term::Word(word) => {
                    let mut word = word.replace('@', &self.key_prefix).replace("%t", &self.time.to_string());
                    while word.contains("%n") {
                        word = word.replacen("%n", &self.rng.random_range(0..10).to_string(), 1);
                    }
                    command.push(word);
                }
                Term::Rule(name) => self.expand(&RULES[name], command),
                Term::Group(alternatives, times) => {
                    (0..self.rng.random_range(times.clone()))
                        .for_each(|_| self.expand(alternatives, command));
                }
            }
        }
    }

    /// Drops, repeats, replaces or adds an argument, or changes the case of the command.
    pub fn damage(&mut self, command: &mut Command) {
        let (index, junk) = (self.rng.random_range(1..command.len().max(2)), self.generate("junk").remove(0));
        match self.rng.random_range(0..8) {
            _ if index == command.len() => command.push(junk),
            0 => command.push(junk),
            1 => command.truncate(index),
            2 => _ = command.remove(index),
            3 => command.insert(index, command[index].clone()),
            4 => command.iter_mut().for_each(|word| word.make_ascii_lowercase()),
            _ => command[index] = junk,
        }
    }
}
