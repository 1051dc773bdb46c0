//! Guesses: how many neighbours to take along with a location, and when ownership has stopped paying.
//!
//! A wrong guess costs time or edges, never exactness.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_rewriter::context::RUNS;

use super::directory::{PAGE_LOCATIONS, Page};
use super::slot::Slot;
use super::{Run, grain};
use crate::host::sys::{self, MICROSECOND};

/// Changes of hands further apart than this cost a few percent at most.
const HOT_INTERVAL: u64 = 30 * MICROSECOND;
/// A buffer that is filled and then read changes hands twice; a few more in quick succession are contention.
const HOT_COUNT: u64 = 4;

/// By location: `location << 35 | count << 32 | time`. Races and collisions only blur a guess.
static HEAT: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

/// Misses that have walked through memory in one direction.
#[derive(Clone, Copy, Default)]
struct Stream {
    first: u32,
    end: u32,
    /// The row of `Policy::lengths` for the instruction that started it.
    site: usize,
}

#[derive(Default)]
pub struct Policy {
    streams: [Stream; 4],
    started: usize,
    /// By instruction: how long its last stream grew. A loop over messages then takes each in one piece.
    lengths: [u32; 32],
}

impl Policy {
    /// Notes that `needed` is changing hands, and says whether it keeps doing so.
    pub(super) fn is_hot(&self, needed: Run) -> bool {
        // A long run is a buffer, however often it comes round.
        if needed.count > 2 << grain() {
            return false;
        }
        let location = u64::from(needed.first);
        let cell = &HEAT[(location ^ location >> 10) as usize % HEAT.len()];
        let (old, now) = (cell.load(Relaxed), (sys::ticks() >> 8) as u32);
        let recent = old >> 35 == location && u64::from(now.wrapping_sub(old as u32)) < HOT_INTERVAL >> 8;
        let count = if recent { (old >> 32 & 7) + 1 } else { 1 };
        cell.store(location << 35 | (count % HOT_COUNT) << 32 | u64::from(now), Relaxed);
        count == HOT_COUNT
    }

    /// What to ask for, given that `slot` needs `needed` at the instruction `site` and others hold some of the page.
    pub(super) fn extent(&mut self, needed: Run, page: &Page, slot: Slot, site: u64) -> Run {
        // The inline check cannot tell how an access is aligned, so it wants a little more than is touched.
        let padded = RUNS.into_iter().find(|&run| run > needed.count.into()).map_or(needed.count, |run| run as u32);
        let (mut first, mut end) = (needed.first, needed.first + padded);

        // Scattered misses by one slot mean that the page has a new user: a hash table, or a reused stack.
        let asker = slot.number() as u32 + 1;
        let streak = if page.last_asker.swap(asker, Relaxed) == asker { page.streak.load(Relaxed) + 1 } else { 0 };
        page.streak.store(streak.min(8), Relaxed);
        let block = [1, 1, 8, 64].get(streak as usize).copied().unwrap_or(PAGE_LOCATIONS);

        let site = (site ^ site >> 5) as usize % self.lengths.len();
        let continued = |stream: &Stream| stream.end.abs_diff(first) <= 8 || stream.first.abs_diff(needed.end()) <= 8;
        let index = self.streams.iter().position(continued).unwrap_or_else(|| {
            self.started += 1;
            // Too short a guess mends itself at the next miss. Too long a one would never be noticed.
            self.lengths[site] >>= u32::from(self.started.is_multiple_of(7));
            self.streams[self.started % 4] = Stream { first, end: first, site };
            self.started % 4
        });
        let stream = &mut self.streams[index];
        let length = stream.end - stream.first;
        if first < stream.first {
            first = first.saturating_sub(length);
        } else {
            let expected = self.lengths[stream.site];
            end = end.max(first + if expected > length { expected - length } else { length });
        }

        let (whole, block) = (needed.whole_page(), block.max(1 << grain()));
        first = (first / block * block).max(whole.first);
        end = end.next_multiple_of(block).min(whole.end());
        if length > 0 && first >= stream.first {
            self.lengths[stream.site] = self.lengths[stream.site].max(needed.end() - stream.first);
        }
        (stream.first, stream.end) = (stream.first.min(first), stream.end.max(end));
        Run { first, count: end - first, ..needed }
    }
}
