//! Branches, calls and traps: everything by which control moves between fragments or to the engine.

use core::mem::offset_of;

use iced_x86::{Code as Opcode, OpKind, Register};

use super::{Emitter, Held, Lane};
use crate::assembler::{Condition, Memory};
use crate::checks::closes_loop;
use crate::context::{Calls, Context, Gpr, SCRATCH, SITES};
use crate::operand::gpr;
use crate::step::{Action, Step};
use crate::{ExitKind, Output, Style, Trap};

const TARGET: usize = offset_of!(Context, target);
const JRCXZ: u8 = 0xe3;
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

/// Falls through if the indirect branch under way is headed for `pc`, and otherwise jumps to `chain`.
///
/// It keeps the flags even if they are dead at `pc`, since the branch may be headed for a place where they are not.
pub fn landing(out: &mut Output, pc: u64, chain: u64) {
    let code = &mut out.hot;
    let spill = Memory::context(offset_of!(Context, spill));
    code.store(spill, Gpr::RCX);
    code.load(Gpr::RCX, Memory::context(TARGET));
    code.constant(SCRATCH, pc.wrapping_neg());
    code.lea(Gpr::RCX, Memory { index: Some((SCRATCH, 0)), ..Memory::at(Gpr::RCX, 0) });
    code.skip(JRCXZ, |code| {
        code.load(Gpr::RCX, spill);
        code.jump(None, chain);
    });
    code.load(Gpr::RCX, spill);
}

impl Emitter<'_> {
    /// Emits the step itself, and after the last one the way on.
    pub(super) fn perform(&mut self, index: usize) {
        let step = &self.steps[index];
        let is_last = index + 1 == self.steps.len();
        if !matches!(step.action, Action::Nothing | Action::Branch(..) | Action::Jump(_)) {
            self.mark(step);
        }
        let mut next = step.next_pc();
        match step.action {
            Action::Plain => self.rewrite(step),
            Action::Nothing => {}
            Action::Marker { call, site } => self.note_call(call, site),
            Action::Branch(condition, target) => self.go_to(step, Some(condition), target),
            Action::CountedBranch(target) => {
                self.out.hot.raw(&step.bytes[..step.length - 1]);
                self.out.hot.raw(&[2]);
                let not_taken = self.out.hot.begin_skip(SHORT_JUMP);
                self.go_to(step, None, target);
                self.out.hot.end_skip(not_taken);
            }
            Action::Jump(target) if is_last => return self.go_to(step, None, target),
            Action::Jump(_) => {}
            Action::Call(target) => {
                self.push_return_address(step);
                next = target;
            }
            Action::JumpIndirect | Action::CallIndirect | Action::Return => return self.go_indirectly(step),
            Action::Trap(trap) => self.trap(step, trap),
            Action::Undefined => return self.out.hot.raw(&UD2),
        }
        if is_last {
            link(self.out, Lane::Hot, None, next, Style::Fast);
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

    fn go_to(&mut self, step: &Step, condition: Option<Condition>, target: u64) {
        if self.options.style == Style::Fast && closes_loop(step, self.steps) {
            self.out.hot.jump(condition, self.loop_head);
        } else {
            link(self.out, Lane::Hot, condition, target, Style::Fast);
        }
    }

    fn push_return_address(&mut self, step: &Step) {
        if let Ok(small) = i32::try_from(step.next_pc()) {
            return self.out.hot.push_constant(small);
        }
        self.out.hot.constant(SCRATCH, step.next_pc());
        self.out.hot.push(SCRATCH);
        self.held = Held::Address(step.next_pc());
    }

    fn go_indirectly(&mut self, step: &Step) {
        let instruction = &step.instruction;
        let mut target = SCRATCH;
        if step.action == Action::Return {
            self.out.hot.pop(SCRATCH);
            let released = if instruction.op_count() == 1 { instruction.immediate16() } else { 0 };
            self.out.hot.offset(Gpr::RSP, released.into());
        } else if let Some(register) = gpr(instruction.op0_register()) {
            target = self.readable(register);
        } else {
            self.with_free_registers(step, |emitter, mut load| {
                load.set_code(Opcode::Mov_r64_rm64);
                load.set_op0_kind(OpKind::Register);
                load.set_op0_register(Register::RAX + u32::from(SCRATCH.0));
                load.set_op1_kind(OpKind::Memory);
                load.set_has_repne_prefix(false);
                emitter.encode(Lane::Hot, &load);
            });
        }
        self.out.hot.store(Memory::context(TARGET), target);
        if step.action == Action::CallIndirect {
            self.push_return_address(step);
            if target == SCRATCH || target == Gpr::RSP {
                self.out.hot.load(SCRATCH, Memory::context(TARGET));
                target = SCRATCH;
            }
        }
        self.out.hot.low16(SCRATCH, target);
        let displacement = self.options.lookup_table as i32;
        self.out.hot.jump_through(Memory { index: Some((SCRATCH, 3)), displacement, ..Memory::default() });
    }

    fn trap(&mut self, step: &Step, trap: Trap) {
        let saves_or_restores = matches!(trap, Trap::SaveState(_) | Trap::RestoreState(_));
        self.leave_for(step, trap, if saves_or_restores { step.operands() } else { &[] });
        if let Trap::Repeat(repeat) = trap {
            self.rewrite(step);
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
