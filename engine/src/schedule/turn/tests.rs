//! Drives the choice of the next thread, and the clock, on a turn of the test's own.

#![allow(unsafe_code)]

use alloc::boxed::Box;

use ditto_format::shared::turn::{Timer, Timing};

use super::*;

const MS: Nanos = Nanos::from_millis(1);

/// Runnable members with these priorities, named by their index.
fn run<const N: usize>(priorities: [i64; N], script: &[u64]) -> (&'static Turn, [&'static Member; N]) {
    // SAFETY: all zeros is a turn that has not begun.
    let turn: &Turn = Box::leak(unsafe { Box::new_zeroed().assume_init() });
    let timing = Timing { limit: MS * 10_000, max_stall: MS * 250, ..Timing::default() };
    let script: alloc::vec::Vec<_> = script.iter().map(|&name| Stint { name, ..Stint::default() }).collect();
    turn.begin(timing, &script, Nanos(0), Nanos(0));
    let members = core::array::from_fn(|index| {
        let member = turn.admit();
        member.name.set(index as u64);
        member.priority.set(priorities[index]);
        choice::make_runnable(turn, member);
        member
    });
    (turn, members)
}

fn set(member: &Member, state: State, until: Nanos) {
    member.set_state(state);
    member.until.set(until);
}

fn next(turn: &Turn) -> Option<u64> {
    choice::next(turn).map(|member| member.name.get())
}

#[test]
fn the_highest_priority_that_can_run_is_next() {
    let (turn, [_, second, third]) = run([1, 3, 2], &[]);
    assert_eq!(next(turn), Some(1));
    set(second, State::Blocked, Nanos::NEVER);
    assert_eq!(next(turn), Some(2));
    third.is_stopped.store(true, SeqCst);
    assert_eq!(next(turn), Some(0));
}

#[test]
fn a_script_is_followed_as_far_as_it_can_be() {
    let (turn, [first, second, _]) = run([1, 2, 3], &[0, 1, 0]);
    assert_eq!(next(turn), Some(0));
    turn.runner.set(first.number.get());
    turn.end_stint(Ending::Preempted, Moment::default());
    set(second, State::Blocked, Nanos::NEVER);
    assert_eq!((next(turn), turn.followed.get()), (Some(0), 2));
    set(first, State::Blocked, Nanos::NEVER);
    assert_eq!(next(turn), Some(2));
}

#[test]
fn a_run_is_stuck_only_without_a_deadline_a_timer_or_the_outside() {
    let (turn, [first, second]) = run([1, 2], &[]);
    [first, second].into_iter().for_each(|member| set(member, State::Blocked, Nanos::NEVER));
    assert!(matches!(choice::idle(turn, false), Idle::Stuck));
    second.waits_for_outside.set(true);
    assert!(matches!(choice::idle(turn, false), Idle::Outside(_)));
    second.waits_for_outside.set(false);
    turn.timers.push(Timer { signal: 14, next: MS * 9, ..Timer::default() });
    assert!(matches!(choice::idle(turn, false), Idle::Until(time) if time == MS * 9));
    set(first, State::Blocked, MS * 5);
    assert!(matches!(choice::idle(turn, false), Idle::Until(time) if time == MS * 5 + SLACK));
}

#[test]
fn a_stall_takes_time_only_if_another_thread_has_a_deadline() {
    let (turn, [first, second]) = run([1, 2], &[]);
    set(first, State::Stalled, MS * 50);
    set(second, State::Blocked, Nanos::NEVER);
    assert!(matches!(choice::idle(turn, false), Idle::Release(member) if member.name.get() == 0));
    set(second, State::Blocked, MS * 900);
    assert!(matches!(choice::idle(turn, false), Idle::Until(time) if time == MS * 50));
}

#[test]
fn the_clock_all_but_stands_still_while_a_thread_is_kept_from_its_turn() {
    let (turn, [first, second]) = run([1, 2], &[]);
    let second_of_work = || (0..1000).for_each(|_| clock::charge(turn, second, Instructions(4 * MS.0)));
    second_of_work();
    assert!(turn.time.now.get() < MS * 2);
    set(first, State::Blocked, Nanos::NEVER);
    second_of_work();
    assert_eq!(turn.time.now.get().0 / Nanos::SECOND.0, 1);
}
