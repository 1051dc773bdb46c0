//! Chooses the instructions of a fragment.

use alloc::vec::Vec;

use crate::step::{Action, Step, StepDecoder, is_import_stub};
use crate::{Options, Program, Style};

/// Code past this many conditional branches runs too rarely to be worth translating ahead.
const MAX_BRANCHES: usize = 3;
const MAX_PLAIN_STEPS: usize = 64;

pub fn select(
    decoder: &mut StepDecoder,
    program: &mut impl Program,
    start: u64,
    options: Options,
    steps: &mut Vec<Step>,
) {
    steps.clear();
    let (mut pc, mut branches) = (start, 0);
    while steps.len() < MAX_PLAIN_STEPS {
        let step = next_step(decoder, program, pc);
        if step.hook.is_some() && !steps.is_empty() {
            return;
        }
        let first = steps.first().unwrap_or(&step);
        let joins =
            program.admits(step.instruction.cpuid_features(), steps.is_empty()) && step.volatile == first.volatile;
        if (!joins || step.stops) && !steps.is_empty() {
            return;
        }
        let fast = options.style == Style::Fast && !first.volatile && !first.stops;
        steps.push(step);
        pc = match step.action {
            _ if fast && options.checks && step.defies_inline_check() => return,
            Action::Plain | Action::Nothing | Action::Marker { .. } => step.next_pc(),
            Action::Branch(..) if fast && branches < MAX_BRANCHES => {
                branches += 1;
                step.next_pc()
            }
            // A backward jump closes a loop, whose head should start a fragment of its own.
            Action::Jump(target) if fast && target > step.pc && step.instruction.is_jmp_short_or_near() => target,
            Action::Call(target) if fast && is_import_stub(program, target) => target,
            _ => return,
        };
    }
}

/// The instruction at `pc`, with its hook and its probes.
pub fn next_step(decoder: &mut StepDecoder, program: &mut impl Program, pc: u64) -> Step {
    let mut step = decoder.step(program, pc);
    step.resolve_constant_target(program);
    if program.is_probed() {
        step.hook = program.hook(pc);
        crate::probes::plan(program, &mut step);
    }
    step
}
