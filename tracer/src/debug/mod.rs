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
use std::sync::atomic::Ordering::SeqCst;

use ditto_format::cpu;
use ditto_format::shared::{Mode, Settings};

use crate::error::Error;
use crate::process::machine_settings;
use crate::process::segment::Segment;
use crate::replay::files::Files;
use crate::replay::{StartAt, check_replayable};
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

/// Returns gdb's exit status. Only one recording or replay may run at a time.
pub fn debug(path: &Path, options: &DebugOptions) -> Result<u8, Error> {
    let mut trace = Trace::open(path)?;
    check_replayable(&trace, cpu::query)?;
    let number = options.from.resolve(&trace)?;
    let mut cut = trace.cut(number)?.unwrap_or_default();
    if number > 0 {
        crate::say(format_args!("the replay starts at checkpoint {number}"));
    }
    let lineage = match options.at {
        Some(landmark) => choice::of_thread(&trace, &cut, landmark.thread)?,
        None => choice::choose(&trace, &cut, options.pid)?,
    };
    let resumed = cut.processes.drain(..).find(|process| process.threads[0].thread == lineage[0]);
    let logs = Logs::new(trace, resumed.unwrap_or_default());
    let files = Files::new()?;
    let settings = Settings { mode: Mode::Debug, files: files.descriptor(), ..machine_settings() };
    let segment = Segment::new(settings)?;
    segment.checkpoints.last_thread.store(cut.last_thread.0, SeqCst);
    segment.checkpoints.first_output.store(cut.first_output, SeqCst);
    let mut navigator = Navigator::start(Pool::new(&segment, logs, files), &lineage)?;
    options.at.map(|landmark| navigator.seek(landmark)).transpose()?;
    gdb::serve(Session::new(navigator), &options.frontend)
}
