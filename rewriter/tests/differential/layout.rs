//! Where things are. Addresses are fixed, so that a seed always gives the same run.

use std::ops::Range;

pub const PAGE: u64 = 4096;
pub const LOOKUP: Range<u64> = 0x4800_0000..0x4800_0000 + 8 * ditto_rewriter::LOOKUP_ENTRIES as u64;
pub const PROFILE: u64 = 0x4900_0000;
pub const CACHE: Range<u64> = 0x3000_0000_0000..0x3000_0100_0000;
pub const CONTEXT: u64 = 0x3100_0000_0000;

/// A program's place, by the address of its code.
#[derive(Clone, Copy, Debug)]
pub struct Layout(u64);

impl Layout {
    /// An address fits a signed displacement, fits 32 bits, or fits neither.
    pub const ALL: [Self; 3] = [Self(0x1000_0000), Self(0xa000_0000), Self(0x2345_6000_0000)];

    pub fn code(self) -> Range<u64> {
        self.0..self.0 + 8 * PAGE
    }

    /// A page of variables and a page of stack, with nothing mapped on either side.
    pub fn data(self) -> Range<u64> {
        self.0 + 32 * PAGE..self.0 + 34 * PAGE
    }

    pub fn thread_pointer(self) -> u64 {
        self.data().start + PAGE / 2 + 16
    }

    pub fn stack_pointer(self) -> u64 {
        self.data().end - 512
    }

    /// A word for the program's own bookkeeping, which random operands rarely reach.
    pub fn private_word(self, number: u64) -> u64 {
        self.data().end - 128 + 8 * number
    }
}
