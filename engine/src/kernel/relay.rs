//! Passes a call on to Linux, as its row in the table says.
//!
//! Contract for `unsafe`: a call reaches Linux only with arguments that `Staging` or a `Shortcut` has prepared, or that
//! point to the engine's own buffers, so it writes nothing but scratch.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::sync::Arc;

use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::{EFAULT, EINTR};

use super::{Call, Outcome, Process, signal};
use crate::host::sys::error;
use crate::machine::signals::{self, Interrupted};
use crate::syscalls::Staging;
use crate::task::Task;

/// Makes a call that a signal for the program can interrupt.
#[inline(always)]
pub fn call(task: &Task, number: u32, arguments: Arguments) -> Outcome {
    // SAFETY: see the module's contract.
    unsafe { signals::call(task.inbox(), number, arguments) }
}

/// The same, without a seat if the call can block.
#[inline(always)]
pub fn call_as(task: &mut Task, Call { row, number, .. }: Call, staged: Arguments) -> Outcome {
    if task.is_serial() {
        return super::scheduled::call(task, number, staged);
    }
    if row.blocks { task.away(|task| call(task, number, staged)) } else { call(task, number, staged) }
}

pub struct Relay {
    process: Arc<Process>,
    staging: Option<Box<Staging>>,
}

impl Relay {
    pub fn new(process: Arc<Process>) -> Self {
        Self { process, staging: None }
    }

    /// Without a result the thread stays at the instruction, and runs it again after the signal.
    #[inline(always)]
    pub fn result_of(&self, task: &Task, outcome: Outcome) -> Option<i64> {
        match outcome {
            Ok(result) if result != error(EINTR) => Some(result),
            _ => signal::interrupts(task, &self.process.actions, outcome).then_some(error(EINTR)),
        }
    }

    /// A call that needs nothing but its row.
    #[inline(never)]
    pub fn pass_on(&mut self, task: &mut Task, call: Call) -> Outcome {
        self.staged(task, call, |task, staged| call_as(task, call, staged))
    }

    /// Runs `work` on scratch memory, and then hands the program what Linux wrote there.
    #[inline(always)]
    pub fn staged(
        &mut self,
        task: &mut Task,
        call: Call,
        work: impl FnOnce(&mut Task, Arguments) -> Outcome,
    ) -> Outcome {
        let mut staging = self.staging.take().unwrap_or_default();
        let outcome = match staging.prepare(call.row, call.arguments, &mut task.memory) {
            Ok(staged) => {
                let outcome = work(task, staged);
                let mut whole = true;
                let result = self.result_of(task, outcome);
                if let Some(result) = result {
                    staging.finish(result, |address, bytes| whole &= task.memory.copy_out(address, bytes));
                }
                // The choice between `EINTR` and a restart is made once, whatever arrives later.
                result.map(|result| if whole { result } else { error(EFAULT) }).ok_or(Interrupted::Before)
            }
            Err(refusal) => {
                if let Some(command) = refusal.unknown {
                    let name = call.row.name;
                    task.notice(format_args!(
                        "{name} {command:#x} cannot be recorded, so it fails as on an older kernel"
                    ));
                }
                Ok(error(refusal.errno))
            }
        };
        self.staging = Some(staging);
        outcome
    }
}
