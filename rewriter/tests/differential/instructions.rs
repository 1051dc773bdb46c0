//! Random operands for any opcode that iced-x86 knows.

use fastrand::Rng;
use iced_x86::{Code, Decoder, DecoderOptions, Encoder, EncodingKind, Instruction, OpKind, Register, RoundingControl};

/// An address in terms of 64-bit registers. With `rip` as the base, the displacement is the address itself.
#[derive(Clone, Copy, Default)]
pub struct Address {
    pub segment: Register,
    pub base: Register,
    pub index: Register,
    pub scale: u32,
    pub displacement: u64,
    /// It takes the prefix that cuts it to 32 bits.
    pub narrow: bool,
}

pub fn user_mode_codes() -> impl Iterator<Item = Code> {
    Code::values().filter(|code| {
        let opcode = code.op_code();
        opcode.is_instruction()
            && opcode.mode64()
            && opcode.decoder_option() == 0
            && opcode.encoding() != EncodingKind::MVEX
    })
}

/// Half of the time one that the rewriter takes, or borrows for the flags.
pub fn general_register(random: &mut Rng) -> Register {
    Register::RAX + if random.bool() { [10, 11, 10, 11, 0][random.usize(..5)] } else { random.u32(..16) }
}

pub fn encode(instruction: &Instruction, pc: u64) -> Option<Vec<u8>> {
    let mut encoder = Encoder::new(64);
    encoder.encode(instruction, pc).ok().map(|_| encoder.take_buffer())
}

pub fn decode(bytes: &[u8], pc: u64) -> Instruction {
    Decoder::with_ip(64, bytes, pc, DecoderOptions::NONE).decode()
}

/// A valid instruction for `pc` or near it, unless the random choices do not go together.
pub fn instance(random: &mut Rng, code: Code, address: Address, pc: u64) -> Option<Instruction> {
    let (opcode, mut instruction) = (code.op_code(), Instruction::default());
    instruction.set_code(code);
    for (operand, kind) in (0..).zip(opcode.op_kinds()) {
        // The names are systematic, such as `xmm_or_mem` and `r32_vvvv`, and there are over a hundred.
        let name = format!("{kind:?}");
        if name.starts_with("mem") || name == "sibmem" || name.contains("_or_mem") && random.u8(..3) > 0 {
            set_memory(random, &mut instruction, operand, &name, address);
        } else if let Some(register) = register(random, &name, opcode.encoding() == EncodingKind::EVEX) {
            instruction.set_op_kind(operand, OpKind::Register);
            instruction.set_op_register(operand, register);
        } else {
            set_other(random, &mut instruction, operand, &name, address, pc)?;
        }
    }
    let has_memory = instruction.op_kinds().any(|kind| kind == OpKind::Memory);
    instruction.set_has_lock_prefix(opcode.can_use_lock_prefix() && has_memory && random.bool());
    instruction.set_is_broadcast(opcode.can_broadcast() && has_memory && random.bool());
    if instruction.is_string_instruction() && random.u8(..4) > 0 {
        let while_different = opcode.can_use_repne_prefix() && random.bool();
        instruction.set_has_repne_prefix(while_different);
        instruction.set_has_rep_prefix(!while_different);
    }
    if opcode.require_op_mask_register() || opcode.can_use_op_mask_register() && random.bool() {
        instruction.set_op_mask(Register::K0 + random.u32(1..8));
        instruction.set_zeroing_masking(opcode.can_use_zeroing_masking() && !has_memory && random.bool());
    }
    if opcode.can_use_rounding_control() && !has_memory && random.bool() {
        instruction.set_rounding_control(RoundingControl::RoundUp);
    }
    Some(decode(&encode(&instruction, pc)?, pc)).filter(|decoded| !decoded.is_invalid())
}

fn register(random: &mut Rng, name: &str, evex: bool) -> Option<Register> {
    let general = general_register(random).number() as u32;
    let vector = random.u32(..if evex { 32 } else { 16 });
    Some(match name.split('_').next()? {
        "r8" if random.u8(..3) == 0 => Register::AH + random.u32(..4),
        "r8" => Register::AL + general + if general < 4 { 0 } else { 4 },
        "r16" => Register::AX + general,
        "r32" => Register::EAX + general,
        "r64" => Register::RAX + general,
        "xmm" | "xmmp3" => Register::XMM0 + vector,
        "ymm" => Register::YMM0 + vector,
        "zmm" | "zmmp3" => Register::ZMM0 + vector,
        "mm" => Register::MM0 + vector % 8,
        "k" | "kp1" => Register::K0 + vector % 8,
        "tmm" => Register::TMM0 + vector % 8,
        "sti" => Register::ST0 + vector % 8,
        "cr" => Register::CR0,
        "dr" => Register::DR0,
        "seg" if name == "seg_reg" => Register::ES + vector % 6,
        _ if name.contains('_') => return None,
        "fs" => Register::FS,
        "gs" => Register::GS,
        "al" => Register::AL,
        "cl" => Register::CL,
        "ax" => Register::AX,
        "dx" => Register::DX,
        "eax" => Register::EAX,
        "rax" => Register::RAX,
        "st0" => Register::ST0,
        _ => return None,
    })
}

fn set_memory(random: &mut Rng, instruction: &mut Instruction, operand: u32, name: &str, address: Address) {
    let sized = |register: Register| match register {
        Register::RIP if address.narrow => Register::EIP,
        _ if address.narrow && register.is_gpr() => register.full_register32(),
        _ => register,
    };
    instruction.set_op_kind(operand, OpKind::Memory);
    instruction.set_segment_prefix(address.segment);
    instruction.set_memory_base(if name == "mem_offs" { Register::None } else { sized(address.base) });
    instruction.set_memory_index(match name.strip_prefix("mem_vsib").map(|rest| &rest[2..]) {
        Some("x") => Register::XMM0 + random.u32(..20),
        Some("y") => Register::YMM0 + random.u32(..20),
        Some(_) => Register::ZMM0 + random.u32(..32),
        None => sized(address.index),
    });
    instruction.set_memory_index_scale(address.scale.max(1));
    instruction.set_memory_displacement64(address.displacement & if address.narrow { 0xffff_ffff } else { u64::MAX });
    let shortest = instruction.memory_base().is_gpr() && random.bool();
    instruction.set_memory_displ_size(if shortest { 1 } else { 8 >> u32::from(address.narrow) });
}

fn set_other(
    random: &mut Rng,
    instruction: &mut Instruction,
    operand: u32,
    name: &str,
    at: Address,
    pc: u64,
) -> Option<()> {
    let sized = |wide, narrow| if at.narrow { narrow } else { wide };
    let follows_immediate =
        operand > 0 && matches!(instruction.op_kind(operand - 1), OpKind::Immediate8 | OpKind::Immediate16);
    let kind = match name {
        "imm8" if follows_immediate => OpKind::Immediate8_2nd,
        "imm8" | "imm8_const_1" | "imm4_m2z" => OpKind::Immediate8,
        "imm8sex16" => OpKind::Immediate8to16,
        "imm8sex32" => OpKind::Immediate8to32,
        "imm8sex64" => OpKind::Immediate8to64,
        "imm16" => OpKind::Immediate16,
        "imm32" => OpKind::Immediate32,
        "imm32sex64" => OpKind::Immediate32to64,
        "imm64" => OpKind::Immediate64,
        "seg_rSI" => sized(OpKind::MemorySegRSI, OpKind::MemorySegESI),
        "seg_rDI" => sized(OpKind::MemorySegRDI, OpKind::MemorySegEDI),
        "es_rDI" => sized(OpKind::MemoryESRDI, OpKind::MemoryESEDI),
        "seg_rBX_al" => OpKind::Memory,
        "br64_1" | "br64_4" | "xbegin_2" | "xbegin_4" => OpKind::NearBranch64,
        _ => return None,
    };
    instruction.set_op_kind(operand, kind);
    // Shifts treat counts of zero, and multiples of their width, differently.
    let value = if random.bool() { random.u64(..) } else { [0, 1, 8, 9, 17, 32, 64][random.usize(..7)] };
    match kind {
        OpKind::NearBranch64 => instruction.set_near_branch64(pc + 32),
        OpKind::Memory => {
            instruction.set_memory_base(Register::RBX);
            instruction.set_memory_index(Register::AL);
        }
        _ if name == "imm8_const_1" => instruction.set_immediate8(1),
        _ if name.starts_with("imm") => instruction.set_immediate_u64(operand, value),
        _ if name.starts_with("seg") => instruction.set_segment_prefix(at.segment),
        _ => {}
    }
    Some(())
}
