use std::collections::VecDeque;
use std::sync::Arc;

use super::End;
use super::chunk::{Capacity, Chunk};
use super::run::{Run, stored_len};
use crate::packed::{Item, Storage};

/// A long list. No chunk is empty. A clone shares the chunks, and a write copies only the one it touches.
#[derive(Clone, Debug, Default)]
pub(super) struct Chunked {
    chunks: VecDeque<Arc<Chunk>>,
    len: usize,
}

impl Chunked {
    pub fn copy_of(run: &impl Storage) -> Self {
        let first = (run.count() > 0).then(|| Arc::new(Chunk::copy_of(run)));
        Self { chunks: first.into_iter().collect(), len: run.count() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn chunks(&self) -> &VecDeque<Arc<Chunk>> {
        &self.chunks
    }

    /// The chunk that holds element `index`, and the element's index within it.
    pub fn locate(&self, index: usize) -> Option<(usize, usize)> {
        let chunks = self.chunks.iter().map(|chunk| chunk.count()).enumerate();
        if index < self.len / 2 {
            nth_element(chunks, index)
        } else {
            let (position, from_back) = nth_element(chunks.rev(), self.len.checked_sub(index + 1)?)?;
            Some((position, self.chunks[position].count() - 1 - from_back))
        }
    }

    #[inline]
    fn outermost(&mut self, end: End) -> Option<&mut Arc<Chunk>> {
        match end {
            End::Front => self.chunks.front_mut(),
            End::Back => self.chunks.back_mut(),
        }
    }

    #[inline]
    pub fn push(&mut self, end: End, item: Item<'_>, capacity: Capacity) {
        self.len += 1;
        if let Some(chunk) = self.outermost(end) {
            if capacity.holds(chunk.bytes().len() + stored_len(item), chunk.count() + 1) {
                return Arc::make_mut(chunk).push(end, item);
            }
            if let Some(full) = Arc::get_mut(chunk) {
                full.shrink_to_fit();
            }
        }
        let mut chunk = Chunk::default();
        chunk.push(end, item);
        self.chunks.insert(end.pick(0, self.chunks.len()), Arc::new(chunk));
    }

    pub fn truncate(&mut self, end: End, mut removed: usize) {
        self.len -= removed;
        while removed > 0
            && let Some(chunk) = self.outermost(end)
        {
            if removed < chunk.count() {
                return Arc::make_mut(chunk).truncate(end, removed);
            }
            removed -= chunk.count();
            self.chunks.remove(end.pick(0, self.chunks.len() - 1));
        }
        if self.chunks.len() < self.chunks.capacity() / 8 {
            self.chunks.shrink_to(2 * self.chunks.len());
        }
    }

    /// Puts `item` at `index`, in place of `replaced` elements: none or one.
    pub fn put(&mut self, index: usize, replaced: usize, item: Item<'_>, capacity: Capacity) {
        let Some((position, index)) = self.locate(index) else {
            return self.push(End::Back, item, capacity);
        };
        Arc::make_mut(&mut self.chunks[position]).replace_at(index..index + replaced, Some(item));
        self.len += 1 - replaced;
        self.split_to_fit(position, capacity);
    }

    fn split_to_fit(&mut self, position: usize, capacity: Capacity) {
        let chunk = Arc::make_mut(&mut self.chunks[position]);
        if chunk.count() > 1 && !capacity.holds(chunk.bytes().len(), chunk.count()) {
            let later = chunk.split();
            self.chunks.insert(position + 1, Arc::new(later));
            self.split_to_fit(position + 1, capacity);
            self.split_to_fit(position, capacity);
        } else if chunk.heap_bytes() > 4 * (size_of::<Chunk>() + chunk.bytes().len()) {
            chunk.shrink_to_fit();
        }
    }

    pub fn remove_matching(&mut self, item: Item<'_>, end: End, limit: usize, capacity: Capacity) -> usize {
        let (mut removed, mut visited) = (0, Vec::<Arc<Chunk>>::new());
        while removed < limit
            && let Some(mut chunk) = self.chunks.remove(end.pick(0, self.chunks.len().saturating_sub(1)))
        {
            if chunk.occurrences(item) > 0 {
                let chunk = Arc::make_mut(&mut chunk);
                removed += chunk.remove_matching(item, end, limit - removed);
                chunk.shrink_to_fit();
            }
            match visited.last_mut() {
                _ if chunk.count() == 0 => {}
                Some(outer)
                    if capacity
                        .holds(outer.bytes().len() + chunk.bytes().len(), outer.count() + chunk.count()) =>
                {
                    if end == End::Back {
                        std::mem::swap(outer, &mut chunk);
                    }
                    Arc::make_mut(outer).append(chunk.bytes(), chunk.count());
                }
                _ => visited.push(chunk),
            }
        }
        for chunk in visited.into_iter().rev() {
            self.chunks.insert(end.pick(0, self.chunks.len()), chunk);
        }
        self.len -= removed;
        removed
    }

    /// Reallocates the chunk at `position` if `should_move` picks it, and gives the next position or 0.
    pub fn defrag(&mut self, position: usize, should_move: &mut dyn FnMut(*const u8) -> bool) -> usize {
        if let Some(chunk) = self.chunks.get_mut(position)
            && should_move(chunk.address())
        {
            *chunk = Arc::new(Chunk::copy_of(&**chunk));
        }
        if position + 1 < self.chunks.len() { position + 1 } else { 0 }
    }

    /// An estimate from a few evenly spaced chunks.
    pub fn heap_bytes(&self) -> usize {
        let sample = self.chunks.iter().step_by(self.chunks.len() / 16 + 1);
        let per_chunk = sample.clone().map(|chunk| chunk.heap_bytes()).sum::<usize>() / sample.len().max(1);
        size_of::<Self>() + self.chunks.capacity() * size_of::<Arc<Chunk>>() + self.chunks.len() * per_chunk
    }
}

fn nth_element(chunks: impl Iterator<Item = (usize, usize)>, mut index: usize) -> Option<(usize, usize)> {
    for (position, count) in chunks {
        if index < count {
            return Some((position, index));
        }
        index -= count;
    }
    None
}
