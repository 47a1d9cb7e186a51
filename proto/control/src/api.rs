//! The messages and services generated from `api/`.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tonic::Status;

use crate::Rejection;

tonic::include_proto!("picket.v1");

pub mod raft {
    tonic::include_proto!("picket.raft.v1");
}

/// The largest control message. A topology with all the shared state that it may hold fits.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;

/// Encodes a topology, a change or a rejection.
pub fn to_json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("control types have only strings and numbers as keys")
}

pub fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Status> {
    serde_json::from_slice(bytes)
        .map_err(|error| Status::invalid_argument(format!("malformed document: {error}")))
}

impl From<Result<u64, Rejection>> for Verdict {
    fn from(outcome: Result<u64, Rejection>) -> Self {
        let outcome = match outcome {
            Ok(version) => verdict::Outcome::Version(version),
            Err(rejection) => verdict::Outcome::Rejection(to_json(&rejection)),
        };
        Self { outcome: Some(outcome) }
    }
}
