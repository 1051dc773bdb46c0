//! Why a subcommand fails, and the status it then exits with.

use std::io;
use std::path::{Path, PathBuf};

pub use ditto_tracer::CANNOT_GO_ON;
use ditto_tracer::trace::ReadError;
use thiserror::Error;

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
    #[error("{0} does not say how it ends")]
    NoEnding(String),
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
        move |source| ditto_tracer::Error::writing(path)(source).into()
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Tracer(error) => error.exit_status(),
            Self::Resolve(error) => error.exit_status(),
            _ => CANNOT_GO_ON,
        }
    }
}
