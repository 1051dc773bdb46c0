//! Sketches: recording with the shim alone, live replay, and the search for an exact trace.
//!
//! Nothing here uses ptrace but the attempts of `reproduce`, which are runs of a hunt. `docs/sketches.md` has the rest.

mod contents;
mod deadlock;
mod logs;
mod modules;
mod program;
mod record;
mod replay;
mod reproduce;
mod scripts;
mod tree;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use ditto_format::sketch::{PADDING, Role, VARIABLE};
use nix::sys::memfd::{MFdFlags, memfd_create};
pub(crate) use record::record;
pub use replay::replay;
pub use reproduce::{Attempted, Search, reproduce};

use crate::error::{Attempt, Error};

pub(crate) static LIBRARY: &[u8] = include_bytes!(env!("DITTO_SKETCH_SHIM"));
/// Reports and the race detector pass over any library whose name starts like the ordinary shim's.
pub(crate) const LIBRARY_NAME: &str = "ditto-shim-sketch";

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

/// A file that programs open through `/proc`, so that it takes none of their descriptors.
struct MemoryFile(File);

impl MemoryFile {
    fn new(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        let mut file = File::from(memfd_create(name, MFdFlags::MFD_CLOEXEC).to("make a file in memory")?);
        file.write_all(bytes).to("write a file in memory")?;
        Ok(Self(file))
    }

    fn library() -> Result<Self, Error> {
        Self::new(LIBRARY_NAME, LIBRARY)
    }

    fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }
}

type Environment = Vec<(OsString, OsString)>;

/// `environment` with what the library needs in the first program, in the form that it takes out again.
fn with_library(
    environment: &Environment,
    role: Role,
    number: u64,
    file: &MemoryFile,
    library: &MemoryFile,
) -> Environment {
    let (mut environment, library) = (environment.clone(), library.path());
    let task = format!("{} {number} 0 {} {library}", char::from(role as u8), file.path());
    let mut second = ("LD_PRELOAD".into(), library.clone().into());
    for (_, preloads) in environment.iter_mut().filter(|(name, _)| role != Role::Attempt && name == "LD_PRELOAD") {
        preloads.push(format!(":{library}"));
    }
    if role == Role::Attempt || environment.iter().any(|(name, _)| name == "LD_PRELOAD") {
        second = (PADDING.into(), OsString::new());
    }
    environment.extend([(VARIABLE.into(), task.into()), second]);
    environment
}
