//! The numbers that a trace is made of, each as a type of its own.

use core::fmt;
use core::ops::{Add, AddAssign, Div, Mul, Sub, SubAssign};

/// A thread of the recording. Ids start at 1 and are unique across all processes; `exec` starts a new one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct ThreadId(pub u32);

/// How many instructions a thread has retired. An iteration of `rep` counts as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Position(pub u64);

/// The distance between two positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Instructions(pub u64);

/// A time or a duration by the processor's counter.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Ticks(pub u64);

/// A time since the start of a scheduled run, or a duration, by the clock that the program sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Nanos(pub u64);

/// A thread's position plus the log entries behind it.
///
/// Several things can happen at one position, such as a wait and then a write by the kernel.
/// Counting entries too lets an edge name the moment between them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Clock(pub u64);

/// An address in the recorded program.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct GuestAddress(pub u64);

/// A file embedded in the trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct FileId(pub u32);

impl ThreadId {
    /// The thread that a trace starts with.
    pub const FIRST: Self = Self(1);
}

impl Ticks {
    /// A microsecond has two to five thousand. Only policies use this, so the true rate need not be known.
    pub const fn from_micros(microseconds: u64) -> Self {
        Self(2600 * microseconds)
    }
}

impl Nanos {
    pub const NEVER: Self = Self(u64::MAX);
    pub const SECOND: Self = Self(1_000_000_000);

    pub const fn from_micros(microseconds: u64) -> Self {
        Self(microseconds.saturating_mul(1000))
    }

    pub const fn from_millis(milliseconds: u64) -> Self {
        Self(milliseconds.saturating_mul(1_000_000))
    }

    /// Programs write "for ever" as a huge number, so this stops at `NEVER`.
    #[inline]
    pub const fn after(self, duration: Self) -> Self {
        Self(self.0.saturating_add(duration.0))
    }
}

impl From<core::time::Duration> for Nanos {
    fn from(duration: core::time::Duration) -> Self {
        Self(duration.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

impl From<Nanos> for core::time::Duration {
    fn from(time: Nanos) -> Self {
        Self::from_nanos(time.0)
    }
}

impl Position {
    pub const NEVER: Self = Self(u64::MAX);

    /// The position after one more instruction.
    #[inline]
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl GuestAddress {
    #[inline]
    pub fn is_null(self) -> bool {
        self.0 == 0
    }
}

/// It wraps, as the processor's addresses do.
impl Add<u64> for GuestAddress {
    type Output = Self;

    #[inline]
    fn add(self, bytes: u64) -> Self {
        Self(self.0.wrapping_add(bytes))
    }
}

/// Lets a `$point` move by a `$distance`. Nothing is negative, so a difference stops at zero.
macro_rules! arithmetic {
    ($point:ident, $distance:ident) => {
        impl Add<$distance> for $point {
            type Output = Self;

            #[inline]
            fn add(self, distance: $distance) -> Self {
                Self(self.0 + distance.0)
            }
        }

        impl AddAssign<$distance> for $point {
            #[inline]
            fn add_assign(&mut self, distance: $distance) {
                self.0 += distance.0;
            }
        }

        impl SubAssign<$distance> for $point {
            #[inline]
            fn sub_assign(&mut self, distance: $distance) {
                self.0 = self.0.saturating_sub(distance.0);
            }
        }

        impl Sub for $point {
            type Output = $distance;

            #[inline]
            fn sub(self, earlier: Self) -> $distance {
                $distance(self.0.saturating_sub(earlier.0))
            }
        }
    };
    ($amount:ident) => {
        arithmetic!($amount, $amount);

        impl Mul<u64> for $amount {
            type Output = Self;

            #[inline]
            fn mul(self, factor: u64) -> Self {
                Self(self.0 * factor)
            }
        }

        impl Div<u64> for $amount {
            type Output = Self;

            #[inline]
            fn div(self, divisor: u64) -> Self {
                Self(self.0 / divisor)
            }
        }
    };
}

arithmetic!(Position, Instructions);
arithmetic!(Instructions);
arithmetic!(Ticks);
arithmetic!(Nanos);

impl fmt::Display for ThreadId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl fmt::Display for GuestAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:#x}", self.0)
    }
}
