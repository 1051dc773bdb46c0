//! Decides which permission checks a fragment needs, and where.
//!
//! A thread loses permissions only inside the engine, and fast code is never resumed in the middle. So a check holds
//! for the rest of the fragment, and one check can serve every access whose address provably lies in its range.

use alloc::vec::Vec;

use crate::context::{Gpr, PAGE_OVERHANG};
use crate::step::{Action, Step};
use crate::values::{Address, Values};
use crate::{Operand, Options, Program, Style, Trap};

/// The widest merged range, in the stack and elsewhere. Each 64 bytes cost one more test.
const MAX_STACK_RANGE: i64 = 256;
const MAX_RANGE: i64 = 64;

/// What a check tests. The coarser, the cheaper while it passes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Precision {
    /// The byte for the whole page, which stays in the processor's cache; if that fails, as `Padded`.
    Page,
    /// As many locations as the range could reach at any alignment, rounded up to a run.
    Padded,
    /// The locations of the range and no others.
    Exact,
}

#[derive(Clone, Copy, Debug)]
pub struct Check {
    /// The step before which the check runs.
    pub at: usize,
    /// The range starts at this operand's address, with the registers as they are at that step.
    pub range: Operand,
    pub precision: Precision,
    /// It runs once, before the loop that the fragment is.
    pub invariant: bool,
    address: Address,
}

/// Whether the step at `index` can jump back to the start of the fragment.
fn closes_loop(steps: &[Step], index: usize) -> bool {
    let (step, start) = (&steps[index], steps[0].pc);
    matches!(step.action, Action::Branch(_, target) | Action::CountedBranch(target) if target == start)
        || index + 1 == steps.len() && step.onward == start
}

/// `values` is scratch space.
pub fn plan(
    program: &mut impl Program,
    steps: &[Step],
    options: Options,
    values: &mut Vec<Values>,
    checks: &mut Vec<Check>,
) {
    values.clear();
    values.push(Values::at_entry());
    // Where the basic block starts, and where the stretch starts that is hardly ever left.
    let (mut block, mut stretch) = (0, 0);
    for (index, step) in steps.iter().enumerate() {
        // The engine orders the accesses of the instructions that it carries out.
        let inline = !matches!(step.action, Action::Trap(Trap::Repeat(_) | Trap::SaveState(_) | Trap::RestoreState(_)));
        for operand in step.operands().iter().filter(|_| inline && !step.defies_inline_check()) {
            if operand.is_absolute()
                && !operand.writes
                && program.is_constant(operand.displacement, operand.size.into())
            {
                continue;
            }
            let address = values[index].address(operand);
            let check = Check { at: index, range: *operand, precision: Precision::Exact, invariant: false, address };
            if options.style == Style::Exact {
                checks.push(check);
                continue;
            }
            let check = Check { range: values[index].simplify(*operand), ..check };
            if !checks.iter_mut().rev().any(|earlier| earlier.serve(&check, block, options.merge_checks)) {
                let clobbers_nothing = |&at: &usize| !steps[at].flags_live;
                // Failing that, it goes where the flags are saved anyway.
                let is_guarded = |&at: &usize| at == 0 || checks.iter().any(|earlier| earlier.at == at);
                let places = (stretch..=index).rev();
                let mut places = places.clone().filter(clobbers_nothing).chain(places.filter(is_guarded));
                let hoisted = places.find_map(|at| check.moved(at, &values[at]));
                checks.push(hoisted.unwrap_or(check));
            }
        }
        values.push(values[index].after(step, index));
        if step.ends_block() {
            block = index + 1;
            stretch = if step.exits_rarely && options.merge_checks { stretch } else { block };
        }
    }
    if options.style == Style::Fast {
        hoist_invariants(steps, values, options, checks);
        for check in checks {
            // The permission bytes of the stack and of globals are few, and in the cache anyway.
            let Operand { base, index, size, through_fs, .. } = check.range;
            let roams =
                (base.is_some_and(|base| base != Gpr::RSP) || index.is_some()) && !through_fs && size <= PAGE_OVERHANG;
            check.precision =
                program.precision(steps[check.at].pc).max(if roams { Precision::Page } else { Precision::Padded });
        }
    }
}

/// Moves before the loop the checks whose addresses are the same in every round.
fn hoist_invariants(steps: &[Step], values: &[Values], options: Options, checks: &mut [Check]) {
    let back_edges = || (0..steps.len()).filter(|&index| closes_loop(steps, index));
    let Some(last_edge) = back_edges().next_back() else { return };
    let first_end = |ends: fn(&Step) -> bool| steps.iter().position(ends).unwrap_or(steps.len());
    let (first_block_end, first_stretch_end) =
        (first_end(Step::ends_block), first_end(|step| step.ends_block() && !step.exits_rarely));
    for check in checks.iter_mut().filter(|check| check.at <= last_edge) {
        // A branch may guard a wild pointer, whose check would always fail. The stack and globals are never wild.
        let certain = check.at <= first_block_end;
        let is_fixed = check.range.base == Some(Gpr::RSP) || check.range.is_absolute();
        let tame = options.merge_checks && (is_fixed || check.at <= first_stretch_end);
        let Some(moved) = check.moved(0, &values[0]).filter(|_| certain || tame) else { continue };
        if back_edges().all(|edge| values[edge + 1].address(&moved.range) == moved.address) {
            *check = Check { invariant: true, ..moved };
        }
    }
}

impl Check {
    /// The same check at an earlier step, if its registers already determine the address there.
    fn moved(&self, at: usize, values: &Values) -> Option<Self> {
        let distance = self.address.after(values.address(&self.range))?;
        let displacement = self.range.displacement.wrapping_add_signed(distance);
        Some(Self { at, range: Operand { displacement, ..self.range }, ..*self })
    }

    /// Makes this check cover `later` too, if that is sound and cheap. `block` is where the later one's block starts.
    fn serve(&mut self, later: &Self, block: usize, merge: bool) -> bool {
        let Some(distance) = later.address.after(self.address) else { return false };
        let (start, end) = (distance.min(0), (distance + i64::from(later.range.size)).max(self.range.size.into()));
        let covered = end - start == self.range.size.into();
        if covered && (self.range.writes || !later.range.writes) {
            return true;
        }
        let same_block = self.at >= block;
        if covered && same_block && later.range.size == self.range.size {
            // A load and then a store of the same bytes. If the check fails, exact code asks for each in turn.
            self.range.writes = true;
            return true;
        }
        let in_stack =
            [self, later].iter().any(|check| check.range.base == Some(Gpr::RSP) && check.range.index.is_none());
        let alike = self.range.writes == later.range.writes && !self.range.is_absolute();
        if !merge || !(in_stack && end - start <= MAX_STACK_RANGE || alike && end - start <= MAX_RANGE) {
            return false;
        }
        self.range.displacement = self.range.displacement.wrapping_add_signed(start);
        self.address.offset = self.address.offset.wrapping_add(start as i32);
        self.range.size = (end - start) as u16;
        self.range.writes |= later.range.writes;
        true
    }
}
