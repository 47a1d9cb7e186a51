//! A B+tree that knows how many keys lie under each child, so that ranks take logarithmic time.

use std::ops::Range;

const MAX_WIDTH: usize = if cfg!(test) { 8 } else { 64 };
const MIN_WIDTH: usize = MAX_WIDTH / 4;
/// Leaves grow by this many keys at a time, so memory follows the keys however full the leaves are.
const LEAF_GROWTH: usize = 8;

/// A number, then a tie-breaker that may be costly to compare.
pub(super) type Key<T> = (u64, T);

/// An ordered set of keys. It keeps no copy of a key once that key is removed.
pub(super) struct RankTree<T>(Subtree<T>);

struct Subtree<T> {
    len: usize,
    node: Node<T>,
}

enum Node<T> {
    Leaf(Vec<Key<T>>),
    Branch(Box<Branch<T>>),
}

struct Branch<T> {
    /// The least key under each child.
    firsts: Vec<Key<T>>,
    children: Vec<Subtree<T>>,
}

impl<T> Default for RankTree<T> {
    fn default() -> Self {
        Self(Subtree { len: 0, node: Node::Leaf(Vec::new()) })
    }
}

impl<T: Copy + Ord> RankTree<T> {
    pub fn len(&self) -> usize {
        self.0.len
    }

    /// An estimate: the keys, with the usual slack and share of the branches.
    pub fn heap_bytes(&self) -> usize {
        self.len() * size_of::<Key<T>>() * 5 / 4
    }

    #[inline]
    pub fn first(&self) -> Option<&Key<T>> {
        self.0.keys().first()
    }

    /// Adds a key that is not in the tree.
    pub fn insert(&mut self, key: Key<T>) {
        self.0.insert(key);
        if self.0.keys().len() > MAX_WIDTH {
            let Self(old_root) = std::mem::take(self);
            let len = old_root.len;
            let mut root = Branch { firsts: vec![old_root.keys()[0]], children: vec![old_root] };
            root.rebalance(0);
            self.0 = Subtree { len, node: Node::Branch(Box::new(root)) };
        }
    }

    /// Removes a key that is in the tree.
    pub fn remove(&mut self, key: Key<T>) {
        self.0.remove(key);
        if let Node::Branch(root) = &mut self.0.node
            && root.children.len() == 1
        {
            self.0 = root.children.remove(0);
        }
    }

    /// The number of leading keys for which `is_before` holds.
    pub fn partition_point(&self, is_before: impl Fn(&Key<T>) -> bool) -> usize {
        let (mut subtree, mut rank) = (&self.0, 0);
        loop {
            let position = subtree.keys().partition_point(&is_before);
            let Node::Branch(branch) = &subtree.node else { return rank + position };
            let child = position.saturating_sub(1);
            rank += branch.children[..child].iter().map(|child| child.len).sum::<usize>();
            subtree = &branch.children[child];
        }
    }

    pub fn range(&self, ranks: Range<usize>) -> Iter<'_, T> {
        Iter { tree: self, ranks: ranks.start..ranks.end.min(self.len()), front: &[], back: &[] }
    }

    /// The leaf that holds `rank`, and the key's position in it.
    fn leaf_at(&self, mut rank: usize) -> (&[Key<T>], usize) {
        let mut subtree = &self.0;
        while let Node::Branch(branch) = &subtree.node {
            for child in &branch.children {
                subtree = child;
                if rank < child.len {
                    break;
                }
                rank -= child.len;
            }
        }
        (subtree.keys(), rank)
    }
}

/// How many of `keys` are at most `key`.
///
/// A binary search of a cold node waits for one cache miss after another. Reading one number from every
/// cache line lets the misses overlap, and leaves a few keys to search unless many numbers tie.
#[inline]
fn count_up_to<T: Ord>(keys: &[Key<T>], key: &Key<T>) -> usize {
    const PER_LINE: usize = 4;
    let (mut below, mut not_above) = (0usize, 0);
    for (number, _) in keys.iter().step_by(PER_LINE) {
        below += usize::from(*number < key.0);
        not_above += usize::from(*number <= key.0);
    }
    let start = below.saturating_sub(1) * PER_LINE;
    start + keys[start..keys.len().min(not_above * PER_LINE)].partition_point(|other| other <= key)
}

impl<T: Copy + Ord> Subtree<T> {
    #[inline]
    fn keys(&self) -> &[Key<T>] {
        match &self.node {
            Node::Leaf(keys) => keys,
            Node::Branch(branch) => &branch.firsts,
        }
    }

    fn insert(&mut self, key: Key<T>) {
        let position = count_up_to(self.keys(), &key);
        self.len += 1;
        match &mut self.node {
            Node::Leaf(keys) => {
                if keys.len() == keys.capacity() {
                    keys.reserve_exact(LEAF_GROWTH - keys.len() % LEAF_GROWTH);
                }
                keys.insert(position, key);
            }
            Node::Branch(branch) => {
                if position == 0 {
                    branch.firsts[0] = key;
                }
                let child = position.saturating_sub(1);
                branch.children[child].insert(key);
                branch.rebalance(child);
            }
        }
    }

    fn remove(&mut self, key: Key<T>) {
        let position = count_up_to(self.keys(), &key) - 1;
        self.len -= 1;
        match &mut self.node {
            Node::Leaf(keys) => {
                keys.remove(position);
                if keys.capacity() - keys.len() >= 2 * LEAF_GROWTH {
                    keys.shrink_to(keys.len() + LEAF_GROWTH);
                }
            }
            Node::Branch(branch) => {
                branch.children[position].remove(key);
                branch.firsts[position] = branch.children[position].keys()[0];
                branch.rebalance(position);
            }
        }
    }

    /// Moves the later half to a new sibling.
    fn split(&mut self) -> Self {
        let half = self.keys().len() / 2;
        let later = match &mut self.node {
            Node::Leaf(keys) => {
                let later = keys.split_off(half);
                keys.shrink_to_fit();
                Self { len: later.len(), node: Node::Leaf(later) }
            }
            Node::Branch(branch) => {
                let (firsts, children) = (branch.firsts.split_off(half), branch.children.split_off(half));
                branch.firsts.shrink_to(MAX_WIDTH);
                branch.children.shrink_to(MAX_WIDTH);
                let len = children.iter().map(|child| child.len).sum();
                Self { len, node: Node::Branch(Box::new(Branch { firsts, children })) }
            }
        };
        self.len -= later.len;
        later
    }

    fn absorb(&mut self, later: Self) {
        self.len += later.len;
        match (&mut self.node, later.node) {
            (Node::Leaf(keys), Node::Leaf(more)) => {
                keys.reserve_exact(more.len());
                keys.extend(more);
            }
            (Node::Branch(branch), Node::Branch(more)) => {
                branch.firsts.extend(more.firsts);
                branch.children.extend(more.children);
            }
            _ => unreachable!("siblings are at the same depth"),
        }
    }
}

impl<T: Copy + Ord> Branch<T> {
    /// Brings the width of one child back within bounds.
    #[inline]
    fn rebalance(&mut self, mut child: usize) {
        if self.children[child].keys().len() < MIN_WIDTH {
            child = child.saturating_sub(1);
            self.firsts.remove(child + 1);
            let later = self.children.remove(child + 1);
            self.children[child].absorb(later);
        }
        if self.children[child].keys().len() > MAX_WIDTH {
            let later = self.children[child].split();
            self.firsts.insert(child + 1, later.keys()[0]);
            self.children.insert(child + 1, later);
        }
    }
}

/// The keys at a range of ranks. It descends from the root once per leaf.
pub(super) struct Iter<'a, T> {
    tree: &'a RankTree<T>,
    ranks: Range<usize>,
    front: &'a [Key<T>],
    back: &'a [Key<T>],
}

impl<'a, T: Copy + Ord> Iterator for Iter<'a, T> {
    type Item = &'a Key<T>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (leaf, position) = self.tree.leaf_at(rank);
            self.front = &leaf[position..];
        }
        self.front.split_off_first()
    }
}

impl<T: Copy + Ord> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (leaf, position) = self.tree.leaf_at(rank);
            self.back = &leaf[..=position];
        }
        self.back.split_off_last()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    /// Checks widths, counts and least keys, and returns the depth.
    fn check(subtree: &Subtree<u8>) -> usize {
        assert!(subtree.keys().len() <= MAX_WIDTH);
        let Node::Branch(branch) = &subtree.node else {
            assert_eq!(subtree.len, subtree.keys().len());
            return 0;
        };
        assert_eq!(subtree.len, branch.children.iter().map(|child| child.len).sum::<usize>());
        assert!(branch.children.iter().map(|child| &child.keys()[0]).eq(&branch.firsts));
        assert!(branch.children.iter().all(|child| child.keys().len() >= MIN_WIDTH));
        let depths: BTreeSet<_> = branch.children.iter().map(check).collect();
        assert_eq!(depths.len(), 1);
        depths.first().unwrap() + 1
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(32))]

        #[test]
        fn behaves_like_an_ordered_set(keys in prop::collection::vec((0..40u64, 0..20u8), 0..600)) {
            let (mut tree, mut model) = (RankTree::default(), BTreeSet::new());
            // Each key toggles, so the second pass empties the tree again.
            for &key in keys.iter().chain(&keys) {
                if model.remove(&key) {
                    tree.remove(key);
                } else {
                    model.insert(key);
                    tree.insert(key);
                }
                check(&tree.0);
                let rank = tree.partition_point(|other| *other < key);
                prop_assert_eq!(rank, model.range(..key).count());
                prop_assert!(tree.range(rank..rank + 20).eq(model.range(key..).take(20)));
                prop_assert!(tree.range(0..rank).rev().take(20).eq(model.range(..key).rev().take(20)));
            }
            prop_assert_eq!(tree.len(), 0);
        }
    }
}
