//! Chooses where a run is to stop a thread: among the sites that earlier runs have visited, the least tried first.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::hunt::{Hunt, Strategy, Target};
use fastrand::Rng;

/// How much likelier a site in the program's own code is to be chosen than one in its C library.
const OWN_CODE: f64 = 12.0;
/// How much likelier an instruction that shares memory is to be chosen than a call.
const SHARES_MEMORY: f64 = 2.5;
/// A site that fewer than one in this many runs reach is no rarer for it.
const RAREST: f64 = 24.0;
/// How much likelier an order of two sites is to be forced if no run has had it yet.
const UNSEEN_ORDER: f64 = 4.0;

/// A site's row and a bucket of its addresses.
type Place = (u16, u8);
/// Two sites whose accesses conflict, in the order of the accesses.
pub type Pair = (u16, u16);

struct Site {
    is_own: bool,
    is_instruction: bool,
    /// How many of its buckets were visited.
    buckets: usize,
    /// The call that took the lock under which it ran.
    guard: Option<u16>,
    /// How many runs have visited it, and the number of the last.
    runs: u32,
    last_run: u32,
}

#[derive(Default)]
pub struct Targets {
    runs: u32,
    /// How often each place was visited in the last run that got there.
    visits: BTreeMap<Place, u32>,
    sites: BTreeMap<u16, Site>,
    /// The orders that some run has had.
    seen: BTreeSet<Pair>,
    /// Those and their reverses, with how often each has been forced.
    orders: BTreeMap<Pair, u32>,
    tries: HashMap<(Strategy, u16), u32>,
}

pub fn weighted<T: Copy>(random: &mut Rng, choices: impl Iterator<Item = (T, f64)>) -> Option<T> {
    let mut total = 0.0;
    choices.fold(None, |chosen, (choice, weight)| {
        total += weight;
        if weight > 0.0 && random.f64() * total <= weight { Some(choice) } else { chosen }
    })
}

/// A number in `1..=most` whose logarithm is uniform.
pub fn any_scale(random: &mut Rng, most: u64) -> u64 {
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

impl Targets {
    /// Takes in the visits of the run that has just ended, and the pairs that met in it.
    pub fn learn(&mut self, hunt: &Hunt, pairs: &[Pair]) {
        self.runs += 1;
        for &(first, second) in pairs {
            if self.seen.insert((first, second)) {
                self.orders.entry((first, second)).or_default();
                self.orders.entry((second, first)).or_default();
            }
        }
        for (row, site) in hunt.known_sites() {
            let counts = site.visits.each_ref().map(|count| count.load(Relaxed));
            let buckets = counts.iter().filter(|&&count| count > 0).count();
            if buckets == 0 {
                continue;
            }
            let guard = site.guard.load(Relaxed).checked_sub(1).map(|guard| guard as u16);
            let (is_own, is_instruction) = (site.is_own.load(Relaxed), site.pc.load(Relaxed) != 0);
            let runs = self.sites.get(&row).map_or(0, |known| known.runs) + 1;
            self.sites.insert(row, Site { is_own, is_instruction, buckets, guard, runs, last_run: self.runs });
            // Stacks move from one start of the program to the next, so old buckets are forgotten.
            for (bucket, count) in (0..).zip(counts) {
                match count {
                    0 => self.visits.remove(&(row, bucket)),
                    _ => self.visits.insert((row, bucket), count),
                };
            }
        }
    }

    pub fn is_own(&self, site: u16) -> bool {
        self.sites.get(&site).is_some_and(|site| site.is_own)
    }

    /// Where a thread can wait ahead of `site` without keeping others out of a lock.
    pub fn outside_locks(&self, site: u16) -> u16 {
        self.sites.get(&site).and_then(|site| site.guard).unwrap_or(site)
    }

    /// One in how many runs reach an instruction of the program's own; 1 for other sites.
    pub fn rarity(&self, site: u16) -> f64 {
        let site = self.sites.get(&site).filter(|site| site.is_own && site.is_instruction);
        site.map_or(1.0, |site| RAREST.min(f64::from(self.runs) / f64::from(site.runs)))
    }

    /// That of the rarest site in the last run.
    pub fn last_rarity(&self) -> f64 {
        let visited = self.sites.iter().filter(|(_, site)| site.last_run == self.runs);
        visited.map(|(&row, _)| self.rarity(row)).fold(1.0, f64::max)
    }

    pub fn has_pairs(&self) -> bool {
        !self.seen.is_empty()
    }

    /// A visit to some site, with `favour` as a factor on each site's chance.
    pub fn choose(&mut self, random: &mut Rng, strategy: Strategy, favour: impl Fn(u16) -> f64) -> Target {
        let weigh = |(&(site, bucket), &count): (&Place, &u32)| {
            let Site { is_own, is_instruction, buckets, guard, .. } = self.sites[&site];
            // A site with many visits takes more tries to cover, but must not crowd out the rare ones.
            let size = 1.0 + (f64::from(count) * buckets as f64).log2();
            let coverage = f64::from(self.tries.get(&(strategy, site)).copied().unwrap_or(0)) / size;
            let interest = match (is_own, is_instruction) {
                // Under a lock, the calls around it are the better places.
                (true, true) if guard.is_none() => OWN_CODE * SHARES_MEMORY,
                (true, _) => OWN_CODE,
                (false, _) => 1.0,
            };
            ((site, bucket, count), favour(site) * interest / buckets as f64 / (1.0 + coverage))
        };
        let Some((site, bucket, count)) = weighted(random, self.visits.iter().map(weigh)) else {
            return Target::default();
        };
        *self.tries.entry((strategy, site)).or_default() += 1;
        // Before a site is mostly the same as after the one before, which may not be a site, though.
        let after = random.u8(..4) != 0;
        Target { site: Some(site), bucket, visit: choose_visit(random, count), after, every: false }
    }

    /// Two sites that conflict, in the order that a run is to force.
    pub fn choose_pair(&mut self, random: &mut Rng) -> Option<Pair> {
        let weigh = |(&pair, &tries): (&Pair, &u32)| {
            let interest = if self.is_own(pair.0) || self.is_own(pair.1) { OWN_CODE } else { 1.0 };
            let novelty = if self.seen.contains(&pair) { 1.0 } else { UNSEEN_ORDER };
            (pair, interest * novelty / f64::from(1 + tries))
        };
        let pair = weighted(random, self.orders.iter().map(weigh))?;
        *self.orders.entry(pair).or_default() += 1;
        Some(pair)
    }
}
