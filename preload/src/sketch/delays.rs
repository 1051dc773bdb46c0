//! `--chaos` for a sketch: threads are delayed at random, around their synchronisation and as they start.
//!
//! Contract for `unsafe`: the system call only reads its argument.

use core::cell::Cell;
use core::hint;

use linux_raw_sys::general as linux;

use super::sys;

/// A thread is delayed at about this many of its first chances, and ever more rarely at the later ones.
const EAGER_CHANCES: u64 = 4;
/// Delays have every scale up to two to the power of this many nanoseconds: 4 ms.
const LONGEST: u64 = 22;
/// A sleep takes about 50 µs at least. Shorter delays spin, at about this many nanoseconds a turn.
const SHORTEST_SLEEP: u64 = 50_000;
const SPIN: u64 = 20;

pub struct Delays {
    /// Zero if no thread is to be delayed.
    state: Cell<u64>,
    chances: Cell<u64>,
}

impl Delays {
    pub fn begin(&self, seed: Option<u64>, thread: u32) {
        self.state.set(seed.map_or(0, |seed| (seed ^ u64::from(thread) << 40).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1));
        self.chances.set(0);
    }

    #[inline]
    pub fn may_delay(&self) {
        if self.state.get() != 0 {
            self.draw();
        }
    }

    /// Marsaglia's xorshift, with a multiplication to mix the high bits.
    fn below(&self, limit: u64) -> u64 {
        let state = self.state.get() ^ self.state.get() << 13;
        let state = state ^ state >> 7;
        self.state.set(state ^ state << 17);
        ((self.state.get().wrapping_mul(0x2545_f491_4f6c_dd1d) >> 32) * limit) >> 32
    }

    #[cold]
    fn draw(&self) {
        self.chances.set((self.chances.get() + 1).min(u32::MAX.into()));
        if self.below(self.chances.get()) >= EAGER_CHANCES {
            return;
        }
        match self.below(2 << self.below(LONGEST)) {
            nanoseconds @ ..SHORTEST_SLEEP => (0..nanoseconds / SPIN).for_each(|_| hint::spin_loop()),
            // SAFETY: see the module's contract.
            nanoseconds => _ = unsafe { sys::call(linux::__NR_nanosleep, [sys::address(&[0, nanoseconds])]) },
        }
    }
}
