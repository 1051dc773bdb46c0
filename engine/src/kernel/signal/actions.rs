//! What the program wants done with each signal, and what Linux is told instead.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::ThreadRecord;
use linux_raw_sys::general as linux;

use crate::host::inbox::{FAULTS, bit};
use crate::host::lock::Mutex;
use crate::host::sys;
use crate::host::tracer::shared;
use crate::machine::signals::{self, Action};

pub const UNCATCHABLE: u64 = bit(linux::SIGKILL) | bit(linux::SIGSTOP);
const IGNORED_BY_DEFAULT: u64 = bit(linux::SIGCHLD) | bit(linux::SIGCONT) | bit(linux::SIGURG) | bit(linux::SIGWINCH);
/// By default these are ignored or stop the process, neither of which needs a position.
pub const HARMLESS: u64 = IGNORED_BY_DEFAULT | bit(linux::SIGTSTP) | bit(linux::SIGTTIN) | bit(linux::SIGTTOU);

/// Linux clears the others, so that a program can find out which flags it has.
const KNOWN_FLAGS: u32 = {
    use linux::*;
    SA_NOCLDSTOP
        | SA_NOCLDWAIT
        | SA_SIGINFO
        | SA_EXPOSE_TAGBITS
        | SA_RESTORER
        | SA_ONSTACK
        | SA_RESTART
        | SA_NODEFER
        | SA_RESETHAND
};

/// Tells the kernel what to do with `signal`, given what the program wants.
fn install(signal: u32, action: &Action) {
    let left_to_kernel = match action.handler {
        _ if bit(signal) & FAULTS != 0 => false,
        Action::DEFAULT => bit(signal) & HARMLESS != 0,
        handler => handler == Action::IGNORE,
    };
    let mut host =
        if left_to_kernel { Action { handler: action.handler, ..Action::default() } } else { Action::engine() };
    host.flags |= action.flags & u64::from(linux::SA_NOCLDSTOP | linux::SA_NOCLDWAIT);
    signals::swap_action(signal, Some(&host));
}

pub fn is_ignored(signal: u32, action: &Action) -> bool {
    action.handler == Action::IGNORE || action.handler == Action::DEFAULT && bit(signal) & IGNORED_BY_DEFAULT != 0
}

pub struct Actions {
    table: Mutex<[Action; 64]>,
    /// The signals that Linux is told to ignore. It changes only while `table` is locked.
    ignored: AtomicU64,
}

impl Actions {
    fn new(table: [Action; 64]) -> Self {
        let ignored = (1..).zip(&table).filter(|(signal, action)| is_ignored(*signal, action));
        let ignored = ignored.fold(0, |set, (signal, _)| set | bit(signal)) & !FAULTS;
        Self { table: Mutex::new(table), ignored: AtomicU64::new(ignored) }
    }

    /// The actions that the program starts with. The engine catches those that kill, to end the logs in good order.
    pub fn adopt() -> Self {
        Self::new(core::array::from_fn(|index| {
            let signal = index as u32 + 1;
            let action = signals::swap_action(signal, None);
            // Ignoring a signal once more would drop it if it is pending.
            if bit(signal) & UNCATCHABLE == 0 && (bit(signal) & FAULTS != 0 || !is_ignored(signal, &action)) {
                install(signal, &action);
            }
            action
        }))
    }

    pub fn all(&self) -> [Action; 64] {
        *self.table.lock()
    }

    pub fn duplicate(&self) -> Self {
        Self::new(self.all())
    }

    pub fn get(&self, signal: u32) -> Action {
        self.table.lock()[signal as usize - 1]
    }

    #[inline]
    pub fn ignored(&self) -> u64 {
        self.ignored.load(SeqCst)
    }

    /// Drops what is pending of those `signals` that are ignored. Linux would never have kept them.
    pub fn discard_ignored(&self, signals: u64) {
        if signals & self.ignored() != 0 {
            let _table = self.table.lock();
            signals::discard(signals & self.ignored());
        }
    }

    /// Returns the old action. `blocked` is the calling thread's mask.
    pub fn replace(&self, signal: u32, new: Action, blocked: u64) -> Action {
        let stored = &mut self.table.lock()[signal as usize - 1];
        if self.ignored() & !blocked & bit(signal) != 0 {
            // This drops, in every thread, what only the engine's mask has kept pending.
            install(signal, stored);
        }
        let new = Action { mask: new.mask & !UNCATCHABLE, flags: new.flags & u64::from(KNOWN_FLAGS), ..new };
        self.apply(signal, &new);
        core::mem::replace(stored, new)
    }

    /// The action for a signal that is being delivered.
    pub fn take(&self, signal: u32) -> Action {
        let stored = &mut self.table.lock()[signal as usize - 1];
        let action = *stored;
        if action.handler > Action::IGNORE && action.has(linux::SA_RESETHAND) {
            stored.handler = Action::DEFAULT;
            self.apply(signal, stored);
        }
        action
    }

    fn apply(&self, signal: u32, action: &Action) {
        install(signal, action);
        let own_bit = bit(signal) & !FAULTS;
        let old = self.ignored();
        let new = if is_ignored(signal, action) { old | own_bit } else { old & !own_bit };
        if new == old {
            return;
        }
        self.ignored.store(new, SeqCst);
        let pid = sys::pid();
        let is_own = |record: &&ThreadRecord| record.identity().is_some_and(|thread| thread.pid == pid);
        for record in shared().used_records().iter().filter(is_own) {
            record.wanted.update(SeqCst, SeqCst, |wanted| (wanted | own_bit) & !new);
        }
    }
}
