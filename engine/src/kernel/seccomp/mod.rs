//! The program's own seccomp filters.
//!
//! In the kernel they would apply to the engine's calls too, so the engine runs them itself before each of the program's.
//! They lie in the memory that all processes share, and a thread's `View` names its latest, which is all that a child or
//! a new program has to inherit. A verdict leaves the same entries in the log as a call that failed or a signal.
//!
//! Contract for `unsafe`: no call here takes a pointer.

#![allow(unsafe_code)]

mod bpf;

use alloc::vec;

use ditto_format::GuestAddress;
use ditto_format::layout::PAGE;
use ditto_format::log::Entry;
use ditto_format::shared::view::View;
use linux_raw_sys::errno::{EACCES, EFAULT, EINVAL, ENOMEM, ENOSYS, EOPNOTSUPP, ESRCH};
use linux_raw_sys::ptrace::*;
use linux_raw_sys::{general as linux, prctl};
use zerocopy::IntoBytes;

use super::{Kernel, Outcome, call_at, exit, shut_out_signals, view};
use crate::host::inbox::{Signal, bit};
use crate::host::sys::{self, error};
use crate::host::tracer::shared;
use crate::machine::Next;
use crate::machine::signals::Action;
use crate::syscalls::Guest;
use crate::task::Task;

/// The most instructions in all of a thread's filters, where each filter counts for four more.
const MOST_INSTRUCTIONS: usize = 32768;
const MAX_ERRNO: u32 = 4095;

fn ask_kernel(option: u32, argument: u64) -> i64 {
    // SAFETY: see the module's contract.
    unsafe { sys::call(linux::__NR_prctl, [option.into(), argument]) }
}

#[inline]
pub fn is_on(task: &Task) -> bool {
    view::of(task).filter.get() != 0
}

/// `PR_GET_SECCOMP`. ditto itself may run under a filter, as in Docker.
pub fn mode(task: &Task) -> i64 {
    if is_on(task) { SECCOMP_MODE_FILTER.into() } else { ask_kernel(prctl::PR_GET_SECCOMP, 0) }
}

/// `PR_SET_SECCOMP`
pub fn set_mode(task: &mut Task, mode: u64, address: u64) -> i64 {
    match u32::try_from(mode) {
        Ok(SECCOMP_MODE_STRICT) => call(task, SECCOMP_SET_MODE_STRICT, 0, 0),
        Ok(SECCOMP_MODE_FILTER) => call(task, SECCOMP_SET_MODE_FILTER, 0, address),
        _ => error(EINVAL),
    }
}

/// `seccomp`
pub fn call(task: &mut Task, operation: u32, flags: u32, address: u64) -> i64 {
    match (operation, flags) {
        (SECCOMP_SET_MODE_STRICT, 0) if address == 0 && mode(task) == 0 => {
            view::of(task).filter.set(View::STRICT);
            0
        }
        (SECCOMP_SET_MODE_FILTER, _) => add_filter(task, flags, address).unwrap_or_else(error),
        (SECCOMP_GET_ACTION_AVAIL, 0) => match task.memory.get::<u32>(address) {
            None => error(EFAULT),
            Some(SECCOMP_RET_KILL_PROCESS | SECCOMP_RET_KILL_THREAD | SECCOMP_RET_TRAP | SECCOMP_RET_ERRNO) => 0,
            Some(SECCOMP_RET_TRACE | SECCOMP_RET_LOG | SECCOMP_RET_ALLOW) => 0,
            Some(_) => error(EOPNOTSUPP),
        },
        _ => error(EINVAL),
    }
}

fn add_filter(task: &mut Task, flags: u32, address: u64) -> Result<i64, u32> {
    const KNOWN: u32 = SECCOMP_FILTER_FLAG_TSYNC
        | SECCOMP_FILTER_FLAG_LOG
        | SECCOMP_FILTER_FLAG_SPEC_ALLOW
        | SECCOMP_FILTER_FLAG_TSYNC_ESRCH;
    // Libraries ask which flags there are with a null pointer.
    if flags & SECCOMP_FILTER_FLAG_NEW_LISTENER != 0 && address != 0 {
        task.notice(format_args!("a seccomp filter with a listener cannot be recorded, so it fails with EINVAL"));
    }
    if flags & !KNOWN != 0 {
        return Err(EINVAL);
    }
    let [length, start] = task.memory.get::<[u64; 2]>(address).ok_or(EFAULT)?;
    let mut program = vec![0_u64; usize::from(length as u16)];
    if !(1..=BPF_MAXINSNS as usize).contains(&program.len()) {
        return Err(EINVAL);
    }
    let loses_privileges = ask_kernel(prctl::PR_GET_NO_NEW_PRIVS, 0) == 1;
    if !loses_privileges && !sys::is_capable(linux::CAP_SYS_ADMIN) {
        return Err(EACCES);
    }
    if start != 0 && !task.memory.read(start, program.as_mut_bytes()) {
        return Err(EFAULT);
    }
    if !bpf::is_valid(&program) {
        return Err(EINVAL);
    }

    let (_guard, filters, own) = (view::CHANGING.lock(), &shared().filters, view::of(task));
    let (previous, pid) = (own.filter.get(), sys::pid());
    if filters.chain(previous).map(|(_, older)| older.len() + 4).sum::<usize>() + program.len() > MOST_INSTRUCTIONS {
        return Err(ENOMEM);
    }
    let others = || view::of_process(pid).filter(|_| flags & SECCOMP_FILTER_FLAG_TSYNC != 0);
    let is_behind = |filter: u64| filter == 0 || filters.chain(previous).any(|(older, _)| older == filter);
    if let Some((tid, _)) = others().find(|(_, other)| !is_behind(other.filter.get())) {
        return if flags & SECCOMP_FILTER_FLAG_TSYNC_ESRCH == 0 && tid != 0 { Ok(tid.into()) } else { Err(ESRCH) };
    }
    let filter = filters.add(previous, &program).ok_or(ENOMEM)?;
    own.filter.set(filter);
    for (_, other) in others() {
        other.loses_privileges.set(loses_privileges.into());
        other.filter.set(filter);
    }
    Ok(0)
}

/// Whether the call stands in for something that the kernel's vDSO does by itself, which no filter sees.
fn is_vdsos_own(task: &Task, number: u32, clock: u32) -> bool {
    let is_plain_clock = clock <= linux::CLOCK_BOOTTIME && !matches!(clock, 2 | 3) || clock == linux::CLOCK_TAI;
    task.machine.registers.pc.wrapping_sub(view::of(task).vdso.get()) < PAGE
        && (is_plain_clock || !matches!(number, linux::__NR_clock_gettime | linux::__NR_clock_getres))
}

/// Runs the thread's filters on the call that it stands at. `None` lets the call go ahead.
#[inline(never)]
pub fn intercept(kernel: &mut Kernel, task: &mut Task, next: Next) -> Option<Outcome> {
    let ((number, arguments), own) = (call_at(&task.machine), view::of(task));
    if own.loses_privileges.get() != 0 {
        ask_kernel(prctl::PR_SET_NO_NEW_PRIVS, 1);
        own.loses_privileges.set(0);
    }
    // Without ditto the `clone3` that the filter has just allowed would have worked, and this would not be tried.
    let falls_back = core::mem::take(&mut kernel.was_allowed_clone3) && number == linux::__NR_clone;
    if falls_back || is_vdsos_own(task, number, arguments[0] as u32) {
        return None;
    }
    if own.filter.get() == View::STRICT {
        let allowed =
            matches!(number, linux::__NR_read | linux::__NR_write | linux::__NR_exit | linux::__NR_rt_sigreturn);
        return (!allowed).then(|| kill_thread(kernel, task, linux::SIGKILL));
    }
    let mut data: bpf::Data = [0; _];
    (data[0], data[1]) = (number, AUDIT_ARCH_X86_64);
    data[2..4].as_mut_bytes().copy_from_slice(next.pc.as_bytes());
    data[4..].as_mut_bytes().copy_from_slice(arguments.as_bytes());
    let verdicts = shared().filters.chain(own.filter.get()).map(|(_, filter)| bpf::run(|at| filter[at].get(), &data));
    // The sternest action wins, and of equal ones the latest filter's.
    let verdict = verdicts.min_by_key(|verdict| (verdict & SECCOMP_RET_ACTION_FULL) as i32)?;
    let detail = verdict & SECCOMP_RET_DATA;
    Some(match verdict & SECCOMP_RET_ACTION_FULL {
        SECCOMP_RET_ALLOW | SECCOMP_RET_LOG => {
            kernel.was_allowed_clone3 = number == linux::__NR_clone3;
            return None;
        }
        SECCOMP_RET_ERRNO => Ok(error(detail.min(MAX_ERRNO))),
        // There is neither a tracer nor a listener to ask.
        SECCOMP_RET_TRACE | SECCOMP_RET_USER_NOTIF => Ok(error(ENOSYS)),
        SECCOMP_RET_TRAP => trap(kernel, task, number, detail, next),
        SECCOMP_RET_KILL_THREAD => kill_thread(kernel, task, linux::SIGSYS),
        _ => kill_process(kernel, task, linux::SIGSYS),
    })
}

/// The call returns its own number, and a `SIGSYS` follows that cannot be put off.
fn trap(kernel: &mut Kernel, task: &mut Task, number: u32, detail: u32, next: Next) -> Outcome {
    let handler = kernel.process.actions.get(linux::SIGSYS).handler;
    if handler <= Action::IGNORE || task.inbox().blocked() & bit(linux::SIGSYS) != 0 {
        return kill_process(kernel, task, linux::SIGSYS);
    }
    shut_out_signals(task)?;
    let mut signal = Signal::raised(linux::SIGSYS, linux::SYS_SECCOMP, next.pc, 0, 0);
    signal.info[0] |= u64::from(detail) << 32;
    signal.info[3] = u64::from(AUDIT_ARCH_X86_64) << 32 | u64::from(number);
    task.inbox().post(&signal);
    Ok(number.into())
}

fn kill_thread(kernel: &mut Kernel, task: &mut Task, signal: u32) -> Outcome {
    if view::of_process(sys::pid()).nth(1).is_none() {
        return kill_process(kernel, task, signal);
    }
    exit::call(kernel, task, linux::__NR_exit, signal.into())
}

fn kill_process(kernel: &mut Kernel, task: &mut Task, signal: u32) -> Outcome {
    shut_out_signals(task)?;
    task.log(&Entry::Signal { number: signal as u8, code: linux::SYS_SECCOMP as i32, address: GuestAddress(0) });
    exit::die(kernel, task, signal)
}
