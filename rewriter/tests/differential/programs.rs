//! Random programs that mostly keep to their memory.
//!
//! In each program a few registers hold pointers and a few hold small indices. An instruction may overwrite them, and
//! they are then given new values. Whatever goes wrong all the same is a test of faults.

use std::collections::BTreeMap;

use fastrand::Rng;
use iced_x86::{Code, Instruction, InstructionInfoFactory, MemoryOperand, Mnemonic, OpAccess, OpKind, Register};

use crate::instructions::{self, Address, general_register};
use crate::layout::{Layout, PAGE};
use crate::processor::Registers;

/// The code starts with indices for gathers: 16 of 32 bits, then 8 of 64.
const TABLES: usize = 128;
const MAX_DEPTH: u64 = 3;

/// The traits behind iced-x86's overloaded constructors are private, so this cannot be a method.
macro_rules! emit {
    ($builder:expr, $code:expr, $only:expr) => {
        $builder.emit(Instruction::with1($code, $only).unwrap())
    };
    ($builder:expr, $code:expr, $first:expr, $second:expr) => {
        $builder.emit(Instruction::with2($code, $first, $second).unwrap())
    };
}

pub struct Program {
    pub layout: Layout,
    pub code: Vec<u8>,
    /// The last is a `syscall`, which ends the program and never runs.
    pub instructions: BTreeMap<u64, Instruction>,
    pub registers: Registers,
    pub data: Vec<u8>,
}

pub struct Builder<'a> {
    random: &'a mut Rng,
    program: Program,
    pointers: [Register; 3],
    indices: [Register; 2],
    /// What pushes and pops have added to `rsp` in the current block.
    stack_drift: i64,
    info: InstructionInfoFactory,
}

impl<'a> Builder<'a> {
    pub fn new(random: &'a mut Rng) -> Self {
        let layout = Layout::ALL[random.usize(..Layout::ALL.len())];
        let mut roles = Vec::new();
        while roles.len() < 5 {
            roles.extend(Some(general_register(random)).filter(|new| *new != Register::RSP && !roles.contains(new)));
        }
        random.shuffle(&mut roles);
        let mut code: Vec<u8> = (0..16).flat_map(|_| random.i32(-16..32).to_le_bytes()).collect();
        code.extend((0..8).flat_map(|_| random.i64(-16..32).to_le_bytes()));
        let mut data = vec![0; 2 * PAGE as usize];
        random.fill(&mut data);
        let mut registers = Registers::random(random);
        registers.pc = layout.code().start + TABLES as u64;
        registers.general[Register::RSP.number()] = layout.stack_pointer();
        let program = Program { layout, code, instructions: BTreeMap::new(), registers, data };
        let (pointers, indices) = ([roles[0], roles[1], roles[2]], [roles[3], roles[4]]);
        let mut builder =
            Self { random, program, pointers, indices, stack_drift: 0, info: InstructionInfoFactory::new() };
        for register in roles {
            builder.program.registers.general[register.number()] = builder.value_for(register).expect("it has a role");
        }
        builder
    }

    pub fn finish(mut self) -> Program {
        self.emit(Instruction::with(Code::Syscall));
        self.program
    }

    pub fn pc(&self) -> u64 {
        self.program.layout.code().start + self.program.code.len() as u64
    }

    pub fn emit(&mut self, instruction: Instruction) -> u64 {
        let pc = self.pc();
        let bytes = instructions::encode(&instruction, pc).unwrap_or_else(|| panic!("cannot encode {instruction}"));
        self.program.instructions.insert(pc, instructions::decode(&bytes, pc));
        self.program.code.extend(bytes);
        pc
    }

    fn branch(&mut self, code: Code, target: u64) -> u64 {
        self.emit(Instruction::with_branch(code, target).unwrap())
    }

    /// A branch that `land` completes.
    fn branch_ahead(&mut self, code: Code) -> u64 {
        self.branch(code, self.pc())
    }

    /// Points the branch or `lea` at `from` here.
    fn land(&mut self, from: u64) {
        let (here, offset) = (self.pc(), (from - self.program.layout.code().start) as usize);
        let instruction = self.program.instructions.get_mut(&from).unwrap();
        instruction.set_near_branch64(here);
        instruction.set_memory_displacement64(here);
        let bytes = instructions::encode(instruction, from).unwrap();
        self.program.code[offset..][..instruction.len()].copy_from_slice(&bytes);
    }

    fn pick<T: Copy>(&mut self, among: &[T]) -> T {
        among[self.random.usize(..among.len())]
    }

    fn variable(&mut self) -> u64 {
        let offset = match self.random.u8(..16) {
            0 => self.random.u64(..64),
            1..6 => self.random.u64(512..3072),
            _ => self.random.u64(8..48) * 64,
        };
        self.program.layout.data().start + offset
    }

    fn value_for(&mut self, register: Register) -> Option<u64> {
        let index = self.indices.contains(&register).then(|| (self.random.i64(-2..6) * 8) as u64);
        index.or_else(|| self.pointers.contains(&register).then(|| self.variable()))
    }

    fn set(&mut self, register: Register, value: u64) {
        emit!(self, Code::Mov_r64_imm64, register, value);
    }

    fn repair(&mut self, register: Register) {
        if let Some(value) = self.value_for(register) {
            self.set(register, value);
        }
    }

    fn adjust_stack(&mut self, by: i64) {
        emit!(self, Code::Lea_r64_m, Register::RSP, MemoryOperand::with_base_displ(Register::RSP, by));
    }

    fn private_word(&self, number: u64) -> MemoryOperand {
        MemoryOperand::with_base_displ(Register::RIP, self.program.layout.private_word(number) as i64)
    }

    pub fn address(&mut self) -> Address {
        let (base, index, scale) =
            (self.pick(&{ self.pointers }), self.pick(&{ self.indices }), self.pick(&[1, 2, 4, 8]));
        let step = self.pick(&[1, 4, 8, 16]);
        let near = Address { displacement: (self.random.i64(-6..8) * step) as u64, ..Address::default() };
        let is_low = self.program.layout.data().end < 1 << 32;
        let narrow = is_low && self.random.u8(..8) == 0;
        match self.random.u8(..20) {
            0..6 => Address { base, narrow, ..near },
            6..9 => Address { base, index, scale, narrow, ..near },
            9 => Address { base: index, index: base, narrow, ..near },
            10..13 => Address { base: Register::RSP, ..near },
            13 => Address { base: Register::RSP, index, ..near },
            14..17 => Address { base: Register::RIP, displacement: self.variable(), narrow, ..near },
            17 => {
                let (base, index) =
                    (self.pick(&[Register::None, self.indices[0]]), self.pick(&[Register::None, index]));
                Address { segment: Register::FS, base, index, ..near }
            }
            18 => Address { displacement: self.variable(), index: self.pick(&[Register::None, index]), ..near },
            _ => Address { segment: self.pick(&[Register::GS, Register::DS]), base, ..near },
        }
    }

    pub fn instance(&mut self, code: Code) -> Option<Instruction> {
        (0..64).find_map(|_| {
            let (address, pc) = (self.address(), self.pc());
            instructions::instance(self.random, code, address, pc)
        })
    }

    /// An instruction that falls through, between what makes its operands sensible and what mends the registers.
    pub fn operation(&mut self, code: Code) {
        let Some(instruction) = self.instance(code) else { return };
        let info = self.info.info(&instruction).clone();
        let written =
            info.used_registers().iter().filter(|used| !matches!(used.access(), OpAccess::Read | OpAccess::CondRead));
        let mut changed: Vec<_> = written.map(|used| used.register().full_register()).collect();
        let names_rsp =
            (0..instruction.op_count()).any(|n| instruction.op_register(n).full_register() == Register::RSP);
        let loses_stack = names_rsp || matches!(instruction.mnemonic(), Mnemonic::Enter | Mnemonic::Leave);
        if loses_stack {
            emit!(self, Code::Mov_rm64_r64, self.private_word(MAX_DEPTH), Register::RSP);
        }
        for memory in info.used_memory().iter().take(3) {
            let base = memory.base().full_register();
            if base.is_gpr()
                && base != Register::RSP
                && (base != instruction.memory_base().full_register() || code == Code::Xlat_m8)
            {
                let origin = if memory.segment() == Register::FS { self.program.layout.thread_pointer() } else { 0 };
                let pointer = self.variable().wrapping_sub(origin);
                self.set(base, pointer);
                changed.push(base);
            }
        }
        changed.extend(self.prepare_counts(&instruction));
        self.emit(instruction);
        if loses_stack {
            emit!(self, Code::Mov_r64_rm64, Register::RSP, self.private_word(MAX_DEPTH));
        } else {
            self.stack_drift += i64::from(instruction.stack_pointer_increment());
        }
        changed.sort();
        changed.dedup();
        changed.into_iter().for_each(|register| self.repair(register));
    }

    /// Keeps small whatever else decides how far the instruction reaches. Returns the general register that took.
    fn prepare_counts(&mut self, instruction: &Instruction) -> Option<Register> {
        if let Some(wide) = instruction.vsib() {
            let indices = instruction.memory_index();
            let table = self.program.layout.code().start + if wide { 64 } else { 0 };
            let table = MemoryOperand::with_base_displ(Register::RIP, table as i64);
            if instruction.op_mask() == Register::None {
                emit!(self, Code::VEX_Vmovups_ymm_ymmm256, Register::YMM0 + indices.number() as u32, table);
            } else {
                emit!(self, Code::EVEX_Vmovups_zmm_k1z_zmmm512, indices.full_register(), table);
            }
        }
        let tests_bit = matches!(instruction.mnemonic(), Mnemonic::Bt | Mnemonic::Bts | Mnemonic::Btr | Mnemonic::Btc);
        let (register, value) = match instruction.op1_kind() {
            _ if instruction.is_string_instruction() => (Register::RCX, self.random.u64(..6)),
            OpKind::Register if tests_bit => {
                (instruction.op1_register().full_register(), self.random.i64(-900..900) as u64)
            }
            _ => return None,
        };
        self.set(register, value);
        Some(register)
    }

    /// Code that leaves the stack as it found it. Its operations come from `pools`, each as likely as the others.
    pub fn block(&mut self, pools: &[&[Code]], depth: u64) {
        let outer_drift = std::mem::take(&mut self.stack_drift);
        for _ in 0..if depth == 0 { 24 } else { self.random.u8(1..7) } {
            match self.random.u8(..if depth < MAX_DEPTH { 24 } else { 19 }) {
                0..15 => {
                    let pool = self.pick(pools);
                    let code = self.pick(pool);
                    self.operation(code);
                }
                15..18 => self.move_pointer(),
                18 => _ = [Code::Pushfq, Code::Popfq].map(|code| self.emit(Instruction::with(code))),
                19 | 20 => self.conditional(pools, depth),
                21 | 22 => self.repeated(pools, depth),
                _ => self.detour(pools, depth),
            }
        }
        if self.stack_drift != 0 {
            self.adjust_stack(-self.stack_drift);
        }
        self.stack_drift = outer_drift;
    }

    /// The arithmetic that the planner of checks follows.
    fn move_pointer(&mut self) {
        let (into, from, by) =
            (self.pick(&{ self.pointers }), self.pick(&{ self.pointers }), self.random.i32(-4..5) * 8);
        let (index, other_index) = (self.pick(&{ self.indices }), self.pick(&{ self.indices }));
        let either = self.pick(&[into, index]);
        match self.random.u8(..11) {
            0 => emit!(self, Code::Add_rm64_imm8, either, by),
            1 => emit!(self, Code::Sub_rm64_imm32, either, by),
            2 => emit!(self, Code::Inc_rm64, either),
            3 => emit!(self, Code::Dec_rm64, either),
            4 => emit!(self, Code::Mov_r64_rm64, into, from),
            5 => emit!(self, Code::Movsxd_r64_rm32, index, other_index.full_register32()),
            6 => emit!(self, Code::Xchg_rm64_r64, into, from),
            7 => emit!(self, Code::Xor_rm32_r32, index.full_register32(), index.full_register32()),
            8 => emit!(self, Code::Mov_r32_imm32, index.full_register32(), by.abs()),
            9 => emit!(self, Code::Mov_rm64_imm32, index, by),
            _ => emit!(self, Code::Lea_r64_m, into, MemoryOperand::with_base_displ(from, by.into())),
        };
    }

    /// A short loop over a few pointers, where checks are shared, merged and moved out of the loop.
    pub fn pointer_loop(&mut self) {
        self.pointers.into_iter().chain(self.indices).for_each(|register| self.repair(register));
        let mut others = (5..16).map(|number| Register::RAX + number);
        let value = others.find(|other| !self.pointers.contains(other) && !self.indices.contains(other)).unwrap();
        emit!(self, Code::Mov_rm64_imm32, self.private_word(0), 6);
        let head = self.pc();
        for _ in 0..self.random.u8(3..8) {
            let (base, index) = (self.pick(&[self.pointers[0], self.pointers[1], Register::RSP]), self.indices[0]);
            let (index, offset) = (self.pick(&[index, Register::None]), self.random.i64(-24..24));
            let place = MemoryOperand::with_base_index_scale_displ_size(base, index, 8, offset, 1);
            match self.random.u8(..8) {
                0 | 1 => _ = emit!(self, Code::Mov_r64_rm64, value, place),
                2 => _ = emit!(self, Code::Mov_rm32_r32, place, value.full_register32()),
                3 => _ = emit!(self, Code::Adc_rm64_r64, place, value),
                4 if offset < 0 => _ = emit!(self, Code::Dec_rm64, self.indices[0]),
                4 => _ = emit!(self, Code::Inc_rm64, self.indices[0]),
                _ => self.move_pointer(),
            }
        }
        emit!(self, Code::Dec_rm64, self.private_word(0));
        self.branch(Code::Jg_rel32_64, head);
    }

    /// A loop around a call whose callee may change its return address. The flags are live across the return.
    pub fn tampered_call(&mut self) {
        self.pointers.into_iter().for_each(|register| self.repair(register));
        let mut others = (5..16).map(|number| Register::RAX + number);
        let value = others.find(|other| !self.pointers.contains(other) && !self.indices.contains(other)).unwrap();
        let (pointer, counter, rounds) = (self.pointers[0], self.private_word(0), self.random.i32(2..6));
        let at = |base, offset| MemoryOperand::with_base_displ(base, offset);
        let start = self.branch_ahead(Code::Jmp_rel32_64);

        let callee = self.pc();
        // What the callee adds to its return address: nothing, or the length of the instruction there.
        emit!(self, Code::Mov_r64_rm64, value, counter);
        emit!(self, Code::And_rm64_imm8, value, 1);
        emit!(self, Code::Shl_rm64_imm8, value, 2);
        match self.random.u8(..8) {
            0 => _ = emit!(self, Code::Add_rm64_r64, at(Register::RSP, 0), value),
            1 => {
                emit!(self, Code::Lea_r64_m, pointer, at(Register::RSP, 24));
                emit!(self, Code::Add_rm32_r32, at(pointer, -24), value.full_register32());
            }
            2 => {
                emit!(self, Code::Mov_rm64_r64, self.private_word(1), Register::RSP);
                emit!(self, Code::Mov_r64_rm64, pointer, self.private_word(1));
                emit!(self, Code::Add_rm64_r64, at(pointer, 0), value);
            }
            3 => {
                // Only the last byte of this store is in the return address.
                emit!(self, Code::Shl_rm64_imm8, value, 56);
                emit!(self, Code::Xor_rm64_r64, at(Register::RSP, -7), value);
            }
            4 => {
                emit!(self, Code::Pop_r64, pointer);
                emit!(self, Code::Add_r64_rm64, pointer, value);
                emit!(self, Code::Push_r64, pointer);
            }
            5 => _ = [-8, 8].map(|beside| emit!(self, Code::Mov_rm64_r64, at(Register::RSP, beside), value)),
            _ => {}
        }
        self.repair(pointer);
        emit!(self, Code::Cmp_rm64_imm8, counter, 3);
        self.emit(Instruction::with(Code::Retnq));
        let constant = MemoryOperand::with_base_displ(Register::RIP, self.pc() as i64);
        self.program.code.extend(callee.to_le_bytes());

        self.land(start);
        emit!(self, Code::Mov_rm64_imm32, counter, rounds);
        let head = self.pc();
        // With bit 2 of the return address clear, `xor` adds as well.
        let call = if self.random.bool() {
            Instruction::with_branch(Code::Call_rel32_64, callee)
        } else {
            Instruction::with1(Code::Call_rm64, constant)
        }
        .unwrap();
        let length = instructions::encode(&call, head).unwrap().len() as u64;
        while (self.pc() + length) & 4 != 0 {
            self.emit(Instruction::with(Code::Nopd));
        }
        self.emit(call);
        emit!(self, Code::Adc_rm64_imm8, value, 1);
        emit!(self, Code::Adc_rm64_r64, at(self.pointers[1], 0), value);
        emit!(self, Code::Dec_rm64, counter);
        self.branch(Code::Jg_rel32_64, head);
    }

    fn conditional(&mut self, pools: &[&[Code]], depth: u64) {
        let skip = if self.random.u8(..4) == 0 {
            let counted =
                [Code::Loop_rel8_64_RCX, Code::Loope_rel8_64_ECX, Code::Loopne_rel8_64_RCX, Code::Jecxz_rel8_64];
            let (code, count) = (self.pick(&counted), self.random.u64(..3));
            self.set(Register::RCX, count);
            let enter = self.branch_ahead(code);
            self.repair(Register::RCX);
            let skip = self.branch_ahead(Code::Jmp_rel32_64);
            self.land(enter);
            self.repair(Register::RCX);
            skip
        } else {
            // Each condition has a code for 16, 32 and 64 bits.
            let code = Code::try_from(Code::Jo_rel32_64 as usize + 3 * self.random.usize(..16)).unwrap();
            self.branch_ahead(code)
        };
        self.block(pools, depth + 1);
        self.land(skip);
    }

    fn repeated(&mut self, pools: &[&[Code]], depth: u64) {
        let (counter, rounds, keeps_flags) = (self.private_word(depth), self.random.i32(2..5), self.random.bool());
        emit!(self, Code::Mov_rm64_imm32, counter, rounds);
        let head = self.pc();
        self.block(pools, depth + 1);
        if !keeps_flags {
            emit!(self, Code::Dec_rm64, counter);
            self.branch(Code::Jg_rel32_64, head);
            return;
        }
        emit!(self, Code::Mov_r64_rm64, Register::RCX, counter);
        emit!(self, Code::Lea_r64_m, Register::RCX, MemoryOperand::with_base_displ(Register::RCX, -1));
        emit!(self, Code::Mov_rm64_r64, counter, Register::RCX);
        let done = self.branch_ahead(Code::Jrcxz_rel8_64);
        self.repair(Register::RCX);
        self.branch(Code::Jmp_rel32_64, head);
        self.land(done);
        self.repair(Register::RCX);
    }

    /// A call or a jump, direct or through a register or memory.
    fn detour(&mut self, pools: &[&[Code]], depth: u64) {
        let (calls, pointer) = (self.random.u8(..3) > 0, self.pick(&{ self.pointers }));
        let holder =
            Some(general_register(self.random)).filter(|&register| register != Register::RSP).unwrap_or(Register::R11);
        let (direct, indirect) =
            if calls { (Code::Call_rel32_64, Code::Call_rm64) } else { (Code::Jmp_rel32_64, Code::Jmp_rm64) };
        let entry = if self.random.u8(..3) == 0 {
            self.branch_ahead(direct)
        } else {
            let entry = emit!(self, Code::Lea_r64_m, holder, self.private_word(0));
            let places = [
                MemoryOperand::with_base(pointer),
                MemoryOperand::with_base_displ(Register::RSP, -8),
                self.private_word(MAX_DEPTH),
            ];
            if pointer == holder || self.random.bool() {
                emit!(self, indirect, holder);
            } else {
                let place = self.pick(&places);
                emit!(self, Code::Mov_rm64_r64, place, holder);
                emit!(self, indirect, place);
            }
            entry
        };
        let released = self.pick(&[0, 0, 16]);
        self.adjust_stack(-released);
        let onwards = self.branch_ahead(Code::Jmp_rel32_64);
        self.land(entry);
        self.repair(holder);
        if calls {
            // The frame keeps random stores off the return address.
            self.adjust_stack(-256);
            self.block(pools, depth + 1);
            self.adjust_stack(256);
            self.emit(if released == 0 {
                Instruction::with(Code::Retnq)
            } else {
                Instruction::with1(Code::Retnq_imm16, 16).unwrap()
            });
        }
        self.land(onwards);
    }
}
