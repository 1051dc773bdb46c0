//! The system call table: for each call, what memory it reads and writes and who carries it out.
//!
//! Memory that the kernel only reads keeps its pointer and is announced to the [`Guest`]. Memory that it writes is
//! replaced by scratch, so that the engine can order and log each write before the program sees it.
//! [`Staging`] does both from a call's [`Row`], and a [`Shortcut`] does less for the simplest calls.

mod buffer;
mod commands;
mod messages;
mod messaging;
mod query;
mod rows;
mod shortcut;
mod staging;
#[cfg(test)]
mod tests;

use buffer::Buffer;
use ditto_format::syscalls::Arguments;
pub use ditto_format::syscalls::name;
pub use messages::written_ranges;
pub use messaging::{Opened, Role};
pub use query::is_read_only;
pub use rows::lookup;
pub use shortcut::{Room, Shortcut};
pub use staging::Staging;

/// The most bytes that the kernel moves in one call, its `MAX_RW_COUNT`.
const MAX_TRANSFER: u64 = 0x7fff_f000;

/// A system call that ditto supports.
#[derive(Clone, Copy)]
pub struct Row {
    pub name: &'static str,
    /// Whether the call may wait for another thread, another process or time.
    pub blocks: bool,
    pub handler: Handler,
    pub shortcut: Option<Shortcut>,
    number: u32,
    buffers: &'static [Buffer],
}

/// The part of the engine that carries a call out.
///
/// Rows of `Memory`, `Futex`, `Signal`, `Spawn`, `Exit`, `ArchPrctl`, `Seccomp`, `Ptrace`, `Yield` and `Unavailable`
/// describe no buffers, and must not go through [`Staging`]. The others describe theirs in full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handler {
    /// Needs nothing but its row.
    Plain,
    /// Has a vDSO function. Staging refuses the pointers that would make that function fault.
    Clock,
    /// Reads from the descriptor in argument 0, which may be a file of `/proc`.
    Read,
    /// Sends the program's memory to the descriptor in argument 0; see [`written_ranges`].
    Write,
    /// Moves data between descriptors inside the kernel.
    Transfer,
    /// Opens, closes or duplicates descriptors.
    Descriptor,
    /// Waits for a child.
    Children,
    /// May enter a namespace.
    Namespace,
    /// Reaches into a process's memory.
    Remote,
    Memory,
    Futex,
    Signal,
    /// Waits for signals or under a mask of its own, or asks which signals are pending.
    AwaitSignal,
    SendSignal,
    /// Changes the thread's user or group.
    Identity,
    Spawn,
    Exec,
    Exit,
    ArchPrctl,
    Prctl,
    /// Sees or sets a resource limit.
    Limit,
    Seccomp,
    Ptrace,
    /// Sees or sets the CPUs that a thread may use, which the scheduler changes for moments.
    Affinity,
    Yield,
    /// Fails with `ENOSYS` and no message, because every libc tries it and does without.
    Unavailable,
}

/// The program's memory.
pub trait Guest {
    /// Fills `into`, or returns false for a bad address.
    fn read(&mut self, address: u64, into: &mut [u8]) -> bool;

    /// The length of the range's writable prefix.
    fn writable(&mut self, address: u64, length: u64) -> u64;

    /// The kernel is about to read this range through the program's own pointer. It need not be mapped.
    fn will_read(&mut self, address: u64, length: u64);

    /// The same for a string that ends with a NUL.
    fn will_read_string(&mut self, address: u64);

    /// The pointer through which the kernel is to read a range that has been announced.
    fn source(&mut self, address: u64, _length: u64) -> u64 {
        address
    }
}

/// Why a call must fail without reaching the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub errno: u32,
    /// The request or command that is not in the table. For a socket option, `level << 32 | option`.
    pub unknown: Option<u64>,
}

impl Refusal {
    const fn errno(errno: u32) -> Self {
        Self { errno, unknown: None }
    }
}
