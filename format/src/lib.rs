//! The trace format, and the structures that tracer, engine and shim share.

#![cfg_attr(not(test), no_std)]

mod ids;
mod settings;
pub mod shim;

pub use ids::{Clock, FileId, GuestAddress, Position, ThreadId};
pub use settings::{Cpu, Granularity, Order};
