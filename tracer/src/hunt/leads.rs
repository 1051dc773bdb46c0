//! Builds schedules of several switches, one switch at a time.
//!
//! Choosing them all at once rarely hits. So a run in which holds made sites meet in a new way becomes a *lead*, and
//! later runs repeat it with one more hold, at one of the visits that came after its last.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use ditto_format::shared::hunt::{MAX_TARGETS, Plan, Target};
use fastrand::Rng;

use super::targets::{Pair, Targets, weighted};

const MAX_LEADS: usize = 128;
/// A site is rare if fewer than one in this many runs reach it.
const RARE: f64 = 4.0;
/// Holds at a site's first few visits count as different. Those at later ones are all in the same loop.
const DISTINCT_VISITS: u64 = 4;
/// What a visit is worth if its site is in one of the lead's new pairs, or else in any of its pairs, beside others.
const NEWLY_MET: f64 = 24.0;
const MET: f64 = 8.0;

struct Lead {
    plan: Plan,
    /// The holds that have yet to be added, with the worth of each.
    untried: Vec<(Target, f64)>,
    /// The sum of those.
    worth: f64,
    /// A run that got to code which few others reach is already halfway to something.
    rarity: f64,
    tries: u32,
}

impl Lead {
    /// Fewer switches are likelier to matter.
    fn promise(&self) -> f64 {
        self.rarity * self.worth.min(NEWLY_MET) / f64::from(8 + self.tries) / depth(&self.plan) as f64
    }
}

fn depth(plan: &Plan) -> usize {
    plan.targets.iter().take_while(|target| target.visit != 0).count()
}

#[derive(Default)]
pub struct Leads {
    leads: Vec<Lead>,
    /// The pairs that the runs considered have had, and a hash of each run's set of them with its holds at their sites.
    pairs: HashSet<Pair>,
    combinations: HashSet<u64>,
}

impl Leads {
    /// Takes in a run under `plan`, with the pairs that met in it and the visits after its last hold.
    pub fn consider(
        &mut self,
        plan: &Plan,
        mut pairs: Vec<Pair>,
        sequel: impl Iterator<Item = Target>,
        known: &Targets,
    ) {
        pairs.sort_unstable();
        let meets = |target: &&Target| pairs.iter().any(|pair| [Some(pair.0), Some(pair.1)].contains(&target.site));
        let place = |target: &Target| (target.site, (target.visit - u64::from(!target.after)).min(DISTINCT_VISITS));
        let holds: Vec<_> = plan.targets.iter().filter(meets).map(place).collect();
        let sequel: Vec<_> = sequel.collect();
        // An instruction is not visited in the run that makes it a site, so a repeat of that run has more to offer.
        let sites = sequel.iter().filter_map(|target| target.site);
        let rare: BTreeSet<_> = sites.filter(|&site| known.rarity(site) > RARE).collect();
        let combination = BuildHasherDefault::<DefaultHasher>::default().hash_one((&pairs, holds, rare));
        if sequel.is_empty() || !(1..MAX_TARGETS).contains(&depth(plan)) || !self.combinations.insert(combination) {
            return;
        }
        let mut worths = HashMap::new();
        for pair in pairs {
            let worth = if self.pairs.insert(pair) { NEWLY_MET } else { MET };
            for site in [pair.0, pair.1] {
                worths.entry(Some(site)).and_modify(|known| *known = worth.max(*known)).or_insert(worth);
            }
        }
        let mut visits = HashMap::<_, u32>::new();
        sequel.iter().for_each(|target| *visits.entry(target.site).or_default() += 1);
        let worth = |target: &Target| {
            let rarity = target.site.map_or(1.0, |site| known.rarity(site));
            rarity * worths.get(&target.site).unwrap_or(&1.0) / f64::from(visits[&target.site])
        };
        self.leads.push(Lead {
            plan: *plan,
            worth: sequel.iter().map(worth).sum(),
            untried: sequel.iter().map(|target| (*target, worth(target))).collect(),
            rarity: known.last_rarity(),
            tries: 0,
        });
        if self.leads.len() > MAX_LEADS {
            self.leads.sort_by(|a, b| b.promise().total_cmp(&a.promise()));
            self.leads.truncate(MAX_LEADS / 2);
        }
    }

    /// A lead's plan with one more hold. Its seed gives the threads the same priorities as before.
    pub fn follow(&mut self, random: &mut Rng) -> Option<Plan> {
        let index = weighted(random, self.leads.iter().map(Lead::promise).enumerate())?;
        let lead = &mut self.leads[index];
        let choice = weighted(random, lead.untried.iter().map(|&(_, worth)| worth).enumerate())?;
        let mut plan = lead.plan;
        let (target, worth) = lead.untried.swap_remove(choice);
        plan.targets[depth(&lead.plan)] = target;
        (lead.worth, lead.tries) = (lead.worth - worth, lead.tries + 1);
        if lead.untried.is_empty() {
            self.leads.swap_remove(index);
        }
        Some(plan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_hold_is_added_once_and_only_to_a_run_that_was_new() {
        let target = |site| Target { site: Some(site), visit: 1, ..Target::default() };
        let (mut leads, mut plan, mut random) = (Leads::default(), Plan::default(), Rng::with_seed(1));
        plan.targets[0] = target(1);
        leads.consider(&plan, vec![(1, 2), (2, 3)], [2, 3].map(target).into_iter(), &Targets::default());
        leads.consider(&plan, vec![(2, 3), (1, 2)], [4].map(target).into_iter(), &Targets::default());
        let plans = std::iter::from_fn(|| leads.follow(&mut random));
        let mut sites: Vec<_> = plans.map(|plan| [0, 1, 2].map(|index| plan.targets[index].site)).collect();
        sites.sort_unstable();
        assert_eq!(sites, [[Some(1), Some(2), None], [Some(1), Some(3), None]]);
    }
}
