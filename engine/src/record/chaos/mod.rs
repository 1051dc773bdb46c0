//! Runs threads one at a time, under the schedule that the tracer's `Plan` describes.
//!
//! The thread with the highest priority has the one seat. At each *scheduling point* the strategy may change the
//! running thread's priority. Points are the shim's calls, system calls, and the instructions that `learn` has seen
//! sharing memory. A thread is only ever delayed, so every schedule is one that Linux could have produced.

mod learn;
mod server;
mod strategy;

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};

use ditto_format::shared::hunt::{BUCKETS, Hunt, Plan, Strategy};
use ditto_format::shared::{activity, state};
use ditto_format::shim::{Call, Marker, Phase};
use ditto_rewriter::context::Gpr;

pub use learn::is_watched;
pub use server::note_fragment;
use strategy::{Delay, Visit};

use super::Recorder;
use crate::host::sys::{self, MICROSECOND};
use crate::host::tracer::{settings, shared};
use crate::order::scheduler::{self, Courtesy, Waiter};
use crate::random::Random;

/// Patience is halved whenever it runs out, so that a program which spins a lot still ends. This is its floor.
const LEAST_PATIENCE: u64 = 2 * super::PERIOD;
/// Time for a thread that is inside the kernel to come back, in microseconds, when a held thread has nobody to yield to.
const KERNEL_GRACE: u32 = 150;

/// The keys of sites that are not code.
const THREAD_START: u64 = 1;
const FIRST_SYSTEM_CALL: u64 = 2;

static SCHEDULING: AtomicBool = AtomicBool::new(false);
/// Drawn priorities are positive. A thread that is demoted gets the next negative one.
static LOWEST: AtomicI64 = AtomicI64::new(0);
static IMPATIENCE: AtomicU32 = AtomicU32::new(0);

fn hunt() -> &'static Hunt {
    &shared().hunt
}

/// Puts the current plan into effect, in a process with one thread that has no seat yet.
pub fn begin() {
    let scheduling =
        settings().scheduled && hunt().plan().strategy != Strategy::Parallel && !hunt().relented.load(Relaxed);
    set_scheduling(scheduling);
}

fn set_scheduling(scheduling: bool) {
    SCHEDULING.store(scheduling, Relaxed);
    scheduler::set_ranked(scheduling);
    scheduler::set_seats(if scheduling { 1 } else { settings().cores });
}

/// One thread's part in the schedule.
pub struct Chaos {
    plan: Plan,
    random: Random,
    /// Inside a call that the shim has reported, whose own accesses are of no interest.
    in_library: bool,
    locks: u32,
    /// What is to happen once the instruction or call under way is over.
    afterwards: Option<Delay>,
    /// Instructions run, or their worth in visits to the engine, since another thread last ran.
    stint: u64,
}

impl Chaos {
    /// The state for a new thread, whose first priority it draws. `salt` tells it from the others.
    pub fn new(waiter: &Waiter, salt: u64) -> Option<alloc::boxed::Box<Self>> {
        SCHEDULING.load(Relaxed).then(|| {
            let plan = hunt().plan();
            let mut random = Random::new(Random::new(plan.seed).next() ^ salt << 32);
            waiter.priority.store(strategy::draw(&mut random), Relaxed);
            Self { plan, random, in_library: false, locks: 0, afterwards: None, stint: 0 }.into()
        })
    }

    /// Which of the sleepers on a futex to wake.
    pub fn choose(&mut self, count: usize) -> usize {
        self.random.below(count as u64) as usize
    }
}

fn bucket(address: u64) -> usize {
    ((address >> 2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize % BUCKETS
}

impl Recorder {
    /// A scheduling point, before the instruction or call of `site` with this address.
    fn visit(&mut self, site: Option<u16>, address: u64) {
        let Some(chaos) = &mut self.chaos else { return };
        let bucket = bucket(address);
        let count = site.map_or(0, |site| hunt().sites[usize::from(site)].visits[bucket].fetch_add(1, Relaxed) + 1);
        let visit =
            Visit { site, bucket: bucket as u8, count: count.into(), step: hunt().steps.fetch_add(1, Relaxed) + 1 };
        let (before, after) = strategy::decide(&chaos.plan, visit, &mut chaos.random);
        chaos.afterwards = after.or(chaos.afterwards);
        self.reschedule(before);
    }

    /// Applies `delay`, and lets the thread with the highest priority run.
    fn reschedule(&mut self, delay: Option<Delay>) {
        let Some(chaos) = &mut self.chaos else { return };
        let (priority, starvation) = (&self.order.waiter().priority, chaos.plan.starvation);
        match delay {
            Some(Delay::Redraw) => priority.store(strategy::draw(&mut chaos.random), Relaxed),
            Some(Delay::Demote | Delay::Hold) => priority.store(LOWEST.fetch_sub(1, Relaxed) - 1, Relaxed),
            Some(Delay::Starve) => self.starve(starvation),
            None => {}
        }
        if self.give_way(Courtesy::ToHigherPriority) {
            self.chaos.iter_mut().for_each(|chaos| chaos.stint = 0);
        } else if delay == Some(Delay::Hold) && self.others_are_awake() {
            self.away(|_| sys::sleep(KERNEL_GRACE));
            self.reschedule(None);
        }
    }

    /// Whether any other thread of the recording could still do something without this one.
    fn others_are_awake(&self) -> bool {
        let mut others =
            shared().used_records().iter().filter(|record| !core::ptr::eq(*record, self.order.log.line.record));
        others.any(|record| {
            matches!(record.state.load(Relaxed), state::CLAIMED | state::LIVE)
                && record.activity.load(Relaxed) != activity::ASLEEP
        })
    }

    /// Stays off the CPU, as on a loaded machine, for as long as others can go on without this thread.
    fn starve(&mut self, ticks: u64) {
        let end = sys::ticks() + ticks;
        self.begin_rest();
        self.order.leave();
        while sys::ticks() < end
            && self.others_are_awake()
            && !hunt().relented.load(Relaxed)
            && !shared().ending.load(Relaxed)
        {
            sys::sleep(((ticks / MICROSECOND / 16) as u32).clamp(100, 2000));
        }
        self.join();
        self.end_rest();
    }

    pub(super) fn chaos_at_start(&mut self) {
        if self.chaos.is_some() {
            self.visit(learn::own_site(THREAD_START), 0);
        }
    }

    /// Before each system call.
    pub(super) fn chaos_at_call(&mut self, number: u32, first_argument: u64) {
        if self.chaos.as_ref().is_some_and(|chaos| !chaos.in_library) {
            self.visit(learn::own_site(FIRST_SYSTEM_CALL + u64::from(number)), first_argument << 2);
        }
    }

    /// `sched_yield` says that the thread is waiting for another.
    pub(super) fn chaos_at_yield(&mut self) {
        self.chaos.iter().for_each(|_| self.order.waiter().priority.store(LOWEST.fetch_sub(1, Relaxed) - 1, Relaxed));
    }

    pub(super) fn chaos_at_marker(&mut self, Marker { call, phase }: Marker) {
        let (object, result, caller) =
            (self.machine.get(Gpr::RDI), self.machine.get(Gpr::RDX), self.machine.get(Gpr::RCX));
        self.order.log.line.record.calls.note(Marker { call, phase }, object, caller);
        let Some(chaos) = &mut self.chaos else { return };
        chaos.in_library = (phase == Phase::Before) != (call == Call::OnceRoutine);
        match (phase, call) {
            (Phase::Before, _) if call < Call::ClockGetTime => {
                let site = learn::own_site(learn::key(caller) ^ 1 << 62);
                self.visit(site, object);
            }
            (Phase::After, _) if call.takes_lock() && result == 0 => {
                chaos.locks += 1;
                learn::note_lock(object, self.order.log.thread);
            }
            (Phase::After, Call::MutexUnlock | Call::SpinUnlock | Call::RwLockUnlock) => {
                chaos.locks = chaos.locks.saturating_sub(1)
            }
            _ => {}
        }
    }

    /// Between two instructions, whenever the thread is in the engine.
    #[inline]
    pub(super) fn chaos_between(&mut self) {
        let Some(chaos) = &mut self.chaos else { return };
        if !chaos.in_library {
            let due = chaos.afterwards.take_if(|_| chaos.locks == 0 || !chaos.plan.outside_locks);
            self.reschedule(due);
        }
    }

    /// Whether the thread has to come back to the engine right after the next instruction.
    #[inline]
    pub(super) fn chaos_wants_stop(&self) -> bool {
        self.chaos.as_ref().is_some_and(|chaos| chaos.afterwards.is_some())
    }

    /// Once a period. A thread that has run for long may be spinning, and then must let the others go first.
    pub(super) fn chaos_periodically(&mut self) {
        if hunt().relented.load(Relaxed) {
            self.chaos = None;
            self.order.exact_grants = false;
            return set_scheduling(false);
        }
        let Some(chaos) = &mut self.chaos else { return };
        chaos.stint += super::PERIOD;
        let exhausted = chaos.stint >= chaos.plan.patience.unbounded_shr(IMPATIENCE.load(Relaxed)).max(LEAST_PATIENCE);
        if exhausted {
            chaos.stint = 0;
            IMPATIENCE.fetch_add(u32::from(scheduler::has_queue()), Relaxed);
        }
        self.reschedule(exhausted.then_some(Delay::Demote));
    }

    /// Runs `wait`, and notes how long it took: that is how long a thread may have to starve for it to matter.
    #[inline]
    pub(super) fn timing<T>(&mut self, wait: impl FnOnce(&mut Self) -> T) -> T {
        let start = settings().scheduled.then(sys::ticks);
        let result = wait(self);
        if let Some(start) = start {
            hunt().longest_wait.fetch_max(sys::ticks().saturating_sub(start), Relaxed);
        }
        result
    }

    /// Before an access that translated code has left to the engine.
    #[inline]
    pub(super) fn chaos_at_access(&mut self, pc: u64, address: u64, writes: bool) {
        let Some(chaos) = &self.chaos else { return };
        // A thread's own stack would use up the allowance of exact grants for little.
        let on_stack = address.wrapping_sub(self.machine.get(Gpr::RSP)).wrapping_add(128) < 4096;
        let (in_library, blind) = (chaos.in_library, chaos.plan.blind);
        self.order.exact_grants = !in_library && !on_stack && learn::may_look_closely();
        if in_library {
            return;
        }
        let (key, thread) = (learn::key(pc), self.order.log.thread);
        let site = hunt()
            .find(key)
            .or_else(|| learn::would_conflict(address, writes, thread).then(|| learn::site_at(key, pc)).flatten());
        if site.is_some() || blind && self.order.exact_grants {
            self.visit(site, address);
        }
        learn::note_access(address, writes, thread, pc, site);
    }
}
