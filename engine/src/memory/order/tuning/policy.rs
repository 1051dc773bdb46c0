//! Guesses: how many neighbours to take along with a location, and when ownership has stopped paying.
//!
//! Two guesses that look good do not pay. Per-access order for every page that keeps missing speeds up a hash table under
//! many locks, but slows a queue sevenfold. Dividing a page that changes hands only every few milliseconds adds edges.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use ditto_format::Ticks;

use crate::memory::order::directory::PAGE_LOCATIONS;
use crate::memory::order::selection::Selection;
use crate::memory::order::slot::Slot;
use crate::memory::order::{Run, grain};

/// Changes of hands further apart than this cost a few percent at most.
const HOT_INTERVAL: Ticks = Ticks::from_micros(30);
/// A buffer that is filled and then read changes hands twice; a few more in quick succession are contention.
const HOT_COUNT: u64 = 4;
/// A page that is asked back within this time has several users at once, and is divided more finely.
const BOUNCE_INTERVAL: Ticks = Ticks::from_micros(200);
/// The sizes in which a page is handed over, in locations.
const BLOCKS: [u32; 4] = [PAGE_LOCATIONS, 64, 8, 1];

/// By location: `location << 35 | count << 32 | time`. Races and collisions only blur a guess.
static HEAT: [AtomicU64; 1024] = [const { AtomicU64::new(0) }; 1024];

/// Ticks divided by 256, which fits 32 bits for minutes.
fn coarse(ticks: Ticks) -> u32 {
    (ticks.0 >> 8) as u32
}

/// Notes that `needed` is changing hands, and says whether it keeps doing so. `grain` is as from `order::grain`.
pub fn is_hot(needed: Run, grain: u32, now: Ticks) -> bool {
    // A long run is a buffer, however often it comes round.
    if needed.count > 2 << grain {
        return false;
    }
    let location = u64::from(needed.first);
    let cell = &HEAT[(location ^ location >> 10) as usize % HEAT.len()];
    let (old, now) = (cell.load(Relaxed), coarse(now));
    let recent = old >> 35 == location && now.wrapping_sub(old as u32) < coarse(HOT_INTERVAL);
    let count = if recent { (old >> 32 & 7) + 1 } else { 1 };
    cell.store(location << 35 | (count % HOT_COUNT) << 32 | u64::from(now), Relaxed);
    count == HOT_COUNT
}

/// A page's changes of hands. It changes only under the page's lock.
#[derive(Default)]
pub struct History {
    /// The last slot that had to ask for something here, when, and how many times in a row it has.
    asker: AtomicU32,
    time: AtomicU32,
    streak: AtomicU32,
    /// How finely the page is handed over; zero is whole.
    fineness: AtomicU32,
    /// Whether `Page::asked` has any marks.
    is_divided: AtomicBool,
}

impl History {
    pub fn is_whole(&self) -> bool {
        self.fineness.load(Relaxed) == 0
    }

    /// Notes that the slot `asker` needs some of the page. Returns the fineness, and whether the page bounces.
    fn note(&self, asker: u32, now: Ticks) -> (u32, bool) {
        let recent = coarse(now).wrapping_sub(self.time.load(Relaxed)) < coarse(BOUNCE_INTERVAL);
        let bounces = recent && self.asker.load(Relaxed) != asker;
        let (old, streak) = (self.fineness.load(Relaxed), self.streak.load(Relaxed));
        let (fineness, streak) = match recent {
            _ if bounces => ((old + 1).min(BLOCKS.len() as u32 - 1), 0),
            // Two misses in a row are usual for a load and a store.
            true if streak < 1 => (old, streak + 1),
            true => (old.saturating_sub(1), streak),
            false => (0, 0),
        };
        self.asker.store(asker, Relaxed);
        self.time.store(coarse(now), Relaxed);
        self.fineness.store(fineness, Relaxed);
        self.streak.store(streak, Relaxed);
        (fineness, bounces)
    }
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
    pub fn is_walking(&mut self, needed: Run) -> bool {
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
    pub fn extent(&mut self, needed: Run, slot: Slot, is_walking: bool, now: Ticks) -> Selection {
        let (page, history) = (needed.page(), &needed.page().history);
        let (fineness, bounces) = history.note(slot.number() as u32, now);
        self.has_fought |= bounces;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn run(first: u32, count: u32) -> Run {
        Run { first, count, writes: true }
    }

    #[test]
    fn only_a_short_run_that_changes_hands_in_quick_succession_is_hot() {
        let hot = |needed, interval: u64| {
            [1, 2, 3, 4].map(|turn| is_hot(needed, 0, Ticks::from_micros(1000 + turn * interval)))
        };
        assert_eq!(hot(run(100, 1), 10), [false, false, false, true]);
        assert_eq!(hot(run(200, 1), 40), [false; 4]);
        assert_eq!(hot(run(300, 8), 10), [false; 4]);
    }

    #[test]
    fn a_page_is_divided_while_it_bounces_and_goes_whole_after_a_pause() {
        let history = History::default();
        let misses =
            [(1, 1000), (2, 1050), (1, 1100), (2, 1150), (1, 1200), (1, 1210), (1, 1220), (1, 1230), (2, 1500)];
        let blocks = misses.map(|(asker, time)| BLOCKS[history.note(asker, Ticks::from_micros(time)).0 as usize]);
        assert_eq!(blocks, [512, 64, 8, 1, 1, 1, 8, 64, 512]);
    }

    #[test]
    fn an_instruction_walks_once_it_has_gone_on_from_page_to_page() {
        let walks = |pages: [u32; 4]| {
            let mut habits = Habits::default();
            pages.map(|page| habits.is_walking(run(page * PAGE_LOCATIONS, 1)))
        };
        assert_eq!(walks([5, 6, 7, 8]), [false, false, true, true]);
        assert_eq!(walks([5, 9, 2, 7]), [false; 4]);
    }
}
