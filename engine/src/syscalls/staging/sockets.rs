//! Stages messages, socket addresses and other buffers whose length the kernel hands back through memory.

use core::mem::offset_of;

use linux_raw_sys::net::{__kernel_sockaddr_storage, ifconf, mmsghdr, msghdr};

use super::outputs::Rule;
use super::scratch::Region;
use super::{Call, unusable};
use crate::syscalls::messages::{MAX_PIECES, MMSGHDR_SIZE, MSGHDR_SIZE, Message, count_after};
use crate::syscalls::{Guest, Refusal};

const LENGTH_SIZE: u64 = size_of::<u32>() as u64;
const POINTER_SIZE: u64 = size_of::<u64>() as u64;
const MAX_ADDRESS: u64 = size_of::<__kernel_sockaddr_storage>() as u64;

/// Bounds what is copied in for an option or for ancillary data. The longest, `SO_PEERGROUPS`, has 256 KiB.
const MAX_COPIED: u64 = 256 << 10;

impl<G: Guest> Call<'_, G> {
    pub(super) fn announce_message(&mut self, address: u64) {
        self.announce(address, MSGHDR_SIZE);
        if address as i64 > 0
            && let Some(message) = Message::read(self.guest, address)
        {
            self.announce_contents(&message);
        }
    }

    fn announce_contents(&mut self, message: &Message) {
        self.announce(message.name, u64::try_from(message.name_length).unwrap_or(0).min(MAX_ADDRESS));
        self.announce_vector(message.vector, message.pieces);
        self.announce(message.control, message.control_length);
    }

    pub(super) fn message_out(&mut self, address: u64, preserve: bool) -> Result<u64, Refusal> {
        let Some(header) = self.copy_in_writable(address, MSGHDR_SIZE)? else { return Ok(unusable(address)) };
        self.redirect_message(address, header, preserve)?;
        Ok(header.address())
    }

    /// Points the copy of a `msghdr` at scratch, and expects its contents and the fields that the kernel updates.
    fn redirect_message(&mut self, address: u64, header: Region, preserve: bool) -> Result<(), Refusal> {
        const NAME_LENGTH: u64 = offset_of!(msghdr, msg_namelen) as u64;
        const CONTROL_LENGTH: u64 = offset_of!(msghdr, msg_controllen) as u64;
        const FLAGS_END: u64 = (offset_of!(msghdr, msg_flags) + size_of::<u32>()) as u64;
        let message = Message::parse(self.scratch.bytes(header));

        let (vector, pieces) = self.vector_out(message.vector, message.pieces, preserve)?;
        let name_length = header.part(NAME_LENGTH, LENGTH_SIZE);
        let name = self.counted(message.name, name_length, MAX_ADDRESS)?;
        if name != 0 {
            self.expect(address + NAME_LENGTH, name_length, Rule::Success);
        }
        // The kernel skips the padding between control messages, so they are copied in.
        let usable = self.writable(message.control, message.control_length.min(MAX_COPIED));
        let control = self.in_out(message.control, usable, Rule::Changed)?;
        let control_length = if usable == 0 { message.control_length } else { usable };
        self.expect(address + CONTROL_LENGTH, header.part(CONTROL_LENGTH, FLAGS_END - CONTROL_LENGTH), Rule::Success);

        for (offset, value) in [
            (offset_of!(msghdr, msg_name), name),
            (offset_of!(msghdr, msg_iov), vector),
            (offset_of!(msghdr, msg_iovlen), pieces),
            (offset_of!(msghdr, msg_control), control),
            (offset_of!(msghdr, msg_controllen), control_length),
        ] {
            self.scratch.set_integer(header.part(offset as u64, POINTER_SIZE), value);
        }
        Ok(())
    }

    pub(super) fn messages_in(&mut self, pointer: u8) -> Result<(), Refusal> {
        self.batch(pointer, |call, _, header| {
            call.announce_contents(&Message::parse(call.scratch.bytes(header)));
            Ok(())
        })
    }

    pub(super) fn messages_out(&mut self, pointer: u8, preserve: bool) -> Result<(), Refusal> {
        self.batch(pointer, |call, address, header| call.redirect_message(address, header, preserve))
    }

    /// Copies in an array of `mmsghdr`, as far as it is writable, and stages each message.
    ///
    /// A row names this buffer last, since reporting ends at the first message that the call did not reach.
    fn batch(
        &mut self,
        pointer: u8,
        mut stage: impl FnMut(&mut Self, u64, Region) -> Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        const LENGTH: u64 = offset_of!(mmsghdr, msg_len) as u64;
        let array = self.argument(pointer);
        let wanted = count_after(&self.arguments, pointer).min(MAX_PIECES);
        let count = self.writable(array, wanted * MMSGHDR_SIZE) / MMSGHDR_SIZE;
        let Some(headers) = self.copy_in(array, count * MMSGHDR_SIZE)? else {
            self.set_argument(pointer, unusable(array));
            return Ok(());
        };
        for index in 0..count {
            let (address, header) = (array + index * MMSGHDR_SIZE, headers.part(index * MMSGHDR_SIZE, MMSGHDR_SIZE));
            self.expect(address + LENGTH, header.part(LENGTH, LENGTH_SIZE), Rule::MessageLength(index as u32));
            stage(self, address, header)?;
        }
        self.set_argument(pointer, headers.address());
        self.set_argument(pointer + 1, count);
        Ok(())
    }

    pub(super) fn address_out(&mut self, pointer: u8) -> Result<(), Refusal> {
        self.with_length(pointer, |call, address, length| call.counted(address, length, MAX_ADDRESS))
    }

    /// Some options read their value, and some fill less of it than they say, so it is copied in.
    pub(super) fn option_out(&mut self, pointer: u8, unit: u64) -> Result<(), Refusal> {
        self.with_length(pointer, |call, address, length| {
            let units = call.writable(address, (call.stated(length) * unit).min(MAX_COPIED)) / unit;
            if units != 0 {
                call.scratch.set_integer(length, units);
            }
            call.in_out(address, units * unit, Rule::Changed)
        })
    }

    /// Stages a buffer and the length that the next argument points to, which `stage` may lower.
    fn with_length(
        &mut self,
        pointer: u8,
        stage: impl FnOnce(&mut Self, u64, Region) -> Result<u64, Refusal>,
    ) -> Result<(), Refusal> {
        let (address, length_address) = (self.argument(pointer), self.argument(pointer + 1));
        let Some(length) = self.copy_in_writable(length_address, LENGTH_SIZE)? else {
            self.set_argument(pointer, unusable(address));
            self.set_argument(pointer + 1, unusable(length_address));
            return Ok(());
        };
        let original = self.scratch.integer(length);
        let staged = stage(self, address, length)?;
        // A call that fails with `ERANGE` writes the length too.
        self.watch(length_address, length, Rule::Changed)?;
        if self.scratch.integer(length) != original {
            self.expect(length_address, length, Rule::Success);
        }
        self.set_argument(pointer, staged);
        self.set_argument(pointer + 1, length.address());
        Ok(())
    }

    pub(super) fn interfaces(&mut self, address: u64) -> Result<u64, Refusal> {
        let Some(list) = self.copy_in_writable(address, size_of::<ifconf>() as u64)? else {
            return Ok(unusable(address));
        };
        let length = list.part(offset_of!(ifconf, ifc_len) as u64, LENGTH_SIZE);
        let array = list.part(offset_of!(ifconf, ifc_ifcu) as u64, POINTER_SIZE);
        let staged = self.counted(self.scratch.integer(array), length, u64::MAX)?;
        self.scratch.set_integer(array, staged);
        self.expect(address + offset_of!(ifconf, ifc_len) as u64, length, Rule::Success);
        Ok(list.address())
    }

    /// Stages a buffer of at most `limit` bytes, whose capacity the kernel reads from `length` and replaces with the
    /// size of what it has to give.
    fn counted(&mut self, address: u64, length: Region, limit: u64) -> Result<u64, Refusal> {
        let wanted = self.stated(length).min(limit);
        let usable = self.writable(address, wanted);
        if usable != 0 && usable < wanted {
            self.scratch.set_integer(length, usable);
        }
        self.out(address, usable, Rule::Counted(length))
    }

    /// The value of an `int` length, or 0 for a negative one, which the kernel rejects.
    fn stated(&self, length: Region) -> u64 {
        u64::try_from(self.scratch.integer(length) as i32).unwrap_or(0)
    }
}
