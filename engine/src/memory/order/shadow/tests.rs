//! The permission bytes against a model that keeps one right for each location.
//!
//! Contract for `unsafe`: all zeros is an empty shadow.

#![allow(unsafe_code)]

use core::sync::atomic::Ordering::Relaxed;

use ditto_rewriter::context::{LOCATIONS, RUNS};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{Claim, Run, Shadow};

const WINDOW: u32 = 96;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Right {
    Nothing,
    Read,
    Write,
}

fn run() -> impl Strategy<Value = Run> {
    (0..WINDOW, prop_oneof![1..4_u32, 1..WINDOW], any::<bool>()).prop_map(|(first, count, writes)| Run {
        first,
        count: count.min(WINDOW - first),
        writes,
    })
}

fn expected_byte(rights: &[Right]) -> u8 {
    let holds =
        |run: u64, needed| rights.get(..run as usize).is_some_and(|all| all.iter().all(|&right| right >= needed));
    (0..)
        .zip(RUNS)
        .map(|(bit, run)| (u8::from(holds(run, Right::Read)) | u8::from(holds(run, Right::Write)) << 4) << bit)
        .sum()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn bytes_and_queries_follow_the_model(
        start in prop::sample::select(vec![0, 4099, LOCATIONS as u32 - WINDOW]),
        changes in vec((run(), any::<bool>(), run()), 1..20),
    ) {
        // SAFETY: see the module's contract.
        let shadow: Box<Shadow> = unsafe { Box::new_zeroed().assume_init() };
        let mut rights = [Right::Nothing; WINDOW as usize];
        let placed = |run: Run| Run { first: start + run.first, ..run };
        let needed = |run: Run| if run.writes { Right::Write } else { Right::Read };
        let tolerated = |run: Run| if run.writes { Right::Nothing } else { Right::Read };
        for (run, grants, query) in changes {
            match (grants, query.writes) {
                (true, true) => shadow.grant(placed(run)),
                (true, false) => shadow.grant(&Claim::of(placed(run))),
                (false, true) => shadow.revoke(placed(run)),
                (false, false) => shadow.revoke(&Claim::of(placed(run))),
            }
            for right in &mut rights[run.first as usize..run.end() as usize] {
                *right = if grants { needed(run).max(*right) } else { tolerated(run).min(*right) };
            }

            // The table has a word before its first location and one after its last.
            let byte = |index: usize| shadow.words[index / 8].load(Relaxed).to_le_bytes()[index % 8];
            for offset in 0..WINDOW as usize + 16 {
                let expected = offset.checked_sub(8).and_then(|at| rights.get(at..)).map_or(0, expected_byte);
                prop_assert_eq!(byte(start as usize + offset), expected, "byte {}", offset);
            }
            let missing = query.locations().find(|&location| rights[location as usize] < needed(query));
            prop_assert_eq!(shadow.first_missing(placed(query)), missing.map(|location| start + location));
            let conflicts = query.locations().any(|location| rights[location as usize] > tolerated(query));
            prop_assert_eq!(shadow.conflicts_with(&Claim::of(placed(query))), conflicts);
        }
    }
}

#[test]
fn a_page_s_byte_needs_all_of_it_and_the_start_of_the_next() {
    // SAFETY: see the module's contract.
    let shadow: Box<Shadow> = unsafe { Box::new_zeroed().assume_init() };
    let rights = || shadow.pages[5].load(Relaxed) & 0x11;
    let run = |first: u32, count, writes| Run { first: 5 * 512 + first, count, writes };
    let steps = [
        (true, run(0, 512, false), 0),
        (true, run(512, 8, true), 0),
        (true, run(520, 1, false), 0x01),
        (true, run(0, 511, true), 0x01),
        (true, run(511, 1, true), 0x01),
        (true, run(520, 1, true), 0x11),
        (false, run(515, 1, false), 0x01),
        (false, run(200, 1, true), 0),
    ];
    for (grants, run, expected) in steps {
        if grants {
            shadow.grant(run)
        } else {
            shadow.revoke(run)
        }
        assert_eq!(rights(), expected, "after {run:?}");
    }
}

/// Whole pages, leased lines, and short runs at the start of a page, where the byte of the page before looks.
fn run_in_three_pages() -> impl Strategy<Value = Run> {
    let extent =
        prop_oneof![3 => Just((0, 512)), 1 => (0..64_u32).prop_map(|line| (8 * line, 8)), 2 => (0..12_u32, 1..4_u32)];
    (0..3_u32, extent, any::<bool>()).prop_map(|(page, (first, count), writes)| Run {
        first: 512 * page + first,
        count,
        writes,
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_page_s_byte_never_promises_too_much(changes in vec((run_in_three_pages(), 0..5_u8, run_in_three_pages()), 1..24)) {
        // SAFETY: see the module's contract.
        let shadow: Box<Shadow> = unsafe { Box::new_zeroed().assume_init() };
        let mut rights = [Right::Nothing; 4 * 512];
        let tolerated = |run: Run| if run.writes { Right::Nothing } else { Right::Read };
        for (run, change, query) in changes {
            match change {
                0 => shadow.grant(run),
                1 => shadow.grant(&Claim::of(run)),
                2 => shadow.lend(run),
                3 => shadow.revoke(run),
                _ => shadow.revoke(&Claim::of(run)),
            }
            let given = if run.writes { Right::Write } else { Right::Read };
            for right in &mut rights[run.first as usize..run.end() as usize] {
                *right = if change < 3 { given.max(*right) } else { tolerated(run).min(*right) };
            }
            for page in 0..3 {
                let least = *rights[512 * page..][..512 + 9].iter().min().unwrap();
                let excess = shadow.pages[page].load(Relaxed) & 0x11 & ![0, 0x01, 0x11][least as usize];
                prop_assert_eq!(excess, 0, "page {}", page);
            }
            let conflicts = query.locations().any(|location| rights[location as usize] > tolerated(query));
            prop_assert_eq!(shadow.conflicts_with(&Claim::of(query)), conflicts);
        }
    }
}
