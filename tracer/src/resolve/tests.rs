//! The resolver on made-up logs. Those with conflicts need `z3`.

use std::collections::{HashMap, VecDeque};

use ditto_format::ThreadId;
use ditto_format::log::accesses::{Item, Subject, spread};

use super::events::{Bytes, Events, Location};
use super::plan::{Addition, Place, Plan};
use super::{Resolution, order};

const LOCATIONS: usize = 3;
const X: u64 = 0;
const Y: u64 = 8;

/// For each thread, the items of each instruction. The Nth runs from clock N to N + 1, and memory starts as zeros.
type Log = Vec<Vec<Vec<Item>>>;

fn load(address: u64, value: u64, version: u64) -> Item {
    Item { address, value, version, bytes: u8::MAX, pristine: 0, stores: false }
}

fn store(address: u64, value: u64, version: u64) -> Item {
    Item { stores: true, ..load(address, value, version) }
}

fn one_by_one(threads: &[&[Item]]) -> Log {
    threads.iter().map(|items| items.iter().map(|&item| vec![item]).collect()).collect()
}

/// Resolves `log`, and checks that the plan gives every load its value however the threads are scheduled.
fn resolve(log: &Log) -> Resolution {
    let mut events = Events::default();
    let zeros = Bytes { value: 0, which: u8::MAX };
    events.locations.extend((0..LOCATIONS as u64).map(|index| Location { address: 8 * index, initial: zeros }));
    for (thread, instructions) in (0..).zip(log) {
        events.begin_thread(ThreadId(thread));
        for (clock, items) in (0..).zip(instructions) {
            let locate = |address, _: &mut _| Some(address as u32 / 8);
            events.add_accesses(Subject::Instructions(1), 0, clock, &mut items.clone(), locate);
        }
        events.end_thread();
    }
    let (plan, resolution) = order(&mut events, true).unwrap();
    (1..8).for_each(|seed| replay(log, &plan, Random(seed)));
    resolution
}

struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }
}

enum Step<'a> {
    Entry(Addition),
    Instruction(&'a [Item]),
}

/// Runs the threads in a random order that only the plan's edges restrict.
fn replay(log: &Log, plan: &Plan, mut random: Random) {
    let steps_of = |(thread, instructions): (u32, _)| {
        let additions = plan.threads[&ThreadId(thread)].additions.iter();
        let mut steps: Vec<_> = additions.map(|&(place, addition)| (place, Step::Entry(addition))).collect();
        let instructions: &Vec<Vec<Item>> = instructions;
        steps.extend(
            (0..).zip(instructions).map(|(clock, items)| (Place { clock, opens: true }, Step::Instruction(items))),
        );
        steps.sort_by_key(|&(place, _)| place);
        steps
    };
    let steps: Vec<_> = (0..).zip(log).map(steps_of).collect();
    let (mut clocks, mut memory) = (vec![0; log.len()], [0_u8; 8 * LOCATIONS]);
    loop {
        let can_step = |&thread: &usize| match steps[thread].get(clocks[thread]) {
            Some(&(_, Step::Entry(Addition::Edge(other, clock)))) => {
                clocks[other.0 as usize] as u64 >= plan.shifted(other, clock)
            }
            step => step.is_some(),
        };
        let ready: Vec<usize> = (0..log.len()).filter(can_step).collect();
        let Some(&thread) = ready.get(random.below(ready.len().max(1))) else { break };
        match steps[thread][clocks[thread]].1 {
            Step::Entry(Addition::Edge(..)) => {}
            Step::Entry(Addition::Write { address, value, length }) => {
                memory[address as usize..][..length.into()].copy_from_slice(&value.to_le_bytes()[..length.into()]);
            }
            Step::Instruction(items) => {
                for item in items {
                    let word = &mut memory.as_chunks_mut().0[item.address as usize / 8];
                    let (held, mask) = (u64::from_le_bytes(*word), spread(item.bytes));
                    assert!(item.stores || held & mask == item.value, "thread {thread} sees {held:#x} for {item:x?}");
                    *word = (held & !mask | item.value).to_le_bytes();
                }
            }
        }
        clocks[thread] += 1;
    }
    assert!(clocks.iter().zip(&steps).all(|(&clock, steps)| clock == steps.len()), "the edges form a circle");
}

#[test]
fn the_scan_goes_back_from_the_bound_without_a_solver() {
    let writer = [store(X, 5, 1), store(X, 6, 2), store(X, 7, 3)];
    let resolution = resolve(&one_by_one(&[&writer, &[load(X, 0, 1), load(X, 5, 3), load(X, 7, 3)]]));
    assert_eq!(resolution, Resolution { accesses: 6, ..Resolution::default() });
}

#[test]
fn the_solver_orders_stores_with_one_version_by_what_was_read() {
    let resolution = resolve(&one_by_one(&[&[store(X, 5, 1)], &[store(X, 6, 1), load(X, 6, 1), load(X, 5, 1)]]));
    assert_eq!((resolution.conflicts, resolution.formulas, resolution.by_value), (1, 1, 0));
}

#[test]
fn the_solver_puts_stores_against_their_versions_if_the_values_demand_it() {
    let (first, second) = ([load(Y, 1, 1), store(X, 5, 1), load(X, 5, 2)], [store(X, 6, 2), store(Y, 1, 1)]);
    let resolution = resolve(&one_by_one(&[&first, &second]));
    assert_eq!((resolution.formulas, resolution.by_value), (1, 0));
}

#[test]
fn store_buffering_leaves_one_read_by_value() {
    let resolution = resolve(&one_by_one(&[&[store(X, 1, 1), load(Y, 0, 0)], &[store(Y, 1, 1), load(X, 0, 0)]]));
    assert_eq!((resolution.formulas, resolution.by_value), (1, 1));
}

#[test]
fn an_update_that_is_lost_inside_one_instruction_is_a_read_by_value() {
    let increment = vec![vec![load(X, 0, 0), store(X, 1, 1)]];
    assert_eq!(resolve(&vec![increment.clone(), increment]).by_value, 1);
}

#[test]
fn a_load_of_several_stores_is_linked_to_the_last() {
    let (low, high) = (Item { bytes: 0x0f, ..store(X, 1, 1) }, Item { bytes: 0xf0, ..store(X, 2 << 32, 2) });
    let resolution = resolve(&one_by_one(&[&[load(X, 2 << 32 | 1, 2)], &[low], &[high]]));
    assert_eq!((resolution.conflicts, resolution.by_value), (0, 0));
}

/// The log of random threads whose steps interleave at will, and whose stores wait in a buffer if `buffered`.
fn simulate(mut random: Random, threads: usize, buffered: bool) -> Log {
    const VERSION: u64 = 1 << 32;
    let mut memory: HashMap<u64, u64> = HashMap::new();
    let mut buffers: Vec<VecDeque<(u64, u64)>> = vec![VecDeque::new(); threads];
    let mut log: Log = vec![Vec::new(); threads];
    // How many steps of its last access each thread has left.
    let mut left = vec![0; threads];
    for tick in 1.. {
        let thread = random.below(threads);
        if left[thread] == 0 && tick < 400 {
            let address = 8 * random.below(LOCATIONS) as u64;
            let item = if random.below(2) == 0 { load(address, 0, 0) } else { store(address, tick, 0) };
            log[thread].push(vec![item]);
            left[thread] = if item.stores { 3 } else { 2 };
        }
        let buffer = &mut buffers[thread];
        let read = |address| {
            let own = buffer.iter().rev().find(|&&(at, _)| at == address).map(|(_, value)| value);
            own.or(memory.get(&address)).copied().unwrap_or(0)
        };
        if let Some(item) = log[thread].last_mut().filter(|_| left[thread] > 0).map(|items| &mut items[0]) {
            match (item.stores, left[thread]) {
                (true, 3) => item.version = read(VERSION + item.address) + 1,
                (true, 2) => buffer.push_back((VERSION + item.address, item.version)),
                (true, _) => buffer.push_back((item.address, item.value)),
                (false, 2) => item.value = read(item.address),
                (false, _) => item.version = read(VERSION + item.address),
            }
            left[thread] -= 1;
        }
        if !buffered || random.below(4) == 0 {
            memory.extend(buffer.drain(..));
        }
        if tick >= 400 && left.iter().all(|&left| left == 0) {
            break;
        }
    }
    log
}

#[test]
fn racing_versions_of_a_consistent_run_resolve_with_hardly_a_read_by_value() {
    let resolutions: Vec<_> = (0..8).map(|seed| resolve(&simulate(Random(seed), 2, false))).collect();
    let total = |field: fn(&Resolution) -> u64| resolutions.iter().map(field).sum::<u64>();
    let (conflicts, by_value) = (total(|one| one.conflicts), total(|one| one.by_value));
    assert!(conflicts >= 10 && by_value * 10 <= conflicts, "{resolutions:#?}");
}

#[test]
fn runs_with_store_buffers_resolve_exactly() {
    let by_value: u64 = (0..3).map(|seed| resolve(&simulate(Random(seed), 3, true)).by_value).sum();
    assert!(by_value > 0);
}
