//! Writes the source of a racy program, which depends only on a seed and on the processor's features.
//!
//! Each thread loops over its own random assembly. Everything that it loads joins a digest, which it prints in the end,
//! and which picks its addresses, its branches and its events. So one wrong value in a replay shows.

use super::accesses;
use crate::harness::has_cpu_feature;

const PAGE: u64 = 4096;
/// The name, the suffix of a numbered register, the part of `rax`, and the letter of a string instruction.
const WIDTHS: [[&str; 4]; 4] =
    [["byte", "b", "al", "b"], ["word", "w", "ax", "w"], ["dword", "d", "eax", "d"], ["qword", "", "rax", "q"]];

pub struct Dice(pub u64);

impl Dice {
    pub fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 31).wrapping_mul(0xd134_2543_de82_ef95);
        (mixed >> 32) % limit
    }

    pub fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }
}

/// What all threads of a program draw from. Leaving kinds out lets the others meet more often.
struct Recipe {
    accesses: Vec<&'static str>,
    events: Vec<&'static str>,
    /// Each is an index into `regions`, and an offset there.
    spots: Vec<(u64, u64)>,
}

pub fn source(seed: u64) -> String {
    let mut dice = Dice(seed);
    let (threads, has_shared) = (2 + dice.below(3), dice.one_in(5));
    let recipe = Recipe::draw(&mut dice);
    let period = dice.pick(&[0, 0, 1000]);
    let mut text = format!(
        "#define THREADS {threads}\n#define HAS_SHARED {}\n#define TIMER_PERIOD {period}\n#include \"../programs/generated.h\"\n",
        u8::from(has_shared)
    );
    let (mut names, mut counts) = (String::new(), String::new());
    for thread in 0..threads {
        // Code is translated again once it has run some thousand times.
        let (length, rounds) = if has_shared { (15, 150) } else { dice.pick(&[(40, 200), (12, 1000), (4, 9000)]) };
        let lines = Body::new(&mut dice, &recipe, rounds).write(thread, length);
        let quoted: String = lines.iter().map(|line| format!("  \"{line}\\n\"\n")).collect();
        text += &format!("u64 body{thread}(u64, long);\nASSEMBLY(\n{quoted});\n");
        names += &format!("body{thread}, ");
        counts += &format!("{rounds}, ");
    }
    text + &format!("u64 (*const bodies[])(u64, long) = {{{names}}};\nconst long rounds[] = {{{counts}}};\n")
}

impl Recipe {
    fn draw(dice: &mut Dice) -> Self {
        let kinds = [
            (accesses::SCALAR, true),
            (accesses::ATOMIC, true),
            (accesses::STRING, true),
            (accesses::SSE, true),
            (accesses::NON_TEMPORAL, true),
            (accesses::AVX2, has_cpu_feature("avx2")),
            (accesses::AVX512, has_cpu_feature("avx512bw")),
        ];
        let mut accesses = accesses::SCALAR[..2].to_vec();
        accesses.extend(kinds.iter().filter(|(_, exists)| dice.one_in(2) && *exists).flat_map(|(kind, _)| *kind));
        let events = accesses::EVENTS.iter().filter(|_| dice.one_in(2)).copied().flatten().copied().collect();
        let spots = (0..=dice.below(5)).map(|_| {
            let within = dice.pick(&[0, 0, 64, 1000]);
            (dice.pick(&[0, 1, 2, 2, 3]), (2 + dice.below(2)) * PAGE - within)
        });
        Self { accesses, events, spots: spots.collect() }
    }
}

/// One thread's function.
struct Body<'a> {
    dice: &'a mut Dice,
    recipe: &'a Recipe,
    rounds: u64,
    /// The numbers of registers, which may be those that the engine takes for itself.
    digest: u64,
    spare: Vec<u64>,
    lines: Vec<String>,
}

impl<'a> Body<'a> {
    fn new(dice: &'a mut Dice, recipe: &'a Recipe, rounds: u64) -> Self {
        let digest = 8 + dice.below(8);
        Self { dice, recipe, rounds, digest, spare: Vec::new(), lines: Vec::new() }
    }

    fn write(mut self, thread: u64, length: u64) -> Vec<String> {
        let digest = self.digest;
        self.lines.push(format!("body{thread}: push rbx; push rbp; push r12; push r13; push r14; push r15; push rax"));
        self.lines.push(format!("mov r{digest}, rdi; mov rbp, rsi; 1:"));
        for _ in 0..length {
            match self.dice.below(12) {
                0 => self.sometimes(2, Self::access),
                1 => self.walk(),
                2 => self.subroutine(),
                _ => self.access(),
            }
        }
        for _ in 0..self.recipe.events.len().min(6) {
            let name = self.dice.pick(&self.recipe.events);
            let times = if name.starts_with("start") { 1 } else { self.dice.pick(&[4, 30]) };
            self.event(name, times);
        }
        // So that threads interleave even on one core.
        self.event("give_way", 20);
        self.lines.push(format!("mov rax, rbp; add r{digest}, rax; dec rbp; jnz 1b; mov rax, r{digest}"));
        self.lines.push("pop rcx; pop r15; pop r14; pop r13; pop r12; pop rbp; pop rbx; ret".into());
        self.lines
    }

    /// Runs `part` about once in so many rounds, which is a power of two.
    fn sometimes(&mut self, rarity: u64, part: impl FnOnce(&mut Self)) {
        self.lines.push(format!("test r{}, {}; jnz 2f", self.digest, (rarity - 1) << self.dice.below(16)));
        part(self);
        self.lines.push("2:".into());
    }

    fn subroutine(&mut self) {
        self.lines.push("jmp 4f; 3:".into());
        self.access();
        self.lines.push(format!("ret; 4: {}", self.dice.pick(&["call 3b", "lea rax, [rip + 3b]; call rax"])));
    }

    /// A tight loop over an array, whose checks the engine can merge.
    fn walk(&mut self) {
        let (region, offset) = self.dice.pick(&self.recipe.spots);
        let (stride, count) = (self.dice.pick(&[1, 8, 24, -8, 64]), 2 + self.dice.below(12));
        let step = self.dice.pick(&["add rax, [rsi]", "mov [rsi], rax", "xor [rsi], eax; add al, [rsi + 9]"]);
        self.lines.push(format!("mov rsi, [rip + regions + {}]; add rsi, {}", 8 * region, offset - 24));
        self.lines.push(format!("mov rax, r{}; mov ecx, {count}; 5: {step}; add rsi, {stride}", self.digest));
        self.lines.push("dec ecx; jnz 5b".into());
        self.fold();
    }

    /// Calls a function of `generated.h`, about so many times in all.
    fn event(&mut self, name: &str, times: u64) {
        let digest = self.digest;
        self.sometimes((self.rounds / times).next_power_of_two(), |body| {
            // Two pushes keep the stack aligned. The low bits have decided that the event happens.
            body.lines.push(format!("push r{digest}; push r{digest}; imul rdi, r{digest}, 0x2545f491; bswap rdi"));
            body.lines.push(format!("call {name}; pop r{digest}; pop r{digest}"));
            body.fold();
        });
    }

    fn access(&mut self) {
        let (mut text, digest) = (self.dice.pick(&self.recipe.accesses).to_owned(), self.digest);
        self.spare = (8..16).filter(|&register| register != digest).collect();
        for word in ["ANY", "OTHER", "INLINE", "ALIGNED"] {
            if text.contains(word) {
                text = text.replace(word, &self.address(word));
            }
        }
        let [size, suffix, accumulator, letter] = self.dice.pick(&WIDTHS);
        let text = text.replace("SIZE", size).replace("ACC", accumulator).replace("SUFFIX", letter);
        let text = text.replace("VALUE", &format!("r{digest}{suffix}")).replace("DIGEST", &format!("r{digest}"));
        let vector = if text.contains("xmm0") { "movq xmm0, rax; punpcklqdq xmm0, xmm0; " } else { "" };
        self.lines.push(format!("mov rax, r{digest}; {vector}{text}"));
        self.fold();
    }

    /// Loads the registers for an address near a spot, and returns its expression.
    fn address(&mut self, kind: &str) -> String {
        let (region, spot) = self.dice.pick(&self.recipe.spots);
        let (offset, mask) = match kind {
            "ALIGNED" => (spot / 64 * 64 - 64 * self.dice.below(2), 64),
            "INLINE" => (spot / 64 * 64 - 64 * self.dice.below(2) + self.dice.pick(&[0, 3, 8, 53, 56]), 64),
            _ => (spot + 8 - self.dice.below(40), self.dice.pick(&[7, 56, 255])),
        };
        if region == 0 && self.dice.one_in(2) {
            return format!("rip + global + {offset}");
        }
        let base = self.spare_register();
        self.lines.push(format!("mov r{base}, [rip + regions + {}]", 8 * region));
        if self.dice.one_in(2) {
            return format!("r{base} + {offset}");
        }
        let (index, scale) = (self.spare_register(), self.dice.pick(&[1, 1, 2, 4]));
        self.lines.push(format!("mov r{index}, r{}; and r{index}, {mask}", self.digest));
        format!("r{base} + r{index} * {scale} + {offset}")
    }

    fn spare_register(&mut self) -> u64 {
        let index = self.dice.below(self.spare.len() as u64);
        self.spare.swap_remove(index as usize)
    }

    fn fold(&mut self) {
        let digest = self.digest;
        self.lines.push(format!("lea r{digest}, [rax + r{digest} * 2 + 1]; imul r{digest}, r{digest}, 0x2545f491"));
        self.lines.push(format!("ror r{digest}, 29"));
    }
}
