//! The time that a scheduled run sees: the work done, at so much an instruction and a call, plus the waits.
//!
//! ditto's own slowness is no part of it, and so trips no time limit. Nor is much of the time that a thread spends
//! waiting for its turn, since on a real machine it would have had a processor of its own.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::turn::{Member, Turn};
use ditto_format::{Instructions, Nanos};
use linux_raw_sys::general as linux;

use super::turn;
use crate::host::sys;

/// As fast as a good processor, so that no computation misses a deadline that it meets natively.
const INSTRUCTIONS_PER_NANO: u64 = 4;
/// What calls are worth in instructions.
pub const LIBRARY_CALL: Instructions = Instructions(400);
pub const SYSTEM_CALL: Instructions = Instructions(2000);
/// The clock stands still once a thread that could run has been kept for this long, and a little more for each thread.
const LONGEST_KEPT: Nanos = Nanos::from_millis(1);
const KEPT_PER_THREAD: Nanos = Nanos::from_micros(100);
/// What the monotonic clocks show at the start. It is the same every time, since programs seed generators from them.
const UPTIME: Nanos = Nanos(100_000 * Nanos::SECOND.0);
/// The step of the coarse clocks, and of the times of files.
pub const COARSE_STEP: Nanos = Nanos::from_millis(4);

#[inline]
pub fn now() -> Nanos {
    turn().time.now.get()
}

pub fn is_virtual() -> bool {
    !turn().time.timing.get().is_real
}

fn real_now(turn: &Turn) -> Nanos {
    sys::clock(linux::CLOCK_MONOTONIC) - turn.time.real_start.get()
}

/// Makes sure that something is done at `deadline`.
pub fn expect(deadline: Nanos) {
    let next = &turn().time.next_deadline;
    next.set(next.get().min(deadline));
}

/// Moves the clock on for `work` that `member` has done.
pub(super) fn charge(turn: &Turn, member: &Member, work: Instructions) {
    let (timing, now) = (turn.time.timing.get(), turn.time.now.get());
    let kept = turn.members().iter().filter(|other| other.can_run() && !core::ptr::eq(*other, member));
    let allowance = (LONGEST_KEPT + KEPT_PER_THREAD * turn.members().len() as u64).min(timing.max_stall);
    let latest = kept.map(|other| other.runnable_since.get().after(allowance)).fold(Nanos::NEVER, Nanos::min);
    // Two readings are never the same.
    let time = match timing.is_real {
        true => real_now(turn) - now,
        false => Nanos(work.0 / INSTRUCTIONS_PER_NANO).min(latest - now).max(Nanos(1)),
    };
    turn.time.now.set(now + time);
    member.cpu.set(member.cpu.get() + time);
}

/// Jumps to `time`, unless the wait has to be sat out.
pub(super) fn skip_to(turn: &Turn, time: Nanos) -> bool {
    let skips = turn.time.sitting.load(Relaxed) == 0;
    if skips {
        turn.time.skipped.set(turn.time.skipped.get().after(time - turn.time.now.replace(time)));
    }
    skips
}

/// Lets real time pass in `sleep`, which takes a limit and may end early. If it does not, the clock shows exactly `time`.
pub(super) fn sit_until(turn: &Turn, time: Nanos, sleep: impl FnOnce(Nanos)) {
    let (now, start, allowed) = (turn.time.now.get(), real_now(turn), Nanos(turn.time.sitting.load(Relaxed)));
    let limit = if allowed == Nanos(0) { time - now } else { allowed.min(time - now) };
    sleep(limit);
    let passed = (real_now(turn) - start).min(limit);
    turn.time.now.set(if turn.time.timing.get().is_real { real_now(turn) } else { now + passed });
    let _ = turn
        .time
        .sitting
        .try_update(Relaxed, Relaxed, |left| (left != u64::MAX).then(|| left.saturating_sub(passed.0)));
}

/// TCP holds data back until an acknowledgement comes, which a real timer may put off by up to 200 ms.
pub fn note_data_in_flight() {
    turn().time.in_flight_until.set(real_now(turn()) + Nanos::from_millis(300));
}

pub(super) fn is_data_in_flight(turn: &Turn) -> bool {
    let until = turn.time.in_flight_until.get();
    until != Nanos(0) && real_now(turn) < until
}

pub fn process_cpu(pid: u32) -> Option<Nanos> {
    let threads = turn().members().iter().filter(|member| member.is_of(pid));
    threads.map(|member| member.cpu.get() + member.inherited_cpu.get()).reduce(Nanos::after)
}

pub fn counts_cpu(clock: i32) -> bool {
    clock < 0 || matches!(clock as u32, linux::CLOCK_PROCESS_CPUTIME_ID | linux::CLOCK_THREAD_CPUTIME_ID)
}

/// What `clock` shows to `member`. `None` for one that the run does not keep, such as a stranger's processor time.
pub fn read(clock: i32, member: &Member) -> Option<Nanos> {
    const DEVICE: i32 = 3;
    const PER_THREAD: i32 = 4;
    if !is_virtual() && !counts_cpu(clock) {
        return (clock as u32 <= linux::CLOCK_TAI).then(|| sys::clock(clock as u32));
    }
    let (date, coarse) = (turn().time.date.get(), now() - Nanos(now().0 % COARSE_STEP.0));
    // A negative id names a process or a thread, and zero there is the caller.
    let (id, pid) = (!(clock >> 3) as u32, member.pid.load(Relaxed));
    match clock as u32 {
        linux::CLOCK_REALTIME | linux::CLOCK_REALTIME_ALARM | linux::CLOCK_TAI => Some(date.after(now())),
        linux::CLOCK_REALTIME_COARSE => Some(date.after(coarse)),
        linux::CLOCK_MONOTONIC | linux::CLOCK_MONOTONIC_RAW | linux::CLOCK_BOOTTIME | linux::CLOCK_BOOTTIME_ALARM => {
            Some(UPTIME.after(now()))
        }
        linux::CLOCK_MONOTONIC_COARSE => Some(UPTIME.after(coarse)),
        linux::CLOCK_PROCESS_CPUTIME_ID => process_cpu(pid),
        linux::CLOCK_THREAD_CPUTIME_ID => Some(member.cpu.get()),
        _ if clock >= 0 || clock & DEVICE == DEVICE => None,
        _ if clock & PER_THREAD == 0 => process_cpu(if id == 0 { pid } else { id }),
        _ if id == 0 => Some(member.cpu.get()),
        _ => turn()
            .members()
            .iter()
            .find(|other| other.is_of(pid) && other.tid.load(Relaxed) == id)
            .map(|other| other.cpu.get()),
    }
}

/// When `clock` will show `reading`, as a time of the run.
pub fn when(clock: i32, member: &Member, reading: Nanos) -> Option<Nanos> {
    read(clock, member).map(|shown| if reading == Nanos::NEVER { reading } else { now().after(reading - shown) })
}
