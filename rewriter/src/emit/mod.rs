//! Writes out a fragment: for each step its guards, the count, and the instruction.

mod control;
mod guard;
mod indirect;
mod probe;
mod rename;
mod staging;
mod streaming;

use core::mem::offset_of;

use iced_x86::Encoder;

pub use control::link;
pub use indirect::{landing, lookup_miss};

use crate::assembler::{Code, Memory};
use crate::checks::Check;
use crate::context::{Context, Gpr, POSITION, SCRATCH};
use crate::step::{Action, Step};
use crate::{Exit, ExitKind, Operand, Options, Origin, Output, Profile, Style, Tier};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Hot,
    Cold,
}

/// What `SCRATCH` is known to hold, so that it need not be loaded again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Held {
    Nothing,
    /// The program's value of a taken register.
    Register(Gpr),
    Address(u64),
    /// `Context::samples`.
    Samples,
}

struct Emitter<'a> {
    out: &'a mut Output,
    encoder: &'a mut Encoder,
    steps: &'a [Step],
    checks: &'a [Check],
    options: Options,
    /// Where to keep counts, if the fragment does.
    profile: Option<&'static Profile>,
    held: Held,
    /// How many steps from the current one on `POSITION` has already counted.
    ahead: u8,
    /// Where a jump back to the fragment's own start goes: past the invariant checks.
    loop_head: u64,
    probing: probe::Probing,
}

pub fn fragment(
    out: &mut Output,
    encoder: &mut Encoder,
    steps: &[Step],
    checks: &[Check],
    options: Options,
    tier: Tier,
) {
    let profile = if let Tier::Counting(profile) = tier { Some(profile) } else { None };
    out.entry = out.hot.address();
    if steps[0].stops {
        out.leave(Lane::Hot, steps[0].pc, ExitKind::Stop, &[]);
        let last = out.exits.len() - 1;
        out.exits[last].resume = out.hot.address() as u32;
    }
    let probing = probe::Probing::default();
    let mut emitter =
        Emitter { out, encoder, steps, checks, options, profile, held: Held::Nothing, ahead: 0, loop_head: 0, probing };
    emitter.begin_probing();
    for (index, step) in steps.iter().enumerate() {
        match options.style {
            Style::Fast if options.checks && step.defies_inline_check() => return emitter.hand_over(index),
            Style::Fast => emitter.fast_guards(index),
            Style::Exact => emitter.exact_guards(index),
        }
        emitter.count(index);
        emitter.perform(index);
        emitter.ahead = emitter.ahead.saturating_sub(1);
    }
}

/// Where the program's value of a taken register lives.
fn home(register: Gpr) -> Memory {
    Memory::context(offset_of!(Context, taken) + if register == SCRATCH { 8 } else { 0 })
}

fn is_taken(register: Gpr) -> bool {
    register == POSITION || register == SCRATCH
}

impl Output {
    fn lane(&mut self, lane: Lane) -> &mut Code {
        match lane {
            Lane::Hot => &mut self.hot,
            Lane::Cold => &mut self.cold,
        }
    }

    /// Emits a jump to the engine, and returns the exit for the caller to complete.
    fn leave(&mut self, lane: Lane, pc: u64, kind: ExitKind, operands: &[Operand]) -> &mut Exit {
        let index = self.placement.first_exit + self.exits.len() as u32;
        self.lane(lane).constant(SCRATCH, index.into());
        self.lane(lane).jump_through(Memory::context(offset_of!(Context, exit_routine)));
        let first_operand = self.placement.first_operand + self.operands.len() as u32;
        self.operands.extend_from_slice(operands);
        self.exits.push_mut(Exit { pc, kind, resume: 0, first_operand, operand_count: operands.len() as u8, length: 0 })
    }
}

impl Emitter<'_> {
    /// Counts the basic block that starts at `index`, unless it has been. Exact code counts each step by itself.
    fn count(&mut self, index: usize) {
        if self.ahead > 0 {
            return;
        }
        for step in &self.steps[index..] {
            let left_to_exact_code =
                self.options.style == Style::Fast && self.options.checks && step.defies_inline_check();
            if matches!(step.action, Action::Trap(_)) || left_to_exact_code {
                break;
            }
            self.ahead += 1;
            if step.ends_block() && !step.exits_rarely || self.options.style == Style::Exact {
                break;
            }
        }
        self.out.hot.offset(POSITION, self.ahead.into());
    }

    /// Leaves the step at `index` to exact code.
    fn hand_over(&mut self, index: usize) {
        link(self.out, Lane::Hot, None, self.steps[index].pc, Style::Exact);
    }

    /// Notes that the code from here on belongs to `step`, in case it faults.
    fn mark(&mut self, step: &Step) {
        let (code, borrowed) = (self.out.hot.address() as u32, [Origin::NOT_BORROWED; 2]);
        self.out.origins.push(Origin { pc: step.pc, code, ahead: self.ahead, borrowed });
    }
}
