//! The trace format, and the structures that tracer, engine and shim share.

#![cfg_attr(not(test), no_std)]

pub mod cpu;
mod ids;
pub mod layout;
pub mod leb128;
pub mod log;
pub mod races;
mod settings;
pub mod shared;
pub mod shim;
pub mod sketch;
pub mod syscalls;
pub mod xsave;

pub use ids::{Clock, FileId, GuestAddress, Instructions, Nanos, Position, ThreadId, Ticks};
pub use settings::{Cpu, Granularity, Order};
