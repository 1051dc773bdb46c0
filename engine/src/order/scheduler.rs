//! Hands out slots. Threads without one are parked at known positions.
//!
//! Permissions belong to slots, so a thread that moves has to fetch its whole working set again. The scheduler therefore
//! keeps each thread to its home slot, unless another would stand idle or the thread has waited long.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::slot::Slot;
use super::{Orderer, world};
use crate::host::lock::Mutex;
use crate::host::sys::{self, MICROSECOND, Scope};

/// Long enough to make a switch cheap, short enough that threads still interleave as they would under Linux.
const SLICE: u64 = 2000 * MICROSECOND;
/// A thread that has just woken is often on the critical path, and brief.
const SLICE_BEFORE_WOKEN: u64 = 250 * MICROSECOND;
/// After this long a thread takes any slot, which evens out the queues.
const HOMESICKNESS: u64 = 20_000 * MICROSECOND;

const WAITING: u32 = 0;
const ASLEEP: u32 = 1;
const GRANTED: u32 = 2;

/// A thread as others see it when they wake it.
#[derive(Default)]
pub struct Waiter {
    /// `WAITING`, `ASLEEP`, or `GRANTED` plus the slot's number.
    state: AtomicU32,
    /// One more than the number of the slot that it last had; zero before its first.
    home: AtomicUsize,
}

struct Queued {
    waiter: Arc<Waiter>,
    since: u64,
    preempted: bool,
}

static QUEUE: Mutex<VecDeque<Queued>> = Mutex::new(VecDeque::new());
/// The queue's length, raised a little early so that nobody frees a slot unnoticed.
static QUEUED: AtomicUsize = AtomicUsize::new(0);

impl Waiter {
    fn home(&self) -> Option<Slot> {
        self.home.load(Relaxed).checked_sub(1).map(Slot::numbered)
    }

    fn grant(&self, slot: Slot) {
        if self.state.swap(GRANTED + slot.number() as u32, Release) == ASLEEP {
            sys::futex_wake(&self.state, 1, Scope::Process);
        }
    }

    pub fn is_granted(&self) -> bool {
        self.state.load(Acquire) >= GRANTED
    }

    /// The futex word to sleep on and the value to expect, unless a slot has been granted.
    pub fn prepare_to_sleep(&self) -> Option<(&AtomicU32, u32)> {
        let before = self.state.compare_exchange(WAITING, ASLEEP, Acquire, Acquire).unwrap_or_else(|state| state);
        (before < GRANTED).then_some((&self.state, ASLEEP))
    }

    /// Gives the thread a free slot, or else a place in the queue.
    pub fn make_runnable(self: &Arc<Self>) {
        let slot = (QUEUED.load(SeqCst) == 0).then(|| take_free(self.home())).flatten().or_else(|| {
            let mut queue = QUEUE.lock();
            QUEUED.fetch_add(1, SeqCst);
            let slot = take_free(self.home());
            match slot {
                Some(_) => _ = QUEUED.fetch_sub(1, SeqCst),
                None => queue.push_back(Queued { waiter: self.clone(), since: sys::ticks(), preempted: false }),
            }
            slot
        });
        slot.into_iter().for_each(|slot| self.grant(slot));
    }
}

#[inline]
fn try_take(slot: Slot) -> bool {
    !slot.taken().load(SeqCst) && !slot.taken().swap(true, SeqCst)
}

fn take_free(home: Option<Slot>) -> Option<Slot> {
    home.into_iter().chain(Slot::all()).find(|&slot| try_take(slot))
}

/// The first thread in the queue that `slot` suits.
fn next_for(slot: Slot, queue: &VecDeque<Queued>, now: u64) -> Option<usize> {
    let suits = |queued: &Queued| {
        queued.waiter.home().is_none_or(|home| home == slot) || now.saturating_sub(queued.since) > HOMESICKNESS
    };
    queue.iter().position(suits)
}

/// Runs `fork` while no thread is inside the scheduler. If it returns zero, this is a child with every slot free.
pub fn across_fork(fork: impl FnOnce() -> i64) -> i64 {
    let mut queue = QUEUE.lock();
    let result = fork();
    if result == 0 {
        queue.clear();
        QUEUED.store(0, Relaxed);
        world::forget();
    }
    result
}

impl Orderer {
    pub fn waiter(&self) -> &Arc<Waiter> {
        &self.waiter
    }

    /// Gives up the slot, because the thread is going to block or end.
    #[inline]
    pub fn leave(&mut self) {
        let slot = self.slot;
        self.pause();
        slot.taken().store(false, SeqCst);
        if QUEUED.load(SeqCst) == 0 {
            return;
        }
        let mut queue = QUEUE.lock();
        if !queue.is_empty() && try_take(slot) {
            let index = next_for(slot, &queue, sys::ticks()).unwrap_or(0);
            let next = queue.remove(index).expect("the queue is not empty");
            QUEUED.fetch_sub(1, SeqCst);
            drop(queue);
            next.waiter.grant(slot);
        }
    }

    /// Gets a slot, waiting if all are taken.
    #[inline]
    pub fn join(&mut self) {
        if QUEUED.load(Relaxed) == 0 && self.waiter.home().is_some() && try_take(self.slot) {
            return self.settle_in(self.slot);
        }
        self.waiter.make_runnable();
        self.await_slot();
    }

    /// Waits for the slot that `Waiter::make_runnable` will bring.
    pub fn await_slot(&mut self) {
        while let Some((word, expected)) = self.waiter.prepare_to_sleep() {
            sys::futex_wait(word, expected, Scope::Process, None);
        }
        let slot = Slot::numbered((self.waiter.state.swap(WAITING, Acquire) - GRANTED) as usize);
        self.waiter.home.store(slot.number() + 1, Relaxed);
        self.running_since = None;
        self.settle_in(slot);
    }

    /// The slot's permissions came from its earlier threads, so this one follows the last of them.
    #[inline]
    fn settle_in(&mut self, slot: Slot) {
        self.slot = slot;
        self.resume();
        self.log.follow(slot.port().stamp());
    }

    /// Lets a waiting thread have the slot if it is that one's turn, or with `eagerly` in any case.
    /// Returns whether it did, and so whether this thread may now have another slot.
    pub fn give_way(&mut self, eagerly: bool) -> bool {
        if QUEUED.load(Relaxed) == 0 {
            return false;
        }
        let now = sys::ticks();
        let ran = now.saturating_sub(*self.running_since.get_or_insert(now));
        if ran < SLICE_BEFORE_WOKEN && !eagerly {
            return false;
        }
        let mut queue = QUEUE.lock();
        let due = |&index: &usize| eagerly || ran >= SLICE || !queue[index].preempted;
        // Threads that share a slot never meet in parallel, so one that has had a slot to itself for long mixes them up.
        let any = ((eagerly || ran > HOMESICKNESS) && !queue.is_empty()).then_some(0);
        let Some(next) = next_for(self.slot, &queue, now).filter(due).or(any).and_then(|index| queue.remove(index))
        else {
            return false;
        };
        // Once it is in the queue the thread may be given another slot, so it must be done with this one.
        self.pause();
        queue.push_back(Queued { waiter: self.waiter.clone(), since: now, preempted: true });
        drop(queue);
        next.waiter.grant(self.slot);
        self.await_slot();
        true
    }
}

/// Whether every slot is taken, so that a thread without one should leave the CPUs to others.
pub fn is_busy() -> bool {
    Slot::all().all(|slot| slot.taken().load(Relaxed))
}
