//! `prctl` and `arch_prctl`, where they touch something that the engine has taken over.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::USER_END;
use ditto_format::log::Entry;
use linux_raw_sys::errno::{EFAULT, EINVAL, EPERM};
use linux_raw_sys::prctl;

use super::relay::Relay;
use super::{Call, Outcome};
use crate::host::sys::{self, error};
use crate::task::Task;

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
    static DUMPABLE: AtomicU64 = AtomicU64::new(1);
    match arguments[0] as u32 {
        // A process that is not dumpable would lock the tracer out.
        prctl::PR_SET_DUMPABLE if arguments[1] <= 1 => {
            DUMPABLE.store(arguments[1], Relaxed);
            Ok(0)
        }
        prctl::PR_GET_DUMPABLE => Ok(DUMPABLE.load(Relaxed) as i64),
        // The kernel's answers would be about the engine: its own thread word, and the vDSO.
        prctl::PR_GET_TID_ADDRESS | prctl::PR_GET_AUXV => Ok(error(EINVAL)),
        _ => relay.pass_on(task, call),
    }
}
