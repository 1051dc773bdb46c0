//! Chooses each run's schedule from its seed and from what earlier runs have shown.

#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::Shared;
use ditto_format::shared::hunt::{MAX_TARGETS, Plan, Strategy, Target};
use ditto_format::shared::turn::Timing;
use ditto_format::{Instructions, Nanos};
use fastrand::Rng;

use super::leads::Leads;
use super::targets::{Targets, any_scale, weighted};
use crate::trace::Schedule;

/// Each strategy finds bugs that the others miss. The shares follow `benches/hunt.py`.
const PORTFOLIO: [(Strategy, f64); 6] = [
    (Strategy::Sampling, 2.0),
    (Strategy::Turns, 2.5),
    (Strategy::Pct, 0.5),
    (Strategy::Hold, 5.0),
    (Strategy::Pair, 1.5),
    (Strategy::Starve, 1.0),
];
/// The first runs only look around, under random priorities.
const LEARNING_RUNS: u64 = 3;
/// Orders are tried before stalls, since a failure that needs none is the more telling one.
const RUNS_BEFORE_STALLS: u64 = 12;
/// Parallel runs do not repeat, so they come late, and get one part in this many of the time.
const RUNS_BEFORE_PARALLEL: u64 = 100;
const TIME_PER_PARALLEL: u64 = 25;
/// What starting and ending a run is taken to cost. Measuring it would make a hunt depend on the machine.
const RUN_COST: Nanos = Nanos::from_millis(1);
/// A parallel run of a test that sleeps is left out under a lower `--max-stall`, which it could not keep to.
const PARALLEL_STALL: Nanos = Nanos::from_millis(100);
pub const USUAL_MAX_STALL: Nanos = Nanos::from_millis(250);
/// A bug that has survived this many runs probably needs several switches, which only some strategies are good at.
const SHALLOW_RUNS: u64 = 150;
/// Shorter waits are not sleeps.
const SHORTEST_SLEEP: Nanos = Nanos::from_micros(400);
/// Exact grants for each instruction: usually enough for an array with an element per thread, and now and then many.
const CLOSE_LOOKS: [u32; 4] = [64, 64, 256, 2048];
/// Without earlier runs to go by: scheduling points, a thread's instructions, and how long one starves.
const BLIND_STEPS: u64 = 2000;
const BLIND_INSTRUCTIONS: Instructions = Instructions(1 << 24);
const BLIND_STARVATION: Nanos = Nanos::from_millis(100);
/// `Strategy::Sampling` draws at one in this many points.
const SPARSENESS: [u64; 4] = [1, 1, 2, 4];

#[derive(Default)]
pub struct Planner {
    timing: Timing,
    /// The scheduled runs so far.
    runs: u64,
    targets: Targets,
    steps: u64,
    /// The instructions of the longest thread, in the run where they were fewest. Spinning only adds to them.
    instructions: Option<Instructions>,
    /// The same with its calls counted in.
    effort: Option<Instructions>,
    longest_wait: Nanos,
    /// How long a run takes with its waits, and how much time parallel runs are owed.
    duration: Nanos,
    parallel_credit: Nanos,
    has_deadlines: bool,
    has_short_waits: bool,
    leads: Leads,
}

impl Planner {
    pub fn new(timing: Timing) -> Self {
        Self { timing, ..Self::default() }
    }

    /// Takes in what a run under `plan` has left in shared memory.
    pub fn learn(&mut self, shared: &Shared, plan: &Plan) {
        // What depends on the machine's timing must not steer later runs.
        if plan.strategy == Strategy::Parallel {
            return;
        }
        self.runs += 1;
        let (hunt, time) = (&shared.hunt, &shared.turn.time);
        let least = |known: Option<Instructions>, now| known.into_iter().chain([Instructions(now)]).min();
        self.instructions = least(self.instructions, hunt.instructions.load(Relaxed));
        self.has_deadlines = hunt.has_deadlines.load(Relaxed);
        self.has_short_waits |= hunt.short_waits.load(Relaxed) > 0;
        self.parallel_credit += (RUN_COST + (time.now.get() - time.skipped.get())) / TIME_PER_PARALLEL;
        // A stall lengthens the waits of other threads, and must not feed on that.
        if plan.strategy != Strategy::Starve && !plan.overlaps_waits {
            (self.longest_wait, self.duration) = (Nanos(hunt.longest_wait.load(Relaxed)), time.now.get());
        }
        self.steps = hunt.steps.load(Relaxed);
        self.effort = least(self.effort, hunt.effort.load(Relaxed));
        let pairs: Vec<_> = hunt.known_pairs().collect();
        self.targets.learn(hunt, &pairs);
        if plan.strategy == Strategy::Hold {
            let is_own = |&(first, second): &_| self.targets.is_own(first) && self.targets.is_own(second);
            self.leads.consider(plan, pairs.into_iter().filter(is_own).collect(), hunt.sequel(), &self.targets);
        }
    }

    /// The plan for one run with no others before it.
    pub fn blind(seed: u64, is_real: bool) -> Plan {
        let mut random = Rng::with_seed(seed);
        let strategy = [Strategy::Sampling, Strategy::Sampling, Strategy::Pct, Strategy::Starve][random.usize(..4)];
        let steps = any_scale(&mut random, BLIND_STEPS / 20) * 20;
        let mut targets = [Target::default(); _];
        targets[..3].fill_with(|| any_step(&mut random, steps));
        Plan {
            strategy,
            seed,
            layout_seed: seed,
            timing: Timing { is_real, sitting: Nanos::NEVER, limit: Nanos::NEVER, max_stall: USUAL_MAX_STALL },
            targets,
            outside_locks: random.bool(),
            sparseness: SPARSENESS[random.usize(..SPARSENESS.len())],
            draws_after: random.bool(),
            blind: true,
            delays_children: random.u8(..3) == 0,
            overlaps_waits: false,
            keeps_slots_apart: true,
            close_looks: CLOSE_LOOKS[0],
            spin_limit: BLIND_INSTRUCTIONS,
            starvation: BLIND_STARVATION,
        }
    }

    /// The plan for a run that follows `schedule`, and sits its waits out for so long.
    pub fn following(&self, schedule: &Schedule, sitting: Nanos) -> Plan {
        let timing = Timing { is_real: schedule.has_real_clock, sitting, max_stall: schedule.max_stall, ..self.timing };
        let (seed, layout_seed) = (schedule.seed, schedule.layout_seed);
        Plan {
            strategy: Strategy::Follow,
            seed,
            layout_seed,
            timing,
            spin_limit: BLIND_INSTRUCTIONS,
            ..Plan::default()
        }
    }

    pub fn plan(&mut self, seed: u64, only: Option<Strategy>) -> Plan {
        let random = &mut Rng::with_seed(seed);
        let strategy = only.unwrap_or_else(|| self.choose_strategy(random));
        if strategy == Strategy::Hold
            && random.u8(..5) < 3
            && let Some(plan) = self.leads.follow(random)
        {
            return Plan { timing: self.timing, ..plan };
        }
        let (is_learning, outside_locks) = (self.runs < LEARNING_RUNS, random.bool());
        Plan {
            strategy,
            seed,
            layout_seed: seed,
            timing: self.timing,
            targets: self.choose_targets(random, strategy, outside_locks),
            outside_locks,
            sparseness: if is_learning { 1 } else { SPARSENESS[random.usize(..SPARSENESS.len())] },
            draws_after: random.bool(),
            blind: false,
            delays_children: !is_learning && random.bool(),
            overlaps_waits: strategy != Strategy::Starve
                && self.runs >= RUNS_BEFORE_STALLS
                && self.has_short_waits
                && random.bool(),
            keeps_slots_apart: is_learning || random.u8(..8) == 0,
            close_looks: CLOSE_LOOKS[random.usize(..CLOSE_LOOKS.len())],
            spin_limit: self.choose_spin_limit(random),
            starvation: match self.has_deadlines && random.bool() {
                true => self.timing.max_stall / (1 << random.u8(..4)),
                false => (self.longest_wait.max(SHORTEST_SLEEP).min(self.timing.max_stall) * random.u64(3..=8) / 2)
                    .min(self.timing.max_stall),
            },
        }
    }

    fn choose_spin_limit(&self, random: &mut Rng) -> Instructions {
        // The first run, with the least limit, measures the real work.
        let Some((instructions, effort)) = self.instructions.zip(self.effort) else { return Instructions(0) };
        // The longer one lets a thread that locks a lot finish its work; the shorter wastes less on one that spins.
        if random.bool() { (instructions * 4).max(effort * 2) } else { instructions * 4 }
    }

    fn choose_strategy(&mut self, random: &mut Rng) -> Strategy {
        // On the real clock, ditto's own slowness could trip a test's time limits.
        let may_trip =
            self.has_deadlines || self.longest_wait >= SHORTEST_SLEEP && self.timing.max_stall < PARALLEL_STALL;
        let cost = RUN_COST.after(self.duration);
        if self.runs >= RUNS_BEFORE_PARALLEL && !may_trip && self.parallel_credit >= cost {
            self.parallel_credit = (self.parallel_credit - cost).min(cost / 2);
            return Strategy::Parallel;
        }
        let share = |(strategy, share): (Strategy, f64)| match strategy {
            Strategy::Starve if self.runs < RUNS_BEFORE_STALLS => (strategy, 0.0),
            Strategy::Starve if self.longest_wait < SHORTEST_SLEEP && !self.has_deadlines => (strategy, share / 4.0),
            Strategy::Pair if !self.targets.has_pairs() => (strategy, 0.0),
            Strategy::Pct | Strategy::Pair if self.runs > SHALLOW_RUNS => (strategy, share / 3.0),
            _ => (strategy, share),
        };
        match self.runs {
            0..LEARNING_RUNS => Strategy::Sampling,
            _ => weighted(random, PORTFOLIO.into_iter().map(share)).unwrap_or_default(),
        }
    }

    fn choose_targets(&mut self, random: &mut Rng, strategy: Strategy, outside_locks: bool) -> [Target; MAX_TARGETS] {
        // Most bugs need one switch in the right place, and few more than three.
        let depth = [1, 1, 1, 1, 1, 2, 2, 3][random.usize(..8)];
        let mut targets = [Target::default(); _];
        match strategy {
            Strategy::Parallel | Strategy::Sampling | Strategy::Turns | Strategy::Follow => {}
            Strategy::Pct => targets[..depth].fill_with(|| any_step(random, self.steps)),
            Strategy::Hold => targets[..depth]
                .fill_with(|| Target { every: random.u8(..4) == 0, ..self.targets.choose(random, strategy, |_| 1.0) }),
            Strategy::Starve => targets[0] = self.targets.choose(random, strategy, |_| 1.0),
            Strategy::Pair => {
                if let Some((first, second)) = self.targets.choose_pair(random) {
                    targets[0] = self.targets.choose(random, strategy, |site| f64::from(site == first));
                    let second = if outside_locks { self.targets.outside_locks(second) } else { second };
                    // Mostly every visitor of the second site is held, but it may be one that the first has to pass.
                    let later = self.targets.choose(random, strategy, |site| f64::from(site == second));
                    targets[1] =
                        Target { site: Some(second), visit: if random.bool() { 1 } else { later.visit }, ..later };
                }
            }
        }
        targets
    }
}

fn any_step(random: &mut Rng, steps: u64) -> Target {
    Target { visit: random.u64(1..=steps.max(1)), after: random.bool(), ..Target::default() }
}
