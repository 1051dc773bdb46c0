//! Runs threads one at a time, under the schedule that the tracer's `Plan` describes.
//!
//! The thread with the highest priority has the one seat. At each *scheduling point* the strategy may change the
//! running thread's priority. Those points are the shim's calls, system calls, and the instructions that `learn` has
//! seen sharing memory. A thread is only ever delayed, so every schedule is one that Linux could have produced.

pub mod learn;
mod strategy;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicI64, AtomicU32};

use ditto_format::layout::PAGE;
use ditto_format::shared::Mode;
use ditto_format::shared::hunt::{BUCKETS, Hunt, MAX_SITES, Plan, Strategy};
use ditto_format::shim::{Call, Marker, Phase};
use ditto_format::{GuestAddress, Instructions, ThreadId};

use super::seats::{self, Courtesy, Waiter};
use super::{Decision, Needs, PERIOD, Parallel, Point, Scheduler, has_other_threads};
use crate::host::sys;
use crate::host::tracer::{settings, shared};
use crate::random::Random;
use strategy::{Delay, Visit};

/// The spin limit is halved whenever a thread reaches it, so that a program which spins a lot still ends. This is its floor.
const LEAST_SPIN_LIMIT: u64 = 2 * PERIOD.0;
/// A site that is visited this often for one bucket of addresses, which takes about a millisecond, is hot.
const HOT_VISITS: u32 = 4096;
/// A sequel lists a site's first visits, and few of the later ones, so that a loop does not fill it.
const SEQUEL_VISITS: u32 = 32;
/// Threads that each start another and end can keep the rest waiting for ever, so one in this many starts last.
const ANCESTORS: u32 = 32;

/// The keys of sites that are not code.
const THREAD_START: u64 = 1;
const FIRST_SYSTEM_CALL: u64 = 2;
/// A call in a process with one thread is a site apart. Most are a loader's or a shell's, and of little interest.
const FIRST_LONE_SYSTEM_CALL: u64 = 1 << 16;

static IS_ON: AtomicBool = AtomicBool::new(false);
static PROCESS: Common = Common::new();

/// What the threads of a process have in common.
struct Common {
    /// Drawn priorities are positive. A thread that is demoted gets the next negative one.
    lowest: AtomicI64,
    /// How often the spin limit has been halved.
    halvings: AtomicU32,
    /// Whether `Strategy::Pair` has seen the visit that it was holding threads for.
    is_paired: AtomicBool,
    /// The hot sites whose code has been translated anew.
    retranslated: [AtomicBool; MAX_SITES],
}

impl Common {
    const fn new() -> Self {
        Self {
            lowest: AtomicI64::new(0),
            halvings: AtomicU32::new(0),
            is_paired: AtomicBool::new(false),
            retranslated: [const { AtomicBool::new(false) }; _],
        }
    }
}

/// Puts the current plan into effect, in a process with one thread that has no seat yet, and returns its scheduler.
pub fn begin(thread: ThreadId, waiter: &Arc<Waiter>) -> Box<dyn Scheduler> {
    turn_on(settings().mode == Mode::Scheduled && shared().hunt.plan().strategy != Strategy::Parallel);
    scheduler(thread, waiter, 0)
}

fn turn_on(is_on: bool) {
    IS_ON.store(is_on, Relaxed);
    seats::set_ranked(is_on);
    seats::set_count(if is_on { 1 } else { settings().cores });
}

/// The scheduler for a thread with so many ancestors: a serial one while a plan is in effect.
pub fn scheduler(thread: ThreadId, waiter: &Arc<Waiter>, ancestors: u32) -> Box<dyn Scheduler> {
    if IS_ON.load(Relaxed) && shared().hunt.relented.load(Relaxed) {
        turn_on(false);
    }
    match IS_ON.load(Relaxed) {
        true => Box::new(Serial::new(&shared().hunt, &PROCESS, thread, waiter.clone(), ancestors)),
        false => Box::new(Parallel::new(sys::ticks().0)),
    }
}

/// Only the place in the page counts, since that is the same wherever the program is loaded.
fn bucket(address: u64) -> usize {
    (((address % PAGE) >> 2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize % BUCKETS
}

struct Serial {
    hunt: &'static Hunt,
    common: &'static Common,
    plan: Plan,
    thread: ThreadId,
    waiter: Arc<Waiter>,
    ancestors: u32,
    random: Random,
    /// Inside a call that the shim has reported, whose own accesses are of no interest.
    in_library: bool,
    locks: u32,
    /// The site of the call that took the outermost of them.
    guard: Option<u16>,
    /// What is to happen once the instruction or call under way is over.
    afterwards: Option<Delay>,
    /// Instructions run, or their worth in visits to the engine, since another thread last ran.
    stint: Instructions,
    /// The same since the thread began.
    effort: Instructions,
    contests: u64,
    /// A site that has just become hot, and whose code still stops there.
    hot_code: Option<u64>,
    /// The access that the thread makes once it has carried out the last decision.
    access: Option<learn::Touch>,
    exact_grants: bool,
}

impl Serial {
    /// Draws the thread's first priority.
    fn new(
        hunt: &'static Hunt,
        common: &'static Common,
        thread: ThreadId,
        waiter: Arc<Waiter>,
        ancestors: u32,
    ) -> Self {
        let plan = hunt.plan();
        let mut serial = Self {
            hunt,
            common,
            plan,
            thread,
            waiter,
            ancestors,
            random: Random::new(Random::new(plan.seed).next() ^ u64::from(thread.0) << 32),
            in_library: false,
            locks: 0,
            guard: None,
            afterwards: None,
            stint: Instructions(0),
            effort: Instructions(0),
            contests: 0,
            hot_code: None,
            access: None,
            exact_grants: false,
        };
        serial.apply(Some(if ancestors % ANCESTORS == ANCESTORS - 1 { Delay::Demote } else { Delay::Redraw }));
        serial
    }

    /// Applies `delay`, and lets the thread with the highest priority run.
    fn apply(&mut self, delay: Option<Delay>) -> Decision {
        let priority = &self.waiter.priority;
        match delay {
            Some(Delay::Redraw) => priority.store((self.random.next() >> 1) as i64, Relaxed),
            Some(Delay::Demote | Delay::Hold) => priority.store(self.common.lowest.fetch_sub(1, Relaxed) - 1, Relaxed),
            Some(Delay::Starve) => return Decision::Starve(self.plan.starvation),
            None => {}
        }
        if delay == Some(Delay::Hold) {
            self.hunt.begin_sequel();
            return Decision::Hold;
        }
        Decision::GiveWay(Courtesy::ToHigherPriority)
    }

    /// A scheduling point, before the instruction or call of `site` with this address.
    fn visit(&mut self, site: Option<u16>, address: u64, competes: bool) -> Decision {
        let (sites, bucket) = (&self.hunt.sites, bucket(address));
        let count = site.map_or(0, |site| sites[usize::from(site)].visits[bucket].fetch_add(1, Relaxed) + 1);
        let own_site = site.filter(|&site| sites[usize::from(site)].is_own.load(Relaxed));
        let is_contest = competes && own_site.is_some();
        self.contests += u64::from(is_contest);
        let (step, contest) = (self.hunt.steps.fetch_add(1, Relaxed) + 1, if is_contest { self.contests } else { 0 });
        let visit = Visit { site, bucket: bucket as u8, count: count.into(), step, contest };
        if let Some(site) = own_site
            && (count <= SEQUEL_VISITS || count.is_power_of_two())
        {
            self.hunt.extend_sequel(site, visit.bucket, count);
        }
        let (before, after) = strategy::decide(&self.plan, visit, &self.common.is_paired, &mut self.random);
        self.afterwards = after.or(self.afterwards);
        self.apply(before)
    }

    fn at_call(&mut self, number: u32, first_argument: u64) -> Decision {
        let site = match has_other_threads() {
            false => self.hunt.learn(FIRST_LONE_SYSTEM_CALL + u64::from(number)),
            true => learn::own_site(self.hunt, FIRST_SYSTEM_CALL + u64::from(number)),
        };
        self.visit(site, first_argument << 2, false)
    }

    fn at_marker(&mut self, Marker { call, phase }: Marker, object: u64, caller: u64, result: u64) -> Decision {
        self.in_library = (phase == Phase::Before) != (call == Call::OnceRoutine);
        match (phase, call) {
            (Phase::Before, _) if call < Call::ClockGetTime => {
                let site = learn::own_site(self.hunt, learn::key(caller) ^ 1 << 62);
                if self.locks == 0 {
                    self.guard = site;
                }
                return self.visit(site, object, call.takes_lock());
            }
            (Phase::After, _) if call.takes_lock() && result == 0 => {
                self.locks += 1;
                learn::note_lock(self.hunt, object, self.thread);
            }
            (Phase::After, Call::MutexUnlock | Call::SpinUnlock | Call::RwLockUnlock) => {
                self.locks = self.locks.saturating_sub(1)
            }
            _ => {}
        }
        Decision::RunOn
    }

    fn at_access(&mut self, pc: u64, address: u64, writes: bool, stack_pointer: u64) -> Decision {
        // Exact grants would cost much on a thread's own stack, for little.
        let on_stack = address.wrapping_sub(stack_pointer).wrapping_add(128) < 4096;
        // A lock must not bring along the variables beside it.
        self.exact_grants =
            !on_stack && (self.in_library || learn::may_look_closely(pc, address, self.plan.close_looks));
        if self.in_library {
            return Decision::RunOn;
        }
        let key = learn::key(pc);
        let is_site = self.hunt.find(key).is_some() || learn::would_conflict(address, writes, self.thread);
        let site = is_site.then(|| learn::site_at(self.hunt, key, pc)).flatten();
        if let Some(row) = site.map(usize::from) {
            let known = &self.hunt.sites[row];
            known.guard.store(self.guard.filter(|_| self.locks > 0).map_or(0, |guard| u32::from(guard) + 1), Relaxed);
            if known.visits[bucket(address)].load(Relaxed) >= HOT_VISITS
                && self.hot_code.is_none()
                && !self.common.retranslated[row].swap(true, Relaxed)
            {
                known.is_hot.store(true, Relaxed);
                self.hot_code = Some(pc);
            }
        }
        self.access = Some(learn::Touch { address, writes, pc, site });
        if site.is_none() && !(self.plan.blind && self.exact_grants) {
            return Decision::RunOn;
        }
        // Under a lock, the others would only queue up for it.
        self.visit(site, address, self.locks == 0)
    }

    /// A thread that has run for long may be spinning, and then must let the others go first.
    fn at_period(&mut self, has_queue: bool) -> Decision {
        if self.hunt.relented.load(Relaxed) {
            return Decision::GiveUp;
        }
        self.stint += PERIOD;
        self.effort += PERIOD;
        self.hunt.effort.fetch_max(self.effort.0, Relaxed);
        let limit = self.plan.spin_limit.0.unbounded_shr(self.common.halvings.load(Relaxed)).max(LEAST_SPIN_LIMIT);
        let spins = self.stint.0 >= limit;
        if spins {
            self.stint = Instructions(0);
            self.common.halvings.fetch_add(has_queue.into(), Relaxed);
        }
        self.apply(spins.then_some(Delay::Demote))
    }
}

impl Scheduler for Serial {
    fn decide(&mut self, point: Point) -> Decision {
        match point {
            Point::Period { has_queue, .. } => self.at_period(has_queue),
            // The thread says that it is waiting for another.
            Point::Yield => {
                self.apply(Some(Delay::Demote));
                Decision::Yield
            }
            Point::Start => self.visit(learn::own_site(self.hunt, THREAD_START), 0, false),
            Point::Between | Point::Call { .. } if self.in_library => Decision::RunOn,
            Point::Between if let Some(pc) = self.hot_code.take() => Decision::Retranslate(GuestAddress(pc)),
            Point::Between => {
                let due = self.afterwards.take_if(|_| self.locks == 0 || !self.plan.outside_locks);
                self.apply(due)
            }
            Point::Call { number, first_argument } => self.at_call(number, first_argument),
            Point::Marker { marker, object, caller, result } => self.at_marker(marker, object.0, caller.0, result),
            Point::Access { pc, address, writes, stack_pointer } => {
                self.at_access(pc.0, address.0, writes, stack_pointer.0)
            }
        }
    }

    fn decided(&mut self, gave_way: bool) {
        if gave_way {
            self.stint = Instructions(0);
        }
        if let Some(access) = self.access.take() {
            learn::note_access(self.hunt, access, self.thread);
        }
    }

    fn choose(&mut self, sleepers: usize) -> usize {
        self.random.below(sleepers as u64) as usize
    }

    fn child(&self, thread: ThreadId, waiter: &Arc<Waiter>) -> Box<dyn Scheduler> {
        scheduler(thread, waiter, self.ancestors.wrapping_add(1))
    }

    fn is_serial(&self) -> bool {
        true
    }

    fn needs(&self) -> Needs {
        Needs {
            exact_grants: self.exact_grants,
            stop: self.afterwards.is_some(),
            own_slot: self.plan.keeps_slots_apart,
        }
    }
}
