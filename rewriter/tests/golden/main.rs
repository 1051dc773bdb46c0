//! The expected translation of small inputs, one file for each idea.
//!
//! A file has a comment, a line of options and a line of code in hex. What follows `----` is generated: after a change
//! to the emitted code, run `DITTO_UPDATE=1 cargo test -p ditto-rewriter --test golden` and read the diff.
//!
//! | Option | Meaning |
//! |---|---|
//! | `fast`, `exact` | The style |
//! | `checks`, `merge` | `Options::checks` and `Options::merge_checks` |
//! | `landing` | A landing pad comes first |
//! | `low` | The code lies below 2 GiB |
//! | `volatile` | The code may change |
//! | `constant` | All memory at known addresses is constant |
//! | `hot` | `Tier::Hot`, with an empty profile |
//! | `page`, `precise` | `Precision::Page` or `Precision::Exact` |

use std::fmt::Write;
use std::fs;
use std::mem::offset_of;
use std::path::Path;

use ditto_rewriter::context::{Context, PAGES_OFFSET, SHADOW_OFFSET};
use ditto_rewriter::{
    CpuidFeature, ExitKind, Fetched, MAX_INSTRUCTION, Marking, Options, Origin, Output, Placement, Precision, Profile,
    Program, Rewriter, Style, Tier,
};
use iced_x86::{Decoder, DecoderOptions, Formatter, Instruction, IntelFormatter, Register};

const DIVIDER: &str = "----\n";
const PLACEMENT: Placement = Placement { hot: 0x1000, cold: 0x2000, first_exit: 0, first_operand: 0 };
const CHAIN: u64 = 0x3000;

macro_rules! fields {
    ($($name:ident),*) => { [$((offset_of!(Context, $name), stringify!($name))),*] };
}

struct Input<'a> {
    options: Vec<&'a str>,
    start: u64,
    code: Vec<u8>,
}

impl<'a> Input<'a> {
    fn parse(text: &'a str) -> Self {
        let line = |key| text.lines().find_map(|line| line.strip_prefix(key)).expect(key).split_whitespace();
        let options: Vec<_> = line("options:").collect();
        let known =
            ["fast", "exact", "checks", "merge", "landing", "low", "volatile", "constant", "hot", "page", "precise"];
        assert!(options.iter().all(|option| known.contains(option)), "unknown option in {options:?}");
        let code = line("code:").map(|byte| u8::from_str_radix(byte, 16).expect(byte)).collect();
        Self { start: if options.contains(&"low") { 0x40_0000 } else { 0x5555_0000_0000 }, options, code }
    }

    fn has(&self, option: &str) -> bool {
        self.options.contains(&option)
    }
}

impl Program for Input<'_> {
    fn fetch(&mut self, address: u64) -> Fetched {
        let rest = self.code.get(address.wrapping_sub(self.start) as usize..).unwrap_or_default();
        let length = rest.len().min(MAX_INSTRUCTION);
        let mut fetched = Fetched { length, volatile: self.has("volatile"), ..Fetched::default() };
        fetched.bytes[..length].copy_from_slice(&rest[..length]);
        fetched
    }

    fn is_constant(&mut self, _: u64, _: u64) -> bool {
        self.has("constant")
    }

    fn precision(&mut self, _: u64) -> Precision {
        match (self.has("page"), self.has("precise")) {
            (true, _) => Precision::Page,
            (_, true) => Precision::Exact,
            _ => Precision::Padded,
        }
    }

    #[allow(unsafe_code, reason = "a profile has no constructor")]
    fn tier(&mut self, _: u64) -> Tier {
        // SAFETY: all zeros is an empty profile.
        static EMPTY: Profile = unsafe { std::mem::zeroed() };
        if self.has("hot") { Tier::Hot(&EMPTY) } else { Tier::Plain }
    }

    fn admits(&mut self, _: &[CpuidFeature], _: bool) -> bool {
        true
    }

    fn marker(&mut self, displacement: u32) -> Option<Marking> {
        (displacement >> 8 == 0xd177)
            .then_some(Marking::Note { call: displacement as u8, site: displacement as u8 == 0 })
    }
}

/// The name of what an instruction reaches through `gs`.
fn context_field(instruction: &Instruction) -> Option<String> {
    let fields = fields![
        taken,
        target,
        thread_pointer,
        spill,
        borrowed,
        exit_routine,
        calls,
        misses_left,
        page_misses_left,
        lanes,
        stop_at,
        slow_at
    ];
    let offset = instruction.memory_displacement64() as usize;
    let (start, name) = fields
        .into_iter()
        .chain([(PAGES_OFFSET, "pages"), (SHADOW_OFFSET, "shadow")])
        .filter(|field| field.0 <= offset)
        .max()?;
    (instruction.segment_prefix() == Register::GS)
        .then(|| if offset == start { name.into() } else { format!("{name}+{}", offset - start) })
}

fn list(text: &mut String, title: &str, start: u64, bytes: &[u8], origins: &[Origin]) {
    let mut formatter = IntelFormatter::new();
    let style = formatter.options_mut();
    style.set_hex_prefix("0x");
    style.set_hex_suffix("");
    style.set_uppercase_hex(false);
    style.set_branch_leading_zeros(false);
    style.set_space_after_operand_separator(true);
    writeln!(text, "{title}:").unwrap();
    for instruction in Decoder::with_ip(64, bytes, start, DecoderOptions::NONE) {
        let mut assembly = String::new();
        formatter.format(&instruction, &mut assembly);
        let origins = origins.iter().filter(|origin| u64::from(origin.code) == instruction.ip()).map(|origin| {
            let borrowed: Vec<_> =
                origin.borrowed.into_iter().filter(|&number| number != Origin::NOT_BORROWED).collect();
            let borrowed = if borrowed.is_empty() { String::new() } else { format!(", borrows {borrowed:?}") };
            format!("from {:02x}, {} ahead{borrowed}", origin.pc as u8, origin.ahead)
        });
        let notes: Vec<_> = context_field(&instruction).into_iter().chain(origins).collect();
        let line = format!("  {:04x}  {assembly:44} ; {}", instruction.ip() as u16, notes.join("; "));
        writeln!(text, "{}", line.trim_end_matches([' ', ';'])).unwrap();
    }
}

fn list_exits(text: &mut String, output: &Output) {
    writeln!(text, "exits:").unwrap();
    for (index, exit) in output.exits.iter().enumerate() {
        let kind = match exit.kind {
            ExitKind::Link { style, .. } => format!("Link({style:?})"),
            other => format!("{other:?}"),
        };
        writeln!(text, "  {index}  at {:02x}, resume {:04x}: {kind}", exit.pc as u8, exit.resume).unwrap();
        for operand in &output.operands[exit.first_operand as usize..][..exit.operand_count.into()] {
            let verb = if operand.writes { "writes" } else { "reads" };
            writeln!(text, "       {verb} {} bytes, {:?}", operand.size, operand.indexing).unwrap();
        }
    }
}

fn translate(mut input: Input) -> String {
    let style = if input.has("exact") { Style::Exact } else { Style::Fast };
    let options =
        Options { style, checks: input.has("checks"), merge_checks: input.has("merge"), lookup_table: 0x7000_0000 };
    let (start, chain) = (input.start, input.has("landing").then_some(CHAIN));
    let (mut rewriter, mut text) = (Rewriter::default(), String::new());
    let output = rewriter.translate(&mut input, start, options, PLACEMENT, chain);
    list(&mut text, "input", start, &input.code, &[]);
    list(&mut text, "hot", output.hot.start, &output.hot.bytes, &output.origins);
    list(&mut text, "cold", output.cold.start, &output.cold.bytes, &[]);
    list_exits(&mut text, output);
    text
}

#[test]
fn translations_are_as_expected() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/golden");
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let cases: Vec<_> = paths.filter(|path| path.extension().is_some_and(|extension| extension == "txt")).collect();
    assert!(!cases.is_empty(), "the cases are missing");
    let mut changed = Vec::new();
    for path in &cases {
        let text = fs::read_to_string(path).unwrap();
        let (input, expected) = text.split_once(DIVIDER).unwrap_or((&text, ""));
        let actual = translate(Input::parse(input));
        if actual != expected && std::env::var_os("DITTO_UPDATE").is_some() {
            fs::write(path, [input, DIVIDER, &actual].concat()).unwrap();
        } else if actual != expected {
            println!("{} is now:\n{actual}", path.display());
            changed.push(path.file_name().unwrap());
        }
    }
    assert!(changed.is_empty(), "{changed:?} changed; if that is intended, run this again with DITTO_UPDATE=1");
}
