//! Locations changing hands between slots. `Runner` drives the ports as `Orderer` and `Slot` do.
//!
//! loom fails a model in which a thread sleeps for ever, or two threads touch a `Location`'s cell without an order.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use loom::cell::Cell;
use loom::thread;

use crate::port::{Port, members};
use crate::sync::{AtomicBool, wait_briefly};
use crate::{explore, stamp};

/// Each is wanted by one asker only, which is what the page's lock ensures.
struct Location {
    first_holder: usize,
    revoked: AtomicBool,
    /// The first holder's clock after its last use.
    last_use: Cell<u64>,
}

struct World {
    ports: Vec<Port>,
    locations: Vec<Location>,
}

/// The thread in a slot. Its id is the slot's number plus one.
struct Runner {
    world: Rc<World>,
    slot: usize,
    clock: u64,
}

impl Runner {
    fn port(&self) -> &Port {
        &self.world.ports[self.slot]
    }

    fn ring(&self, askers: u64) {
        members(askers).for_each(|asker| self.world.ports[asker].ring());
    }

    fn serve(&self, port: &Port) {
        self.ring(port.serve(|wish| self.world.locations[wish as usize - 1].revoked.store(true, Relaxed)));
    }

    /// Uses whatever the inline check lets it.
    fn work(&mut self) {
        self.clock += 1;
        let held = |location: &&Location| location.first_holder == self.slot && !location.revoked.load(Relaxed);
        self.world.locations.iter().filter(held).for_each(|location| location.last_use.set(self.clock));
    }

    fn answer(&self) {
        if self.port().has_requests() {
            self.port().publish(stamp(self.slot + 1, self.clock));
            self.serve(self.port());
        }
    }

    fn pause(&self) {
        self.port().publish(stamp(self.slot + 1, self.clock));
        self.ring(self.port().pause());
    }

    fn resume(&self) {
        wait_briefly(|| self.port().try_resume());
    }

    /// `Orderer::collect` with no patience for spinning, and then `follow_slots`.
    fn take(&self, index: usize) {
        let location = &self.world.locations[index];
        let holder = &self.world.ports[location.first_holder];
        holder.post(self.slot, index as u64 + 1);
        loop {
            self.answer();
            if holder.is_asked_by(self.slot) && holder.try_claim() {
                self.serve(holder);
                self.ring(holder.pause());
            }
            if !holder.is_asked_by(self.slot) {
                break;
            }
            self.pause();
            self.port().sleep_unless(|| !holder.is_asked_by(self.slot) || holder.is_paused());
            self.resume();
        }
        let (edge, last_use) = (holder.stamp(), location.last_use.replace(0));
        assert!(location.revoked.load(Relaxed), "the answer came before the location was given up");
        let covers = edge.thread.0 as usize == location.first_holder + 1 && edge.clock.0 >= last_use;
        assert!(last_use == 0 || covers, "{edge:?} is before the last use, at {last_use}");
    }
}

/// Runs a script in each slot. A slot starts out running, and is paused for good when its script ends.
fn model(preemptions: usize, first_holders: &'static [usize], scripts: &'static [fn(&mut Runner)]) {
    explore(preemptions, move || {
        let location =
            |&first_holder| Location { first_holder, revoked: AtomicBool::default(), last_use: Cell::new(0) };
        let ports = scripts.iter().map(|_| Port::default()).collect();
        let world = Rc::new(World { ports, locations: first_holders.iter().map(location).collect() });
        assert!(world.ports.iter().all(Port::try_resume));
        let run = |slot: usize| {
            let mut runner = Runner { world: world.clone(), slot, clock: 0 };
            move || {
                scripts[slot](&mut runner);
                runner.pause();
            }
        };
        let others: Vec<_> = (1..scripts.len()).map(|slot| thread::spawn(run(slot))).collect();
        run(0)();
        others.into_iter().for_each(|other| other.join().unwrap());
    });
}

fn work_around_an_answer(runner: &mut Runner) {
    runner.work();
    runner.answer();
    runner.work();
}

fn work_around_a_pause(runner: &mut Runner) {
    runner.work();
    runner.pause();
    runner.resume();
    runner.work();
}

fn work_and_take<const LOCATION: usize>(runner: &mut Runner) {
    runner.work();
    runner.take(LOCATION);
    runner.work();
}

/// Only the answer can wake the asker, since the holder does not pause until it has given one.
fn work_until_asked(runner: &mut Runner) {
    runner.work();
    wait_briefly(|| runner.port().has_requests());
    runner.answer();
    runner.work();
}

#[test]
fn a_running_holder_answers() {
    model(3, &[1], &[work_and_take::<0>, work_until_asked]);
}

#[test]
fn a_holder_that_leaves_without_answering_is_claimed() {
    model(3, &[1], &[work_and_take::<0>, work_around_an_answer]);
}

#[test]
fn a_holder_that_comes_back_finds_the_location_gone() {
    model(3, &[1], &[work_and_take::<0>, work_around_a_pause]);
}

#[test]
fn two_slots_ask_each_other() {
    model(3, &[1, 0], &[work_and_take::<0>, work_and_take::<1>]);
}

#[test]
fn two_slots_ask_a_third() {
    model(1, &[2, 2], &[work_and_take::<0>, work_and_take::<1>, work_around_an_answer]);
}

#[test]
fn three_slots_ask_in_a_circle() {
    model(1, &[1, 2, 0], &[work_and_take::<0>, work_and_take::<1>, work_and_take::<2>]);
}

#[test]
fn a_stamp_is_never_torn() {
    explore(3, || {
        let port = Rc::new(Port::default());
        let reader = thread::spawn({
            let port = port.clone();
            move || port.stamp()
        });
        (1..3).for_each(|thread| port.publish(stamp(thread, 10 * thread as u64)));
        let seen = reader.join().unwrap();
        assert_eq!(seen.clock.0, 10 * u64::from(seen.thread.0));
    });
}
