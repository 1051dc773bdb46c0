//! Fits an instruction of the program into the code cache.
//!
//! Most are copied. One that names a taken register works on a stand-in, loaded from the register's home and stored
//! back. One that is relative to `rip` gets its address from a register, since the cache is too far away.

use core::mem::offset_of;

use iced_x86::{Code as Opcode, Instruction, Mnemonic, OpKind, Register};

use super::{Emitter, Held, Lane, home, is_taken, streaming};
use crate::assembler::Memory;
use crate::context::{Context, Gpr, POSITION, SCRATCH};
use crate::operand::gpr;
use crate::step::Step;

/// In order of preference. None needs a prefix, so each can appear beside `ah`.
const STAND_INS: [Gpr; 6] = [Gpr::RSI, Gpr::RDI, Gpr::RCX, Gpr::RDX, Gpr::RBX, Gpr::RAX];

/// The registers that one instruction has been lent.
struct Loans {
    unavailable: u16,
    spilled: [Option<Gpr>; 2],
}

fn spill_place(slot: usize) -> Memory {
    Memory::context(offset_of!(Context, borrowed) + 8 * slot)
}

/// The part of `whole` that is as wide as `like`.
fn part(whole: Gpr, like: Register) -> Register {
    let number = u32::from(whole.0);
    match like.size() {
        1 if number < 4 => Register::AL + number,
        1 => Register::SPL + (number - 4),
        2 => Register::AX + number,
        4 => Register::EAX + number,
        _ => Register::RAX + number,
    }
}

impl Emitter<'_> {
    pub(super) fn rewrite(&mut self, step: &Step) {
        let instruction = &step.instruction;
        // The x87 environment holds the address of the last x87 instruction, which is one in the code cache.
        let pointers = match instruction.code() {
            Opcode::Fnstenv_m28byte | Opcode::Fnsave_m108byte => 12..28,
            Opcode::Fnstenv_m14byte | Opcode::Fnsave_m94byte => 6..14,
            _ => 0..0,
        };
        let names_taken = (step.reads | step.writes) & (POSITION.bit() | SCRATCH.bit()) != 0;
        let special = instruction.is_ip_rel_memory_operand() || instruction.segment_prefix() == Register::GS;
        let ordered = streaming::ordered_twin(instruction.code());
        if !names_taken && !special && !step.staged_lanes() && pointers.is_empty() && ordered.is_none() {
            return self.out.hot.raw(&step.bytes[..step.length]);
        }
        if self.plain_move(instruction) {
            return;
        }
        self.with_free_registers(step, |emitter, mut renamed| {
            renamed.set_code(ordered.unwrap_or(renamed.code()));
            emitter.encode(Lane::Hot, &renamed);
            for offset in pointers.step_by(4) {
                let mut clear = renamed;
                clear.set_code(Opcode::Mov_rm32_imm32);
                clear.set_op1_kind(OpKind::Immediate32);
                clear.set_immediate32(0);
                clear.set_memory_displacement64((renamed.memory_displacement32() as i32 as u64).wrapping_add(offset));
                clear.set_memory_displ_size(renamed.memory_displ_size().max(1));
                emitter.encode(Lane::Hot, &clear);
            }
        });
    }

    /// Emits the commonest cases, which need neither a stand-in nor the encoder.
    fn plain_move(&mut self, instruction: &Instruction) -> bool {
        let size = instruction.op0_register().size();
        let Some(into) = gpr(instruction.op0_register()).filter(|_| size >= 4) else { return false };
        match (instruction.mnemonic(), gpr(instruction.op1_register())) {
            (Mnemonic::Mov, Some(from)) if size == 4 => self.narrow_move(into, from),
            _ if size == 4 => return false,
            (Mnemonic::Lea, _) if instruction.memory_base() == Register::RIP && !is_taken(into) => {
                self.out.hot.constant(into, instruction.memory_displacement64());
            }
            (Mnemonic::Mov, Some(from)) if !is_taken(into) && self.held == Held::Register(from) => {
                self.out.hot.copy(into, SCRATCH);
            }
            (Mnemonic::Mov, Some(from)) if !is_taken(into) && is_taken(from) => self.out.hot.load(into, home(from)),
            (Mnemonic::Mov, Some(from)) if is_taken(into) => {
                let from = self.readable(from);
                self.out.hot.store(home(into), from);
                // What is written is mostly read soon, and a copy is quicker than the way through memory.
                if from != SCRATCH {
                    self.out.hot.copy(SCRATCH, from);
                }
                self.held = Held::Register(into);
            }
            _ => return false,
        }
        true
    }

    /// A move of 32 bits from or to a taken register.
    fn narrow_move(&mut self, into: Gpr, from: Gpr) {
        let through = if is_taken(into) { SCRATCH } else { into };
        match from {
            _ if self.held == Held::Register(from) => self.out.hot.copy32(through, SCRATCH),
            _ if is_taken(from) => self.out.hot.load32(through, home(from)),
            _ => self.out.hot.copy32(through, from),
        }
        if is_taken(into) {
            self.out.hot.store(home(into), SCRATCH);
            self.held = Held::Register(into);
        }
    }

    /// A register that holds the program's value of `register`.
    pub(super) fn readable(&mut self, register: Gpr) -> Gpr {
        if !is_taken(register) {
            return register;
        }
        if self.held != Held::Register(register) {
            self.out.hot.load(SCRATCH, home(register));
            self.held = Held::Register(register);
        }
        SCRATCH
    }

    /// Calls `emit` with the instruction of `step` as it can run in the cache, between the loads and stores that
    /// this takes. Nothing after `emit` can fault.
    pub(super) fn with_free_registers(&mut self, step: &Step, emit: impl FnOnce(&mut Self, Instruction)) {
        let mut instruction = step.instruction;
        if instruction.segment_prefix() == Register::GS {
            // The program's `gs` base is always zero.
            instruction.set_segment_prefix(Register::None);
        }
        let used = step.reads | step.writes;
        let mut loans = Loans { unavailable: used & !SCRATCH.bit(), spilled: [None; 2] };
        let mut taken = [POSITION, SCRATCH];
        if self.held == Held::Register(SCRATCH) {
            taken.reverse();
        }
        let stand_ins = taken.map(|register| {
            let stand_in = (used & register.bit() != 0).then(|| self.lend(step, &mut loans))?;
            match stand_in {
                _ if step.reads & register.bit() == 0 => {}
                SCRATCH => _ = self.readable(register),
                _ => self.out.hot.load(stand_in, home(register)),
            }
            Some((register, stand_in))
        });
        let rename = |named: Register| {
            let stand_in = stand_ins.iter().flatten().find(|(register, _)| gpr(named) == Some(*register));
            stand_in.map_or(named, |&(_, stand_in)| part(stand_in, named))
        };
        for operand in 0..instruction.op_count() {
            if instruction.op_kind(operand) == OpKind::Register {
                instruction.set_op_register(operand, rename(instruction.op_register(operand)));
            }
        }
        instruction.set_memory_base(rename(instruction.memory_base()));
        instruction.set_memory_index(rename(instruction.memory_index()));
        if step.names_copy() {
            let base = self.lend(step, &mut loans);
            self.use_copy(base, &mut instruction);
        } else if instruction.is_ip_rel_memory_operand() {
            self.anchor(step, &mut loans, &mut instruction);
        }

        emit(self, instruction);

        for (register, stand_in) in stand_ins.into_iter().flatten() {
            if step.writes & register.bit() != 0 {
                self.out.hot.store(home(register), stand_in);
            }
            if stand_in == SCRATCH {
                self.held = Held::Register(register);
            }
        }
        for (slot, register) in loans.spilled.into_iter().enumerate() {
            if let Some(register) = register {
                self.out.hot.load(register, spill_place(slot));
            }
        }
    }

    /// Finds a register that the instruction does not use: `SCRATCH`, else a dead one, else one saved for the while.
    fn lend(&mut self, step: &Step, loans: &mut Loans) -> Gpr {
        let scratch = Some(SCRATCH).filter(|_| !step.uses_high_byte);
        let free = |register: &Gpr| loans.unavailable & register.bit() == 0;
        let dead = STAND_INS.into_iter().filter(|register| step.dead & register.bit() != 0);
        let register = scratch.into_iter().chain(dead).find(free).unwrap_or_else(|| {
            let register = STAND_INS.into_iter().find(free).expect("no instruction uses every stand-in");
            let slot = usize::from(loans.spilled[0].is_some());
            loans.spilled[slot] = Some(register);
            self.out.hot.store(spill_place(slot), register);
            self.out.origins.last_mut().expect("the step is marked").borrowed[slot] = register.0;
            register
        });
        loans.unavailable |= register.bit();
        register
    }

    /// Replaces a `rip`-relative operand with one that gives the same address from anywhere.
    fn anchor(&mut self, step: &Step, loans: &mut Loans, instruction: &mut Instruction) {
        let address = instruction.ip_rel_memory_address();
        // The width of the address has to stay, since it is also that of the destination of `movdir64b`.
        let width = if instruction.memory_base() == Register::EIP { Register::EAX } else { Register::RAX };
        // Some room is left for the offsets that `rewrite` adds.
        let within_reach = |from: u64| i32::try_from((address.wrapping_sub(from) as i64).saturating_mul(2)).is_ok();
        if within_reach(0) {
            instruction.set_memory_base(Register::None);
            instruction.set_memory_displ_size(width.size() as u32);
            return instruction.set_memory_displacement64(address);
        }
        let base = self.lend(step, loans);
        let anchor = match self.held {
            Held::Address(held) if base == SCRATCH && within_reach(held) => held,
            _ => {
                self.out.hot.constant(base, address);
                address
            }
        };
        if base == SCRATCH {
            self.held = Held::Address(anchor);
        }
        instruction.set_memory_base(part(base, width));
        instruction.set_memory_displ_size(1);
        instruction.set_memory_displacement64(address.wrapping_sub(anchor));
    }

    pub(super) fn encode(&mut self, lane: Lane, instruction: &Instruction) {
        let code = self.out.lane(lane);
        self.encoder.set_buffer(core::mem::take(&mut code.bytes));
        let encoded = self.encoder.encode(instruction, 0);
        code.bytes = self.encoder.take_buffer();
        if let Err(error) = encoded {
            panic!("cannot encode {:?} at {:#x}: {error}", instruction.code(), instruction.ip());
        }
    }
}
