//! Leads an instruction to the copies of its operands by changing registers, and changes them back afterwards.

use ditto_rewriter::Leak;
use ditto_rewriter::context::Gpr;

use super::stage::Stage;
use crate::machine::Machine;
use crate::vectors::{self, Vectors};

/// A base register that has been moved.
#[derive(Clone, Copy)]
pub struct Shift {
    register: Gpr,
    leak: Leak,
    original: u64,
    distance: u64,
    /// The bits of the register that make up an address.
    width: u64,
    /// Where the operand's copy starts.
    copy: u64,
}

impl Shift {
    /// Moves `register` so that what it addresses at `address` is found at `copy`.
    #[inline]
    pub fn new(machine: &mut Machine, register: Gpr, leak: Leak, narrow: bool, (address, copy): (u64, u64)) -> Self {
        let (original, distance) = (machine.get(register), copy.wrapping_sub(address));
        machine.set(register, original.wrapping_add(distance));
        Self { register, leak, original, distance, width: if narrow { u32::MAX.into() } else { u64::MAX }, copy }
    }

    pub fn is_outer_frame(&self) -> bool {
        self.leak == Leak::OuterFrame
    }

    /// The instruction has not run.
    pub fn cancel(self, machine: &mut Machine) {
        machine.set(self.register, self.original);
    }

    /// Takes the move out of every place that it has reached.
    #[inline]
    pub fn undo(self, machine: &mut Machine, stage: &mut Stage) {
        let move_back = |machine: &mut Machine, register: Gpr| {
            machine.set(register, machine.get(register).wrapping_sub(self.distance) & self.width);
        };
        let mut move_back_word = |copy: u64| {
            let word = stage.bytes(copy, 8);
            let value = u64::from_le_bytes(*word.first_chunk().expect("a word has eight bytes"));
            word.copy_from_slice(&value.wrapping_sub(self.distance).to_le_bytes());
        };
        match self.leak {
            Leak::Overwritten => return,
            Leak::Left => return move_back(machine, Gpr::RSP),
            // The word pushed first is the one that `rbp` now points to, in the stack's copy. That shift is undone later.
            Leak::OuterFrame => return move_back_word(machine.get(Gpr::RBP)),
            Leak::Pushed => move_back_word(self.copy),
            Leak::Called => (machine.registers.pc, machine.resume) = (self.original, None),
            Leak::Entered { nested } => {
                if nested {
                    move_back_word(self.copy);
                }
                move_back(machine, Gpr::RBP);
            }
            Leak::None => {}
        }
        // A register that the instruction only read keeps even the bits that are no part of an address.
        if machine.get(self.register) == self.original.wrapping_add(self.distance) {
            self.cancel(machine);
        } else {
            move_back(machine, self.register);
        }
    }
}

/// A vector register that has been lent to a gather or scatter for its addresses.
pub struct Loan {
    register: usize,
    original: [u8; 64],
}

impl Loan {
    pub fn new(machine: &mut Machine, register: u8, wide: bool, addresses: impl Iterator<Item = u64>) -> Self {
        let (mut lanes, width) = ([0; 64], if wide { 8 } else { 4 });
        for (lane, address) in lanes.chunks_mut(width).zip(addresses) {
            lane.copy_from_slice(&address.to_le_bytes()[..width]);
        }
        let register = register.into();
        Self { register, original: swap(machine, register, lanes) }
    }

    pub fn end(self, machine: &mut Machine) {
        swap(machine, self.register, self.original);
    }
}

/// Replaces one of the first 16 vector registers, and returns what it held.
fn swap(machine: &mut Machine, register: usize, mut value: [u8; 64]) -> [u8; 64] {
    let (mut state, [(_, middle), _, (_, high), _]) = (Vectors::capture(machine), vectors::EXTENDED);
    for (start, part) in [(vectors::XMM.start, 0..16), (middle.start, 16..32), (high.start, 32..64)] {
        state.0[start + register * part.len()..][..part.len()].swap_with_slice(&mut value[part]);
    }
    state.set_present(vectors::ALL);
    state.install(machine);
    value
}
