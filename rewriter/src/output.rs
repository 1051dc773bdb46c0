//! What a translation gives the engine: code, the ways out of it, and the way back from a fault.

use alloc::vec::Vec;

use crate::assembler::Code;
use crate::context::Gpr;
use crate::{Operand, Style};

/// Where a translation will be put. All code must lie within 2 GiB of all other code.
#[derive(Clone, Copy, Debug, Default)]
pub struct Placement {
    pub hot: u64,
    /// Code that rarely runs is kept apart, so that it does not dilute the instruction cache.
    pub cold: u64,
    /// The index that the first `Exit` will have.
    pub first_exit: u32,
    /// The index that the first `Operand` will have.
    pub first_operand: u32,
}

/// A repeated string instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Repeat {
    /// Bytes per iteration.
    pub size: u8,
    pub reads_source: bool,
    pub source_through_fs: bool,
    pub reads_destination: bool,
    pub writes_destination: bool,
    /// For `cmps` and `scas`: the value of the zero flag that lets it go on.
    pub while_zero: Option<bool>,
    /// It uses `ecx`, `esi` and `edi`.
    pub narrow: bool,
}

/// The layouts in which the vector registers are saved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StateFormat {
    /// `fxsave`
    Legacy,
    /// `xsave` and `xsaveopt`
    Standard,
    /// `xsavec`
    Compact,
}

/// An instruction that the engine carries out. It has not retired yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trap {
    Syscall,
    Cpuid,
    Xgetbv,
    Rdtsc,
    Rdtscp,
    Rdpid(Gpr),
    /// `rdrand` or `rdseed` into the low `size` bytes of a register.
    Random {
        into: Gpr,
        size: u8,
    },
    ReadThreadPointer {
        into: Gpr,
        size: u8,
    },
    WriteThreadPointer {
        from: Gpr,
        size: u8,
    },
    /// The area's address is the exit's operand.
    SaveState(StateFormat),
    RestoreState(StateFormat),
    /// The engine lowers `rcx` to the iterations it allows, and resumes at the instruction itself.
    Repeat(Repeat),
    /// Those iterations are done. Resuming goes on to the next instruction.
    Repeated(Repeat),
    /// `lsl`, by which some programs learn their CPU's number.
    SegmentLimit {
        into: Gpr,
        size: u8,
        selector: Gpr,
    },
    /// A marker with this displacement.
    Marker(u32),
    /// A software interrupt with this number, whose signal sees the next instruction.
    Interrupt(u8),
    /// Executable memory ends `Exit::length` bytes into the instruction.
    NotExecutable,
    /// It cannot be recorded.
    Unsupported(iced_x86::Mnemonic),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExitKind {
    /// A jump to `pc`. Its distance, the four bytes before `resume`, leads to `stub` until the engine links it.
    Link { style: Style, stub: u32 },
    /// The position has reached `Context::stop_at`. Resuming tests it again.
    Stop,
    /// The instruction may lack permission for its operands. Resuming runs it without another check.
    Miss,
    /// An indirect branch to `Context::target` found no landing pad. `pc` means nothing.
    Lookup,
    /// The fragment that starts at `pc` has run often enough to be translated as `Tier::Hot`.
    Hot,
    /// `Context::misses_left` ran out at a check of the exit's operands. The last operand is the fragment's start instead.
    Futile,
    /// `Context::page_misses_left` ran out. The operand is the fragment's start.
    Divided,
    /// The instruction's bytes have changed since they were translated. The operand is the fragment's start.
    Stale,
    /// `Program::hook` asked for this. It can come more than once at a position. Resuming runs the instruction.
    Hook(u16),
    /// Resuming goes on to the next instruction, except as `Trap::Repeat` says.
    Trap(Trap),
}

/// A way out of translated code. All the program's registers, and its position, are exact for `pc`.
/// Only dead flags may differ, and after a failed check in fast code, registers that are about to be overwritten.
#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub pc: u64,
    pub kind: ExitKind,
    /// The low half of a code address.
    pub resume: u32,
    pub first_operand: u32,
    pub operand_count: u8,
    /// The length of the instruction at `pc`, for traps.
    pub length: u8,
}

/// The instruction whose code starts at `code`. If it faults, this tells how to get the program's state back.
#[derive(Clone, Copy, Debug)]
pub struct Origin {
    pub pc: u64,
    /// The low half of a code address.
    pub code: u32,
    /// How far `POSITION` is ahead, having counted the whole basic block at its start.
    pub ahead: u8,
    /// The numbers of the registers whose values are in `Context::borrowed`, or `NOT_BORROWED`.
    pub borrowed: [u8; 2],
}

impl Origin {
    pub const NOT_BORROWED: u8 = u8::MAX;
}

#[derive(Debug, Default)]
pub struct Output {
    /// A landing pad, if there is one, comes first.
    pub hot: Code,
    pub cold: Code,
    /// Where direct jumps enter.
    pub entry: u64,
    pub exits: Vec<Exit>,
    pub operands: Vec<Operand>,
    /// In order of address.
    pub origins: Vec<Origin>,
    pub(crate) placement: Placement,
}

impl Output {
    pub(crate) fn reset(&mut self, placement: Placement) {
        (self.hot.start, self.cold.start, self.placement) = (placement.hot, placement.cold, placement);
        self.hot.bytes.clear();
        self.cold.bytes.clear();
        self.exits.clear();
        self.operands.clear();
        self.origins.clear();
    }
}
