//! Serves a replay of one process to gdb.
//!
//! From the bottom up: `pool` has the copies of the process, `navigator` gets one of them to any moment, `session`
//! gives gdb's commands their meaning, and `gdb` speaks its protocol. `program` finds what gdb asks about the program.

mod choice;
mod gdb;
mod logs;
mod navigator;
mod pool;
mod program;
mod session;
mod snapshots;

use std::ffi::OsString;
use std::path::Path;

use ditto_format::shared::Mode;

use crate::error::Error;
use crate::session::replay::start::{self, Start, StartAt};
use crate::trace::Trace;
pub use ditto_format::shared::debug::Landmark;
use logs::Logs;
use navigator::Navigator;
use pool::Pool;
use session::Session;

/// Who drives the replay.
pub enum Frontend {
    Gdb {
        program: OsString,
        arguments: Vec<OsString>,
    },
    /// Whoever connects to this port on loopback.
    Port(u16),
}

pub struct DebugOptions {
    /// As recorded. Without it, the process that failed.
    pub pid: Option<u32>,
    pub from: StartAt,
    /// Where gdb starts. The thread's process is opened.
    pub at: Option<Landmark>,
    pub frontend: Frontend,
}

/// Returns gdb's exit status.
pub fn debug(path: &Path, options: &DebugOptions) -> Result<u8, Error> {
    let mut trace = Trace::open(path)?;
    let Start { number, cut, segment, files } = start::prepare(&mut trace, options.from, Mode::Debug)?;
    let mut cut = cut.unwrap_or_default();
    if number > 0 {
        crate::say(format_args!("the replay starts at checkpoint {number}"));
    }
    let lineage = match options.at {
        Some(landmark) => choice::of_thread(&trace, &cut, landmark.thread)?,
        None => choice::choose(&trace, &cut, options.pid)?,
    };
    let resumed = cut.processes.drain(..).find(|process| process.threads[0].thread == lineage[0]);
    let logs = Logs::new(trace, resumed.unwrap_or_default());
    let mut navigator = Navigator::start(Pool::new(&segment, logs, files), &lineage)?;
    options.at.map(|landmark| navigator.seek(landmark)).transpose()?;
    gdb::serve(Session::new(navigator), &options.frontend)
}
