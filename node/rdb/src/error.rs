//! Why stored data could not be read, and where.

use std::path::{Path, PathBuf};
use std::{fmt, io};

/// What is wrong with the data.
#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the data ends too early")]
    Truncated,
    #[error("not an RDB file")]
    NotRdb,
    #[error("RDB version {0} is not supported")]
    UnknownVersion(u16),
    #[error("value type {0} is not supported")]
    UnknownType(u8),
    #[error("data of the module {0} is not supported")]
    UnknownModule(String),
    #[error("the checksum is {computed:#018x}, but {stored:#018x} is stored")]
    Checksum { stored: u64, computed: u64 },
    #[error("{0}")]
    Malformed(&'static str),
    /// Well formed, but refused by whoever was loading it.
    #[error("{0}")]
    Refused(String),
}

impl Cause {
    pub fn at(self, offset: u64) -> Error {
        Error { file: None, offset, cause: self }
    }
}

#[derive(Debug)]
pub struct Error {
    pub file: Option<PathBuf>,
    /// Where the record or command that could not be read begins.
    pub offset: u64,
    pub cause: Cause,
}

impl Error {
    #[must_use]
    pub fn in_file(self, file: &Path) -> Self {
        Self { file: Some(file.to_owned()), ..self }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{}, ", file.display())?;
        }
        write!(f, "offset {}: {}", self.offset, self.cause)
    }
}

impl std::error::Error for Error {}

pub(crate) type Result<T> = std::result::Result<T, Cause>;

pub(crate) fn ensure(holds: bool, otherwise: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Cause::Malformed(otherwise)) }
}
