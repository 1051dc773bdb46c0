//! The code before an instruction: has the thread to stop, may it touch this memory, is the instruction still the same?

use alloc::vec::Vec;
use core::mem::offset_of;

use iced_x86::{Code as Opcode, Instruction, MemoryOperand, Register};

use super::{Emitter, Held, Lane, home, is_taken, link};
use crate::assembler::{Code, Condition, Memory};
use crate::checks::Check;
use crate::context::{Context, Gpr, LOCATION_SHIFT, PAGE_SHIFT, PAGES_OFFSET, POSITION, RUNS, SCRATCH, SHADOW_OFFSET};
use crate::profile::HEAT_STEP;
use crate::step::Step;
use crate::{ExitKind, Indexing, Operand, Precision, Style};

const SPILL: usize = offset_of!(Context, spill);

/// Keeps live flags in `rax` for the length of a guard.
#[derive(Clone, Copy)]
struct SavedFlags {
    saved: bool,
    spilled: bool,
}

impl SavedFlags {
    fn before(step: &Step, code: &mut Code) -> Self {
        let flags = Self { saved: step.flags_live, spilled: step.flags_live && step.dead & Gpr::RAX.bit() == 0 };
        if flags.spilled {
            code.store(Memory::context(SPILL), Gpr::RAX);
        }
        if flags.saved {
            code.flags_to_rax();
        }
        flags
    }

    fn restore(self, code: &mut Code) {
        if self.saved {
            code.flags_from_rax();
        }
        if self.spilled {
            code.load(Gpr::RAX, Memory::context(SPILL));
        }
    }

    /// Where the program's value of `register` is, if not in the register.
    fn displaced(self, register: Gpr) -> Option<Memory> {
        match register {
            Gpr::RAX if self.saved => Some(Memory::context(SPILL)),
            _ => is_taken(register).then(|| home(register)),
        }
    }
}

impl Emitter<'_> {
    pub(super) fn fast_guards(&mut self, index: usize) {
        let all = self.checks;
        if index == 0 {
            self.fall_back_unless(index, false, all.iter().filter(|check| check.invariant));
            (self.loop_head, self.held) = (self.out.hot.address(), self.held_at_loop_head());
        }
        self.fall_back_unless(index, index == 0, all.iter().filter(|check| check.at == index && !check.invariant));
    }

    /// Jumps to exact code unless all `checks` pass and, with `poll`, the whole fragment may run.
    fn fall_back_unless<'c>(&mut self, index: usize, poll: bool, checks: impl Iterator<Item = &'c Check> + Clone) {
        let step = &self.steps[index];
        if !poll && checks.clone().next().is_none() {
            return;
        }
        // A hoisted check reads registers that the step itself does not.
        let read = |register: Option<Gpr>| register.map_or(0, Gpr::bit);
        let needed = checks.clone().fold(0, |set, check| set | read(check.range.base) | read(check.range.index));
        let mut step = *step;
        step.dead &= !needed;
        let step = &step;
        let flags = SavedFlags::before(step, &mut self.out.hot);

        let counted = self.out.cold.address();
        if checks.clone().next().is_some() {
            self.out.cold.decrement32(Memory::context(offset_of!(Context, misses_left)));
            let skip = self.out.cold.begin_skip(0x70 | Condition::NOT_EQUAL.0);
            self.unwind(flags);
            let ranges: Vec<_> = checks.clone().map(|check| check.range).collect();
            self.give_up(step, ExitKind::Futile, &ranges);
            self.out.cold.end_skip(skip);
        }
        let plain = self.out.cold.address();
        self.unwind(flags);
        link(self.out, Lane::Cold, None, step.pc, Style::Exact);

        if poll {
            self.out.hot.compare(POSITION, Memory::context(offset_of!(Context, slow_at)));
            self.out.hot.jump(Some(Condition::ABOVE_OR_EQUAL), plain);
            if let Some(profile) = self.profile {
                self.out.hot.add_constant32(
                    Memory { displacement: profile.heat_cell(step.pc), ..Memory::default() },
                    HEAT_STEP,
                );
                self.out.hot.jump(Some(Condition::CARRY), self.out.cold.address());
                self.unwind(flags);
                self.out.leave(Lane::Cold, step.pc, ExitKind::Hot, &[]);
            }
        }
        for check in checks {
            match check.precision {
                Precision::Page => self.test_page(step, &check.range, flags, counted),
                precision => self.test_permission(step, &check.range, precision == Precision::Exact, flags, counted),
            }
        }
        flags.restore(&mut self.out.hot);
    }

    /// Cold code that asks the engine to translate this fragment again.
    fn give_up(&mut self, step: &Step, kind: ExitKind, ranges: &[Operand]) {
        let operands: Vec<_> = ranges.iter().copied().chain([Operand::absolute(self.steps[0].pc, 0)]).collect();
        self.out.leave(Lane::Cold, step.pc, kind, &operands);
    }

    /// Cold code that makes the flags and the position exact for the current step.
    fn unwind(&mut self, flags: SavedFlags) {
        flags.restore(&mut self.out.cold);
        self.out.cold.offset(POSITION, -i32::from(self.ahead));
    }

    pub(super) fn exact_guards(&mut self, index: usize) {
        let step = &self.steps[index];
        let start = self.out.hot.address() as u32;
        self.held = Held::Nothing;
        if step.volatile && self.options.checks {
            // The operands of an instruction that is no longer there must not be taken for the program's.
            self.verify_bytes(step);
        }
        let flags = SavedFlags::before(step, &mut self.out.hot);
        self.out.hot.compare(POSITION, Memory::context(offset_of!(Context, stop_at)));
        self.out.hot.jump(Some(Condition::ABOVE_OR_EQUAL), self.out.cold.address());
        self.unwind(flags);
        self.out.leave(Lane::Cold, step.pc, ExitKind::Stop, &[]).resume = start;

        if step.staged {
            flags.restore(&mut self.out.hot);
            return self.ask_for_copies(step);
        }
        let miss = self.options.checks.then(|| self.exact_checks(index, flags)).flatten();
        flags.restore(&mut self.out.hot);
        self.held = Held::Nothing;
        if let Some(miss) = miss {
            self.out.exits[miss].resume = self.out.hot.address() as u32;
        }
        if step.volatile {
            self.verify_bytes(step);
        }
    }

    /// Returns the index of the exit that a failed check takes, if the step needs any.
    fn exact_checks(&mut self, index: usize, flags: SavedFlags) -> Option<usize> {
        let step = &self.steps[index];
        let mut operands = [Operand::default(); 3];
        let mut count = 0;
        let planned = self.checks.iter().filter(|check| check.at == index).map(|check| check.range);
        let unplanned = step.operands().iter().copied().filter(|_| step.defies_inline_check());
        // Fetching an instruction that another thread may rewrite is a load like any other.
        let fetch = step.volatile.then(|| Operand::absolute(step.pc, step.length));
        for operand in planned.chain(unplanned).chain(fetch) {
            operands[count] = operand;
            count += 1;
        }
        let operands = operands.get(..count).filter(|operands| !operands.is_empty())?;
        let stub = self.out.cold.address();
        self.unwind(flags);
        if matches!(operands[0].indexing, Indexing::Lanes { .. }) {
            self.store_lanes(Lane::Cold, step.instruction.memory_index());
        }
        self.out.leave(Lane::Cold, step.pc, ExitKind::Miss, operands);
        if step.defies_inline_check() {
            self.out.hot.jump(None, stub);
        } else {
            operands.iter().for_each(|operand| self.test_permission(step, operand, true, flags, stub));
        }
        Some(self.out.exits.len() - 1)
    }

    pub(super) fn store_lanes(&mut self, lane: Lane, indices: Register) {
        let opcode = match indices.size() {
            16 if indices.number() < 16 => Opcode::VEX_Vmovups_xmmm128_xmm,
            32 if indices.number() < 16 => Opcode::VEX_Vmovups_ymmm256_ymm,
            16 => Opcode::EVEX_Vmovups_xmmm128_k1z_xmm,
            32 => Opcode::EVEX_Vmovups_ymmm256_k1z_ymm,
            _ => Opcode::EVEX_Vmovups_zmmm512_k1z_zmm,
        };
        let lanes = offset_of!(Context, lanes) as i64;
        let memory = MemoryOperand::new(Register::None, Register::None, 1, lanes, 8, false, Register::GS);
        self.encode(lane, &Instruction::with2(opcode, memory, indices).expect("a vector store is valid"));
    }

    /// Leaves if the instruction in memory is no longer the one that was translated.
    fn verify_bytes(&mut self, step: &Step) {
        self.mark(step);
        self.out.hot.constant(SCRATCH, step.pc);
        self.compare_with_scratch(step);
    }

    /// The same for the bytes that `SCRATCH` points to.
    pub(super) fn compare_with_scratch(&mut self, step: &Step) {
        let flags = SavedFlags::before(step, &mut self.out.hot);
        let stub = self.out.cold.address();
        self.unwind(flags);
        self.give_up(step, ExitKind::Stale, &[]);
        let width = if step.length < 4 { 1 } else { 4 };
        for start in (0..step.length).step_by(width).map(|start| start.min(step.length - width)) {
            self.out.hot.compare_bytes(Memory::at(SCRATCH, start as i32), &step.bytes[start..start + width]);
            self.out.hot.jump(Some(Condition::NOT_EQUAL), stub);
        }
        flags.restore(&mut self.out.hot);
    }

    /// Tests the byte for the page of `range`. If that fails, cold code tests the locations and comes back.
    fn test_page(&mut self, step: &Step, range: &Operand, flags: SavedFlags, miss: u64) {
        let register = self.low_address(step, range, flags);
        self.out.hot.shift_right32(register, PAGE_SHIFT as u8);
        self.out.hot.test_byte(
            Memory { base: Some(register), ..Memory::context(PAGES_OFFSET) },
            if range.writes { 0x10 } else { 1 },
        );
        self.out.hot.jump(Some(Condition::EQUAL), self.out.cold.address());
        let back = self.out.hot.address();

        self.out.cold.decrement32(Memory::context(offset_of!(Context, page_misses_left)));
        let has_misses_left = self.out.cold.begin_skip(0x70 | Condition::NOT_EQUAL.0);
        self.unwind(flags);
        self.give_up(step, ExitKind::Divided, &[]);
        self.out.cold.end_skip(has_misses_left);
        core::mem::swap(&mut self.out.hot, &mut self.out.cold);
        self.test_permission(step, range, false, flags, miss);
        core::mem::swap(&mut self.out.hot, &mut self.out.cold);
        self.out.cold.jump(None, back);
    }

    /// Jumps to `miss` unless the slot holds all of `range`. Unless `precise`, it may ask for more.
    fn test_permission(&mut self, step: &Step, range: &Operand, precise: bool, flags: SavedFlags, miss: u64) {
        const LOCATION: u64 = 1 << LOCATION_SHIFT;
        let mut shadow = Memory::context(SHADOW_OFFSET);
        let mut misalignment = if precise { 0 } else { LOCATION - 1 };
        if range.is_absolute() {
            shadow.displacement += (range.displacement as u32 >> LOCATION_SHIFT) as i32;
            misalignment = range.displacement % LOCATION;
        } else {
            let register = self.low_address(step, range, flags);
            self.out.hot.shift_right32(register, LOCATION_SHIFT as u8);
            shadow.base = Some(register);
        }
        let locations = (misalignment + u64::from(range.size)).div_ceil(LOCATION);
        let longest = RUNS.iter().rposition(|&run| run <= locations).unwrap_or(0);
        // A range that is not aligned may reach into one location more, so its last run is found from its last byte.
        let has_tail = precise && range.size > 1 && !range.is_absolute();
        let head = if has_tail { locations + 1 - RUNS[longest] } else { locations };
        let covering = |rest: u64| RUNS.iter().position(|&run| run >= rest).filter(|_| !precise);
        let bit = |run: usize| 1 << run << if range.writes { 4 } else { 0 };
        let mut tested = 0;
        while tested < head {
            // A precise check's last run overlaps the one before, so as to end with the range.
            let run = covering(head - tested).unwrap_or(longest);
            let start = if precise { tested.min(locations - RUNS[run]) } else { tested };
            self.out.hot.test_byte(Memory { displacement: shadow.displacement + start as i32, ..shadow }, bit(run));
            self.out.hot.jump(Some(Condition::EQUAL), miss);
            tested = start + RUNS[run];
        }
        if has_tail {
            let back = LOCATION * (RUNS[longest] - 1);
            let displacement = range.displacement.wrapping_add(u64::from(range.size) - 1 - back);
            let register = self.low_address(step, &Operand { displacement, ..*range }, flags);
            self.out.hot.shift_right32(register, LOCATION_SHIFT as u8);
            self.out.hot.test_byte(Memory { base: Some(register), ..Memory::context(SHADOW_OFFSET) }, bit(longest));
            self.out.hot.jump(Some(Condition::EQUAL), miss);
        }
    }

    /// Puts the low 32 bits of the address of `range` into a free register, and returns that.
    fn low_address(&mut self, step: &Step, range: &Operand, flags: SavedFlags) -> Gpr {
        // A dead register saves loading `SCRATCH` again.
        let spare = step.dead & !if flags.saved { Gpr::RAX.bit() } else { 0 };
        let keep = self.held != Held::Nothing && spare != 0;
        let into = if keep { Gpr(spare.trailing_zeros() as u8) } else { SCRATCH };
        let held = self.held;
        let in_register = |register: Gpr| match flags.displaced(register) {
            None => Ok(register),
            Some(_) if held == Held::Register(register) => Ok(SCRATCH),
            Some(place) => Err(place),
        };
        let (mut base, mut index) = (range.base.map(in_register), range.index.map(in_register));
        let mut later = None;
        if let Some(Err(place)) = index {
            if into == SCRATCH && base == Some(Ok(SCRATCH)) {
                base = range.base.and_then(|base| flags.displaced(base)).map(Err);
            }
            self.out.hot.load32(into, place);
            index = Some(Ok(into));
            later = base.and_then(Result::err);
        } else if let Some(Err(place)) = base {
            if index == Some(Ok(into)) {
                later = Some(place);
            } else {
                self.out.hot.load32(into, place);
                base = Some(Ok(into));
            }
        }
        let address = Memory {
            base: base.and_then(Result::ok),
            index: index.and_then(Result::ok).map(|index| (index, range.scale)),
            displacement: range.displacement as i32,
            through_gs: false,
        };
        if address.base != Some(into) || address.index.is_some() || address.displacement != 0 {
            self.out.hot.lea32(into, address);
        }
        let segment = range.through_fs.then(|| Memory::context(offset_of!(Context, thread_pointer)));
        later.into_iter().chain(segment).for_each(|place| self.out.hot.add32(into, place));
        if !keep {
            self.held = Held::Nothing;
        }
        into
    }
}
