//! Decides which system calls are logged with a hash of the registers.

/// System calls that follow each other closely. Hashes do not compress, and would be most of a long burst's trace.
#[derive(Default)]
pub struct Burst {
    /// The calls so far, wrapping round from `HASHED + STRIDE` to `HASHED`.
    calls: u64,
    last_position: u64,
}

impl Burst {
    /// In instructions: calls that are further apart start a new burst.
    const GAP: u64 = 1024;
    /// So many calls of a burst all have a hash, and of the later ones one in `STRIDE`. That is a prime, so that every
    /// call of a loop has its turn.
    const HASHED: u64 = 1024;
    const STRIDE: u64 = 17;

    #[inline]
    pub fn skips_hash(&mut self, position: u64) -> bool {
        let is_close = position.wrapping_sub(core::mem::replace(&mut self.last_position, position)) < Self::GAP;
        self.calls = if is_close { self.calls + 1 } else { 0 };
        if self.calls == Self::HASHED + Self::STRIDE {
            self.calls = Self::HASHED;
        }
        self.calls > Self::HASHED
    }
}

#[cfg(test)]
mod tests {
    use super::Burst;

    #[test]
    fn only_a_long_burst_goes_without_some_hashes() {
        let mut burst = Burst::default();
        let mut hashed = |positions: core::ops::Range<u64>, gap| {
            positions.filter(|position| !burst.skips_hash(position * gap)).count()
        };
        assert_eq!((hashed(100..1124, 50), hashed(1124..2824, 50), hashed(3000..5000, 5000)), (1024, 100, 2000));
    }
}
