//! Which flags and registers instrumentation may clobber.
//!
//! No calling convention is assumed for flags: hand-written code passes them through returns and indirect jumps.
//! Where the code ahead cannot be seen, they are live.

use iced_x86::{FlowControl, Instruction};

use crate::Program;
use crate::context::{Gpr, POSITION, SCRATCH};
use crate::step::{self, Action, STATUS_FLAGS, Step, flags_killed, flags_read};

/// How many instructions beyond the fragment are read to learn whether flags are dead there.
const LOOKAHEAD: u32 = 24;

const CLOBBERABLE: u16 = !(Gpr::RSP.bit() | POSITION.bit() | SCRATCH.bit());

/// Sets `flags_live` and `dead` in each step.
pub fn analyse(program: &mut impl Program, steps: &mut [Step]) {
    if program.keeps_dead_values() {
        return;
    }
    let mut overwritten = 0;
    // `None` stands for whatever follows the fragment, which is only looked up if it matters.
    let mut live_after: Option<u32> = None;
    for step in steps.iter_mut().rev() {
        let killed =
            if matches!(step.action, Action::Marker { .. }) { STATUS_FLAGS } else { flags_killed(&step.instruction) };
        let mut beyond = |pc| live_at(program, pc, STATUS_FLAGS & !killed, &mut { LOOKAHEAD });
        let after = match step.action {
            // The bytes ahead may change, and the engine may show the flags to a signal handler.
            _ if step.volatile => STATUS_FLAGS,
            Action::Trap(_) | Action::Undefined | Action::Return | Action::JumpIndirect | Action::CallIndirect => {
                STATUS_FLAGS
            }
            Action::Branch(_, target) | Action::CountedBranch(target) => {
                live_after.unwrap_or_else(|| beyond(step.onward)) | beyond(target)
            }
            _ => live_after.unwrap_or_else(|| beyond(step.onward)),
        };
        let live = (after & !killed | flags_read(&step.instruction)) & STATUS_FLAGS;
        live_after = Some(live);
        step.flags_live = live != 0 || step.volatile || matches!(step.action, Action::Trap(_));

        // A fault handler may go on anywhere, so every register is live where a fault can happen.
        let all_live = step.ends_block() || step.volatile || step.may_fault();
        overwritten = if all_live { 0 } else { (overwritten | step.writes) & !step.reads };
        step.dead = overwritten & CLOBBERABLE;
    }
}

/// Which of the flags in `undecided` the code at `pc` may read.
fn live_at(program: &mut impl Program, mut pc: u64, mut undecided: u32, budget: &mut u32) -> u32 {
    let mut live = 0;
    while undecided != 0 && *budget > 0 {
        *budget -= 1;
        let Some(instruction) = stable_instruction(program, pc) else { break };
        live |= undecided & flags_read(&instruction);
        undecided &= !(live | flags_killed(&instruction));
        pc = match instruction.flow_control() {
            FlowControl::Next => instruction.next_ip(),
            FlowControl::UnconditionalBranch => instruction.near_branch_target(),
            FlowControl::Call if instruction.is_call_near() => instruction.near_branch_target(),
            FlowControl::ConditionalBranch => {
                live |= live_at(program, instruction.near_branch_target(), undecided, budget);
                instruction.next_ip()
            }
            FlowControl::IndirectBranch | FlowControl::IndirectCall if instruction.is_ip_rel_memory_operand() => {
                let near = instruction.is_jmp_near_indirect() || instruction.is_call_near_indirect();
                let pointer =
                    Some(instruction.ip_rel_memory_address()).filter(|_| near && !instruction.has_segment_prefix());
                let Some(target) = pointer.and_then(|pointer| program.constant_word(pointer)) else { break };
                target
            }
            _ => break,
        };
    }
    live | undecided
}

fn stable_instruction(program: &mut impl Program, pc: u64) -> Option<Instruction> {
    let fetched = program.fetch(pc);
    step::decode(&fetched, pc).ok().filter(|_| !fetched.volatile)
}
