//! What a task does to take turns: it lets go of its slot around each wait, and shows the tracer where it stands.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::turn::{Member, State, call};
use ditto_format::shared::{Request, activity};
use ditto_format::{Instructions, Nanos};

use super::Task;
use crate::host::tracer::shared;
use crate::schedule::turn::{Player, Probe, clock, futexes, timers};
use crate::schedule::{Decision, Point};

/// What a thread waits for, besides a signal.
#[derive(Clone, Copy)]
pub struct Wait {
    pub until: Nanos,
    /// The changes after which its probe is asked.
    pub interests: u32,
    pub is_outside: bool,
    /// With the bits that wake it.
    pub futex: Option<(futexes::Key, u32)>,
}

impl Wait {
    pub const FOREVER: Self = Self { until: Nanos::NEVER, interests: 0, is_outside: false, futex: None };
}

pub fn player(task: &mut Task) -> &mut Player {
    task.player.as_mut().expect("the thread takes turns")
}

pub fn member(task: &Task) -> &'static Member {
    task.player.as_ref().expect("the thread takes turns").member
}

/// Runs `wait` without a slot, and at rest for a checkpoint.
fn aside<T>(task: &mut Task, activity: u32, wait: impl FnOnce(&mut Player, ditto_format::Position) -> T) -> T {
    task.begin_rest();
    task.leave();
    task.show(activity);
    let position = task.machine.position;
    let result = wait(player(task), position);
    resume(task);
    result
}

fn resume(task: &mut Task) {
    task.halt_if_ending();
    task.line().record.activity.store(activity::RUNNING, Relaxed);
    task.join();
    task.end_rest();
}

pub(super) fn await_first(task: &mut Task) {
    task.begin_rest();
    task.show(activity::HALTED);
    player(task).await_turn();
    resume(task);
}

/// Runs a call in which the thread may sleep after all. The tracer then takes the turn away. The thread has no slot.
pub(super) fn evictably<T>(task: &mut Task, wait: impl FnOnce(&mut Task) -> T) -> T {
    player(task).enter_kernel(call::BLOCKING);
    let result = wait(task);
    if !player(task).leave_kernel() {
        player(task).await_turn();
    }
    result
}

/// Runs a call that does not block, but may stop the process.
pub fn briefly<T>(task: &mut Task, work: impl FnOnce(&mut Task) -> T) -> T {
    player(task).enter_kernel(call::BRIEF);
    let result = work(task);
    if !player(task).leave_kernel() {
        aside(task, activity::HALTED, |player, _| player.await_turn());
    }
    result
}

/// Notes that the thread begins a call, which is worth `cost`.
pub fn count_call(task: &mut Task, cost: Instructions) {
    let position = task.machine.position;
    player(task).count_call(position, cost);
}

/// Lets the other threads see what a call has changed.
pub fn announce(task: &mut Task, changes: u32) {
    player(task).announce(changes, &mut |_| false);
}

/// Waits while others run. It may end for no reason, so the caller looks again.
pub fn block(task: &mut Task, wait: Wait, probe: Probe) {
    let (member, start) = (member(task), clock::now());
    task.scheduler.will_block(start, wait.until);
    member.was_woken.set(false);
    member.interests.set(wait.interests);
    member.waits_for_outside.set(wait.is_outside);
    if let Some((key, bits)) = wait.futex {
        futexes::join(member, key, bits);
    }
    // Only this is a wait that no other process and no time can end.
    let is_asleep = wait.until == Nanos::NEVER && wait.futex.is_some_and(|([space, _], _)| space != 0);
    task.line().record.has_alarm.store(timers::will_signal(member.pid.load(Relaxed)), Relaxed);
    let activity = if is_asleep { activity::ASLEEP } else { activity::IN_CALL };
    aside(task, activity, |player, position| player.pass(position, State::Blocked, wait.until, probe));
    if !wait.is_outside {
        shared().hunt.longest_wait.fetch_max((clock::now() - start).0, Relaxed);
    }
}

/// Gives the turn to `child`, while `start` starts it and waits for it to leave this memory.
pub fn lend(task: &mut Task, child: &Member, start: impl FnOnce() -> i64) -> i64 {
    aside(task, activity::IN_CALL, |player, position| player.lend(position, child, start))
}

/// Carries out a decision about the turn, and says whether the thread has given it up.
pub(super) fn pass(task: &mut Task, decision: Decision) -> bool {
    let (state, until) = match decision {
        Decision::Defer if !player(task).is_outranked() => return false,
        Decision::Stall(time) => {
            task.show(activity::HALTED);
            task.memory.order.log.now();
            task.line().request(Request::Stalling);
            (State::Stalled, time)
        }
        _ => (State::Runnable, Nanos::NEVER),
    };
    aside(task, activity::HALTED, |player, position| player.pass(position, state, until, &mut |_| false));
    true
}

/// What is due between two instructions. Tells translated code where to stop next.
pub fn attend(task: &mut Task) {
    let position = task.machine.position;
    let moment = player(task).moment(position);
    let ends_period = player(task).ends_period(position);
    task.at(Point::Between { moment, now: clock::now() });
    if ends_period {
        let has_queue = player(task).has_rival();
        task.at(Point::Period { position, now: ditto_format::Ticks(0), has_queue });
    }
    task.memory.order.yielding.limit = Some(player(task).limit().max(position.next()));
}
