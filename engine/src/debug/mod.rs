//! Replay for a debugger: all threads of one process take turns on one kernel thread.
//!
//! Whose turn it is depends on the trace alone (`interleaving`), so a `Moment` names one state of the whole process, and
//! a plain `fork` is a snapshot. The process only ever runs forwards, as far as the tracer's `Goal` says.

mod breakpoints;
mod call;
mod commands;
mod debugger;
mod feed;
mod forks;
mod interleaving;
mod mailbox;
mod names;
mod process;
mod stops;
mod thread;
mod watches;

use crate::cache::{self, Instrumentation};
use crate::host::inbox::FAULTS;
use crate::host::sys;
use crate::host::thread::Local;
use crate::replay::confine;
use crate::run;
use debugger::Debugger;

/// Turns this process, which has not run anything yet, into the one that the first command descends to.
pub fn start(local: &'static Local) -> ! {
    confine::enter();
    // What the user types at the terminal is meant for gdb.
    sys::set_signal_mask(!FAULTS);
    cache::start(Instrumentation {
        // A watchpoint can be on any memory, and gdb can look at any register.
        trusts_constants: false,
        keeps_dead_values: true,
        stops_at: breakpoints::stops_at,
        ..Instrumentation::PLAIN
    });
    run::run(&mut Debugger::new(local))
}
