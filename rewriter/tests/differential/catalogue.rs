//! The opcodes that random programs are made of.

use std::sync::OnceLock;

use ditto_rewriter::{ExitKind, Placement, Rewriter, Style, Trap};
use fastrand::Rng;
use iced_x86::{Code, EncodingKind, FlowControl, Mnemonic, OpCodeOperandKind};

use crate::cache::{Settings, Source};
use crate::instructions::user_mode_codes;
use crate::native;
use crate::processor::Processor;
use crate::programs::Builder;

/// Every opcode that this processor has, that falls through, and that the rewriter lets run.
pub struct Catalogue {
    pub all: Vec<Code>,
    pub integer: Vec<Code>,
    /// What compilers emit most, and so what checks are planned around.
    pub common: Vec<Code>,
}

impl Catalogue {
    pub fn get(processor: &mut Processor) -> &'static Self {
        use Mnemonic::{Adc, Add, Cmovb, Cmp, Lea, Mov, Movups, Movzx, Pop, Push, Seto, Vmovdqu, Xor};
        static CATALOGUE: OnceLock<Catalogue> = OnceLock::new();
        CATALOGUE.get_or_init(|| {
            let all: Vec<_> = user_mode_codes().filter(|&code| is_tame(code) && runs(processor, code)).collect();
            let those = |wanted: fn(&Code) -> bool| all.iter().copied().filter(wanted).collect();
            let integer = those(|code| {
                code.encoding() == EncodingKind::Legacy
                    && !format!("{code:?}").contains("mm_")
                    && !format!("{code:?}").starts_with('F')
            });
            let common = those(|code| {
                matches!(
                    code.mnemonic(),
                    Mov | Movzx | Movups | Vmovdqu | Lea | Add | Adc | Xor | Cmp | Cmovb | Seto | Push | Pop
                )
            });
            Self { all, integer, common }
        })
    }
}

/// Whether it can run with random operands without upsetting the test itself.
fn is_tame(code: Code) -> bool {
    use iced_x86::CpuidFeature::{
        CET_SS, LWP, PADLOCK_ACE, PADLOCK_GMI, PADLOCK_PHE, PADLOCK_PMM, PADLOCK_RNG, PADLOCK_UNDOC, SGX1, SMX, SVM,
        VMX,
    };
    let opcode = code.op_code();
    let is_system = |feature| {
        matches!(
            feature,
            CET_SS
                | LWP
                | PADLOCK_ACE
                | PADLOCK_GMI
                | PADLOCK_PHE
                | PADLOCK_PMM
                | PADLOCK_RNG
                | PADLOCK_UNDOC
                | SGX1
                | SMX
                | SVM
                | VMX
        )
    };
    code.flow_control() == FlowControl::Next
        && opcode.cpl3()
        && !code.is_privileged()
        && !opcode.is_reserved_nop()
        && !opcode.fwait()
        && !code.cpuid_features().iter().copied().any(is_system)
        && !opcode.op_kinds().contains(&OpCodeOperandKind::seg_reg)
        && !matches!(code.mnemonic(), Mnemonic::Popf | Mnemonic::Popfq | Mnemonic::Lss)
}

fn runs(processor: &mut Processor, code: Code) -> bool {
    let mut random = Rng::with_seed(code as u64);
    let mut builder = Builder::new(&mut random);
    builder.operation(code);
    let program = builder.finish();
    let Some((&pc, _)) = program.instructions.iter().rfind(|(_, instruction)| instruction.code() == code) else {
        return false;
    };
    let (settings, mut rewriter) = (Settings::new(Style::Fast, false, false), Rewriter::default());
    let output = rewriter.translate(&mut Source(&program, &settings), pc, settings.options, Placement::default(), None);
    let goes_on = output.exits.iter().any(|exit| matches!(exit.kind, ExitKind::Trap(Trap::Syscall | Trap::Repeat(_))));
    goes_on
        && native::trace(processor, &program)
            .iter()
            .all(|moment| moment.fault.is_none_or(|fault| fault.number != libc::SIGILL))
}
