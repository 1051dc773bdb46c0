//! Replay: runs the program again, and at each position does what the log says happened there.
//!
//! No memory is checked and no slot is needed. Threads run freely between their entries, and wait only at edges.
//! The public modules are those that the debugger builds on too.

mod children;
pub mod confine;
mod feed;
pub mod log;
pub mod memory;
pub mod output;
mod pool;
mod progress;
mod replayer;
pub mod resume;
mod spawn;
pub mod thread;
mod waker;

pub use spawn::start;

// The loom test builds `waker` on a model of this.
use crate::host::sync;
