//! Why a trace cannot be written or read.

use std::io;
use std::path::PathBuf;

use thiserror::Error;

#[derive(Debug, Error)]
pub enum WriteError {
    #[error("cannot create the trace {path}: {source}; choose another place with -o")]
    Create { path: PathBuf, source: io::Error },
    #[error("cannot move {from} to {to}: {source}; remove one of them, or choose another place with -o")]
    MoveAside { from: PathBuf, to: PathBuf, source: io::Error },
    #[error("the trace {path} is truncated after {kept} bytes: {source}")]
    Truncated { path: PathBuf, kept: u64, source: io::Error },
    #[error("no trace was written to {path}: {source}")]
    NothingWritten { path: PathBuf, source: io::Error },
}

#[derive(Debug, Error)]
pub enum ReadError {
    #[error("cannot read the trace {path}: {source}")]
    Io { path: PathBuf, source: io::Error },
    #[error("{path} is not a regular file, so it cannot be read as a trace")]
    NotAFile { path: PathBuf },
    #[error("{path} is empty, not a trace")]
    Empty { path: PathBuf },
    #[error("{path} is not a ditto trace; `ditto record` makes one")]
    Foreign { path: PathBuf },
    #[error("{path} was written by a newer ditto: it has {what}; upgrade ditto to read it")]
    TooNew { path: PathBuf, what: String },
    /// `damage` reads as in [`Trace::damage`](super::Trace::damage).
    #[error("the trace {path} is {damage}")]
    Damaged { path: PathBuf, damage: String },
    #[error(
        "the trace {path} has lost the start of the run to --keep-last, so it can only be followed from a checkpoint"
    )]
    StartDropped { path: PathBuf },
    #[error("the trace {path} does not hold embedded file {file} in full")]
    MissingFile { path: PathBuf, file: u32 },
    #[error("cannot copy {file} out of the trace {path}: {source}")]
    Sink { path: PathBuf, file: PathBuf, source: io::Error },
}

/// What is wrong with a chunk. The reader adds the file and the offset.
#[derive(Debug, Error)]
pub(super) enum Flaw {
    #[error("the file ends before the recording does")]
    CutShort,
    #[error("the checksum does not match")]
    Checksum,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0} exceeds the limit of {1}")]
    PastLimit(&'static str, u64),
    /// A code that only a later release can have written.
    #[error("{0} {1}")]
    Unknown(&'static str, u64),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Flaw {
    pub fn check_limit(what: &'static str, amount: u64, limit: u64) -> Result<(), Self> {
        if amount <= limit { Ok(()) } else { Err(Self::PastLimit(what, limit)) }
    }

    pub fn describe(&self, offset: u64) -> String {
        let state = if matches!(self, Self::CutShort) { "truncated" } else { "damaged" };
        format!("{state} after byte {offset}: {self}")
    }

    pub fn into_error(self, path: PathBuf, offset: u64) -> ReadError {
        match self {
            Self::Io(source) => ReadError::Io { path, source },
            Self::Unknown(..) => ReadError::TooNew { path, what: self.to_string() },
            _ => ReadError::Damaged { path, damage: self.describe(offset) },
        }
    }
}
