//! The one way to launch a program, and the one way to run a replay.
//!
//! Both take a `Sink`, which says where output goes. So a caller that wants a run's output, or none of it, never has to
//! move its own streams aside, nor tell ditto's words from the program's.

mod launch;
pub mod replay;
mod sink;

pub use launch::{Environment, Launch};
pub use sink::Sink;
