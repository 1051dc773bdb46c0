//! The registers of x86-64 as gdb numbers them. One table gives both their description and their bytes.

use std::fmt::Write;

use ditto_format::log::Registers;
use ditto_format::xsave;

pub enum Amd64 {}

impl gdbstub::arch::Arch for Amd64 {
    type Usize = u64;
    type Registers = Bytes;
    type BreakpointKind = usize;
    type RegId = ();
}

/// All registers, as in a `g` packet.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Bytes(pub Vec<u8>);

impl gdbstub::arch::Registers for Bytes {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.0.as_chunks().0.get(GENERAL.len()).map_or(0, |pc| u64::from_le_bytes(*pc))
    }

    fn gdb_serialize(&self, write: impl FnMut(Option<u8>)) {
        self.0.iter().copied().map(Some).for_each(write);
    }

    fn gdb_deserialize(&mut self, bytes: &[u8]) -> Result<(), ()> {
        self.0 = bytes.to_vec();
        Ok(())
    }
}

/// A thread's registers as the engine has them.
pub struct State {
    pub registers: Registers,
    pub thread_pointer: u64,
    /// An `xsave` area.
    pub vectors: Vec<u8>,
}

/// In gdb's order, each with its hardware number.
#[rustfmt::skip]
const GENERAL: [(&str, usize); 16] = [
    ("rax", 0), ("rbx", 3), ("rcx", 1), ("rdx", 2), ("rsi", 6), ("rdi", 7), ("rbp", 5), ("rsp", 4),
    ("r8", 8), ("r9", 9), ("r10", 10), ("r11", 11), ("r12", 12), ("r13", 13), ("r14", 14), ("r15", 15),
];
const FLAGS: [(&str, u8); 9] =
    [("CF", 0), ("PF", 2), ("AF", 4), ("ZF", 6), ("SF", 7), ("TF", 8), ("IF", 9), ("DF", 10), ("OF", 11)];
/// The ways to look at 128 bits: a field's name, the type of its elements, and their number.
const LANES: [(&str, &str, u8); 6] = [
    ("v4_float", "ieee_single", 4),
    ("v2_double", "ieee_double", 2),
    ("v16_int8", "int8", 16),
    ("v8_int16", "int16", 8),
    ("v4_int32", "int32", 4),
    ("v2_int64", "int64", 2),
];

#[derive(Clone, Copy)]
enum Source {
    General(usize),
    Pc,
    Flags,
    ThreadPointer,
    Constant(u64),
    /// This offset in the `xsave` area, and the bytes there.
    Area(usize, usize),
    /// Two bits for each x87 register, of which the area keeps one.
    Tags,
}

struct Register {
    feature: &'static str,
    name: String,
    size: usize,
    kind: &'static str,
    source: Source,
}

pub struct Layout {
    registers: Vec<Register>,
    pub description: String,
}

fn table(with_avx512: bool) -> Vec<Register> {
    use Source::{Area, Constant};
    let mut all = Vec::new();
    let mut add = |feature, name: &str, size, kind, source| {
        all.push(Register { feature, name: name.into(), size, kind, source });
    };
    for (name, number) in GENERAL {
        add("core", name, 8, if matches!(name, "rbp" | "rsp") { "data_ptr" } else { "int64" }, Source::General(number));
    }
    add("core", "rip", 8, "code_ptr", Source::Pc);
    add("core", "eflags", 4, "i386_eflags", Source::Flags);
    for (name, value) in [("cs", 0x33), ("ss", 0x2b), ("ds", 0), ("es", 0), ("fs", 0), ("gs", 0)] {
        add("core", name, 4, "int32", Constant(value));
    }
    (0..8).for_each(|n| add("core", &format!("st{n}"), 10, "i387_ext", Area(xsave::X87_STACK.start + 16 * n, 10)));
    for (name, source) in [("fctrl", Area(0, 2)), ("fstat", Area(xsave::X87_STATUS.start, 2)), ("ftag", Source::Tags)] {
        add("core", name, 4, "int", source);
    }
    ["fiseg", "fioff", "foseg", "fooff", "fop"].into_iter().for_each(|name| add("core", name, 4, "int", Constant(0)));
    (0..16).for_each(|n| add("sse", &format!("xmm{n}"), 16, "vec128", Area(xsave::XMM.start + 16 * n, 16)));
    add("sse", "mxcsr", 4, "int", Area(xsave::MXCSR.start, 4));
    add("linux", "orig_rax", 8, "int", Constant(u64::MAX));
    add("segments", "fs_base", 8, "int", Source::ThreadPointer);
    add("segments", "gs_base", 8, "int", Constant(0));
    (0..16).for_each(|n| add("avx", &format!("ymm{n}h"), 16, "uint128", Area(xsave::YMM_HIGH.start + 16 * n, 16)));
    if with_avx512 {
        let upper = |n: usize| xsave::ZMM_16.start + 64 * (n - 16);
        (16..32).for_each(|n| add("avx512", &format!("xmm{n}"), 16, "vec128", Area(upper(n), 16)));
        (16..32).for_each(|n| add("avx512", &format!("ymm{n}h"), 16, "uint128", Area(upper(n) + 16, 16)));
        (0..8).for_each(|n| add("avx512", &format!("k{n}"), 8, "uint64", Area(xsave::MASKS.start + 8 * n, 8)));
        for n in 0..32 {
            let offset = if n < 16 { xsave::ZMM_HIGH.start + 32 * n } else { upper(n) + 32 };
            add("avx512", &format!("zmm{n}h"), 32, "v2ui128", Area(offset, 32));
        }
    }
    all
}

/// The types that the registers of `feature` need.
fn types(feature: &str) -> String {
    let each = |parts: &mut dyn Iterator<Item = String>| parts.collect::<String>();
    match feature {
        "core" => {
            let field = |(name, bit): &(&str, u8)| format!(r#"<field name="{name}" start="{bit}" end="{bit}"/>"#);
            format!(r#"<flags id="i386_eflags" size="4">{}</flags>"#, each(&mut FLAGS.iter().map(field)))
        }
        "sse" | "avx512" => {
            let vector =
                |(id, kind, count): &(&str, &str, u8)| format!(r#"<vector id="{id}" type="{kind}" count="{count}"/>"#);
            let field = |(id, ..): &(&str, &str, u8)| format!(r#"<field name="{id}" type="{id}"/>"#);
            format!(
                r#"{}<union id="vec128">{}<field name="uint128" type="uint128"/></union>"#,
                each(&mut LANES.iter().chain(&[("v2ui128", "uint128", 2)]).map(vector)),
                each(&mut LANES.iter().map(field))
            )
        }
        _ => String::new(),
    }
}

impl Layout {
    pub fn new(with_avx512: bool) -> Self {
        let registers = table(with_avx512);
        let mut description = String::from(
            r#"<?xml version="1.0"?><target version="1.0"><architecture>i386:x86-64</architecture><osabi>GNU/Linux</osabi>"#,
        );
        for group in registers.chunk_by(|one, next| one.feature == next.feature) {
            let feature = group[0].feature;
            let _ = write!(description, r#"<feature name="org.gnu.gdb.i386.{feature}">{}"#, types(feature));
            for Register { name, size, kind, .. } in group {
                let _ = write!(description, r#"<reg name="{name}" bitsize="{}" type="{kind}"/>"#, 8 * size);
            }
            description += "</feature>";
        }
        Self { registers, description: description + "</target>" }
    }

    pub fn encode(&self, state: &State) -> Bytes {
        let mut bytes = Vec::new();
        for register in &self.registers {
            let end = bytes.len() + register.size;
            let is_empty = |number: &u64| state.vectors[xsave::X87_IN_USE] >> number & 1 == 0;
            match register.source {
                Source::General(number) => bytes.extend(state.registers.general[number].to_le_bytes()),
                Source::Pc => bytes.extend(state.registers.pc.to_le_bytes()),
                Source::Flags => bytes.extend(state.registers.flags.to_le_bytes()),
                Source::ThreadPointer => bytes.extend(state.thread_pointer.to_le_bytes()),
                Source::Constant(value) => bytes.extend(value.to_le_bytes()),
                Source::Area(offset, size) => bytes.extend(&state.vectors[offset..][..size]),
                Source::Tags => {
                    bytes.extend((0..8).filter(is_empty).map(|n| 3_u64 << (2 * n)).sum::<u64>().to_le_bytes())
                }
            }
            bytes.resize(end, 0);
        }
        Bytes(bytes)
    }

    /// `None` unless `bytes` has every register.
    pub fn decode(&self, Bytes(bytes): &Bytes) -> Option<State> {
        let mut state = State { registers: Registers::default(), thread_pointer: 0, vectors: vec![0; xsave::SIZE] };
        let mut rest = &bytes[..];
        for register in &self.registers {
            let own = rest.split_off(..register.size)?;
            let value = own.iter().take(8).rev().fold(0, |value, &byte| value << 8 | u64::from(byte));
            match register.source {
                Source::General(number) => state.registers.general[number] = value,
                Source::Pc => state.registers.pc = value,
                Source::Flags => state.registers.flags = value,
                Source::ThreadPointer => state.thread_pointer = value,
                Source::Constant(_) => {}
                Source::Area(offset, size) => state.vectors[offset..][..size].copy_from_slice(&own[..size]),
                Source::Tags => {
                    state.vectors[xsave::X87_IN_USE] = (0..8).map(|n| u8::from(value >> (2 * n) & 3 != 3) << n).sum()
                }
            }
        }
        state.vectors[xsave::HEADER.start] = u8::MAX;
        Some(state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_gdb_writes_back_is_what_it_read() {
        let layout = Layout::new(true);
        let registers = Registers { general: std::array::from_fn(|number| !(number as u64)), pc: 77, flags: 0x246 };
        let state =
            State { registers, thread_pointer: 99, vectors: (0..xsave::SIZE).map(|at| (at % 251) as u8).collect() };
        let bytes = layout.encode(&state);
        let decoded = layout.decode(&bytes).expect("no register is missing");
        assert_eq!((decoded.registers, gdbstub::arch::Registers::pc(&bytes)), (registers, 77));
        assert_eq!(decoded.vectors[xsave::ZMM_HIGH.start..], state.vectors[xsave::ZMM_HIGH.start..]);
        assert_eq!(layout.encode(&decoded), bytes);
    }
}
