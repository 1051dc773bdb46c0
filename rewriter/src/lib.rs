//! x86-64 bytes in, instrumented bytes out.
//!
//! The unit of translation is a *fragment*: one entry, several exits. Translated code counts retired instructions in
//! a register, and with `Options::checks` it tests a permission byte before it touches memory. It comes in two styles:
//!
//! - `Style::Fast` runs across branches, counts once per basic block, and merges and hoists its checks. When a check
//!   fails, or the place where the engine wants it to stop is near, it jumps to exact code for the same instruction.
//! - `Style::Exact` can stop before any instruction, and checks just what each one touches. It is the only style that
//!   calls the engine for a permission, and it returns to fast code at the next branch.
//!
//! Fast code is translated twice if the program asks for it (`Tier`): quickly at first, and again once it is hot.
//!
//! Two registers are taken from the program (`context::POSITION` and `context::SCRATCH`), and `gs` points to a
//! `Context`. The program's stack, red zone and live flags are never touched.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod assembler;
mod checks;
mod comparison;
pub mod context;
mod emit;
mod hot_path;
mod liveness;
mod operand;
mod output;
mod partial;
mod probes;
mod profile;
mod select;
pub mod staging;
mod step;
mod values;

use alloc::vec::Vec;
use core::num::NonZeroU32;

pub use checks::Precision;
pub use comparison::CodeComparison;
pub use iced_x86::{CpuidFeature, Mnemonic};
pub use operand::{Indexing, Leak, Operand, Route};
pub use output::{Exit, ExitKind, Origin, Output, Placement, Repeat, StateFormat, Trap};
pub use partial::{PartialStore, is_resumable};
pub use probes::{MAX_SAMPLES, Probe, Sample};
pub use profile::{Profile, Tier};

/// The most instructions in a fragment. Fast code only starts with this many to go before `Context::stop_at`.
pub const MAX_STEPS: u64 = 120;
/// No instruction is longer.
pub const MAX_INSTRUCTION: usize = 15;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Style {
    Fast,
    Exact,
}

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub style: Style,
    /// Test permissions before memory accesses.
    pub checks: bool,
    /// Let one check stand for neighbouring accesses. It then also covers the gaps between them.
    pub merge_checks: bool,
    /// The address, below 2 GiB, of the table through which indirect branches go: `LOOKUP_ENTRIES` code addresses.
    pub lookup_table: u32,
}

/// An indirect branch jumps through the entry named by the low 16 bits of its target.
pub const LOOKUP_ENTRIES: usize = 1 << 16;

/// The executable bytes at some address.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fetched {
    pub bytes: [u8; MAX_INSTRUCTION],
    /// Less than the maximum where executable memory ends.
    pub length: usize,
    /// The bytes can change without notice, so translated code must compare them each time it runs.
    pub volatile: bool,
}

/// What the rewriter may ask about the program. The answers must hold for as long as the fragment is in use.
pub trait Program {
    fn fetch(&mut self, address: u64) -> Fetched;

    /// Whether nothing can write to this memory, so that reading it needs no check.
    fn is_constant(&mut self, address: u64, length: u64) -> bool;

    /// Whether an instruction with these features may join the fragment. One that is `first` always joins, and is
    /// certain to run; refusing the others lets the caller learn exactly which features a run has used.
    fn admits(&mut self, features: &[CpuidFeature], first: bool) -> bool;

    /// The eight bytes at `address`, if they are constant.
    fn constant_word(&mut self, _address: u64) -> Option<u64> {
        None
    }

    /// How closely the fast checks before the instruction at `pc` have to look.
    fn precision(&mut self, _pc: u64) -> Precision {
        Precision::Padded
    }

    /// How to make the fast fragment that starts at `pc`.
    fn tier(&mut self, _pc: u64) -> Tier {
        Tier::Plain
    }

    /// Whether the instruction at `pc`, which touches memory, is to leave with `ExitKind::Miss` whatever its checks say.
    fn is_watched(&mut self, _pc: u64) -> bool {
        false
    }

    /// What a `nop [rax + displacement]` is to do, if it is a marker that matters. Flags are dead at a marker.
    fn marker(&mut self, displacement: u32) -> Option<Marking>;

    /// Whether to ask about hooks and probes at all.
    fn is_probed(&self) -> bool {
        false
    }

    /// The number for an `ExitKind::Hook`, if the engine wants one before the instruction at `pc`.
    fn hook(&mut self, _pc: u64) -> Option<u16> {
        None
    }

    /// The tag for the samples of a probe, if the instruction at `pc` is to have it.
    fn probe(&mut self, _pc: u64, _probe: Probe) -> Option<NonZeroU32> {
        None
    }

    /// Whether code leaves with `ExitKind::Stop` each time it comes to `pc`, as for a debugger's breakpoint.
    fn stops_at(&mut self, _pc: u64) -> bool {
        false
    }

    /// Whether flags and registers must keep even the values that the program never looks at again.
    fn keeps_dead_values(&mut self) -> bool {
        false
    }

    /// Whether code with `Options::checks` is staged instead of checked.
    fn stages_operands(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marking {
    /// Counts the call in `context::Calls` and makes it the latest. With `site`, it only notes where it was made.
    Note { call: u8, site: bool },
    /// Leaves with `Trap::Marker`.
    Trap,
}

/// Holds the tables and buffers that one translation after another can share.
pub struct Rewriter {
    decoder: step::StepDecoder,
    steps: Vec<step::Step>,
    checks: Vec<checks::Check>,
    values: Vec<values::Values>,
    encoder: iced_x86::Encoder,
    output: Output,
}

impl Default for Rewriter {
    fn default() -> Self {
        Self {
            decoder: step::StepDecoder::default(),
            steps: Vec::new(),
            checks: Vec::new(),
            values: Vec::new(),
            encoder: iced_x86::Encoder::new(64),
            output: Output::default(),
        }
    }
}

impl Rewriter {
    /// Translates the fragment that starts at `pc`. With `chain`, it is preceded by a landing pad (see `landing`).
    pub fn translate(
        &mut self,
        program: &mut impl Program,
        pc: u64,
        options: Options,
        placement: Placement,
        chain: Option<u64>,
    ) -> &Output {
        let staged = options.checks && program.stages_operands();
        let options = if staged { Options { style: Style::Exact, ..options } } else { options };
        // A hot path could come round to its start by a call, and the way back there passes the hook by.
        let is_hooked = program.is_probed() && program.hook(pc).is_some();
        let tier = if options.style == Style::Fast && !program.fetch(pc).volatile && !program.stops_at(pc) && !is_hooked
        {
            program.tier(pc)
        } else {
            Tier::Plain
        };
        match tier {
            Tier::Hot(profile) => hot_path::select(&mut self.decoder, program, profile, (pc, options), &mut self.steps),
            _ => select::select(&mut self.decoder, program, pc, options, &mut self.steps),
        }
        let style = if self.steps[0].volatile || self.steps[0].stops { Style::Exact } else { options.style };
        let options = Options { style, ..options };
        liveness::analyse(program, &mut self.steps);
        // A stop shows every register. Exact code can stop before any step, and fast code turns to it before the first.
        let stoppable = if style == Style::Exact { self.steps.len() } else { 1 };
        self.steps[..stoppable].iter_mut().for_each(|step| step.dead = 0);
        self.checks.clear();
        if staged {
            staging::redirect(program, &mut self.steps);
        } else if options.checks {
            checks::plan(program, &self.steps, options, &mut self.values, &mut self.checks);
        }
        self.output.reset(placement);
        if let Some(chain) = chain {
            emit::landing(&mut self.output, pc, chain);
        }
        emit::fragment(&mut self.output, &mut self.encoder, &self.steps, &self.checks, options, tier);
        &self.output
    }

    /// The code that an empty entry of the lookup table leads to.
    pub fn lookup_miss(&mut self, placement: Placement) -> &Output {
        self.output.reset(placement);
        self.output.entry = placement.hot;
        emit::lookup_miss(&mut self.output);
        &self.output
    }

    /// A landing pad for the lookup table: it goes on to the fast code for `pc` if that is where the indirect branch
    /// was headed, and otherwise to `chain`, the table entry that the pad replaces.
    pub fn landing(&mut self, pc: u64, placement: Placement, chain: u64) -> &Output {
        self.output.reset(placement);
        emit::landing(&mut self.output, pc, chain);
        self.output.entry = self.output.hot.address();
        emit::link(&mut self.output, emit::Lane::Hot, None, pc, Style::Fast);
        &self.output
    }
}
