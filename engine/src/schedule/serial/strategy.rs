//! What each strategy does at a scheduling point.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::hunt::{Plan, Strategy, Target};

use crate::random::Random;

/// Sampling switches threads at about this many of a site's visits, and ever more rarely at the later ones.
/// So a site that is visited a million times neither drowns the rare ones nor slows the run to a crawl.
const EAGER_VISITS: u64 = 8;
/// How many visits to each of a site's buckets a target with `every` stands for.
const GATHERED_VISITS: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delay {
    /// A new random priority.
    Redraw,
    /// The lowest priority.
    Demote,
    /// The same, and the visits that follow are noted.
    Hold,
    Starve,
}

#[derive(Clone, Copy)]
pub struct Visit {
    pub site: Option<u16>,
    pub bucket: u8,
    /// Which visit to this site and bucket it is, and which scheduling point of the run, both from 1.
    pub count: u64,
    pub step: u64,
    /// Which of its thread's contests it is, from 1, or else 0. A contest is a shared access or a lock of the program's own.
    pub contest: u64,
}

impl Visit {
    fn is(&self, target: &Target) -> bool {
        match target.site {
            None => target.visit == self.step,
            site if target.every => site == self.site && self.count <= GATHERED_VISITS,
            site => (site, target.bucket, target.visit) == (self.site, self.bucket, self.count),
        }
    }
}

/// What happens to the running thread before the visit, and after it.
pub fn decide(
    plan: &Plan,
    visit: Visit,
    is_paired: &AtomicBool,
    random: &mut Random,
) -> (Option<Delay>, Option<Delay>) {
    let at_targets = |delay: Delay| {
        let hit =
            |after: bool| plan.targets.iter().any(|target| target.after == after && visit.is(target)).then_some(delay);
        (hit(false), hit(true))
    };
    match plan.strategy {
        Strategy::Parallel | Strategy::Follow => (None, None),
        Strategy::Sampling => {
            let eager = random.below(if visit.site.is_some() { visit.count } else { visit.step / 16 }) < EAGER_VISITS;
            let delay = (eager && random.below(plan.sparseness) == 0).then_some(Delay::Redraw);
            if plan.draws_after { (None, delay) } else { (delay, None) }
        }
        Strategy::Turns => {
            let eager = visit.contest > 1 && random.below(visit.count) < EAGER_VISITS;
            ((visit.contest == 1 || eager && random.below(1 + plan.sparseness) == 0).then_some(Delay::Demote), None)
        }
        Strategy::Pct | Strategy::Hold => at_targets(Delay::Hold),
        Strategy::Starve => at_targets(Delay::Starve),
        Strategy::Pair => {
            let [first, second, ..] = &plan.targets;
            let pairs_now = visit.is(first) && !is_paired.swap(true, Relaxed);
            let waits = visit.site == second.site && visit.count >= second.visit && !is_paired.load(Relaxed);
            let eager = random.below(visit.count.saturating_sub(second.visit)) < EAGER_VISITS;
            ((waits && eager).then_some(Delay::Demote), pairs_now.then_some(Delay::Hold))
        }
    }
}
