//! The program's signal actions, masks and alternate stacks, which the engine keeps in the kernel's stead.

mod actions;
mod fault;
mod flood;
mod frame;
mod mask;
mod send;
mod wait;

use alloc::sync::Arc;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::GuestAddress;
use ditto_format::log::Entry;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EFAULT, EINTR, EINVAL};
use linux_raw_sys::general as linux;

pub use actions::Actions;
pub use fault::unmapped_address;
pub use frame::AlternateStack;
pub use mask::{renew as renew_mask, restore_mask, shut_out_signals};

use super::relay::Relay;
use super::{Call, Outcome, Process, call_at};
use crate::host::inbox::{Signal, bit};
use crate::host::sys::{self, error};
use crate::machine::Fault;
use crate::machine::signals::{Action, Interrupted};
use crate::task::Task;
use actions::{HARMLESS, UNCATCHABLE};
use flood::Flood;

/// This signal ends the process.
pub struct Fatal(pub u32);

/// One thread's signal state. Its mask is in its inbox.
pub struct Signals {
    process: Arc<Process>,
    pub stack: AlternateStack,
    /// The mask of a call such as `sigsuspend`, which holds until the signal that ended the call is delivered.
    temporary_mask: Option<u64>,
    flood: Flood,
}

impl Signals {
    pub fn new(process: Arc<Process>) -> Self {
        Self { process, stack: AlternateStack::default(), temporary_mask: None, flood: Flood::default() }
    }

    pub fn call(&mut self, task: &mut Task, number: u32, [first, new, old, size, ..]: [u64; 6]) -> Outcome {
        match number {
            linux::__NR_sigaltstack => Ok(self.change_stack(task, first, new)),
            _ if size != 8 => Ok(error(EINVAL)),
            // A signal that has come is for the old action.
            linux::__NR_rt_sigaction if task.inbox().needs_attention() => Err(Interrupted::Before),
            linux::__NR_rt_sigaction => Ok(self.change_action(task, first as u32, new, old)),
            _ => self.change_mask(task, first as u32, new, old),
        }
    }

    fn change_action(&self, task: &mut Task, signal: u32, new_at: u64, old_at: u64) -> i64 {
        let actions = &self.process.actions;
        let old = match (new_at != 0).then(|| task.memory.get(new_at)) {
            Some(None) => return error(EFAULT),
            _ if !(1..=64).contains(&signal) || new_at != 0 && bit(signal) & UNCATCHABLE != 0 => return error(EINVAL),
            Some(Some(new)) => actions.replace(signal, new, task.inbox().blocked()),
            None => actions.get(signal),
        };
        if task.inbox().extra.ignored.load(SeqCst) != actions.ignored() {
            mask::renew(task, actions);
        }
        report(task, old_at, &old)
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

    fn change_mask(&mut self, task: &mut Task, how: u32, new_at: u64, old_at: u64) -> Outcome {
        let old = task.inbox().blocked();
        if new_at != 0 {
            let Some(given) = task.memory.get::<u64>(new_at) else { return Ok(error(EFAULT)) };
            let new = match how {
                linux::SIG_BLOCK => old | given,
                linux::SIG_UNBLOCK => old & !given,
                linux::SIG_SETMASK => given,
                _ => return Ok(error(EINVAL)),
            };
            // A call that a signal has gone before must leave the flood as it is, or it would never get its turn.
            let deferred = task.inbox().extra.deferred.load(SeqCst);
            task.inbox().extra.deferred.store(deferred & !(new & !old), SeqCst);
            mask::set(task, &self.process.actions, new)
                .inspect_err(|_| task.inbox().extra.deferred.store(deferred, SeqCst))?;
            self.flood.note_blocking(new & !old);
        }
        Ok(report(task, old_at, &old))
    }

    pub fn wait(&mut self, task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
        wait::call(task, relay, &self.process.actions, call, &mut self.temporary_mask)
    }

    pub fn send(&mut self, task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
        let Some(signal) = send::signal_of(call) else { return relay.pass_on(task, call) };
        let result = send::call(task, relay, call, signal)?;
        let (inbox, actions) = (task.inbox(), &self.process.actions);
        self.flood.note_break();
        // Real-time signals would pile up.
        actions.discard_ignored(bit(signal) & !inbox.blocked());
        if inbox.extra.deferred.load(SeqCst) & bit(signal) != 0 {
            end_deferral(task, actions);
        }
        Ok(result)
    }

    #[inline(always)]
    pub fn before_call(&mut self, task: &Task) {
        let extra = &task.inbox().extra;
        if extra.ignored.load(SeqCst) != self.process.actions.ignored() || extra.deferred.load(SeqCst) != 0 {
            self.review_mask(task);
        }
    }

    #[cold]
    fn review_mask(&mut self, task: &Task) {
        let actions = &self.process.actions;
        if self.flood.ends_before_call(task.inbox(), &task.machine) {
            end_deferral(task, actions);
        } else if task.inbox().extra.ignored.load(SeqCst) != actions.ignored() {
            mask::renew(task, actions);
        }
    }

    /// To be called while the task still stands at a call that has a result.
    #[inline(always)]
    pub fn after_call(&self, task: &Task) {
        if task.inbox().extra.deferred.load(SeqCst) != 0 && Flood::ends_after_call(call_at(&task.machine).0) {
            end_deferral(task, &self.process.actions);
        }
    }

    pub fn deliver_waiting(&mut self, task: &mut Task) -> Result<(), Fatal> {
        let inbox = task.inbox();
        sys::set_signal_mask(mask::without_faults(inbox, !0));
        if inbox.take_kick() {
            inbox.extra.deferred.store(0, SeqCst);
        }
        while let Some(signal) = inbox.take() {
            inbox.extra.put_back.fetch_and(!bit(signal.number()), SeqCst);
            // By a scheduled run's own clock a handler is as quick as it is natively.
            if !task.is_serial() || !crate::schedule::turn::clock::is_virtual() {
                self.flood.note_delivery(inbox, &signal);
            }
            self.deliver(task, &signal)?;
        }
        mask::renew(task, &self.process.actions);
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
        let own = if action.has(linux::SA_NODEFER) { 0 } else { bit(number) };
        mask::prepare(inbox, &self.process.actions, mask | action.mask | own);
        Ok(())
    }

    /// `rt_sigreturn`
    #[inline(never)]
    pub fn return_from_handler(&mut self, task: &mut Task) -> Result<(), Fatal> {
        let Some((context, state)) = frame::read_frame(task) else { return self.raise(task, Fault::Misaligned) };
        if mask::set(task, &self.process.actions, context.mask).is_ok() {
            frame::leave_handler(task, &mut self.stack, context, &state);
        }
        Ok(())
    }
}

fn end_deferral(task: &Task, actions: &Actions) {
    task.inbox().extra.deferred.store(0, SeqCst);
    mask::renew(task, actions);
}

/// Whether a call that was cut short fails with `EINTR`. Otherwise it is made again.
#[cold]
pub fn interrupts(task: &Task, actions: &Actions, outcome: Outcome) -> bool {
    let was_kicked = outcome != Err(Interrupted::Before) && task.inbox().take_kick();
    if was_kicked {
        // That lets in the signal which the kick was about.
        end_deferral(task, actions);
    }
    let next = task.inbox().peek().map(|signal| (signal, actions.get(signal)));
    match (outcome, next) {
        (Err(Interrupted::Before), _) => false,
        (_, None) => outcome == Ok(error(EINTR)) && !was_kicked,
        (Ok(_), Some((signal, action))) => !actions::is_ignored(signal, &action),
        (_, Some((_, action))) => action.handler > Action::IGNORE && !action.has(linux::SA_RESTART),
    }
}

/// Stores an old setting where the program has asked for it, if it has.
fn report<T: zerocopy::IntoBytes + zerocopy::Immutable>(task: &mut Task, address: u64, value: &T) -> i64 {
    if address == 0 || task.memory.put(address, value) { 0 } else { error(EFAULT) }
}
