//! A *seat* is the right to run. There is one for each of `--cores`; threads without one are parked at known positions.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use ditto_format::shared::MAX_SLOTS;

use super::steering::Steering;
use crate::host::lock::{Mutex, Spinner};
use crate::host::per_process::per_process;
use crate::host::sys::{self, Scope};
use crate::host::tracer::settings;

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

fn seats() -> core::ops::Range<usize> {
    0..settings().cores as usize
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
    pub steering: Steering,
}

struct Queued {
    waiter: Arc<Waiter>,
    preempted: bool,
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
        if seats().any(|seat| !SEATS[seat].taken.load(Relaxed)) {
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
    if let Some(next) = queue.pop_front_if(|_| try_take(seat)) {
        QUEUED.fetch_sub(1, SeqCst);
        drop(queue);
        next.waiter.grant(seat);
    }
}

/// When the running thread lets the next in the queue have its seat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Courtesy {
    Always,
    /// If any thread in the queue has just woken.
    ToWoken,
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
        let is_due = courtesy == Courtesy::Always || queue.iter().any(|queued| !queued.preempted);
        let Some(next) = queue.pop_front_if(|_| is_due) else { return false };
        leave();
        queue.push_back(Queued { waiter: self.waiter.clone(), preempted: true });
        drop(queue);
        next.waiter.grant(self.number);
        true
    }
}

#[inline(always)]
pub fn has_queue() -> bool {
    QUEUED.load(Relaxed) > 0
}
