//! Direct branches, calls and traps.

use core::mem::offset_of;

use super::{Emitter, Held, Lane, streaming};
use crate::assembler::{Condition, Memory};
use crate::context::{Calls, Context, Gpr, POSITION, SCRATCH, SITES};
use crate::step::{Action, Step};
use crate::{ExitKind, Output, Style, Trap};

const SHORT_JUMP: u8 = 0xeb;
const UD2: [u8; 2] = [0x0f, 0x0b];

/// A jump to the code for `pc`, which at first leads to the engine.
pub fn link(out: &mut Output, lane: Lane, condition: Option<Condition>, pc: u64, style: Style) {
    if lane == Lane::Cold {
        // The stub follows the jump, whose own length depends on padding.
        out.cold.jump(condition, 0);
        let end = out.cold.bytes.len();
        out.cold.bytes[end - 4..].fill(0);
    } else {
        out.hot.jump(condition, out.cold.address());
    }
    let (stub, resume) = (out.cold.address() as u32, out.lane(lane).address() as u32);
    out.leave(Lane::Cold, pc, ExitKind::Link { style, stub }, &[]).resume = resume;
}

impl Emitter<'_> {
    /// Emits the step itself, and after the last one the way on.
    pub(super) fn perform(&mut self, index: usize) {
        let step = &self.steps[index];
        let is_last = index + 1 == self.steps.len();
        self.probe_before(step, is_last);
        if !matches!(step.action, Action::Nothing | Action::Branch(..) | Action::Jump(_)) {
            self.mark(step);
        }
        match step.action {
            Action::Plain => {
                self.rewrite(step);
                if streaming::needs_fence(step.instruction.mnemonic()) {
                    self.out.hot.raw(&streaming::STORE_FENCE);
                }
            }
            Action::Nothing => {}
            Action::Marker { call, site } => self.note_call(call, site),
            Action::Branch(condition, target) => {
                self.count_branch(step, false);
                self.go_to(Some(condition), target);
                self.count_branch(step, true);
            }
            Action::CountedBranch(target) => {
                self.out.hot.raw(&step.bytes[..step.length - 1]);
                self.out.hot.raw(&[2]);
                let not_taken = self.out.hot.begin_skip(SHORT_JUMP);
                self.go_to(None, target);
                self.out.hot.end_skip(not_taken);
            }
            Action::Jump(_) => {}
            Action::Call(_) => self.push_return_address(step),
            Action::KnownReturn => self.out.hot.offset(Gpr::RSP, step.instruction.stack_pointer_increment()),
            Action::JumpIndirect | Action::CallIndirect | Action::Return if step.is_guessed => self.go_if_guessed(step),
            Action::JumpIndirect | Action::CallIndirect | Action::Return => return self.go_indirectly(step),
            Action::Trap(trap) => self.trap(step, trap),
            Action::Undefined => return self.out.hot.raw(&UD2),
        }
        // The engine may change anything at a trap, so what is known at the loop's head does not hold after one.
        if matches!(step.action, Action::Trap(_)) {
            link(self.out, Lane::Hot, None, step.onward, Style::Fast);
        } else if is_last {
            self.go_to(None, step.onward);
        }
    }

    fn note_call(&mut self, call: u8, site: bool) {
        let (code, calls) = (&mut self.out.hot, Memory::context(offset_of!(Context, calls)));
        let field = |offset: usize| Memory::at(SCRATCH, offset as i32);
        self.held = Held::Nothing;
        code.load(SCRATCH, calls);
        if !site {
            code.increment(field(offset_of!(Calls, counts) + 8 * usize::from(call)));
            code.store(field(offset_of!(Calls, latest)), Gpr::RDI);
            code.store_byte(field(offset_of!(Calls, latest) + 8), call);
        } else {
            code.lea32(SCRATCH, Memory { index: Some((Gpr::RDI, 0)), ..Memory::at(Gpr::RDI, 0) });
            code.and32(SCRATCH, 16 * (SITES as u32 - 1));
            code.add(SCRATCH, calls);
            code.store(field(offset_of!(Calls, sites)), Gpr::RDI);
            code.store(field(offset_of!(Calls, sites) + 8), Gpr::RCX);
        }
    }

    fn go_to(&mut self, condition: Option<Condition>, target: u64) {
        // Steps further on have been counted already if this exit is a rare one.
        let uncounted = self.ahead.saturating_sub(1);
        let mut lane = Lane::Hot;
        if uncounted > 0 {
            self.out.hot.jump(condition, self.out.cold.address());
            self.out.cold.offset(POSITION, -i32::from(uncounted));
            lane = Lane::Cold;
        }
        let condition = condition.filter(|_| lane == Lane::Hot);
        if self.options.style == Style::Fast && target == self.steps[0].pc {
            self.prepare_loop(lane);
            self.out.lane(lane).jump(condition, self.loop_head);
        } else {
            link(self.out, lane, condition, target, Style::Fast);
        }
    }

    /// Adds one to a cell of the profile, if the fragment keeps one. The flags stay as they are.
    fn count_branch(&mut self, step: &Step, fell_through: bool) {
        let Some(profile) = self.profile else { return };
        let cell = Memory { displacement: profile.branch_cell(step.pc, fell_through), ..Memory::default() };
        self.out.hot.load32(SCRATCH, cell);
        self.out.hot.lea32(SCRATCH, Memory::at(SCRATCH, 1));
        self.out.hot.store32(cell, SCRATCH);
        self.held = Held::Nothing;
    }

    pub(super) fn push_return_address(&mut self, step: &Step) {
        if let Ok(small) = i32::try_from(step.next_pc()) {
            return self.out.hot.push_constant(small);
        }
        self.out.hot.constant(SCRATCH, step.next_pc());
        self.out.hot.push(SCRATCH);
        self.held = Held::Address(step.next_pc());
    }

    fn trap(&mut self, step: &Step, trap: Trap) {
        let saves_or_restores = matches!(trap, Trap::SaveState(_) | Trap::RestoreState(_));
        self.leave_for(step, trap, if saves_or_restores { step.operands() } else { &[] });
        if let Trap::Repeat(repeat) = trap {
            self.probe_and_settle(step);
            self.rewrite(step);
            self.probe_and_settle(step);
            self.leave_for(step, Trap::Repeated(repeat), &[]);
        }
    }

    fn leave_for(&mut self, step: &Step, trap: Trap, operands: &[crate::Operand]) {
        self.out.leave(Lane::Hot, step.pc, ExitKind::Trap(trap), operands);
        let (resume, last) = (self.out.hot.address() as u32, self.out.exits.len() - 1);
        (self.out.exits[last].resume, self.out.exits[last].length) = (resume, step.length as u8);
        self.held = Held::Nothing;
    }
}
