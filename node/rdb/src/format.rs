//! The numbers that RDB assigns.

use crate::error::{Cause, Result};

/// An RDB format version. Redis and Valkey share those up to 11, then number their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(u16);

impl Version {
    /// Read by Redis from 7.2 and by every Valkey. It cannot hold hash-field expiries.
    pub const COMMON: Self = Self(11);
    /// Read by Redis from 7.4.
    pub const REDIS_12: Self = Self(12);
    /// Read by Valkey from 9.0.
    pub const VALKEY_80: Self = Self(80);

    pub(crate) fn new(number: u16) -> Result<Self> {
        match number {
            1..=12 | 80 => Ok(Self(number)),
            _ => Err(Cause::UnknownVersion(number)),
        }
    }

    pub fn number(self) -> u16 {
        self.0
    }

    pub(crate) fn from_header(header: [u8; 9]) -> Result<Self> {
        let digits = header.strip_prefix(b"REDIS").or_else(|| header.strip_prefix(b"VALKEY"));
        let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        Self::new(number.ok_or(Cause::NotRdb)?)
    }

    pub(crate) fn header(self) -> String {
        if self == Self::VALKEY_80 { format!("VALKEY{:03}", self.0) } else { format!("REDIS{:04}", self.0) }
    }

    pub(crate) fn has_checksum(self) -> bool {
        self.0 >= 5
    }
}

/// Whose format to write when the common one will not do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Redis,
    Valkey,
}

impl Dialect {
    /// The most widely read version that can hold the data.
    pub fn version(self, has_field_expiries: bool) -> Version {
        match self {
            _ if !has_field_expiries => Version::COMMON,
            Self::Redis => Version::REDIS_12,
            Self::Valkey => Version::VALKEY_80,
        }
    }
}

/// The first byte of a key's record.
pub(crate) mod tag {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_OF_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_OF_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    /// In version 80 only. Version 12 gives the same number to `HASH_EXPIRING_DRAFT`.
    pub const HASH_EXPIRING_VALKEY: u8 = 22;
    pub const HASH_EXPIRING_DRAFT: u8 = 22;
    pub const HASH_EXPIRING_LISTPACK_DRAFT: u8 = 23;
    pub const HASH_EXPIRING: u8 = 24;
    pub const HASH_EXPIRING_LISTPACK: u8 = 25;
}

/// The first byte of any other record.
pub(crate) mod opcode {
    pub const SLOT_IMPORT: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// First bytes of a length or string that are not themselves part of a short length.
pub(crate) mod prefix {
    pub const LEN_14: u8 = 0x40;
    pub const LEN_32: u8 = 0x80;
    pub const LEN_64: u8 = 0x81;
    pub const INT_8: u8 = 0xC0;
    pub const INT_16: u8 = 0xC1;
    pub const INT_32: u8 = 0xC2;
    pub const LZF: u8 = 0xC3;
}
