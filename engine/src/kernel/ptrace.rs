//! As much of ptrace as a leak check needs.
//!
//! The checker starts a process that shares the program's memory. That attaches to every thread, reads its registers,
//! scans the memory and lets go. The kernel allows only one tracer, and would show the engine's registers. So an attached
//! thread is merely held in the engine, before its next instruction. One that is blocked in a call stays in it, and is
//! held when it comes back.
//!
//! Contract for `unsafe`: a thread's registers are only read, as plain numbers, from memory that is never unmapped.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::log::Registers;
use ditto_format::shared::activity;
use linux_raw_sys::errno::{EFAULT, EINVAL, ENOSYS, EPERM, ESRCH};
use linux_raw_sys::general as linux;
use linux_raw_sys::ptrace::{PTRACE_ATTACH, PTRACE_DETACH, PTRACE_GETREGS, PTRACE_GETREGSET, PTRACE_KILL};
use zerocopy::IntoBytes;

use super::view::{self, Member};
use crate::host::lock::Mutex;
use crate::host::per_process::per_process;
use crate::host::sys::{self, error};
use crate::task::Task;
use crate::vectors::Vectors;

/// In microseconds, how often a tracer looks whether a thread has stopped, and a held thread whether its tracer lives.
const NAP: u32 = 200;
const LONG_NAP: u32 = 50_000;
const NT_PRSTATUS: u64 = 1;
const NT_PRFPREG: u64 = 2;
const NT_X86_XSTATE: u64 = 0x202;
const FXSAVE_SIZE: usize = 512;

per_process! {
    /// The vector registers of the held threads. A thread in a system call has nothing of worth in them.
    static VECTORS: Mutex<BTreeMap<u32, Box<Vectors>>> = Mutex::new(BTreeMap::new());
}

/// The threads that one thread has attached to.
#[derive(Default)]
pub struct Tracees {
    all: Vec<Member>,
    /// Those whose stop no `wait4` has reported yet.
    unreported: Vec<u32>,
}

impl Tracees {
    pub fn call(&mut self, task: &mut Task, [request, tid, address, data, ..]: [u64; 6]) -> i64 {
        let index = self.all.iter().position(|tracee| u64::from(tracee.identity.tid) == tid);
        match (request as u32, index) {
            (PTRACE_ATTACH, _) => self.attach(task, tid as u32),
            (PTRACE_GETREGS, Some(index)) if task.memory.put(data, &general_registers(self.all[index])) => 0,
            (PTRACE_GETREGS, Some(_)) => error(EFAULT),
            (PTRACE_GETREGSET, Some(index)) => get_set(task, self.all[index], address, data),
            (PTRACE_DETACH, Some(index)) => {
                release(task, self.all.swap_remove(index));
                self.unreported.retain(|&other| u64::from(other) != tid);
                0
            }
            (PTRACE_KILL, Some(index)) => {
                // SAFETY: the call takes no pointer.
                unsafe { sys::call(linux::__NR_kill, [self.all[index].identity.pid.into(), linux::SIGKILL.into()]) }
            }
            (PTRACE_GETREGS | PTRACE_GETREGSET | PTRACE_DETACH | PTRACE_KILL, None) => error(ESRCH),
            _ => refuse(task),
        }
    }

    fn attach(&mut self, task: &mut Task, tid: u32) -> i64 {
        let Some(tracee) = Member::find(tid).filter(|member| member.identity.tid == tid) else {
            // The leak check also tries a thread that has just ended, and one that never was.
            let is_elsewhere = Member::find(tid).is_none() && tid != 0 && sys::exists(tid);
            return if is_elsewhere { refuse(task) } else { error(ESRCH) };
        };
        let Some(inbox) = tracee.inbox(task) else { return refuse(task) };
        if tracee.identity.pid == sys::pid() || tracee.view.tracer.get() != 0 {
            return error(EPERM);
        }
        tracee.view.tracer.set(task.tid.into());
        inbox.hold(true);
        while tracee.is_live() && tracee.record.activity.load(SeqCst) == activity::RUNNING {
            task.nap(NAP);
        }
        if !tracee.is_live() {
            return error(ESRCH);
        }
        self.all.push(tracee);
        self.unreported.push(tid);
        0
    }

    /// Answers a `wait4` for a thread that has just been attached to.
    pub fn wait(&mut self, task: &mut Task, number: u32, [id, status_at, ..]: [u64; 6]) -> Option<i64> {
        const STOPPED: u32 = linux::SIGSTOP << 8 | 0x7f;
        let is_meant = |&tid: &u32| number == linux::__NR_wait4 && (tid == id as u32 || id as i32 == -1);
        let tid = self.unreported.remove(self.unreported.iter().position(is_meant)?);
        Some(if status_at == 0 || task.memory.put(status_at, &STOPPED) { tid.into() } else { error(EFAULT) })
    }
}

fn refuse(task: &Task) -> i64 {
    task.notice(format_args!("this use of ptrace cannot be recorded, so it fails with ENOSYS"));
    error(ENOSYS)
}

fn release(task: &Task, tracee: Member) {
    tracee.view.tracer.set(0);
    if let Some(inbox) = tracee.inbox(task) {
        inbox.hold(false);
    }
}

/// A `user_regs_struct`, without the segment bases.
fn general_registers(tracee: Member) -> [u64; 27] {
    /// Its first registers, by their numbers in `Registers::general`.
    const ORDER: [usize; 15] = [15, 14, 13, 12, 5, 3, 11, 10, 9, 8, 0, 1, 2, 6, 7];
    const CODE_SEGMENT: u64 = 0x33;
    const STACK_SEGMENT: u64 = 0x2b;
    let address = core::ptr::with_exposed_provenance::<Registers>(tracee.record.registers.load(SeqCst) as usize);
    // SAFETY: see the module's contract. The thread has shown this address when it stopped running.
    let Registers { general, pc, flags } = unsafe { address.read_volatile() };
    let mut words = [0; _];
    words[..15].copy_from_slice(&ORDER.map(|number| general[number]));
    words[15..21].copy_from_slice(&[u64::MAX, pc, CODE_SEGMENT, flags, general[4], STACK_SEGMENT]);
    words
}

fn get_set(task: &mut Task, tracee: Member, kind: u64, vector_at: u64) -> i64 {
    let Some([start, room]) = task.memory.get::<[u64; 2]>(vector_at) else { return error(EFAULT) };
    let (general, vectors) = (general_registers(tracee), VECTORS.lock().get(&tracee.identity.tid).cloned());
    let vectors = vectors.unwrap_or_default();
    let bytes = match kind {
        NT_PRSTATUS => general.as_bytes(),
        NT_PRFPREG => &vectors.0[..FXSAVE_SIZE],
        NT_X86_XSTATE => &vectors.0,
        _ => return error(EINVAL),
    };
    let bytes = &bytes[..bytes.len().min(room as usize)];
    if task.memory.copy_out(start, bytes) && task.memory.put(vector_at + 8, &bytes.len()) { 0 } else { error(EFAULT) }
}

/// Keeps the calling thread, which is between two instructions, for as long as a tracer holds it.
pub fn stand_still(task: &mut Task) {
    if task.inbox().is_held() {
        wait_for_release(task);
    }
    task.inbox().refresh();
}

fn wait_for_release(task: &mut Task) {
    let (own, tid) = (view::of(task), task.tid);
    VECTORS.lock().insert(tid, Box::new(Vectors::capture(&task.machine)));
    let tracer = Member::find(own.tracer.get() as u32);
    while task.inbox().is_held() && tracer.is_some_and(|tracer| tracer.is_live()) {
        match task.is_serial() {
            true => task.nap(NAP),
            false => task.away(|task| task.inbox().wait_while_held(LONG_NAP)),
        }
    }
    // A tracer that ends lets go of all its tracees.
    if task.inbox().is_held() && !Member::find(own.tracer.get() as u32).is_some_and(|tracer| tracer.is_live()) {
        own.tracer.set(0);
        task.inbox().hold(false);
    }
    VECTORS.lock().remove(&tid);
}
