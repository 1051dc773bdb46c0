//! Keeps a thread's Lamport clock, and writes its log to the memory shared with the tracer.
//!
//! Every object has a stamp: the thread and clock of its latest step. A step takes the later of the two clocks, plus
//! one. The papers log only that clock, and replay all threads in the order of their clocks. Here an entry also names
//! the thread that it follows, so replay holds back no thread needlessly and cannot contradict a pipe or an atomic.
//!
//! Contract for `unsafe`: the pointers here lead to mappings that are never removed.

use core::cell::Cell;
use core::ptr;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicPtr, AtomicU64};

use ditto_format::shared::state;
use ditto_format::sketch::log::{Entry, MAX_BYTES, MAX_OVERHEAD};
use ditto_format::sketch::shared::{Commit, ID_BITS, MAX_THREADS, RING, Record, Shared, Start};
use ditto_format::sketch::{Action, fold};
use linux_raw_sys::general as linux;

use super::delays::Delays;
use super::sys::{self, File, Scope};
use crate::text::Text;

/// Objects that share a stamp are only ordered more than they need be.
const STAMP_BITS: u32 = 14;
const CLOCK_BITS: u32 = u64::BITS - ID_BITS;
/// The tracer is asked for records when this many have been tried, and waited for this many milliseconds.
const CLAIMS_PER_RING: u64 = 1024;
const CLAIM_TIMEOUT: usize = 100;

/// Each has a cache line to itself, or threads that share nothing would slow each other down.
#[repr(align(64))]
struct Stamp(AtomicU64);
type Stamps = [Stamp; 1 << STAMP_BITS];

static SHARED: AtomicPtr<Shared> = AtomicPtr::new(ptr::null_mut());
static STAMPS: AtomicPtr<Stamps> = AtomicPtr::new(ptr::null_mut());

pub fn attach(path: Text) -> Option<()> {
    SHARED.store(File::open(path, linux::O_RDWR)?.map_shared(size_of::<Shared>())?.cast().as_ptr(), Relaxed);
    let stamps = sys::map(size_of::<Stamps>())?.as_ptr();
    sys::wipe_on_fork(stamps, size_of::<Stamps>());
    STAMPS.store(stamps.cast(), Relaxed);
    Some(())
}

fn shared() -> &'static Shared {
    // SAFETY: only a process that has attached gets here.
    unsafe { &*SHARED.load(Relaxed) }
}

fn stamp(object: usize) -> &'static AtomicU64 {
    // SAFETY: only a process that has attached gets here.
    let stamps = unsafe { &*STAMPS.load(Relaxed) };
    &stamps[object.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - STAMP_BITS)].0
}

fn ring_doorbell() {
    shared().doorbell.fetch_add(1, SeqCst);
    if shared().tracer_asleep.load(SeqCst) {
        sys::wake(&shared().doorbell, Scope::Shared);
    }
}

pub fn note_stranger() {
    // SAFETY: see the module's contract.
    if let Some(shared) = unsafe { SHARED.load(Relaxed).as_ref() }
        && !shared.has_strangers.load(Relaxed)
    {
        shared.has_strangers.store(true, Relaxed);
    }
}

/// The id for a new thread, or zero if they are used up.
pub fn new_id() -> u32 {
    let next = |last: u32| Some(last + 1).filter(|id| id >> ID_BITS == 0);
    shared().last_thread.fetch_update(Relaxed, Relaxed, next).map_or(0, |last| last + 1)
}

/// Whether no other program has started as this thread.
pub fn take_id(thread: u32) -> bool {
    let bit = 1 << (thread % 64);
    shared().taken.get(thread as usize / 64).is_some_and(|word| word.fetch_or(bit, Relaxed) & bit == 0)
}

/// Takes a free record for a thread, and returns its index.
pub fn claim(thread: u32, parent: u32, origin: u32, clock: u64) -> Option<usize> {
    let shared = shared();
    let try_next = |tried: usize| {
        let count = shared.claims.fetch_add(1, SeqCst) + 1;
        if count.is_multiple_of(CLAIMS_PER_RING) {
            shared.wants_records.store(true, Relaxed);
            ring_doorbell();
        }
        let index = (count - 1) as usize % MAX_THREADS;
        let word = &shared.records[index].state;
        if tried % MAX_THREADS == MAX_THREADS - 1 {
            sys::wait(word, state::LIVE, Scope::Shared, 1);
        }
        word.compare_exchange(state::FREE, state::CLAIMED, Acquire, Relaxed).is_ok().then_some(index)
    };
    let index = (0..CLAIM_TIMEOUT * MAX_THREADS).take_while(|_| thread != 0).find_map(try_next)?;
    let record = &shared.records[index];
    record.thread.store(thread, Relaxed);
    record.parent.store(parent, Relaxed);
    record.origin.store(origin, Relaxed);
    record.start.clock.store(clock, Relaxed);
    Some(index)
}

pub fn record_at(index: usize) -> &'static Record {
    &shared().records[index]
}

pub struct Logger {
    pub delays: Delays,
    record: Cell<Option<&'static Record>>,
    index: Cell<usize>,
    thread: Cell<u32>,
    clock: Cell<u64>,
    commit: Cell<Commit>,
    /// Stamps that the thread has followed already, by their thread.
    followed: [Cell<u64>; 16],
}

impl Logger {
    /// Makes this the logger of a claimed record.
    pub fn adopt(&self, index: usize) -> &'static Start {
        let record = record_at(index);
        self.index.set(index);
        self.thread.set(record.thread.load(Relaxed));
        self.clock.set(record.start.clock.load(Relaxed));
        self.commit.take();
        self.followed.iter().for_each(|stamp| stamp.set(0));
        record.pid.store(sys::pid(), Relaxed);
        record.tid.store(sys::tid(), Relaxed);
        record.handle.store(sys::thread_handle() as u64, Relaxed);
        record.state.store(state::LIVE, Release);
        self.record.set(Some(record));
        self.delays.begin(shared().has_delays.load(Relaxed).then(|| shared().seed.load(Relaxed)), self.thread.get());
        self.delays.may_delay();
        &record.start
    }

    pub fn retire(&self) {
        self.record.set(None);
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.record.get().is_some()
    }

    #[inline]
    pub fn record(&self) -> &'static Record {
        self.record.get().unwrap_or_else(|| record_at(self.index.get()))
    }

    /// The thread's id and clock.
    #[inline]
    pub fn now(&self) -> (u32, u64) {
        (self.thread.get(), self.clock.get())
    }

    /// Puts the next step after the latest on `object`, and makes it the latest. A step may take only one object, or
    /// two steps could each come after the other.
    #[inline]
    pub fn take(&self, object: usize) {
        let (thread, clock) = self.now();
        let later = |old: u64| Some(u64::from(thread) << CLOCK_BITS | (clock.max(old << ID_BITS >> ID_BITS) + 1));
        let (Ok(old) | Err(old)) = stamp(object).fetch_update(AcqRel, Acquire, later);
        self.follow(old);
    }

    /// Puts the next step after the latest on `object`. It comes before any `take` of that step.
    #[inline]
    pub fn observe(&self, object: usize) {
        self.follow(stamp(object).load(Acquire));
    }

    #[inline]
    fn follow(&self, stamp: u64) {
        let (thread, clock) = ((stamp >> CLOCK_BITS) as u32, stamp << ID_BITS >> ID_BITS);
        let known = &self.followed[thread as usize % self.followed.len()];
        let is_implied = known.get() >> CLOCK_BITS == u64::from(thread) && known.get() >= stamp;
        if thread != self.thread.get() && stamp != 0 && !is_implied {
            known.set(stamp);
            self.clock.set(self.clock.get().max(clock));
            self.push(&Entry::Edge { thread, clock }, 0);
        }
    }

    /// A step whose result is 0, which only lengthens the current interval.
    #[inline]
    pub fn unit_step(&self, action: Action, name: u32) {
        let Commit { head, steps, hash } = self.commit.get();
        self.tick();
        self.publish(Commit { head, steps: steps + 1, hash: fold(hash, action, name) });
        if steps + 1 == Commit::MAX_STEPS {
            self.end_interval();
        }
    }

    pub fn step(&self, action: Action, result: i64) {
        self.tick();
        self.push(&Entry::Step { action, result }, 0);
    }

    pub fn bytes(&self, bytes: &[u8]) {
        bytes.chunks(MAX_BYTES).for_each(|part| self.push(&Entry::Bytes(part), part.len()));
    }

    pub fn module(&self, bias: usize, path: &[u8]) {
        if path.len() <= MAX_BYTES {
            self.push(&Entry::Module { bias: bias as u64, size: 0, checksum: 0, path }, path.len());
        }
    }

    #[inline]
    fn tick(&self) {
        self.clock.set(self.clock.get() + 1);
        self.record().clock.store(self.clock.get(), Relaxed);
    }

    #[inline]
    fn publish(&self, commit: Commit) {
        self.commit.set(commit);
        self.record().commit.store(commit.pack(), Release);
    }

    fn end_interval(&self) {
        if let Commit { steps: steps @ 1.., hash, .. } = self.commit.get() {
            self.write(&Entry::Interval { steps, hash }, 0);
        }
    }

    fn push(&self, entry: &Entry, bytes: usize) {
        self.end_interval();
        self.write(entry, bytes);
    }

    fn write(&self, entry: &Entry, bytes: usize) {
        let (tail, before) = (&self.record().tail, self.commit.get());
        let mut read = tail.load(Acquire);
        while before.unread(read) + MAX_OVERHEAD + bytes > RING {
            ring_doorbell();
            sys::wait(tail, read, Scope::Shared, 100);
            read = tail.load(Acquire);
        }
        let (ring, mut head) = (&shared().rings[self.index.get()], before.head);
        entry.encode(|byte| {
            ring[head as usize % RING].store(byte, Relaxed);
            head = (head + 1) % Commit::LAP;
        });
        let after = Commit { head, steps: 0, hash: 0 };
        self.publish(after);
        if before.unread(read) < RING / 2 && after.unread(read) >= RING / 2 {
            ring_doorbell();
        }
    }
}
