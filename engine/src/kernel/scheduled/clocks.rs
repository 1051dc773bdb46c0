//! Reading the run's clocks, and sleeping by them.

use ditto_format::Nanos;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::{EFAULT, EINTR};
use linux_raw_sys::general as linux;

use super::waiting::{self, Awaited, Unfinished, Waiting, parts};
use super::{attempt, put};
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::kernel::Outcome;
use crate::schedule::turn::clock;
use crate::task::{Task, turns};

/// `sysconf(_SC_CLK_TCK)` is 100 on every x86-64 Linux.
const CLOCK_TICK: Nanos = Nanos::from_millis(10);

pub fn call(task: &mut Task, number: u32, arguments: Arguments) -> Option<Outcome> {
    let ([first, second, _, fourth, ..], member) = (arguments, turns::member(task));
    let stored = |is_whole: bool, result| if is_whole { result } else { error(EFAULT) };
    let date = || clock::read(linux::CLOCK_REALTIME as i32, member);
    Some(Ok(match number {
        linux::__NR_clock_gettime => stored(put(second, &parts(clock::read(first as i32, member)?, 1)), 0),
        linux::__NR_gettimeofday => {
            let zone = if second == 0 { 0 } else { attempt(number, [0, second]) };
            stored(first == 0 || put(first, &parts(date()?, 1000)), zone)
        }
        linux::__NR_time => {
            let [seconds, _] = parts(date()?, 1);
            stored(first == 0 || put(first, &seconds), seconds as i64)
        }
        linux::__NR_times if clock::is_virtual() => {
            let cpu = clock::process_cpu(sys::pid())?;
            let ticks = clock::read(linux::CLOCK_MONOTONIC as i32, member)?.0 / CLOCK_TICK.0;
            let is_whole = first == 0 || !failed(attempt(number, [first])) && put(first, &[cpu.0 / CLOCK_TICK.0, 0]);
            stored(is_whole, ticks as i64)
        }
        linux::__NR_nanosleep if first != 0 => return sleep(task, number, arguments, second),
        linux::__NR_clock_nanosleep if arguments[2] != 0 && can_sleep_by(first as u32) => {
            let is_relative = second as u32 & linux::TIMER_ABSTIME == 0;
            return sleep(task, number, arguments, if is_relative { fourth } else { 0 });
        }
        _ => return None,
    }))
}

fn can_sleep_by(clock: u32) -> bool {
    matches!(clock, linux::CLOCK_REALTIME | linux::CLOCK_MONOTONIC | linux::CLOCK_BOOTTIME | linux::CLOCK_TAI)
}

fn sleep(task: &mut Task, number: u32, arguments: Arguments, rest_at: u64) -> Option<Outcome> {
    let deadline = waiting::deadline(task, number, &arguments)?;
    // Even a sleep of no length lets others run, and programs use it for that.
    let end = deadline.max(clock::now().after(Nanos(1)));
    Some(Ok(match Waiting::new(end, Awaited::Nothing).until(task, |_| None::<()>) {
        Err(Unfinished::Signalled) if clock::now() < deadline => {
            error(if rest_at == 0 || put(rest_at, &parts(deadline - clock::now(), 1)) { EINTR } else { EFAULT })
        }
        _ => 0,
    }))
}

/// Puts the run's own times into what a call has reported.
pub fn correct(task: &Task, number: u32, [first, second, ..]: Arguments) {
    let member = turns::member(task);
    match number {
        linux::__NR_getrusage if clock::is_virtual() && first as i32 >= 0 => {
            let cpu = if first == 0 { clock::process_cpu(sys::pid()).unwrap_or_default() } else { member.cpu.get() };
            put(second, &[parts(cpu, 1000), [0, 0]]);
        }
        linux::__NR_sysinfo if guest::read_staged::<u64>(first).is_some() => {
            put(first, &parts(clock::read(linux::CLOCK_BOOTTIME as i32, member).unwrap_or_default(), 1)[0]);
        }
        _ => {}
    }
}
