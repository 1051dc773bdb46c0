//! Runs threads one at a time, under the schedule that the tracer's `Plan` describes.
//!
//! The thread with the highest priority has the turn. At each *scheduling point* the strategy may change the
//! running thread's priority. Those points are the shim's calls, system calls, and the instructions that `learn` has
//! seen sharing memory. A thread is only ever delayed, so every schedule is one that Linux could have produced.

mod follow;
pub mod learn;
mod strategy;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::PAGE;
use ditto_format::shared::hunt::{BUCKETS, Hunt, MAX_SITES, Plan, Strategy};
use ditto_format::shared::turn::Member;
use ditto_format::shim::{Call, Marker, Phase};
use ditto_format::{GuestAddress, Instructions, Nanos};

use super::turn::SLACK;
use super::{Decision, Needs, PERIOD, Point, Scheduler, Use, has_other_threads};
use crate::host::tracer::shared;
use crate::random::{Random, mix};
use follow::Follow;
use strategy::{Delay, Visit};

/// The spin limit is halved whenever a thread reaches it, so that a program which spins a lot still ends. This is its floor.
const LEAST_SPIN_LIMIT: u64 = 2 * PERIOD.0;
/// A site that is visited this often for one bucket of addresses, which takes about a millisecond, is hot.
const HOT_VISITS: u32 = 4096;
/// A sequel lists a site's first visits, and few of the later ones, so that a loop does not fill it.
const SEQUEL_VISITS: u32 = 32;
/// Threads that each start another and end can keep the rest waiting for ever, so one in this many starts last.
const ANCESTORS: u32 = 32;

/// How far below all others a late child starts.
const LATE: core::ops::Range<i64> = 8..24;
/// A test that polls would otherwise be stalled thousands of times.
const MAX_OVERLAPS: u64 = 32;

/// The keys of sites that are not code.
const THREAD_START: u64 = 1;
const FIRST_SYSTEM_CALL: u64 = 2;
/// A call by which a process with one thread talks to nobody is a site apart. Most are a loader's or a shell's, and of little interest.
const FIRST_LONE_SYSTEM_CALL: u64 = 1 << 16;

/// The hot sites whose code this process has translated anew.
static RETRANSLATED: [AtomicBool; MAX_SITES] = [const { AtomicBool::new(false) }; _];

/// The scheduler for a program's first thread, under the current plan.
pub fn scheduler(member: &'static Member) -> Box<dyn Scheduler> {
    let serial = Box::new(Serial::new(&shared().hunt, member, 0));
    if serial.plan.strategy == Strategy::Follow { Box::new(Follow::new(&shared().turn, serial)) } else { serial }
}

/// Only the place in the page counts, since that is the same wherever the program is loaded.
fn bucket(address: u64) -> usize {
    (((address % PAGE) >> 2).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 61) as usize % BUCKETS
}

/// How a new thread is treated until its first wait.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Debut {
    Over,
    /// It runs first, to get to a sleep that it may begin with while the others are still at work.
    Early,
    /// It runs last, and keeps all that it has inherited for that long.
    Late,
}

struct Serial {
    hunt: &'static Hunt,
    plan: Plan,
    member: &'static Member,
    ancestors: u32,
    random: Random,
    /// Inside a call that the shim has reported, whose own accesses are of no interest.
    in_library: bool,
    has_yielded: bool,
    debut: Debut,
    now: Nanos,
    locks: u32,
    /// The site of the call that took the outermost of them.
    guard: Option<u16>,
    /// What is to happen once the instruction or call under way is over.
    afterwards: Option<Delay>,
    /// Instructions run, or their worth in calls, since another thread last ran.
    stint: Instructions,
    /// The same since the thread began.
    effort: Instructions,
    contests: u64,
    /// A site that has just become hot, and whose code still stops there.
    hot_code: Option<u64>,
    /// The access that the thread makes once it has carried out the last decision.
    access: Option<learn::Touch>,
    /// The same for its use of something that processes share, with the site.
    used: Option<(Use, u16)>,
    exact_grants: bool,
}

impl Serial {
    /// Draws the thread's first priority.
    fn new(hunt: &'static Hunt, member: &'static Member, ancestors: u32) -> Self {
        let plan = hunt.plan();
        let mut serial = Self {
            hunt,
            plan,
            member,
            ancestors,
            random: Random::new(mix([plan.seed, member.name.get(), member.calls.get()])),
            in_library: false,
            has_yielded: false,
            debut: Debut::Over,
            now: member.runnable_since.get(),
            locks: 0,
            guard: None,
            afterwards: None,
            stint: Instructions(0),
            effort: Instructions(0),
            contests: 0,
            hot_code: None,
            access: None,
            used: None,
            exact_grants: false,
        };
        serial.apply(Some(if ancestors % ANCESTORS == ANCESTORS - 1 { Delay::Demote } else { Delay::Redraw }));
        serial
    }

    /// Applies `delay`, and lets the thread with the highest priority run.
    fn apply(&mut self, delay: Option<Delay>) -> Decision {
        let priority = &self.member.priority;
        match delay {
            Some(Delay::Redraw) if self.debut == Debut::Late => {}
            Some(Delay::Redraw) => priority.set((self.random.next() >> 1) as i64),
            Some(Delay::Demote | Delay::Hold) => priority.set(self.hunt.lowest.fetch_sub(1, Relaxed) - 1),
            Some(Delay::Starve) => return Decision::Stall(self.plan.starvation),
            None => {}
        }
        if delay == Some(Delay::Hold) {
            self.hunt.begin_sequel();
        }
        Decision::Defer
    }

    fn end_debut(&mut self) {
        if core::mem::replace(&mut self.debut, Debut::Over) != Debut::Over {
            self.apply(Some(Delay::Redraw));
        }
    }

    /// `decision`, unless the thread is to be stalled until another's wait is over.
    fn or_overlap(&self, decision: Decision) -> Decision {
        let rest = Nanos(self.hunt.overlap_end.load(Relaxed)) - self.now;
        if rest > Nanos(0) { Decision::Stall(rest) } else { decision }
    }

    /// A scheduling point, before the instruction or call of `site` with this address.
    fn visit(&mut self, site: Option<u16>, address: u64, competes: bool) -> Decision {
        if self.debut == Debut::Early {
            self.end_debut();
        }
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
        let (before, after) = strategy::decide(&self.plan, visit, &self.hunt.is_paired, &mut self.random);
        self.afterwards = after.or(self.afterwards);
        let decision = self.apply(before);
        if own_site.is_some() { self.or_overlap(decision) } else { decision }
    }

    fn at_call(&mut self, number: u32, bucket: u64, object: Option<Use>) -> Decision {
        if self.debut == Debut::Early && object.is_none() {
            return Decision::RunOn;
        }
        let thread = self.member.thread.get();
        let meets = object.is_some_and(|object| learn::has_rival(self.hunt, object, thread));
        let site = match has_other_threads() || meets || object.is_some_and(|object| object.is_channel) {
            false => self.hunt.learn(FIRST_LONE_SYSTEM_CALL + u64::from(number)),
            true => learn::own_site(self.hunt, FIRST_SYSTEM_CALL + u64::from(number)),
        };
        self.used = object.zip(site);
        self.visit(site, bucket << 2, object.is_some_and(|object| object.is_channel) && self.locks == 0)
    }

    /// An access to memory that other processes share. Each reaches the engine, so each instruction is a site.
    fn at_shared_access(&mut self, pc: u64, address: u64, object: Use) -> Decision {
        let site = learn::site_at(self.hunt, learn::key(pc), pc);
        self.used = site.map(|site| (object, site));
        self.visit(site, address, self.locks == 0)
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
                learn::note_lock(self.hunt, object, self.member.thread.get());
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
        let is_site = self.hunt.find(key).is_some() || learn::would_conflict(address, writes, self.member.thread.get());
        let site = is_site.then(|| learn::site_at(self.hunt, key, pc)).flatten();
        if let Some(row) = site.map(usize::from) {
            let known = &self.hunt.sites[row];
            known.guard.store(self.guard.filter(|_| self.locks > 0).map_or(0, |guard| u32::from(guard) + 1), Relaxed);
            if known.visits[bucket(address)].load(Relaxed) >= HOT_VISITS
                && self.hot_code.is_none()
                && !RETRANSLATED[row].swap(true, Relaxed)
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
            self.plan.overlaps_waits = false;
            self.plan.strategy = Strategy::Follow;
            return self.apply(Some(Delay::Demote));
        }
        self.stint += PERIOD;
        self.effort += PERIOD;
        self.hunt.effort.fetch_max(self.effort.0, Relaxed);
        let limit = self.plan.spin_limit.0.unbounded_shr(self.hunt.halvings.load(Relaxed)).max(LEAST_SPIN_LIMIT);
        let spins = self.stint.0 >= limit;
        if spins {
            self.stint = Instructions(0);
            self.hunt.halvings.fetch_add(has_queue.into(), Relaxed);
        }
        self.apply(spins.then_some(Delay::Demote))
    }
}

impl Scheduler for Serial {
    fn decide(&mut self, point: Point) -> Decision {
        if let Point::Between { now, .. } = point {
            self.now = now;
        }
        match point {
            Point::Period { position, has_queue, .. } => {
                self.hunt.instructions.fetch_max(position.0, Relaxed);
                let decision = self.at_period(has_queue);
                self.or_overlap(decision)
            }
            // The thread says that it is waiting for another. It gives way once the call is over.
            Point::Yield => {
                self.has_yielded = self.in_library;
                self.apply(Some(Delay::Demote));
                Decision::RunOn
            }
            Point::Start if self.debut == Debut::Early => Decision::RunOn,
            Point::Start => self.visit(learn::own_site(self.hunt, THREAD_START), 0, false),
            Point::Between { .. } if self.in_library && core::mem::take(&mut self.has_yielded) => Decision::Defer,
            Point::Between { .. } | Point::Call { .. } | Point::Access { shared: Some(_), .. } if self.in_library => {
                Decision::RunOn
            }
            Point::Between { .. } if let Some(pc) = self.hot_code.take() => Decision::Retranslate(GuestAddress(pc)),
            Point::Between { .. } => {
                let due = self.afterwards.take_if(|_| self.locks == 0 || !self.plan.outside_locks);
                self.apply(due)
            }
            Point::Call { number, bucket, object } => self.at_call(number, bucket, object),
            Point::Access { pc, address, writes, shared: Some(key), .. } => {
                self.at_shared_access(pc.0, address.0, Use { key, changes: writes, is_channel: true })
            }
            Point::Marker { marker, object, caller, result } => self.at_marker(marker, object.0, caller.0, result),
            Point::Access { pc, address, writes, stack_pointer, .. } => {
                self.at_access(pc.0, address.0, writes, stack_pointer.0)
            }
        }
    }

    fn will_block(&mut self, now: Nanos, deadline: Nanos) {
        let (hunt, end) = (self.hunt, deadline.after(SLACK));
        let added = end - now.max(Nanos(hunt.overlap_end.load(Relaxed)));
        // All stalls together keep to the bound, since a chain of threads would otherwise add theirs up.
        let is_short = added <= self.plan.timing.max_stall - Nanos(hunt.overlapped.load(Relaxed));
        if is_short
            && hunt.short_waits.fetch_add(1, Relaxed) < MAX_OVERLAPS
            && self.plan.overlaps_waits
            && !self.random.one_in(8)
        {
            hunt.overlap_end.fetch_max(end.0, Relaxed);
            hunt.overlapped.fetch_add(added.0, Relaxed);
        }
        self.end_debut();
    }

    fn decided(&mut self, gave_way: bool) {
        if gave_way {
            self.stint = Instructions(0);
        }
        if let Some(access) = self.access.take() {
            learn::note_access(self.hunt, access, self.member.thread.get());
        }
        if let Some((object, site)) = self.used.take() {
            learn::note_use(self.hunt, object, site, self.member.thread.get());
        }
    }

    fn child(&self, member: Option<&'static Member>, is_process: bool) -> Box<dyn Scheduler> {
        let member = member.expect("the child of a thread that takes turns does so too");
        let mut child = Self::new(self.hunt, member, self.ancestors.wrapping_add(1));
        if is_process && self.plan.delays_children {
            child.debut = Debut::Late;
            // Threads that spin or yield are demoted time and again, and so get below this in the end.
            member.priority.set(
                self.hunt.lowest.load(Relaxed) - LATE.start - child.random.below((LATE.end - LATE.start) as u64) as i64,
            );
        } else if !is_process && self.plan.overlaps_waits && self.ancestors == 0 && !child.random.one_in(4) {
            child.debut = Debut::Early;
            member.priority.set(i64::MAX);
        }
        Box::new(child)
    }

    fn needs(&self) -> Needs {
        Needs {
            exact_grants: self.exact_grants,
            stop: self.afterwards.is_some(),
            own_slot: self.plan.keeps_slots_apart,
        }
    }
}
