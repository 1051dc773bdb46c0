//! Chooses the instructions of a hot fragment: the path that the profile says is likeliest.
//!
//! Every jump on the path saves a test of the position, and lets checks and counts serve for longer. Paths are as long
//! in a program with much code: shorter ones there gain x264 8%, and cost Python more than that.

use alloc::vec::Vec;

use crate::assembler::Condition;
use crate::profile::{Guess, Profile};
use crate::step::{Action, Step, StepDecoder};
use crate::values::{Address, Values};
use crate::{MAX_STEPS, Options, Program};

/// Out of 256. A path that is followed to its end less often than this is not worth its copy of the code.
const LEAST_SHARE: u32 = 24;
/// An exit that is taken less often than this mends the position itself, so that the path need not count before it.
const RARE: u32 = 32;
/// A loop is unrolled while it stays within this many steps and rounds.
const UNROLLED_STEPS: usize = 48;
const UNROLLED_ROUNDS: usize = 4;

/// A call on the path that has not returned yet.
struct Frame {
    returns_to: u64,
    /// Where its return address is, as long as nothing can have overwritten that.
    slot: Option<Address>,
}

pub fn select(
    decoder: &mut StepDecoder,
    program: &mut impl Program,
    profile: &Profile,
    (start, options): (u64, Options),
    steps: &mut Vec<Step>,
) {
    steps.clear();
    let (mut pc, mut share, mut values) = (start, 256, Values::at_entry());
    let (mut frames, mut rounds) = (Vec::<Frame>::new(), 1);
    while (steps.len() as u64) < MAX_STEPS && share >= LEAST_SHARE {
        let mut step = crate::select::next_step(decoder, program, pc);
        let joins =
            program.admits(step.instruction.cpuid_features(), steps.is_empty()) && !step.volatile && !step.stops;
        if (!joins || step.hook.is_some()) && !steps.is_empty() {
            break;
        }
        let goes_on = !(step.volatile || options.checks && step.defies_inline_check());
        let is_known = |target: u64| target == pc || steps.iter().any(|earlier| earlier.pc == target);
        let goes_on = goes_on
            && match step.action {
                Action::Plain | Action::Nothing | Action::Marker { .. } | Action::Call(_) => true,
                Action::Jump(target) => target > step.pc || target == start || !is_known(target),
                Action::Branch(_, target)
                    if target <= pc
                        && is_known(target)
                        && let Some(trips) = profile.fixed_trips(pc).filter(|_| target != start) =>
                {
                    // A loop that always makes the same few rounds is written out, and the path goes on behind it.
                    let made = steps.iter().filter(|earlier| earlier.pc == pc).count() + 1;
                    step.exits_rarely = true;
                    if made % trips != 0 {
                        step.invert();
                    }
                    true
                }
                Action::Branch(_, target) => profile.taken(pc).is_some_and(|taken| {
                    // The head of another loop starts a fragment of its own.
                    let is_long_loop = target <= pc && (is_known(target) || taken > 256 - RARE && frames.is_empty());
                    let follows = taken > 128 && (target == start || !is_long_loop);
                    let stays = if follows { taken } else { 256 - taken };
                    step.exits_rarely = 256 - stays < RARE;
                    share = share * stays / 256;
                    if follows {
                        step.invert();
                    }
                    true
                }),
                Action::Return | Action::JumpIndirect | Action::CallIndirect => {
                    predict(&mut step, &mut frames, &values, profile)
                        .inspect(|stays| share = share * stays / 256)
                        .is_some()
                }
                _ => false,
            };
        follow_stores(&step, &mut frames, &values);
        values = values.after(&step, steps.len());
        pc = step.onward;
        steps.push(step);
        if !goes_on {
            return;
        }
        if pc == start {
            rounds += 1;
            // Rounds that hardly ever run would widen the merged checks for nothing.
            if rounds > UNROLLED_ROUNDS || share < 192 || steps.len() * rounds / (rounds - 1) > UNROLLED_STEPS {
                break;
            }
            share = 256;
        }
    }
    // A branch at the very end jumps to where the path goes, and falls through to the rest.
    if let Some(last) =
        steps.last_mut().filter(|last| last.onward != last.next_pc() && matches!(last.action, Action::Branch(..)))
    {
        last.invert();
    }
    if let Some(last) = steps.last_mut() {
        last.exits_rarely = false;
    }
}

/// Decides where the indirect branch of `step` is expected to go, and returns how often in 256 times it will.
fn predict(step: &mut Step, frames: &mut Vec<Frame>, values: &Values, profile: &Profile) -> Option<u32> {
    let frame = (step.action == Action::Return).then(|| frames.pop()).flatten();
    let certain = frame.as_ref().map(|frame| Guess { targets: [frame.returns_to, 0, 0], share: 256 });
    let Guess { targets: [target, rivals @ ..], share } = certain.or_else(|| profile.guess(step.pc))?;
    // Symbols agree modulo 2³² only, and no code moves its stack by a multiple of 4 GiB between a call and its return.
    if frame.and_then(|frame| frame.slot) == step.operands().first().map(|slot| values.address(slot))
        && step.action == Action::Return
    {
        step.settle(Action::KnownReturn, target);
    } else {
        (step.onward, step.rivals, step.is_guessed) = (target, rivals, true);
        step.exits_rarely = 256 - share < RARE && rivals[0] == 0;
    }
    Some(share)
}

/// Notes the return address that `step` pushes, and gives up on those that it might overwrite.
fn follow_stores(step: &Step, frames: &mut Vec<Frame>, values: &Values) {
    for store in step.operands().iter().filter(|operand| operand.writes) {
        let address = values.address(store);
        let misses = |slot: &Address| {
            let distance = slot.after(address).filter(|_| !step.defies_inline_check());
            distance.is_some_and(|distance| distance <= -8 || distance >= store.size.into())
        };
        frames.iter_mut().for_each(|frame| frame.slot = frame.slot.filter(misses));
        if matches!(step.action, Action::Call(_) | Action::CallIndirect) {
            frames.push(Frame { returns_to: step.next_pc(), slot: Some(address) });
        }
    }
}

impl Step {
    /// Swaps the two ways of a conditional branch.
    fn invert(&mut self) {
        if let Action::Branch(Condition(condition), target) = self.action {
            (self.action, self.onward) = (Action::Branch(Condition(condition ^ 1), self.onward), target);
        }
    }
}
