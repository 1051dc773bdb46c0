//! Replayed threads that are parked until another's clock, as `Progress` and the pool do it. None may be left behind.

use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;

use loom::sync::Mutex;
use loom::thread;

use crate::explore;
use crate::sync::{AtomicU64, fence};
use crate::waker::Waker;

#[derive(Default)]
struct Owner {
    waker: Waker,
    clock: AtomicU64,
    /// The clocks that parked threads wait for.
    parked: Mutex<Vec<u64>>,
}

impl Owner {
    fn park(&self, wanted: u64) {
        let mut parked = self.parked.lock().unwrap();
        self.waker.want_parked(wanted);
        // loom would let the load pass the one before it, as x86 does not.
        fence(SeqCst);
        parked.extend((self.clock.load(SeqCst) < wanted).then_some(wanted));
    }

    fn pass(&self, clock: u64) {
        self.clock.store(clock, SeqCst);
        if self.waker.wanted() <= clock && self.waker.wake() {
            let mut parked = self.parked.lock().unwrap();
            parked.retain(|&wanted| wanted > clock);
            parked.iter().min().into_iter().for_each(|&next| self.waker.want_parked(next));
        }
    }
}

/// The owner passes the clocks 1 and 2, and then waits for something itself, so no later wake-up makes up for a lost one.
fn model(preemptions: usize, parking: &'static [u64], spinning: &'static [u64]) {
    explore(preemptions, move || {
        let owner = Rc::new(Owner::default());
        owner.waker.reset();
        let start = |wanted: u64, wait: fn(&Owner, u64)| {
            let owner = owner.clone();
            thread::spawn(move || wait(&owner, wanted))
        };
        let parkers = parking.iter().map(|&wanted| start(wanted, Owner::park));
        let spinners = spinning.iter().map(|&wanted| start(wanted, |owner, wanted| _ = owner.waker.want(wanted)));
        let waiters: Vec<_> = parkers.chain(spinners).collect();
        (1..=2).for_each(|clock| owner.pass(clock));
        waiters.into_iter().for_each(|waiter| waiter.join().unwrap());
        assert_eq!(*owner.parked.lock().unwrap(), []);
    });
}

#[test]
fn a_parked_thread_is_released() {
    model(4, &[2], &[]);
}

#[test]
fn a_wake_up_for_one_does_not_lose_the_next() {
    model(5, &[1, 2], &[]);
}

#[test]
fn nor_does_a_wake_up_for_one_that_only_spins() {
    model(5, &[2], &[1]);
}
