//! Chooses each run's schedule from its seed and from what earlier runs have shown.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::Shared;
use ditto_format::shared::hunt::{Plan, Strategy, Target};
use fastrand::Rng;

/// Each strategy finds bugs that the others miss. The shares follow `benches/hunt.py`.
const PORTFOLIO: [(Strategy, f64); 6] = [
    (Strategy::Parallel, 1.0),
    (Strategy::Sampling, 2.0),
    (Strategy::Pct, 1.5),
    (Strategy::Hold, 3.0),
    (Strategy::Pair, 2.0),
    (Strategy::Starve, 1.0),
];
/// The first runs only look around: one plain, and then these under random priorities.
const LEARNING_RUNS: u64 = 3;
/// How much likelier a site in the program's own code is to be chosen than one in its C library.
const OWN_CODE: f64 = 12.0;
/// How much likelier an order of two sites is to be forced if no run has had it yet.
const UNSEEN_ORDER: f64 = 4.0;
/// In ticks: waits shorter than about 0.3 ms are not sleeps, and no thread starves for more than a few seconds.
const SHORTEST_SLEEP: u64 = 1 << 20;
const LONGEST_STARVATION: u64 = 1 << 33;
/// Without earlier runs to go by: scheduling points, a thread's instructions, and ticks of starvation.
const BLIND_STEPS: u64 = 2000;
const BLIND_INSTRUCTIONS: u64 = 1 << 24;
const BLIND_STARVATION: u64 = 1 << 28;

/// A site's row and a bucket of its addresses.
type Place = (u16, u8);

#[derive(Default)]
pub struct Planner {
    runs: u64,
    /// How often each place was visited in the last run that got there, and whether it is the program's own.
    visits: BTreeMap<Place, (u32, bool)>,
    pairs: HashSet<(u16, u16)>,
    steps: u64,
    /// The instructions of the longest thread, in the run where they were fewest. Spinning only adds to them.
    instructions: Option<u64>,
    longest_wait: u64,
    tries: HashMap<(Strategy, Place), u32>,
    pair_tries: HashMap<(u16, u16), u32>,
}

fn weighted<T: Copy>(random: &mut Rng, choices: impl Iterator<Item = (T, f64)>) -> Option<T> {
    let mut total = 0.0;
    choices.fold(None, |chosen, (choice, weight)| {
        total += weight;
        if weight > 0.0 && random.f64() * total <= weight { Some(choice) } else { chosen }
    })
}

/// A number in `1..=most` whose logarithm is uniform.
fn any_scale(random: &mut Rng, most: u64) -> u64 {
    (((most + 1) as f64).powf(random.f64()) as u64).clamp(1, most.max(1))
}

/// Which of `count` visits to aim at. Bugs gather at the first and the last: in set-up and in shutdown.
fn choose_visit(random: &mut Rng, count: u32) -> u64 {
    let count = u64::from(count.max(1));
    match random.u8(..4) {
        0 | 1 => any_scale(random, count),
        2 => count + 1 - any_scale(random, count),
        _ => random.u64(1..=count),
    }
}

impl Planner {
    /// Takes in what a run under `plan` has left in shared memory.
    pub fn learn(&mut self, shared: &Shared, plan: &Plan) {
        self.runs += 1;
        let hunt = &shared.hunt;
        let longest_thread =
            shared.used_records().iter().map(|record| record.position.load(Relaxed)).max().unwrap_or(0);
        self.instructions = Some(self.instructions.map_or(longest_thread, |known| known.min(longest_thread)));
        if plan.strategy == Strategy::Parallel || self.runs == 1 {
            self.longest_wait = hunt.longest_wait.load(Relaxed);
        }
        if plan.strategy == Strategy::Parallel {
            return;
        }
        self.steps = hunt.steps.load(Relaxed);
        self.pairs.extend(hunt.known_pairs());
        for (row, site) in hunt.known_sites() {
            for (bucket, count) in (0..).zip(site.visits.iter().map(|count| count.load(Relaxed))) {
                if count > 0 {
                    self.visits.insert((row, bucket), (count, site.is_own.load(Relaxed)));
                }
            }
        }
    }

    /// The plan for one run with no others before it.
    pub fn blind(seed: u64) -> Plan {
        let mut random = Rng::with_seed(seed);
        let strategy = [Strategy::Sampling, Strategy::Sampling, Strategy::Pct, Strategy::Starve][random.usize(..4)];
        let steps = any_scale(&mut random, BLIND_STEPS / 20) * 20;
        let targets =
            [(); 3].map(|()| Target { visit: random.u64(1..=steps), after: random.bool(), ..Target::default() });
        let (patience, starvation) = (BLIND_INSTRUCTIONS, BLIND_STARVATION);
        Plan { strategy, seed, targets, outside_locks: random.bool(), blind: true, patience, starvation }
    }

    pub fn plan(&mut self, seed: u64, only: Option<Strategy>) -> Plan {
        let mut random = Rng::with_seed(seed);
        let share = |(strategy, share): (Strategy, f64)| match strategy {
            Strategy::Starve if self.longest_wait < SHORTEST_SLEEP => (strategy, share / 4.0),
            Strategy::Pair if self.pairs.is_empty() => (strategy, 0.0),
            _ => (strategy, share),
        };
        let strategy = only.unwrap_or_else(|| match self.runs {
            0 => Strategy::Parallel,
            ..=LEARNING_RUNS => Strategy::Sampling,
            _ => weighted(&mut random, PORTFOLIO.into_iter().map(share)).unwrap_or_default(),
        });
        // Most bugs need one switch in the right place, and few more than three.
        let depth = [1, 1, 1, 1, 2, 2, 3, 3][random.usize(..8)];
        let mut targets = [Target::default(); 3];
        match strategy {
            Strategy::Parallel | Strategy::Sampling => {}
            Strategy::Pct => targets[..depth].fill_with(|| Target {
                visit: random.u64(1..=self.steps.max(1)),
                after: random.bool(),
                ..Target::default()
            }),
            Strategy::Hold => targets[..depth].fill_with(|| self.choose_target(&mut random, strategy, None)),
            Strategy::Starve => targets[0] = self.choose_target(&mut random, strategy, None),
            Strategy::Pair => {
                if let Some((first, second)) = self.choose_pair(&mut random) {
                    targets[0] = self.choose_target(&mut random, strategy, Some(first));
                    // Mostly every visitor of the second site is held, but it may be one that the first has to pass.
                    let later = self.choose_target(&mut random, strategy, Some(second));
                    targets[1] =
                        Target { site: Some(second), visit: if random.bool() { 1 } else { later.visit }, ..later };
                }
            }
        }
        Plan {
            strategy,
            seed,
            targets,
            outside_locks: random.bool(),
            blind: false,
            patience: self.instructions.map_or(BLIND_INSTRUCTIONS, |instructions| 4 * instructions),
            starvation: (self.longest_wait.max(SHORTEST_SLEEP) * random.u64(3..=8) / 2).min(LONGEST_STARVATION),
        }
    }

    /// A visit to some place, of `site` if that is given. Places that `strategy` has tried least are preferred.
    fn choose_target(&mut self, random: &mut Rng, strategy: Strategy, site: Option<u16>) -> Target {
        let places = self.visits.iter().filter(|((row, _), _)| site.is_none_or(|site| site == *row));
        let weigh = |(&place, &(count, is_own)): (&Place, &(u32, bool))| {
            // A place with many visits takes more tries to cover, but must not crowd out the rare ones.
            let tries = f64::from(self.tries.get(&(strategy, place)).copied().unwrap_or(0));
            let coverage = tries / (1.0 + f64::from(count).log2());
            ((place, count), if is_own { OWN_CODE } else { 1.0 } / (1.0 + coverage))
        };
        let Some(((site, bucket), count)) = weighted(random, places.map(weigh)) else { return Target::default() };
        *self.tries.entry((strategy, (site, bucket))).or_default() += 1;
        Target { site: Some(site), bucket, visit: choose_visit(random, count), after: random.bool() }
    }

    /// Two sites that conflict, in the order that the run is to force.
    fn choose_pair(&mut self, random: &mut Rng) -> Option<(u16, u16)> {
        let own = |site: u16| self.visits.range((site, 0)..=(site, u8::MAX)).next().map(|(_, &(_, is_own))| is_own);
        let weigh = |pair: (u16, u16)| {
            let interest = own(pair.0).zip(own(pair.1)).map_or(0.0, |(a, b)| if a || b { OWN_CODE } else { 1.0 });
            let novelty = if self.pairs.contains(&pair) { 1.0 } else { UNSEEN_ORDER };
            (pair, interest * novelty / f64::from(1 + self.pair_tries.get(&pair).copied().unwrap_or(0)))
        };
        let mut orders: Vec<_> = self.pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        orders.sort_unstable();
        orders.dedup();
        let pair = weighted(random, orders.into_iter().map(weigh))?;
        *self.pair_tries.entry(pair).or_default() += 1;
        Some(pair)
    }
}
