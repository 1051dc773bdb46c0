//! Walks the `iovec`s and `msghdr`s of calls that send.

use core::mem::offset_of;

use linux_raw_sys::general::{UIO_MAXIOV, iovec};
use linux_raw_sys::net::{mmsghdr, msghdr};

use super::buffer::Buffer;
use super::{Arguments, Guest, Handler, MAX_TRANSFER, lookup};

/// The most `iovec`s in an array, and the most messages in a batch.
pub(super) const MAX_PIECES: u64 = UIO_MAXIOV as u64;

pub(super) const IOVEC_SIZE: u64 = size_of::<iovec>() as u64;
pub(super) const MSGHDR_SIZE: u64 = size_of::<msghdr>() as u64;
pub(super) const MMSGHDR_SIZE: u64 = size_of::<mmsghdr>() as u64;

/// The fields of a `msghdr` that the kernel reads.
pub(super) struct Message {
    pub name: u64,
    pub name_length: i32,
    pub vector: u64,
    pub pieces: u64,
    pub control: u64,
    pub control_length: u64,
}

impl Message {
    pub(super) fn parse(header: &[u8]) -> Self {
        Self {
            name: word(header, offset_of!(msghdr, msg_name)),
            name_length: word(header, offset_of!(msghdr, msg_namelen)) as i32,
            vector: word(header, offset_of!(msghdr, msg_iov)),
            pieces: word(header, offset_of!(msghdr, msg_iovlen)),
            control: word(header, offset_of!(msghdr, msg_control)),
            control_length: word(header, offset_of!(msghdr, msg_controllen)),
        }
    }

    pub(super) fn read(guest: &mut impl Guest, address: u64) -> Option<Self> {
        let mut header = [0; MSGHDR_SIZE as usize];
        guest.read(address, &mut header).then(|| Self::parse(&header))
    }
}

/// The eight bytes at `offset`, or 0 if they are not all there.
pub(super) fn word(bytes: &[u8], offset: usize) -> u64 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |word| u64::from_le_bytes(*word))
}

/// The number of `iovec`s or messages that follows the pointer in argument `pointer`. The kernel uses its low half.
pub(super) fn count_after(arguments: &Arguments, pointer: u8) -> u64 {
    (arguments[usize::from(pointer) + 1] as u32).into()
}

/// Visits the address and length of each piece that is not empty, as far as the kernel would go.
pub(super) fn for_each_piece<G: Guest>(
    guest: &mut G,
    vector: u64,
    count: u64,
    mut visit: impl FnMut(&mut G, u64, u64),
) {
    const BATCH: u64 = 16;
    if count > MAX_PIECES {
        return;
    }
    let mut room = MAX_TRANSFER;
    let mut batch = [0; (BATCH * IOVEC_SIZE) as usize];
    for first in (0..count).step_by(BATCH as usize) {
        let batch = &mut batch[..((count - first).min(BATCH) * IOVEC_SIZE) as usize];
        if !guest.read(vector.saturating_add(first * IOVEC_SIZE), batch) {
            return;
        }
        for piece in batch.chunks_exact(IOVEC_SIZE as usize) {
            let length = word(piece, offset_of!(iovec, iov_len)).min(room);
            room -= length;
            if length != 0 {
                visit(guest, word(piece, offset_of!(iovec, iov_base)), length);
            }
        }
    }
}

/// Gives the address and length of each piece of memory that a [`Handler::Write`] call offers, in order.
///
/// The call's result says how much of that was sent: in bytes, or for `sendmmsg` in messages.
pub fn written_ranges(number: u64, arguments: [u64; 6], guest: &mut impl Guest, mut range: impl FnMut(u64, u64)) {
    let row = lookup(number).filter(|row| row.handler == Handler::Write);
    // The data is the first buffer of every such row.
    let Some(&data) = row.and_then(|row| row.buffers.first()) else { return };
    let address = arguments[1];
    let messages = match data {
        Buffer::In(_, size) => {
            let length = size.bytes(&arguments).min(MAX_TRANSFER);
            if length != 0 {
                range(address, length);
            }
            return;
        }
        Buffer::VectorIn(pointer) | Buffer::VectorOfPipe(pointer) => {
            let count = count_after(&arguments, pointer);
            return for_each_piece(guest, address, count, |_, address, length| range(address, length));
        }
        Buffer::MessageIn(_) => 1,
        Buffer::MessagesIn(pointer) => count_after(&arguments, pointer).min(MAX_PIECES),
        _ => 0,
    };
    for index in 0..messages {
        let Some(message) = Message::read(guest, address.saturating_add(index * MMSGHDR_SIZE)) else { return };
        for_each_piece(guest, message.vector, message.pieces, |_, address, length| range(address, length));
    }
}
