//! Lets threads take turns in one slot while they would do little but take memory from each other.
//!
//! A change of hands takes as long as thousands of instructions. So a producer and a consumer that alternate, each
//! running until it blocks, are several times faster than both at once. A truce is called only after a millisecond
//! of fighting and always ends again, so the threads keep meeting in parallel, and any stall is one that Linux could
//! have caused. A thread that spins would waste its turns, so a turn without a sign of progress ends the truce.

use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use ditto_format::shim::Call;

use super::Orderer;
use super::slot::Slot;
use crate::host::lock::linger;
use crate::host::sys::{self, MICROSECOND, Scope};

const MILLISECOND: u64 = 1000 * MICROSECOND;
/// A thread calls a truce once its misses have taken this long, and a quarter of its time meanwhile.
const FIGHTING: u64 = MILLISECOND / 4;
/// In instructions, about a millisecond. A thread that has lost its CPU has not wasted its turn.
const TURN: u64 = 4_000_000;
/// A truce lasts longer than the one before if the fight has resumed at once.
const DURATIONS: RangeInclusive<u64> = 4 * MILLISECOND..=256 * MILLISECOND;
/// After a wasted turn nobody calls a truce for a while, which grows likewise, and shrinks after a good truce.
const BANS: RangeInclusive<u64> = 16 * MILLISECOND..=1024 * MILLISECOND;

/// A ticket lock on the turn.
static TICKETS: AtomicU32 = AtomicU32::new(0);
static SERVED: AtomicU32 = AtomicU32::new(0);
static SLOT: AtomicUsize = AtomicUsize::new(0);
static BAN: AtomicU64 = AtomicU64::new(0);
static BANNED_UNTIL: AtomicU64 = AtomicU64::new(0);

/// One thread's fights and truces. Times are in ticks.
#[derive(Default)]
pub struct Truce {
    /// The time spent on fights since `since`.
    spent: u64,
    since: u64,
    duration: u64,
    end: u64,
    is_on: bool,
    /// While the thread has the turn: from which position, and how many wake-ups it had given by then.
    turn: Option<(u64, u64)>,
}

impl Truce {
    /// Notes a miss that began at `start` and met another thread's recent use.
    #[inline]
    pub fn note_fight(&mut self, start: u64) {
        if self.spent == 0 {
            self.since = start;
        }
        self.spent += sys::ticks().saturating_sub(start);
    }

    #[inline]
    pub(super) fn is_on(&self) -> bool {
        self.is_on
    }

    #[inline(always)]
    pub(super) fn end_turn(&mut self) {
        if self.turn.take().is_some() {
            serve_next();
        }
    }
}

#[cold]
fn serve_next() {
    if SERVED.fetch_add(1, SeqCst).wrapping_add(1) != TICKETS.load(SeqCst) {
        sys::futex_wake(&SERVED, u32::MAX, Scope::Process);
    }
}

/// In the child of a fork.
pub fn forget() {
    SERVED.store(TICKETS.load(Relaxed), Relaxed);
    SLOT.store(0, Relaxed);
}

impl Orderer {
    /// Calls that tell another thread of work done.
    fn wake_ups(&self) -> u64 {
        let counts = &self.log.line.record.calls.counts;
        [Call::CondSignal, Call::CondBroadcast, Call::SemPost]
            .iter()
            .map(|call| counts[usize::from(call.code())].load(Relaxed))
            .sum()
    }

    /// Waits for the turn, and takes the slot that goes with it.
    #[cold]
    pub(super) fn take_turn(&mut self) {
        let ticket = TICKETS.fetch_add(1, SeqCst);
        let is_served = || SERVED.load(SeqCst) == ticket;
        while !(is_served() || linger(|| ticket.wrapping_sub(SERVED.load(Relaxed)) <= 1, is_served)) {
            let served = SERVED.load(SeqCst);
            if served != ticket {
                sys::futex_wait(&SERVED, served, Scope::Process, None);
            }
        }
        self.truce.turn = Some((self.log.position(), self.wake_ups()));
        self.move_out();
        let shared = Slot::numbered(SLOT.load(Relaxed));
        (self.slot, self.has_home) = (shared.try_move_in().unwrap_or_else(Slot::take_least_used), true);
        SLOT.store(self.slot.number(), Relaxed);
    }

    /// Once a period: calls or ends a truce, or passes the turn on. Returns whether the thread has left its slot for that.
    pub fn review_truce(&mut self) -> bool {
        if !self.truce.is_on && self.truce.spent < FIGHTING {
            return false;
        }
        let (now, wake_ups, truce) = (sys::ticks(), self.wake_ups(), &mut self.truce);
        let is_banned = now < BANNED_UNTIL.load(Relaxed);
        if let Some((start, woken_before)) = truce.turn {
            let is_over =
                self.log.position() - start > TURN && TICKETS.load(Relaxed).wrapping_sub(SERVED.load(Relaxed)) > 1;
            if is_over && wake_ups == woken_before && !is_banned {
                BAN.store((4 * BAN.load(Relaxed)).clamp(*BANS.start(), *BANS.end()), Relaxed);
                BANNED_UNTIL.store(now + BAN.load(Relaxed), Relaxed);
            }
            if now >= truce.end && !is_banned {
                BAN.store(BAN.load(Relaxed) / 2, Relaxed);
            }
            truce.is_on = now < truce.end && now >= BANNED_UNTIL.load(Relaxed);
            if truce.is_on && !is_over {
                return false;
            }
            (truce.spent, truce.end) = (0, if truce.is_on { truce.end } else { now });
        } else {
            if 4 * core::mem::take(&mut truce.spent) < now.saturating_sub(truce.since) || is_banned {
                return false;
            }
            let resumed_at_once = truce.since.saturating_sub(truce.end) < 2 * truce.duration;
            truce.duration =
                (4 * truce.duration * u64::from(resumed_at_once)).clamp(*DURATIONS.start(), *DURATIONS.end());
            (truce.end, truce.is_on) = (now + truce.duration, true);
        }
        self.leave_slot();
        self.move_out();
        self.take_slot();
        true
    }
}
