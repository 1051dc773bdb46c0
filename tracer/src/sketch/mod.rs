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

use ditto_format::sketch::{PADDING, Role, VARIABLE};
pub(crate) use record::record;
pub use replay::replay;
pub use reproduce::{Attempted, ReproduceOptions, reproduce};

use crate::process::shims::MemoryFile;
use crate::session::Environment;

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
