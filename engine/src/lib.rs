//! The part of ditto that runs inside the program: code cache, scheduler, ordering, system calls and signals.
//!
//! It has no C library and no thread-local storage, since both belong to the program. `run` is the loop that every
//! thread is in; `record`, `replay` and `debug` are its drivers. `docs/architecture.md` says which module may import which.

#![cfg_attr(not(test), no_std)]

extern crate alloc;

mod cache;
mod debug;
pub mod host;
mod kernel;
mod log_writer;
mod machine;
mod mappings;
mod memory;
mod observe;
mod random;
mod record;
mod replay;
mod run;
mod schedule;
pub mod syscalls;
mod task;
mod vectors;

use ditto_format::shared::Mode;
use host::tracer::{self, Line};

/// Takes over the process, on the engine's own stack. `record` is the index of the first thread's record.
pub fn start(record: usize) -> ! {
    let mask = host::sys::block_all_signals();
    let (settings, line) = (tracer::settings(), Line::at(record));
    if let Err(error) = host::areas::reserve() {
        tracer::fail(format_args!(
            "cannot reserve addresses for the engine (error {}); `ditto doctor` says why",
            -error
        ));
    }
    if settings.one_cpu {
        host::lock::never_spin();
    }
    if settings.base_instructions {
        machine::use_base_instructions();
    }
    vectors::initialise();
    let local = host::thread::adopt_first();
    match settings.mode {
        Mode::Record | Mode::Scheduled => record::start(line, local, mask),
        Mode::Replay(_) => replay::start(line, local),
        Mode::Debug => debug::start(local),
    }
}

/// What the trace keeps of output.
fn checksum(bytes: &[u8]) -> u32 {
    xxhash_rust::xxh3::xxh3_64(bytes) as u32
}
