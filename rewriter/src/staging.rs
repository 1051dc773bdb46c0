//! Staged code: every instruction works on copies of its memory operands, which the engine makes and stores back.
//!
//! Looking at memory before or after an instruction does not tell what the instruction saw, unless a lock keeps other
//! threads out. A copy does: the engine's one load is the program's load, and its one store the program's store.
//!
//! Each instruction with a memory operand, and each fence, first leaves with `ExitKind::Miss`.

use iced_x86::{Code, Instruction, Mnemonic, OpKind, Register};

use crate::context::Gpr;
use crate::operand::gpr;
use crate::step::{Action, Step};
use crate::{Indexing, Leak, Operand, Program, Route};

/// Turns the operands of `steps` towards their copies.
pub(crate) fn redirect(program: &mut impl Program, steps: &mut [Step]) {
    for step in steps {
        step.staged = true;
        // The engine stages the operands of the instructions that it carries out.
        if matches!(step.action, Action::Trap(_)) {
            continue;
        }
        let original = step.instruction;
        let (mut redirected, mut named) = (original, original.op_kinds().any(|kind| kind == OpKind::Memory));
        step.retain_operands(|operand| {
            let is_named = named
                && operand.indexing != Indexing::LowByte
                && (operand.base, operand.index) == (gpr(original.memory_base()), gpr(original.memory_index()));
            named &= !is_named;
            if operand.is_absolute()
                && !operand.writes
                && program.is_constant(operand.displacement, operand.size.into())
            {
                return false;
            }
            operand.route = match operand.indexing {
                _ if !is_named => Route::Base(leak(&original, operand)),
                Indexing::Lanes { .. } => Route::Lanes(index_by_spare(&mut redirected)),
                _ => {
                    point_at_copy(&mut redirected, operand.narrow);
                    Route::Pointer
                }
            };
            true
        });
        step.instruction = redirected;
        step.gather_index = original.memory_index();
    }
}

impl Step {
    /// Whether the operand that the instruction names has been turned to `Context::staged_operand`.
    pub(crate) fn names_copy(&self) -> bool {
        self.staged && self.instruction.is_ip_rel_memory_operand() && self.has_route(|route| route == Route::Pointer)
    }

    /// Whether the instruction is a gather or scatter whose index has been replaced.
    pub(crate) fn staged_lanes(&self) -> bool {
        self.has_route(|route| matches!(route, Route::Lanes(_)))
    }

    fn has_route(&self, wanted: impl Fn(Route) -> bool) -> bool {
        self.operands().iter().any(|operand| wanted(operand.route))
    }
}

/// Whether the stores before `instruction` must have left the thread when it is over.
pub(crate) fn is_fence(instruction: &Instruction) -> bool {
    matches!(instruction.mnemonic(), Mnemonic::Mfence | Mnemonic::Sfence | Mnemonic::Serialize)
}

fn leak(instruction: &Instruction, operand: &Operand) -> Leak {
    let names_rsp = instruction.op0_kind() == OpKind::Register && gpr(instruction.op0_register()) == Some(Gpr::RSP);
    match instruction.mnemonic() {
        Mnemonic::Push if names_rsp => Leak::Pushed,
        Mnemonic::Pop if names_rsp => Leak::Overwritten,
        Mnemonic::Call if names_rsp => Leak::Called,
        Mnemonic::Leave => Leak::Left,
        Mnemonic::Enter if operand.writes => Leak::Entered { nested: !instruction.immediate8_2nd().is_multiple_of(32) },
        Mnemonic::Enter => Leak::OuterFrame,
        _ => Leak::None,
    }
}

fn clear_address(instruction: &mut Instruction) {
    instruction.set_segment_prefix(Register::None);
    instruction.set_memory_base(Register::None);
    instruction.set_memory_index_scale(1);
    instruction.set_memory_displacement64(0);
}

/// Makes the operand relative to `rip`, because such a one gets its address from a register when it is emitted.
fn point_at_copy(instruction: &mut Instruction, narrow: bool) {
    instruction.set_code(match instruction.code() {
        Code::Mov_AL_moffs8 => Code::Mov_r8_rm8,
        Code::Mov_AX_moffs16 => Code::Mov_r16_rm16,
        Code::Mov_EAX_moffs32 => Code::Mov_r32_rm32,
        Code::Mov_RAX_moffs64 => Code::Mov_r64_rm64,
        Code::Mov_moffs8_AL => Code::Mov_rm8_r8,
        Code::Mov_moffs16_AX => Code::Mov_rm16_r16,
        Code::Mov_moffs32_EAX => Code::Mov_rm32_r32,
        Code::Mov_moffs64_RAX => Code::Mov_rm64_r64,
        other => other,
    });
    clear_address(instruction);
    instruction.set_memory_index(Register::None);
    instruction.set_memory_base(if narrow { Register::EIP } else { Register::RIP });
}

/// Has a gather or scatter take whole addresses from a vector register that it does not use, and returns its number.
fn index_by_spare(instruction: &mut Instruction) -> u8 {
    let index = instruction.memory_index();
    let is_used = |number: usize| {
        let mut named = (0..instruction.op_count()).map(|operand| instruction.op_register(operand));
        named.any(|register| register.is_vector_register() && register.number() == number)
    };
    let spare = (0..3).find(|&number| !is_used(number)).expect("a gather names two vector registers besides its index");
    clear_address(instruction);
    instruction.set_memory_displ_size(8);
    instruction.set_memory_index(index.base() + spare as u32);
    spare as u8
}
