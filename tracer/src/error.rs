//! Why a recording, replay or hunt could not go on.

use std::io;
use std::path::{Path, PathBuf};

use ditto_format::{Position, ThreadId};

use crate::trace::{ReadError, WriteError};

/// The status of ditto's own failures, as with `env` and `timeout`. Programs rarely use it.
pub const CANNOT_GO_ON: u8 = 125;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot run {}: {source}", program.display())]
    CannotRun { program: PathBuf, source: io::Error },
    #[error("cannot record {}: {reason}", program.display())]
    Unrecordable { program: PathBuf, reason: &'static str },
    #[error("cannot {action}: {source}; `ditto doctor` checks this machine")]
    System { action: &'static str, source: io::Error },
    #[error("{0}")]
    Engine(String),
    #[error(transparent)]
    Sketch(#[from] SketchError),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Write(#[from] WriteError),
    #[error("{} is truncated, and was replayed as far as it goes ({detail})", path.display())]
    Truncated { path: PathBuf, detail: String },
    #[error("{} cannot be replayed: {reason}", path.display())]
    Inconsistent { path: PathBuf, reason: String },
    #[error("{} needs a processor with {}, which this one lacks", path.display(), features.join(", "))]
    MissingFeatures { path: PathBuf, features: Vec<String> },
    #[error("the replay diverged in thread {thread} at position {position}, in {place}: {reason}")]
    Diverged { thread: ThreadId, position: Position, place: String, reason: String },
    #[error("{0}")]
    Debugger(String),
    #[error("{} has no checkpoint {number}; its oldest is {oldest} and its last is {last}", path.display())]
    NoSuchCheckpoint { path: PathBuf, number: u64, oldest: u64, last: u64 },
    #[error("{0} is a relaxed log, whose threads have no order yet; run `ditto reproduce {0} -o FULL`, and use FULL")]
    Unresolved(PathBuf),
    #[error("the replay was killed by signal {0}")]
    ReplayKilled(i32),
    #[error("cannot write {}: {source}", path.display())]
    Unwritable { path: PathBuf, source: io::Error },
    #[error("cannot take the program's input from {}: {source}", path.display())]
    Input { path: PathBuf, source: io::Error },
    #[error("{reason}")]
    Hunt { reason: String, status: u8 },
}

#[derive(Debug, thiserror::Error)]
pub enum SketchError {
    #[error(
        "{} has changed since {} was recorded; a sketch holds no code, so it needs the very same build",
        module.display(),
        path.display()
    )]
    Changed { path: PathBuf, module: PathBuf },
    #[error("{} needs {}, since a sketch runs the program again: {source}", path.display(), needed.display())]
    Missing { path: PathBuf, needed: PathBuf, source: io::Error },
    #[error(
        "the replay diverged from the sketch: {how}\n  A data race or changed input is likely. \
         `ditto reproduce {} -o full.dt` searches for the recorded run.",
        path.display()
    )]
    Diverged { path: PathBuf, how: String },
    #[error("{} is only a sketch; `ditto reproduce {0} -o full.dt` makes an exact trace of it", path.display())]
    NotExact { path: PathBuf },
}

impl Error {
    pub fn writing(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::Unwritable { path: path.into(), source }
    }

    pub(crate) fn hunt(reason: impl Into<String>) -> Self {
        Self::Hunt { reason: reason.into(), status: CANNOT_GO_ON }
    }

    /// As a shell would give for a program that cannot be run, and otherwise 125.
    pub fn exit_status(&self) -> u8 {
        match self {
            Self::CannotRun { source, .. } if source.kind() == io::ErrorKind::NotFound => 127,
            Self::CannotRun { .. } => 126,
            Self::Hunt { status, .. } => *status,
            _ => CANNOT_GO_ON,
        }
    }
}

/// Names what was being attempted when a system call failed.
pub(crate) trait Attempt<T> {
    fn to(self, action: &'static str) -> Result<T, Error>;
}

impl<T, E: Into<io::Error>> Attempt<T> for Result<T, E> {
    fn to(self, action: &'static str) -> Result<T, Error> {
        self.map_err(|source| Error::System { action, source: source.into() })
    }
}
