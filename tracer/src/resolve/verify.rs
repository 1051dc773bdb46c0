//! Replays a resolved trace in silence. Replay compares the registers at each system call, and all output.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use nix::unistd::{dup2_stderr, dup2_stdout};

use super::ResolveError;
use crate::error::{Attempt, Error};

pub fn replays(trace: &Path) -> Result<(), ResolveError> {
    match silenced(|| crate::replay(trace))? {
        // A log that ends early makes a trace that ends early.
        Ok(_) | Err(Error::Truncated { .. }) => Ok(()),
        Err(error @ (Error::Diverged { .. } | Error::Inconsistent { .. })) => Err(ResolveError::Unfaithful(error)),
        Err(error) => Err(error.into()),
    }
}

/// Runs `work` with standard output and error leading nowhere.
fn silenced<T>(work: impl FnOnce() -> T) -> Result<T, Error> {
    const ACTION: &str = "redirect the output of the trial replay";
    let nowhere = File::options().write(true).open("/dev/null").to(ACTION)?;
    let (output, error) = (io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned());
    dup2_stdout(&nowhere).and_then(|()| dup2_stderr(&nowhere)).to(ACTION)?;
    let result = work();
    // A stream that was closed may as well stay as it is now.
    output.map_or(Ok(()), dup2_stdout).and(error.map_or(Ok(()), dup2_stderr)).to(ACTION)?;
    Ok(result)
}
