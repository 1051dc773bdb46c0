//! Drives the serial scheduler and its strategies point by point.

#![allow(unsafe_code)]

use ditto_format::shared::hunt::Target;
use ditto_format::shared::turn::{Moment, Timing};
use ditto_format::{Position, ThreadId, Ticks};

use super::*;
use crate::host::sys;

const RUN: Decision = Decision::Defer;
const BETWEEN: Point = Point::Between { moment: Moment { calls: 0, since: Instructions(0) }, now: Nanos(0) };
/// Stands for the code of the places that call the shim.
static CODE: [u64; 4] = [1, 2, 3, 4];

/// A process under a plan, which the test fills in once it can name sites.
fn threads<const N: usize>(plan: impl FnOnce(&Hunt) -> Plan) -> [Serial; N] {
    // SAFETY: all zeros is a hunt that has not begun.
    let hunt: &Hunt = Box::leak(unsafe { Box::new_zeroed().assume_init() });
    // SAFETY: nothing else has the hunt yet.
    unsafe { hunt.begin(plan(hunt)) };
    core::array::from_fn(|index| {
        // SAFETY: all zeros is a free member.
        let member: &Member = Box::leak(unsafe { Box::new_zeroed().assume_init() });
        member.name.set(index as u64);
        member.thread.set(ThreadId(index as u32 + 1));
        Serial::new(hunt, member, 0)
    })
}

fn caller(place: usize) -> u64 {
    sys::address(&CODE[place])
}

fn target(hunt: &Hunt, place: usize, visit: u64, after: bool) -> Target {
    Target { site: learn::own_site(hunt, learn::key(caller(place)) ^ 1 << 62), visit, after, ..Target::default() }
}

fn plan(strategy: Strategy, targets: &[Target]) -> Plan {
    let mut plan = Plan { strategy, starvation: Nanos(777), sparseness: 1, ..Plan::default() };
    plan.targets[..targets.len()].copy_from_slice(targets);
    plan
}

/// Makes a whole call from `place`, and returns the decision before it.
fn call(thread: &mut Serial, call: Call, place: usize) -> Decision {
    let [before, _] = [Phase::Before, Phase::After].map(|phase| {
        let (marker, caller) = (Marker { call, phase }, GuestAddress(caller(place)));
        thread.decide(Point::Marker { marker, object: GuestAddress(0), caller, result: 0 })
    });
    before
}

fn priority(thread: &Serial) -> i64 {
    thread.member.priority.get()
}

fn period(thread: &mut Serial) -> Decision {
    thread.decide(Point::Period { position: Position(0), now: Ticks(0), has_queue: true })
}

#[test]
fn a_seed_fixes_the_priorities_that_sampling_draws() {
    let draws = |seed| {
        let [mut thread] = threads(|_| Plan { seed, ..plan(Strategy::Sampling, &[]) });
        [(); 4].map(|()| (call(&mut thread, Call::SemPost, 0), priority(&thread)))
    };
    assert_eq!(draws(1), draws(1));
    assert_ne!(draws(1), draws(2));
    assert!(draws(1).windows(2).all(|pair| pair[0].1 != pair[1].1));
}

#[test]
fn sampling_grows_rare_at_a_busy_site() {
    let [mut thread] = threads(|_| plan(Strategy::Sampling, &[]));
    let redraws = |_: &u32| {
        let before = priority(&thread);
        call(&mut thread, Call::SemPost, 0);
        priority(&thread) != before
    };
    assert!((30..120).contains(&(0..10_000).filter(redraws).count()));
}

#[test]
fn a_hold_takes_whichever_thread_makes_the_visit_and_puts_it_last() {
    let [mut first, mut second] = threads(|hunt| plan(Strategy::Hold, &[target(hunt, 0, 2, false)]));
    assert_eq!([call(&mut first, Call::SemPost, 0), call(&mut first, Call::SemPost, 1)], [RUN, RUN]);
    assert!(priority(&second) >= 0);
    call(&mut second, Call::SemPost, 0);
    assert!(priority(&second) < priority(&first));
    assert_eq!(call(&mut second, Call::SemPost, 0), RUN);
}

#[test]
fn pct_counts_the_steps_of_all_threads() {
    let [mut first, mut second] = threads(|_| plan(Strategy::Pct, &[Target { visit: 3, ..Target::default() }]));
    assert_eq!([first.decide(Point::Start), second.decide(Point::Start)], [RUN, RUN]);
    assert!(priority(&first) >= 0);
    call(&mut first, Call::SemPost, 2);
    assert!(priority(&first) < 0);
}

#[test]
fn a_delay_after_a_visit_can_wait_until_no_lock_is_held() {
    let [mut thread] =
        threads(|hunt| Plan { outside_locks: true, ..plan(Strategy::Starve, &[target(hunt, 0, 1, true)]) });
    assert_eq!(call(&mut thread, Call::MutexLock, 0), RUN);
    assert_eq!((thread.decide(BETWEEN), thread.needs().stop), (RUN, true));
    call(&mut thread, Call::MutexUnlock, 1);
    assert_eq!((thread.decide(BETWEEN), thread.needs().stop), (Decision::Stall(Nanos(777)), false));
}

#[test]
fn a_pair_holds_the_second_site_back_until_the_first_has_run() {
    let [mut writer, mut reader] =
        threads(|hunt| plan(Strategy::Pair, &[target(hunt, 0, 1, true), target(hunt, 1, 1, false)]));
    call(&mut reader, Call::SemPost, 1);
    assert!(priority(&reader) < priority(&writer));
    call(&mut writer, Call::SemPost, 0);
    writer.decide(BETWEEN);
    call(&mut reader, Call::SemPost, 1);
    assert!(priority(&reader) > priority(&writer));
}

#[test]
fn threads_that_take_turns_line_up_at_their_first_lock() {
    let [mut first, mut second] = threads(|_| plan(Strategy::Turns, &[]));
    call(&mut first, Call::SemPost, 0);
    assert!(priority(&first) >= 0);
    call(&mut first, Call::MutexLock, 1);
    call(&mut second, Call::MutexLock, 1);
    assert!(priority(&second) < priority(&first) && priority(&first) < 0);
}

#[test]
fn a_spinning_thread_is_demoted_ever_sooner() {
    let [mut thread] = threads(|_| Plan { spin_limit: PERIOD * 8, ..plan(Strategy::Hold, &[]) });
    let mut periods_until_demoted = || {
        let before = priority(&thread);
        (1..100).find(|_| period(&mut thread) == RUN && priority(&thread) < before)
    };
    assert_eq!([(); 4].map(|()| periods_until_demoted()), [8, 4, 2, 2].map(Some));
}

#[test]
fn threads_take_fair_turns_when_the_tracer_says_so() {
    let [mut first, mut second] = threads(|_| Plan { spin_limit: PERIOD * 1000, ..plan(Strategy::Sampling, &[]) });
    first.hunt.relented.store(true, Relaxed);
    period(&mut first);
    call(&mut first, Call::SemPost, 0);
    assert!(priority(&first) < priority(&second));
    period(&mut second);
    assert!(priority(&second) < priority(&first));
}

#[test]
fn the_stalls_that_overlap_waits_keep_to_the_bound_together() {
    let timing = Timing { max_stall: Nanos::from_millis(25), ..Timing::default() };
    let [mut sleeper, mut other] = threads(|_| Plan { timing, overlaps_waits: true, ..plan(Strategy::Hold, &[]) });
    let mut now = Nanos(0);
    for _ in 0..20 {
        sleeper.will_block(now, now + Nanos::from_millis(10));
        other.decide(Point::Between { moment: Moment::default(), now });
        if let Decision::Stall(time) = call(&mut other, Call::SemPost, 0) {
            now += time;
        }
    }
    assert_eq!(now, (Nanos::from_millis(10) + SLACK) * 2);
}
