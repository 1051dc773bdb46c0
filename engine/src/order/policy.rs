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
/// A page that is asked back within this time has several users at once, and is divided more finely.
const BOUNCE_INTERVAL: u64 = 200 * MICROSECOND;
/// The sizes in which a page is handed over, in locations.
const BLOCKS: [u32; 4] = [PAGE_LOCATIONS, 64, 8, 1];

/// By location: `location << 35 | count << 32 | time`. Races and collisions only blur a guess.
static HEAT: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

/// Ticks divided by 256, which fits 32 bits for minutes.
fn coarse(ticks: u64) -> u32 {
    (ticks >> 8) as u32
}

/// Notes that `needed` is changing hands, and says whether it keeps doing so.
pub(super) fn is_hot(needed: Run) -> bool {
    // A long run is a buffer, however often it comes round.
    if needed.count > 2 << grain() {
        return false;
    }
    let location = u64::from(needed.first);
    let cell = &HEAT[(location ^ location >> 10) as usize % HEAT.len()];
    let (old, now) = (cell.load(Relaxed), coarse(sys::ticks()));
    let recent = old >> 35 == location && now.wrapping_sub(old as u32) < coarse(HOT_INTERVAL);
    let count = if recent { (old >> 32 & 7) + 1 } else { 1 };
    cell.store(location << 35 | (count % HOT_COUNT) << 32 | u64::from(now), Relaxed);
    count == HOT_COUNT
}

/// What to ask for, given that `slot` needs `needed` and others hold some of the page.
///
/// Most pages have one user at a time, so they go whole. One that bounces goes in ever smaller blocks, and in larger
/// ones again while the same slot keeps asking, as when it walks through a buffer.
pub(super) fn extent(needed: Run, page: &Page, slot: Slot) -> Run {
    let (asker, now) = (slot.number() as u32, coarse(sys::ticks()));
    let history = &page.history;
    let recent = now.wrapping_sub(history.time.load(Relaxed)) < coarse(BOUNCE_INTERVAL);
    let (old, streak) = (history.fineness.load(Relaxed), history.streak.load(Relaxed));
    let (fineness, streak) = match history.asker.load(Relaxed) == asker {
        false if recent => ((old + 1).min(BLOCKS.len() as u32 - 1), 0),
        // Two misses in a row are usual for a load and a store.
        true if recent && streak < 2 => (old, streak + 1),
        _ => (old.saturating_sub(1), streak),
    };
    history.asker.store(asker, Relaxed);
    history.time.store(now, Relaxed);
    history.fineness.store(fineness, Relaxed);
    history.streak.store(streak, Relaxed);

    // The inline check cannot tell how an access is aligned, so it wants a little more than is touched.
    let padded = RUNS.into_iter().find(|&run| run > needed.count.into()).map_or(needed.count, |run| run as u32);
    let block = BLOCKS[fineness as usize].max(1 << grain());
    let first = needed.first / block * block;
    let end = (needed.first + padded).next_multiple_of(block).min(needed.whole_page().end());
    Run { first, count: end - first, ..needed }
}
