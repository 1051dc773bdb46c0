//! Stages buffers that a call fills as far as it has data, and arrays of them.

use core::mem::offset_of;

use linux_raw_sys::general::iovec;

use super::outputs::Rule;
use super::scratch::Region;
use super::{Call, FAULTING, NO_MEMORY, unusable};
use crate::syscalls::buffer::Array;
use crate::syscalls::messages::{IOVEC_SIZE, MAX_PIECES, for_each_piece};
use crate::syscalls::{Guest, MAX_TRANSFER, Refusal};

/// `O_DIRECT` wants buffers aligned to the device's blocks, which are between these sizes.
const SMALLEST_DEVICE_BLOCK: u64 = 512;
const LARGEST_DEVICE_BLOCK: usize = 4096;

/// When memory is short, a buffer is cut down as far as this, which holds any datagram, before the call is refused.
const SHORTEST_FALLBACK: u64 = 1 << 20;

impl<G: Guest> Call<'_, G> {
    /// Stages an array, and lowers its count to the elements that are writable.
    #[inline(always)]
    pub(super) fn returned(&mut self, pointer: u8, array: Array, rule: Rule, preserve: bool) -> Result<(), Refusal> {
        let address = self.argument(pointer);
        let wanted = array.count(&self.arguments).map_or(0, |count| array.bytes(count));
        let length = self.writable(address, wanted);
        if length == 0 || length < wanted.min(array.bytes(1)) {
            self.set_argument(pointer, unusable(address));
            return Ok(());
        }
        let region = self.room_for_data(address, length, preserve)?;
        if region.length() < wanted {
            self.set_argument(array.argument, (region.length() - u64::from(array.header)) / u64::from(array.unit));
        }
        self.expect(address, region, rule);
        self.set_argument(pointer, region.address());
        Ok(())
    }

    /// Scratch for up to `length` bytes of data.
    ///
    /// With `MSG_TRUNC`, TCP counts bytes that it does not write, so `preserve` starts from the program's own.
    #[inline(always)]
    fn room_for_data(&mut self, address: u64, mut length: u64, preserve: bool) -> Result<Region, Refusal> {
        if preserve && let Some(region) = self.copy_in(address, length)? {
            return Ok(region);
        }
        let may_be_direct = (address | length).is_multiple_of(SMALLEST_DEVICE_BLOCK);
        let alignment = if may_be_direct { LARGEST_DEVICE_BLOCK } else { align_of::<u128>() };
        loop {
            match self.scratch.take(length, alignment) {
                Some(region) if preserve => {
                    self.scratch.zero(region);
                    return Ok(region);
                }
                Some(region) => return Ok(region),
                None if length > SHORTEST_FALLBACK => length = length.next_power_of_two() / 2,
                None => return Err(NO_MEMORY),
            }
        }
    }

    pub(super) fn announce_vector(&mut self, vector: u64, count: u64) {
        if count > MAX_PIECES || vector as i64 <= 0 {
            return;
        }
        self.announce(vector, count * IOVEC_SIZE);
        for_each_piece(self.guest, vector, count, |guest, address, length| {
            if address as i64 > 0 {
                guest.will_read(address, length);
            }
        });
    }

    /// Rebuilds an array of `iovec`s in scratch, and returns its address and length.
    ///
    /// A piece that is only partly writable becomes two, the second of which faults, as do all later ones.
    pub(super) fn vector_out(&mut self, vector: u64, count: u64, preserve: bool) -> Result<(u64, u64), Refusal> {
        let original = if count <= MAX_PIECES { self.copy_in(vector, count * IOVEC_SIZE)? } else { None };
        let Some(original) = original else { return Ok((unusable(vector), count)) };
        let rebuilt = self.scratch.take_zeroed((count + 1).min(MAX_PIECES) * IOVEC_SIZE).ok_or(NO_MEMORY)?;
        let mut pieces = 0;
        let mut room = MAX_TRANSFER;
        for index in 0..count {
            let [address, length] = fields(original, index).map(|field| self.scratch.integer(field));
            let usable = if length as i64 > 0 { self.writable(address, length.min(room)) } else { 0 };
            let mut staged = 0;
            if usable != 0 {
                let region = self.room_for_data(address, usable, preserve)?;
                self.expect(address, region, Rule::Piece);
                staged = region.length();
                self.set_piece(rebuilt, &mut pieces, region.address(), staged);
                room -= staged;
            }
            if staged < length {
                room = 0;
                let faulting = if staged == 0 { unusable(address) } else { FAULTING };
                self.set_piece(rebuilt, &mut pieces, faulting, length - staged);
            } else if length == 0 {
                self.set_piece(rebuilt, &mut pieces, unusable(address), 0);
            }
        }
        Ok((rebuilt.address(), pieces))
    }

    /// Appends an `iovec`, unless the array is full.
    fn set_piece(&mut self, vector: Region, pieces: &mut u64, address: u64, length: u64) {
        if *pieces * IOVEC_SIZE < vector.length() {
            for (field, value) in fields(vector, *pieces).into_iter().zip([address, length]) {
                self.scratch.set_integer(field, value);
            }
            *pieces += 1;
        }
    }
}

/// The address and the length of one `iovec` in an array.
fn fields(vector: Region, index: u64) -> [Region; 2] {
    [offset_of!(iovec, iov_base), offset_of!(iovec, iov_len)]
        .map(|offset| vector.part(index * IOVEC_SIZE + offset as u64, 8))
}
