//! Decides what translated code notes down for a race detector.
//!
//! A probe appends a `Sample` to the thread's buffer and goes on. It needs no flags and no test for a full buffer:
//! the engine sets `Context::stop_at` so that it comes by in time.

use iced_x86::Mnemonic;

use crate::context::Gpr;
use crate::step::{Action, Step, is_import_stub};
use crate::{Indexing, Operand, Program, Trap};

/// The most samples that one instruction leaves between two visits to the engine.
pub const MAX_SAMPLES: usize = 4;

/// What a probe leaves at `Context::samples`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Sample {
    pub address: u64,
    /// The low half of the instruction's position.
    pub position: u32,
    /// From `Program::probe`.
    pub tag: u32,
}

/// What a sample's address is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Probe {
    Access {
        size: u8,
        reads: bool,
        writes: bool,
        locked: bool,
    },
    /// An operand of a `rep`. It is sampled before the iterations and again after them, with the same tag.
    Run {
        size: u8,
        writes: bool,
        is_source: bool,
    },
    /// A jump that may end in a hooked function. The address is where that will return to.
    TailCall,
}

/// Sets the step's `tags`.
pub fn plan(program: &mut impl Program, step: &mut Step) {
    step.tags = match step.action {
        Action::Jump(target) if program.hook(target).is_some() || is_import_stub(program, target) => {
            [program.probe(step.pc, Probe::TailCall), None]
        }
        Action::Trap(Trap::Repeat(repeat)) if !repeat.narrow && !repeat.source_through_fs => {
            let has_destination = repeat.reads_destination || repeat.writes_destination;
            [(repeat.reads_source, true), (has_destination, false)].map(|(present, is_source)| {
                let writes = repeat.writes_destination && !is_source;
                present.then(|| program.probe(step.pc, Probe::Run { size: repeat.size, writes, is_source }))?
            })
        }
        Action::Plain | Action::JumpIndirect | Action::CallIndirect => core::array::from_fn(|index| {
            let operand = step.operands().get(index).filter(|operand| can_race(step, operand))?;
            let Operand { reads, writes, atomic: locked, .. } = *operand;
            if operand.is_absolute() && !writes && program.is_constant(operand.displacement, operand.size.into()) {
                return None;
            }
            program.probe(step.pc, Probe::Access { size: operand.size.min(127) as u8, reads, writes, locked })
        }),
        _ => return,
    };
}

fn can_race(step: &Step, operand: &Operand) -> bool {
    let instruction = &step.instruction;
    // Pushes and pops move saved registers and return addresses, whose address no other thread is given.
    let implicit = instruction.is_stack_instruction() && operand.writes == (instruction.stack_pointer_increment() < 0);
    let is_fence = operand.atomic
        && operand.base == Some(Gpr::RSP)
        && matches!(instruction.mnemonic(), Mnemonic::Or | Mnemonic::Add)
        && instruction.try_immediate(1).is_ok_and(|value| value == 0);
    // The thread's own address and its stack guard.
    let in_control_block =
        operand.through_fs && operand.base.or(operand.index).is_none() && operand.displacement as i64 >= 0;
    // Guessing at the bytes would invent races. A locked bit operation synchronises all the same.
    let known = !operand.masked && (operand.indexing == Indexing::Plain || operand.atomic);
    let only_hints = matches!(instruction.mnemonic(), Mnemonic::Clflush | Mnemonic::Clflushopt | Mnemonic::Clwb);
    known && !(implicit || is_fence || in_control_block || only_hints)
}
