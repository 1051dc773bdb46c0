//! The code by which a race detector learns of accesses and calls.

use core::mem::offset_of;

use super::{Emitter, Held, Lane, home, is_taken};
use crate::assembler::Memory;
use crate::context::{Context, Gpr, POSITION, SCRATCH};
use crate::step::{Action, Step};
use crate::{ExitKind, Operand, Sample};

const SPILL: usize = offset_of!(Context, spill);
const SAMPLES: usize = offset_of!(Context, samples);

impl Emitter<'_> {
    /// Visits the engine if the fragment starts at a hook. Its own loop does not come back here.
    pub(super) fn call_hook(&mut self) {
        let Some(hook) = self.steps[0].hook else { return };
        self.out.leave(Lane::Hot, self.steps[0].pc, ExitKind::Hook(hook), &[]);
        let last = self.out.exits.len() - 1;
        self.out.exits[last].resume = self.out.hot.address() as u32;
    }

    /// Leaves a sample for each of the step's tags.
    pub(super) fn probe(&mut self, step: &Step) {
        for (index, tag) in step.tags.into_iter().enumerate() {
            let Some(tag) = tag else { continue };
            self.out.hot.store(Memory::context(SPILL), Gpr::RAX);
            match step.action {
                Action::Jump(_) => self.out.hot.load(Gpr::RAX, Memory::at(Gpr::RSP, 0)),
                Action::Trap(_) => self.out.hot.copy(Gpr::RAX, [Gpr::RSI, Gpr::RDI][index]),
                _ => self.address_to_rax(&step.operands()[index]),
            }
            let (code, field) = (&mut self.out.hot, |offset: usize| Memory::at(SCRATCH, offset as i32));
            code.load(SCRATCH, Memory::context(SAMPLES));
            code.store(field(offset_of!(Sample, address)), Gpr::RAX);
            code.lea32(Gpr::RAX, Memory::at(POSITION, -i32::from(self.ahead)));
            code.store(field(offset_of!(Sample, position)), Gpr::RAX);
            code.store_constant32(field(offset_of!(Sample, tag)), tag.get());
            code.offset(SCRATCH, size_of::<Sample>() as i32);
            code.store(Memory::context(SAMPLES), SCRATCH);
            code.load(Gpr::RAX, Memory::context(SPILL));
            self.held = Held::Nothing;
        }
    }

    fn address_to_rax(&mut self, operand: &Operand) {
        let code = &mut self.out.hot;
        if operand.is_absolute() {
            return code.constant(Gpr::RAX, operand.displacement);
        }
        // If both registers are taken ones, neither is `rax`.
        let mut stand_ins = [SCRATCH, Gpr::RAX].into_iter();
        let [base, index] = [operand.base, operand.index].map(|register| match register {
            Some(taken) if is_taken(taken) => stand_ins.next().inspect(|&stand_in| code.load(stand_in, home(taken))),
            other => other,
        });
        let index = index.map(|index| (index, operand.scale));
        let address = Memory { base, index, displacement: operand.displacement as i32, through_gs: false };
        if operand.narrow {
            code.lea32(Gpr::RAX, address);
        } else {
            code.lea(Gpr::RAX, address);
        }
        if operand.through_fs {
            code.load(SCRATCH, Memory::context(offset_of!(Context, thread_pointer)));
            code.lea(Gpr::RAX, Memory { index: Some((SCRATCH, 0)), ..Memory::at(Gpr::RAX, 0) });
        }
    }
}
