//! Indirect branches and returns.
//!
//! The target is compared in `rcx`, because `jrcxz` is the one test that leaves the flags alone, and they may be live
//! where the branch really goes. The program's `rcx` waits in `Context::borrowed` meanwhile.

use alloc::vec::Vec;
use core::mem::offset_of;

use iced_x86::{Code as Opcode, OpKind, Register};

use super::{Emitter, Held, Lane, link};
use crate::assembler::{Code, Memory};
use crate::context::{Context, Gpr, POSITION, SCRATCH};
use crate::operand::gpr;
use crate::step::{Action, Step};
use crate::{ExitKind, Output, Style};

const JRCXZ: u8 = 0xe3;
/// The operand of an indirect branch never needs more than the first place.
const PLACE: usize = 1;

fn saved_rcx() -> Memory {
    Memory::context(offset_of!(Context, borrowed) + 8 * PLACE)
}

fn add_to_rcx(code: &mut Code, value: u64) {
    if let Ok(near) = i32::try_from(value as i64) {
        return code.offset(Gpr::RCX, near);
    }
    code.constant(SCRATCH, value);
    code.lea(Gpr::RCX, Memory { index: Some((SCRATCH, 0)), ..Memory::at(Gpr::RCX, 0) });
}

/// Falls through if `rcx` is `pc`. Otherwise runs what `elsewhere` emits, with `pc` subtracted from `rcx`.
fn expect(code: &mut Code, pc: u64, elsewhere: impl FnOnce(&mut Code)) {
    add_to_rcx(code, pc.wrapping_neg());
    code.skip(JRCXZ, elsewhere);
    code.load(Gpr::RCX, saved_rcx());
}

/// Falls through if the indirect branch under way is headed for `pc`, and otherwise jumps to `chain`.
pub fn landing(out: &mut Output, pc: u64, chain: u64) {
    let stub = out.cold.address();
    expect(&mut out.hot, pc, |code| code.jump(None, stub));
    add_to_rcx(&mut out.cold, pc);
    out.cold.jump(None, chain);
}

/// The end of every chain of landing pads.
pub fn lookup_miss(out: &mut Output) {
    out.hot.store(Memory::context(offset_of!(Context, target)), Gpr::RCX);
    out.hot.load(Gpr::RCX, saved_rcx());
    out.leave(Lane::Hot, 0, ExitKind::Lookup, &[]);
}

impl Emitter<'_> {
    /// Carries out all of the branch but the jump, and leaves its target in `rcx`.
    fn fetch_target(&mut self, step: &Step) {
        let instruction = &step.instruction;
        self.out.hot.store(saved_rcx(), Gpr::RCX);
        self.out.origins.last_mut().expect("the step is marked").borrowed[PLACE] = Gpr::RCX.0;
        if step.action == Action::Return {
            self.out.hot.pop(Gpr::RCX);
            self.out.hot.offset(Gpr::RSP, instruction.stack_pointer_increment() - 8);
        } else if let Some(register) = gpr(instruction.op0_register()) {
            let register = self.readable(register);
            if register != Gpr::RCX {
                self.out.hot.copy(Gpr::RCX, register);
            }
        } else {
            self.with_free_registers(step, |emitter, mut load| {
                load.set_code(Opcode::Mov_r64_rm64);
                load.set_op0_kind(OpKind::Register);
                load.set_op0_register(Register::RCX);
                load.set_op1_kind(OpKind::Memory);
                load.set_has_repne_prefix(false);
                emitter.encode(Lane::Hot, &load);
            });
        }
        if step.action == Action::CallIndirect {
            self.push_return_address(step);
        }
        self.held = Held::Nothing;
    }

    fn look_up(&mut self, lane: Lane) {
        let (displacement, code) = (self.options.lookup_table as i32, self.out.lane(lane));
        code.low16(SCRATCH, Gpr::RCX);
        code.jump_through(Memory { index: Some((SCRATCH, 3)), displacement, ..Memory::default() });
    }

    pub(super) fn go_indirectly(&mut self, step: &Step) {
        self.fetch_target(step);
        if let Some(profile) = self.profile {
            self.out.hot.lea32(SCRATCH, Memory { index: Some((POSITION, 3)), ..Memory::default() });
            self.out.hot.low8(SCRATCH, SCRATCH);
            self.out.hot.store(Memory::at(SCRATCH, profile.target_cells(step.pc)), Gpr::RCX);
        }
        self.look_up(Lane::Hot);
    }

    /// Falls through if the branch is headed where the fragment goes on.
    pub(super) fn go_if_guessed(&mut self, step: &Step) {
        self.fetch_target(step);
        if step.rivals[0] != 0 {
            return self.choose(step);
        }
        let stub = self.out.cold.address();
        expect(&mut self.out.hot, step.onward, |code| code.jump(None, stub));
        add_to_rcx(&mut self.out.cold, step.onward);
        self.out.cold.offset(POSITION, 1 - i32::from(self.ahead));
        self.look_up(Lane::Cold);
    }

    /// The same with rivals. The ways to those stay in the hot lane, between the comparisons and the rest.
    fn choose(&mut self, step: &Step) {
        debug_assert_eq!(self.ahead, 1, "the step ends what has been counted");
        let rivals = step.rivals.into_iter().take_while(|&rival| rival != 0);
        let (mut subtracted, mut skips) = (0_u64, Vec::new());
        for target in core::iter::once(step.onward).chain(rivals) {
            add_to_rcx(&mut self.out.hot, core::mem::replace(&mut subtracted, target).wrapping_sub(target));
            skips.push((target, self.out.hot.begin_skip(JRCXZ)));
        }
        self.out.hot.jump(None, self.out.cold.address());
        add_to_rcx(&mut self.out.cold, subtracted);
        self.look_up(Lane::Cold);
        for (rank, (target, skip)) in skips.into_iter().enumerate().rev() {
            self.out.hot.end_skip(skip);
            self.out.hot.load(Gpr::RCX, saved_rcx());
            if rank > 0 {
                link(self.out, Lane::Hot, None, target, Style::Fast);
            }
        }
    }
}
