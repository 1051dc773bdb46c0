//! The few instructions that instrumentation is made of, encoded directly.
//!
//! Instrumentation outweighs the program's own code, and a general encoder would dominate start-up.

use alloc::vec::Vec;

use crate::CodeComparison;
use crate::context::Gpr;

const GS: u8 = 0x65;
/// The `es` prefix, which does nothing in 64-bit code and is no branch hint.
const IDLE_PREFIX: u8 = 0x26;
/// Processors fetch aligned blocks of at least this size, and see a store within one as a whole or not at all.
const FETCH_BLOCK: u64 = 32;

/// A condition code, as in the low four bits of a `jcc` opcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Condition(pub u8);

impl Condition {
    pub const CARRY: Self = Self(2);
    pub const ABOVE_OR_EQUAL: Self = Self(3);
    pub const EQUAL: Self = Self(4);
    pub const NOT_EQUAL: Self = Self(5);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    pub base: Option<Gpr>,
    /// The register and the logarithm of its scale.
    pub index: Option<(Gpr, u8)>,
    pub displacement: i32,
    pub through_gs: bool,
}

impl Memory {
    pub fn at(base: Gpr, displacement: i32) -> Self {
        Self { base: Some(base), displacement, ..Self::default() }
    }

    /// The field of the `Context` at `offset`.
    pub fn context(offset: usize) -> Self {
        Self { displacement: offset as i32, through_gs: true, ..Self::default() }
    }
}

/// Bytes for a known address.
#[derive(Debug, Default)]
pub struct Code {
    pub start: u64,
    pub bytes: Vec<u8>,
}

impl Code {
    /// Where the next byte goes.
    pub fn address(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    #[inline]
    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    fn with_memory(&mut self, wide: bool, opcode: u8, register: u8, memory: Memory) {
        let (index, scale) = memory.index.map_or((4, 0), |(index, scale)| (index.0, scale));
        let base = memory.base.map_or(5, |base| base.0);
        let rex = u8::from(wide) << 3 | register >> 3 << 2 | index >> 3 << 1 | base >> 3;
        if memory.through_gs {
            self.bytes.push(GS);
        }
        if rex != 0 {
            self.bytes.push(0x40 | rex);
        }
        let (mode, size) = match memory.displacement {
            _ if memory.base.is_none() => (0, 4),
            0 if base & 7 != 5 => (0, 0),
            -128..=127 => (0x40, 1),
            _ => (0x80, 4),
        };
        let mode = mode | (register & 7) << 3;
        if memory.index.is_some() || memory.base.is_none() || base & 7 == 4 {
            self.raw(&[opcode, mode | 4, scale << 6 | (index & 7) << 3 | base & 7]);
        } else {
            self.raw(&[opcode, mode | base & 7]);
        }
        self.raw(&memory.displacement.to_le_bytes());
        self.bytes.truncate(self.bytes.len() + size - 4);
    }

    fn with_register(&mut self, wide: bool, opcode: &[u8], register: u8, other: Gpr) {
        self.bytes.push(0x40 | u8::from(wide) << 3 | register >> 3 << 2 | other.0 >> 3);
        self.raw(opcode);
        self.bytes.push(0xc0 | (register & 7) << 3 | other.0 & 7);
    }

    pub(crate) fn load(&mut self, into: Gpr, from: Memory) {
        self.with_memory(true, 0x8b, into.0, from);
    }

    pub(crate) fn load32(&mut self, into: Gpr, from: Memory) {
        self.with_memory(false, 0x8b, into.0, from);
    }

    pub(crate) fn store(&mut self, into: Memory, from: Gpr) {
        self.with_memory(true, 0x89, from.0, into);
    }

    pub(crate) fn store32(&mut self, into: Memory, from: Gpr) {
        self.with_memory(false, 0x89, from.0, into);
    }

    pub(crate) fn add_constant32(&mut self, into: Memory, value: u32) {
        self.with_memory(false, 0x81, 0, into);
        self.raw(&value.to_le_bytes());
    }

    pub(crate) fn copy(&mut self, into: Gpr, from: Gpr) {
        self.with_register(true, &[0x8b], into.0, from);
    }

    pub(crate) fn copy32(&mut self, into: Gpr, from: Gpr) {
        self.with_register(false, &[0x8b], into.0, from);
    }

    pub(crate) fn constant(&mut self, into: Gpr, value: u64) {
        let wide = value > u32::MAX.into();
        self.raw(&[0x40 | u8::from(wide) << 3 | into.0 >> 3, 0xb8 | into.0 & 7]);
        self.raw(&value.to_le_bytes()[..if wide { 8 } else { 4 }]);
    }

    pub(crate) fn lea(&mut self, into: Gpr, of: Memory) {
        self.with_memory(true, 0x8d, into.0, of);
    }

    pub(crate) fn lea32(&mut self, into: Gpr, of: Memory) {
        self.with_memory(false, 0x8d, into.0, of);
    }

    /// Adds without touching the flags.
    pub(crate) fn offset(&mut self, register: Gpr, by: i32) {
        if by != 0 {
            self.lea(register, Memory::at(register, by));
        }
    }

    pub(crate) fn add32(&mut self, into: Gpr, from: Memory) {
        self.with_memory(false, 0x03, into.0, from);
    }

    pub(crate) fn add(&mut self, into: Gpr, from: Memory) {
        self.with_memory(true, 0x03, into.0, from);
    }

    pub(crate) fn and32(&mut self, register: Gpr, mask: u32) {
        self.with_register(false, &[0x81], 4, register);
        self.raw(&mask.to_le_bytes());
    }

    pub(crate) fn store_byte(&mut self, into: Memory, value: u8) {
        self.with_memory(false, 0xc6, 0, into);
        self.bytes.push(value);
    }

    pub(crate) fn store_constant32(&mut self, into: Memory, value: u32) {
        self.with_memory(false, 0xc7, 0, into);
        self.raw(&value.to_le_bytes());
    }

    pub(crate) fn shift_right32(&mut self, register: Gpr, by: u8) {
        self.with_register(false, &[0xc1], 5, register);
        self.bytes.push(by);
    }

    pub(crate) fn low8(&mut self, into: Gpr, from: Gpr) {
        self.with_register(false, &[0x0f, 0xb6], into.0, from);
    }

    pub(crate) fn low16(&mut self, into: Gpr, from: Gpr) {
        self.with_register(false, &[0x0f, 0xb7], into.0, from);
    }

    pub(crate) fn compare(&mut self, register: Gpr, with: Memory) {
        self.with_memory(true, 0x3b, register.0, with);
    }

    /// Compares one byte or four.
    pub(crate) fn compare_bytes(&mut self, memory: Memory, with: &[u8]) {
        if with.len() > 1 {
            self.bytes.push(CodeComparison::PREFIX);
        }
        self.with_memory(false, if with.len() == 1 { 0x80 } else { 0x81 }, 7, memory);
        self.raw(with);
    }

    pub(crate) fn test_byte(&mut self, memory: Memory, bits: u8) {
        self.with_memory(false, 0xf6, 0, memory);
        self.bytes.push(bits);
    }

    pub(crate) fn increment(&mut self, memory: Memory) {
        self.with_memory(true, 0xff, 0, memory);
    }

    pub(crate) fn decrement32(&mut self, memory: Memory) {
        self.with_memory(false, 0xff, 1, memory);
    }

    pub(crate) fn push(&mut self, register: Gpr) {
        self.raw(&[0x40 | register.0 >> 3, 0x50 | register.0 & 7]);
    }

    pub(crate) fn push_constant(&mut self, value: i32) {
        self.bytes.push(0x68);
        self.raw(&value.to_le_bytes());
    }

    pub(crate) fn pop(&mut self, register: Gpr) {
        self.raw(&[0x40 | register.0 >> 3, 0x58 | register.0 & 7]);
    }

    /// `lahf; seto al`: far cheaper than `pushf`, and it needs no stack.
    pub(crate) fn flags_to_rax(&mut self) {
        self.raw(&[0x9f, 0x0f, 0x90, 0xc0]);
    }

    /// `add al, 0x7f; sahf`: the addition overflows exactly if `al` is 1.
    pub(crate) fn flags_from_rax(&mut self) {
        self.raw(&[0x04, 0x7f, 0x9e]);
    }

    pub(crate) fn jump_through(&mut self, memory: Memory) {
        self.with_memory(false, 0xff, 4, memory);
    }

    /// A jump whose last four bytes, the distance, can be replaced while another thread runs it.
    pub(crate) fn jump(&mut self, condition: Option<Condition>, target: u64) {
        let opcode_length = if condition.is_some() { 2 } else { 1 };
        while (self.address() + opcode_length) % FETCH_BLOCK > FETCH_BLOCK - 4 {
            self.bytes.push(IDLE_PREFIX);
        }
        match condition {
            Some(condition) => self.raw(&[0x0f, 0x80 | condition.0]),
            None => self.bytes.push(0xe9),
        }
        let distance = target.wrapping_sub(self.address() + 4) as i32;
        self.raw(&distance.to_le_bytes());
    }

    /// Emits `opcode` with a one-byte distance that skips whatever `body` emits.
    pub(crate) fn skip(&mut self, opcode: u8, body: impl FnOnce(&mut Self)) {
        let start = self.begin_skip(opcode);
        body(self);
        self.end_skip(start);
    }

    pub(crate) fn begin_skip(&mut self, opcode: u8) -> usize {
        self.raw(&[opcode, 0]);
        self.bytes.len()
    }

    pub(crate) fn end_skip(&mut self, start: usize) {
        let distance = i8::try_from(self.bytes.len() - start).expect("a short jump reaches 127 bytes");
        self.bytes[start - 1] = distance as u8;
    }
}
