//! Collections of a fixed size that the holder of the turn keeps. All zeros is an empty one.

use core::cell::Cell;

use crate::Nanos;

#[repr(C)]
pub struct List<T, const CAPACITY: usize> {
    length: Cell<usize>,
    items: [Cell<T>; CAPACITY],
}

impl<T: Copy, const CAPACITY: usize> List<T, CAPACITY> {
    #[inline]
    pub fn cells(&self) -> &[Cell<T>] {
        &self.items[..self.length.get().min(CAPACITY)]
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<T> {
        self.cells().get(index).map(Cell::get)
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        self.cells().iter().map(Cell::get)
    }

    /// Returns the item's index, unless there is no room.
    pub fn push(&self, item: T) -> Option<usize> {
        self.items.get(self.length.get())?.set(item);
        Some(self.length.replace(self.length.get() + 1))
    }

    pub fn retain(&self, mut keep: impl FnMut(&T) -> bool) {
        let items = self.cells();
        self.clear();
        items.iter().map(Cell::get).filter(|item| keep(item)).for_each(|item| _ = self.push(item));
    }

    pub fn clear(&self) {
        self.length.set(0);
    }
}

/// A set of hashes.
#[repr(C)]
pub struct KeySet {
    /// The places in use, so that clearing touches only those.
    used: List<u32, { Self::PLACES / 2 }>,
    keys: [Cell<u64>; Self::PLACES],
}

impl KeySet {
    const PLACES: usize = 1 << 17;

    /// Where `key` is, or belongs. Half of the places stay free.
    fn place(&self, key: u64) -> usize {
        let mut places = (0..Self::PLACES).map(|step| ((key >> 1) as usize + step) % Self::PLACES);
        places.find(|&place| [0, key | 1].contains(&self.keys[place].get())).unwrap_or(0)
    }

    pub fn contains(&self, key: u64) -> bool {
        self.keys[self.place(key)].get() != 0
    }

    /// Does nothing if the set `is_full`.
    pub fn insert(&self, key: u64) {
        let place = self.place(key);
        if self.keys[place].get() == 0 && self.used.push(place as u32).is_some() {
            self.keys[place].set(key | 1);
        }
    }

    pub fn is_full(&self) -> bool {
        self.used.cells().len() == Self::PLACES / 2
    }

    pub fn clear(&self) {
        self.used.iter().for_each(|place| self.keys[place as usize].set(0));
        self.used.clear();
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum TimerKind {
    /// Of `setitimer` or `alarm`. Its id is the `ITIMER_` constant.
    #[default]
    Interval,
    /// Of `timer_create`.
    Posix,
    /// A timerfd. It has no owner, and is brought up to date by whoever looks at it.
    Descriptor,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timer {
    pub kind: TimerKind,
    pub id: u64,
    pub owner: u32,
    /// The `CLOCK_` that absolute settings are readings of.
    pub clock: i32,
    /// It counts time on the processor, and `next` is a reading of `clock`. Otherwise that is a time of the run.
    pub counts_cpu: bool,
    /// Zero if it sends none.
    pub signal: u8,
    pub next: Nanos,
    pub interval: Nanos,
    pub overrun: u64,
}

impl Timer {
    /// Moves on past `now`, and returns how often the timer has expired on the way.
    pub fn expire(&mut self, now: Nanos) -> u64 {
        if now < self.next {
            return 0;
        }
        let count = (now - self.next).0.checked_div(self.interval.0).map(|missed| missed + 1);
        self.next = count.map_or(Nanos::NEVER, |count| self.next.after(Nanos(self.interval.0.saturating_mul(count))));
        count.unwrap_or(1)
    }

    /// When it next signals its owner, by the run's clock.
    pub fn deadline(&self) -> Nanos {
        if self.signal == 0 || self.counts_cpu { Nanos::NEVER } else { self.next }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timer_counts_what_it_has_missed_and_keeps_its_phase() {
        let mut timer = Timer { next: Nanos(100), interval: Nanos(30), ..Timer::default() };
        assert_eq!([99, 100, 129, 200].map(|now| timer.expire(Nanos(now))), [0, 1, 0, 3]);
        assert_eq!(timer.next, Nanos(220));
        timer.interval = Nanos(0);
        assert_eq!([500, 900].map(|now| timer.expire(Nanos(now))), [1, 0]);
    }
}
