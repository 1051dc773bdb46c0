//! The one misaligned access that instrumentation makes: it compares code in writable memory with its translation.
//!
//! That faults while the program has the alignment check flag set, and the engine then has to tell it from the program's own.

/// A comparison of the four bytes at `SCRATCH + offset` with a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CodeComparison {
    pub offset: u8,
    pub expected: [u8; 4],
    /// Of the comparing instruction.
    pub length: u8,
}

impl CodeComparison {
    /// A segment prefix without effect, which marks the instruction.
    pub(crate) const PREFIX: u8 = 0x3e;

    pub fn decode(code: &[u8; 9]) -> Option<Self> {
        match *code {
            [Self::PREFIX, 0x41, 0x81, 0x3b, expected @ .., _] => Some(Self { offset: 0, expected, length: 8 }),
            [Self::PREFIX, 0x41, 0x81, 0x7b, offset, expected @ ..] => Some(Self { offset, expected, length: 9 }),
            _ => None,
        }
    }
}
