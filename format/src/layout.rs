//! The addresses that ditto keeps for itself in every process.
//!
//! They are part of the trace format: no recorded mapping lies in them, so a replay can always put
//! the engine there. Both ranges keep clear of AddressSanitizer's shadow and heap.

use core::ops::Range;

pub const PAGE: u64 = 4096;

/// The engine's image and the tables that translated code reaches with a 32-bit address.
pub const NEAR: Range<u64> = 0x7c00_0000..0x7f00_0000;
/// Where the engine's image is linked, and the most room it may take.
pub const IMAGE: Range<u64> = NEAR.start..NEAR.start + (16 << 20);

/// Everything else: shared memory, heap, stacks, shadows and the code cache.
pub const FAR: Range<u64> = 0x2100_0000_0000..0x2100_0000_0000 + (256 << 30);
/// The memory shared with the tracer.
pub const SHARED: Range<u64> = FAR.start..FAR.start + (16 << 30);

/// Threads alive at once, over all processes. Each has its own parts of `SHARED`.
pub const MAX_THREADS: usize = 16384;

/// The end of the addresses that Linux gives a program unless it asks for more.
pub const USER_END: u64 = 0x7fff_ffff_f000;

/// The most that the first thread's stack may grow to, whatever its limit.
pub const MAX_STACK_ROOM: u64 = 64 << 30;

/// Whether `range` touches ditto's own addresses.
pub fn is_reserved(range: &Range<u64>) -> bool {
    [NEAR, FAR].iter().any(|own| range.start < own.end && own.start < range.end)
}
