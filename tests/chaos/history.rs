//! What the clients saw of one key, and the checks on it.
//!
//! A key is a list, and each write appends a number that no other write uses. So the last read shows which
//! writes survived, and in what order.

use std::time::{Duration, Instant};

use todc_utils::{Action, Specification, WGLChecker};

#[derive(Clone, Debug)]
pub enum Outcome {
    /// Acknowledged, with the list's new length.
    Appended {
        element: u64,
        length: usize,
    },
    /// Answered with `UNCERTAIN`, or not at all.
    MaybeAppended {
        element: u64,
    },
    Read(Vec<u64>),
}

/// A command that ran, or may have. Refused ones are left out, so an effect of theirs fails the check.
#[derive(Clone, Debug)]
pub struct Operation {
    pub sent: Instant,
    pub answered: Instant,
    pub node: usize,
    pub outcome: Outcome,
}

pub struct History {
    pub key: String,
    operations: Vec<Operation>,
    survivors: Vec<u64>,
}

impl History {
    /// The last of `operations` is a read, sent after all the others had ended.
    pub fn new(key: String, mut operations: Vec<Operation>) -> Self {
        let Some(Outcome::Read(survivors)) = operations.last().map(|last| last.outcome.clone()) else {
            panic!("the history of {key} does not end with a read")
        };
        operations.sort_by_key(|operation| operation.sent);
        Self { key, operations, survivors }
    }

    fn acknowledged(&self) -> impl Iterator<Item = (u64, Instant)> {
        self.operations.iter().filter_map(|operation| match operation.outcome {
            Outcome::Appended { element, .. } => Some((element, operation.answered)),
            _ => None,
        })
    }

    /// The acknowledged writes that the last read showed.
    pub fn kept(&self) -> Vec<u64> {
        self.acknowledged().map(|(element, _)| element).filter(|it| self.survivors.contains(it)).collect()
    }

    pub fn lost(&self) -> usize {
        self.acknowledged().count() - self.kept().len()
    }

    pub fn unknown(&self) -> usize {
        self.operations.iter().filter(|it| matches!(it.outcome, Outcome::MaybeAppended { .. })).count()
    }

    /// The longest time after `start` without the acknowledgement of a write that was kept.
    pub fn gap(&self, start: Instant) -> Duration {
        let kept =
            self.acknowledged().filter(|(element, at)| *at > start && self.survivors.contains(element));
        let mut times: Vec<_> = kept.map(|(_, at)| at).chain([start]).collect();
        times.sort_unstable();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default()
    }

    pub fn is_linearizable(&self) -> bool {
        let end = self.operations.iter().map(|operation| operation.answered).max().expect("a last read");
        let mut events = Vec::new();
        for (id, operation) in self.operations.iter().enumerate() {
            let (answered, outcome) = match operation.outcome {
                // It may take effect at any later time. The last read tells whether and where it did,
                // which spares the checker a search through every order of the unknown writes.
                Outcome::MaybeAppended { element } => {
                    let Some(index) = self.survivors.iter().position(|it| *it == element) else { continue };
                    (end, Outcome::Appended { element, length: index + 1 })
                }
                ref known => (operation.answered, known.clone()),
            };
            events.push((operation.sent, id, Action::Call(outcome.clone())));
            events.push((answered, id, Action::Response(outcome)));
        }
        events.sort_by_key(|(at, _, action)| (*at, matches!(action, Action::Response(_))));
        let actions = events.into_iter().map(|(_, id, action)| (id, action)).collect();
        WGLChecker::<List>::is_linearizable(todc_utils::History::from_actions(actions))
    }

    /// One line for each operation, with times in seconds from `start`.
    pub fn describe(&self, start: Instant) -> String {
        // A difference of instants stops at zero.
        let seconds = |at: Instant| (at - start).as_secs_f64() - (start - at).as_secs_f64();
        let line = |Operation { sent, answered, node, outcome }: &Operation| {
            format!("{:.4} to {:.4} node-{node} {outcome:?}\n", seconds(*sent), seconds(*answered))
        };
        self.operations.iter().map(line).collect()
    }
}

struct List;

impl Specification for List {
    type State = Vec<u64>;
    type Operation = Outcome;

    fn init() -> Vec<u64> {
        Vec::new()
    }

    fn apply(outcome: &Outcome, list: &Vec<u64>) -> (bool, Vec<u64>) {
        match outcome {
            Outcome::Appended { element, length } => {
                (list.len() + 1 == *length, [list, &[*element][..]].concat())
            }
            Outcome::Read(elements) => (elements == list, list.clone()),
            Outcome::MaybeAppended { .. } => unreachable!("resolved before the check"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Outcome::{MaybeAppended, Read};
    use super::*;

    fn appended(element: u64, length: usize) -> Outcome {
        Outcome::Appended { element, length }
    }

    /// Operations that follow one another, a second apart.
    fn history<const N: usize>(outcomes: [Outcome; N]) -> History {
        let start = Instant::now();
        let operation = |(second, outcome)| {
            let sent = start + Duration::from_secs(second);
            Operation { sent, answered: sent + Duration::from_millis(1), node: 0, outcome }
        };
        History::new("key".into(), (0..).zip(outcomes).map(operation).collect())
    }

    #[test]
    fn a_lost_write_fails_both_checks() {
        let history = history([appended(7, 1), appended(8, 1), Read(vec![8])]);
        assert_eq!((history.lost(), history.is_linearizable()), (1, false));
    }

    #[test]
    fn a_stale_read_loses_nothing_but_is_not_linearizable() {
        let history = history([appended(7, 1), Read(vec![]), Read(vec![7])]);
        assert_eq!((history.lost(), history.is_linearizable()), (0, false));
    }

    #[test]
    fn an_unknown_write_may_happen_late_or_never() {
        let unknown = |element| MaybeAppended { element };
        assert!(history([unknown(6), unknown(7), appended(8, 1), Read(vec![8, 7])]).is_linearizable());
    }

    #[test]
    fn an_unknown_write_may_not_be_seen_and_undone_or_happen_twice() {
        assert!(!history([MaybeAppended { element: 7 }, Read(vec![7]), Read(vec![])]).is_linearizable());
        assert!(!history([MaybeAppended { element: 7 }, Read(vec![7, 7])]).is_linearizable());
    }

    #[test]
    fn a_refused_write_may_not_happen() {
        assert!(!history([appended(7, 1), Read(vec![7, 8])]).is_linearizable());
    }

    #[test]
    fn a_lost_write_does_not_end_a_gap() {
        let history = history([appended(7, 1), appended(8, 2), appended(9, 2), Read(vec![7, 9])]);
        assert_eq!(history.gap(history.operations[0].sent), Duration::from_secs(2));
    }
}
