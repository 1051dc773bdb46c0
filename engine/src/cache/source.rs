//! The program as the rewriter sees it, and which pages each translation relies on.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::cpu::row;
use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use ditto_format::shim::Marker;
use ditto_rewriter::{CpuidFeature, Fetched, MAX_INSTRUCTION, Marking, Precision, Program, Tier};

use super::generation::profile;
use super::{CheckFeedback, Instrumentation};
use crate::host::{guest, tracer};
use crate::mappings::{EXECUTE, Mapping, Mappings};

pub struct Source<'a> {
    instrumentation: &'a Instrumentation,
    feedback: &'a CheckFeedback,
    mappings: &'a Mappings,
    /// The numbers of the pages whose content or protection the translation has assumed.
    pages: &'a mut Vec<u64>,
    last: Option<Mapping>,
    is_hot: bool,
}

impl<'a> Source<'a> {
    pub fn new(
        instrumentation: &'a Instrumentation,
        feedback: &'a CheckFeedback,
        mappings: &'a Mappings,
        pages: &'a mut Vec<u64>,
        is_hot: bool,
    ) -> Self {
        pages.clear();
        Self { instrumentation, feedback, mappings, pages, last: None, is_hot }
    }

    fn rely_on(&mut self, address: u64) {
        if !self.pages.contains(&(address / PAGE)) {
            self.pages.push(address / PAGE);
        }
    }

    fn executable(&mut self, address: u64) -> Option<Mapping> {
        self.rely_on(address);
        if !self.last.is_some_and(|last| last.span.range().contains(&address)) {
            self.last = self.mappings.at(address).filter(|mapping| mapping.protection & EXECUTE != 0);
        }
        self.last
    }
}

impl Program for Source<'_> {
    fn fetch(&mut self, address: u64) -> Fetched {
        let mut fetched = Fetched::default();
        while fetched.length < MAX_INSTRUCTION {
            let next = address.wrapping_add(fetched.length as u64);
            let Some(mapping) = self.executable(next) else { break };
            let end = MAX_INSTRUCTION.min(fetched.length + (PAGE - next % PAGE) as usize);
            if !guest::read(next, &mut fetched.bytes[fetched.length..end]) {
                break;
            }
            fetched.length = end;
            fetched.volatile |= mapping.is_volatile();
        }
        fetched
    }

    fn is_constant(&mut self, address: u64, length: u64) -> bool {
        if !self.instrumentation.trusts_constants {
            return false;
        }
        let last = Span::new(address, length).end() - 1;
        let constant =
            self.mappings.at(address).is_some_and(|mapping| !mapping.is_volatile() && last < mapping.span.end());
        if constant {
            self.rely_on(address);
            self.rely_on(last);
        }
        constant
    }

    fn admits(&mut self, features: &[CpuidFeature], first: bool) -> bool {
        let needed = features.iter().filter_map(|&feature| feature_row(feature)).fold(0, |set, row| set | 1 << row);
        let used = &tracer::shared().features;
        let known = needed & !used.load(Relaxed) == 0 || !self.instrumentation.notes_features;
        if first && !known {
            used.fetch_or(needed, Relaxed);
        }
        known || first
    }

    fn constant_word(&mut self, address: u64) -> Option<u64> {
        self.is_constant(address, 8).then(|| guest::read_array(address)).flatten().map(u64::from_le_bytes)
    }

    fn precision(&mut self, pc: u64) -> Precision {
        match self.is_hot {
            _ if self.feedback.is_precise(pc) => Precision::Exact,
            true if !self.feedback.is_divided(pc) => Precision::Page,
            _ => Precision::Padded,
        }
    }

    fn tier(&mut self, _: u64) -> Tier {
        match self.is_hot {
            _ if !self.instrumentation.is_profiled => Tier::Plain,
            true => Tier::Hot(profile()),
            false => Tier::Counting(profile()),
        }
    }

    fn is_watched(&mut self, pc: u64) -> bool {
        (self.instrumentation.is_watched)(pc)
    }

    fn stops_at(&mut self, pc: u64) -> bool {
        (self.instrumentation.stops_at)(pc)
    }

    fn keeps_dead_values(&mut self) -> bool {
        self.instrumentation.keeps_dead_values
    }

    fn marker(&mut self, displacement: u32) -> Option<Marking> {
        (self.instrumentation.marking)(Marker::from_displacement(displacement)?)
    }

    fn is_probed(&self) -> bool {
        self.instrumentation.probes.is_some()
    }

    fn hook(&mut self, pc: u64) -> Option<u16> {
        (self.instrumentation.probes.as_ref()?.hook)(self.mappings, pc)
    }

    fn probe(&mut self, pc: u64, probe: ditto_rewriter::Probe) -> Option<core::num::NonZeroU32> {
        (self.instrumentation.probes.as_ref()?.tag)(self.mappings, pc, probe)
    }

    fn stages_operands(&self) -> bool {
        self.instrumentation.stages_operands
    }
}

/// The row of `cpu::FEATURES`, for features that not every processor which can run ditto has.
fn feature_row(feature: CpuidFeature) -> Option<usize> {
    macro_rules! rows {
        ($($feature:ident $name:literal)*) => {
            match feature {
                $(CpuidFeature::$feature => Some(const { row($name) }),)*
                _ => None,
            }
        };
    }
    rows! {
        SSE3 "pni" PCLMULQDQ "pclmulqdq" SSSE3 "ssse3" FMA "fma" SSE4_1 "sse4_1" SSE4_2 "sse4_2" MOVBE "movbe"
        POPCNT "popcnt" AES "aes" AVX "avx" F16C "f16c" BMI1 "bmi1" AVX2 "avx2" BMI2 "bmi2" AVX512F "avx512f"
        AVX512DQ "avx512dq" ADX "adx" AVX512_IFMA "avx512ifma" CLFLUSHOPT "clflushopt" CLWB "clwb" AVX512CD "avx512cd"
        SHA "sha_ni" AVX512BW "avx512bw" AVX512VL "avx512vl" AVX512_VBMI "avx512vbmi" AVX512_VBMI2 "avx512_vbmi2"
        GFNI "gfni" VAES "vaes" VPCLMULQDQ "vpclmulqdq" AVX512_VNNI "avx512_vnni" AVX512_BITALG "avx512_bitalg"
        AVX512_VPOPCNTDQ "avx512_vpopcntdq" MOVDIRI "movdiri" MOVDIR64B "movdir64b"
        AVX512_VP2INTERSECT "avx512_vp2intersect" SERIALIZE "serialize" AVX512_FP16 "avx512_fp16" AVX_VNNI "avx_vnni"
        AVX512_BF16 "avx512_bf16" CMPCCXADD "cmpccxadd" AVX_IFMA "avx_ifma" LZCNT "abm" SSE4A "sse4a" XOP "xop"
        FMA4 "fma4" TBM "tbm"
    }
}
