//! One decoded instruction, with what the other passes need to know about it.

use iced_x86::{
    Code, CpuidFeature, Decoder, DecoderError, DecoderOptions, FlowControl, Instruction, InstructionInfoFactory,
    Mnemonic, OpAccess, OpKind, Register, RflagsBits,
};

use crate::assembler::Condition;
use crate::context::Gpr;
use crate::operand::gpr;
use crate::{Fetched, Indexing, Marking, Operand, Program, Repeat, StateFormat, Trap};

/// The flags that instrumentation clobbers.
pub const STATUS_FLAGS: u32 =
    RflagsBits::OF | RflagsBits::SF | RflagsBits::ZF | RflagsBits::AF | RflagsBits::CF | RflagsBits::PF;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Runs as it is, but for taken registers and `rip`-relative operands.
    Plain,
    /// Only counts.
    Nothing,
    /// Notes a call, and may clobber the flags.
    Marker {
        call: u8,
        site: bool,
    },
    Branch(Condition, u64),
    /// `loop` or `jrcxz`, which only have a short form.
    CountedBranch(u64),
    Jump(u64),
    Call(u64),
    JumpIndirect,
    CallIndirect,
    Return,
    /// A return whose address the fragment has pushed itself, so that it only has to be dropped.
    KnownReturn,
    Trap(Trap),
    /// Raises `SIGILL`: it is invalid, or belongs to a feature that `cpuid` never shows.
    Undefined,
}

#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub instruction: Instruction,
    pub action: Action,
    pub pc: u64,
    /// Where the fragment goes on, unless this step leaves it.
    pub onward: u64,
    /// For an indirect branch: it leaves only if it is not headed for `onward`.
    pub is_guessed: bool,
    /// Its next likeliest targets, to which it then jumps directly. Zero where there is none.
    pub rivals: [u64; crate::profile::GUESSES - 1],
    /// If it leaves, the position is mended on the way out. So the steps after it are counted with those before.
    pub exits_rarely: bool,
    pub bytes: [u8; crate::MAX_INSTRUCTION],
    pub length: usize,
    pub volatile: bool,
    watched: bool,
    /// See `Program::stops_at`. Such a step is the first of an exact fragment.
    pub stops: bool,
    operands: [Operand; 2],
    operand_count: usize,
    /// Sets of general registers. One that is partly or conditionally written counts as read too.
    pub reads: u16,
    pub writes: u16,
    /// It names `ah`, `bh`, `ch` or `dh`, so it cannot take a prefix for `r8` to `r15`.
    pub uses_high_byte: bool,
    /// Whether the program may yet look at the flags as they are before this step. Set by `liveness`.
    pub flags_live: bool,
    /// Registers that instrumentation may clobber before this step. Set by `liveness`.
    pub dead: u16,
    /// From `Program::hook`. Set by `select`.
    pub hook: Option<u16>,
    /// For each operand that is sampled. Set by `probes`.
    pub tags: [Option<core::num::NonZeroU32>; 2],
    /// Whether it works on copies of its operands, and the index register that it had before. Set by `staging`.
    pub staged: bool,
    pub gather_index: Register,
}

impl Step {
    pub fn operands(&self) -> &[Operand] {
        &self.operands[..self.operand_count]
    }

    /// Lets `keep` change each operand, and drops those that it refuses.
    pub fn retain_operands(&mut self, mut keep: impl FnMut(&mut Operand) -> bool) {
        for mut operand in self.operands.into_iter().take(core::mem::take(&mut self.operand_count)) {
            if keep(&mut operand) {
                self.operands[self.operand_count] = operand;
                self.operand_count += 1;
            }
        }
    }

    pub fn next_pc(&self) -> u64 {
        self.pc.wrapping_add(self.length as u64)
    }

    /// Whether control can leave the fragment after this step, or must.
    pub fn ends_block(&self) -> bool {
        !matches!(
            self.action,
            Action::Plain
                | Action::Nothing
                | Action::Marker { .. }
                | Action::Jump(_)
                | Action::Call(_)
                | Action::KnownReturn
        )
    }

    /// Turns an indirect branch into `action`, which goes to `target` without reading it from memory.
    pub fn settle(&mut self, action: Action, target: u64) {
        let store = self.operands().iter().find(|operand| operand.writes).copied();
        (self.operands[0], self.operand_count) = (store.unwrap_or_default(), store.is_some().into());
        (self.action, self.onward) = (action, target);
    }

    /// Makes a branch through a constant pointer direct, as calls into a library mostly are.
    pub fn resolve_constant_target(&mut self, program: &mut impl Program) {
        let direct = match self.action {
            Action::JumpIndirect => Action::Jump,
            Action::CallIndirect => Action::Call,
            _ => return,
        };
        let pointer = self.operands().iter().find(|operand| operand.is_absolute() && !self.volatile);
        if let Some(target) = pointer.and_then(|pointer| program.constant_word(pointer.displacement)) {
            self.settle(direct(target), target);
        }
    }

    pub fn may_fault(&self) -> bool {
        let instruction = &self.instruction;
        self.operand_count > 0
            || instruction.is_privileged()
            || matches!(instruction.mnemonic(), Mnemonic::Div | Mnemonic::Idiv | Mnemonic::Int)
    }

    /// Whether only the engine can work out which memory it touches, or wants to see every access.
    pub fn defies_inline_check(&self) -> bool {
        self.watched || self.operands().iter().any(|operand| operand.indexing != Indexing::Plain)
    }
}

/// Decodes the instruction at `pc`. The error says whether it ran off the end of executable memory.
pub fn decode(fetched: &Fetched, pc: u64) -> Result<Instruction, DecoderError> {
    let mut decoder = Decoder::with_ip(64, &fetched.bytes[..fetched.length], pc, DecoderOptions::NONE);
    let instruction = decoder.decode();
    if instruction.is_invalid() { Err(decoder.last_error()) } else { Ok(instruction) }
}

pub fn flags_read(instruction: &Instruction) -> u32 {
    // A count that comes full circle changes no bit, yet some processors derive the overflow flag from the carry.
    let rotates_carry = matches!(instruction.mnemonic(), Mnemonic::Rcl | Mnemonic::Rcr);
    instruction.rflags_read() | if rotates_carry { iced_x86::RflagsBits::CF } else { 0 }
}

/// The status flags whose earlier values make no difference after `instruction`.
pub fn flags_killed(instruction: &Instruction) -> u32 {
    use Mnemonic::{And, Andn, Or, Rcl, Rcr, Rol, Ror, Sal, Sar, Shl, Shld, Shr, Shrd, Test, Xor};
    let defined = instruction.rflags_written() | instruction.rflags_cleared() | instruction.rflags_set();
    let last_operand = instruction.op_count().saturating_sub(1);
    let by_cl = instruction.op_kind(last_operand) == OpKind::Register;
    match instruction.mnemonic() {
        // A count of zero leaves the flags alone.
        Shl | Sal | Shr | Sar | Shld | Shrd | Rol | Ror | Rcl | Rcr if by_cl => 0,
        // Processors overwrite the flags that these leave undefined. With other instructions some keep them.
        And | Andn | Or | Xor | Test | Shl | Sal | Shr | Sar => instruction.rflags_modified(),
        _ if instruction.is_string_instruction() => 0,
        _ => defined,
    }
}

pub struct StepDecoder(InstructionInfoFactory);

impl Default for StepDecoder {
    fn default() -> Self {
        Self(InstructionInfoFactory::new())
    }
}

impl StepDecoder {
    pub fn step(&mut self, program: &mut impl Program, pc: u64) -> Step {
        let fetched = program.fetch(pc);
        let decoded = decode(&fetched, pc);
        let mut step = Step {
            instruction: decoded.unwrap_or_default(),
            action: Action::Undefined,
            pc,
            onward: 0,
            is_guessed: false,
            rivals: Default::default(),
            exits_rarely: false,
            bytes: fetched.bytes,
            length: decoded.map_or(fetched.length, |instruction| instruction.len()),
            volatile: fetched.volatile,
            watched: false,
            stops: program.stops_at(pc),
            operands: Default::default(),
            operand_count: 0,
            reads: 0,
            writes: 0,
            uses_high_byte: false,
            flags_live: true,
            dead: 0,
            hook: None,
            tags: [None; 2],
            staged: false,
            gather_index: Register::None,
        };
        match decoded {
            Ok(instruction) => step.action = classify(program, &instruction, &step.bytes[..step.length]),
            Err(DecoderError::NoMoreBytes) => step.action = Action::Trap(Trap::NotExecutable),
            Err(_) => {}
        }
        step.onward =
            if let Action::Jump(target) | Action::Call(target) = step.action { target } else { step.next_pc() };
        if !matches!(step.action, Action::Nothing | Action::Marker { .. } | Action::Undefined | Action::Branch(..)) {
            self.find_effects(&mut step);
            step.watched = step.operand_count > 0 && !matches!(step.action, Action::Trap(_)) && program.is_watched(pc);
        }
        step
    }

    fn find_effects(&mut self, step: &mut Step) {
        let info = self.0.info(&step.instruction);
        for used in info.used_registers() {
            let Some(register) = gpr(used.register()) else { continue };
            let replaces = used.access() == OpAccess::Write && used.register().size() >= 4;
            step.reads |= if replaces { 0 } else { register.bit() };
            step.writes |=
                if matches!(used.access(), OpAccess::Read | OpAccess::CondRead) { 0 } else { register.bit() };
            step.uses_high_byte |= (Register::AH..=Register::BH).contains(&used.register());
        }
        for operand in info.used_memory().iter().filter_map(|memory| Operand::new(&step.instruction, memory)) {
            if !step.operands[..step.operand_count].iter_mut().any(|known| known.absorb(operand)) {
                step.operands[step.operand_count] = operand;
                step.operand_count += 1;
            }
        }
    }
}

fn classify(program: &mut impl Program, instruction: &Instruction, bytes: &[u8]) -> Action {
    if let Some(trap) = trap(instruction) {
        return Action::Trap(trap);
    }
    if is_hidden(instruction) {
        return Action::Undefined;
    }
    let target = instruction.near_branch_target();
    match instruction.flow_control() {
        FlowControl::Next if matches!(instruction.mnemonic(), Mnemonic::Nop | Mnemonic::Endbr64) => match *bytes {
            [0x0f, 0x1f, 0x80, a, b, c, d] => match program.marker(u32::from_le_bytes([a, b, c, d])) {
                Some(Marking::Note { call, site }) => Action::Marker { call, site },
                Some(Marking::Trap) => Action::Trap(Trap::Marker(u32::from_le_bytes([a, b, c, d]))),
                None => Action::Nothing,
            },
            _ => Action::Nothing,
        },
        // An `int` that is not a trap only faults, which it may as well do in place.
        FlowControl::Next | FlowControl::Interrupt => Action::Plain,
        FlowControl::ConditionalBranch if instruction.is_jcc_short_or_near() => {
            Action::Branch(Condition(instruction.condition_code() as u8 - 1), target)
        }
        FlowControl::ConditionalBranch => Action::CountedBranch(target),
        FlowControl::UnconditionalBranch => Action::Jump(target),
        FlowControl::Call if instruction.is_call_near() => Action::Call(target),
        FlowControl::IndirectBranch if instruction.code() == Code::Jmp_rm64 => Action::JumpIndirect,
        FlowControl::IndirectCall if instruction.code() == Code::Call_rm64 => Action::CallIndirect,
        FlowControl::Return if matches!(instruction.code(), Code::Retnq | Code::Retnq_imm16) => Action::Return,
        FlowControl::Exception | FlowControl::XbeginXabortXend => Action::Undefined,
        _ => Action::Trap(Trap::Unsupported(instruction.mnemonic())),
    }
}

/// Features whose behaviour no log can pin down. The program finds them missing, as on another processor.
fn is_hidden(instruction: &Instruction) -> bool {
    use CpuidFeature::{AMX_BF16, AMX_INT8, AMX_TILE, CLZERO, ENQCMD, MONITOR, MONITORX, PKU, RDPRU, UINTR, WAITPKG};
    use CpuidFeature::{PADLOCK_ACE, PADLOCK_GMI, PADLOCK_PHE, PADLOCK_PMM, PADLOCK_RNG, PADLOCK_UNDOC};
    let hidden = |feature: &CpuidFeature| {
        matches!(
            feature,
            AMX_BF16 | AMX_INT8 | AMX_TILE | CLZERO | ENQCMD | MONITOR | MONITORX | PKU | RDPRU | UINTR | WAITPKG
        ) || matches!(feature, PADLOCK_ACE | PADLOCK_GMI | PADLOCK_PHE | PADLOCK_PMM | PADLOCK_RNG | PADLOCK_UNDOC)
    };
    instruction.cpuid_features().iter().any(hidden)
}

fn trap(instruction: &Instruction) -> Option<Trap> {
    use Mnemonic as M;
    let named = instruction.op0_register();
    let (register, size) = (|| gpr(named).unwrap_or(Gpr::RAX), || named.size() as u8);
    Some(match instruction.mnemonic() {
        M::Syscall => Trap::Syscall,
        M::Cpuid => Trap::Cpuid,
        M::Xgetbv => Trap::Xgetbv,
        M::Rdtsc => Trap::Rdtsc,
        M::Rdtscp => Trap::Rdtscp,
        M::Rdpid => Trap::Rdpid(register()),
        M::Rdrand | M::Rdseed => Trap::Random { into: register(), size: size() },
        M::Lsl if let Some(selector) = gpr(instruction.op1_register()) => {
            Trap::SegmentLimit { into: register(), size: size(), selector }
        }
        M::Rdfsbase => Trap::ReadThreadPointer { into: register(), size: size() },
        M::Wrfsbase => Trap::WriteThreadPointer { from: register(), size: size() },
        M::Fxsave | M::Fxsave64 => Trap::SaveState(StateFormat::Legacy),
        M::Xsave | M::Xsave64 | M::Xsaveopt | M::Xsaveopt64 => Trap::SaveState(StateFormat::Standard),
        M::Xsavec | M::Xsavec64 => Trap::SaveState(StateFormat::Compact),
        M::Fxrstor | M::Fxrstor64 => Trap::RestoreState(StateFormat::Legacy),
        M::Xrstor | M::Xrstor64 => Trap::RestoreState(StateFormat::Standard),
        M::Int1 => Trap::Interrupt(1),
        M::Int3 => Trap::Interrupt(3),
        M::Int if matches!(instruction.immediate8(), 3 | 4) => Trap::Interrupt(instruction.immediate8()),
        M::Int if instruction.immediate8() == 0x80 => Trap::Unsupported(M::Int),
        M::Mov | M::Pop if matches!(named, Register::FS | Register::GS) => Trap::Unsupported(instruction.mnemonic()),
        // These would move `gs`, or show the machine's own state.
        unsupported @ (M::Rdgsbase | M::Wrgsbase | M::Lfs | M::Lgs | M::Rdpmc | M::Lsl | M::Lar)
        | unsupported @ (M::Sgdt | M::Sidt | M::Sldt | M::Str | M::Smsw) => Trap::Unsupported(unsupported),
        _ => return repeat(instruction).map(Trap::Repeat),
    })
}

fn repeat(instruction: &Instruction) -> Option<Repeat> {
    if !(instruction.has_rep_prefix() || instruction.has_repne_prefix()) || !instruction.is_string_instruction() {
        return None;
    }
    let has = |kinds: [OpKind; 2]| instruction.op_kinds().any(|kind| kinds.contains(&kind));
    let (reads_source, has_destination) =
        (has([OpKind::MemorySegRSI, OpKind::MemorySegESI]), has([OpKind::MemoryESRDI, OpKind::MemoryESEDI]));
    let compares = instruction.rflags_written() != 0;
    // `ins` and `outs` are privileged, and just fault.
    (!instruction.is_privileged()).then(|| Repeat {
        size: instruction.memory_size().size() as u8,
        reads_source,
        source_through_fs: instruction.segment_prefix() == Register::FS,
        reads_destination: has_destination && compares,
        writes_destination: has_destination && !compares,
        while_zero: compares.then(|| instruction.has_repe_prefix()),
        narrow: has([OpKind::MemorySegESI, OpKind::MemoryESEDI]),
    })
}

/// Whether the code at `pc` just jumps through a pointer, as the procedure linkage table does.
pub fn is_import_stub(program: &mut impl Program, pc: u64) -> bool {
    let mut decode = |pc| decode(&program.fetch(pc), pc).unwrap_or_default();
    let first = decode(pc);
    let jump = if first.mnemonic() == Mnemonic::Endbr64 { decode(first.next_ip()) } else { first };
    jump.code() == Code::Jmp_rm64
}
