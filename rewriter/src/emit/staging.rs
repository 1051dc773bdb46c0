//! The code by which a staged instruction asks for the copies of its operands, and finds them.

use core::mem::offset_of;

use iced_x86::{Instruction, Register};

use super::{Emitter, Held, Lane};
use crate::assembler::Memory;
use crate::context::{Context, Gpr, SCRATCH};
use crate::staging::is_fence;
use crate::step::{Action, Step};
use crate::{ExitKind, Operand, Route};

impl Emitter<'_> {
    /// Leaves for the engine if `step` touches memory or is a fence.
    pub(super) fn ask_for_copies(&mut self, step: &Step) {
        let data = if matches!(step.action, Action::Trap(_)) { &[] } else { step.operands() };
        let code = step.volatile.then(|| Operand { route: Route::Code, ..Operand::absolute(step.pc, step.length) });
        let (mut operands, mut count) = ([Operand::default(); 3], 0);
        for operand in data.iter().copied().chain(code) {
            operands[count] = operand;
            count += 1;
        }
        if count == 0 && !is_fence(&step.instruction) {
            return;
        }
        if matches!(operands[0].route, Route::Lanes(_)) {
            self.store_lanes(Lane::Hot, step.gather_index);
        }
        self.out.leave(Lane::Hot, step.pc, ExitKind::Miss, &operands[..count]);
        let last = self.out.exits.len() - 1;
        self.out.exits[last].resume = self.out.hot.address() as u32;
        if step.volatile {
            self.mark(step);
            self.out.hot.load(SCRATCH, Memory::context(offset_of!(Context, staged_code)));
            self.compare_with_scratch(step);
        }
    }

    /// Gives `instruction` the copy of its operand, by way of the free register `base`.
    pub(super) fn use_copy(&mut self, base: Gpr, instruction: &mut Instruction) {
        self.out.hot.load(base, Memory::context(offset_of!(Context, staged_operand)));
        if base == SCRATCH {
            self.held = Held::Nothing;
        }
        let first = if instruction.memory_base() == Register::EIP { Register::EAX } else { Register::RAX };
        instruction.set_memory_base(first + u32::from(base.0));
        instruction.set_memory_displ_size(1);
    }
}
