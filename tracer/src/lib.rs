//! Starts and supervises recordings and replays, and reads and writes their traces.
//!
//! The tracer stops a program only at `exec`, to put the engine in. From then on the two talk through shared memory,
//! and ptrace serves to learn of new processes and of their ends, and to take them all down with the tracer.
//!
//! A process supervises one recording or replay at a time, since it waits for any child and catches signals meanwhile.

mod debug;
mod elf;
mod error;
pub mod hunt;
mod locks;
mod process;
pub mod races;
mod record;
pub mod report;
mod resolve;
mod session;
pub mod sketch;
pub mod symbols;
pub mod timeline;
pub mod trace;

pub use debug::{DebugOptions, Frontend, Landmark, debug};
pub use ditto_format::{Cpu, Granularity, Order, ThreadId, shim};
pub use error::{CANNOT_GO_ON, Error, SketchError};
pub use process::access::can_be_left_behind;
pub use record::RecordOptions;
pub use resolve::{Resolution, ResolveError, resolve};
pub use session::Sink;
pub use session::replay::{StartAt, replay};

/// Runs the program and everything it starts, and writes the trace.
pub fn record(options: &RecordOptions, sink: &Sink) -> Result<trace::Outcome, Error> {
    match options.order {
        Order::Sync => sketch::record(options, sink),
        _ => record::record(options, options.seed.map(|seed| hunt::Planner::blind(seed, options.real_clock)), sink),
    }
}

/// Tells the user something, in one write, so that the line does not mingle with the program's output. A closed
/// standard error is no reason to stop.
fn say(message: impl std::fmt::Display) {
    use std::io::Write;
    let _ = std::io::stderr().write_all(format!("ditto: {message}\n").as_bytes());
}
