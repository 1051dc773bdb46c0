//! What the pthread functions mean for happens-before.
//!
//! A call releases before the real function runs and acquires after it. The function's own accesses to the object lie
//! in between, and replay orders those.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use ditto_format::races::HeldLock;
use ditto_format::shim::{Call, UNWOUND};
use linux_raw_sys::errno::EOWNERDEAD;

use super::access::Checker;
use super::clock::SharedClock;
use super::kernel;
use super::objects::{self, Aspect};
use crate::host::lock::Mutex;
use crate::observe::hooks::PthreadCall;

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

#[derive(Clone)]
struct Open {
    meaning: Meaning,
    call: PthreadCall,
    /// The barrier's round, or the end of the thread being joined. Its object may be gone when the call returns.
    awaited: Option<SharedClock>,
    /// A semaphore is yet to be posted, or no marker will say when a once routine is over.
    owes_release: bool,
}

/// The calls that one thread is in, and the locks that it holds.
#[derive(Clone, Default)]
pub struct Pthread {
    open: Vec<Open>,
    locks: Vec<HeldLock>,
}

impl Pthread {
    pub fn latest_locks<const N: usize>(&self) -> [Option<HeldLock>; N] {
        let latest = &self.locks[self.locks.len().saturating_sub(N)..];
        core::array::from_fn(|index| latest.get(index).copied())
    }

    /// A call begins or ends. Only the shim has markers around a once routine.
    pub fn follow(&mut self, checker: &mut Checker, call: PthreadCall, position: u64, from_shim: bool) {
        match (meaning(call.call), call.result) {
            (None, _) => {}
            (Some(meaning), None) => self.begin(checker, meaning, call, position, from_shim),
            (Some(meaning), Some(result)) => self.end(checker, meaning, call, result, position),
        }
    }

    fn begin(&mut self, checker: &mut Checker, meaning: Meaning, call: PthreadCall, position: u64, from_shim: bool) {
        let PthreadCall { object, second, .. } = call;
        let mut awaited = None;
        match meaning {
            Meaning::Unlock => return self.unlock(checker, object, position),
            Meaning::Reset => return objects::remove(object),
            Meaning::BarrierInit => {
                BARRIERS.lock().insert(object, Barrier { threads: second, ..Barrier::default() });
                return;
            }
            Meaning::CondWait => self.unlock(checker, second, position),
            Meaning::BarrierWait => {
                let mut barriers = BARRIERS.lock();
                let barrier = barriers.entry(object).or_default();
                barrier.arrived += 1;
                barrier.is_crowded |= barrier.threads != 0 && barrier.arrived > barrier.threads;
                checker.release(&mut barrier.round.lock(), position);
                awaited = Some(barrier.round.clone());
            }
            Meaning::Join => awaited = Some(kernel::end_of(object)),
            _ => {}
        }
        if self.open.len() == MAX_OPEN {
            self.open.remove(0);
        }
        let owes_release = meaning == Meaning::SemPost || meaning == Meaning::Once && !from_shim;
        self.open.push(Open { meaning, call, awaited, owes_release });
    }

    fn end(&mut self, checker: &mut Checker, meaning: Meaning, call: PthreadCall, result: i64, position: u64) {
        if matches!(meaning, Meaning::Unlock | Meaning::Reset | Meaning::BarrierInit) {
            return;
        }
        let is_this = |open: &Open| open.meaning == meaning && (result == UNWOUND || open.call.object == call.object);
        let open = match self.open.iter().rposition(is_this) {
            Some(index) => self.open.remove(index),
            None if result == UNWOUND => return,
            // The replay began in the middle of the call.
            None => Open { meaning, call, awaited: None, owes_release: false },
        };
        let PthreadCall { object, second, return_address, .. } = open.call;
        match meaning {
            Meaning::Lock { shared } if result == 0 || result == EOWNERDEAD.into() => {
                self.lock(checker, HeldLock { address: object, return_address, shared });
            }
            Meaning::CondWait => self.lock(checker, HeldLock { address: second, return_address, shared: false }),
            Meaning::BarrierWait => leave_barrier(checker, object, open.awaited),
            Meaning::SemWait if result == 0 => checker.acquire_object(object, Aspect::Main),
            Meaning::SemPost if open.owes_release => checker.release_object(object, Aspect::Main, position),
            Meaning::Once => checker.acquire_object(object, Aspect::Main),
            Meaning::OnceRoutine => checker.release_object(object, Aspect::Main, position),
            Meaning::Join if result == 0 => {
                checker.time.acquire(&open.awaited.unwrap_or_else(|| kernel::end_of(object)).lock());
            }
            _ => {}
        }
    }

    /// libc has run a locked instruction. Replay does not sleep, so a post that counted from its marker on could reach
    /// a wait that ended long before it.
    pub fn commit(&mut self, checker: &mut Checker, position: u64) {
        if let Some(open) = self.open.last_mut().filter(|open| open.meaning == Meaning::SemPost)
            && core::mem::take(&mut open.owes_release)
        {
            let semaphore = open.call.object;
            checker.release_object(semaphore, Aspect::Main, position);
        }
    }

    /// The program's own code has run. Inside a once call that is the routine, which may be over at any moment.
    pub fn advance_once(&self, checker: &mut Checker, position: u64) {
        for open in &self.open {
            if let Open { meaning: Meaning::Once, owes_release: true, call, .. } = open {
                checker.release_object(call.object, Aspect::Main, position);
            }
        }
    }

    fn lock(&mut self, checker: &mut Checker, lock: HeldLock) {
        checker.acquire_object(lock.address, Aspect::Main);
        if !lock.shared {
            checker.acquire_object(lock.address, Aspect::Readers);
        }
        self.locks.push(lock);
    }

    fn unlock(&mut self, checker: &mut Checker, address: u64, position: u64) {
        let held = self.locks.iter().rposition(|lock| lock.address == address);
        let shared = held.is_some_and(|index| self.locks.remove(index).shared);
        checker.release_object(address, if shared { Aspect::Readers } else { Aspect::Main }, position);
    }

    /// The next owner of a robust mutex follows the thread that died with it.
    pub fn abandon_locks(&mut self, checker: &mut Checker, position: u64) {
        while let Some(lock) = self.locks.last() {
            self.unlock(checker, lock.address, position);
        }
    }
}

/// All threads of a round arrive before any leaves, so the first to leave closes the round.
fn leave_barrier(checker: &mut Checker, address: u64, round: Option<SharedClock>) {
    let mut barriers = BARRIERS.lock();
    let barrier = barriers.entry(address).or_default();
    let Some(round) = round else {
        return [&barrier.round, &barrier.previous_round].iter().for_each(|round| checker.time.acquire(&round.lock()));
    };
    if SharedClock::ptr_eq(&round, &barrier.round) && !barrier.is_crowded {
        (barrier.previous_round, barrier.arrived) = (core::mem::take(&mut barrier.round), 0);
    }
    checker.time.acquire(&round.lock());
}
