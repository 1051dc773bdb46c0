//! The memory that translated code reaches through `gs`, and the registers it keeps for itself.

use core::sync::atomic::AtomicU64;

/// A general register by its hardware number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gpr(pub u8);

impl Gpr {
    pub const RAX: Self = Self(0);
    pub const RCX: Self = Self(1);
    pub const RDX: Self = Self(2);
    pub const RBX: Self = Self(3);
    pub const RSP: Self = Self(4);
    pub const RBP: Self = Self(5);
    pub const RSI: Self = Self(6);
    pub const RDI: Self = Self(7);
    pub const R8: Self = Self(8);
    pub const R9: Self = Self(9);
    pub const R10: Self = Self(10);
    pub const R11: Self = Self(11);

    pub const fn index(self) -> usize {
        self.0 as usize
    }

    pub(crate) const fn bit(self) -> u16 {
        1 << self.0
    }
}

/// Holds the thread's position. Compilers use `r10` and `r11` least: they carry no arguments and survive no call.
pub const POSITION: Gpr = Gpr::R10;
/// Free at every fragment boundary. An exit passes its index to the engine here.
pub const SCRATCH: Gpr = Gpr::R11;

#[derive(Debug)]
#[repr(C, align(64))]
pub struct Context {
    /// The program's values of `POSITION` and `SCRATCH`.
    pub taken: [u64; 2],
    /// Where the indirect branch that has left with `ExitKind::Lookup` is headed.
    pub target: u64,
    /// The program's `fs` base.
    pub thread_pointer: u64,
    /// Holds `rax` while that holds the flags.
    pub spill: u64,
    /// Registers that stand in for the taken ones during one instruction; see `Origin::borrowed`.
    pub borrowed: [u64; 2],
    /// The engine's entry, which takes the index of an `Exit` in `SCRATCH`.
    pub exit_routine: u64,
    /// The address of the thread's `Calls`.
    pub calls: u64,
    /// Counts down at each failed check of fast code, and leaves with `ExitKind::Futile` at zero.
    pub misses_left: u32,
    /// The same for tests of a page's byte that fail, and `ExitKind::Divided`.
    pub page_misses_left: u32,
    /// The indices of a gather or scatter, when it leaves with `ExitKind::Miss`.
    pub lanes: [u8; 64],
    /// Exact code leaves with `ExitKind::Stop` at this position.
    pub stop_at: AtomicU64,
    /// Fast code gives way to exact code at this position, at least `MAX_STEPS` before `stop_at`.
    pub slow_at: AtomicU64,
    /// The address at which the next probe leaves its `Sample`.
    pub samples: AtomicU64,
    /// Where staged code finds the copy of the operand that an instruction names, and of the instruction itself.
    pub staged_operand: AtomicU64,
    pub staged_code: AtomicU64,
}

/// What markers note down. Each has the call's object in `rdi`, and its return address in `rcx`.
#[repr(C)]
pub struct Calls {
    pub counts: [u64; 64],
    /// The object and the kind of the latest call.
    pub latest: [u64; 2],
    /// An object and the return address of its latest call, in the row given by the object's address divided by 8.
    pub sites: [[u64; 2]; SITES],
}

pub const SITES: usize = 128;

/// The permission bytes lie this far after the `Context`.
pub const SHADOW_OFFSET: usize = 2 << 20;
/// The bytes for whole pages lie this far after it. Bits 0 and 4 of one say that the page and the `PAGE_OVERHANG`
/// bytes after it may be read and written.
pub const PAGES_OFFSET: usize = 1 << 16;
pub const PAGE_SHIFT: u32 = 12;
pub const PAGE_OVERHANG: u16 = 72;
/// A location is 8 bytes.
pub const LOCATION_SHIFT: u32 = 3;
/// There is one permission byte for each location of 4 GiB; addresses that agree in their low 32 bits share it.
pub const LOCATIONS: usize = 1 << (32 - LOCATION_SHIFT);

/// Bit `i` of a permission byte says that `RUNS[i]` locations from this one on may be read, and bit `i + 4` that they
/// may be written. So one test covers an access of up to 65 bytes however it is aligned.
pub const RUNS: [u64; 4] = [1, 2, 5, 9];
pub const READ_BITS: u8 = 0x0f;
pub const WRITE_BITS: u8 = 0xf0;
