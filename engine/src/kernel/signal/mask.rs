//! The signal mask that Linux has for a thread, which is not quite the program's.
//!
//! Linux drops an ignored signal when it is sent, but not if the receiver is traced: then the signal first interrupts a
//! system call, and stops the thread for the tracer. So the engine blocks every ignored signal, and drops what is pending
//! of it whenever the program could come to see that.
//!
//! No thread can change another's mask. When a signal gets a handler, the others renew theirs at their next system call.
//! One that has the signal pending before then is kicked by the tracer, which learns of that from the thread's record.

use core::sync::atomic::Ordering::SeqCst;

use super::actions::Actions;
use crate::host::inbox::{FAULTS, Inbox};
use crate::host::tracer;
use crate::kernel::Outcome;
use crate::machine::signals;
use crate::task::Task;

/// The engine needs the fault signals, and blocks one only to keep it pending.
pub fn without_faults(inbox: &Inbox, mask: u64) -> u64 {
    mask & !FAULTS | inbox.extra.put_back.load(SeqCst) & inbox.blocked()
}

/// Tells the tracer that `signals` are blocked, whether or not the program wants that.
pub fn announce(task: &Task, signals: u64) {
    let withheld = signals & !task.inbox().blocked();
    let new = withheld & !task.line().record.withheld.swap(withheld, SeqCst);
    if new & task.inbox().extra.deferred.load(SeqCst) != 0 {
        tracer::ring();
    }
}

/// Gives Linux the mask that goes with the program's, unless a signal must be delivered first.
fn apply(task: &Task) -> Outcome {
    let inbox = task.inbox();
    let extra = inbox.extra.ignored.load(SeqCst) | inbox.extra.deferred.load(SeqCst);
    announce(task, extra);
    signals::try_set_mask(inbox, without_faults(inbox, inbox.blocked() | extra))
        .inspect(|_| inbox.extra.found_pending.store(inbox.peek().is_some(), SeqCst))
}

/// Lets in the signals that the program does not block. If one is waiting, delivering it will.
pub fn restore_mask(task: &Task) {
    let _ = apply(task);
}

/// The same, after a look at what the process ignores by now.
pub fn renew(task: &Task, actions: &Actions) {
    let extra = &task.inbox().extra;
    task.line().record.wanted.store(extra.deferred.load(SeqCst), SeqCst);
    extra.ignored.store(actions.ignored(), SeqCst);
    restore_mask(task);
}

/// Changes the program's mask, but not yet the kernel's.
pub fn prepare(inbox: &Inbox, actions: &Actions, mask: u64) {
    actions.discard_ignored(mask & !inbox.blocked());
    inbox.set_blocked(mask);
}

pub fn set(task: &Task, actions: &Actions, mask: u64) -> Outcome {
    // A signal that the new mask lets in is caught before the call returns, and the handler looks at the inbox.
    let old = task.inbox().blocked();
    prepare(task.inbox(), actions, mask);
    apply(task).inspect_err(|_| task.inbox().set_blocked(old))
}

/// Blocks signals before a step that cannot be interrupted, unless one has to be delivered first.
pub fn shut_out_signals(task: &Task) -> Outcome {
    signals::try_set_mask(task.inbox(), without_faults(task.inbox(), !0))
}
