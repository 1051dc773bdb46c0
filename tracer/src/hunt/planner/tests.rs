//! Drives the planner with made-up runs of a program that has three instructions of its own and a call in its library.

use std::collections::HashSet;

use ditto_format::shared::Settings;

use super::*;
use crate::process::segment::Segment;

const STEPS: u64 = 40;
const VISITS: u32 = 5;

struct Program {
    segment: Segment,
    planner: Planner,
    /// Two that conflict, one that nothing conflicts with, and the library's.
    sites: [u16; 4],
}

impl Program {
    fn new() -> Self {
        let segment = Segment::new(Settings::default()).unwrap();
        let sites = [1, 2, 3, 4].map(|key| {
            let row = segment.hunt.learn(key).unwrap();
            let site = &segment.hunt.sites[usize::from(row)];
            site.is_own.store(key < 4, Relaxed);
            site.pc.store(if key < 4 { key } else { 0 }, Relaxed);
            site.visits[0].store(VISITS, Relaxed);
            row
        });
        segment.hunt.steps.store(STEPS, Relaxed);
        Self { segment, planner: Planner::new(Timing { max_stall: USUAL_MAX_STALL, ..Timing::default() }), sites }
    }

    /// The same with a conflict, once the runs that only look around are over.
    fn learnt() -> Self {
        let mut program = Self::new();
        program.segment.hunt.note_pair(program.sites[0], program.sites[1]);
        program.run(0..LEARNING_RUNS + 1, None);
        program
    }

    fn run(&mut self, seeds: std::ops::Range<u64>, only: Option<Strategy>) -> Vec<Plan> {
        let run = |seed| {
            let plan = self.planner.plan(seed, only);
            self.planner.learn(&self.segment, &plan);
            plan
        };
        seeds.map(run).collect()
    }
}

fn targets(plans: &[Plan]) -> impl Iterator<Item = Target> {
    plans.iter().flat_map(|plan| plan.targets).filter(|target| target.visit != 0)
}

fn strategies(plans: &[Plan]) -> HashSet<Strategy> {
    plans.iter().map(|plan| plan.strategy).collect()
}

#[test]
fn the_same_seeds_and_runs_give_the_same_plans() {
    let plans = |seeds| format!("{:?}", Program::learnt().run(seeds, None));
    assert_eq!(plans(0..100), plans(0..100));
    let blind = |seed| format!("{:?}", Planner::blind(seed, false).targets);
    assert!(blind(1) == blind(1) && blind(1) != blind(2));
}

#[test]
fn a_hunt_looks_around_first() {
    let plans = Program::new().run(0..LEARNING_RUNS, None);
    let looks = |plan: &Plan| plan.strategy == Strategy::Sampling && plan.sparseness == 1 && plan.keeps_slots_apart;
    assert!(plans.iter().all(looks), "{plans:?}");
}

#[test]
fn every_strategy_gets_runs_but_pair_needs_a_conflict() {
    assert_eq!(strategies(&Program::learnt().run(0..200, None)).len(), PORTFOLIO.len() + 1);
    let without = strategies(&Program::new().run(0..200, None));
    assert!(without.len() == PORTFOLIO.len() && !without.contains(&Strategy::Pair), "{without:?}");
}

#[test]
fn pct_lowers_a_priority_at_any_step_that_a_run_has() {
    let plans = Program::learnt().run(0..300, Some(Strategy::Pct));
    assert!(targets(&plans).all(|target| target.site.is_none()));
    assert_eq!(targets(&plans).map(|target| target.visit).collect::<HashSet<_>>(), (1..=STEPS).collect());
}

#[test]
fn hold_covers_every_visit_and_prefers_the_programs_own_code() {
    let mut program = Program::learnt();
    let plans = program.run(0..400, Some(Strategy::Hold));
    let visits = program.sites.map(|site| {
        targets(&plans).filter(|target| target.site == Some(site)).map(|target| target.visit).collect::<Vec<_>>()
    });
    let [own @ .., library] = &visits;
    for visits in own {
        assert_eq!(visits.iter().copied().collect::<HashSet<_>>(), (1..=VISITS.into()).collect());
        assert!(!library.is_empty() && visits.len() > 2 * library.len());
    }
}

#[test]
fn hold_adds_a_switch_to_a_run_in_which_sites_met() {
    let mut program = Program::learnt();
    let first = program.planner.plan(7, Some(Strategy::Hold));
    program.segment.hunt.begin_sequel();
    program.segment.hunt.extend_sequel(program.sites[1], 0, 3);
    program.planner.learn(&program.segment, &first);
    let mut later = (100..120).map(|seed| program.planner.plan(seed, Some(Strategy::Hold)));
    let places = |plan| targets(&[plan]).map(|target| (target.site, target.visit)).collect::<Vec<_>>();
    let repeat = later.find(|plan| plan.seed == first.seed).expect("the run is never repeated");
    assert_eq!(places(repeat), [places(first), vec![(Some(program.sites[1]), 3)]].concat());
}

#[test]
fn pair_forces_both_orders_and_more_often_the_one_not_seen() {
    let mut program = Program::learnt();
    let plans = program.run(0..100, Some(Strategy::Pair));
    let [first, second, ..] = program.sites.map(Some);
    let count = |order| plans.iter().filter(|plan| (plan.targets[0].site, plan.targets[1].site) == order).count();
    let (seen, unseen) = (count((first, second)), count((second, first)));
    assert!(seen + unseen == plans.len() && 0 < seen && seen < unseen, "{seen} and {unseen}");
}

#[test]
fn starve_outlasts_the_programs_sleeps_without_feeding_on_its_own() {
    const SLEEP: u64 = 8 * SHORTEST_SLEEP.0;
    let mut program = Program::new();
    program.segment.hunt.longest_wait.store(SLEEP, Relaxed);
    program.run(0..2, None);
    program.segment.hunt.longest_wait.store(100 * SLEEP, Relaxed);
    for plan in program.run(0..50, Some(Strategy::Starve)) {
        assert!((SLEEP + 1..=4 * SLEEP).contains(&plan.starvation.0) && plan.targets[0].site.is_some(), "{plan:?}");
    }
}

#[test]
fn a_lone_run_is_scheduled_and_needs_no_site() {
    let plans: Vec<_> = (0..50).map(|seed| Planner::blind(seed, false)).collect();
    assert_eq!(strategies(&plans), [Strategy::Sampling, Strategy::Pct, Strategy::Starve].into());
    assert!(plans.iter().all(|plan| plan.blind) && targets(&plans).all(|target| target.site.is_none()));
}

#[test]
fn orders_come_before_stalls() {
    let mut program = Program::new();
    program.segment.hunt.short_waits.store(1, Relaxed);
    let stalls = |plan: &Plan| plan.overlaps_waits || plan.strategy == Strategy::Starve;
    assert!(!program.run(0..RUNS_BEFORE_STALLS, None).iter().any(stalls));
    assert!(program.run(100..120, None).iter().any(stalls));
}

#[test]
fn parallel_runs_get_a_share_of_the_time_and_none_if_they_could_trip_a_limit() {
    let parallel = |waits: Nanos, has_deadlines| {
        let mut program = Program::new();
        [&program.segment.turn.time.now, &program.segment.turn.time.skipped]
            .into_iter()
            .for_each(|time| time.set(waits));
        program.segment.hunt.has_deadlines.store(has_deadlines, Relaxed);
        program.run(0..1100, None).iter().filter(|plan| plan.strategy == Strategy::Parallel).count()
    };
    assert!((30..=45).contains(&parallel(Nanos(0), false)));
    assert_eq!([parallel(RUN_COST * 19, false), parallel(Nanos(0), true)], [2, 0]);
}
