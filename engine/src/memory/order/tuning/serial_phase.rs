//! Lets threads take turns in one slot while they would do little but take memory from each other.
//!
//! A change of hands takes as long as thousands of instructions. So a producer and a consumer that alternate, each
//! running until it blocks, are several times faster than both at once. A serial phase starts only after a millisecond
//! of fighting and always ends again, so the threads keep meeting in parallel, and any stall is one that Linux could
//! have caused. A thread that spins would waste its turns, so a turn without a sign of progress ends the phase.

use core::ops::RangeInclusive;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use ditto_format::{Instructions, Position, Ticks};

use crate::host::lock::linger;
use crate::host::per_process::per_process;
use crate::host::sys::{self, Scope};
use crate::memory::order::Slot;

const fn milliseconds(count: u64) -> Ticks {
    Ticks::from_micros(1000 * count)
}

/// A thread starts a phase once its misses have taken this long, and a quarter of its time meanwhile.
const FIGHTING: Ticks = Ticks::from_micros(250);
/// About a millisecond. A thread that has lost its CPU has not wasted its turn.
const TURN: Instructions = Instructions(4_000_000);
/// A phase lasts longer than the one before if the fight has resumed at once.
const DURATIONS: RangeInclusive<Ticks> = milliseconds(4)..=milliseconds(256);
/// After a wasted turn nobody starts a phase for a while, which grows likewise, and shrinks after a good phase.
const BANS: RangeInclusive<Ticks> = milliseconds(16)..=milliseconds(1024);

per_process! {
    /// A ticket lock on the turn.
    static TICKETS: AtomicU32 = AtomicU32::new(0);
    static SERVED: AtomicU32 = AtomicU32::new(0);
    static SLOT: AtomicUsize = AtomicUsize::new(0);
}
pub static BAN: Ban = Ban { length: AtomicU64::new(0), end: AtomicU64::new(0) };

/// In ticks.
#[derive(Default)]
pub struct Ban {
    length: AtomicU64,
    end: AtomicU64,
}

impl Ban {
    fn holds(&self, now: Ticks) -> bool {
        now.0 < self.end.load(Relaxed)
    }

    fn impose(&self, now: Ticks) {
        let length = (Ticks(self.length.load(Relaxed)) * 4).clamp(*BANS.start(), *BANS.end());
        self.length.store(length.0, Relaxed);
        self.end.store((now + length).0, Relaxed);
    }

    fn shorten(&self) {
        self.length.store(self.length.load(Relaxed) / 2, Relaxed);
    }
}

#[derive(Clone, Copy)]
pub struct Progress {
    pub position: Position,
    /// The calls by which the thread has told another of work done.
    pub wake_ups: u64,
}

/// One thread's fights and phases.
#[derive(Default)]
pub struct SerialPhase {
    /// The time spent on fights since `since`.
    spent: Ticks,
    since: Ticks,
    duration: Ticks,
    end: Ticks,
    is_on: bool,
    /// While the thread has the turn: how far it was when it got that.
    turn: Option<Progress>,
}

impl SerialPhase {
    /// Notes a miss that met another thread's recent use.
    #[inline]
    pub fn note_fight(&mut self, start: Ticks, end: Ticks) {
        if self.spent == Ticks(0) {
            self.since = start;
        }
        self.spent += end - start;
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// Waits for the turn, and takes the slot that goes with it.
    pub fn take_turn(&mut self, progress: Progress) -> Slot {
        let ticket = TICKETS.fetch_add(1, SeqCst);
        let is_served = || SERVED.load(SeqCst) == ticket;
        while !(is_served() || linger(|| ticket.wrapping_sub(SERVED.load(Relaxed)) <= 1, is_served)) {
            let served = SERVED.load(SeqCst);
            if served != ticket {
                sys::futex_wait(&SERVED, served, Scope::Process, None);
            }
        }
        self.turn = Some(progress);
        let slot = Slot::numbered(SLOT.load(Relaxed)).try_move_in().unwrap_or_else(Slot::take_least_used);
        SLOT.store(slot.number(), Relaxed);
        slot
    }

    #[inline(always)]
    pub fn end_turn(&mut self) {
        if self.turn.take().is_some() {
            serve_next();
        }
    }

    /// Whether the thread has the turn and another wants it.
    pub fn has_queue(&self) -> bool {
        self.turn.is_some() && TICKETS.load(Relaxed).wrapping_sub(SERVED.load(Relaxed)) > 1
    }

    pub fn needs_review(&self) -> bool {
        self.is_on || self.spent >= FIGHTING
    }

    /// Returns whether the thread has to leave its slot: to start or end a phase, or to pass the turn on.
    pub fn review(&mut self, now: Ticks, progress: Progress, has_queue: bool, ban: &Ban) -> bool {
        let Some(before) = self.turn else { return self.starts(now, ban) };
        let (is_over, was_banned) = (progress.position - before.position > TURN && has_queue, ban.holds(now));
        if is_over && progress.wake_ups == before.wake_ups && !was_banned {
            ban.impose(now);
        }
        if now >= self.end && !was_banned {
            ban.shorten();
        }
        self.is_on = now < self.end && !ban.holds(now);
        if self.is_on && !is_over {
            return false;
        }
        (self.spent, self.end) = (Ticks(0), if self.is_on { self.end } else { now });
        true
    }

    fn starts(&mut self, now: Ticks, ban: &Ban) -> bool {
        if core::mem::take(&mut self.spent) * 4 < now - self.since || ban.holds(now) {
            return false;
        }
        let resumed_at_once = self.since - self.end < self.duration * 2;
        self.duration = if resumed_at_once { (self.duration * 4).min(*DURATIONS.end()) } else { *DURATIONS.start() };
        (self.end, self.is_on) = (now + self.duration, true);
        true
    }
}

#[cold]
fn serve_next() {
    if SERVED.fetch_add(1, SeqCst).wrapping_add(1) != TICKETS.load(SeqCst) {
        sys::futex_wake(&SERVED, u32::MAX, Scope::Process);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: Progress = Progress { position: Position(0), wake_ups: 0 };

    /// Fights for `share` percent of the millisecond from `from`, and takes the turn if that starts a phase.
    fn fights(phase: &mut SerialPhase, from: u64, share: u64, ban: &Ban) -> bool {
        phase.note_fight(milliseconds(from), milliseconds(from) + Ticks::from_micros(10 * share));
        let starts = phase.needs_review() && phase.review(milliseconds(from + 1), START, false, ban);
        phase.turn = starts.then_some(START);
        starts
    }

    /// Runs undisturbed from `from`, and returns the millisecond in which the phase ends.
    fn ends(phase: &mut SerialPhase, from: u64, ban: &Ban) -> u64 {
        let end = (from..).find(|&now| phase.review(milliseconds(now), START, false, ban)).unwrap();
        phase.turn = None;
        end
    }

    #[test]
    fn only_dense_fighting_starts_a_phase() {
        let (mut phase, ban) = (SerialPhase::default(), Ban::default());
        assert!((1..50).all(|round| !fights(&mut phase, 10 * round, 10, &ban)));
        assert!(fights(&mut SerialPhase::default(), 10, 30, &ban));
    }

    #[test]
    fn phases_grow_while_the_fight_resumes_at_once_and_always_end() {
        let (mut phase, ban, mut now) = (SerialPhase::default(), Ban::default(), 1000);
        let durations = [0, 0, 0, 0, 0, 600].map(|pause| {
            let start = now + pause + 1;
            assert!(fights(&mut phase, start - 1, 50, &ban));
            now = ends(&mut phase, start, &ban);
            now - start
        });
        assert_eq!(durations, [4, 16, 64, 256, 256, 4]);
    }

    #[test]
    fn a_turn_without_progress_bans_phases_for_a_while() {
        for (wake_ups, goes_on) in [(1, true), (0, false)] {
            let (mut phase, ban) = (SerialPhase::default(), Ban::default());
            assert!(fights(&mut phase, 1000, 50, &ban));
            assert!(phase.review(milliseconds(1002), Progress { position: Position(5_000_000), wake_ups }, true, &ban));
            assert_eq!(phase.is_on(), goes_on);
            assert_eq!(fights(&mut SerialPhase::default(), 1010, 50, &ban), goes_on);
            assert!(fights(&mut SerialPhase::default(), 1018, 50, &ban));
        }
    }
}
