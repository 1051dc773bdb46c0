//! Finds the data races of a recorded run.

mod race;

pub use race::{Access, Block, Kind, Lock, Memory, Race, own_frame};
