//! The CRC-64 that ends RDB files and DUMP payloads.

use crc::{CRC_64_REDIS, Crc, Digest, Table};

/// Sixteen tables let the loop take sixteen bytes a step.
static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

#[derive(Clone)]
pub(crate) struct Checksum(Digest<'static, u64, Table<16>>);

impl Checksum {
    pub fn new() -> Self {
        Self(CRC.digest())
    }

    pub fn of(bytes: &[u8]) -> u64 {
        CRC.checksum(bytes)
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn value(&self) -> u64 {
        self.0.clone().finalize()
    }
}
