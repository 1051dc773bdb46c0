//! Translated code against the processor, on seeded random programs.
//!
//! Each program is first single-stepped. Whenever its translation then leaves the cache, by an exit, a stop or a
//! fault, position, registers, live flags and memory must be those of that moment, and every access since the last
//! exit must have had its right.
//!
//! `DITTO_TEST_SCALE=50` runs fifty times as many programs. `DITTO_TEST_SEED=N` runs only the one that failed.

mod cache;
mod catalogue;
mod instructions;
mod layout;
mod native;
mod permissions;
mod processor;
mod profile;
mod programs;
mod translated;

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ditto_rewriter::{ExitKind, Placement, Precision, Rewriter, Style};
use fastrand::Rng;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Mnemonic};

use cache::{Settings, Source, Tiers};
use catalogue::Catalogue;
use processor::Processor;
use programs::{Builder, Program};
use translated::Run;

fn seeds(count: usize) -> Range<u64> {
    let variable = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect(name));
    variable("DITTO_TEST_SEED")
        .map_or(0..count as u64 * variable("DITTO_TEST_SCALE").unwrap_or(1), |seed| seed..seed + 1)
}

/// Runs `check`, and if it fails adds what is needed to see why.
fn explained<T>(seed: u64, program: &Program, settings: &Settings, check: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(check)).unwrap_or_else(|_| {
        program.instructions.iter().for_each(|(pc, instruction)| println!("{pc:#x}  {instruction}"));
        panic!("DITTO_TEST_SEED={seed} fails with {settings:x?}")
    })
}

fn compare(processor: &mut Processor, seed: u64, random: &mut Rng, program: &Program) {
    let moments = native::trace(processor, program);

    // With no rights, exact code names every operand. The processor vouches for them, and later runs are held to them.
    let settings = Settings::new(Style::Exact, true, false);
    let footprints = explained(seed, program, &settings, || {
        let footprints = Run::new(processor, random, program, &settings, &moments, None).finish(Some(1));
        let mut noise = program.data.clone();
        random.fill(&mut noise);
        let last_position = moments.last().unwrap().position;
        for (pair, accesses) in moments.windows(2).zip(&footprints) {
            let instruction = &pair[0].instruction;
            let repeats =
                instruction.is_string_instruction() && (instruction.has_rep_prefix() || instruction.has_repne_prefix());
            if !repeats && pair[0].position < last_position {
                native::verify_footprint(processor, program, [&pair[0], &pair[1]], accesses, &noise);
            }
        }
        footprints
    });

    let exact_checks = random.bool();
    profile::reset(random.u32(1..5));
    for (style, checks, merge, tiers, invented) in [
        (Style::Fast, false, false, Tiers::Plain, false),
        (Style::Fast, true, random.bool(), Tiers::Plain, false),
        (Style::Exact, exact_checks, false, Tiers::Plain, false),
        (Style::Fast, random.bool(), true, Tiers::Counting, false),
        (Style::Fast, false, false, Tiers::Hot, false),
        (Style::Fast, true, true, Tiers::Hot, false),
        (Style::Fast, true, random.bool(), Tiers::Hot, true),
        (Style::Fast, random.bool(), true, Tiers::Hot, true),
    ] {
        if invented {
            profile::invent(program, random);
        }
        let precisions = [(); 3].map(|()| [Precision::Page, Precision::Padded, Precision::Exact][random.usize(..3)]);
        let start = program.registers.pc + random.u64(..program.code.len() as u64);
        let volatile = start..start + if random.u8(..4) == 0 { 100 } else { 0 };
        let settings = Settings {
            code_is_constant: random.bool(),
            volatile,
            tiers,
            precisions,
            ..Settings::new(style, checks, merge)
        };
        let stride = random.bool().then_some(250);
        explained(seed, program, &settings, || {
            Run::new(processor, random, program, &settings, &moments, Some(&footprints)).finish(stride)
        });
        if tiers == Tiers::Counting {
            profile::amplify();
        }
    }
}

#[test]
fn random_programs_run_as_they_do_natively() {
    let mut processor = Processor::take();
    let Catalogue { all, integer, common } = Catalogue::get(&mut processor);
    let mixes: [&[&[_]]; 3] = [&[common], &[common, integer], &[common, integer, all]];
    for seed in seeds(90) {
        let mut random = Rng::with_seed(seed);
        let mut builder = Builder::new(&mut random);
        builder.block(mixes[seed as usize % mixes.len()], 0);
        let program = builder.finish();
        compare(&mut processor, seed, &mut random, &program);
    }
}

#[test]
fn loops_over_pointers_touch_only_what_they_have_checked() {
    let mut processor = Processor::take();
    for seed in seeds(80) {
        let mut random = Rng::with_seed(seed);
        let mut builder = Builder::new(&mut random);
        (0..8).for_each(|_| builder.pointer_loop());
        let program = builder.finish();
        compare(&mut processor, seed, &mut random, &program);
    }
}

#[test]
fn returns_go_where_the_stack_says() {
    let mut processor = Processor::take();
    for seed in seeds(40) {
        let mut random = Rng::with_seed(seed);
        let mut builder = Builder::new(&mut random);
        (0..6).for_each(|_| builder.tampered_call());
        let program = builder.finish();
        compare(&mut processor, seed, &mut random, &program);
    }
}

#[test]
fn every_opcode_of_this_processor_runs_as_it_does_natively() {
    let mut processor = Processor::take();
    let all = &Catalogue::get(&mut processor).all;
    assert!(all.len() > 1000, "any x86-64 processor has more than {} opcodes", all.len());
    let groups: Vec<_> = all.chunks(40).collect();
    for seed in seeds(groups.len()) {
        let mut random = Rng::with_seed(seed);
        let mut builder = Builder::new(&mut random);
        groups[seed as usize % groups.len()].iter().for_each(|&code| builder.operation(code));
        let program = builder.finish();
        compare(&mut processor, seed, &mut random, &program);
    }
}

/// This reaches the opcodes that cannot be run: privileged ones, traps, and those of other processors.
#[test]
fn every_opcode_translates_to_valid_code_that_contains_it() {
    let codes: Vec<_> = instructions::user_mode_codes().collect();
    let groups: Vec<_> = codes.chunks(16).collect();
    let mut rewriter = Rewriter::default();
    for seed in seeds(3 * groups.len()) {
        let mut random = Rng::with_seed(seed);
        let style = if random.bool() { Style::Fast } else { Style::Exact };
        let settings = Settings::new(style, random.bool(), true);
        let mut builder = Builder::new(&mut random);
        for &code in groups[seed as usize % groups.len()] {
            let Some(instruction) = builder.instance(code) else { continue };
            builder.emit(instruction);
            builder.emit(iced_x86::Instruction::with(iced_x86::Code::Int3));
        }
        let program = builder.finish();
        for (&pc, original) in program.instructions.iter().step_by(2) {
            explained(seed, &program, &settings, || {
                let output = rewriter.translate(
                    &mut Source(&program, &settings),
                    pc,
                    settings.options,
                    Placement::default(),
                    None,
                );
                let [hot, cold] = [&output.hot, &output.cold]
                    .map(|code| Vec::from_iter(Decoder::new(64, &code.bytes, DecoderOptions::NONE)));
                assert!(
                    !hot.iter().chain(&cold).any(|emitted| emitted.is_invalid()),
                    "`{original}` gives invalid code"
                );
                let contains = |mnemonic| hot.iter().any(|emitted| emitted.mnemonic() == mnemonic);
                let left_to_others = output.exits.iter().any(|exit| {
                    exit.pc == pc && matches!(exit.kind, ExitKind::Trap(_) | ExitKind::Link { style: Style::Exact, .. })
                });
                let replaced = original.flow_control() != FlowControl::Next
                    || matches!(original.mnemonic(), Mnemonic::Nop | Mnemonic::Endbr64 | Mnemonic::Lea | Mnemonic::Mov);
                let is_streaming = |mnemonic: Mnemonic| format!("{mnemonic:?}").to_lowercase().contains("movnt");
                let kept = match is_streaming(original.mnemonic()) && !contains(Mnemonic::Sfence) {
                    // It has to become an ordinary move of the same size, in the same direction.
                    true => hot.iter().any(|emitted| {
                        !is_streaming(emitted.mnemonic())
                            && emitted.memory_size().size() == original.memory_size().size()
                            && (emitted.op0_kind(), emitted.op1_kind()) == (original.op0_kind(), original.op1_kind())
                    }),
                    false => hot.iter().any(|emitted| emitted.code() == original.code()),
                };
                assert!(kept || replaced || left_to_others || contains(Mnemonic::Ud2), "`{original}` is lost");
            });
        }
    }
}
