//! A contended location: the edges that its accesses follow must order every conflicting pair of them.

use std::cell::RefCell;
use std::rc::Rc;

use ditto_format::log::Stamp;
use loom::cell::Cell;
use loom::thread;

use crate::location::State;
use crate::{explore, stamp};

const LOAD: bool = false;
const STORE: bool = true;

struct Event {
    stamp: Stamp,
    writes: bool,
    /// The events that replay would run before this one, as a set of indices.
    after: u64,
}

struct Contended {
    state: State,
    /// loom fails the model if the lock does not order the accesses to this.
    memory: Cell<()>,
    /// In the order in which they happened.
    events: RefCell<Vec<Event>>,
}

impl Contended {
    fn new() -> Self {
        Self { state: State::default(), memory: Cell::new(()), events: RefCell::default() }
    }

    /// `Orderer::acquire`, the access, and `Orderer::release`.
    fn access(&self, now: Stamp, writes: bool) {
        let mut edges = Vec::new();
        self.state.lock();
        self.state.before_access(now.thread, writes, |edge| edges.push(edge));
        self.memory.set(());
        self.note(now, writes, &edges);
        self.state.after_access(now, writes);
        self.state.unlock();
    }

    fn note(&self, now: Stamp, writes: bool, edges: &[Stamp]) {
        let mut events = self.events.borrow_mut();
        let is_past = |edge: &Stamp| edge.thread.0 == 0 || events.iter().any(|event| event.stamp == *edge);
        assert!(edges.iter().all(is_past), "replay would wait for ever at one of {edges:?}");
        let awaited = |event: &Event| {
            edges.iter().chain([&now]).any(|edge| edge.thread == event.stamp.thread && edge.clock >= event.stamp.clock)
        };
        let after = (0..)
            .zip(events.iter())
            .filter(|(_, event)| awaited(event))
            .fold(0, |set, (index, event)| set | 1 << index | event.after);
        for (index, earlier) in events.iter().enumerate().filter(|(_, earlier)| earlier.writes || writes) {
            assert!(after >> index & 1 == 1, "{now:?} is not ordered after {:?}", earlier.stamp);
        }
        events.push(Event { stamp: now, writes, after });
    }
}

/// Runs a thread for each script, after a load by each of `earlier_readers`.
fn model(earlier_readers: &'static [usize], scripts: &'static [&[bool]]) {
    explore(2, move || {
        let location = Rc::new(Contended::new());
        earlier_readers.iter().for_each(|&reader| location.access(stamp(reader, 1), LOAD));
        let run = |index: usize| {
            let location = location.clone();
            move || {
                (1..).zip(scripts[index]).for_each(|(clock, &writes)| location.access(stamp(index + 1, clock), writes))
            }
        };
        let others: Vec<_> = (1..scripts.len()).map(|index| thread::spawn(run(index))).collect();
        run(0)();
        others.into_iter().for_each(|other| other.join().unwrap());
    });
}

#[test]
fn racing_increments_are_ordered() {
    model(&[], &[&[LOAD, STORE], &[LOAD, STORE]]);
}

#[test]
fn a_store_follows_loads_that_overflow() {
    model(&[7, 8, 9], &[&[LOAD, STORE], &[LOAD, LOAD]]);
}

/// With the lock shown to exclude, more threads than loom can run are only a longer sequence.
#[test]
fn long_sequences_of_many_threads_are_ordered() {
    for seed in 0..200 {
        explore(0, move || {
            let (location, mut random) = (Contended::new(), fastrand::Rng::with_seed(seed));
            for clock in 1..=40 {
                location.access(stamp(random.usize(1..8), clock), random.u8(..7) == 0);
            }
        });
    }
}
