//! The classic BPF that seccomp filters are written in: which programs the kernel takes, and what they return.

use linux_raw_sys::ptrace::*;

/// A `seccomp_data` as the words that a filter loads.
pub type Data = [u32; 16];

const SCRATCH_WORDS: usize = BPF_MEMWORDS as usize;

const LOAD_DATA: u32 = BPF_LD | BPF_W | BPF_ABS;
const LOAD_LENGTH: u32 = BPF_LD | BPF_W | BPF_LEN;
const LOAD_CONSTANT: u32 = BPF_LD | BPF_IMM;
const LOAD_SCRATCH: u32 = BPF_LD | BPF_MEM;
const INDEX_LENGTH: u32 = BPF_LDX | BPF_W | BPF_LEN;
const INDEX_CONSTANT: u32 = BPF_LDX | BPF_IMM;
const INDEX_SCRATCH: u32 = BPF_LDX | BPF_MEM;
const TO_INDEX: u32 = BPF_MISC | BPF_TAX;
const FROM_INDEX: u32 = BPF_MISC | BPF_TXA;
const NEGATE: u32 = BPF_ALU | BPF_NEG;
const JUMP: u32 = BPF_JMP | BPF_JA;
const RETURN_CONSTANT: u32 = BPF_RET | BPF_K;
const RETURN_VALUE: u32 = BPF_RET | BPF_A;

/// A `sock_filter`.
#[derive(Clone, Copy)]
struct Instruction {
    code: u32,
    /// How many instructions a comparison skips if it holds, and if it does not.
    skips: [usize; 2],
    constant: u32,
}

impl Instruction {
    fn new(word: u64) -> Self {
        let skips = [16, 24].map(|shift| usize::from((word >> shift) as u8));
        Self { code: u32::from(word as u16), skips, constant: (word >> 32) as u32 }
    }

    /// The operation, if the instruction is of this class.
    fn operation(self, class: u32) -> Option<u32> {
        (self.code & !(0xf0 | BPF_X) == class).then_some(self.code & 0xf0)
    }

    /// `None` if it is no arithmetic that a filter may use, or divides by zero.
    fn calculate(self, value: u32, operand: u32) -> Option<u32> {
        Some(match self.operation(BPF_ALU)? {
            BPF_ADD => value.wrapping_add(operand),
            BPF_SUB => value.wrapping_sub(operand),
            BPF_MUL => value.wrapping_mul(operand),
            BPF_DIV => value.checked_div(operand)?,
            BPF_AND => value & operand,
            BPF_OR => value | operand,
            BPF_XOR => value ^ operand,
            BPF_LSH => value.wrapping_shl(operand),
            BPF_RSH => value.wrapping_shr(operand),
            _ => return None,
        })
    }

    fn compare(self, value: u32, operand: u32) -> Option<bool> {
        Some(match self.operation(BPF_JMP)? {
            BPF_JEQ => value == operand,
            BPF_JGT => value > operand,
            BPF_JGE => value >= operand,
            BPF_JSET => value & operand != 0,
            _ => return None,
        })
    }
}

/// Whether the program has only known instructions, stays inside itself and its data, reads no scratch word before
/// writing it, and ends with a return.
pub fn is_valid(program: &[u64]) -> bool {
    // For each instruction, the scratch words that every jump to it has written.
    let mut at_target = alloc::vec![u16::MAX; program.len()];
    let mut written = 0_u16;
    let is_fine = |(index, &word): (usize, &u64)| {
        let instruction @ Instruction { code, skips, constant } = Instruction::new(word);
        let scratch = 1_u16.checked_shl(constant).unwrap_or(0);
        written &= at_target[index];
        let mut jump = |skips: &[usize]| {
            let known = core::mem::replace(&mut written, u16::MAX);
            skips.iter().all(|skip| at_target.get_mut(index + 1 + skip).map(|words| *words &= known).is_some())
        };
        match code {
            LOAD_DATA => constant.is_multiple_of(4) && (constant as usize) < size_of::<Data>(),
            LOAD_LENGTH | LOAD_CONSTANT | INDEX_LENGTH | INDEX_CONSTANT | TO_INDEX | FROM_INDEX | NEGATE => true,
            RETURN_CONSTANT | RETURN_VALUE => true,
            JUMP => jump(&[constant as usize]),
            _ if instruction.compare(0, 0).is_some() => jump(&skips),
            LOAD_SCRATCH | INDEX_SCRATCH => written & scratch != 0,
            BPF_ST | BPF_STX => {
                written |= scratch;
                scratch != 0
            }
            _ if code == BPF_ALU | BPF_LSH || code == BPF_ALU | BPF_RSH => constant < u32::BITS,
            _ => instruction.calculate(0, if code & BPF_X == 0 { constant } else { 1 }).is_some(),
        }
    };
    program.iter().enumerate().all(is_fine)
        && program.last().is_some_and(|&last| matches!(Instruction::new(last).code, RETURN_CONSTANT | RETURN_VALUE))
}

/// Runs a valid program, whose instructions `fetch` gives by their index.
pub fn run(fetch: impl Fn(usize) -> u64, data: &Data) -> u32 {
    let (mut value, mut index) = (0_u32, 0_u32);
    let (mut scratch, mut next) = ([0; SCRATCH_WORDS], 0);
    loop {
        let instruction @ Instruction { code, skips, constant } = Instruction::new(fetch(next));
        let operand = if code & BPF_X == 0 { constant } else { index };
        next += 1;
        match code {
            LOAD_DATA => value = data[constant as usize / 4],
            LOAD_LENGTH => value = size_of::<Data>() as u32,
            LOAD_CONSTANT => value = constant,
            LOAD_SCRATCH => value = scratch[constant as usize],
            INDEX_LENGTH => index = size_of::<Data>() as u32,
            INDEX_CONSTANT => index = constant,
            INDEX_SCRATCH => index = scratch[constant as usize],
            BPF_ST => scratch[constant as usize] = value,
            BPF_STX => scratch[constant as usize] = index,
            TO_INDEX => index = value,
            FROM_INDEX => value = index,
            NEGATE => value = value.wrapping_neg(),
            JUMP => next += constant as usize,
            RETURN_CONSTANT => return constant,
            RETURN_VALUE => return value,
            _ if let Some(holds) = instruction.compare(value, operand) => next += skips[usize::from(!holds)],
            _ if let Some(result) = instruction.calculate(value, operand) => value = result,
            // A division by zero ends the program.
            _ => return 0,
        }
    }
}
