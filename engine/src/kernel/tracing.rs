//! Keeps a thread within the tracer's reach.
//!
//! The tracer attaches to a thread only when that forks or starts a program. Linux may refuse by then: under Yama's
//! scope 1 if the process is no longer the tracer's descendant, and without `CAP_SYS_PTRACE` if it has changed its user.
//!
//! Contract for `unsafe`: the calls write only to the locals that they are given.

#![allow(unsafe_code)]

use ditto_format::shared::Request;
use linux_raw_sys::general as linux;
use linux_raw_sys::prctl;

use super::{Call, Kernel, Outcome, control};
use crate::host::sys;
use crate::host::tracer::{self, settings};
use crate::task::Task;

fn control_process(option: u32, value: u32) -> i64 {
    // SAFETY: the options used here take no pointer.
    unsafe { sys::call(linux::__NR_prctl, [option.into(), value.into()]) }
}

fn try_to_get_traced(kernel: &mut Kernel, task: &Task) -> bool {
    let attach = || task.line().request(Request::Attach) != Request::REFUSED;
    kernel.is_traced =
        kernel.is_traced || attach() || control_process(prctl::PR_SET_PTRACER, settings().tracer) == 0 && attach();
    kernel.is_traced
}

/// Has the tracer attach to this thread, so that it sees the process or program that comes of it.
pub fn get_traced(kernel: &mut Kernel, task: &Task) {
    if !try_to_get_traced(kernel, task) {
        tracer::fail(format_args!(
            "cannot attach to thread {}, which is starting another program; `ditto doctor` checks this machine",
            task.tid
        ));
    }
}

/// Whether the tracer could not attach to a thread that this one starts, which must then be traced from its birth.
pub fn is_out_of_reach() -> bool {
    let differs = |number, id| {
        let mut ids = [0_u32; 3];
        // SAFETY: the kernel writes one id to each place.
        unsafe { sys::call(number, ids.each_mut().map(|id| sys::address(&raw mut *id))) };
        ids != [id; 3]
    };
    let tracer_ids = settings().tracer_ids;
    tracer_ids
        .is_some_and(|[user, group]| differs(linux::__NR_getresuid, user) || differs(linux::__NR_getresgid, group))
}

/// `setuid` and its kin.
pub fn change_identity(kernel: &mut Kernel, task: &mut Task, call: Call) -> Outcome {
    if settings().tracer_ids.is_some() {
        try_to_get_traced(kernel, task);
    }
    let outcome = kernel.relay.pass_on(task, call);
    // Linux has closed the process's files in `/proc` if its ids have changed.
    if let dumpable @ (0 | 2) = control_process(prctl::PR_GET_DUMPABLE, 0) {
        control::note_dumpable(dumpable as u64);
        if settings().tracer_ids.is_some() {
            control_process(prctl::PR_SET_DUMPABLE, 1);
        }
    }
    outcome
}
