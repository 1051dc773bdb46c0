//! Executes a recorded run again.
//!
//! `start` sets a replay up, for the debugger too. `supervisor` runs it in parallel, and keeps each thread's `feed`
//! filled. A `Listener` gets what the engine's observers have to tell.

mod feed;
pub mod files;
pub mod prelude;
pub mod start;
mod supervisor;
mod turns;

use std::path::Path;

use ditto_format::races::{Board, Message, Pass};
use ditto_format::shared::ThreadRecord;
use files::Files;
pub use start::StartAt;

use super::{Launch, Sink};
use crate::error::Error;
use crate::process::wakeups::Wakeups;
use crate::report;
use crate::trace::{Outcome, Trace};

/// The tracer's side of a replay that is observed. Such a replay has no output.
pub trait Listener {
    fn pass(&self) -> Pass;

    /// Fills in the board before the replay starts.
    fn prepare(&self, board: &Board) -> Result<(), Error>;

    /// Returns the reply.
    fn hear(&mut self, message: Message, record: &ThreadRecord, trace: &mut Trace, board: &Board)
    -> Result<u64, Error>;

    /// Whether the rest of the replay has nothing more to tell.
    fn is_satisfied(&self) -> bool {
        false
    }

    /// Takes what the threads of the first `records` records had left on the board when the replay stopped.
    fn conclude(&mut self, _board: &Board, _records: usize, _trace: &Trace) {}
}

/// Returns how the run ended.
pub fn replay(path: &Path, at: StartAt, sink: &Sink) -> Result<Outcome, Error> {
    let mut trace = Trace::open(path)?;
    match supervisor::run(&mut trace, at, sink, None) {
        // Whoever was reading the output has had enough, and a shell says nothing of that either.
        Err(Error::ReplayKilled(libc::SIGPIPE)) => Ok(Outcome::Signalled(libc::SIGPIPE as u8)),
        result => result.inspect(|_| sink.announce(|| report::announcement(&mut trace))),
    }
}

/// Replays for `listener`. A trace that ends early is followed as far as it goes, and the result says so.
pub fn observe(trace: &mut Trace, at: StartAt, listener: &mut dyn Listener) -> Result<Option<Error>, Error> {
    match supervisor::run(trace, at, &Sink::user(), Some(listener)) {
        Err(error @ Error::Truncated { .. }) => Ok(Some(error)),
        result => result.map(|_| None),
    }
}

/// Repeats what the recording warned of, which may explain why its replay has diverged.
pub fn recall_warnings(trace: &Trace, sink: &Sink) {
    for warning in trace.warnings() {
        sink.say(format_args!("the recording warned: {}", report::escaped(warning)));
    }
}

/// Starts a process that is to become a replayed one. Any executable will do, since the engine unmaps it unused.
pub fn launch(files: &Files, sink: &Sink, wakeups: &Wakeups) -> Result<u32, Error> {
    let command = &["/proc/self/exe".into()];
    Launch { command, passed_on: Some(files.descriptor()), ..Launch::default() }.start(sink, wakeups)
}
