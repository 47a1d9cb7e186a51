//! The output that a socket has yet to take.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::ops::Deref;

use bytes::Bytes;
use smallvec::SmallVec;

/// A slow reader's replies are packed up to this size, so that its memory stays near theirs.
const PACKED_BYTES: usize = 64 << 10;
/// Bounds on the buffers that are kept for later replies.
const MAX_SPARE_BYTES: usize = 4 << 20;
const MAX_SPARE_BUFFERS: usize = 256;
const CHUNKS_PER_WRITE: usize = 32;

enum Chunk {
    Buffer(Vec<u8>),
    Shared(Bytes),
}

impl Deref for Chunk {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Buffer(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

#[derive(Default)]
pub struct Unsent {
    chunks: VecDeque<Chunk>,
    /// How much of the first chunk has gone.
    sent_of_first: usize,
}

impl Unsent {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.chunks.is_empty()
    }

    #[inline]
    pub fn push(&mut self, bytes: Vec<u8>) {
        match self.chunks.back_mut() {
            Some(Chunk::Buffer(last)) if last.len() < PACKED_BYTES && bytes.len() < PACKED_BYTES => {
                last.extend_from_slice(&bytes)
            }
            _ => self.chunks.push_back(Chunk::Buffer(bytes)),
        }
    }

    pub fn push_shared(&mut self, bytes: Bytes) {
        self.chunks.push_back(Chunk::Shared(bytes));
    }

    /// All of it, if it is in one piece.
    #[inline]
    pub fn contiguous(&self) -> Option<&[u8]> {
        self.chunks.front().filter(|_| self.chunks.len() == 1).map(|only| &only[self.sent_of_first..])
    }

    /// As much as one write should be offered.
    pub fn front(&self) -> SmallVec<[IoSlice<'_>; CHUNKS_PER_WRITE]> {
        let mut sent = self.sent_of_first;
        let chunks = self.chunks.iter().take(CHUNKS_PER_WRITE);
        chunks.map(|chunk| IoSlice::new(&chunk[std::mem::take(&mut sent)..])).collect()
    }

    /// Lets go of bytes that have been written. Emptied buffers join `spare`.
    #[inline]
    pub fn advance(&mut self, written: usize, spare: &mut Vec<Vec<u8>>) {
        self.sent_of_first += written;
        while let Some(sent) = self.chunks.pop_front_if(|first| first.len() <= self.sent_of_first) {
            self.sent_of_first -= sent.len();
            if let Chunk::Buffer(mut buffer) = sent
                && buffer.capacity() <= MAX_SPARE_BYTES
                && spare.len() < MAX_SPARE_BUFFERS
            {
                buffer.clear();
                spare.push(buffer);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn bytes_leave_in_order_however_they_are_cut(
            steps in vec((vec(any::<u8>(), 1..20), any::<bool>(), 0..12usize), 0..100),
        ) {
            let (mut unsent, mut queued, mut written) = (Unsent::default(), Vec::new(), Vec::new());
            let mut write = |unsent: &mut Unsent, most: usize| {
                let before = written.len();
                written.extend(unsent.front().iter().flat_map(|slice| slice.iter().copied()).take(most));
                unsent.advance(written.len() - before, &mut Vec::new());
            };
            for (bytes, is_shared, taken) in steps {
                queued.extend_from_slice(&bytes);
                if is_shared { unsent.push_shared(bytes.into()) } else { unsent.push(bytes) }
                write(&mut unsent, taken);
            }
            while !unsent.is_empty() {
                write(&mut unsent, usize::MAX);
            }
            prop_assert_eq!(written, queued);
        }
    }
}
