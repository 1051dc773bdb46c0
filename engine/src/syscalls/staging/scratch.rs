//! Memory for the kernel to write in place of the program's.
//!
//! It is handed out uninitialised, so that a huge buffer costs only the pages that the kernel fills.
//!
//! Contract for `unsafe`: a [`Region`] is used only with the `Scratch` that made it and only until the next `reset`,
//! and only bytes that were zeroed or that the kernel wrote are read.

#![allow(unsafe_code)]

use alloc::vec::Vec;
use core::{mem, ptr, slice};

/// Enough for every structure and for stdio's reads.
const SMALLEST_BLOCK: usize = 16 << 10;

/// The most that a thread keeps between calls. Beyond it, copying the data costs far more than allocating.
const LARGEST_KEPT: usize = 2 << 20;

/// A part of the scratch memory.
#[derive(Clone, Copy)]
pub(super) struct Region {
    start: usize,
    length: usize,
}

impl Region {
    pub(super) fn address(self) -> u64 {
        self.start as u64
    }

    pub(super) fn length(self) -> u64 {
        self.length as u64
    }

    /// As much of the given range as lies inside this region.
    #[inline]
    pub(super) fn part(self, offset: u64, length: u64) -> Self {
        let offset = self.length.min(offset as usize);
        Self { start: self.start + offset, length: (self.length - offset).min(length as usize) }
    }
}

/// A bump allocator whose regions never move.
#[derive(Default)]
pub(super) struct Scratch {
    /// Only the capacity of a block is used.
    block: Vec<u8>,
    used: usize,
    /// Blocks that filled up during this call.
    full: Vec<Vec<u8>>,
}

impl Scratch {
    /// Uninitialised memory, or `None` if there is not that much. `alignment` is a power of two.
    #[inline]
    pub(super) fn take(&mut self, length: u64, alignment: usize) -> Option<Region> {
        let length = length as usize;
        let needed = length.checked_add(alignment)?;
        if needed > self.block.capacity() - self.used {
            self.add_block(needed)?;
        }
        let base = self.block.as_mut_ptr().expose_provenance();
        let start = (base + self.used + alignment - 1) & !(alignment - 1);
        self.used = start + length - base;
        Some(Region { start, length })
    }

    pub(super) fn take_zeroed(&mut self, length: u64) -> Option<Region> {
        let region = self.take(length, align_of::<u64>())?;
        self.zero(region);
        Some(region)
    }

    /// Blocks double, so that the last one soon holds all that a call needs.
    #[cold]
    fn add_block(&mut self, needed: usize) -> Option<()> {
        let doubled = (2 * self.block.capacity()).clamp(SMALLEST_BLOCK, LARGEST_KEPT);
        let mut block = Vec::new();
        block.try_reserve_exact(needed.max(doubled)).ok()?;
        self.full.push(mem::replace(&mut self.block, block));
        self.used = 0;
        Some(())
    }

    /// Ends the life of every region.
    #[inline]
    pub(super) fn reset(&mut self) {
        self.used = 0;
        if !self.full.is_empty() {
            self.drop_blocks();
        }
    }

    #[cold]
    fn drop_blocks(&mut self) {
        self.full.clear();
        if self.block.capacity() > LARGEST_KEPT {
            self.block = Vec::new();
        }
    }

    #[inline]
    pub(super) fn bytes(&self, region: Region) -> &[u8] {
        // SAFETY: by the module's contract the region lies in a live block and is initialised. Borrowing `self` keeps
        // `bytes_mut` and `reset` away.
        unsafe { slice::from_raw_parts(ptr::with_exposed_provenance(region.start), region.length) }
    }

    pub(super) fn bytes_mut(&mut self, region: Region) -> &mut [u8] {
        // SAFETY: as in `bytes`, and the exclusive borrow makes this the only reference into the blocks.
        unsafe { slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(region.start), region.length) }
    }

    pub(super) fn zero(&mut self, region: Region) {
        // SAFETY: the region lies in a live block, to which no reference exists.
        unsafe { ptr::with_exposed_provenance_mut::<u8>(region.start).write_bytes(0, region.length) }
    }

    /// A second region with the same contents.
    pub(super) fn duplicate(&mut self, region: Region) -> Option<Region> {
        let copy = self.take(region.length(), 1)?;
        let target = ptr::with_exposed_provenance_mut::<u8>(copy.start);
        // SAFETY: `copy` is fresh, so it is live, as long as `region`, and apart from it.
        unsafe { target.copy_from_nonoverlapping(self.bytes(region).as_ptr(), region.length) };
        Some(copy)
    }

    /// The little-endian integer that fills a region of up to eight bytes.
    pub(super) fn integer(&self, region: Region) -> u64 {
        self.bytes(region).iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    pub(super) fn set_integer(&mut self, region: Region, value: u64) {
        for (target, byte) in self.bytes_mut(region).iter_mut().zip(value.to_le_bytes()) {
            *target = byte;
        }
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.block.capacity() + self.full.iter().map(Vec::capacity).sum::<usize>()
    }
}
