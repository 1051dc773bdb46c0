//! Chooses each run's schedule from its seed and from what earlier runs have shown.
//!
//! A bug that needs several switches is rarely hit by choosing them all at once. So a run under `Strategy::Hold` in
//! which sites met in a new way becomes a *lead*, which later runs repeat with one more hold.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::Shared;
use ditto_format::shared::hunt::{MAX_TARGETS, Plan, Strategy, Target};
use fastrand::Rng;

use super::targets::{Pair, Targets, any_scale, weighted};

/// Each strategy finds bugs that the others miss. The shares follow `benches/hunt.py`.
const PORTFOLIO: [(Strategy, f64); 6] = [
    (Strategy::Parallel, 0.5),
    (Strategy::Sampling, 2.5),
    (Strategy::Pct, 0.5),
    (Strategy::Hold, 4.0),
    (Strategy::Pair, 1.5),
    (Strategy::Starve, 1.0),
];
/// The first runs only look around: one plain, and then these under random priorities.
const LEARNING_RUNS: u64 = 3;
/// In ticks: waits shorter than about 0.3 ms are not sleeps, and no thread starves for more than a few seconds.
const SHORTEST_SLEEP: u64 = 1 << 20;
const LONGEST_STARVATION: u64 = 1 << 33;
/// A wait's time limit is outlasted if it is below about 0.15 s. Longer ones are usually watchdogs.
const LONGEST_DEADLINE: u64 = 1 << 29;
/// Exact grants for each instruction: usually enough for an array with an element per thread, and now and then many.
const CLOSE_LOOKS: [u32; 4] = [64, 64, 256, 2048];
/// Without earlier runs to go by: scheduling points, a thread's instructions, and ticks of starvation.
const BLIND_STEPS: u64 = 2000;
const BLIND_INSTRUCTIONS: u64 = 1 << 24;
const BLIND_STARVATION: u64 = 1 << 28;

const MAX_LEADS: usize = 128;
/// How much a new pair of sites is worth, beside a new combination of old pairs.
const NEW_PAIR: f64 = 8.0;
/// How much likelier a lead's next hold is to be at a site of one of its new pairs.
const NEW_SITE: f64 = 8.0;

struct Lead {
    plan: Plan,
    /// The sites of the pairs that were new in it.
    sites: Vec<u16>,
    tries: u32,
}

impl Lead {
    fn promise(&self) -> f64 {
        (if self.sites.is_empty() { 1.0 } else { NEW_PAIR }) / f64::from(4 + self.tries)
    }
}

#[derive(Default)]
pub struct Planner {
    runs: u64,
    targets: Targets,
    steps: u64,
    /// The instructions of the longest thread, in the run where they were fewest. Spinning only adds to them.
    instructions: Option<u64>,
    /// The same with its visits to the engine counted in.
    effort: Option<u64>,
    longest_wait: u64,
    has_deadlines: bool,
    leads: Vec<Lead>,
    /// The pairs that runs under `Strategy::Hold` have had, and a hash of each run's set of them.
    held_pairs: HashSet<Pair>,
    held_combinations: HashSet<u64>,
}

fn depth(plan: &Plan) -> usize {
    plan.targets.iter().take_while(|target| target.visit != 0).count()
}

impl Planner {
    /// Takes in what a run under `plan` has left in shared memory.
    pub fn learn(&mut self, shared: &Shared, plan: &Plan) {
        self.runs += 1;
        let hunt = &shared.hunt;
        let least = |known: Option<u64>, now: u64| Some(known.map_or(now, |known| known.min(now)));
        let positions = shared.used_records().iter().map(|record| record.position.load(Relaxed));
        self.instructions = least(self.instructions, positions.max().unwrap_or(0));
        self.has_deadlines = hunt.has_deadlines.load(Relaxed);
        // Starvation lengthens the waits of other threads, and must not feed on that.
        if plan.strategy == Strategy::Parallel || self.runs == 1 {
            self.longest_wait = hunt.longest_wait.load(Relaxed);
        }
        if plan.strategy == Strategy::Parallel {
            return;
        }
        self.steps = hunt.steps.load(Relaxed);
        self.effort = least(self.effort, hunt.effort.load(Relaxed));
        let pairs: Vec<_> = hunt.known_pairs().collect();
        self.targets.learn(hunt, &pairs);
        if plan.strategy == Strategy::Hold {
            self.note_lead(plan, pairs);
        }
    }

    fn note_lead(&mut self, plan: &Plan, mut pairs: Vec<Pair>) {
        pairs.retain(|&(first, second)| self.targets.is_own(first) && self.targets.is_own(second));
        pairs.sort_unstable();
        let is_new = self.held_combinations.insert(BuildHasherDefault::<DefaultHasher>::default().hash_one(&pairs));
        let sites = pairs.into_iter().filter(|&pair| self.held_pairs.insert(pair)).flat_map(<[u16; 2]>::from).collect();
        if is_new && depth(plan) < MAX_TARGETS {
            self.leads.push(Lead { plan: *plan, sites, tries: 0 });
        }
        if self.leads.len() > MAX_LEADS {
            self.leads.sort_by(|a, b| b.promise().total_cmp(&a.promise()));
            self.leads.truncate(MAX_LEADS / 2);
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
            blind: true,
            keeps_slots_apart: true,
            close_looks: CLOSE_LOOKS[0],
            patience: BLIND_INSTRUCTIONS,
            starvation: BLIND_STARVATION,
        }
    }

    pub fn plan(&mut self, seed: u64, only: Option<Strategy>) -> Plan {
        let random = &mut Rng::with_seed(seed);
        let strategy = only.unwrap_or_else(|| self.choose_strategy(random));
        if strategy == Strategy::Hold
            && random.bool()
            && let Some(plan) = self.follow_lead(random)
        {
            return plan;
        }
        let instructions = self.instructions.map_or(BLIND_INSTRUCTIONS, |instructions| 4 * instructions);
        Plan {
            strategy,
            seed,
            targets: self.choose_targets(random, strategy),
            outside_locks: random.bool(),
            blind: false,
            keeps_slots_apart: self.runs <= LEARNING_RUNS || random.u8(..8) == 0,
            close_looks: CLOSE_LOOKS[random.usize(..CLOSE_LOOKS.len())],
            // The longer one lets a thread that locks a lot finish its work; the shorter wastes less on one that spins.
            patience: instructions.max(self.effort.filter(|_| random.bool()).map_or(0, |effort| 2 * effort)),
            starvation: match self.has_deadlines && random.bool() {
                true => LONGEST_DEADLINE >> random.u8(..4),
                false => (self.longest_wait.max(SHORTEST_SLEEP) * random.u64(3..=8) / 2).min(LONGEST_STARVATION),
            },
        }
    }

    fn choose_strategy(&self, random: &mut Rng) -> Strategy {
        let share = |(strategy, share): (Strategy, f64)| match strategy {
            Strategy::Starve if self.longest_wait < SHORTEST_SLEEP && !self.has_deadlines => (strategy, share / 4.0),
            Strategy::Pair if !self.targets.has_pairs() => (strategy, 0.0),
            _ => (strategy, share),
        };
        match self.runs {
            0 => Strategy::Parallel,
            ..=LEARNING_RUNS => Strategy::Sampling,
            _ => weighted(random, PORTFOLIO.into_iter().map(share)).unwrap_or_default(),
        }
    }

    fn choose_targets(&mut self, random: &mut Rng, strategy: Strategy) -> [Target; MAX_TARGETS] {
        // Most bugs need one switch in the right place, and few more than three.
        let depth = [1, 1, 1, 1, 2, 2, 3][random.usize(..7)];
        let mut targets = [Target::default(); _];
        match strategy {
            Strategy::Parallel | Strategy::Sampling => {}
            Strategy::Pct => targets[..depth].fill_with(|| any_step(random, self.steps)),
            Strategy::Hold => targets[..depth]
                .fill_with(|| Target { every: random.u8(..4) == 0, ..self.targets.choose(random, strategy, |_| 1.0) }),
            Strategy::Starve => targets[0] = self.targets.choose(random, strategy, |_| 1.0),
            Strategy::Pair => {
                if let Some((first, second)) = self.targets.choose_pair(random) {
                    targets[0] = self.targets.choose(random, strategy, |site| f64::from(site == first));
                    // Mostly every visitor of the second site is held, but it may be one that the first has to pass.
                    let later = self.targets.choose(random, strategy, |site| f64::from(site == second));
                    targets[1] =
                        Target { site: Some(second), visit: if random.bool() { 1 } else { later.visit }, ..later };
                }
            }
        }
        targets
    }

    /// A lead's plan with one more hold. Its seed gives the threads the same priorities as before.
    fn follow_lead(&mut self, random: &mut Rng) -> Option<Plan> {
        let index = weighted(random, self.leads.iter().map(Lead::promise).enumerate())?;
        let lead = &mut self.leads[index];
        lead.tries += 1;
        let favour = |site| if lead.sites.contains(&site) { NEW_SITE } else { 1.0 };
        let mut plan = lead.plan;
        plan.targets[depth(&lead.plan)] = self.targets.choose(random, Strategy::Hold, favour);
        Some(plan)
    }
}

fn any_step(random: &mut Rng, steps: u64) -> Target {
    Target { visit: random.u64(1..=steps.max(1)), after: random.bool(), ..Target::default() }
}
