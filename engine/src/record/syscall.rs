//! Carries out the program's system calls, as their rows in the table say.
//!
//! Contract for `unsafe`: a call reaches the kernel only with arguments that `Staging` or a `Shortcut` has
//! prepared, so it writes nothing but scratch.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::USER_END;
use ditto_format::log::{Entry, NO_HASH};
use ditto_format::shared::Request;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EFAULT, EINTR, EINVAL, ENOSYS, EPERM};
use linux_raw_sys::{general as linux, prctl};

use super::{Recorder, clocks, mirror};
use crate::host::sys::{self, error};
use crate::host::tracer::settings;
use crate::machine::Next;
use crate::machine::signals::{self, Interrupted};
use crate::order::scheduler::Courtesy;
use crate::order::steering;
use crate::run::Driver;
use crate::syscalls::{self, Handler, Role, Room, Row};

pub type Outcome = Result<i64, Interrupted>;

#[cold]
fn new_room() -> Box<Room> {
    Box::default()
}

/// Whether this is a `wait` that does not wait.
fn asks_for_children(number: u32, [_, _, third, fourth, ..]: [u64; 6]) -> bool {
    match number {
        linux::__NR_wait4 => third as u32 & linux::WNOHANG != 0,
        linux::__NR_waitid => fourth as u32 & linux::WNOHANG != 0,
        _ => false,
    }
}

impl Recorder {
    /// Returns whether the call took a shortcut, which leaves nothing for `arrive` to do.
    #[inline(always)]
    pub(super) fn make_system_call(&mut self, next: Next) -> bool {
        let number = self.machine.get(Gpr::RAX) as u32;
        let row = syscalls::lookup(number.into());
        let is_done = row.and_then(|row| self.take_shortcut(row, number, next)).is_some();
        if !is_done {
            self.make_any_call(row, number, next);
        }
        is_done
    }

    #[inline(always)]
    fn arguments(&self) -> [u64; 6] {
        [Gpr::RDI, Gpr::RSI, Gpr::RDX, Gpr::R10, Gpr::R8, Gpr::R9].map(|register| self.machine.get(register))
    }

    /// Does what `make_any_call` would, in fewer instructions, or else nothing at all.
    ///
    /// It is part of the run loop, since the processor mispredicts the first returns after a visit to the kernel.
    #[inline(always)]
    fn take_shortcut(&mut self, row: &Row, number: u32, next: Next) -> Option<()> {
        let (shortcut, mut arguments) = (row.shortcut.as_ref()?, self.arguments());
        if (settings().mode == ditto_format::shared::Mode::Scheduled)
            || mirror::any()
            || row.handler == Handler::Write && self.group.streams.written_through(arguments[0] as u32).is_some()
        {
            return None;
        }
        let mut room = self.room.take().unwrap_or_else(new_room);
        let Some(expected) = shortcut.prepare(&mut arguments, &mut room, self) else {
            self.room = Some(room);
            return None;
        };
        self.begin_call(shortcut.role);
        let outcome = match row.handler {
            Handler::Clock => Ok(clocks::read(number, arguments)),
            _ => self.call_as(row, number, arguments),
        };
        if let Some(result) = self.result_of(outcome) {
            let bytes = expected.bytes(result, &room);
            let whole = bytes.is_empty() || self.copy_out(expected.address, bytes);
            self.end_call(shortcut.role, if whole { result } else { error(EFAULT) }, next);
        }
        self.room = Some(room);
        Some(())
    }

    #[inline(never)]
    fn make_any_call(&mut self, row: Option<&Row>, number: u32, next: Next) {
        let arguments = self.arguments();
        // Other threads cannot tell when memory is mapped or a handler is installed.
        if self.chaos.is_some()
            && row.is_some_and(|row| !matches!(row.handler, Handler::Memory | Handler::Signal | Handler::Clock))
        {
            self.chaos_at_call(number, arguments[0]);
        }
        let role = Role::at(&self.machine);
        self.begin_call(role);
        if number == linux::__NR_rt_sigreturn {
            return self.return_from_handler();
        }
        let outcome = match row {
            Some(row) => self.dispatch(row, number, arguments, next),
            None => Ok(self.unsupported(number)),
        };
        if let Some(result) = self.result_of(outcome) {
            if settings().mode == ditto_format::shared::Mode::Scheduled {
                self.chaos_after_call(number, arguments, result);
            }
            self.end_call(role, result, next);
        }
    }

    #[inline(always)]
    fn begin_call(&mut self, role: Option<Role>) {
        let hash = if self.burst.skips_hash(self.machine.position) { NO_HASH } else { self.machine.hash() };
        self.log_call(role, hash);
    }

    #[inline(always)]
    fn end_call(&mut self, role: Option<Role>, result: i64, next: Next) {
        if result == error(EINTR) {
            self.note_temporary_mask(self.machine.get(Gpr::RAX) as u32, self.arguments());
        }
        self.log_return(role, result);
        self.machine.return_from_call(result, next);
    }

    /// Without a result the thread stays at the instruction, and runs it again after the signal.
    #[inline(always)]
    fn result_of(&self, outcome: Outcome) -> Option<i64> {
        match outcome {
            Ok(result) => Some(result),
            Err(Interrupted::During) if self.next_signal_interrupts() => Some(error(EINTR)),
            Err(_) => None,
        }
    }

    #[inline]
    fn dispatch(&mut self, row: &Row, number: u32, arguments: [u64; 6], next: Next) -> Outcome {
        match row.handler {
            Handler::Namespace if self.refuses_namespace(number, arguments) => Ok(error(EPERM)),
            Handler::Plain | Handler::Namespace => self.pass_on(row, number, arguments),
            Handler::Children => {
                if asks_for_children(number, arguments) {
                    self.let_children_be_released();
                }
                self.pass_on(row, number, arguments)
            }
            Handler::Clock => self.staged(row, arguments, |_, staged| Ok(clocks::read(number, staged))),
            Handler::Write => self.write_call(row, number, arguments),
            Handler::Transfer => self.transfer_call(row, number, arguments),
            Handler::Descriptor => self.descriptor_call(row, number, arguments),
            Handler::Memory => Ok(self.memory_call(number, arguments)),
            Handler::Futex if number == linux::__NR_futex => self.futex_call(arguments),
            Handler::Futex => Ok(self.exit_duty_call(number, arguments)),
            Handler::Signal => self.signal_call(number, arguments),
            Handler::Spawn => self.spawn_call(number, arguments, next),
            Handler::Exec => self.exec_call(row, number, arguments),
            Handler::Exit => self.exit_call(number, arguments[0]),
            Handler::ArchPrctl => Ok(self.arch_prctl(arguments[0], arguments[1])),
            Handler::Prctl => self.prctl(row, arguments),
            Handler::Affinity => {
                self.staged(row, arguments, |this, staged| steering::suspended(|| this.kernel(number, staged)))
            }
            Handler::Yield => {
                self.chaos_at_yield();
                if !self.give_way(Courtesy::Always) {
                    self.away(|_| sys::yield_cpu());
                }
                Ok(0)
            }
            Handler::Unavailable => Ok(error(ENOSYS)),
        }
    }

    /// A pidfd or `/proc` shows that a child has ended before its tracer lets the parent's `wait` see that.
    #[cold]
    fn let_children_be_released(&mut self) {
        // The round under way may have begun before the child ended.
        for _ in 0..2 {
            self.order.log.line.request(Request::FinishRound);
        }
    }

    #[cold]
    fn unsupported(&mut self, number: u32) -> i64 {
        let line = self.order.log.line;
        match syscalls::name(number.into()) {
            Some(name) => line.notice(format_args!("{name} cannot be recorded, so it fails with ENOSYS")),
            None => line.notice(format_args!("system call {number} is unknown, so it fails with ENOSYS")),
        }
        error(ENOSYS)
    }

    /// Makes a call whose arguments cannot make the kernel write the program's memory or the engine's.
    #[inline(always)]
    pub(super) fn kernel(&self, number: u32, arguments: [u64; 6]) -> Outcome {
        // SAFETY: see the module's contract; the other callers pass pointers to their own buffers.
        unsafe { signals::call(self.inbox, number, arguments) }
    }

    #[inline(always)]
    fn call_as(&mut self, row: &Row, number: u32, staged: [u64; 6]) -> Outcome {
        if row.blocks { self.away(|this| this.kernel(number, staged)) } else { self.kernel(number, staged) }
    }

    /// A call that needs nothing but its row.
    #[inline(never)]
    pub(super) fn pass_on(&mut self, row: &Row, number: u32, arguments: [u64; 6]) -> Outcome {
        self.staged(row, arguments, |this, staged| this.call_as(row, number, staged))
    }

    /// Runs `call` on scratch memory, and then hands the program what the kernel wrote there.
    #[inline(always)]
    pub(super) fn staged(
        &mut self,
        row: &Row,
        arguments: [u64; 6],
        call: impl FnOnce(&mut Self, [u64; 6]) -> Outcome,
    ) -> Outcome {
        let mut staging = self.staging.take().unwrap_or_default();
        let outcome = match staging.prepare(row, arguments, self) {
            Ok(staged) => {
                let outcome = call(self, staged);
                let mut whole = true;
                let result = self.result_of(outcome);
                if let Some(result) = result {
                    staging.finish(result, |address, bytes| whole &= self.copy_out(address, bytes));
                }
                // The choice between `EINTR` and a restart is made once, whatever arrives later.
                result.map(|result| if whole { result } else { error(EFAULT) }).ok_or(Interrupted::Before)
            }
            Err(refusal) => {
                if let Some(command) = refusal.unknown {
                    let name = row.name;
                    self.order.log.line.notice(format_args!(
                        "{name} {command:#x} cannot be recorded, so it fails as on an older kernel"
                    ));
                }
                Ok(error(refusal.errno))
            }
        };
        self.staging = Some(staging);
        outcome
    }

    fn arch_prctl(&mut self, code: u64, address: u64) -> i64 {
        match code {
            sys::ARCH_GET_FS | sys::ARCH_GET_GS => {
                let value = if code == sys::ARCH_GET_FS { self.machine.thread_pointer } else { 0 };
                if self.put(address, &value) { 0 } else { error(EFAULT) }
            }
            sys::ARCH_SET_FS if address < USER_END => {
                self.log(&Entry::ThreadPointer(address));
                let core = self.core();
                self.machine.set_thread_pointer(core, address);
                0
            }
            sys::ARCH_SET_FS => error(EPERM),
            sys::ARCH_SET_GS if address != 0 => {
                self.order
                    .log
                    .line
                    .notice(format_args!("a program cannot set its gs base while recorded, so that fails"));
                error(EPERM)
            }
            sys::ARCH_SET_GS => 0,
            // Shadow stacks, AMX and the like, which an older kernel does not know.
            _ => error(EINVAL),
        }
    }

    fn prctl(&mut self, row: &Row, arguments: [u64; 6]) -> Outcome {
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
            _ => self.pass_on(row, linux::__NR_prctl, arguments),
        }
    }
}
