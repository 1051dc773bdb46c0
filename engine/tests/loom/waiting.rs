//! Replayed threads waiting for another's clock, as `Progress` has them do. loom fails if one sleeps for ever.

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use loom::thread;

use crate::bell::Bell;
use crate::explore;
use crate::sync::{AtomicU64, fence};

/// The owner passes the clocks 1 and 2, and then waits for something itself, so no later ring makes up for a lost one.
fn model(preemptions: usize, awaited: &'static [u64]) {
    explore(preemptions, move || {
        let owner = Rc::new((Bell::default(), AtomicU64::default()));
        owner.0.reset();
        let wait = |&wanted: &u64| {
            let owner = owner.clone();
            thread::spawn(move || {
                let has_passed = || {
                    // loom would let the load pass the one before it, as x86 does not.
                    fence(SeqCst);
                    owner.1.load(SeqCst) >= wanted
                };
                while !has_passed() {
                    owner.0.sleep_unless(wanted, has_passed);
                }
            })
        };
        let waiters: Vec<_> = awaited.iter().map(wait).collect();
        for clock in 1..=2 {
            owner.1.store(clock, SeqCst);
            if owner.0.wanted() <= clock {
                owner.0.ring();
            }
        }
        waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
    });
}

#[test]
fn a_waiter_is_woken() {
    model(4, &[2]);
}

#[test]
fn a_ring_for_one_waiter_does_not_lose_the_next() {
    model(5, &[1, 2]);
}
