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

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::shared::hunt::{BUCKETS, Hunt, MAX_SITES, Plan, Strategy};
use ditto_format::shared::{activity, state};
use ditto_format::shim::{Call, Marker, Phase};
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

pub use learn::is_watched;
pub use server::note_fragment;
use strategy::{Delay, Visit};

use super::{Recorder, THREADS};
use crate::cache;
use crate::host::sys;
use crate::host::tracer::{settings, shared};
use crate::order::scheduler::{self, Courtesy, Waiter};
use crate::random::Random;

/// Patience is halved whenever it runs out, so that a program which spins a lot still ends. This is its floor.
const LEAST_PATIENCE: u64 = 2 * super::PERIOD;
/// Time for a thread that is inside the kernel to come back, in microseconds, when a held thread has nobody to yield to.
const KERNEL_GRACE: u32 = 150;
/// A site that is visited this often for one bucket of addresses, which takes about a millisecond, is hot.
const HOT_VISITS: u32 = 4096;
/// A sequel lists a site's first visits, and few of the later ones, so that a loop does not fill it.
const SEQUEL_VISITS: u32 = 32;
/// The first and the longest of a starving thread's naps, in microseconds.
const NAPS: (u32, u32) = (100, 2000);

/// Threads that each start another and end can keep the rest waiting for ever, so one in this many starts last.
const GENERATIONS: u32 = 32;

/// The keys of sites that are not code.
const THREAD_START: u64 = 1;
const FIRST_SYSTEM_CALL: u64 = 2;
/// A call in a process with one thread is a site apart. Most are a loader's or a shell's, and of little interest.
const FIRST_LONE_SYSTEM_CALL: u64 = 1 << 16;

static SCHEDULING: AtomicBool = AtomicBool::new(false);
/// Drawn priorities are positive. A thread that is demoted gets the next negative one.
static LOWEST: AtomicI64 = AtomicI64::new(0);
static IMPATIENCE: AtomicU32 = AtomicU32::new(0);
/// The hot sites whose code this process has translated anew.
static RETRANSLATED: [AtomicBool; MAX_SITES] = [const { AtomicBool::new(false) }; MAX_SITES];

fn hunt() -> &'static Hunt {
    &shared().hunt
}

/// A priority below every other.
fn lowest() -> i64 {
    LOWEST.fetch_sub(1, Relaxed) - 1
}

/// Puts the current plan into effect, in a process with one thread that has no seat yet.
pub fn begin() {
    let scheduling = (settings().mode == ditto_format::shared::Mode::Scheduled)
        && hunt().plan().strategy != Strategy::Parallel
        && !hunt().relented.load(Relaxed);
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
    /// The site of the call that took the outermost of them.
    guard: Option<u16>,
    /// What is to happen once the instruction or call under way is over.
    afterwards: Option<Delay>,
    /// Instructions run, or their worth in visits to the engine, since another thread last ran.
    stint: u64,
    /// The same since the thread began.
    effort: u64,
    contests: u64,
    /// How many ancestors the thread has.
    generation: u32,
    /// A site that has just become hot, and whose code still stops there.
    hot_code: Option<u64>,
}

impl Chaos {
    /// The state for a new thread, whose first priority it draws. `salt` tells it from the others.
    pub fn new(waiter: &Waiter, salt: u64, parent: Option<&Self>) -> Option<alloc::boxed::Box<Self>> {
        if SCHEDULING.load(Relaxed) && hunt().relented.load(Relaxed) {
            set_scheduling(false);
        }
        SCHEDULING.load(Relaxed).then(|| {
            let plan = hunt().plan();
            let mut random = Random::new(Random::new(plan.seed).next() ^ salt << 32);
            let generation = parent.map_or(0, |parent| parent.generation.wrapping_add(1));
            let starts_last = generation % GENERATIONS == GENERATIONS - 1;
            waiter.priority.store(if starts_last { lowest() } else { strategy::draw(&mut random) }, Relaxed);
            Self {
                plan,
                random,
                in_library: false,
                locks: 0,
                guard: None,
                afterwards: None,
                stint: 0,
                effort: 0,
                contests: 0,
                generation,
                hot_code: None,
            }
            .into()
        })
    }

    /// Which of the sleepers on a futex to wake.
    pub fn choose(&mut self, count: usize) -> usize {
        self.random.below(count as u64) as usize
    }
}

/// Only the place in the page counts, since that is the same wherever the program is loaded.
fn bucket(address: u64) -> usize {
    (((address % PAGE) >> 2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize % BUCKETS
}

/// Whether the call waits for something, and gives up after a time.
fn has_deadline(number: u32, [_, second, third, fourth, fifth, _]: [u64; 6]) -> bool {
    match number {
        linux::__NR_futex => {
            fourth != 0
                && matches!(second as u32 & linux::FUTEX_CMD_MASK as u32, linux::FUTEX_WAIT | linux::FUTEX_WAIT_BITSET)
        }
        linux::__NR_poll => third as i32 > 0,
        linux::__NR_epoll_wait | linux::__NR_epoll_pwait => fourth as i32 > 0,
        linux::__NR_ppoll | linux::__NR_rt_sigtimedwait => third != 0,
        linux::__NR_select | linux::__NR_pselect6 => fifth != 0,
        _ => false,
    }
}

impl Recorder {
    /// A scheduling point, before the instruction or call of `site` with this address.
    fn visit(&mut self, site: Option<u16>, address: u64, competes: bool) {
        let Some(chaos) = &mut self.chaos else { return };
        let bucket = bucket(address);
        let count = site.map_or(0, |site| hunt().sites[usize::from(site)].visits[bucket].fetch_add(1, Relaxed) + 1);
        let own_site = site.filter(|&site| hunt().sites[usize::from(site)].is_own.load(Relaxed));
        let is_contest = competes && own_site.is_some();
        chaos.contests += u64::from(is_contest);
        let (step, contest) = (hunt().steps.fetch_add(1, Relaxed) + 1, if is_contest { chaos.contests } else { 0 });
        let visit = Visit { site, bucket: bucket as u8, count: count.into(), step, contest };
        if let Some(site) = own_site
            && (count <= SEQUEL_VISITS || count.is_power_of_two())
        {
            hunt().extend_sequel(site, visit.bucket, count);
        }
        let (before, after) = strategy::decide(&chaos.plan, visit, &mut chaos.random);
        chaos.afterwards = after.or(chaos.afterwards);
        self.reschedule(before);
    }

    /// Applies `delay`, and lets the thread with the highest priority run.
    fn reschedule(&mut self, delay: Option<Delay>) {
        let Some(chaos) = &mut self.chaos else { return };
        let (priority, starvation) = (&self.order.waiter().priority, chaos.plan.starvation.0);
        if delay == Some(Delay::Hold) {
            hunt().begin_sequel();
        }
        match delay {
            Some(Delay::Redraw) => priority.store(strategy::draw(&mut chaos.random), Relaxed),
            Some(Delay::Demote | Delay::Hold) => priority.store(lowest(), Relaxed),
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
        let (end, mut nap) = (sys::ticks() + ticks, NAPS.0);
        self.begin_rest();
        self.order.leave();
        while sys::ticks() < end
            && self.others_are_awake()
            && !hunt().relented.load(Relaxed)
            && !shared().ending.load(Relaxed)
        {
            sys::sleep(nap);
            nap = (nap + nap / 4).min(NAPS.1);
        }
        self.join();
        self.end_rest();
    }

    pub(super) fn chaos_at_start(&mut self) {
        if self.chaos.is_some() {
            self.visit(learn::own_site(THREAD_START), 0, false);
        }
    }

    /// Whether a thread that ends should go on counting as a resident of its slot.
    pub(super) fn chaos_keeps_slot(&self) -> bool {
        self.chaos.as_ref().is_some_and(|chaos| chaos.plan.keeps_slots_apart)
    }

    /// Before each system call.
    #[inline(never)]
    pub(super) fn chaos_at_call(&mut self, number: u32, first_argument: u64) {
        if self.chaos.as_ref().is_some_and(|chaos| !chaos.in_library) {
            let site = match THREADS.load(Relaxed) {
                1 => hunt().learn(FIRST_LONE_SYSTEM_CALL + u64::from(number)),
                _ => learn::own_site(FIRST_SYSTEM_CALL + u64::from(number)),
            };
            self.visit(site, first_argument << 2, false);
        }
    }

    /// `sched_yield` says that the thread is waiting for another.
    pub(super) fn chaos_at_yield(&mut self) {
        self.chaos.iter().for_each(|_| self.order.waiter().priority.store(lowest(), Relaxed));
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
                if chaos.locks == 0 {
                    chaos.guard = site;
                }
                self.visit(site, object, call.takes_lock());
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
            if let Some(pc) = chaos.hot_code.take() {
                self.alone(|_| cache::lock().invalidate(Span::new(pc, 1)));
            }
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
        chaos.effort += super::PERIOD;
        hunt().effort.fetch_max(chaos.effort, Relaxed);
        let exhausted =
            chaos.stint >= chaos.plan.spin_limit.0.unbounded_shr(IMPATIENCE.load(Relaxed)).max(LEAST_PATIENCE);
        if exhausted {
            chaos.stint = 0;
            IMPATIENCE.fetch_add(u32::from(scheduler::has_queue()), Relaxed);
        }
        self.reschedule(exhausted.then_some(Delay::Demote));
    }

    /// Runs `wait`, and notes how long it took: that is how long a thread may have to starve for it to matter.
    #[inline(always)]
    pub(super) fn timing<T>(&mut self, wait: impl FnOnce(&mut Self) -> T) -> T {
        let start = (settings().mode == ditto_format::shared::Mode::Scheduled).then(sys::ticks);
        let result = wait(self);
        if let Some(start) = start {
            hunt().longest_wait.fetch_max(sys::ticks().saturating_sub(start), Relaxed);
        }
        result
    }

    /// Before an access that translated code has left to the engine.
    #[inline]
    pub(super) fn chaos_at_access(&mut self, pc: u64, address: u64, writes: bool) {
        let Some(chaos) = &mut self.chaos else { return };
        // Exact grants would cost much on a thread's own stack, for little.
        let on_stack = address.wrapping_sub(self.machine.get(Gpr::RSP)).wrapping_add(128) < 4096;
        // A lock must not bring along the variables beside it.
        self.order.exact_grants =
            !on_stack && (chaos.in_library || learn::may_look_closely(pc, address, chaos.plan.close_looks));
        if chaos.in_library {
            return;
        }
        let (key, thread) = (learn::key(pc), self.order.log.thread);
        let is_site = hunt().find(key).is_some() || learn::would_conflict(address, writes, thread);
        let site = is_site.then(|| learn::site_at(key, pc)).flatten();
        if let Some(row) = site {
            let guard = chaos.guard.filter(|_| chaos.locks > 0).map_or(0, |guard| u32::from(guard) + 1);
            hunt().sites[usize::from(row)].guard.store(guard, Relaxed);
        }
        if let Some(row) = site.map(usize::from)
            && hunt().sites[row].visits[bucket(address)].load(Relaxed) >= HOT_VISITS
            && chaos.hot_code.is_none()
            && !RETRANSLATED[row].swap(true, Relaxed)
        {
            hunt().sites[row].is_hot.store(true, Relaxed);
            chaos.hot_code = Some(pc);
        }
        if site.is_some() || chaos.plan.blind && self.order.exact_grants {
            // Under a lock, the others would only queue up for it.
            let competes = chaos.locks == 0;
            self.visit(site, address, competes);
        }
        learn::note_access(address, writes, thread, pc, site);
    }
}
