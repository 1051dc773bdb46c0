//! The program's signal actions, masks and alternate stacks, which the engine keeps in the kernel's stead.

mod actions;
mod fault;
mod frame;

use alloc::sync::Arc;

use ditto_format::GuestAddress;
use ditto_format::log::Entry;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EFAULT, EINVAL};
use linux_raw_sys::general as linux;

pub use actions::Actions;
pub use fault::unmapped_address;
pub use frame::AlternateStack;

use super::{Outcome, Process, call_at};
use crate::host::inbox::{FAULTS, Signal, bit};
use crate::host::sys::{self, error};
use crate::machine::Fault;
use crate::machine::signals::{self, Action};
use crate::task::Task;
use actions::{HARMLESS, UNCATCHABLE};

/// This signal ends the process.
pub struct Fatal(pub u32);

/// One thread's signal state. Its mask is in its inbox.
pub struct Signals {
    process: Arc<Process>,
    pub stack: AlternateStack,
    /// The mask of a call such as `sigsuspend`, which holds until the signal that ended the call is delivered.
    temporary_mask: Option<u64>,
}

impl Signals {
    pub fn new(process: Arc<Process>) -> Self {
        Self { process, stack: AlternateStack::default(), temporary_mask: None }
    }

    pub fn call(&mut self, task: &mut Task, number: u32, [first, new, old, size, ..]: [u64; 6]) -> Outcome {
        match number {
            linux::__NR_sigaltstack => Ok(self.change_stack(task, first, new)),
            _ if size != 8 => Ok(error(EINVAL)),
            linux::__NR_rt_sigaction => Ok(self.change_action(task, first as u32, new, old)),
            _ => change_mask(task, first as u32, new, old),
        }
    }

    fn change_action(&self, task: &mut Task, signal: u32, new_at: u64, old_at: u64) -> i64 {
        if !(1..=64).contains(&signal) || new_at != 0 && bit(signal) & UNCATCHABLE != 0 {
            return error(EINVAL);
        }
        match (new_at != 0).then(|| task.memory.get(new_at)) {
            Some(None) => error(EFAULT),
            new => report(task, old_at, &self.process.actions.swap(signal, new.flatten())),
        }
    }

    fn change_stack(&mut self, task: &mut Task, new_at: u64, old_at: u64) -> i64 {
        let stack_pointer = task.machine.get(Gpr::RSP);
        let old = self.stack.describe(stack_pointer);
        let result = match (new_at != 0).then(|| task.memory.get(new_at)) {
            Some(None) => error(EFAULT),
            Some(Some(new)) => self.stack.set(new, stack_pointer),
            None => 0,
        };
        if result == 0 { report(task, old_at, &old) } else { result }
    }

    /// To be called when a call has failed with `EINTR`.
    #[cold]
    pub fn note_temporary_mask(&mut self, task: &mut Task) {
        let (number, arguments) = call_at(&task.machine);
        let address = match number {
            linux::__NR_rt_sigsuspend => Some(arguments[0]),
            linux::__NR_ppoll => Some(arguments[3]),
            linux::__NR_epoll_pwait | linux::__NR_epoll_pwait2 => Some(arguments[4]),
            linux::__NR_pselect6 => task.memory.get(arguments[5]),
            _ => None,
        };
        let address = address.filter(|&address| address != 0 && task.inbox().needs_attention());
        self.temporary_mask = address.and_then(|address| task.memory.get(address));
    }

    pub fn deliver_waiting(&mut self, task: &mut Task) -> Result<(), Fatal> {
        sys::set_signal_mask(!FAULTS);
        while let Some(signal) = task.inbox().take() {
            self.deliver(task, &signal)?;
        }
        restore_mask(task);
        Ok(())
    }

    pub fn raise(&mut self, task: &mut Task, fault: Fault) -> Result<(), Fatal> {
        // A signal that came first is delivered first. The instruction will fault again afterwards.
        if shut_out_signals(task).is_ok() {
            let signal = fault::signal_for(task, fault);
            self.deliver(task, &signal)?;
            restore_mask(task);
        }
        Ok(())
    }

    fn deliver(&mut self, task: &mut Task, signal: &Signal) -> Result<(), Fatal> {
        let (number, inbox) = (signal.number(), task.inbox());
        let action = self.process.actions.take(number);
        // A fault cannot be put off: blocked or ignored, it kills.
        let forced = signal.is_fault() && (action.handler == Action::IGNORE || inbox.blocked() & bit(number) != 0);
        let mask = self.temporary_mask.take().unwrap_or(inbox.blocked());
        if !forced
            && (action.handler == Action::IGNORE || action.handler == Action::DEFAULT && bit(number) & HARMLESS != 0)
        {
            return Ok(());
        }
        task.log(&Entry::Signal { number: number as u8, code: signal.code(), address: GuestAddress(signal.address()) });
        if forced || action.handler == Action::DEFAULT {
            return Err(Fatal(number));
        }
        if frame::enter_handler(task, &mut self.stack, signal, &action).is_none() {
            return if number == linux::SIGSEGV {
                Err(Fatal(number))
            } else {
                self.deliver(task, &fault::protection_fault())
            };
        }
        inbox.set_blocked(mask | action.mask | if action.has(linux::SA_NODEFER) { 0 } else { bit(number) });
        Ok(())
    }

    /// `rt_sigreturn`
    #[inline(never)]
    pub fn return_from_handler(&mut self, task: &mut Task) -> Result<(), Fatal> {
        let Some((context, state)) = frame::read_frame(task) else { return self.raise(task, Fault::Misaligned) };
        if set_mask(task, context.mask).is_ok() {
            frame::leave_handler(task, &mut self.stack, context, &state);
        }
        Ok(())
    }
}

/// Stores an old setting where the program has asked for it, if it has.
fn report<T: zerocopy::IntoBytes + zerocopy::Immutable>(task: &mut Task, address: u64, value: &T) -> i64 {
    if address == 0 || task.memory.put(address, value) { 0 } else { error(EFAULT) }
}

fn change_mask(task: &mut Task, how: u32, new_at: u64, old_at: u64) -> Outcome {
    let old = task.inbox().blocked();
    if new_at != 0 {
        let Some(given) = task.memory.get::<u64>(new_at) else { return Ok(error(EFAULT)) };
        set_mask(
            task,
            match how {
                linux::SIG_BLOCK => old | given,
                linux::SIG_UNBLOCK => old & !given,
                linux::SIG_SETMASK => given,
                _ => return Ok(error(EINVAL)),
            },
        )?;
    }
    Ok(report(task, old_at, &old))
}

fn set_mask(task: &mut Task, mask: u64) -> Outcome {
    // A signal that the new mask lets in is caught before the call returns, and the handler looks at the inbox.
    let old = task.inbox().blocked();
    task.inbox().set_blocked(mask);
    signals::try_set_mask(task.inbox(), mask & !FAULTS).inspect_err(|_| task.inbox().set_blocked(old))
}

/// Lets in the signals that the program does not block. If one is waiting, delivering it will.
pub fn restore_mask(task: &Task) {
    let _ = signals::try_set_mask(task.inbox(), task.inbox().blocked() & !FAULTS);
}

/// Blocks signals before a step that cannot be interrupted, unless one has to be delivered first.
pub fn shut_out_signals(task: &Task) -> Outcome {
    signals::try_set_mask(task.inbox(), !FAULTS)
}
