//! The layout of the x87, SSE, AVX and AVX-512 registers, wherever ditto stores or shows them.
//!
//! It is the standard form of an `xsave` area, with the offsets that Intel's processors use, whatever the processor.

use core::ops::Range;

/// The components, as the bits of the header's first word.
pub const X87: u64 = 1;
pub const SSE: u64 = 2;
pub const AVX: u64 = 4;
pub const AVX512: u64 = 0xe0;
pub const ALL: u64 = X87 | SSE | AVX | AVX512;

/// The control word comes first, and then the next three.
pub const X87_CONTROL: Range<usize> = 0..24;
pub const X87_STATUS: Range<usize> = 2..4;
/// A bit for each register that holds a value.
pub const X87_IN_USE: usize = 4;
/// The latest instruction's opcode, address and operand.
pub const X87_POINTERS: Range<usize> = 5..24;
pub const MXCSR: Range<usize> = 24..28;
pub const MXCSR_AND_MASK: Range<usize> = 24..32;
/// Ten bytes in every sixteen.
pub const X87_STACK: Range<usize> = 32..160;
pub const XMM: Range<usize> = 160..416;
pub const HEADER: Range<usize> = 512..576;
/// The upper halves of `ymm0` to `ymm15`.
pub const YMM_HIGH: Range<usize> = 576..832;
pub const MASKS: Range<usize> = 1088..1152;
/// The upper halves of `zmm0` to `zmm15`.
pub const ZMM_HIGH: Range<usize> = 1152..1664;
/// All of `zmm16` to `zmm31`.
pub const ZMM_16: Range<usize> = 1664..2688;

/// The components after the header, each with the number of its bit.
pub const EXTENDED: [(usize, Range<usize>); 4] = [(2, YMM_HIGH), (5, MASKS), (6, ZMM_HIGH), (7, ZMM_16)];

/// The part that `fxsave` has too.
pub const LEGACY_SIZE: usize = HEADER.start;
pub const SIZE_WITHOUT_AVX512: usize = YMM_HIGH.end;
pub const SIZE: usize = ZMM_16.end;
