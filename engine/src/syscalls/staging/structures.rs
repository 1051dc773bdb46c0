//! Stages structures whose size or use is not fixed by the row alone.

use core::mem::offset_of;
use core::ops::RangeInclusive;

use linux_raw_sys::general::{pollfd, xattr_args};

use super::outputs::Rule;
use super::{Call, NO_MEMORY, unusable};
use crate::syscalls::buffer::{Pointee, Tail};
use crate::syscalls::messages::word;
use crate::syscalls::{Guest, Refusal};

const POINTER_SIZE: u64 = size_of::<u64>() as u64;

/// `execve` takes at most 6 MiB of strings and pointers.
const MAX_TEXTS: u64 = (6 << 20) / POINTER_SIZE;

/// The kernel rejects an extensible structure that is longer than a page.
const LARGEST_STRUCTURE: u64 = 4096;

/// The sizes that a `sched_attr` may claim, from that of its first version.
const SCHEDULER_ATTRIBUTE_SIZES: RangeInclusive<u64> = 48..=LARGEST_STRUCTURE;

impl<G: Guest> Call<'_, G> {
    pub(super) fn announce_texts(&mut self, array: u64) {
        let mut count = 0;
        let mut pointer = [0; POINTER_SIZE as usize];
        while array as i64 > 0 && count < MAX_TEXTS && self.guest.read(array + count * POINTER_SIZE, &mut pointer) {
            count += 1;
            match u64::from_le_bytes(pointer) {
                0 => break,
                text => self.announce_text(text),
            }
        }
        self.announce(array, count * POINTER_SIZE);
    }

    pub(super) fn announce_nested(&mut self, address: u64, pointee: Pointee) {
        self.announce(address, pointee.size.into());
        let mut words = [0; 2 * POINTER_SIZE as usize];
        if address as i64 > 0 && self.guest.read(address, &mut words) {
            let (address, length) = (pointee.range)([word(&words, 0), word(&words, POINTER_SIZE as usize)]);
            self.announce(address, length);
        }
    }

    pub(super) fn in_out_at_most(&mut self, address: u64, limit: u64) -> Result<u64, Refusal> {
        let length = self.writable(address, limit);
        if length == 0 {
            return Ok(unusable(address));
        }
        let region = self.scratch.take_zeroed(limit).ok_or(NO_MEMORY)?;
        let prefix = region.part(0, length);
        if !self.guest.read(address, self.scratch.bytes_mut(prefix)) {
            return Ok(unusable(address));
        }
        self.watch(address, prefix, Rule::Changed)?;
        Ok(region.address())
    }

    pub(super) fn may_update(&mut self, address: u64, length: u64) -> Result<u64, Refusal> {
        let Some(region) = self.copy_in(address, length)? else { return Ok(unusable(address)) };
        if self.is_writable(address, length) {
            self.watch(address, region, Rule::Changed)?;
        }
        Ok(region.address())
    }

    pub(super) fn flexible(&mut self, address: u64, tail: Tail) -> Result<u64, Refusal> {
        let (offset, size) = (tail.count.offset.into(), tail.count.size.into());
        let Some(header) = self.copy_in(address, tail.header.into())? else { return Ok(unusable(address)) };
        let count = self.scratch.integer(header.part(offset, size));
        let length = header.length() + count * u64::from(tail.unit);
        let Some(region) = self.copy_in_writable(address, length)? else { return Ok(unusable(address)) };
        // Another thread may have raised the count between the two copies.
        self.scratch.set_integer(region.part(offset, size), count);
        self.watch(address, region, Rule::Changed)?;
        Ok(region.address())
    }

    /// The kernel answers a size that it does not accept by writing its own over it.
    pub(super) fn scheduler_attributes(&mut self, address: u64) -> Result<u64, Refusal> {
        let Some(size) = self.copy_in(address, size_of::<u32>() as u64)? else { return Ok(unusable(address)) };
        let length = match self.scratch.integer(size) {
            0 => *SCHEDULER_ATTRIBUTE_SIZES.start(),
            claimed if SCHEDULER_ATTRIBUTE_SIZES.contains(&claimed) => claimed,
            _ => size.length(),
        };
        self.may_update(address, length)
    }

    pub(super) fn attribute_out(&mut self, address: u64, size: u64) -> Result<u64, Refusal> {
        let known_size = (size_of::<xattr_args>() as u64..=LARGEST_STRUCTURE).contains(&size);
        let copy = if known_size { self.copy_in(address, size)? } else { None };
        let Some(copy) = copy else { return Ok(unusable(address)) };
        let value = copy.part(offset_of!(xattr_args, value) as u64, POINTER_SIZE);
        let length = copy.part(offset_of!(xattr_args, size) as u64, size_of::<u32>() as u64);
        let target = self.scratch.integer(value);
        let usable = self.writable(target, self.scratch.integer(length));
        if usable != 0 {
            self.scratch.set_integer(length, usable);
        }
        let staged = self.out(target, usable, Rule::Piece)?;
        self.scratch.set_integer(value, staged);
        Ok(copy.address())
    }

    pub(super) fn poll_set(&mut self, address: u64, count: u64) -> Result<u64, Refusal> {
        self.in_out(address, count * size_of::<pollfd>() as u64, Rule::Events)
    }

    /// The kernel looks no further than the process's descriptor table, so programs get away with a count far beyond
    /// their sets. Such a count is lowered to the memory that is there.
    pub(super) fn select_sets(&mut self) -> Result<(), Refusal> {
        const SETS: [u8; 3] = [1, 2, 3];
        const WORD_BITS: u64 = u64::BITS as u64;
        let count = u64::try_from(self.argument(0) as i32).unwrap_or(0);
        let mut words = count.div_ceil(WORD_BITS);
        for set in SETS {
            let writable = self.writable(self.argument(set), words * POINTER_SIZE) / POINTER_SIZE;
            if writable != 0 && writable < words {
                words = writable;
                self.set_argument(0, words * WORD_BITS);
            }
        }
        SETS.into_iter().try_for_each(|set| {
            self.replace(set, |call, address| call.in_out(address, words * POINTER_SIZE, Rule::Changed))
        })
    }
}
