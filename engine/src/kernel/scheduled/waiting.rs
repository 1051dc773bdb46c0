//! The loop in which every blocking call waits: try, and if there is nothing to do, let others run.

use alloc::vec::Vec;

use ditto_format::Nanos;
use ditto_format::shared::turn::change;
use ditto_format::syscalls::{self, Arguments, Unit};
use linux_raw_sys::general as linux;

use super::{attempt, outside, timers};
use crate::host::{guest, sys};
use crate::machine::signals;
use crate::schedule::turn::{clock, set_deadline};
use crate::task::Task;
use crate::task::turns::{self, Wait};

/// A `pollfd`.
#[derive(Clone, Copy, zerocopy::FromBytes, zerocopy::IntoBytes)]
#[repr(C)]
pub struct Watched {
    pub descriptor: i32,
    pub events: u16,
    found: u16,
}

impl Watched {
    pub fn new(descriptor: u64, events: u32) -> Self {
        Self { descriptor: descriptor as i32, events: events as u16, found: 0 }
    }
}

pub fn is_any_ready(watched: &mut [Watched]) -> bool {
    attempt(linux::__NR_poll, [sys::address(watched.as_mut_ptr()), watched.len() as u64, 0]) != 0
}

/// What can end a wait, besides a signal and its deadline.
pub enum Awaited {
    Nothing,
    Descriptors(Vec<Watched>),
    /// One of these signals becoming pending.
    Signals(u64),
    /// Any of these changes. There is no way to look but to try again.
    Change {
        changes: u32,
        is_outside: bool,
    },
}

pub enum Unfinished {
    TimedOut,
    Signalled,
}

pub struct Waiting {
    pub deadline: Nanos,
    pub awaited: Awaited,
    /// The signal mask for Linux to have during the wait.
    pub mask: Option<u64>,
}

impl Waiting {
    pub fn new(deadline: Nanos, awaited: Awaited) -> Self {
        Self { deadline, awaited, mask: None }
    }

    /// Calls `try_once` until it has a result.
    pub fn until<T>(
        &mut self,
        task: &mut Task,
        mut try_once: impl FnMut(&mut Task) -> Option<T>,
    ) -> Result<T, Unfinished> {
        let mut usual_mask = None;
        let outcome = loop {
            if let Awaited::Descriptors(watched) = &self.awaited {
                timers::update_descriptors(watched);
            }
            if let Some(result) = try_once(task) {
                break Ok(result);
            }
            if let (Some(mask), None) = (self.mask, usual_mask) {
                usual_mask = Some(kernel_mask());
                let _ = signals::try_set_mask(task.inbox(), mask);
            }
            if task.inbox().needs_attention() {
                break Err(Unfinished::Signalled);
            }
            if clock::now() >= self.deadline {
                break Err(Unfinished::TimedOut);
            }
            self.block(task);
            // A signal that only the temporary mask has let in must end the call. Otherwise a result comes first.
            if self.mask.is_some() && task.inbox().needs_attention() {
                break Err(Unfinished::Signalled);
            }
        };
        usual_mask.into_iter().for_each(|mask| _ = signals::try_set_mask(task.inbox(), mask));
        outcome
    }

    fn block(&mut self, task: &mut Task) {
        let (member, deadline) = (turns::member(task), self.deadline);
        let wait = Wait { until: deadline, ..Wait::FOREVER };
        match &mut self.awaited {
            Awaited::Nothing => turns::block(task, wait, &mut |_| false),
            &mut Awaited::Signals(wanted) => {
                turns::block(task, Wait { interests: change::SIGNALS | change::OUTSIDE, ..wait }, &mut |_| {
                    signals::pending() & wanted != 0
                });
            }
            &mut Awaited::Change { changes, is_outside } => {
                turns::block(task, Wait { interests: changes, is_outside, ..wait }, &mut |_| true);
            }
            Awaited::Descriptors(watched) => {
                let survey = |watched: &[Watched]| {
                    (deadline.min(timers::update_descriptors(watched)), outside::has_any(watched))
                };
                let (until, is_outside) = survey(watched);
                let interests = change::STREAMS | change::SETUP | change::SIGNALS | change::OUTSIDE;
                turns::block(task, Wait { until, interests, is_outside, futex: None }, &mut |changes| {
                    if changes & change::SETUP != 0 && changes & change::OUTSIDE == 0 {
                        let (until, is_outside) = survey(watched);
                        set_deadline(member, until);
                        member.waits_for_outside.set(is_outside);
                    }
                    is_any_ready(watched)
                });
            }
        }
    }
}

pub fn kernel_mask() -> u64 {
    let mut mask = 0_u64;
    attempt(linux::__NR_rt_sigprocmask, [0, 0, sys::address(&raw mut mask), 8]);
    mask
}

/// A `timespec`, or with a `scale` of 1000 a `timeval`. `None` if Linux would refuse it.
pub fn duration([seconds, fraction]: [u64; 2], scale: u64) -> Option<Nanos> {
    let is_valid = seconds as i64 >= 0 && fraction < Nanos::SECOND.0 / scale;
    is_valid.then(|| Nanos(seconds.saturating_mul(Nanos::SECOND.0)).after(Nanos(fraction * scale)))
}

pub fn parts(time: Nanos, scale: u64) -> [u64; 2] {
    [time.0 / Nanos::SECOND.0, time.0 % Nanos::SECOND.0 / scale]
}

/// When the call gives up, as a time of the run. `None` if Linux would refuse what it has been told.
pub fn deadline(task: &Task, number: u32, arguments: &Arguments) -> Option<Nanos> {
    let Some(deadline) = syscalls::deadline(number, arguments) else { return Some(Nanos::NEVER) };
    let given = arguments[deadline.argument];
    let time = match deadline.unit {
        Unit::Milliseconds => u64::try_from(given as i32).map_or(Nanos::NEVER, Nanos::from_millis),
        _ if given == 0 => Nanos::NEVER,
        // `select` takes any number of microseconds.
        Unit::Timeval => {
            let [seconds, micros] = guest::read_staged::<[i64; 2]>(given)?.map(u64::try_from);
            duration([seconds.ok()?, 0], 1)?.after(Nanos::from_micros(micros.ok()?))
        }
        Unit::Timespec => duration(guest::read_staged(given)?, 1)?,
    };
    match deadline.clock {
        Some(clock) => clock::when(clock, turns::member(task), time),
        None => Some(clock::now().after(time)),
    }
}

/// The arguments of a call that gives up at once. `zero` must outlive them.
pub fn without_waiting(number: u32, mut arguments: Arguments, zero: &mut [u64; 2]) -> Arguments {
    if let Some(deadline) = syscalls::deadline(number, &arguments) {
        arguments[deadline.argument] =
            if deadline.unit == Unit::Milliseconds { 0 } else { sys::address(zero.as_mut_ptr()) };
    }
    arguments
}
