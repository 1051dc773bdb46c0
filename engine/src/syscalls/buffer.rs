//! The words that rows describe memory in. A `u8` is always the index of an argument.

use super::commands::Commands;
use super::{Arguments, Refusal};

/// Memory that a call reaches through its arguments. The first field is the pointer's argument.
#[derive(Clone, Copy)]
pub(super) enum Buffer {
    /// Read up to a NUL.
    Text(u8),
    /// A NULL-terminated array of `Text`.
    Texts(u8),
    /// Only read.
    In(u8, Size),
    /// Written in full by a call that succeeds.
    Out(u8, Size),
    /// Written in full by a call whose result is above zero.
    OutIfPositive(u8, Size),
    /// Read, written in part, or written on errors too. It is copied in, and whatever changed is the output.
    InOut(u8, Size),
    /// As `InOut`, but only an upper bound of the size is known.
    InOutAtMost(u8, Size),
    /// As `InOut`, but the call also works on read-only memory.
    MayUpdate(u8, Size),
    /// An array, of which the call fills as many elements as its result says.
    Returned(u8, Array),
    /// As `Returned`, for a socket. The last field is the argument with the `MSG_` flags.
    Received(u8, Array, u8),
    /// As `Returned`, for directory entries.
    Entries(u8, Array, EntryLayout),
    /// An `InOut` structure that ends in an array and holds that array's length.
    Flexible(u8, Tail),
    /// A structure that is only read, and that points to more.
    Nested(u8, Pointee),
    /// The call fails with `EFAULT` if the pointer is NULL.
    Required(u8),

    /// An array of `iovec` that is sent. The next argument is their number, here and in the next two.
    VectorIn(u8),
    /// An array of `iovec` that is filled with as many bytes as the result says.
    VectorOut(u8),
    /// `VectorIn` or `VectorOut`, depending on which end of a pipe argument 0 is.
    VectorOfPipe(u8),
    /// A `msghdr` that is sent.
    MessageIn(u8),
    /// A `msghdr` that is filled.
    MessageOut(u8),
    /// An array of `mmsghdr` that is sent. The next argument is their number, here and in the next one.
    MessagesIn(u8),
    /// An array of `mmsghdr` that is filled.
    MessagesOut(u8),
    /// A socket address that is filled. The next argument points to its length, here and in the next one.
    AddressOut(u8),
    /// The value of a socket option, whose length counts units of `unit` bytes.
    OptionOut { pointer: u8, unit: u32 },
    /// An `ifconf` and the array that it points to.
    Interfaces(u8),
    /// An array of `pollfd`. The next argument is their number.
    PollSet(u8),
    /// The number of descriptors and the three `fd_set`s that the arguments start with.
    SelectSets,
    /// An `xattr_args` and the value that it points to. The next argument is the structure's size.
    AttributeOut(u8),
    /// A `sched_attr`, which starts with its own size.
    SchedulerAttributes(u8),

    /// The buffers of the command that an argument selects.
    Command(&'static Commands),
    /// The buffers that a function picks.
    Chosen(fn(&Arguments) -> Result<&'static [Buffer], Refusal>),
}

/// The length of a buffer in bytes.
#[derive(Clone, Copy)]
pub(super) enum Size {
    Bytes(u32),
    Of(Array),
    Computed(fn(&Arguments) -> u64),
}

/// The size of a kernel structure.
pub(super) const fn one<T>() -> Size {
    Size::Bytes(size_of::<T>() as u32)
}

pub(super) const INT: Size = one::<i32>();
pub(super) const LONG: Size = one::<i64>();

impl Size {
    #[inline]
    pub(super) fn bytes(self, arguments: &Arguments) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.into(),
            Self::Of(array) => array.count(arguments).map_or(0, |count| array.bytes(count)),
            Self::Computed(compute) => compute(arguments),
        }
    }
}

/// An array whose number of elements is an argument.
#[derive(Clone, Copy)]
pub(super) struct Array {
    pub argument: u8,
    width: Width,
    /// Bytes before the first element.
    pub header: u8,
    pub unit: u32,
}

/// The type that the kernel gives a count. It ignores the upper half of the register for the narrow ones.
#[derive(Clone, Copy)]
enum Width {
    Int,
    Unsigned,
    Long,
}

/// Bytes, counted by an `int` argument.
pub(super) const fn int(argument: u8) -> Array {
    Array { argument, width: Width::Int, header: 0, unit: 1 }
}

/// Bytes, counted by an `unsigned int` argument.
pub(super) const fn unsigned(argument: u8) -> Array {
    Array { width: Width::Unsigned, ..int(argument) }
}

/// Bytes, counted by a `size_t` argument.
pub(super) const fn long(argument: u8) -> Array {
    Array { width: Width::Long, ..int(argument) }
}

impl Array {
    /// Counts elements of type `T` instead of bytes.
    pub(super) const fn of<T>(self) -> Self {
        Self { unit: size_of::<T>() as u32, ..self }
    }

    /// Puts a `T` before the elements.
    pub(super) const fn after<T>(self) -> Self {
        Self { header: size_of::<T>() as u8, ..self }
    }

    /// The number of elements, unless it is negative.
    #[inline]
    pub(super) fn count(self, arguments: &Arguments) -> Option<u64> {
        let register = arguments[usize::from(self.argument)];
        let count = match self.width {
            Width::Int => i64::from(register as i32),
            Width::Unsigned => i64::from(register as u32),
            Width::Long => register as i64,
        };
        count.try_into().ok()
    }

    #[inline]
    pub(super) fn bytes(self, count: u64) -> u64 {
        count.saturating_mul(self.unit.into()).saturating_add(self.header.into())
    }
}

/// Where a structure keeps the length of the array at its end.
#[derive(Clone, Copy)]
pub(super) struct Tail {
    /// The size of the structure without the array.
    pub header: u8,
    pub count: Field,
    pub unit: u8,
}

/// An unsigned integer inside a structure.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub offset: u8,
    pub size: u8,
}

/// A structure of `size` bytes, and how to find the range that it points to.
#[derive(Clone, Copy)]
pub(super) struct Pointee {
    pub size: u8,
    /// From the structure's first two words to an address and a length.
    pub range: fn([u64; 2]) -> (u64, u64),
}

/// What differs between `linux_dirent` and `linux_dirent64`.
#[derive(Clone, Copy)]
pub(super) struct EntryLayout {
    pub name_offset: u8,
    /// Bytes that the kernel writes at the end of an entry, after the padding.
    pub trailer: u8,
}
