//! A filter's stored form, and the chunks in which `BF.SCANDUMP` hands it to clients.
//!
//! Both are the header and then the blocks. A chunk ends in a checksum that also covers its cursor,
//! so that one which is damaged, or given under the wrong cursor, is refused.

use std::sync::Arc;

use picket_keyspace::{Extension, ExtensionKind};

use super::filter::Filter;
use crate::murmur;

pub static KIND: ExtensionKind =
    ExtensionKind { type_name: "MBbloom--", stored_name: "picket-bf", version: 1, load };

pub const HEADER_CURSOR: u64 = 1;
const BLOCKS_PER_CHUNK: usize = 64;

impl Extension for Filter {
    fn kind(&self) -> &'static ExtensionKind {
        &KIND
    }

    fn memory_usage(&self) -> usize {
        self.full_size()
    }

    fn duplicate(&self) -> Box<dyn Extension> {
        Box::new(self.clone())
    }

    fn save(&self, piece: &mut dyn FnMut(&[u8])) {
        piece(&self.header());
        self.blocks().for_each(|block| piece(if block.iter().all(|byte| *byte == 0) { &[] } else { block }));
    }
}

fn load(pieces: Vec<Vec<u8>>) -> Option<Box<dyn Extension>> {
    let mut pieces = pieces.into_iter();
    let mut filter = Filter::from_header(&pieces.next()?)?;
    for block in filter.blocks_mut() {
        let piece = pieces.next()?;
        if !piece.is_empty() {
            *block = (piece.len() == block.len()).then(|| piece.into())?;
        }
    }
    pieces.next().is_none().then(|| Box::new(filter) as _)
}

fn checksum(payload: &[u8], cursor: u64) -> [u8; 8] {
    murmur::hash(payload, cursor ^ u64::from(KIND.version) << 48).to_le_bytes()
}

fn first_block(cursor: u64) -> Option<usize> {
    usize::try_from(cursor.checked_sub(HEADER_CURSOR + 1)?).ok()?.checked_mul(BLOCKS_PER_CHUNK)
}

/// The chunk that goes by `cursor`, or `None` past the end.
pub fn dump_chunk(filter: &Filter, cursor: u64) -> Option<Vec<u8>> {
    let mut chunk = match cursor {
        HEADER_CURSOR => filter.header(),
        _ => filter.blocks().skip(first_block(cursor)?).take(BLOCKS_PER_CHUNK).collect::<Vec<_>>().concat(),
    };
    if chunk.is_empty() {
        return None;
    }
    chunk.extend(checksum(&chunk, cursor));
    Some(chunk)
}

/// A chunk without its checksum, if that is right.
pub fn open_chunk(chunk: &[u8], cursor: u64) -> Option<&[u8]> {
    chunk
        .split_last_chunk()
        .filter(|(payload, sum)| **sum == checksum(payload, cursor))
        .map(|(payload, _)| payload)
}

/// `None`, with nothing changed, if the payload does not fit this filter.
pub fn load_blocks(filter: &mut Filter, cursor: u64, mut payload: &[u8]) -> Option<()> {
    let blocks: Vec<_> = filter.blocks_mut().skip(first_block(cursor)?).take(BLOCKS_PER_CHUNK).collect();
    if blocks.is_empty() || blocks.iter().map(|block| block.len()).sum::<usize>() != payload.len() {
        return None;
    }
    for block in blocks {
        *block = Arc::from(payload.split_off(..block.len())?);
    }
    Some(())
}
