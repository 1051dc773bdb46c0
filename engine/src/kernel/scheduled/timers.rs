//! Setting and reading timers. Their state is the run's (`schedule::turn::timers`), and Linux's own stay disarmed.
//!
//! A timerfd can be copied, inherited and sent, so its id in the run's table is kept in the descriptor itself: as the
//! interval, which Linux remembers even for a timer that is not running.

use core::cell::Cell;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::Nanos;
use ditto_format::shared::turn::{Member, Timer, TimerKind};
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::{EAGAIN, EFAULT, EINVAL};
use linux_raw_sys::general as linux;

use super::waiting::{Watched, duration, is_any_ready, parts};
use super::{attempt, outside, put};
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::host::tracer::shared;
use crate::schedule::turn::timers::find;
use crate::schedule::turn::{clock, turn};
use crate::task::{Task, turns};

/// A timerfd's interval has this many seconds plus its id, and its clock as the nanoseconds.
const TAG: u64 = 1 << 32;
const TFD_IOC_SET_TICKS: u64 = 0x4008_5400;

/// An `itimerspec` or `itimerval`: the interval, then the time left.
type Setting = [[u64; 2]; 2];

pub fn call(task: &Task, number: u32, arguments: Arguments) -> Option<i64> {
    let ([first, second, third, fourth, ..], member) = (arguments, turns::member(task));
    let (id, is_absolute) = (u64::from(first as u32), second as u32 & linux::TIMER_ABSTIME != 0);
    let posix = || find(TimerKind::Posix, sys::pid(), id);
    Some(match number {
        linux::__NR_alarm => {
            let timer = interval_timer(linux::ITIMER_REAL)?;
            let [_, [seconds, nanos]] = setting(timer.get(), member, 1);
            set(timer, member, Nanos::SECOND * id, Nanos(0), false);
            (seconds + u64::from(nanos >= Nanos::SECOND.0 / 2 || seconds == 0 && nanos > 0)) as i64
        }
        linux::__NR_setitimer => change(interval_timer(id as u32)?, member, [second, third], 1000, false),
        linux::__NR_getitimer => report(interval_timer(id as u32)?.get(), member, second, 1000),
        linux::__NR_timer_create => create(member, first as i32, second, third)?,
        linux::__NR_timer_settime if third != 0 => change(posix()?, member, [third, fourth], 1, is_absolute),
        linux::__NR_timer_gettime => report(posix()?.get(), member, second, 1),
        linux::__NR_timer_getoverrun => posix()?.get().overrun.min(i32::MAX as u64) as i64,
        linux::__NR_timer_delete => {
            let deleted = posix()?.get();
            turn().timers.retain(|timer| *timer != deleted);
            return None;
        }
        linux::__NR_timerfd_create => {
            let descriptor = attempt(number, [first, second]);
            if !failed(descriptor) {
                tag(descriptor as u64, turn().next_serial(), first as i32, 0);
            }
            descriptor
        }
        linux::__NR_timerfd_settime if third != 0 && second as u32 <= 3 => {
            let known = descriptor_timer(first)?;
            let timer = find(TimerKind::Descriptor, 0, known.id).or_else(|| add(known))?;
            let result = change(timer, member, [third, fourth], 1, is_absolute);
            if result == 0 {
                // A new setting forgets the expirations that nobody has read.
                tag(first, known.id, known.clock, 0);
            }
            result
        }
        linux::__NR_timerfd_gettime => report(descriptor_timer(first)?, member, second, 1),
        _ => return None,
    })
}

/// Timerfds are never known to be closed, so the oldest make room.
fn add(timer: Timer) -> Option<&'static Cell<Timer>> {
    let timers = &turn().timers;
    let index = timers.push(timer).or_else(|| {
        let is_descriptor = |timer: &Timer| timer.kind == TimerKind::Descriptor;
        timers.retain(|timer| !is_descriptor(timer) || timer.next != Nanos::NEVER);
        timers.push(timer).or_else(|| {
            let oldest = timers.iter().find(is_descriptor)?;
            timers.retain(|timer| *timer != oldest);
            timers.push(timer)
        })
    });
    timers.cells().get(index?)
}

fn interval_timer(which: u32) -> Option<&'static Cell<Timer>> {
    let (kind, owner, id) = (TimerKind::Interval, sys::pid(), which.into());
    let signal = *[linux::SIGALRM, linux::SIGVTALRM, linux::SIGPROF].get(which as usize)? as u8;
    let counts_cpu = which != linux::ITIMER_REAL;
    let clock = if counts_cpu { linux::CLOCK_PROCESS_CPUTIME_ID } else { linux::CLOCK_MONOTONIC } as i32;
    find(kind, owner, id)
        .or_else(|| add(Timer { kind, id, owner, clock, counts_cpu, signal, next: Nanos::NEVER, ..Timer::default() }))
}

fn create(member: &Member, clock: i32, event_at: u64, id_at: u64) -> Option<i64> {
    clock::read(clock, member)?;
    let counts_cpu = clock::counts_cpu(clock);
    // Linux's timer has to expire on demand, which one for processor time would not.
    let result = attempt(
        linux::__NR_timer_create,
        [if counts_cpu { linux::CLOCK_MONOTONIC.into() } else { clock as u64 }, event_at, id_at],
    );
    if failed(result) {
        return Some(result);
    }
    let [_, _, signal, notify] =
        guest::read_staged::<[u32; 4]>(event_at).unwrap_or([0, 0, linux::SIGALRM, linux::SIGEV_SIGNAL]);
    let signal = if notify == linux::SIGEV_NONE { 0 } else { signal as u8 };
    let id = guest::read_staged::<u32>(id_at)?.into();
    // The caller's own thread clock has to mean that thread to every other one too.
    let clock = if clock as u32 == linux::CLOCK_THREAD_CPUTIME_ID { !(sys::tid() as i32) << 3 | 6 } else { clock };
    let timer = Timer {
        kind: TimerKind::Posix,
        id,
        owner: sys::pid(),
        clock,
        counts_cpu,
        signal,
        next: Nanos::NEVER,
        ..Timer::default()
    };
    Some(add(timer).map_or_else(|| attempt(linux::__NR_timer_delete, [id]).min(0) + error(EAGAIN), |_| 0))
}

/// What the timer's `next` is to be compared with.
fn now(timer: &Timer, member: &Member) -> Nanos {
    if timer.counts_cpu { clock::read(timer.clock, member).unwrap_or_default() } else { clock::now() }
}

fn setting(mut timer: Timer, member: &Member, scale: u64) -> Setting {
    let now = now(&timer, member);
    timer.expire(now);
    let left = if timer.next == Nanos::NEVER { Nanos(0) } else { (timer.next - now).max(Nanos(scale)) };
    [parts(timer.interval, scale), parts(left, scale)]
}

fn report(timer: Timer, member: &Member, address: u64, scale: u64) -> i64 {
    if put(address, &setting(timer, member, scale)) { 0 } else { error(EFAULT) }
}

fn change(cell: &Cell<Timer>, member: &Member, [new_at, old_at]: [u64; 2], scale: u64, is_absolute: bool) -> i64 {
    let new = if new_at == 0 { Some(Setting::default()) } else { guest::read_staged(new_at) };
    let Some([interval, value]) = new.map(|new| new.map(|time| duration(time, scale))) else { return error(EFAULT) };
    let Some((interval, value)) = interval.zip(value) else { return error(EINVAL) };
    let old = cell.get();
    set(cell, member, value, interval, is_absolute);
    if old_at == 0 { 0 } else { report(old, member, old_at, scale) }
}

fn set(cell: &Cell<Timer>, member: &Member, value: Nanos, interval: Nanos, is_absolute: bool) {
    let timer = cell.get();
    let next = match is_absolute {
        _ if value == Nanos(0) => Nanos::NEVER,
        true if timer.counts_cpu => value,
        true => clock::when(timer.clock, member, value).unwrap_or(Nanos::NEVER),
        false => now(&timer, member).after(value),
    };
    let forgets_interval = value == Nanos(0) && timer.kind != TimerKind::Descriptor;
    cell.set(Timer { next, interval: if forgets_interval { Nanos(0) } else { interval }, overrun: 0, ..timer });
    shared().hunt.has_deadlines.fetch_or(next != Nanos::NEVER, Relaxed);
    clock::expect(cell.get().deadline());
}

fn tag(descriptor: u64, id: u64, clock: i32, nanos_left: u64) {
    attempt(linux::__NR_timerfd_settime, [descriptor, 0, sys::address(&[TAG + id, clock as u64, 0, nanos_left]), 0]);
}

/// The timer behind `descriptor`, if that is a timerfd which the run has made.
fn descriptor_timer(descriptor: u64) -> Option<Timer> {
    let mut real = [0_u64; 4];
    (attempt(linux::__NR_timerfd_gettime, [descriptor, sys::address(&raw mut real)]) == 0).then_some(())?;
    let (kind, id) = (TimerKind::Descriptor, real[0].checked_sub(TAG)?);
    let unset = Timer { kind, id, clock: real[1] as i32, next: Nanos::NEVER, ..Timer::default() };
    Some(find(kind, 0, id).map_or(unset, Cell::get))
}

pub fn is_descriptor_timer(descriptor: u64) -> bool {
    descriptor_timer(descriptor).is_some()
}

/// Lets the timerfds among `watched` show their expirations, and returns when the next one comes.
pub fn update_descriptors(watched: &[Watched]) -> Nanos {
    let mut next = Nanos::NEVER;
    if turn().timers.iter().any(|timer| timer.kind == TimerKind::Descriptor && timer.next != Nanos::NEVER) {
        outside::each_leaf(watched, &mut |descriptor| next = next.min(update_descriptor(descriptor).unwrap_or(next)));
    }
    next
}

fn update_descriptor(descriptor: u64) -> Option<Nanos> {
    let mut timer = descriptor_timer(descriptor)?;
    let (mut count, mut unread) = (timer.expire(clock::now()), 0_u64);
    let is_ready = || is_any_ready(&mut [Watched::new(descriptor, linux::POLLIN)]);
    if count > 0 {
        find(TimerKind::Descriptor, 0, timer.id)?.set(timer);
        if is_ready() && attempt(linux::__NR_read, [descriptor, sys::address(&raw mut unread), 8]) == 8 {
            count += unread;
        }
        // Without this request, which a kernel may lack, several expirations count as one.
        if failed(attempt(linux::__NR_ioctl, [descriptor, TFD_IOC_SET_TICKS, sys::address(&count)])) {
            tag(descriptor, timer.id, timer.clock, 1);
            while !is_ready() {}
        }
    }
    Some(timer.next)
}
