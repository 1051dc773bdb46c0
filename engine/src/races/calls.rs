//! What the pthread functions mean for happens-before.
//!
//! A call releases before the real function runs and acquires after it. The function's own accesses to the object lie
//! in between, and replay orders those.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use ditto_format::races::HeldLock;
use ditto_format::shim::{Call, Marker, Phase, UNWOUND};
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::EOWNERDEAD;

use super::clock::SharedClock;
use super::objects::{self, Aspect};
use super::{Detector, kernel};
use crate::host::lock::Mutex;
use crate::machine::Machine;

/// Calls that `longjmp` has left never end, so only this many are remembered.
const MAX_OPEN: usize = 64;

static BARRIERS: Mutex<BTreeMap<u64, Barrier>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
struct Barrier {
    /// Zero if its initialisation was not seen.
    threads: u64,
    arrived: u64,
    /// Of the threads that have arrived since one last left.
    round: SharedClock,
    previous_round: SharedClock,
    /// More threads use it than it waits for, so who met whom is unknown, and all rounds count as one.
    is_crowded: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Meaning {
    Lock { shared: bool },
    Unlock,
    Reset,
    CondWait,
    BarrierInit,
    BarrierWait,
    SemWait,
    SemPost,
    Once,
    OnceRoutine,
    Join,
}

/// Signalling a condition is missing on purpose: a wait may end without it, so only the mutex orders anything.
fn meaning(call: Call) -> Option<Meaning> {
    use Call::*;
    Some(match call {
        MutexLock | MutexTryLock | MutexTimedLock | MutexClockLock | SpinLock | SpinTryLock | RwLockWrite
        | RwLockTryWrite | RwLockTimedWrite | RwLockClockWrite => Meaning::Lock { shared: false },
        RwLockRead | RwLockTryRead | RwLockTimedRead | RwLockClockRead => Meaning::Lock { shared: true },
        MutexUnlock | SpinUnlock | RwLockUnlock => Meaning::Unlock,
        MutexInit | SpinInit | RwLockInit | SemInit => Meaning::Reset,
        CondWait | CondTimedWait | CondClockWait => Meaning::CondWait,
        BarrierInit => Meaning::BarrierInit,
        BarrierWait => Meaning::BarrierWait,
        SemWait | SemTryWait | SemTimedWait | SemClockWait => Meaning::SemWait,
        SemPost => Meaning::SemPost,
        Once => Meaning::Once,
        OnceRoutine => Meaning::OnceRoutine,
        Join | TryJoin | TimedJoin | ClockJoin => Meaning::Join,
        _ => return None,
    })
}

pub fn cares_about(call: Call) -> bool {
    meaning(call).is_some()
}

/// A call's first two objects, as `ditto_format::shim` has them, and its return address.
#[derive(Clone, Copy)]
pub struct Arguments {
    pub object: u64,
    pub second: u64,
    pub return_address: u64,
}

#[derive(Clone)]
struct Open {
    meaning: Meaning,
    arguments: Arguments,
    /// The barrier's round, or the end of the thread being joined. Its object may be gone when the call returns.
    awaited: Option<SharedClock>,
    /// A semaphore is yet to be posted, or no marker will say when a once routine is over.
    owes_release: bool,
}

#[derive(Clone, Default)]
pub struct Calls {
    open: Vec<Open>,
    locks: Vec<HeldLock>,
}

impl Calls {
    pub fn latest_locks<const N: usize>(&self) -> [Option<HeldLock>; N] {
        let latest = &self.locks[self.locks.len().saturating_sub(N)..];
        core::array::from_fn(|index| latest.get(index).copied())
    }
}

impl Detector {
    pub fn marker(&mut self, machine: &Machine, Marker { call, phase }: Marker) {
        let [object, second, return_address] = [Gpr::RDI, Gpr::RSI, Gpr::RCX].map(|register| machine.get(register));
        let arguments = Arguments { object, second, return_address };
        match phase {
            Phase::Before => self.begin_call(call, arguments, machine.position, true),
            Phase::After => self.end_call(call, arguments, machine.get(Gpr::RDX) as i64, machine.position),
        }
    }

    pub(super) fn begin_call(&mut self, call: Call, arguments: Arguments, position: u64, from_shim: bool) {
        let Some(meaning) = meaning(call) else { return };
        let Arguments { object, second, .. } = arguments;
        let mut awaited = None;
        match meaning {
            Meaning::Unlock => return self.unlock(object, position),
            Meaning::Reset => return objects::remove(object),
            Meaning::BarrierInit => {
                BARRIERS.lock().insert(object, Barrier { threads: second, ..Barrier::default() });
                return;
            }
            Meaning::CondWait => self.unlock(second, position),
            Meaning::BarrierWait => {
                let mut barriers = BARRIERS.lock();
                let barrier = barriers.entry(object).or_default();
                barrier.arrived += 1;
                barrier.is_crowded |= barrier.threads != 0 && barrier.arrived > barrier.threads;
                self.release(&mut barrier.round.lock(), position);
                awaited = Some(barrier.round.clone());
            }
            Meaning::Join => awaited = Some(kernel::end_of(object)),
            _ => {}
        }
        if self.calls.open.len() == MAX_OPEN {
            self.calls.open.remove(0);
        }
        let owes_release = meaning == Meaning::SemPost || meaning == Meaning::Once && !from_shim;
        self.calls.open.push(Open { meaning, arguments, awaited, owes_release });
    }

    pub(super) fn end_call(&mut self, call: Call, arguments: Arguments, result: i64, position: u64) {
        let Some(meaning) = meaning(call) else { return };
        if matches!(meaning, Meaning::Unlock | Meaning::Reset | Meaning::BarrierInit) {
            return;
        }
        let is_this =
            |open: &Open| open.meaning == meaning && (result == UNWOUND || open.arguments.object == arguments.object);
        let open = match self.calls.open.iter().rposition(is_this) {
            Some(index) => self.calls.open.remove(index),
            None if result == UNWOUND => return,
            // The replay began in the middle of the call.
            None => Open { meaning, arguments, awaited: None, owes_release: false },
        };
        let Arguments { object, second, return_address } = open.arguments;
        match meaning {
            Meaning::Lock { shared } if result == 0 || result == EOWNERDEAD.into() => {
                self.lock(HeldLock { address: object, return_address, shared });
            }
            Meaning::CondWait => self.lock(HeldLock { address: second, return_address, shared: false }),
            Meaning::BarrierWait => self.leave_barrier(object, open.awaited),
            Meaning::SemWait if result == 0 => self.acquire_object(object, Aspect::Main),
            Meaning::SemPost if open.owes_release => self.release_object(object, Aspect::Main, position),
            Meaning::Once => self.acquire_object(object, Aspect::Main),
            Meaning::OnceRoutine => self.release_object(object, Aspect::Main, position),
            Meaning::Join if result == 0 => {
                self.time.acquire(&open.awaited.unwrap_or_else(|| kernel::end_of(object)).lock());
            }
            _ => {}
        }
    }

    /// libc has run a locked instruction. Replay does not sleep, so a post that counted from its marker on could reach
    /// a wait that ended long before it.
    pub(super) fn commit(&mut self, position: u64) {
        if let Some(open) = self.calls.open.last_mut().filter(|open| open.meaning == Meaning::SemPost)
            && core::mem::take(&mut open.owes_release)
        {
            let semaphore = open.arguments.object;
            self.release_object(semaphore, Aspect::Main, position);
        }
    }

    /// The program's own code has run. Inside a once call that is the routine, which may be over at any moment.
    pub(super) fn advance_once(&mut self, position: u64) {
        for index in 0..self.calls.open.len() {
            if let Open { meaning: Meaning::Once, owes_release: true, arguments, .. } = self.calls.open[index] {
                self.release_object(arguments.object, Aspect::Main, position);
            }
        }
    }

    pub(super) fn acquire_object(&mut self, address: u64, aspect: Aspect) {
        objects::read(address, aspect, |clock| self.time.acquire(clock));
    }

    pub(super) fn release_object(&mut self, address: u64, aspect: Aspect, position: u64) {
        objects::update(address, aspect, |clock| self.release(clock, position));
    }

    fn lock(&mut self, lock: HeldLock) {
        self.acquire_object(lock.address, Aspect::Main);
        if !lock.shared {
            self.acquire_object(lock.address, Aspect::Readers);
        }
        self.calls.locks.push(lock);
    }

    fn unlock(&mut self, address: u64, position: u64) {
        let held = self.calls.locks.iter().rposition(|lock| lock.address == address);
        let shared = held.is_some_and(|index| self.calls.locks.remove(index).shared);
        self.release_object(address, if shared { Aspect::Readers } else { Aspect::Main }, position);
    }

    /// The next owner of a robust mutex follows the thread that died with it.
    pub(super) fn abandon_locks(&mut self, position: u64) {
        while let Some(lock) = self.calls.locks.last() {
            self.unlock(lock.address, position);
        }
    }

    /// All threads of a round arrive before any leaves, so the first to leave closes the round.
    fn leave_barrier(&mut self, address: u64, round: Option<SharedClock>) {
        let mut barriers = BARRIERS.lock();
        let barrier = barriers.entry(address).or_default();
        let Some(round) = round else {
            return [&barrier.round, &barrier.previous_round].iter().for_each(|round| self.time.acquire(&round.lock()));
        };
        if SharedClock::ptr_eq(&round, &barrier.round) && !barrier.is_crowded {
            (barrier.previous_round, barrier.arrived) = (core::mem::take(&mut barrier.round), 0);
        }
        self.time.acquire(&round.lock());
    }
}
