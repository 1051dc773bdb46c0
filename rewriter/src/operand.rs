//! The memory that an instruction touches, in a form that is cheap to evaluate.

use iced_x86::{CodeSize, Instruction, Mnemonic, OpAccess, OpKind, Register, UsedMemory};

use crate::context::{Context, Gpr};

/// What is added to the base, beyond an ordinary index register.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Indexing {
    #[default]
    Plain,
    /// `xlat`: only the index register's low byte counts.
    LowByte,
    /// `bt` and its kin: this register holds a signed number of bits, as wide as the operand.
    Bits(Gpr),
    /// A gather or scatter: one access for each index in `Context::lanes`.
    Lanes { count: u8, wide: bool },
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Operand {
    pub displacement: u64,
    pub base: Option<Gpr>,
    pub index: Option<Gpr>,
    /// The logarithm of the index's scale.
    pub scale: u8,
    pub indexing: Indexing,
    pub size: u16,
    pub reads: bool,
    pub writes: bool,
    /// A mask decides which of the bytes are touched.
    pub masked: bool,
    /// Part of a locked instruction.
    pub atomic: bool,
    pub through_fs: bool,
    /// The address is cut to 32 bits.
    pub narrow: bool,
    /// Only staged code has a use for this.
    pub route: Route,
}

/// The general register that `register` is a part of.
pub(crate) fn gpr(register: Register) -> Option<Gpr> {
    register.is_gpr().then(|| Gpr(register.full_register().number() as u8))
}

/// How the engine leads an instruction to the copy of an operand, when that is staged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// The address is taken from `Context::staged_operand`.
    #[default]
    Pointer,
    /// The instruction's own bytes, which are compared with those at `Context::staged_code`.
    Code,
    /// The addresses of a gather or scatter are the lanes of the vector register with this number.
    Lanes(u8),
    /// The operand is implied, so its base register is moved for the length of the instruction.
    Base(Leak),
}

/// Where the value of a moved base register ends up, besides in that register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leak {
    None,
    /// The register itself is overwritten, as by `pop rsp`.
    Overwritten,
    /// The lowest word of the operand: `push rsp`.
    Pushed,
    /// `call rsp`
    Called,
    /// `leave` copies it to `rsp`, and then overwrites it.
    Left,
    /// `enter` copies `rsp` to `rbp`, and if it is `nested`, to the lowest word of the operand.
    Entered {
        nested: bool,
    },
    /// `enter` pushes `rbp` first, and then overwrites it.
    OuterFrame,
}

impl Operand {
    pub(crate) fn absolute(address: u64, size: usize) -> Self {
        Self { displacement: address, size: size as u16, reads: true, ..Self::default() }
    }

    pub(crate) fn new(instruction: &Instruction, memory: &UsedMemory) -> Option<Self> {
        let (reads, writes) = match memory.access() {
            OpAccess::None | OpAccess::NoMemAccess => return None,
            OpAccess::Read | OpAccess::CondRead => (true, false),
            OpAccess::Write | OpAccess::CondWrite => (false, true),
            OpAccess::ReadWrite | OpAccess::ReadCondWrite => (true, true),
        };
        let mnemonic = instruction.mnemonic();
        let tests_bit = matches!(mnemonic, Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc);
        let indexing = match memory.vsib_size() {
            0 if memory.index() == Register::AL => Indexing::LowByte,
            0 if tests_bit && instruction.op1_kind() == OpKind::Register => {
                Indexing::Bits(gpr(instruction.op1_register())?)
            }
            0 => Indexing::Plain,
            width => Indexing::Lanes { count: (memory.index().size() / width as usize) as u8, wide: width == 8 },
        };
        let masks = matches!(
            mnemonic,
            Mnemonic::Maskmovq
                | Mnemonic::Maskmovdqu
                | Mnemonic::Vmaskmovdqu
                | Mnemonic::Vmaskmovps
                | Mnemonic::Vmaskmovpd
                | Mnemonic::Vpmaskmovd
                | Mnemonic::Vpmaskmovq
        );
        Some(Self {
            displacement: memory.displacement(),
            base: gpr(memory.base()),
            index: gpr(memory.index()),
            scale: memory.scale().trailing_zeros() as u8,
            indexing,
            size: memory.memory_size().size().max(1) as u16,
            reads,
            writes,
            masked: masks || instruction.op_mask() != Register::None,
            atomic: instruction.has_lock_prefix() || mnemonic == Mnemonic::Xchg,
            through_fs: memory.segment() == Register::FS,
            narrow: memory.address_size() == CodeSize::Code32,
            route: Route::default(),
        })
    }

    /// Grows to cover `other` if the two differ only in displacement, as the many pushes of `enter` do.
    pub(crate) fn absorb(&mut self, other: Self) -> bool {
        let alike = Self { displacement: self.displacement, size: self.size, ..other } == *self;
        if alike {
            let bounds = |of: &Self| (of.displacement as i64, of.displacement as i64 + i64::from(of.size));
            let (start, end) = (bounds(self).0.min(bounds(&other).0), bounds(self).1.max(bounds(&other).1));
            (self.displacement, self.size) = (start as u64, (end - start) as u16);
        }
        alike
    }

    /// Whether the address is known at translation.
    pub(crate) fn is_absolute(&self) -> bool {
        self.base.is_none() && self.index.is_none() && !self.through_fs && self.indexing == Indexing::Plain
    }

    /// Calls `access` with the address of each access of `size` bytes, given the registers before the instruction.
    #[inline]
    pub fn addresses(&self, general: &[u64; 16], context: &Context, access: impl FnMut(u64)) {
        self.addresses_with(general, context.thread_pointer, &context.lanes, access);
    }

    /// The same, where translated code has not left the indices of a gather or scatter in the context.
    #[inline]
    pub fn addresses_with(
        &self,
        general: &[u64; 16],
        thread_pointer: u64,
        lanes: &[u8; 64],
        mut access: impl FnMut(u64),
    ) {
        let value = |register: Option<Gpr>| register.map_or(0, |register| general[register.index() & 15]);
        let segment = if self.through_fs { thread_pointer } else { 0 };
        let mut at = |offset: u64| {
            let address = value(self.base).wrapping_add(self.displacement).wrapping_add(offset);
            access(segment.wrapping_add(if self.narrow { address & 0xffff_ffff } else { address }));
        };
        let scaled = value(self.index) << self.scale;
        match self.indexing {
            Indexing::Plain => at(scaled),
            Indexing::LowByte => at(scaled & 0xff),
            Indexing::Bits(register) => {
                let unused = 64 - 8 * u32::from(self.size);
                let bytes = (value(Some(register)) as i64) << unused >> unused >> 3;
                at(scaled.wrapping_add_signed(bytes & -i64::from(self.size)));
            }
            Indexing::Lanes { count, wide: true } => {
                let lanes = lanes.as_chunks().0.iter().take(count.into());
                lanes.for_each(|lane| at(u64::from_le_bytes(*lane) << self.scale));
            }
            Indexing::Lanes { count, wide: false } => {
                let lanes = lanes.as_chunks().0.iter().take(count.into());
                lanes.for_each(|lane| at((i64::from(i32::from_le_bytes(*lane)) as u64) << self.scale));
            }
        }
    }
}
