//! Runs a program from the code cache, and holds it against the native run each time it leaves.

use std::sync::atomic::Ordering::Relaxed;

use ditto_rewriter::context::{Gpr, POSITION, SCRATCH};
use ditto_rewriter::{Exit, ExitKind, MAX_STEPS, Origin, Repeat, Style, Trap};
use fastrand::Rng;
use iced_x86::Mnemonic;

use crate::cache::{Cache, Settings, code_address};
use crate::layout::CONTEXT;
use crate::native::{Access, Moment};
use crate::permissions::Permissions;
use crate::processor::{Processor, Registers, Signal};
use crate::programs::Program;

const NEVER: u64 = 1 << 40;
const RCX: usize = Gpr::RCX.index();

/// Iterations of a `rep` that are under way, and its count before them.
struct Chunk {
    iterations: u64,
    count: u64,
}

pub struct Run<'a> {
    processor: &'a mut Processor,
    random: &'a mut Rng,
    program: &'a Program,
    settings: &'a Settings,
    moments: &'a [Moment],
    /// What each moment's instruction touches. Without them there are no rights either, so every access misses.
    footprints: Option<&'a [Vec<Access>]>,
    /// What each moment's `ExitKind::Miss` asked for.
    misses: Vec<Vec<Access>>,
    cache: Cache<'a>,
    permissions: Permissions,
    registers: Registers,
    position: u64,
    faults: usize,
    stop: u64,
    chunk: Option<Chunk>,
}

impl<'a> Run<'a> {
    pub fn new(
        processor: &'a mut Processor,
        random: &'a mut Rng,
        program: &'a Program,
        settings: &'a Settings,
        moments: &'a [Moment],
        footprints: Option<&'a [Vec<Access>]>,
    ) -> Self {
        let (cache, misses) = (Cache::new(processor, program, settings), vec![Vec::new(); moments.len()]);
        let (permissions, registers) = (Permissions::none(program.layout), moments[0].registers.clone());
        processor.write(program.layout.data().start, &program.data);
        let context = processor.context();
        (context.thread_pointer, context.exit_routine) = (program.layout.thread_pointer(), Processor::exit_routine());
        (context.misses_left, context.page_misses_left) = (2, 2);
        Self {
            processor,
            random,
            program,
            settings,
            moments,
            footprints,
            misses,
            cache,
            permissions,
            registers,
            position: 0,
            faults: 0,
            stop: 0,
            chunk: None,
        }
    }

    /// Runs to the end, with stops at most `stride` apart if there is one. Returns what each moment missed.
    pub fn finish(mut self, stride: Option<u64>) -> Vec<Vec<Access>> {
        self.change_permissions();
        self.choose_stop(stride);
        let mut code = self.enter();
        for _ in 0..16 * self.moments.len() {
            let from = self.now();
            let exit = match self.execute(code) {
                Ok(exit) => exit,
                Err(signal) => {
                    self.verify(from, Err(signal));
                    self.faults += 1;
                    self.registers = self.moments[self.now()].registers.clone();
                    code = self.enter();
                    continue;
                }
            };
            self.verify(from, Ok(exit.kind));
            code = match exit.kind {
                ExitKind::Trap(Trap::Syscall) => return self.misses,
                ExitKind::Stop => {
                    assert_eq!(self.position, self.stop, "the position of a stop");
                    if self.position == self.moments.last().unwrap().position {
                        return self.misses;
                    }
                    self.choose_stop(stride);
                    if self.random.u8(..16) == 0 {
                        self.change_permissions();
                    }
                    if self.random.bool() { code_address(exit.resume) } else { self.enter() }
                }
                _ => self.handle(&exit),
            };
        }
        panic!("no progress at {:#x}", self.registers.pc)
    }

    fn now(&self) -> usize {
        self.position as usize + self.faults
    }

    fn enter(&mut self) -> u64 {
        self.cache.find(self.processor, self.registers.pc, Style::Fast)
    }

    fn change_permissions(&mut self) {
        if self.settings.options.checks {
            if self.footprints.is_some() {
                self.permissions = Permissions::random(self.program.layout, self.random);
            }
            self.permissions.install(self.processor);
        }
    }

    fn choose_stop(&mut self, stride: Option<u64>) {
        let last = self.moments.last().unwrap();
        let wish = stride.map_or(NEVER, |stride| self.position + self.random.u64(1..=stride));
        self.stop = if last.instruction.mnemonic() == Mnemonic::Syscall { wish } else { wish.min(last.position) };
        self.processor.context().stop_at.store(self.stop, Relaxed);
        self.processor.context().slow_at.store(self.stop.saturating_sub(MAX_STEPS), Relaxed);
    }

    /// Runs `code`, and works out the program's state from what the rewriter has said about the way out.
    fn execute(&mut self, code: u64) -> Result<Exit, Signal> {
        let (registers, taken) = (&mut self.registers, [POSITION.index(), SCRATCH.index()]);
        self.processor.context().taken = taken.map(|register| registers.general[register]);
        (registers.general[taken[0]], registers.general[taken[1]], registers.pc) =
            (self.position, self.random.u64(..), code);
        let signal = self.processor.run(registers, self.program.layout.thread_pointer(), CONTEXT);
        let (context, index) = (self.processor.context(), registers.general[SCRATCH.index()]);
        self.position = registers.general[POSITION.index()];
        [registers.general[taken[0]], registers.general[taken[1]]] = context.taken;
        let chunk = self.chunk.take();
        let left = chunk.map_or(0, |chunk| {
            let done = chunk.iterations - registers.general[RCX];
            (self.position, registers.general[RCX]) = (self.position + done, chunk.count - done);
            chunk.count - done
        });
        if let Some(signal) = signal {
            let origin = self.cache.origin(registers.pc);
            for (register, value) in origin.borrowed.into_iter().zip(context.borrowed) {
                if register != Origin::NOT_BORROWED {
                    registers.general[usize::from(register)] = value;
                }
            }
            (registers.pc, self.position) = (origin.pc, self.position - u64::from(origin.ahead));
            return Err(signal);
        }
        let exit = self.cache.exit(index);
        let goes_on =
            |repeat: Repeat| left > 0 && repeat.while_zero.is_none_or(|zero| zero == (registers.flags & 0x40 != 0));
        registers.pc = match exit.kind {
            ExitKind::Lookup => context.target,
            ExitKind::Trap(Trap::Repeated(repeat)) if !goes_on(repeat) => exit.pc + u64::from(exit.length),
            _ => exit.pc,
        };
        Ok(exit)
    }

    /// Returns the code to go on with.
    fn handle(&mut self, exit: &Exit) -> u64 {
        match exit.kind {
            ExitKind::Link { style, .. } => return self.cache.link(self.processor, exit, style),
            ExitKind::Lookup => self.cache.add_landing(self.processor, self.registers.pc, self.random.bool()),
            ExitKind::Futile => self.processor.context().misses_left = self.random.u32(2..8),
            // One fragment may test this many pages before it gets anywhere.
            ExitKind::Divided => {
                self.processor.context().page_misses_left = self.random.u32(8..=2 * MAX_STEPS as u32 + 8)
            }
            ExitKind::Hot => self.cache.promote(exit.pc),
            ExitKind::Miss => {
                let now = self.now();
                for operand in self.cache.operands(exit) {
                    operand.addresses(&self.registers.general, self.processor.context(), |start| {
                        let bytes = start..start.saturating_add(operand.size.into());
                        self.misses[now].push(Access { bytes, writes: operand.writes });
                    });
                }
                return code_address(exit.resume);
            }
            ExitKind::Trap(Trap::Repeat(_)) if self.registers.general[RCX] == 0 => {
                (self.position, self.registers.pc) = (self.position + 1, exit.pc + u64::from(exit.length));
            }
            ExitKind::Trap(Trap::Repeat(_)) => {
                let count = self.registers.general[RCX];
                let iterations = count.min(self.stop - self.position).min(self.random.u64(1..8));
                (self.registers.general[RCX], self.chunk) = (iterations, Some(Chunk { iterations, count }));
                return code_address(exit.resume);
            }
            ExitKind::Trap(Trap::Repeated(_)) if self.registers.pc != exit.pc => return code_address(exit.resume),
            ExitKind::Trap(Trap::Repeated(_)) => {}
            unexpected => panic!("{unexpected:?} at {:#x}", exit.pc),
        }
        self.enter()
    }

    /// The state is the native run's, and the instructions since the moment `from` had the rights they needed.
    fn verify(&mut self, from: usize, reason: Result<ExitKind, Signal>) {
        let (now, actual) = (self.now(), &self.registers);
        let place = || format!("from {:#x} to {reason:x?} at {:#x}", self.moments[from].registers.pc, actual.pc);
        assert!(self.position <= self.stop && now < self.moments.len(), "ran too far {}", place());
        let moment = &self.moments[now];
        assert_eq!((actual.pc, self.position), (moment.registers.pc, moment.position), "position {}", place());
        assert!(reason.is_ok() || reason.err() == moment.fault, "{}, not {:x?}", place(), moment.fault);
        // A gather, a scatter or `enter` may be partly done when it faults, as the next moment shows.
        let shown = &self.moments[now + usize::from(reason.is_err())];
        let expected = &shown.registers;
        let options = self.settings.options;
        let excused = if options.checks && options.style == Style::Fast { moment.dead_registers } else { 0 };
        let same = (0..16)
            .all(|register| excused >> register & 1 == 1 || actual.general[register] == expected.general[register]);
        assert!(same, "registers {}:\n{:x?}, not\n{:x?}", place(), actual.general, expected.general);
        assert_eq!((actual.flags ^ expected.flags) & moment.live_flags, 0, "flags {}", place());
        assert!(actual.vector_values() == expected.vector_values(), "vector registers {}", place());
        assert!(self.processor.memory(self.program.layout.data()) == shown.data, "memory {}", place());

        let Some(footprints) = self.footprints.filter(|_| self.settings.options.checks) else { return };
        for (index, footprint) in (from..).zip(&footprints[from..now]) {
            for access in footprint {
                let asked =
                    self.misses[index].iter().any(|miss| miss.bytes == access.bytes && miss.writes >= access.writes);
                let constant =
                    self.settings.code_is_constant && self.program.layout.code().contains(&access.bytes.start);
                let pc = self.moments[index].registers.pc;
                assert!(
                    asked || constant || self.permissions.allow(access),
                    "no right to {access:x?} at {pc:#x}, {}",
                    place()
                );
            }
        }
    }
}
