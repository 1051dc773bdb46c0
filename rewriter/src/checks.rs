//! Decides which permission checks a fragment needs, and where.
//!
//! A thread loses permissions only inside the engine, and fast code is never resumed in the middle. So a check holds
//! for the rest of the fragment, and one check can serve every access whose address provably lies in its range.
//! Addresses are compared as a symbol plus a constant, modulo 2³² because that is all the shadow sees of them.

use alloc::vec::Vec;

use iced_x86::{Mnemonic, OpKind};

use crate::context::Gpr;
use crate::operand::gpr;
use crate::step::{Action, Step};
use crate::{MAX_STEPS, Operand, Options, Program, Style, Trap};

/// The widest merged range, in the stack and elsewhere. Each 64 bytes cost one more test.
const MAX_STACK_RANGE: i64 = 256;
const MAX_RANGE: i64 = 64;

#[derive(Clone, Copy, Debug)]
pub struct Check {
    /// The step before which the check runs.
    pub at: usize,
    /// The range starts at this operand's address, with the registers as they are at that step.
    pub range: Operand,
    /// It may cover bytes that the program does not go on to touch.
    pub speculative: bool,
    /// It runs once, before the loop that the fragment is.
    pub invariant: bool,
    address: Address,
}

/// An unknown number, named by where it came from, plus a constant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Value {
    symbol: u16,
    offset: i32,
}

type Values = [Value; 16];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Address {
    symbols: (u16, u16, u8, bool),
    offset: i32,
}

impl Address {
    fn of(operand: &Operand, values: &Values) -> Self {
        let value = |register: Option<Gpr>| register.map_or(Value::default(), |register| values[register.index()]);
        let (base, index) = (value(operand.base), value(operand.index));
        Self {
            symbols: (base.symbol, index.symbol, operand.scale, operand.through_fs),
            offset: (operand.displacement as i32).wrapping_add(base.offset).wrapping_add(index.offset << operand.scale),
        }
    }

    /// How far `self` lies after `other`, if that is known.
    fn after(self, other: Self) -> Option<i64> {
        (self.symbols == other.symbols).then(|| self.offset.wrapping_sub(other.offset).into())
    }
}

/// The registers after `step`, which is the `index`th.
fn advance(values: &Values, step: &Step, index: usize) -> Values {
    let mut after = *values;
    for register in (0..16).filter(|register| step.writes >> register & 1 == 1) {
        after[register] = Value { symbol: (16 * (index + 1) + register + 1) as u16, offset: 0 };
    }
    let instruction = &step.instruction;
    let mut set = |into: Gpr, from: Gpr, plus: i32| {
        after[into.index()] = Value { offset: values[from.index()].offset.wrapping_add(plus), ..values[from.index()] };
    };
    let into = gpr(instruction.op0_register()).filter(|_| instruction.op0_register().size() >= 4);
    let immediate = || instruction.try_immediate(1).ok().map(|value| value as i32);
    let pops_rsp = gpr(instruction.op0_register()) == Some(Gpr::RSP);
    match (instruction.mnemonic(), into) {
        (Mnemonic::Pop, _) if pops_rsp => {}
        (Mnemonic::Push | Mnemonic::Pop | Mnemonic::Call, _) => {
            set(Gpr::RSP, Gpr::RSP, instruction.stack_pointer_increment());
        }
        (Mnemonic::Inc, Some(into)) => set(into, into, 1),
        (Mnemonic::Dec, Some(into)) => set(into, into, -1),
        (Mnemonic::Add, Some(into)) if let Some(by) = immediate() => set(into, into, by),
        (Mnemonic::Sub, Some(into)) if let Some(by) = immediate() => set(into, into, by.wrapping_neg()),
        (Mnemonic::Mov | Mnemonic::Movsxd, Some(into)) if instruction.op1_kind() == OpKind::Register => {
            gpr(instruction.op1_register()).into_iter().for_each(|from| set(into, from, 0));
        }
        (Mnemonic::Lea, Some(into)) if gpr(instruction.memory_index()).is_none() => {
            let displacement = instruction.memory_displacement32() as i32;
            gpr(instruction.memory_base()).into_iter().for_each(|from| set(into, from, displacement));
        }
        _ => {}
    }
    after
}

/// Whether `step` jumps back to the start of the fragment.
pub fn closes_loop(step: &Step, steps: &[Step]) -> bool {
    matches!(step.action, Action::Branch(_, target) | Action::Jump(target) if target == steps[0].pc)
}

pub fn plan(program: &mut impl Program, steps: &[Step], options: Options, checks: &mut Vec<Check>) {
    let mut values = [Values::default(); MAX_STEPS as usize + 1];
    values[0] = core::array::from_fn(|register| Value { symbol: register as u16 + 1, offset: 0 });
    let mut block = 0;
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
            let address = Address::of(operand, &values[index]);
            let check = Check { at: index, range: *operand, speculative: false, invariant: false, address };
            if options.style == Style::Exact {
                checks.push(check);
            } else if !checks.iter_mut().rev().any(|earlier| earlier.serve(&check, block, options.merge_checks)) {
                let clobbers_nothing = |&at: &usize| !steps[at].flags_live;
                let hoisted =
                    (block..=index).rev().filter(clobbers_nothing).find_map(|at| check.moved(at, &values[at]));
                checks.push(hoisted.unwrap_or(check));
            }
        }
        values[index + 1] = advance(&values[index], step, index);
        if step.ends_block() {
            block = index + 1;
        }
    }
    if options.style == Style::Fast {
        hoist_invariants(steps, &values, options, checks);
    }
}

/// Moves before the loop the checks whose addresses are the same in every round.
fn hoist_invariants(steps: &[Step], values: &[Values], options: Options, checks: &mut [Check]) {
    let back_edges = || (0..steps.len()).filter(|&index| closes_loop(&steps[index], steps));
    let Some(last_edge) = back_edges().next_back() else { return };
    let first_block_end = steps.iter().position(Step::ends_block).unwrap_or(steps.len());
    for check in checks.iter_mut().filter(|check| check.at <= last_edge) {
        // A branch may guard a wild pointer, whose check would always fail. The stack and globals are never wild.
        let certain = check.at <= first_block_end;
        let tame = options.merge_checks && (check.range.base == Some(Gpr::RSP) || check.range.is_absolute());
        let Some(moved) = check.moved(0, &values[0]).filter(|_| certain || tame) else { continue };
        if back_edges().all(|edge| Address::of(&moved.range, &values[edge]) == moved.address) {
            *check = Check { invariant: true, speculative: check.speculative || !certain, ..moved };
        }
    }
}

impl Check {
    /// The same check at an earlier step, if its registers already determine the address there.
    fn moved(&self, at: usize, values: &Values) -> Option<Self> {
        let distance = self.address.after(Address::of(&self.range, values))?;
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
        let alike = same_block && self.range.writes == later.range.writes && !self.range.is_absolute();
        if !merge || !(in_stack && end - start <= MAX_STACK_RANGE || alike && end - start <= MAX_RANGE) {
            return false;
        }
        self.range.displacement = self.range.displacement.wrapping_add_signed(start);
        self.address.offset = self.address.offset.wrapping_add(start as i32);
        self.range.size = (end - start) as u16;
        self.range.writes |= later.range.writes;
        self.speculative = true;
        true
    }
}
