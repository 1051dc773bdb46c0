//! Guesses: how many neighbours to take along with a location, and when ownership has stopped paying.
//!
//! A wrong guess costs time or edges, never exactness.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use super::directory::PAGE_LOCATIONS;
use super::selection::Selection;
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

/// One thread's misses so far.
#[derive(Default)]
pub struct Habits {
    /// The instruction that has missed, or zero if the program is not about to touch what is wanted.
    pub site: u64,
    /// Set when a miss meets another thread's recent use.
    pub has_fought: bool,
    walks: [Walk; 32],
}

/// The latest miss of an instruction.
#[derive(Clone, Copy, Default)]
struct Walk {
    first: u32,
    /// The location after those that it was given.
    end: u32,
    /// How sure it is to go on from there.
    sureness: u8,
}

impl Habits {
    fn walk(&mut self) -> &mut Walk {
        &mut self.walks[(self.site ^ self.site >> 5) as usize % 32]
    }

    /// Notes a miss at `needed`, and says whether its instruction is walking through a buffer.
    pub(super) fn is_walking(&mut self, needed: Run) -> bool {
        let Walk { first, end, sureness } = self.walk();
        let continues = (needed.first..needed.end() + 1).contains(end) && needed.first != *first;
        *sureness = if continues { (*sureness + 3).min(12) } else { sureness.saturating_sub(1) };
        (*first, *end) = (needed.first, needed.whole_page().end());
        *sureness > 3
    }

    /// What to ask for if the page has a border.
    fn own_side(&mut self, needed: Run, slot: Slot, is_walking: bool) -> Option<Selection> {
        let (shared, start) = (&needed.page().border, needed.whole_page().first);
        let mut border = shared.get();
        if self.site == 0 || grain() > 0 {
            return border.is_drawn().then(|| Selection::of(needed));
        }
        let part = border.note(slot.number(), needed.first - start..needed.end() - start, is_walking);
        shared.set(border);
        let part = part.map(|part| Run { first: start + part.start, count: part.end - part.start, ..needed })?;
        self.walk().end = part.end();
        Some(Selection::of(part))
    }

    /// What to ask for, given that `slot` needs `needed` and others hold some of the page.
    ///
    /// Most pages have one user at a time, so they go whole. One that bounces goes in ever smaller blocks, and in
    /// larger ones again while the same slot keeps asking. A walk takes all that lies ahead of it.
    pub(super) fn extent(&mut self, needed: Run, slot: Slot, is_walking: bool) -> Selection {
        let (page, asker, now) = (needed.page(), slot.number() as u32, coarse(sys::ticks()));
        let history = &page.history;
        let recent = now.wrapping_sub(history.time.load(Relaxed)) < coarse(BOUNCE_INTERVAL);
        let bounces = recent && history.asker.load(Relaxed) != asker;
        self.has_fought |= bounces;
        let (old, streak) = (history.fineness.load(Relaxed), history.streak.load(Relaxed));
        let (fineness, streak) = match recent {
            _ if bounces => ((old + 1).min(BLOCKS.len() as u32 - 1), 0),
            // Two misses in a row are usual for a load and a store.
            true if streak < 1 => (old, streak + 1),
            true => (old.saturating_sub(1), streak),
            false => (0, 0),
        };
        history.asker.store(asker, Relaxed);
        history.time.store(now, Relaxed);
        history.fineness.store(fineness, Relaxed);
        history.streak.store(streak, Relaxed);

        if let Some(part) = self.own_side(needed, slot, is_walking) {
            return part;
        }
        let block = BLOCKS[fineness as usize].max(1 << grain());
        let first = if is_walking && fineness > 0 { needed.first } else { needed.first / block * block };
        let end = if is_walking { needed.whole_page().end() } else { needed.end().next_multiple_of(block) };
        self.walk().end = end;
        let (own, around) = (Selection::of(needed), Selection::of(Run { first, count: end - first, ..needed }));
        if grain() > 0 || !bounces && !history.is_divided.load(Relaxed) {
            return around;
        }
        // In an array of structures, one field may be read by all threads while the next is written by one. So misses
        // on a bouncing page mark their locations, and those of the other kind are left where they are.
        let (alike, unlike) = (&page.asked[usize::from(needed.writes)], &page.asked[usize::from(!needed.writes)]);
        if bounces && self.site != 0 {
            history.is_divided.store(true, Relaxed);
            let (marks, last) = (alike.get(), (needed.end() - 1) % PAGE_LOCATIONS);
            // The same fields of the other structures follow, so that each need not be fought over.
            let rest = if marks.meets(own) { None } else { marks.with(own).repeated_after(last) };
            let own = rest.map_or(own, |rest| own.with(rest));
            alike.set(marks.with(own));
            unlike.set(unlike.get().without(own));
            if rest.is_some() {
                return own;
            }
        }
        // If `needed` is of the other kind itself, the program has entered another phase.
        if unlike.get().meets(own) { around } else { around.without(unlike.get()) }
    }
}
