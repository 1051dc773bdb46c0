//! A *seat* is the right to run. There is one for each of `--cores`; threads without one are parked at known positions.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicUsize};

use ditto_format::shared::MAX_SLOTS;

use super::steering::Steering;
use crate::host::lock::{Mutex, Spinner};
use crate::host::per_process::per_process;
use crate::host::sys::{self, Scope};

/// In place of a CPU's number.
pub const NOWHERE: u32 = u32::MAX;

const WAITING: u32 = 0;
const ASLEEP: u32 = 1;
const GRANTED: u32 = 2;

#[repr(align(128))]
struct Place {
    taken: AtomicBool,
    /// Where its thread was last seen.
    cpu: AtomicU32,
}

per_process! {
    static SEATS: [Place; MAX_SLOTS] = [const { Place { taken: AtomicBool::new(false), cpu: AtomicU32::new(NOWHERE) } }; _];
    static QUEUE: Mutex<VecDeque<Queued>> = Mutex::new(VecDeque::new());
    /// The queue's length, raised a little early so that nobody frees a seat unnoticed.
    static QUEUED: AtomicUsize = AtomicUsize::new(0);
}
static SEAT_COUNT: AtomicUsize = AtomicUsize::new(1);

/// Sets how many threads run at once. It may only be lowered while the process has one thread, in the first seat.
pub fn set_count(count: u32) {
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
    /// The highest gets the next seat, and of equals the one that has waited longest. All are zero but in a serial schedule.
    pub priority: AtomicI64,
    pub steering: Steering,
}

struct Queued {
    waiter: Arc<Waiter>,
    preempted: bool,
}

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

    /// With a CPU to spare, a short wait is cheaper spun than slept. Spinning for longer gains nothing.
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
        if let Some(seat) = seat {
            self.grant(seat);
        }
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

/// Seats are added when a schedule is given up, and then somebody has to hand them out.
pub fn offer_free() {
    seats().filter(|&seat| !SEATS[seat].taken.load(Relaxed)).for_each(offer);
}

/// When the running thread lets the next in the queue have its seat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Courtesy {
    Always,
    /// If any thread in the queue has just woken.
    ToWoken,
    ToHigherPriority,
}

/// The seat that a thread has, or last had.
pub struct Seat {
    number: usize,
    pub waiter: Arc<Waiter>,
}

impl Seat {
    /// The thread starts without it.
    pub fn new(waiter: Arc<Waiter>) -> Self {
        Self { number: 0, waiter }
    }

    /// Frees the seat. A fence and then `pass_on` must follow.
    #[inline(always)]
    pub fn release(&self) {
        SEATS[self.number].taken.store(false, Release);
    }

    #[inline(always)]
    pub fn pass_on(&self) {
        if QUEUED.load(SeqCst) > 0 {
            offer(self.number);
        }
    }

    /// Takes the same seat again, if it is free and nobody is waiting.
    #[inline(always)]
    pub fn try_retake(&self) -> bool {
        !has_queue() && try_take(self.number)
    }

    /// Waits for the seat that `Waiter::make_runnable` will bring.
    pub fn wait(&mut self) {
        while let Some((word, expected)) = self.waiter.prepare_to_sleep() {
            sys::futex_wait(word, expected, Scope::Process, None);
        }
        self.number = (self.waiter.state.swap(WAITING, Acquire) - GRANTED) as usize;
        self.waiter.steering.undo();
    }

    /// Where its thread was last seen, so that no other is woken there.
    pub fn cpu(&self) -> &'static AtomicU32 {
        &SEATS[self.number].cpu
    }

    /// If `courtesy` says so: calls `leave`, changes places with the next in the queue, and returns true. `wait` must follow.
    pub fn give_way(&self, courtesy: Courtesy, leave: impl FnOnce()) -> bool {
        if !has_queue() {
            return false;
        }
        let mut queue = QUEUE.lock();
        let due = |&index: &usize| match courtesy {
            Courtesy::Always => true,
            Courtesy::ToWoken => queue.iter().any(|queued| !queued.preempted),
            Courtesy::ToHigherPriority => {
                queue[index].waiter.priority.load(Relaxed) > self.waiter.priority.load(Relaxed)
            }
        };
        let Some(next) = next_in(&queue).filter(due).and_then(|index| queue.remove(index)) else { return false };
        leave();
        queue.push_back(Queued { waiter: self.waiter.clone(), preempted: true });
        drop(queue);
        next.waiter.grant(self.number);
        if courtesy == Courtesy::ToHigherPriority {
            self.waiter.spin_for_seat(|| false);
        }
        true
    }
}

#[inline(always)]
pub fn has_queue() -> bool {
    QUEUED.load(Relaxed) > 0
}
