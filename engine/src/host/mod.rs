//! What the engine has in place of a C library: system calls, locks, a heap, threads and its link to the tracer.

pub mod areas;
pub mod cpus;
pub mod guest;
pub mod heap;
pub mod inbox;
pub mod lock;
pub mod per_process;
pub mod sync;
pub mod sys;
pub mod thread;
pub mod tracer;
