//! What is known of the registers at each step: each is some unknown number plus a constant.
//!
//! Constants are kept modulo 2³², which is all that the shadow sees of an address. Addresses that differ modulo 2³²
//! differ for certain.

use iced_x86::{Mnemonic, OpKind};

use crate::Operand;
use crate::context::Gpr;
use crate::operand::gpr;
use crate::step::Step;

/// An unknown number, named by where it came from, plus a constant. Symbol zero stands for zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Value {
    symbol: u16,
    offset: i32,
}

#[derive(Clone, Copy, Debug)]
pub struct Values([Value; 16]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    symbols: (u16, u16, u8, bool),
    pub offset: i32,
}

impl Address {
    /// How far `self` lies after `other`, if that is known.
    pub fn after(self, other: Self) -> Option<i64> {
        (self.symbols == other.symbols).then(|| self.offset.wrapping_sub(other.offset).into())
    }
}

impl Values {
    pub fn at_entry() -> Self {
        Self(core::array::from_fn(|register| Value { symbol: register as u16 + 1, offset: 0 }))
    }

    pub fn address(&self, operand: &Operand) -> Address {
        let value = |register: Option<Gpr>| register.map_or(Value::default(), |register| self.0[register.index()]);
        let (base, index) = (value(operand.base), value(operand.index));
        Address {
            symbols: (base.symbol, index.symbol, if index.symbol == 0 { 0 } else { operand.scale }, operand.through_fs),
            offset: (operand.displacement as i32).wrapping_add(base.offset).wrapping_add(index.offset << operand.scale),
        }
    }

    /// `operand` without its index register if that is a constant, as in a short loop that has been written out.
    pub fn simplify(&self, operand: Operand) -> Operand {
        match operand.index.map(|index| self.0[index.index()]) {
            Some(Value { symbol: 0, offset }) if operand.base.is_some() => {
                let displacement = operand.displacement.wrapping_add_signed((offset << operand.scale).into());
                Operand { displacement, index: None, scale: 0, ..operand }
            }
            _ => operand,
        }
    }

    /// The registers after `step`, which is the `index`th.
    pub fn after(&self, step: &Step, index: usize) -> Self {
        let mut after = self.0;
        let mut written = step.writes;
        while written != 0 {
            let register = written.trailing_zeros() as usize;
            after[register] = Value { symbol: (16 * (index + 1) + register + 1) as u16, offset: 0 };
            written &= written - 1;
        }
        let instruction = &step.instruction;
        let mut set = |into: Gpr, from: Gpr, plus: i32| {
            let from = self.0[from.index()];
            after[into.index()] = Value { offset: from.offset.wrapping_add(plus), ..from };
        };
        let into = gpr(instruction.op0_register()).filter(|_| instruction.op0_register().size() >= 4);
        let immediate = || instruction.try_immediate(1).ok().map(|value| value as i32);
        let pops_rsp = gpr(instruction.op0_register()) == Some(Gpr::RSP);
        match (instruction.mnemonic(), into) {
            (Mnemonic::Pop, _) if pops_rsp => {}
            (Mnemonic::Push | Mnemonic::Pop | Mnemonic::Call | Mnemonic::Ret, _) => {
                set(Gpr::RSP, Gpr::RSP, instruction.stack_pointer_increment());
            }
            (Mnemonic::Leave, _) if instruction.code() == iced_x86::Code::Leaveq => set(Gpr::RSP, Gpr::RBP, 8),
            (Mnemonic::Xor, Some(into)) if instruction.op0_register() == instruction.op1_register() => {
                after[into.index()] = Value::default();
            }
            (Mnemonic::Mov, Some(into)) if let Some(offset) = immediate() => {
                after[into.index()] = Value { symbol: 0, offset };
            }
            (Mnemonic::Inc, Some(into)) => set(into, into, 1),
            (Mnemonic::Dec, Some(into)) => set(into, into, -1),
            (Mnemonic::Add, Some(into)) if let Some(by) = immediate() => set(into, into, by),
            (Mnemonic::Sub, Some(into)) if let Some(by) = immediate() => set(into, into, by.wrapping_neg()),
            (Mnemonic::Mov | Mnemonic::Movsxd, Some(into)) if instruction.op1_kind() == OpKind::Register => {
                if let Some(from) = gpr(instruction.op1_register()) {
                    set(into, from, 0);
                }
            }
            (Mnemonic::Lea, Some(into)) if gpr(instruction.memory_index()).is_none() => {
                if let Some(from) = gpr(instruction.memory_base()) {
                    set(into, from, instruction.memory_displacement32() as i32);
                }
            }
            _ => {}
        }
        Self(after)
    }
}
