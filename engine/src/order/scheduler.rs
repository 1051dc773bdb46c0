//! Decides which threads run. There is a *seat* for each of `--cores`; threads without one are parked at known positions.
//!
//! There are more slots than seats, and a thread keeps to its own slot where it can. Moving to another would mean
//! fetching its whole working set again.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicUsize};

use ditto_format::shared::MAX_SLOTS;

use super::slot::Slot;
use super::steering::{self, Steering};
use super::{Orderer, truce, world};
use crate::host::cpus;
use crate::host::lock::{Mutex, Spinner};
use crate::host::sys::{self, MICROSECOND, Scope};

/// Long enough to make a switch cheap, short enough that threads still interleave as they would under Linux.
const SLICE: u64 = 3000 * MICROSECOND;
/// A thread that has just woken is often on the critical path, and brief.
const SLICE_BEFORE_WOKEN: u64 = 250 * MICROSECOND;

const NOWHERE: u32 = u32::MAX;

const WAITING: u32 = 0;
const ASLEEP: u32 = 1;
const GRANTED: u32 = 2;

#[repr(align(128))]
struct Seat {
    taken: AtomicBool,
    /// Where its thread was last seen.
    cpu: AtomicU32,
}

static SEATS: [Seat; MAX_SLOTS] =
    [const { Seat { taken: AtomicBool::new(false), cpu: AtomicU32::new(NOWHERE) } }; MAX_SLOTS];
static SEAT_COUNT: AtomicUsize = AtomicUsize::new(1);

/// Sets how many threads run at once. It may only be lowered while the process has one thread, in the first seat.
pub fn set_seats(count: u32) {
    SEAT_COUNT.store(count as usize, Relaxed);
}

fn seats() -> core::ops::Range<usize> {
    0..SEAT_COUNT.load(Relaxed)
}

#[inline(always)]
fn try_take(seat: usize) -> bool {
    !SEATS[seat].taken.load(SeqCst) && !SEATS[seat].taken.swap(true, SeqCst)
}

fn take_free() -> Option<usize> {
    seats().find(|&seat| try_take(seat))
}

/// A thread as others see it when they wake it.
#[derive(Default)]
pub struct Waiter {
    /// `WAITING`, `ASLEEP`, or `GRANTED` plus the seat's number.
    state: AtomicU32,
    /// The highest gets the next seat, and of equals the one that has waited longest. All are zero but under `chaos`.
    pub priority: AtomicI64,
    pub steering: Steering,
}

struct Queued {
    waiter: Arc<Waiter>,
    preempted: bool,
}

static QUEUE: Mutex<VecDeque<Queued>> = Mutex::new(VecDeque::new());
/// The queue's length, raised a little early so that nobody frees a seat unnoticed.
static QUEUED: AtomicUsize = AtomicUsize::new(0);
/// Whether priorities count.
static RANKED: AtomicBool = AtomicBool::new(false);

pub fn set_ranked(ranked: bool) {
    RANKED.store(ranked, Relaxed);
}

/// Where in the queue the thread is whose turn is next.
fn next_in(queue: &VecDeque<Queued>) -> Option<usize> {
    let count = if RANKED.load(Relaxed) { queue.len() } else { queue.len().min(1) };
    (0..count).rev().max_by_key(|&index| queue[index].waiter.priority.load(Relaxed))
}

impl Waiter {
    fn grant(&self, seat: usize) {
        if self.state.load(Relaxed) == ASLEEP {
            let others = seats().filter(|&other| other != seat && SEATS[other].taken.load(Relaxed));
            self.steering.away_from(others.map(|other| SEATS[other].cpu.load(Relaxed)));
        }
        if self.state.swap(GRANTED + seat as u32, Release) == ASLEEP {
            sys::futex_wake(&self.state, 1, Scope::Process);
        }
    }

    /// With a CPU to spare, a short wait is cheaper spun than slept.
    pub fn spin_for_seat(&self, interrupted: impl Fn() -> bool) {
        static SPINNER: Spinner = Spinner::new();
        if RANKED.load(Relaxed) || seats().any(|seat| !SEATS[seat].taken.load(Relaxed)) {
            SPINNER.until(|| self.state.load(Acquire) >= GRANTED || interrupted());
        }
    }

    /// The futex word to sleep on and the value to expect, unless a seat has been granted.
    pub fn prepare_to_sleep(&self) -> Option<(&AtomicU32, u32)> {
        let before = self.state.compare_exchange(WAITING, ASLEEP, Acquire, Acquire).unwrap_or_else(|state| state);
        (before < GRANTED).then_some((&self.state, ASLEEP))
    }

    /// Gives the thread a free seat, or else a place in the queue.
    pub fn make_runnable(self: &Arc<Self>) {
        let seat = (QUEUED.load(SeqCst) == 0).then(take_free).flatten().or_else(|| {
            let mut queue = QUEUE.lock();
            QUEUED.fetch_add(1, SeqCst);
            let seat = take_free();
            match seat {
                Some(_) => _ = QUEUED.fetch_sub(1, SeqCst),
                None => queue.push_back(Queued { waiter: self.clone(), preempted: false }),
            }
            seat
        });
        seat.into_iter().for_each(|seat| self.grant(seat));
    }
}

/// Gives `seat`, if it is free, to the next thread in the queue.
fn offer(seat: usize) {
    let mut queue = QUEUE.lock();
    if let Some(next) = next_in(&queue).filter(|_| try_take(seat)).and_then(|index| queue.remove(index)) {
        QUEUED.fetch_sub(1, SeqCst);
        drop(queue);
        next.waiter.grant(seat);
    }
}

/// Runs `fork` while no thread is inside the scheduler. If it returns zero, this is a child with every seat free.
pub fn across_fork(fork: impl FnOnce() -> i64) -> i64 {
    let mut queue = QUEUE.lock();
    let result = fork();
    if result == 0 {
        queue.clear();
        QUEUED.store(0, Relaxed);
        SEATS.iter().filter(|seat| seat.taken.load(Relaxed)).for_each(|seat| seat.taken.store(false, Relaxed));
        world::forget();
        truce::forget();
        steering::forget();
        Slot::forget_all();
    }
    result
}

/// When the running thread should let a queued one have its seat.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Courtesy {
    Always,
    AfterSlice,
    ToHigherPriority,
}

impl Orderer {
    pub fn waiter(&self) -> &Arc<Waiter> {
        &self.waiter
    }

    /// Gives up the seat, because the thread is going to block or end.
    #[inline(always)]
    pub fn leave(&mut self) {
        // Whoever takes the slot waits for the pause, whose locked instruction is the fence for the seat too.
        self.slot.release();
        SEATS[self.seat].taken.store(false, Release);
        self.pause();
        self.truce.end_turn();
        if QUEUED.load(SeqCst) > 0 {
            offer(self.seat);
        }
    }

    /// Gives up the slot but not the seat.
    pub(super) fn leave_slot(&mut self) {
        self.pause();
        self.slot.release();
        self.truce.end_turn();
    }

    /// Gets a seat, waiting if all are taken.
    #[inline(always)]
    pub fn join(&mut self) {
        if QUEUED.load(Relaxed) == 0 && try_take(self.seat) {
            return self.take_slot();
        }
        self.waiter.make_runnable();
        self.await_seat();
    }

    /// Waits for the seat that `Waiter::make_runnable` will bring.
    pub fn await_seat(&mut self) {
        while let Some((word, expected)) = self.waiter.prepare_to_sleep() {
            sys::futex_wait(word, expected, Scope::Process, None);
        }
        self.seat = (self.waiter.state.swap(WAITING, Acquire) - GRANTED) as usize;
        self.running_since = None;
        self.waiter.steering.undo();
        self.take_slot();
        self.note_cpu();
    }

    /// Tells others where this thread runs, so that they neither wake a thread there nor spin there for this one.
    pub fn note_cpu(&self) {
        let cpu = cpus::current().unwrap_or(NOWHERE);
        for place in [&SEATS[self.seat].cpu, self.slot.cpu()].into_iter().filter(|place| place.load(Relaxed) != cpu) {
            place.store(cpu, Relaxed);
        }
    }

    /// The slot's permissions came from its earlier threads, so this one follows the last of them.
    #[inline(always)]
    pub(super) fn take_slot(&mut self) {
        if self.truce.is_on() {
            self.take_turn();
        } else if !(self.has_home && self.slot.try_take()) {
            self.move_house();
        }
        self.resume();
        if self.slot.port().publisher() != self.log.thread {
            self.follow_slot();
        }
    }

    #[inline(never)]
    fn follow_slot(&mut self) {
        self.log.follow(self.slot.port().stamp());
    }

    #[cold]
    fn move_house(&mut self) {
        self.move_out();
        (self.slot, self.has_home) = (Slot::take_least_used(), true);
    }

    /// Says that the thread will not come back to its slot.
    pub fn move_out(&mut self) {
        if core::mem::take(&mut self.has_home) {
            self.slot.lose_resident();
        }
    }

    /// Lets the next thread in the queue have the seat, if `courtesy` says so.
    /// Returns whether it did, and so whether this thread may now have another slot.
    pub fn give_way(&mut self, courtesy: Courtesy) -> bool {
        if QUEUED.load(Relaxed) == 0 {
            return false;
        }
        let mut ran = 0;
        if courtesy == Courtesy::AfterSlice {
            // Seats are added when a schedule is given up.
            seats().filter(|&seat| !SEATS[seat].taken.load(Relaxed)).for_each(offer);
            let now = sys::ticks();
            ran = now.saturating_sub(*self.running_since.get_or_insert(now));
        }
        let mut queue = QUEUE.lock();
        let due = |&index: &usize| match courtesy {
            Courtesy::Always => true,
            Courtesy::AfterSlice => {
                ran >= SLICE || ran >= SLICE_BEFORE_WOKEN && queue.iter().any(|queued| !queued.preempted)
            }
            Courtesy::ToHigherPriority => {
                queue[index].waiter.priority.load(Relaxed) > self.waiter.priority.load(Relaxed)
            }
        };
        let Some(next) = next_in(&queue).filter(due).and_then(|index| queue.remove(index)) else { return false };
        self.leave_slot();
        queue.push_back(Queued { waiter: self.waiter.clone(), preempted: true });
        drop(queue);
        next.waiter.grant(self.seat);
        if courtesy == Courtesy::ToHigherPriority {
            self.waiter.spin_for_seat(|| false);
        }
        self.await_seat();
        true
    }
}

pub fn has_queue() -> bool {
    QUEUED.load(Relaxed) > 0
}
