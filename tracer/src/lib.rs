//! Starts and supervises recordings and replays, and reads and writes their traces.

pub mod trace;
