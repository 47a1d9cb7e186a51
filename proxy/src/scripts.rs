//! The scripts that have passed through, kept so that a node which lacks one can be given it.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use foldhash::HashMap;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use crate::proxy::lock;

/// Past this the oldest go. Clients cope with `NOSCRIPT`, so forgetting costs only a round trip.
const MAX_BYTES: usize = 32 << 20;
const ENTRY_BYTES: usize = 128;

type Sha = [u8; 20];

#[derive(Default)]
pub struct Scripts(Mutex<Known>);

#[derive(Default)]
struct Known {
    bodies: HashMap<Sha, Arc<[u8]>>,
    by_age: VecDeque<Sha>,
    bytes: usize,
}

impl Scripts {
    pub fn remember(&self, body: &[u8]) {
        let Ok(sha) = Sha::try_from(digest(&SHA1_FOR_LEGACY_USE_ONLY, body).as_ref()) else { return };
        let known = &mut *lock(&self.0);
        if body.len() > MAX_BYTES / 16 || known.bodies.contains_key(&sha) {
            return;
        }
        known.bodies.insert(sha, body.into());
        known.by_age.push_back(sha);
        known.bytes += ENTRY_BYTES + body.len();
        while let Some(oldest) = known.by_age.pop_front_if(|_| known.bytes > MAX_BYTES) {
            known.bytes -= known.bodies.remove(&oldest).map_or(0, |body| ENTRY_BYTES + body.len());
        }
    }

    pub fn find(&self, hex_sha: &[u8]) -> Option<Arc<[u8]>> {
        let mut sha = Sha::default();
        hex::decode_to_slice(hex_sha, &mut sha).ok()?;
        lock(&self.0).bodies.get(&sha).cloned()
    }

    pub fn forget_all(&self) {
        *lock(&self.0) = Known::default();
    }
}
