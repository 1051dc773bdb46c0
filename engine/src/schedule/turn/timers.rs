//! Makes the timers that send signals expire by the run's clock.
//!
//! The kernel's own timer stays disarmed. When its time has come, a thread of its process sets it to expire at once and
//! waits for that. The signal then has all the details that the program expects.
//!
//! Contract for `unsafe`: the kernel is given only local arrays, of the size that each call takes.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::turn::{Member, Timer, TimerKind};
use linux_raw_sys::general as linux;

use super::{clock, turn};
use crate::host::inbox::bit;
use crate::host::sys;

pub fn find(kind: TimerKind, owner: u32, id: u64) -> Option<&'static Cell<Timer>> {
    turn().timers.cells().iter().find(|cell| (cell.get().kind, cell.get().owner, cell.get().id) == (kind, owner, id))
}

/// Whether a timer is going to signal the process.
pub fn will_signal(pid: u32) -> bool {
    turn().timers.iter().any(|timer| timer.owner == pid && timer.deadline() != ditto_format::Nanos::NEVER)
}

pub(super) fn forget_at_exec(pid: u32) {
    turn().timers.retain(|timer| timer.owner != pid || timer.kind == TimerKind::Interval);
}

pub(super) fn due_owners() -> Vec<u32> {
    let mut owners: Vec<_> =
        turn().timers.iter().filter(|timer| timer.deadline() <= clock::now()).map(|timer| timer.owner).collect();
    owners.dedup();
    owners
}

/// Calls `signal` for each of the process's timers that has expired by the time that `now` gives for it.
fn expire(owner: u32, now: impl Fn(&Timer) -> Option<ditto_format::Nanos>, mut signal: impl FnMut(&mut Timer, u64)) {
    for cell in turn().timers.cells().iter().filter(|cell| cell.get().owner == owner && cell.get().signal != 0) {
        let mut timer = cell.get();
        if let Some(count @ 1..) = now(&timer).map(|now| timer.expire(now)) {
            signal(&mut timer, count);
            cell.set(timer);
        }
    }
}

/// Fires the due timers of the caller's process.
pub(super) fn fire_due(caller: &Member) {
    expire(caller.pid.load(Relaxed), |timer| (!timer.counts_cpu).then(clock::now), fire);
}

/// The same for a process none of whose threads can be asked.
pub(super) fn fire_from_afar(owner: u32) {
    // SAFETY: the call takes no pointer.
    let kill = |timer: &mut Timer, _| _ = unsafe { sys::call(linux::__NR_kill, [owner.into(), timer.signal.into()]) };
    expire(owner, |timer| (!timer.counts_cpu).then(clock::now), kill);
}

/// Fires the timers that the caller's work has made expire, and says whether there were any.
#[inline]
pub(super) fn fire_for_cpu(caller: &Member) -> bool {
    let (now, mut any) = (|timer: &Timer| timer.counts_cpu.then(|| clock::read(timer.clock, caller)).flatten(), false);
    expire(caller.pid.load(Relaxed), now, |timer, count| {
        any = true;
        fire(timer, count);
    });
    any
}

fn fire(timer: &mut Timer, count: u64) {
    let (at_once, mut left, mut pending) = ([0, 0, 0, 1_u64], [1_u64; 4], 0_u64);
    let (at_once, left_at) = (sys::address(&at_once), sys::address(&raw mut left));
    // SAFETY: see the module's contract.
    unsafe {
        sys::call(linux::__NR_rt_sigpending, [sys::address(&raw mut pending), 8]);
        let is_pending = timer.kind == TimerKind::Posix && pending & bit(timer.signal.into()) != 0;
        timer.overrun = if is_pending { timer.overrun.saturating_add(count) } else { count - 1 };
        let look = match timer.kind {
            // The kernel's own would wait for real work. It sends the signal to the thread that is running.
            TimerKind::Interval if timer.counts_cpu => {
                sys::signal_thread(sys::tid(), timer.signal.into());
                return;
            }
            TimerKind::Interval => {
                sys::call(linux::__NR_setitimer, [timer.id, at_once, 0]);
                linux::__NR_getitimer
            }
            _ => {
                sys::call(linux::__NR_timer_settime, [timer.id, 0, at_once, 0]);
                linux::__NR_timer_gettime
            }
        };
        while sys::call(look, [timer.id, left_at]) == 0 && core::ptr::read_volatile(&raw const left)[2..] != [0, 0] {}
    }
}
