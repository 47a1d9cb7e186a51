//! Makes one reply of several nodes' replies.

use picket_proto::resp::Frame;

/// A command's `response_policy` tip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// Lists are joined end to end.
    Join,
    AllSucceeded,
    OneSucceeded,
    Sum,
    Min,
    Max,
    /// The tips cannot say how.
    Special,
}

impl Policy {
    pub fn named(tip: Option<&str>) -> Self {
        match tip {
            None => Self::Join,
            Some("all_succeeded") => Self::AllSucceeded,
            Some("one_succeeded") => Self::OneSucceeded,
            Some("agg_sum") => Self::Sum,
            // On zeros and ones these are the same.
            Some("agg_min" | "agg_logical_and") => Self::Min,
            Some("agg_max" | "agg_logical_or") => Self::Max,
            Some(_) => Self::Special,
        }
    }

    /// `MSETNX` has a minimum, but its all-or-nothing would not survive a split.
    pub fn can_split(self) -> bool {
        matches!(self, Self::Join | Self::AllSucceeded | Self::Sum)
    }

    pub fn merge(self, mut replies: Vec<Frame>) -> Frame {
        if self == Self::OneSucceeded
            && let Some(index) = replies.iter().position(|reply| reply.as_error().is_none())
        {
            return replies.swap_remove(index);
        }
        worst_error(&replies)
            .or_else(|| replies.into_iter().reduce(|all, next| self.combine(all, next)))
            .unwrap_or(Frame::Null)
    }

    fn combine(self, one: Frame, other: Frame) -> Frame {
        use Frame::{Array, Integer, Map, Set};
        match (self, one, other) {
            (Self::Sum, Integer(a), Integer(b)) => Integer(a.saturating_add(b)),
            (Self::Min, Integer(a), Integer(b)) => Integer(a.min(b)),
            (Self::Max, Integer(a), Integer(b)) => Integer(a.max(b)),
            (Self::Sum | Self::Min | Self::Max, Array(a), Array(b)) => {
                Array(a.into_iter().zip(b).map(|(a, b)| self.combine(a, b)).collect())
            }
            (Self::Join | Self::Special, Array(a), Array(b)) => Array(joined(a, b)),
            (Self::Join | Self::Special, Set(a), Set(b)) => Set(joined(a, b)),
            (Self::Join | Self::Special, Map(a), Map(b)) => Map(joined(a, b)),
            (_, first, _) => first,
        }
    }
}

fn joined<T>(mut one: Vec<T>, mut other: Vec<T>) -> Vec<T> {
    one.append(&mut other);
    one
}

/// An unknown outcome must not hide behind an error that says nothing ran.
pub fn worst_error(replies: &[Frame]) -> Option<Frame> {
    let errors = replies.iter().filter_map(Frame::as_error);
    errors.min_by_key(|error| !error.starts_with("UNCERTAIN")).map(|error| Frame::Error(error.to_owned()))
}

/// A write that ran on some nodes must not get an error on which clients send it again.
pub fn half_written(replies: &[Frame]) -> Option<Frame> {
    let has_run = replies.iter().any(|reply| reply.as_error().is_none());
    let is_unserved =
        replies.iter().filter_map(Frame::as_error).any(|error| error.starts_with("CLUSTERDOWN"));
    (has_run && is_unserved)
        .then(|| Frame::Error("UNCERTAIN The command ran on only some of its shards".to_owned()))
}

/// Puts the elements of each part's list back in the order of the keys. `parts[i]` has key `i`.
pub fn in_key_order(replies: Vec<Frame>, parts: &[usize]) -> Frame {
    if let Some(error) = worst_error(&replies) {
        return error;
    }
    let into_items = |reply| if let Frame::Array(items) = reply { items } else { Vec::new() };
    let mut lists: Vec<_> = replies.into_iter().map(|reply| into_items(reply).into_iter()).collect();
    Frame::Array(parts.iter().map(|part| lists[*part].next().unwrap_or(Frame::Null)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn list(numbers: &[i64]) -> Frame {
        Frame::Array(numbers.iter().copied().map(Frame::Integer).collect())
    }

    #[test]
    fn each_policy_merges_its_way() {
        let merged = |policy: Policy| policy.merge(vec![list(&[1, 0]), list(&[1, 1])]);
        assert_eq!(merged(Policy::Join), list(&[1, 0, 1, 1]));
        assert_eq!(merged(Policy::Sum), list(&[2, 1]));
        assert_eq!(merged(Policy::Min), list(&[1, 0]));
        assert_eq!(in_key_order(vec![list(&[1, 3]), list(&[2])], &[0, 1, 0]), list(&[1, 2, 3]));
    }

    #[test]
    fn an_unknown_outcome_outranks_other_errors() {
        let error = |text: &str| Frame::Error(text.to_owned());
        let replies = vec![Frame::Integer(1), error("CLUSTERDOWN"), error("UNCERTAIN")];
        assert_eq!(Policy::Sum.merge(replies.clone()), error("UNCERTAIN"));
        assert_eq!(Policy::OneSucceeded.merge(replies), Frame::Integer(1));
    }
}
