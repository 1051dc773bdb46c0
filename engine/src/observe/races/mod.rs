//! Finds data races during a replay, by happens-before.
//!
//! Translated code leaves a sample of each access in a buffer, which the thread works off whenever it visits the
//! engine. Other threads see its clock only after that. Replay makes conflicting accesses wait for each other's
//! clocks, so they reach the shadow in their recorded order, and so do a lock's release and its next acquisition.
//! Those edges only set the order in which the detector learns things: they are never synchronisation themselves.

mod access;
mod clock;
mod filter;
mod functions;
mod kernel;
mod objects;
mod owners;
mod pthread;
mod samples;
mod shadow;
mod sites;
mod transfer;

use alloc::boxed::Box;

use ditto_format::log::{Child, Entry, Stamp};
use ditto_format::races::{Message, Pass, Stop};
use ditto_format::shared::Birth;
use ditto_format::shim::Marker;
use ditto_rewriter::context::Gpr;

pub use pthread::cares_about;
pub use sites::tag_for;

use super::hooks::{Hooks, PthreadCall};
use super::stops::Stops;
use super::{Here, MakeObserver, NextVisit, Observer, notes};
use access::Checker;
use clock::VectorClock;
use functions::Caller;
use kernel::Kernel;
use pthread::Pthread;
use sites::CallSites;

/// False in the later pass, which only says what locks the threads held.
#[inline]
fn is_detecting() -> bool {
    super::pass() == Pass::Detect
}

/// Runs `fork` while no thread is in the middle of starting or ending. All others are waiting at an edge.
pub fn across_fork(fork: impl FnOnce() -> i64) -> i64 {
    let _locks = (clock::THREADS.lock(), owners::STACKS.lock());
    fork()
}

/// One thread's part of the detector.
struct Detector {
    checker: Checker,
    samples: samples::Buffer,
    pthread: Pthread,
    kernel: Kernel,
    hooks: Hooks<Caller>,
    call_sites: CallSites,
    stops: Stops,
    /// Whether `owners` knows of the thread's stack.
    has_started: bool,
}

/// What a new thread gets from its parent.
#[derive(Default)]
pub struct Heritage {
    clock: VectorClock,
    pthread: Pthread,
    kernel: Kernel,
}

pub fn maker(Heritage { clock, pthread, kernel }: Heritage) -> MakeObserver {
    Box::new(move |subject| {
        let mut checker = Checker::new(subject);
        checker.time.acquire(&clock);
        Box::new(Detector {
            checker,
            samples: samples::Buffer::new(subject.core),
            pthread,
            kernel,
            hooks: Hooks::default(),
            call_sites: CallSites::default(),
            stops: Stops::of(subject.thread),
            has_started: false,
        })
    })
}

impl Observer for Detector {
    fn arrive(&mut self, Here { machine, .. }: Here) {
        self.hooks.drop_unwound(machine);
        if self.hooks.in_allocator() {
            self.samples.discard();
        } else {
            self.samples.work_off(&mut self.checker, &mut self.pthread, machine.position.0);
        }
        self.checker.time.position = machine.position.0;
    }

    fn attend(&mut self, Here { machine, .. }: Here) -> NextVisit {
        let subject = &self.checker.subject;
        if !core::mem::replace(&mut self.has_started, true) {
            owners::add_stack(subject.thread, machine);
        }
        if is_detecting() {
            return NextVisit { period: samples::PERIOD, ..NextVisit::NONE };
        }
        self.stops.pass(machine.position.0, |position| {
            let locks = self.pthread.latest_locks();
            subject.tell(Message::Stop(Stop { position, registers: machine.registers, locks }));
        })
    }

    fn marker(&mut self, Here { machine, .. }: Here, marker: Marker) {
        self.pthread.follow(&mut self.checker, PthreadCall::at_marker(machine, marker), machine.position.0, true);
    }

    fn hook(&mut self, Here { machine, .. }: Here, number: u16) {
        if !self.hooks.is_new(machine, number) {
            return;
        }
        if let Some(call) = self.hooks.leave(machine) {
            functions::leave(&call, &mut self.checker, &mut self.pthread, machine.get(Gpr::RAX), machine.position.0);
        }
        let caller = |return_address: u64| {
            let (pc, position) = match self.samples.tail_call {
                Some(jump) if jump.return_address == return_address => (jump.pc, jump.position),
                _ => (return_address.wrapping_sub(1), machine.position.0),
            };
            Caller { site: self.call_sites.get(pc, number as u8), position }
        };
        if let Some(call) = self.hooks.enter(machine, number, caller)
            && functions::enter(&call, &mut self.checker, &mut self.pthread, &mut self.kernel, machine.position.0)
        {
            self.hooks.await_return(call);
        }
    }

    fn system_call(&mut self, here: Here) {
        self.kernel.enter(&mut self.checker, &mut self.pthread, here.machine);
    }

    fn pass_edge(&mut self, _: Here, _: Stamp) {
        // The other thread may have touched anything.
        self.checker.filter.clear();
    }

    fn before_entry(&mut self, Here { machine, .. }: Here, entry: &Entry) {
        let checker = &mut self.checker;
        notes::follow(&checker.subject, entry);
        match *entry {
            Entry::Return(result) => self.kernel.leave(checker, machine, result),
            Entry::Write { address, bytes } if self.has_started => {
                kernel::note_write(checker, machine, address.0, bytes.len());
            }
            Entry::Map { span, .. } | Entry::Unmap(span) | Entry::Remap { to: span, .. } => checker.renew(span),
            _ => {}
        }
    }

    fn for_child(&mut self, Here { machine, .. }: Here, child: Child, birth: Birth) -> MakeObserver {
        let mut clock = VectorClock::default();
        self.checker.release(&mut clock, machine.position.0);
        let kernel = self.kernel.for_child(machine, child, birth);
        let pthread = if birth == Birth::Fork { self.pthread.clone() } else { Pthread::default() };
        maker(Heritage { clock, pthread, kernel })
    }

    fn finish(&mut self, _: Here) {
        if is_detecting() {
            self.checker.finish();
        }
    }
}
