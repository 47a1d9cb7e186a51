//! All the samples of one series, in chunks that copies share until one of them writes.

use std::collections::VecDeque;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use super::chunk::{Chunk, Encoding, MAX_SAMPLES, Sample};

pub const CHUNK_BYTES: RangeInclusive<usize> = 48..=1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Samples {
    pub encoding: Encoding,
    /// The size at which a chunk counts as full.
    pub chunk_bytes: usize,
    chunks: VecDeque<Arc<Chunk>>,
}

impl Default for Samples {
    fn default() -> Self {
        Self { encoding: Encoding::default(), chunk_bytes: 4096, chunks: VecDeque::new() }
    }
}

impl Samples {
    pub fn chunks(&self) -> impl ExactSizeIterator<Item = &Chunk> {
        self.chunks.iter().map(Arc::as_ref)
    }

    /// `None` unless the chunk follows the last.
    pub fn push_chunk(&mut self, chunk: Chunk) -> Option<()> {
        self.last()
            .is_none_or(|last| last.time < chunk.first_time())
            .then(|| self.chunks.push_back(Arc::new(chunk)))
    }

    pub fn last(&self) -> Option<Sample> {
        self.chunks.back().map(|chunk| chunk.last())
    }

    pub fn get(&self, time: i64) -> Option<Sample> {
        let last = self.last().filter(|last| last.time >= time)?;
        if last.time == time { Some(last) } else { self.range(time..=time).next() }
    }

    pub fn range(&self, times: RangeInclusive<i64>) -> impl Iterator<Item = Sample> {
        let (from, to) = (*times.start(), *times.end());
        let samples = self.chunks.range(self.overlapping(&times)).flat_map(|chunk| chunk.samples());
        samples.skip_while(move |sample| sample.time < from).take_while(move |sample| sample.time <= to)
    }

    /// Newest first.
    pub fn range_rev(&self, times: RangeInclusive<i64>) -> impl Iterator<Item = Sample> {
        self.chunks.range(self.overlapping(&times)).rev().flat_map(move |chunk| {
            chunk
                .samples()
                .filter(|sample| times.contains(&sample.time))
                .collect::<Vec<_>>()
                .into_iter()
                .rev()
        })
    }

    pub fn count(&self, times: RangeInclusive<i64>) -> usize {
        let chunks = self.chunks.range(self.overlapping(&times));
        let count_in = |chunk: &Arc<Chunk>| match times.contains(&chunk.first_time())
            && times.contains(&chunk.last().time)
        {
            true => chunk.len(),
            false => chunk.samples().filter(|sample| times.contains(&sample.time)).count(),
        };
        chunks.map(count_in).sum()
    }

    fn overlapping(&self, times: &RangeInclusive<i64>) -> Range<usize> {
        let start = self.chunks.partition_point(|chunk| chunk.last().time < *times.start());
        start..self.chunks.partition_point(|chunk| chunk.first_time() <= *times.end()).max(start)
    }

    /// Adds a sample, or replaces the one with the same time.
    pub fn put(&mut self, sample: Sample) {
        match self.chunks.back_mut() {
            Some(tail) if sample.time < tail.last().time => self.put_late(sample),
            Some(tail) if sample.time == tail.last().time => Arc::make_mut(tail).replace_last(sample.value),
            Some(tail) if !tail.is_full(self.chunk_bytes) => Arc::make_mut(tail).push(sample),
            full => {
                if let Some(full) = full.and_then(Arc::get_mut) {
                    full.seal();
                }
                self.chunks.push_back(Arc::new(Chunk::new(sample, self.encoding)));
            }
        }
    }

    fn put_late(&mut self, sample: Sample) {
        let index = self.chunks.partition_point(|chunk| chunk.last().time < sample.time);
        let mut samples: Vec<_> = self.chunks[index].samples().collect();
        match samples.binary_search_by_key(&sample.time, |sample| sample.time) {
            Ok(position) => samples[position] = sample,
            Err(position) => samples.insert(position, sample),
        }
        // Halves leave room on both sides, so a run of late samples does not chip off tiny chunks.
        let split = self.chunks[index].is_full(self.chunk_bytes);
        self.replace(index..index + 1, &samples, if split { samples.len().div_ceil(2) } else { MAX_SAMPLES });
    }

    /// Returns how many samples went.
    pub fn remove(&mut self, times: RangeInclusive<i64>) -> usize {
        let removed = self.count(times.clone());
        if removed > 0 {
            let touched = self.overlapping(&times);
            let before =
                self.chunks[touched.start].samples().take_while(|sample| sample.time < *times.start());
            let after = self.chunks[touched.end - 1].samples().filter(|sample| sample.time > *times.end());
            let kept: Vec<_> = before.chain(after).collect();
            self.replace(touched.clone(), &kept, kept.len().div_ceil(touched.len().min(2)).max(1));
        }
        removed
    }

    /// Drops the chunks that lie wholly before `time`.
    pub fn drop_before(&mut self, time: i64) {
        while self.chunks.pop_front_if(|chunk| chunk.last().time < time).is_some() {}
    }

    fn replace(&mut self, old: Range<usize>, samples: &[Sample], per_chunk: usize) {
        self.chunks.drain(old.clone());
        for part in samples.chunks(per_chunk).rev() {
            let mut chunk = Chunk::new(part[0], self.encoding);
            part[1..].iter().for_each(|sample| chunk.push(*sample));
            chunk.seal();
            self.chunks.insert(old.start, Arc::new(chunk));
        }
    }
}
