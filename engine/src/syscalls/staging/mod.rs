//! Turns a row and the program's arguments into arguments under which the kernel writes only scratch.
//!
//! A pointer that cannot be staged is replaced by one that faults. The kernel then decides itself whether and when
//! that is an error, as it would have for the program's own pointer.

mod arrays;
mod outputs;
mod scratch;
mod sockets;
mod structures;

use alloc::vec::Vec;

use linux_raw_sys::errno::{EFAULT, ENOMEM};
use linux_raw_sys::net::MSG_TRUNC;

use super::buffer::Buffer;
use super::messages::count_after;
use super::{Arguments, Guest, Handler, MAX_TRANSFER, Refusal, Row, query};
use outputs::{Output, Rule};
use scratch::{Region, Scratch};

/// Not NULL, in user space, and below the lowest address that a program can map.
const FAULTING: u64 = 8;

const NO_MEMORY: Refusal = Refusal::errno(ENOMEM);

/// Room for a full array of `iovec`s, or a large batch of messages. A longer list is given back.
const OUTPUTS_KEPT: usize = 4096;

/// One thread's scratch memory, and what it stands for during a call.
#[derive(Default)]
pub struct Staging {
    scratch: Scratch,
    outputs: Vec<Output>,
}

impl Staging {
    /// Announces what the call reads, and returns the arguments to make it with.
    ///
    /// They are valid until the next `prepare` or `finish`.
    #[inline(always)]
    pub fn prepare(&mut self, row: &Row, arguments: [u64; 6], guest: &mut impl Guest) -> Result<[u64; 6], Refusal> {
        self.reset();
        let mut call = Call { scratch: &mut self.scratch, outputs: &mut self.outputs, guest, arguments };
        for buffer in row.buffers {
            call.stage(buffer)?;
        }
        // The vDSO would take a fault where the kernel returns an error.
        if row.handler == Handler::Clock && row.buffers.iter().any(|buffer| call.faults(buffer)) {
            return Err(Refusal::errno(EFAULT));
        }
        Ok(call.arguments)
    }

    /// Gives the address and bytes of everything that the prepared call wrote, in the order to apply them.
    ///
    /// Of memory that was copied in, only what changed is given.
    #[inline(always)]
    pub fn finish(&mut self, result: i64, write: impl FnMut(u64, &[u8])) {
        outputs::report(&self.outputs, &mut self.scratch, result, write);
        self.reset();
    }

    #[inline]
    fn reset(&mut self) {
        self.scratch.reset();
        self.outputs.clear();
        if self.outputs.capacity() > OUTPUTS_KEPT {
            self.outputs = Vec::new();
        }
    }

    #[cfg(test)]
    pub(super) fn capacity(&self) -> usize {
        self.scratch.capacity()
    }
}

/// A call that is being staged. Its methods that stage a pointer return the pointer to give the kernel.
struct Call<'a, G> {
    scratch: &'a mut Scratch,
    outputs: &'a mut Vec<Output>,
    guest: &'a mut G,
    arguments: Arguments,
}

/// What the kernel gets in place of a pointer that was not staged.
fn unusable(address: u64) -> u64 {
    // The kernel rejects an address in its own half earlier than an unmapped one, so such an address stays.
    if address as i64 <= 0 { address } else { FAULTING }
}

impl<G: Guest> Call<'_, G> {
    /// The buffers of the cheapest calls are staged inline, and the rest out of their way.
    #[inline(always)]
    fn stage(&mut self, buffer: &Buffer) -> Result<(), Refusal> {
        match *buffer {
            Buffer::Text(pointer) => {
                let address = self.argument(pointer);
                self.announce_text(address);
                self.arguments[usize::from(pointer)] = self.guest.source(address, 1);
            }
            Buffer::In(pointer, size) => {
                let (address, length) = (self.argument(pointer), size.bytes(&self.arguments));
                self.announce(address, length);
                self.arguments[usize::from(pointer)] = self.guest.source(address, length);
            }
            Buffer::Out(pointer, size) => {
                let staged = self.out(self.argument(pointer), size.bytes(&self.arguments), Rule::Success)?;
                self.set_argument(pointer, staged);
            }
            Buffer::Returned(pointer, array) => {
                self.returned(pointer, array, Rule::Elements { header: array.header, unit: array.unit }, false)?;
            }
            Buffer::Required(pointer) if self.argument(pointer) == 0 => return Err(Refusal::errno(EFAULT)),
            Buffer::Required(_) => {}
            _ => return self.stage_uncommon(buffer),
        }
        Ok(())
    }

    #[inline(never)]
    fn stage_uncommon(&mut self, buffer: &Buffer) -> Result<(), Refusal> {
        let arguments = self.arguments;
        let at = |pointer: u8| arguments[usize::from(pointer)];
        // `recvmsg` and `recvmmsg` take their flags after the messages.
        let discards = |flags: u8| at(flags) as u32 & MSG_TRUNC != 0;
        match *buffer {
            Buffer::Text(_) | Buffer::In(..) | Buffer::Out(..) | Buffer::Returned(..) | Buffer::Required(_) => {
                self.stage(buffer)?;
            }
            Buffer::Texts(pointer) => self.announce_texts(at(pointer)),
            Buffer::Nested(pointer, pointee) => self.announce_nested(at(pointer), pointee),
            Buffer::VectorIn(pointer) => self.announce_vector(at(pointer), count_after(&arguments, pointer)),
            Buffer::MessageIn(pointer) => self.announce_message(at(pointer)),

            Buffer::OutIfPositive(pointer, size) => {
                self.replace(pointer, |call, address| call.out(address, size.bytes(&arguments), Rule::Positive))?;
            }
            Buffer::InOut(pointer, size) => {
                self.replace(pointer, |call, address| call.in_out(address, size.bytes(&arguments), Rule::Changed))?;
            }
            Buffer::InOutAtMost(pointer, size) => {
                self.replace(pointer, |call, address| call.in_out_at_most(address, size.bytes(&arguments)))?;
            }
            Buffer::MayUpdate(pointer, size) => {
                self.replace(pointer, |call, address| call.may_update(address, size.bytes(&arguments)))?;
            }
            Buffer::Flexible(pointer, tail) => self.replace(pointer, |call, address| call.flexible(address, tail))?,
            Buffer::SchedulerAttributes(pointer) => self.replace(pointer, Self::scheduler_attributes)?,
            Buffer::AttributeOut(pointer) => {
                self.replace(pointer, |call, address| call.attribute_out(address, at(pointer + 1)))?;
            }
            Buffer::PollSet(pointer) => {
                self.replace(pointer, |call, address| call.poll_set(address, count_after(&arguments, pointer)))?;
            }
            Buffer::SelectSets => self.select_sets()?,

            Buffer::Received(pointer, array, flags) => self.returned(pointer, array, Rule::Piece, discards(flags))?,
            Buffer::Entries(pointer, array, layout) => self.returned(pointer, array, Rule::Entries(layout), false)?,
            Buffer::VectorOfPipe(pointer) if !query::is_read_only(at(0)) => self.stage(&Buffer::VectorIn(pointer))?,
            Buffer::VectorOut(pointer) | Buffer::VectorOfPipe(pointer) => {
                let (vector, count) = self.vector_out(at(pointer), count_after(&arguments, pointer), false)?;
                self.set_argument(pointer, vector);
                self.set_argument(pointer + 1, count);
            }

            Buffer::MessageOut(pointer) => {
                self.replace(pointer, |call, address| call.message_out(address, discards(pointer + 1)))?;
            }
            Buffer::MessagesIn(pointer) => self.messages_in(pointer)?,
            Buffer::MessagesOut(pointer) => self.messages_out(pointer, discards(pointer + 2))?,
            Buffer::AddressOut(pointer) => self.address_out(pointer)?,
            Buffer::OptionOut { pointer, unit } => self.option_out(pointer, unit.into())?,
            Buffer::Interfaces(pointer) => self.replace(pointer, Self::interfaces)?,

            Buffer::Command(commands) => self.stage_all(commands.buffers(&arguments)?)?,
            Buffer::Chosen(choose) => self.stage_all(choose(&arguments)?)?,
        }
        Ok(())
    }

    fn stage_all(&mut self, buffers: &[Buffer]) -> Result<(), Refusal> {
        buffers.iter().try_for_each(|buffer| self.stage_uncommon(buffer))
    }

    #[inline]
    fn argument(&self, index: u8) -> u64 {
        self.arguments[usize::from(index)]
    }

    #[inline]
    fn set_argument(&mut self, index: u8, value: u64) {
        self.arguments[usize::from(index)] = value;
    }

    fn replace(
        &mut self,
        pointer: u8,
        stage: impl FnOnce(&mut Self, u64) -> Result<u64, Refusal>,
    ) -> Result<(), Refusal> {
        let staged = stage(self, self.argument(pointer))?;
        self.set_argument(pointer, staged);
        Ok(())
    }

    /// Whether a staged `Out` buffer got an unusable pointer other than NULL.
    #[inline]
    fn faults(&self, buffer: &Buffer) -> bool {
        let Buffer::Out(pointer, _) = *buffer else { return false };
        let address = self.argument(pointer);
        address != 0 && address == unusable(address)
    }

    #[inline]
    fn announce(&mut self, address: u64, length: u64) {
        let length = length.min(MAX_TRANSFER);
        if address as i64 > 0 && length != 0 {
            self.guest.will_read(address, length);
        }
    }

    #[inline]
    fn announce_text(&mut self, address: u64) {
        if address as i64 > 0 {
            self.guest.will_read_string(address);
        }
    }

    /// The length of the range's writable prefix. The guest is asked only about ranges that do not wrap.
    #[inline]
    fn writable(&mut self, address: u64, length: u64) -> u64 {
        let length = length.min(MAX_TRANSFER);
        if address as i64 <= 0 || length == 0 { 0 } else { self.guest.writable(address, length).min(length) }
    }

    #[inline]
    fn is_writable(&mut self, address: u64, length: u64) -> bool {
        length != 0 && self.writable(address, length) == length
    }

    /// A copy of the program's memory, unless it cannot be read.
    fn copy_in(&mut self, address: u64, length: u64) -> Result<Option<Region>, Refusal> {
        if address as i64 <= 0 || length == 0 {
            return Ok(None);
        }
        let region = self.scratch.take_zeroed(length).ok_or(NO_MEMORY)?;
        Ok(self.guest.read(address, self.scratch.bytes_mut(region)).then_some(region))
    }

    /// A copy of the program's memory, unless it cannot be both read and written.
    fn copy_in_writable(&mut self, address: u64, length: u64) -> Result<Option<Region>, Refusal> {
        if self.is_writable(address, length) { self.copy_in(address, length) } else { Ok(None) }
    }

    #[inline]
    fn expect(&mut self, address: u64, region: Region, rule: Rule) {
        self.outputs.push(Output { address, region, rule });
    }

    /// Expects whatever differs, after the call, from what `region` holds now.
    fn watch(&mut self, address: u64, region: Region, rule: fn(Region) -> Rule) -> Result<(), Refusal> {
        let before = self.scratch.duplicate(region).ok_or(NO_MEMORY)?;
        self.expect(address, region, rule(before));
        Ok(())
    }

    #[inline]
    fn out(&mut self, address: u64, length: u64, rule: Rule) -> Result<u64, Refusal> {
        if !self.is_writable(address, length) {
            return Ok(unusable(address));
        }
        let region = self.scratch.take(length, align_of::<u64>()).ok_or(NO_MEMORY)?;
        self.expect(address, region, rule);
        Ok(region.address())
    }

    fn in_out(&mut self, address: u64, length: u64, rule: fn(Region) -> Rule) -> Result<u64, Refusal> {
        let Some(region) = self.copy_in_writable(address, length)? else { return Ok(unusable(address)) };
        self.watch(address, region, rule)?;
        Ok(region.address())
    }
}
