//! Futexes in a scheduled run. A sleeper is a blocked member, whichever process it and its waker are in.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use alloc::vec::Vec;

use ditto_format::GuestAddress;
use ditto_format::shared::turn::{Member, State};

use super::{make_runnable, turn};
use crate::host::tracer::shared;
use crate::random::mix;

/// An address space and an address in it, or else zero and what identifies a word of shared memory.
pub type Key = [u64; 2];

static SPACE: AtomicU64 = AtomicU64::new(0);

/// To be called by the first thread of an address space.
pub fn enter_space(member: &Member) {
    SPACE.store(member.thread.get().0.into(), Relaxed);
}

pub fn private(address: GuestAddress) -> Key {
    [SPACE.load(Relaxed), address.0]
}

pub fn join(member: &Member, key: Key, bits: u32) {
    member.futex.set(key);
    member.bits.set(bits);
    member.ticket.set(turn().next_serial());
}

/// The sleepers in the order of their arrival.
fn sleepers(key: Key, bits: u32) -> Vec<&'static Member> {
    let sleeps = |member: &&Member| {
        member.state() == State::Blocked && member.futex.get() == key && member.bits.get() & bits != 0
    };
    let mut sleepers: Vec<_> = turn().members().iter().filter(sleeps).collect();
    sleepers.sort_unstable_by_key(|member| member.ticket.get());
    sleepers
}

/// Wakes up to `count` sleepers. Linux promises no order, so a single one is chosen by chance.
pub fn wake(key: Key, count: u32, bits: u32) -> i64 {
    let mut sleepers = sleepers(key, bits);
    if let (1, Some(waker), 2..) = (count, turn().member(turn().runner.get()), sleepers.len()) {
        let chance = mix([shared().hunt.plan().seed, waker.name.get(), waker.calls.get()]);
        let chosen = (chance % sleepers.len() as u64) as usize;
        sleepers.swap(0, chosen);
    }
    sleepers.truncate(count as usize);
    for sleeper in &sleepers {
        sleeper.was_woken.set(true);
        make_runnable(sleeper);
    }
    sleepers.len() as i64
}

/// Moves up to `count` sleepers, and returns how many that were.
pub fn shift(from: Key, to: Key, count: u32) -> i64 {
    let moved = sleepers(from, u32::MAX).into_iter().take(count as usize);
    moved.map(|sleeper| join(sleeper, to, sleeper.bits.get())).count() as i64
}
