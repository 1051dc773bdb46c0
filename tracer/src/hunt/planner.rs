//! Chooses each run's schedule from its seed and from what earlier runs have shown.

#[cfg(test)]
mod tests;

use std::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::Shared;
use ditto_format::shared::hunt::{MAX_TARGETS, Plan, Strategy, Target};
use ditto_format::{Instructions, Ticks};
use fastrand::Rng;

use super::leads::Leads;
use super::targets::{Targets, any_scale, weighted};

/// Each strategy finds bugs that the others miss. The shares follow `benches/hunt.py`.
const PORTFOLIO: [(Strategy, f64); 7] = [
    (Strategy::Parallel, 0.5),
    (Strategy::Sampling, 2.0),
    (Strategy::Turns, 2.5),
    (Strategy::Pct, 0.5),
    (Strategy::Hold, 5.0),
    (Strategy::Pair, 1.5),
    (Strategy::Starve, 1.0),
];
/// The first runs only look around: one plain, and then these under random priorities.
const LEARNING_RUNS: u64 = 3;
/// A bug that has survived this many runs probably needs several switches, which only some strategies are good at.
const SHALLOW_RUNS: u64 = 150;
/// Waits shorter than about 0.3 ms are not sleeps, and no thread starves for more than a few seconds.
const SHORTEST_SLEEP: Ticks = Ticks(1 << 20);
const LONGEST_STARVATION: Ticks = Ticks(1 << 33);
/// A wait's time limit is outlasted if it is below about 0.15 s. Longer ones are usually watchdogs.
const LONGEST_DEADLINE: Ticks = Ticks(1 << 29);
/// Exact grants for each instruction: usually enough for an array with an element per thread, and now and then many.
const CLOSE_LOOKS: [u32; 4] = [64, 64, 256, 2048];
/// Without earlier runs to go by: scheduling points, a thread's instructions, and how long one starves.
const BLIND_STEPS: u64 = 2000;
const BLIND_INSTRUCTIONS: Instructions = Instructions(1 << 24);
const BLIND_STARVATION: Ticks = Ticks(1 << 28);
/// `Strategy::Sampling` draws at one in this many points.
const SPARSENESS: [u64; 4] = [1, 1, 2, 4];

#[derive(Default)]
pub struct Planner {
    runs: u64,
    targets: Targets,
    steps: u64,
    /// The instructions of the longest thread, in the run where they were fewest. Spinning only adds to them.
    instructions: Option<Instructions>,
    /// The same with its visits to the engine counted in.
    effort: Option<Instructions>,
    longest_wait: Ticks,
    has_deadlines: bool,
    leads: Leads,
}

impl Planner {
    /// Takes in what a run under `plan` has left in shared memory.
    pub fn learn(&mut self, shared: &Shared, plan: &Plan) {
        self.runs += 1;
        let hunt = &shared.hunt;
        let least = |known: Option<Instructions>, now| known.into_iter().chain([Instructions(now)]).min();
        let positions = shared.used_records().iter().map(|record| record.position.load(Relaxed));
        self.instructions = least(self.instructions, positions.max().unwrap_or(0));
        self.has_deadlines = hunt.has_deadlines.load(Relaxed);
        // Starvation lengthens the waits of other threads, and must not feed on that.
        if plan.strategy == Strategy::Parallel || self.runs == 1 {
            self.longest_wait = Ticks(hunt.longest_wait.load(Relaxed));
        }
        if plan.strategy == Strategy::Parallel {
            return;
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
    pub fn blind(seed: u64) -> Plan {
        let mut random = Rng::with_seed(seed);
        let strategy = [Strategy::Sampling, Strategy::Sampling, Strategy::Pct, Strategy::Starve][random.usize(..4)];
        let steps = any_scale(&mut random, BLIND_STEPS / 20) * 20;
        let mut targets = [Target::default(); _];
        targets[..3].fill_with(|| any_step(&mut random, steps));
        Plan {
            strategy,
            seed,
            targets,
            outside_locks: random.bool(),
            sparseness: SPARSENESS[random.usize(..SPARSENESS.len())],
            draws_after: random.bool(),
            blind: true,
            keeps_slots_apart: true,
            close_looks: CLOSE_LOOKS[0],
            spin_limit: BLIND_INSTRUCTIONS,
            starvation: BLIND_STARVATION,
        }
    }

    pub fn plan(&mut self, seed: u64, only: Option<Strategy>) -> Plan {
        let random = &mut Rng::with_seed(seed);
        let strategy = only.unwrap_or_else(|| self.choose_strategy(random));
        if strategy == Strategy::Hold
            && random.u8(..5) < 3
            && let Some(plan) = self.leads.follow(random)
        {
            return plan;
        }
        let (is_learning, outside_locks) = (self.runs <= LEARNING_RUNS, random.bool());
        Plan {
            strategy,
            seed,
            targets: self.choose_targets(random, strategy, outside_locks),
            outside_locks,
            sparseness: if is_learning { 1 } else { SPARSENESS[random.usize(..SPARSENESS.len())] },
            draws_after: random.bool(),
            blind: false,
            keeps_slots_apart: is_learning || random.u8(..8) == 0,
            close_looks: CLOSE_LOOKS[random.usize(..CLOSE_LOOKS.len())],
            spin_limit: self.choose_spin_limit(random),
            starvation: match self.has_deadlines && random.bool() {
                true => LONGEST_DEADLINE / (1 << random.u8(..4)),
                false => (self.longest_wait.max(SHORTEST_SLEEP) * random.u64(3..=8) / 2).min(LONGEST_STARVATION),
            },
        }
    }

    fn choose_spin_limit(&self, random: &mut Rng) -> Instructions {
        // A parallel run can spin for any length of time. A scheduled one without a limit measures the real work.
        let Some((instructions, effort)) = self.instructions.zip(self.effort) else { return Instructions(0) };
        // The longer one lets a thread that locks a lot finish its work; the shorter wastes less on one that spins.
        if random.bool() { (instructions * 4).max(effort * 2) } else { instructions * 4 }
    }

    fn choose_strategy(&self, random: &mut Rng) -> Strategy {
        let share = |(strategy, share): (Strategy, f64)| match strategy {
            Strategy::Starve if self.longest_wait < SHORTEST_SLEEP && !self.has_deadlines => (strategy, share / 4.0),
            Strategy::Pair if !self.targets.has_pairs() => (strategy, 0.0),
            Strategy::Parallel | Strategy::Pct | Strategy::Pair if self.runs > SHALLOW_RUNS => (strategy, share / 3.0),
            _ => (strategy, share),
        };
        match self.runs {
            0 => Strategy::Parallel,
            1..=LEARNING_RUNS => Strategy::Sampling,
            _ => weighted(random, PORTFOLIO.into_iter().map(share)).unwrap_or_default(),
        }
    }

    fn choose_targets(&mut self, random: &mut Rng, strategy: Strategy, outside_locks: bool) -> [Target; MAX_TARGETS] {
        // Most bugs need one switch in the right place, and few more than three.
        let depth = [1, 1, 1, 1, 1, 2, 2, 3][random.usize(..8)];
        let mut targets = [Target::default(); _];
        match strategy {
            Strategy::Parallel | Strategy::Sampling | Strategy::Turns => {}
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
