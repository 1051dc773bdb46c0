//! The calls that wait for signals, ask which are pending, or wait under another mask.

use core::sync::atomic::Ordering::SeqCst;

use linux_raw_sys::errno::{EFAULT, EINTR, EINVAL};
use linux_raw_sys::general as linux;

use super::actions::Actions;
use super::mask;
use crate::host::inbox::{FAULTS, bit};
use crate::host::sys::{self, error};
use crate::kernel::relay::{self, Relay};
use crate::kernel::{Call, Outcome};
use crate::machine::signals::{self, Interrupted};
use crate::task::Task;

/// `temporary` gets the call's mask if a signal has ended the call. That mask holds until the signal is delivered.
pub fn call(task: &mut Task, relay: &mut Relay, actions: &Actions, call: Call, temporary: &mut Option<u64>) -> Outcome {
    let Call { number, arguments, .. } = call;
    let place = match number {
        linux::__NR_rt_sigpending => return Ok(report_pending(task, arguments[0], arguments[1])),
        linux::__NR_rt_sigtimedwait => return take_signal(task, relay, call),
        linux::__NR_rt_sigsuspend => 0,
        linux::__NR_ppoll => 3,
        linux::__NR_pselect6 => 5,
        _ => 4,
    };
    // `pselect6` has run out of arguments, and points to these two.
    let is_nested = number == linux::__NR_pselect6;
    let given = match arguments[place] {
        0 => None,
        address if is_nested => task.memory.get(address),
        address => Some([address, arguments[place + 1]]),
    };
    let wanted = given.filter(|&[address, size]| address != 0 && size == 8);
    let Some(wanted) = wanted.and_then(|[address, _]| task.memory.get::<u64>(address)) else {
        return relay.pass_on(task, call);
    };
    relay.staged(task, call, |task, mut staged| {
        let inbox = task.inbox();
        let (usual, ignored) = (inbox.blocked(), inbox.extra.ignored.load(SeqCst));
        // An ignored signal that has waited behind the usual mask does interrupt the call.
        let released = ignored & usual & !wanted;
        let hidden = if released == 0 { ignored } else { ignored & !(released & signals::pending()) };
        inbox.set_blocked(wanted);
        mask::announce(task, hidden);
        let host = mask::without_faults(inbox, wanted | hidden);
        let nested = [sys::address(&host), 8];
        staged[place] = if is_nested { sys::address(&nested) } else { nested[0] };
        let outcome = relay::call_as(task, call, staged);
        inbox.set_blocked(usual);
        mask::announce(task, ignored | inbox.extra.deferred.load(SeqCst));
        actions.discard_ignored(released);
        let outcome = match (outcome, inbox.peek()) {
            // The engine's handler lets a fault signal in a moment before the call does.
            (Err(Interrupted::Before), Some(signal)) if usual & FAULTS & bit(signal) != 0 => Ok(error(EINTR)),
            _ => outcome,
        };
        *temporary = (outcome == Ok(error(EINTR)) && inbox.peek().is_some()).then_some(wanted);
        outcome
    })
}

fn report_pending(task: &mut Task, address: u64, size: u64) -> i64 {
    let pending = (signals::pending() & task.inbox().blocked()).to_le_bytes();
    match pending.get(..size as usize) {
        Some(bytes) if task.memory.copy_out(address, bytes) => 0,
        Some(_) => error(EFAULT),
        None => error(EINVAL),
    }
}

fn take_signal(task: &mut Task, relay: &mut Relay, call: Call) -> Outcome {
    let Some(set) = task.memory.get::<u64>(call.arguments[0]) else { return relay.pass_on(task, call) };
    let inbox = task.inbox();
    let set = set & !(inbox.extra.ignored.load(SeqCst) & !inbox.blocked());
    let outcome = relay.staged(task, call, |task, mut staged| {
        staged[0] = sys::address(&set);
        relay::call_as(task, call, staged)
    });
    if let Ok(signal @ 1..) = outcome
        && inbox.extra.put_back.fetch_and(!bit(signal as u32), SeqCst) != 0
    {
        mask::restore_mask(task);
    }
    outcome
}
