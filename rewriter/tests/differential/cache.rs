//! The least code cache that uses all of the rewriter's interface.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::ops::Range;

use ditto_rewriter::{
    CpuidFeature, Exit, Fetched, LOOKUP_ENTRIES, MAX_INSTRUCTION, Marking, Operand, Options, Origin, Output, Placement,
    Precision, Rewriter, Style, Tier,
};

use crate::layout::{CACHE, LOOKUP};
use crate::processor::Processor;
use crate::programs::Program;

const COLD: u64 = CACHE.start.midpoint(CACHE.end);
/// Code this far after the program shares its entries of the lookup table.
const ALIAS: u64 = LOOKUP_ENTRIES as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tiers {
    Plain,
    /// Until a fragment leaves with `ExitKind::Hot`.
    Counting,
    Hot,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// With `Style::Exact`, that stands in for fast code too.
    pub options: Options,
    /// Reading the program's code needs no check.
    pub code_is_constant: bool,
    pub volatile: Range<u64>,
    pub tiers: Tiers,
    /// By the instruction's address.
    pub precisions: [Precision; 3],
    pub promoted: RefCell<HashSet<u64>>,
}

impl Settings {
    pub fn new(style: Style, checks: bool, merge_checks: bool) -> Self {
        let options = Options { style, checks, merge_checks, lookup_table: LOOKUP.start as u32 };
        let (tiers, precisions) = (Tiers::Plain, [Precision::Padded; 3]);
        Self { options, code_is_constant: false, volatile: 0..0, tiers, precisions, promoted: RefCell::default() }
    }
}

pub struct Source<'a>(pub &'a Program, pub &'a Settings);

impl ditto_rewriter::Program for Source<'_> {
    fn fetch(&mut self, address: u64) -> Fetched {
        let offset = address.wrapping_sub(self.0.layout.code().start);
        // At the aliases there is `cmp eax, eax`, before which the flags are dead.
        let bytes =
            if offset / ALIAS == 1 { &[0x39, 0xc0] } else { self.0.code.get(offset as usize..).unwrap_or_default() };
        let length = bytes.len().min(MAX_INSTRUCTION);
        let mut fetched = Fetched { length, volatile: self.1.volatile.contains(&address), ..Fetched::default() };
        fetched.bytes[..length].copy_from_slice(&bytes[..length]);
        fetched
    }

    fn is_constant(&mut self, address: u64, _: u64) -> bool {
        self.1.code_is_constant && self.0.layout.code().contains(&address)
    }

    fn constant_word(&mut self, address: u64) -> Option<u64> {
        let rest = self.0.code.get(address.wrapping_sub(self.0.layout.code().start) as usize..)?;
        rest.first_chunk().filter(|_| self.1.code_is_constant).map(|bytes| u64::from_le_bytes(*bytes))
    }

    fn precision(&mut self, pc: u64) -> Precision {
        self.1.precisions[pc as usize % 3]
    }

    fn tier(&mut self, pc: u64) -> Tier {
        match self.1.tiers {
            Tiers::Plain => Tier::Plain,
            Tiers::Counting if !self.1.promoted.borrow().contains(&pc) => Tier::Counting(crate::profile::get()),
            _ => Tier::Hot(crate::profile::get()),
        }
    }

    fn admits(&mut self, _: &[CpuidFeature], _: bool) -> bool {
        true
    }

    fn marker(&mut self, _: u32) -> Option<Marking> {
        None
    }
}

#[derive(Default)]
struct Tables {
    next: Placement,
    exits: Vec<Exit>,
    operands: Vec<Operand>,
    origins: Vec<Origin>,
}

impl Tables {
    /// Returns the address of the hot code.
    fn add(&mut self, processor: &mut Processor, output: &Output) -> u64 {
        processor.write(output.hot.start, &output.hot.bytes);
        processor.write(output.cold.start, &output.cold.bytes);
        self.exits.extend(&output.exits);
        self.operands.extend(&output.operands);
        self.origins.extend(&output.origins);
        let (first_exit, first_operand) = (self.exits.len() as u32, self.operands.len() as u32);
        self.next = Placement { hot: output.hot.address(), cold: output.cold.address(), first_exit, first_operand };
        assert!(self.next.hot < COLD - (1 << 20) && self.next.cold < CACHE.end - (1 << 20), "the cache is full");
        output.hot.start
    }
}

pub struct Cache<'a> {
    source: Source<'a>,
    rewriter: Rewriter,
    tables: Tables,
    entries: HashMap<(u64, Style), u64>,
}

fn lookup_entry(pc: u64) -> u64 {
    LOOKUP.start + 8 * (pc % ALIAS)
}

pub fn code_address(low: u32) -> u64 {
    CACHE.start | u64::from(low)
}

impl<'a> Cache<'a> {
    pub fn new(processor: &mut Processor, program: &'a Program, settings: &'a Settings) -> Self {
        let (mut rewriter, mut tables) = (Rewriter::default(), Tables::default());
        let miss =
            tables.add(processor, rewriter.lookup_miss(Placement { hot: CACHE.start, cold: COLD, ..tables.next }));
        program.instructions.keys().for_each(|&pc| processor.write(lookup_entry(pc), &miss.to_le_bytes()));
        Self { source: Source(program, settings), rewriter, tables, entries: HashMap::new() }
    }

    pub fn exit(&self, index: u64) -> Exit {
        self.tables.exits[index as usize]
    }

    pub fn operands(&self, exit: &Exit) -> &[Operand] {
        &self.tables.operands[exit.first_operand as usize..][..exit.operand_count.into()]
    }

    pub fn origin(&self, code: u64) -> Origin {
        assert!((CACHE.start..COLD).contains(&code), "a fault at {code:#x}, outside hot code");
        self.tables.origins[self.tables.origins.partition_point(|origin| origin.code <= code as u32) - 1]
    }

    pub fn find(&mut self, processor: &mut Processor, pc: u64, style: Style) -> u64 {
        if !self.entries.contains_key(&(pc, style)) {
            self.translate(processor, pc, style, None);
        }
        self.entries[&(pc, style)]
    }

    fn translate(&mut self, processor: &mut Processor, pc: u64, style: Style, chain: Option<u64>) -> u64 {
        let mut options = self.source.1.options;
        options.style = if style == Style::Exact { style } else { options.style };
        let output = self.rewriter.translate(&mut self.source, pc, options, self.tables.next, chain);
        self.entries.insert((pc, style), output.entry);
        self.tables.add(processor, output)
    }

    /// Jumps that lead to the old fragment stay as they are, so both are run.
    pub fn promote(&mut self, pc: u64) {
        assert_eq!(self.source.1.tiers, Tiers::Counting, "only counting code proves hot");
        self.source.1.promoted.borrow_mut().insert(pc);
        self.entries.remove(&(pc, Style::Fast));
    }

    pub fn link(&mut self, processor: &mut Processor, exit: &Exit, style: Style) -> u64 {
        let (target, end) = (self.find(processor, exit.pc, style), code_address(exit.resume));
        processor.write(end - 4, &(target.wrapping_sub(end) as u32).to_le_bytes());
        target
    }

    /// Enters `pc` in the lookup table, behind the pad of another address if `collide`.
    pub fn add_landing(&mut self, processor: &mut Processor, pc: u64, collide: bool) {
        let entry = lookup_entry(pc);
        let mut chain = u64::from_le_bytes(processor.memory(entry..entry + 8).try_into().unwrap());
        for pc in [pc, pc + ALIAS].into_iter().take(1 + usize::from(collide)) {
            chain = if self.entries.contains_key(&(pc, Style::Fast)) {
                self.tables.add(processor, self.rewriter.landing(pc, self.tables.next, chain))
            } else {
                self.translate(processor, pc, Style::Fast, Some(chain))
            };
        }
        processor.write(entry, &chain.to_le_bytes());
    }
}
