//! Identities. A server is known by a stored id, never by its address.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("an id is 40 hexadecimal digits")]
pub struct InvalidId;

macro_rules! random_id {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(u128, u32);

        impl $name {
            pub fn random() -> Self {
                Self(rand::random(), rand::random())
            }

            /// A predictable id, which sorts by `number`.
            pub const fn from_number(number: u32) -> Self {
                Self(0, number)
            }

            pub fn from_hex(text: &[u8]) -> Result<Self, InvalidId> {
                let (mut high, mut low) = ([0; 16], [0; 4]);
                let (head, tail) = text.split_at_checked(32).ok_or(InvalidId)?;
                hex::decode_to_slice(head, &mut high).map_err(|_| InvalidId)?;
                hex::decode_to_slice(tail, &mut low).map_err(|_| InvalidId)?;
                Ok(Self(u128::from_be_bytes(high), u32::from_be_bytes(low)))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{:032x}{:08x}", self.0, self.1)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "{}({:x}:{:x})", stringify!($name), self.0 >> 96, self.1)
            }
        }

        impl FromStr for $name {
            type Err = InvalidId;

            fn from_str(text: &str) -> Result<Self, InvalidId> {
                Self::from_hex(text.as_bytes())
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    };
}

random_id!(
    /// Chosen by the first Raft leader, and checked in every handshake after that.
    ClusterId
);
random_id!(
    /// Chosen by a node at its first start and kept in its directory.
    NodeId
);
random_id!(
    /// Chosen by whoever starts a migration, so that starting it twice starts it once.
    MigrationId
);

/// A shard's number. It is never reused, and prints as the name that Sentinel clients ask for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u32);

impl ShardId {
    /// Reads `shard-3`, or a bare `3`.
    pub fn from_name(name: &str) -> Option<Self> {
        name.strip_prefix("shard-").unwrap_or(name).parse().ok().map(Self)
    }
}

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "shard-{}", self.0)
    }
}

/// One run of a node. Each start has a higher number than the last.
pub type Incarnation = u64;

/// A value of the cluster-wide counter that orders changes to shards.
pub type Epoch = u64;
