//! The code by which a race detector learns of accesses and calls.

use core::mem::offset_of;

use super::{Emitter, Held, Lane, home, is_taken};
use crate::assembler::Memory;
use crate::context::{Context, Gpr, POSITION, SCRATCH};
use crate::step::{Action, Step};
use crate::{ExitKind, Operand, Sample, Style};

const SPILL: usize = offset_of!(Context, spill);
const SAMPLES: usize = offset_of!(Context, samples);

/// Probes work in `rax` and `SCRATCH`. What they leave undone is settled once for a basic block.
#[derive(Default)]
pub struct Probing {
    /// The fragment has probes, and keeps `Context::samples` in `SCRATCH` around its loop. Loading it anew would make
    /// each round wait for the store of the round before.
    keeps_cursor: bool,
    /// Bytes of samples that lie beyond `Context::samples`.
    uncounted: i32,
    rax: Rax,
}

/// Where the program's `rax` is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Rax {
    #[default]
    InPlace,
    Spilled,
    Both,
}

impl Emitter<'_> {
    /// Visits the engine if the fragment starts at a hook. Its own loop does not come back here.
    pub(super) fn begin_probing(&mut self) {
        if let Some(hook) = self.steps[0].hook {
            self.out.leave(Lane::Hot, self.steps[0].pc, ExitKind::Hook(hook), &[]);
            let last = self.out.exits.len() - 1;
            self.out.exits[last].resume = self.out.hot.address() as u32;
        }
        self.probing.keeps_cursor =
            self.options.style == Style::Fast && self.steps.iter().any(|step| step.tags != [None; 2]);
        self.prepare_loop(Lane::Hot);
    }

    pub(super) fn held_at_loop_head(&self) -> Held {
        if self.probing.keeps_cursor { Held::Samples } else { Held::Nothing }
    }

    /// Makes that true for a jump, which may not be taken.
    pub(super) fn prepare_loop(&mut self, lane: Lane) {
        if self.probing.keeps_cursor && self.held != Held::Samples {
            self.out.lane(lane).load(SCRATCH, Memory::context(SAMPLES));
            self.held = Held::Nothing;
        }
    }

    pub(super) fn probe_before(&mut self, step: &Step, is_last: bool) {
        if !matches!(step.action, Action::Trap(_)) && step.tags != [None; 2] {
            self.probe(step);
        }
        if is_last || step.ends_block() || self.options.style == Style::Exact {
            self.settle();
        } else if (step.reads | step.writes) & Gpr::RAX.bit() != 0 {
            self.restore_rax();
            if step.writes & Gpr::RAX.bit() != 0 {
                self.probing.rax = Rax::InPlace;
            }
        }
    }

    pub(super) fn probe_and_settle(&mut self, step: &Step) {
        self.probe(step);
        self.settle();
    }

    fn settle(&mut self) {
        self.restore_rax();
        self.probing.rax = Rax::InPlace;
        if let bytes @ 1.. = core::mem::take(&mut self.probing.uncounted) {
            self.hold_cursor();
            self.out.hot.offset(SCRATCH, bytes);
            self.out.hot.store(Memory::context(SAMPLES), SCRATCH);
        }
    }

    fn restore_rax(&mut self) {
        if self.probing.rax == Rax::Spilled {
            self.out.hot.load(Gpr::RAX, Memory::context(SPILL));
            self.probing.rax = Rax::Both;
        }
    }

    fn hold_cursor(&mut self) {
        if core::mem::replace(&mut self.held, Held::Samples) != Held::Samples {
            self.out.hot.load(SCRATCH, Memory::context(SAMPLES));
        }
    }

    /// Leaves a sample for each of the step's tags.
    fn probe(&mut self, step: &Step) {
        for (index, tag) in step.tags.into_iter().enumerate() {
            let Some(tag) = tag else { continue };
            if step.reads & Gpr::RAX.bit() != 0 {
                self.restore_rax();
            }
            if core::mem::replace(&mut self.probing.rax, Rax::Spilled) == Rax::InPlace {
                self.out.hot.store(Memory::context(SPILL), Gpr::RAX);
            }
            match step.action {
                Action::Jump(_) => self.out.hot.load(Gpr::RAX, Memory::at(Gpr::RSP, 0)),
                Action::Trap(_) => self.out.hot.copy(Gpr::RAX, [Gpr::RSI, Gpr::RDI][index]),
                _ => self.address_to_rax(&step.operands()[index]),
            }
            self.hold_cursor();
            let (code, start) = (&mut self.out.hot, self.probing.uncounted);
            let field = |offset: usize| Memory::at(SCRATCH, start + offset as i32);
            code.store(field(offset_of!(Sample, address)), Gpr::RAX);
            code.lea32(Gpr::RAX, Memory::at(POSITION, -i32::from(self.ahead)));
            code.store32(field(offset_of!(Sample, position)), Gpr::RAX);
            code.store_constant32(field(offset_of!(Sample, tag)), tag.get());
            self.probing.uncounted += size_of::<Sample>() as i32;
        }
    }

    fn address_to_rax(&mut self, operand: &Operand) {
        if operand.through_fs || [operand.base, operand.index].into_iter().flatten().any(is_taken) {
            self.held = Held::Nothing;
        }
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
