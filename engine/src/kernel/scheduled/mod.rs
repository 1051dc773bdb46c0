//! System calls in a scheduled run, where a thread must never block in Linux and the time is the run's own.
//!
//! `before` makes a call a scheduling point, `call` carries it out, and `after` lets the other threads see what it has
//! done. A call that could block is tried in a form that cannot. If that finds nothing to do, the thread waits in the
//! scheduler until something has changed, and tries again. The program's descriptors are never made non-blocking.

mod chance;
mod clocks;
mod effects;
mod file_times;
pub mod futexes;
mod outside;
mod polls;
mod retries;
mod streams;
mod timers;
mod waiting;

use ditto_format::Instructions;
use ditto_format::shared::turn::change;
use ditto_format::syscalls::{self, Arguments};
use linux_raw_sys::general as linux;

pub use chance::input;

use super::{Outcome, relay};
use crate::host::sys::{self, failed};
use crate::schedule::Point;
use crate::schedule::turn::{clock, turn};
use crate::syscalls::{Handler, Row};
use crate::task::{Task, turns};
use effects::Effect;

/// Makes a call that neither blocks nor writes to anything but scratch or the caller's own values.
#[allow(unsafe_code)]
fn attempt<const N: usize>(number: u32, arguments: [u64; N]) -> i64 {
    // SAFETY: the arguments are staged, or point to live values of the size that the call takes.
    unsafe { sys::call(number, arguments) }
}

/// Stores a result of a staged call. False if its address is bad.
#[allow(unsafe_code)]
fn put<T: zerocopy::IntoBytes + zerocopy::Immutable + ?Sized>(address: u64, value: &T) -> bool {
    // SAFETY: callers pass only an argument that the call's row describes as written, with at most that size.
    unsafe { crate::host::guest::write_staged(address, value.as_bytes()) }
}

/// Leaves a call to Linux as it is.
fn real(task: &mut Task, number: u32, arguments: Arguments) -> Outcome {
    match syscalls::blocks(number) {
        true => task.away(|task| relay::call(task, number, arguments)),
        false => turns::briefly(task, |task| relay::call(task, number, arguments)),
    }
}

/// What a call is worth in instructions. Starting something takes long enough for others to get a word in.
fn cost(number: u32, flags: u64) -> Instructions {
    match number {
        linux::__NR_clone if flags & u64::from(linux::CLONE_THREAD) != 0 => clock::SYSTEM_CALL * 20,
        linux::__NR_clone | linux::__NR_fork | linux::__NR_vfork => clock::SYSTEM_CALL * 100,
        linux::__NR_execve | linux::__NR_execveat => clock::SYSTEM_CALL * 400,
        _ => clock::SYSTEM_CALL,
    }
}

/// The scheduling point before a call. `None` if a signal has to be delivered first.
#[inline(never)]
pub fn before(task: &mut Task, row: Option<&Row>, number: u32, arguments: Arguments) -> Option<Effect> {
    let effect = Effect::of(number, arguments);
    // Other threads cannot tell when memory is mapped or a handler is installed.
    if row.is_some_and(|row| !matches!(row.handler, Handler::Memory | Handler::Signal | Handler::Clock)) {
        task.at(Point::Call { number, bucket: effect.bucket, object: effect.object });
    }
    if task.inbox().needs_attention() {
        return None;
    }
    turns::count_call(task, cost(number, arguments[0]));
    if effect.changes_file {
        file_times::before_change();
    }
    Some(effect)
}

/// Carries out a call whose arguments have been staged.
#[inline(never)]
pub fn call(task: &mut Task, number: u32, staged: Arguments) -> Outcome {
    let special = clocks::call(task, number, staged)
        .or_else(|| timers::call(task, number, staged).map(Ok))
        .or_else(|| streams::call(task, number, staged))
        .or_else(|| polls::call(task, number, staged))
        .or_else(|| retries::call(task, number, staged));
    let result = special.unwrap_or_else(|| real(task, number, staged))?;
    if !failed(result) {
        chance::replace_bytes(task, number, staged, result as u64);
        file_times::translate(number, staged);
        clocks::correct(task, number, staged);
    }
    outside::note_call(number, staged, result);
    Ok(result)
}

/// Returns once the other threads have seen all that the call has done.
#[inline(never)]
pub fn after(task: &mut Task, effect: &Effect, number: u32, arguments: Arguments) {
    if effect.changes_file {
        file_times::after_change();
    }
    effects::note_continued(number, arguments);
    turn().is_unsettled.set(turn().is_unsettled.get() || effect.may_matter);
    if effect.changes != 0 {
        turns::announce(task, effect.changes);
    }
}

/// To be called by a program's first thread. An `exec` closes descriptors, and ends the other threads.
pub fn note_new_program(task: &mut Task) {
    outside::note_process(sys::pid());
    turns::announce(task, change::ANYTHING);
}

pub use outside::{note_process, read_all};
