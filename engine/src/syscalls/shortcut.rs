//! Staging without a list of outputs, for calls that write one small buffer or none. Most cheap calls are such.

use linux_raw_sys::net::MSG_TRUNC;

use super::buffer::{Array, Buffer, Size};
use super::{Arguments, Guest, Handler, Role, Row};

const ROOM: usize = 4096;

/// Where the kernel writes in place of the program's buffer. It is aligned for `O_DIRECT`.
#[repr(align(4096))]
pub struct Room([u8; ROOM]);

impl Default for Room {
    fn default() -> Self {
        Self([0; _])
    }
}

/// What a row comes to, if it is simple enough.
#[derive(Clone, Copy)]
pub struct Shortcut {
    pub role: Option<Role>,
    output: Option<Output>,
    /// The argument with the `MSG_` flags.
    flags: Option<u8>,
    /// The pointer to a second output or to a signal mask, which the call must not have.
    unwanted: Option<u8>,
    /// A pointer that must not be NULL.
    required: Option<u8>,
}

#[derive(Clone, Copy)]
struct Output {
    pointer: u8,
    length: Length,
}

#[derive(Clone, Copy)]
enum Length {
    Fixed(u16),
    /// The argument `count` has the most elements, and the result says how many there were.
    Returned {
        count: u8,
        unit: u8,
    },
}

/// The program's buffer during a call. Its length is zero if there is none.
#[derive(Clone, Copy, Default)]
pub struct Expected {
    pub address: u64,
    length: usize,
    /// The bytes for each one of the result, or zero if all are written.
    unit: usize,
}

impl Length {
    const fn of(array: Array) -> Option<Self> {
        if array.header == 0 && array.unit <= u8::MAX as u32 {
            Some(Self::Returned { count: array.argument, unit: array.unit as u8 })
        } else {
            None
        }
    }
}

impl Shortcut {
    pub(super) const fn of(row: &Row) -> Option<Self> {
        let role = Role::of(row.number, 0);
        // Event loops call this one, and mostly without a mask.
        let unwanted = if row.number == linux_raw_sys::general::__NR_epoll_pwait { Some(4) } else { None };
        if !matches!(row.handler, Handler::Plain | Handler::Clock | Handler::Read | Handler::Write)
            && unwanted.is_none()
            || matches!(role, Some(Role::Open))
        {
            return None;
        }
        let mut shortcut = Self { role, output: None, flags: None, unwanted, required: None };
        let mut buffers = row.buffers;
        while let [buffer, later @ ..] = buffers {
            let Self { output, flags, unwanted, required, .. } = &mut shortcut;
            match *buffer {
                Buffer::Text(_) | Buffer::In(..) | Buffer::VectorIn(_) | Buffer::MessageIn(_) => {}
                Buffer::Required(pointer) if required.is_none() => *required = Some(pointer),
                Buffer::Out(pointer, Size::Bytes(bytes)) if output.is_none() && bytes as usize <= ROOM => {
                    *output = Some(Output { pointer, length: Length::Fixed(bytes as u16) });
                }
                Buffer::Returned(pointer, array)
                    if output.is_none()
                        && let Some(length) = Length::of(array) =>
                {
                    *output = Some(Output { pointer, length });
                }
                Buffer::Received(pointer, array, with)
                    if output.is_none()
                        && let Some(length) = Length::of(array) =>
                {
                    (*output, *flags) = (Some(Output { pointer, length }), Some(with));
                }
                Buffer::Out(pointer, _) | Buffer::InOut(pointer, _) if unwanted.is_none() => *unwanted = Some(pointer),
                // The length can be written without the address, but not the other way round.
                Buffer::AddressOut(pointer) if unwanted.is_none() => *unwanted = Some(pointer + 1),
                _ => return None,
            }
            buffers = later;
        }
        Some(shortcut)
    }

    /// Points the call's output at `room`. `None` leaves `arguments` as they were, and the call to [`super::Staging`].
    ///
    /// What the call reads is not announced.
    #[inline(always)]
    pub fn prepare(&self, arguments: &mut Arguments, room: &mut Room, guest: &mut impl Guest) -> Option<Expected> {
        let at = |index: u8| arguments[usize::from(index)];
        if self.unwanted.is_some_and(|pointer| at(pointer) != 0)
            || self.required.is_some_and(|pointer| at(pointer) == 0)
            || self.flags.is_some_and(|flags| at(flags) as u32 & MSG_TRUNC != 0)
        {
            return None;
        }
        let Some(Output { pointer, length }) = self.output else { return Some(Expected::default()) };
        let address = at(pointer);
        let (length, unit) = match length {
            Length::Fixed(bytes) => (bytes.into(), 0),
            Length::Returned { count, unit } => (at(count).saturating_mul(unit.into()), unit.into()),
        };
        if address as i64 <= 0 {
            return (address == 0).then(Expected::default);
        }
        if !(1..=ROOM as u64).contains(&length) || guest.writable(address, length) < length {
            return None;
        }
        arguments[usize::from(pointer)] = room.0.as_mut_ptr().expose_provenance() as u64;
        Some(Expected { address, length: length as usize, unit })
    }
}

impl Expected {
    /// What a call with this result has written.
    #[inline(always)]
    pub fn bytes(self, result: i64, room: &Room) -> &[u8] {
        let length = match usize::try_from(result) {
            Ok(_) if self.unit == 0 => self.length,
            Ok(count) => (count.min(ROOM) * self.unit).min(self.length),
            Err(_) => 0,
        };
        &room.0[..length]
    }
}

#[cfg(test)]
mod tests {
    use linux_raw_sys::general::*;

    use crate::syscalls::lookup;

    #[test]
    fn only_simple_calls_have_one() {
        let has_shortcut = |number: u32| lookup(number.into()).unwrap().shortcut.is_some();
        let simple =
            [__NR_read, __NR_write, __NR_recvfrom, __NR_epoll_wait, __NR_fstat, __NR_clock_gettime, __NR_gettimeofday];
        assert_eq!(simple.map(has_shortcut), [true; 7]);
        let others = [__NR_readv, __NR_poll, __NR_pipe, __NR_close, __NR_unshare, __NR_wait4, __NR_futex];
        assert_eq!(others.map(has_shortcut), [false; 7]);
    }
}
