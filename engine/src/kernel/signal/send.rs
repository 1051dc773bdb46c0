//! The calls that send a signal.
//!
//! ditto is in the program's process group. It catches what the program sends there, but for the few signals that
//! cannot be caught. Those go to each recorded process of the group instead.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::{Request, ThreadRecord, state};
use linux_raw_sys::errno::ESRCH;
use linux_raw_sys::general as linux;

use crate::host::inbox::bit;
use crate::host::sys::{self, error};
use crate::host::tracer::{settings, shared};
use crate::kernel::relay::{self, Relay};
use crate::kernel::{Call, Outcome, output};
use crate::task::{Task, turns};

/// Linux lets nobody catch the first two, and the C library keeps the others to itself.
const UNCAUGHT_BY_DITTO: [u32; 4] = [linux::SIGKILL, linux::SIGSTOP, linux::SIGRTMIN, linux::SIGRTMIN + 1];
/// How often a sender waits for processes that are just being forked, and for how many microseconds each time.
const FORK_WAITS: (u32, u32) = (200, 250);

fn place_of_signal(number: u32) -> usize {
    if matches!(number, linux::__NR_tgkill | linux::__NR_rt_tgsigqueueinfo) { 2 } else { 1 }
}

/// The signal that the call sends, if it is one.
pub fn signal_of(Call { number, arguments, .. }: Call) -> Option<u32> {
    Some(arguments[place_of_signal(number)] as u32).filter(|signal| (1..=64).contains(signal))
}

/// Whether a `SIGCONT` would do nothing to the process, but for interrupting its traced threads as Linux always does.
fn is_needless_to_continue(pid: u32) -> bool {
    let is_member = |record: &&ThreadRecord| record.identity().is_some_and(|thread| thread.pid == pid);
    let mut threads = shared().used_records().iter().filter(is_member).peekable();
    let ignores = |record: &ThreadRecord| record.withheld.load(SeqCst) & !record.overdue() & bit(linux::SIGCONT) != 0;
    !shared().has_had_stops.load(SeqCst) && threads.peek().is_some() && threads.all(ignores)
}

pub fn call(task: &mut Task, relay: &mut Relay, call: Call, signal: u32) -> Outcome {
    let target = call.arguments[0] as i32;
    let group = match (call.number, target) {
        (linux::__NR_kill, 0) => sys::group_of(0),
        (linux::__NR_kill, ..=-2) => Some(target.unsigned_abs()),
        _ => None,
    };
    let spares_ditto =
        |group: &u32| UNCAUGHT_BY_DITTO.contains(&signal) && sys::group_of(settings().tracer) == Some(*group);
    if (linux::SIGSTOP..=linux::SIGTTOU).contains(&signal) {
        shared().has_had_stops.store(true, SeqCst);
    }
    let outcome = relay.staged(task, call, |task, mut staged| {
        if signal == linux::SIGCONT
            && matches!(call.number, linux::__NR_kill | linux::__NR_tgkill)
            && is_needless_to_continue(target as u32)
        {
            // Signal 0 only asks for permission.
            staged[place_of_signal(call.number)] = 0;
        }
        let send = |task: &Task| match group.filter(spares_ditto) {
            Some(group) => Ok(send_to_recorded(group, signal)),
            None => relay::call(task, call.number, staged),
        };
        if signal != linux::SIGKILL {
            return if task.is_serial() { turns::briefly(task, |task| send(task)) } else { send(task) };
        }
        let is_victim = |pid| if group.is_some() { sys::group_of(pid) == group } else { pid == target as u32 };
        output::between_writes(task, is_victim, send)
    });
    if shared().used_records().iter().any(|record| record.overdue() & bit(signal) != 0) {
        task.line().request(Request::KickOverdue);
    }
    outcome
}

fn send_to_recorded(group: u32, signal: u32) -> i64 {
    if signal == linux::SIGSTOP {
        // On a terminal, the shell expects ditto to stop with its job.
        sys::signal_process(settings().tracer, linux::SIGTSTP);
    }
    let (own, mut result) = (sys::pid(), error(ESRCH));
    let mut send = |pid| {
        if sys::group_of(pid) == Some(group) {
            let sent = sys::signal_process(pid, signal);
            result = if result == 0 { 0 } else { sent };
        }
    };
    let mut seen = Vec::from([own]);
    for _ in 0..FORK_WAITS.0 {
        let is_forking = shared().used_records().iter().any(|record| record.state.load(SeqCst) == state::CLAIMED);
        let known = seen.len();
        for thread in shared().used_records().iter().filter_map(|record| record.identity()) {
            if !seen.contains(&thread.pid) {
                seen.push(thread.pid);
                send(thread.pid);
            }
        }
        if is_forking {
            sys::sleep(FORK_WAITS.1);
        } else if seen.len() == known {
            break;
        }
    }
    send(own);
    result
}
