//! `prctl`, `arch_prctl` and affinities, where they touch something that the engine has taken over.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::USER_END;
use ditto_format::log::Entry;
use linux_raw_sys::errno::{EFAULT, EINVAL, EPERM};
use linux_raw_sys::prctl;

use super::relay::{self, Relay};
use super::view::Member;
use super::{Call, Outcome, proc, seccomp};
use crate::host::sys::{self, error};
use crate::schedule::steering;
use crate::task::Task;

/// What the program is told, whatever the kernel has.
static DUMPABLE: AtomicU64 = AtomicU64::new(1);

pub fn note_dumpable(value: u64) {
    DUMPABLE.store(value, Relaxed);
}

pub fn arch_prctl(task: &mut Task, code: u64, address: u64) -> i64 {
    match code {
        sys::ARCH_GET_FS | sys::ARCH_GET_GS => {
            let value = if code == sys::ARCH_GET_FS { task.machine.thread_pointer } else { 0 };
            if task.memory.put(address, &value) { 0 } else { error(EFAULT) }
        }
        sys::ARCH_SET_FS if address < USER_END => {
            task.log(&Entry::ThreadPointer(address));
            let core = task.core();
            task.machine.set_thread_pointer(core, address);
            0
        }
        sys::ARCH_SET_FS => error(EPERM),
        sys::ARCH_SET_GS if address != 0 => {
            task.notice(format_args!("a program cannot set its gs base while recorded, so that fails"));
            error(EPERM)
        }
        sys::ARCH_SET_GS => 0,
        // Shadow stacks, AMX and the like, which an older kernel does not know.
        _ => error(EINVAL),
    }
}

pub fn prctl(task: &mut Task, relay: &mut Relay, call @ Call { arguments, .. }: Call) -> Outcome {
    match arguments[0] as u32 {
        // A process that is not dumpable would lock the tracer out.
        prctl::PR_SET_DUMPABLE if arguments[1] <= 1 => {
            DUMPABLE.store(arguments[1], Relaxed);
            Ok(0)
        }
        prctl::PR_GET_DUMPABLE => Ok(DUMPABLE.load(Relaxed) as i64),
        // The kernel's answer would be about the engine's own thread word.
        prctl::PR_GET_TID_ADDRESS => Ok(error(EINVAL)),
        prctl::PR_GET_AUXV => Ok(proc::get_auxiliary_vector(task, arguments)),
        prctl::PR_GET_SECCOMP => Ok(seccomp::mode(task)),
        prctl::PR_SET_SECCOMP => Ok(seccomp::set_mode(task, arguments[1], arguments[2])),
        _ => relay.pass_on(task, call),
    }
}

/// Sees or sets a thread's affinity at a moment when the scheduler has not narrowed it.
pub fn affinity(task: &mut Task, relay: &mut Relay, call @ Call { number, arguments, .. }: Call) -> Outcome {
    let member = Some(arguments[0] as u32).filter(|&id| id != 0).and_then(Member::find);
    relay.staged(task, call, |task, staged| match member.filter(|member| !member.shares_memory_with(task)) {
        Some(other) => steering::while_unsteered(other.view, || relay::call(task, number, staged)),
        None => steering::suspended(|| relay::call(task, number, staged)),
    })
}
