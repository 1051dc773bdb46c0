//! Why a subcommand fails, and the status it then exits with.

use std::io;
use std::path::{Path, PathBuf};

use ditto_tracer::trace::ReadError;
use thiserror::Error;

/// The status of ditto's own failures, as with `env` and `timeout`. Programs rarely use it.
pub const CANNOT_GO_ON: u8 = 125;

#[derive(Debug, Error)]
pub enum Error {
    #[error("{0}")]
    Usage(String),
    #[error(transparent)]
    Tracer(#[from] ditto_tracer::Error),
    #[error(transparent)]
    Resolve(#[from] ditto_tracer::ResolveError),
    #[error(transparent)]
    Trace(#[from] ReadError),
    #[error(transparent)]
    Suppressions(#[from] ditto_tracer::races::SuppressionsError),
    #[error("cannot write to standard output: {0}")]
    Output(io::Error),
    #[error("cannot write the manuals to {folder}: {source}")]
    Manuals { folder: PathBuf, source: io::Error },
    #[error("cannot write {}: {source}", path.display())]
    Write { path: PathBuf, source: io::Error },
    #[error("cannot take the program's input from {}: {source}", path.display())]
    Input { path: PathBuf, source: io::Error },
    #[error("{reason}")]
    Hunt { reason: String, status: u8 },
}

impl Error {
    pub fn usage(mistake: &clap::Error) -> Self {
        let text = mistake.to_string();
        Self::Usage(match text.trim_end().strip_prefix("error: ") {
            Some(explanation) => explanation.into(),
            // Without any argument, clap has only the help to offer.
            None => format!("a subcommand is needed\n\n{}", text.trim_end()),
        })
    }

    pub fn writing(path: &Path) -> impl Fn(io::Error) -> Self {
        move |source| Self::Write { path: path.into(), source }
    }

    pub fn attempting<E: Into<io::Error>>(action: &'static str) -> impl Fn(E) -> Self {
        move |source| ditto_tracer::Error::System { action, source: source.into() }.into()
    }

    pub fn hunt(reason: impl Into<String>) -> Self {
        Self::Hunt { reason: reason.into(), status: CANNOT_GO_ON }
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Tracer(error) => error.exit_status(),
            Self::Resolve(error) => error.exit_status(),
            Self::Hunt { status, .. } => *status,
            _ => CANNOT_GO_ON,
        }
    }
}
