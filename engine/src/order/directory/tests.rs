//! A page's contended locations against a model that keeps a flag for each.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::{PAGE_LOCATIONS, Page, Run};

const FIRST: u32 = 3 * PAGE_LOCATIONS;

fn unused_page() -> Page {
    // SAFETY: all zeros is a page that nobody has used.
    unsafe { core::mem::zeroed() }
}

/// Many start or end where one word of bits meets the next.
fn run() -> impl Strategy<Value = Run> {
    let first = prop_oneof![
        0..PAGE_LOCATIONS,
        (0..8_u32, 62..66_u32).prop_map(|(word, bit)| (64 * word + bit) % PAGE_LOCATIONS)
    ];
    (first, prop_oneof![3 => 1..3_u32, 1 => 62..67_u32, 1 => 1..=PAGE_LOCATIONS], any::<bool>()).prop_map(
        |(first, count, writes)| Run { first: FIRST + first, count: count.min(PAGE_LOCATIONS - first), writes },
    )
}

fn owned_parts(page: &Page, run: Run) -> Vec<Run> {
    let mut parts = Vec::new();
    page.owned_parts(run, |part| parts.push(part));
    parts
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn owned_parts_are_the_longest_runs_between_contended_locations(changes in vec((run(), any::<bool>()), 0..12), query in run()) {
        let (page, mut flags) = (unused_page(), [false; PAGE_LOCATIONS as usize]);
        for (run, contended) in changes {
            page.set_contended(run, contended);
            flags[(run.first - FIRST) as usize..][..run.count as usize].fill(contended);
        }
        let contended = |location: &u32| flags[(location - FIRST) as usize];
        prop_assert!(query.whole_page().locations().all(|location| page.is_contended(location) == contended(&location)));
        for query in [query, query.whole_page()] {
            let locations: Vec<_> = query.locations().collect();
            let parts = locations.split(contended).filter(|part| !part.is_empty());
            let expected: Vec<_> = parts.map(|part| Run { first: part[0], count: part.len() as u32, ..query }).collect();
            prop_assert_eq!(owned_parts(&page, query), expected);
        }
    }
}

#[test]
fn nothing_is_owned_until_the_last_shared_mapping_has_gone() {
    let (page, run) = (unused_page(), Run { first: FIRST, count: 9, writes: true });
    for more in [true, true, false] {
        page.count_input(more);
        assert!(page.is_contended(FIRST) && owned_parts(&page, run).is_empty());
    }
    page.count_input(false);
    assert_eq!(owned_parts(&page, run), [run]);
}
