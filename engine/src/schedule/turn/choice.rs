//! Who runs next, and what happens when nobody can. This only reads and writes the `Turn`, so a test can drive it.

use core::sync::atomic::Ordering::SeqCst;

use ditto_format::Nanos;
use ditto_format::shared::turn::{Member, State, Turn, change};

/// Linux lets a sleep run over by about this much. Threads whose deadlines lie so close may then wake in any order.
pub const SLACK: Nanos = Nanos::from_micros(100);

/// What to do when nobody can run.
pub enum Idle<'a> {
    /// End this member's stall, which no other thread could gain anything from.
    Release(&'a Member),
    /// Let the clock get to this time.
    Until(Nanos),
    /// The same, at the pace of real time, and watching the outside.
    Outside(Nanos),
    Stuck,
}

pub fn make_runnable(turn: &Turn, member: &Member) {
    turn.end_stall(member);
    member.futex.set([0; 2]);
    member.runnable_since.set(turn.time.now.get());
    member.set_state(State::Runnable);
}

/// The thread of the script's next stint, or without one the highest priority. Stints that cannot happen are passed over.
pub fn next(turn: &Turn) -> Option<&Member> {
    let runnable = || turn.members().iter().filter(|member| member.can_run());
    let highest = runnable().max_by_key(|member| member.priority.get())?;
    while let Some(stint) = turn.scripted() {
        if let Some(member) = runnable().find(|member| member.name.get() == stint.name) {
            return Some(member);
        }
        turn.followed.set(turn.followed.get() + 1);
    }
    Some(highest)
}

pub fn is_concerned(member: &Member, changes: u32) -> bool {
    let is_interested = member.interests.get() & changes != 0 || member.waits_for_outside.get();
    let asks_all = changes & (change::SIGNALS | change::ROLL_CALL) != 0;
    member.is_reachable() && (asks_all || member.state() == State::Blocked && is_interested)
}

fn waiting(turn: &Turn) -> impl Iterator<Item = &Member> {
    turn.members().iter().filter(|member| matches!(member.state(), State::Blocked | State::Stalled))
}

/// The members whose deadline has come.
pub fn due(turn: &Turn) -> impl Iterator<Item = &Member> {
    waiting(turn).filter(|member| member.until.get() <= turn.time.now.get())
}

pub fn time_limit(turn: &Turn) -> Nanos {
    let timing = turn.time.timing.get();
    timing.limit.after(timing.max_stall.min(turn.time.stalled.get()))
}

/// The limit, while it is yet to be reached.
fn coming_limit(turn: &Turn) -> Nanos {
    Some(time_limit(turn)).filter(|&limit| limit > turn.time.now.get()).unwrap_or(Nanos::NEVER)
}

pub fn next_deadline(turn: &Turn) -> Nanos {
    let timers = turn.timers.iter().map(|timer| timer.deadline());
    waiting(turn).map(|member| member.until.get()).chain(timers).fold(coming_limit(turn), Nanos::min)
}

pub fn idle(turn: &Turn, is_data_in_flight: bool) -> Idle<'_> {
    let blocked = || waiting(turn).filter(|member| member.state() == State::Blocked);
    let timers = turn.timers.iter().map(|timer| timer.deadline());
    let deadline = blocked().map(|member| member.until.get().after(SLACK)).chain(timers).fold(Nanos::NEVER, Nanos::min);
    let stalled =
        waiting(turn).filter(|member| member.state() == State::Stalled).min_by_key(|member| member.until.get());
    let time = deadline.min(stalled.map_or(Nanos::NEVER, |member| member.until.get())).min(coming_limit(turn));
    let awaits_data = |member: &Member| is_data_in_flight && member.interests.get() & change::STREAMS != 0;
    let has_outside = blocked().any(|member| member.waits_for_outside.get() || awaits_data(member))
        || turn
            .members()
            .iter()
            .any(|member| member.state() != State::Free && member.is_evicted() && !member.is_stopped.load(SeqCst));
    match stalled {
        _ if time_limit(turn) <= turn.time.now.get() => Idle::Stuck,
        _ if has_outside => Idle::Outside(time),
        _ if deadline != Nanos::NEVER => Idle::Until(time),
        Some(member) => Idle::Release(member),
        None => Idle::Stuck,
    }
}
