//! What the program wants done with each signal, and what Linux is told instead.

use linux_raw_sys::general as linux;

use crate::host::inbox::{FAULTS, Inbox, bit};
use crate::host::lock::Mutex;
use crate::machine::signals::{self, Action};

pub const UNCATCHABLE: u64 = bit(linux::SIGKILL) | bit(linux::SIGSTOP);
/// By default these are ignored or stop the process, neither of which needs a position.
pub const HARMLESS: u64 = bit(linux::SIGCHLD)
    | bit(linux::SIGCONT)
    | bit(linux::SIGURG)
    | bit(linux::SIGWINCH)
    | bit(linux::SIGTSTP)
    | bit(linux::SIGTTIN)
    | bit(linux::SIGTTOU);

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

pub struct Actions(Mutex<[Action; 64]>);

impl Actions {
    /// The actions that the program starts with. The engine catches those that kill, to end the logs in good order.
    pub fn adopt() -> Self {
        Self(Mutex::new(core::array::from_fn(|index| {
            let signal = index as u32 + 1;
            let action = signals::swap_action(signal, None);
            if bit(signal) & UNCATCHABLE == 0 {
                install(signal, &action);
            }
            action
        })))
    }

    pub fn all(&self) -> [Action; 64] {
        *self.0.lock()
    }

    pub fn duplicate(&self) -> Self {
        Self(Mutex::new(self.all()))
    }

    /// Returns the old action.
    pub fn swap(&self, signal: u32, new: Option<Action>) -> Action {
        let stored = &mut self.0.lock()[signal as usize - 1];
        let Some(new) = new else { return *stored };
        install(signal, &new);
        core::mem::replace(stored, Action { mask: new.mask & !UNCATCHABLE, ..new })
    }

    /// The action for a signal that is being delivered.
    pub fn take(&self, signal: u32) -> Action {
        let stored = &mut self.0.lock()[signal as usize - 1];
        let action = *stored;
        if action.handler > Action::IGNORE && action.has(linux::SA_RESETHAND) {
            stored.handler = Action::DEFAULT;
            install(signal, stored);
        }
        action
    }

    /// Whether the signal about to be delivered makes a restartable call fail with `EINTR`.
    #[cold]
    pub fn next_interrupts(&self, inbox: &Inbox) -> bool {
        inbox.peek().is_some_and(|signal| {
            let action = self.swap(signal, None);
            action.handler > Action::IGNORE && !action.has(linux::SA_RESTART)
        })
    }
}
