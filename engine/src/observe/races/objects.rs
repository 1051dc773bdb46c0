//! The clocks of locks, semaphores, futexes and atomic variables. Each lasts until its memory is put to a new use.

use alloc::collections::BTreeMap;

use super::clock::VectorClock;
use super::shadow::{self, WORD};
use crate::host::lock::{Mutex, MutexGuard};

const SHARDS: usize = 61;

/// One of the clocks in a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    /// Of the latest store to these bytes.
    Atomic(u8),
    /// Of the object at this offset.
    Object(u8, Aspect),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Aspect {
    /// What every acquirer follows.
    Main,
    /// What the readers of a read-write lock have released, which only writers follow.
    Readers,
    Futex,
}

type Clocks = BTreeMap<(u64, Part), VectorClock>;

#[repr(align(64))]
struct Shard(Mutex<Clocks>);

static CLOCKS: [Shard; SHARDS] = [const { Shard(Mutex::new(BTreeMap::new())) }; SHARDS];

fn shard(address: u64) -> MutexGuard<'static, Clocks> {
    CLOCKS[(address / WORD) as usize % SHARDS].0.lock()
}

fn key(address: u64, aspect: Aspect) -> (u64, Part) {
    (address & !(WORD - 1), Part::Object((address % WORD) as u8, aspect))
}

fn clock_for(clocks: &mut Clocks, key: (u64, Part)) -> &mut VectorClock {
    clocks.entry(key).or_insert_with(|| {
        shadow::word(key.0).lock().note_objects();
        VectorClock::new()
    })
}

pub fn read(address: u64, aspect: Aspect, acquire: impl FnOnce(&VectorClock)) {
    shard(address).get(&key(address, aspect)).map(acquire);
}

pub fn update(address: u64, aspect: Aspect, release: impl FnOnce(&mut VectorClock)) {
    release(clock_for(&mut shard(address), key(address, aspect)));
}

pub fn remove(address: u64) {
    let mut clocks = shard(address);
    [Aspect::Main, Aspect::Readers].into_iter().for_each(|aspect| _ = clocks.remove(&key(address, aspect)));
}

pub fn remove_word(word: u64) {
    shard(word).extract_if((word, Part::Atomic(0))..(word + WORD, Part::Atomic(0)), |_, _| true).for_each(drop);
}

/// Passes on the clocks of the stores that an atomic load of `bytes` sees.
pub fn load(word: u64, bytes: u8, mut acquire: impl FnMut(&VectorClock)) {
    for (&(_, part), clock) in shard(word).range((word, Part::Atomic(0))..=(word, Part::Atomic(0xff))) {
        if matches!(part, Part::Atomic(stored) if stored & bytes != 0) {
            acquire(clock);
        }
    }
}

/// Passes on an empty clock for an atomic store to `bytes`, which hides the stores before it.
pub fn store(word: u64, bytes: u8, release: impl FnOnce(&mut VectorClock)) {
    let mut clocks = shard(word);
    let is_hidden = |&(_, part): &(u64, Part), _: &mut _| matches!(part, Part::Atomic(old) if old & !bytes == 0);
    clocks.extract_if((word, Part::Atomic(0))..(word, Part::Atomic(bytes)), is_hidden).for_each(drop);
    let clock = clock_for(&mut clocks, (word, Part::Atomic(bytes)));
    clock.clear();
    release(clock);
}
