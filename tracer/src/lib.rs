//! Starts and supervises recordings and replays, and reads and writes their traces.
//!
//! The tracer stops a program only at `exec`, to put the engine in. From then on the two talk through shared memory,
//! and ptrace serves to learn of new processes and of their ends, and to take them all down with the tracer.

mod debug;
mod elf;
mod error;
mod locks;
mod process;
pub mod races;
mod record;
mod replay;
pub mod report;
mod resolve;
pub mod sketch;
pub mod symbols;
pub mod timeline;
pub mod trace;

pub use debug::{DebugOptions, Frontend, Landmark, debug};
pub use ditto_format::ThreadId;
pub use ditto_format::{Cpu, Granularity, Order, shim};
pub use error::Error;
pub use record::{HuntOptions, RecordOptions, Run, Strategy, Verdict, hunt, record};
pub use replay::{StartAt, replay, replay_from};
pub use resolve::{Resolution, ResolveError, resolve};

/// Tells the user something. A closed standard error is no reason to stop.
fn say(message: impl std::fmt::Display) {
    use std::io::Write;
    let _ = std::io::stderr().write_all(format!("ditto: {message}\n").as_bytes());
}
