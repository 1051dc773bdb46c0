//! The optional processor features that a trace can depend on, and where `cpuid` reports each.

/// The registers of a `cpuid` answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    Eax,
    Ebx,
    Ecx,
    Edx,
}

#[derive(Clone, Copy, Debug)]
pub struct Feature {
    /// As in `/proc/cpuinfo`.
    pub name: &'static str,
    pub leaf: u32,
    pub subleaf: u32,
    pub register: Answer,
    pub bit: u8,
    /// Part of x86-64-v3, so `--cpu portable` shows it.
    pub portable: bool,
}

const fn feature(
    name: &'static str,
    (leaf, subleaf, register): (u32, u32, Answer),
    bit: u8,
    portable: bool,
) -> Feature {
    Feature { name, leaf, subleaf, register, bit, portable }
}

const BASIC: (u32, u32, Answer) = (1, 0, Answer::Ecx);
const EXTENDED_B: (u32, u32, Answer) = (7, 0, Answer::Ebx);
const EXTENDED_C: (u32, u32, Answer) = (7, 0, Answer::Ecx);
const EXTENDED_D: (u32, u32, Answer) = (7, 0, Answer::Edx);
const EXTENDED_1: (u32, u32, Answer) = (7, 1, Answer::Eax);
const AMD: (u32, u32, Answer) = (0x8000_0001, 0, Answer::Ecx);

/// Traces store the names, so rows may move.
pub const FEATURES: [Feature; 46] = [
    feature("pni", BASIC, 0, true),
    feature("pclmulqdq", BASIC, 1, false),
    feature("ssse3", BASIC, 9, true),
    feature("fma", BASIC, 12, true),
    feature("sse4_1", BASIC, 19, true),
    feature("sse4_2", BASIC, 20, true),
    feature("movbe", BASIC, 22, true),
    feature("popcnt", BASIC, 23, true),
    feature("aes", BASIC, 25, false),
    feature("avx", BASIC, 28, true),
    feature("f16c", BASIC, 29, true),
    feature("bmi1", EXTENDED_B, 3, true),
    feature("avx2", EXTENDED_B, 5, true),
    feature("bmi2", EXTENDED_B, 8, true),
    feature("avx512f", EXTENDED_B, 16, false),
    feature("avx512dq", EXTENDED_B, 17, false),
    feature("adx", EXTENDED_B, 19, false),
    feature("avx512ifma", EXTENDED_B, 21, false),
    feature("clflushopt", EXTENDED_B, 23, false),
    feature("clwb", EXTENDED_B, 24, false),
    feature("avx512cd", EXTENDED_B, 28, false),
    feature("sha_ni", EXTENDED_B, 29, false),
    feature("avx512bw", EXTENDED_B, 30, false),
    feature("avx512vl", EXTENDED_B, 31, false),
    feature("avx512vbmi", EXTENDED_C, 1, false),
    feature("avx512_vbmi2", EXTENDED_C, 6, false),
    feature("gfni", EXTENDED_C, 8, false),
    feature("vaes", EXTENDED_C, 9, false),
    feature("vpclmulqdq", EXTENDED_C, 10, false),
    feature("avx512_vnni", EXTENDED_C, 11, false),
    feature("avx512_bitalg", EXTENDED_C, 12, false),
    feature("avx512_vpopcntdq", EXTENDED_C, 14, false),
    feature("movdiri", EXTENDED_C, 27, false),
    feature("movdir64b", EXTENDED_C, 28, false),
    feature("avx512_vp2intersect", EXTENDED_D, 8, false),
    feature("serialize", EXTENDED_D, 14, false),
    feature("avx512_fp16", EXTENDED_D, 23, false),
    feature("avx_vnni", EXTENDED_1, 4, false),
    feature("avx512_bf16", EXTENDED_1, 5, false),
    feature("cmpccxadd", EXTENDED_1, 7, false),
    feature("avx_ifma", EXTENDED_1, 23, false),
    feature("abm", AMD, 5, true),
    feature("sse4a", AMD, 6, false),
    feature("xop", AMD, 11, false),
    feature("fma4", AMD, 16, false),
    feature("tbm", AMD, 21, false),
];

/// The row of a feature, for use in constants.
pub const fn row(name: &str) -> usize {
    let mut row = 0;
    while !FEATURES[row].name.as_bytes().eq_ignore_ascii_case(name.as_bytes()) {
        row += 1;
    }
    row
}

/// This processor's answer to `cpuid`.
pub fn query(leaf: u32, subleaf: u32) -> [u32; 4] {
    let answer = core::arch::x86_64::__cpuid_count(leaf, subleaf);
    [answer.eax, answer.ebx, answer.ecx, answer.edx]
}

impl Feature {
    /// Whether a processor that answers `cpuid` like `query` has the feature.
    pub fn is_present(&self, mut query: impl FnMut(u32, u32) -> [u32; 4]) -> bool {
        let highest_leaf = query(self.leaf & 0x8000_0000, 0)[0];
        self.leaf <= highest_leaf && query(self.leaf, self.subleaf)[self.register as usize] >> self.bit & 1 == 1
    }
}
