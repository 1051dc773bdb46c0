//! Guesses that make the ordering fast. A wrong one costs time or edges, never exactness.

pub mod ahead;
pub mod border;
pub mod policy;
pub mod prefault;
pub mod serial_phase;
pub mod yielding;
