//! What an instruction does to memory, and how it can fail.

use ditto_format::log::Span;

/// Memory that is about to be read or written.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub span: Span,
    pub writes: bool,
}

/// Something the processor would have raised a signal for. The instruction has not retired.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Translated code faulted, and the signal handler has kept the details.
    Caught,
    Read(u64),
    Write(u64),
    Execute(u64),
    /// Shared memory with nothing behind it, as past the end of a file.
    Bus(u64),
    Misaligned,
    /// A software interrupt. The signal sees the next instruction.
    Interrupt {
        number: u8,
        next: u64,
    },
}
