//! The instructions that may do some of their work and then fault.

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory, Mnemonic};

use crate::Operand;

pub struct PartialStore {
    /// All that the instruction could have stored to.
    pub operand: Operand,
    /// For a scatter, the number of the vector register that holds its indices.
    pub indices: usize,
}

/// Whether `bytes` start with a gather or a scatter, which notes in its registers how far it has come.
pub fn is_resumable(bytes: &[u8]) -> bool {
    Decoder::new(64, bytes, DecoderOptions::NONE).decode().is_vsib()
}

impl PartialStore {
    /// Looks at the instruction that `bytes`, which lie at `pc`, start with.
    pub fn of(bytes: &[u8], pc: u64) -> Option<Self> {
        use Mnemonic::{Enter, Fnsave, Fnstenv, Maskmovdqu, Maskmovq, Vmaskmovdqu};
        let instruction = Decoder::with_ip(64, bytes, pc, DecoderOptions::NONE).decode();
        let in_pieces =
            matches!(instruction.mnemonic(), Enter | Fnsave | Fnstenv | Maskmovq | Maskmovdqu | Vmaskmovdqu);
        if !in_pieces && !instruction.is_vsib() {
            return None;
        }
        let mut factory = InstructionInfoFactory::new();
        let operands =
            factory.info(&instruction).used_memory().iter().filter_map(|used| Operand::new(&instruction, used));
        let operand = operands.filter(|operand| operand.writes).reduce(|mut all, next| {
            all.absorb(next);
            all
        })?;
        Some(Self { operand, indices: instruction.memory_index().number() })
    }
}
