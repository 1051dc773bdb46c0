//! The program's signal actions, masks and alternate stacks, which the engine keeps in the kernel's stead.

mod deliver;

use linux_raw_sys::errno::{EFAULT, EINVAL, ENOMEM, EPERM};
use linux_raw_sys::general as linux;

use super::Recorder;
use super::syscall::Outcome;
use crate::host::inbox::{FAULTS, bit};
use crate::host::sys::error;
use crate::machine::signals::{self, Action};

const UNCATCHABLE: u64 = bit(linux::SIGKILL) | bit(linux::SIGSTOP);
/// By default these are ignored or stop the process, neither of which needs a position.
const HARMLESS: u64 = bit(linux::SIGCHLD)
    | bit(linux::SIGCONT)
    | bit(linux::SIGURG)
    | bit(linux::SIGWINCH)
    | bit(linux::SIGTSTP)
    | bit(linux::SIGTTIN)
    | bit(linux::SIGTTOU);

#[derive(Clone, Copy, Default)]
pub struct AlternateStack {
    start: u64,
    size: u64,
    disarms: bool,
}

impl AlternateStack {
    fn holds(&self, stack_pointer: u64) -> bool {
        !self.disarms && stack_pointer > self.start && stack_pointer - self.start <= self.size
    }

    /// As a `stack_t`.
    fn describe(&self, stack_pointer: u64) -> [u64; 3] {
        let state =
            if self.size == 0 { linux::SS_DISABLE } else { linux::SS_ONSTACK * u32::from(self.holds(stack_pointer)) };
        [self.start, (state | (linux::SS_AUTODISARM * u32::from(self.disarms))).into(), self.size]
    }

    fn set(&mut self, [start, flags, size]: [u64; 3], stack_pointer: u64) -> i64 {
        let disarms = flags as u32 & linux::SS_AUTODISARM != 0;
        *self = match flags as u32 & !linux::SS_AUTODISARM {
            _ if self.holds(stack_pointer) => return error(EPERM),
            linux::SS_DISABLE => Self::default(),
            0 | linux::SS_ONSTACK if size < linux::MINSIGSTKSZ.into() => return error(ENOMEM),
            0 | linux::SS_ONSTACK => Self { start, size, disarms },
            _ => return error(EINVAL),
        };
        0
    }
}

#[derive(Clone, Copy, Default)]
pub struct ThreadSignals {
    stack: AlternateStack,
    /// The mask of a call such as `sigsuspend`, which holds until the signal that ended the call is delivered.
    temporary_mask: Option<u64>,
}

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

/// The actions that the program starts with. The engine catches those that kill, to end the logs in good order.
pub fn adopt_actions() -> [Action; 64] {
    core::array::from_fn(|index| {
        let signal = index as u32 + 1;
        let action = signals::swap_action(signal, None);
        if bit(signal) & UNCATCHABLE == 0 {
            install(signal, &action);
        }
        action
    })
}

impl Recorder {
    pub(super) fn signal_call(&mut self, number: u32, [first, new, old, size, ..]: [u64; 6]) -> Outcome {
        match number {
            linux::__NR_sigaltstack => Ok(self.change_stack(first, new)),
            _ if size != 8 => Ok(error(EINVAL)),
            linux::__NR_rt_sigaction => Ok(self.change_action(first as u32, new, old)),
            _ => self.change_mask(first as u32, new, old),
        }
    }

    /// Stores an old setting where the program has asked for it, if it has.
    fn report<T: zerocopy::IntoBytes + zerocopy::Immutable>(&mut self, address: u64, value: &T) -> i64 {
        if address == 0 || self.put(address, value) { 0 } else { error(EFAULT) }
    }

    fn change_action(&mut self, signal: u32, new_at: u64, old_at: u64) -> i64 {
        if !(1..=64).contains(&signal) || new_at != 0 && bit(signal) & UNCATCHABLE != 0 {
            return error(EINVAL);
        }
        let new = (new_at != 0).then(|| self.get::<Action>(new_at));
        let mut actions = self.group.actions.lock();
        let old = actions[signal as usize - 1];
        match new {
            Some(None) => return error(EFAULT),
            Some(Some(new)) => {
                actions[signal as usize - 1] = Action { mask: new.mask & !UNCATCHABLE, ..new };
                install(signal, &new);
            }
            None => {}
        }
        drop(actions);
        self.report(old_at, &old)
    }

    fn change_mask(&mut self, how: u32, new_at: u64, old_at: u64) -> Outcome {
        let old = self.inbox.blocked();
        if new_at != 0 {
            let Some(given) = self.get::<u64>(new_at) else { return Ok(error(EFAULT)) };
            self.set_mask(match how {
                linux::SIG_BLOCK => old | given,
                linux::SIG_UNBLOCK => old & !given,
                linux::SIG_SETMASK => given,
                _ => return Ok(error(EINVAL)),
            })?;
        }
        Ok(self.report(old_at, &old))
    }

    fn set_mask(&mut self, mask: u64) -> Outcome {
        // A signal that the new mask lets in is caught before the call returns, and the handler looks at the inbox.
        let old = self.inbox.blocked();
        self.inbox.set_blocked(mask);
        signals::try_set_mask(self.inbox, mask & !FAULTS).inspect_err(|_| self.inbox.set_blocked(old))
    }

    /// Lets in the signals that the program does not block. If one is waiting, delivering it will.
    pub(super) fn restore_mask(&self) {
        let _ = signals::try_set_mask(self.inbox, self.inbox.blocked() & !FAULTS);
    }

    /// Blocks signals before a step that cannot be interrupted, unless one has to be delivered first.
    pub(super) fn shut_out_signals(&self) -> Outcome {
        signals::try_set_mask(self.inbox, !FAULTS)
    }

    fn change_stack(&mut self, new_at: u64, old_at: u64) -> i64 {
        let stack_pointer = self.machine.get(ditto_rewriter::context::Gpr::RSP);
        let old = self.signals.stack.describe(stack_pointer);
        let result = match (new_at != 0).then(|| self.get(new_at)) {
            Some(None) => error(EFAULT),
            Some(Some(new)) => self.signals.stack.set(new, stack_pointer),
            None => 0,
        };
        if result == 0 { self.report(old_at, &old) } else { result }
    }

    /// Whether the signal about to be delivered makes a restartable call fail with `EINTR`.
    #[cold]
    pub(super) fn next_signal_interrupts(&self) -> bool {
        self.inbox.peek().is_some_and(|signal| {
            let action = self.group.actions.lock()[signal as usize - 1];
            action.handler > Action::IGNORE && !action.has(linux::SA_RESTART)
        })
    }

    /// To be called when a call has failed with `EINTR`.
    #[cold]
    pub(super) fn note_temporary_mask(&mut self, number: u32, arguments: [u64; 6]) {
        let address = match number {
            linux::__NR_rt_sigsuspend => Some(arguments[0]),
            linux::__NR_ppoll => Some(arguments[3]),
            linux::__NR_epoll_pwait | linux::__NR_epoll_pwait2 => Some(arguments[4]),
            linux::__NR_pselect6 => self.get(arguments[5]),
            _ => None,
        };
        let address = address.filter(|&address| address != 0 && self.inbox.needs_attention());
        self.signals.temporary_mask = address.and_then(|address| self.get(address));
    }
}
