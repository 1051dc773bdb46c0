//! A thread's life: run translated code, deal with why it left, and run it again.
//!
//! What is the same in recording and replay is here. What differs is behind `Driver`.

mod emulate;

use ditto_format::Instructions;
use ditto_format::shim::Marker;
use ditto_rewriter::context::Gpr;
use ditto_rewriter::{Exit, ExitKind, Operand, Origin, Repeat, Trap};

use crate::cache::{self, Arrival, Gathered};
use crate::host::guest;
use crate::host::thread::Local;
use crate::machine::Access;
use crate::machine::{Core, FAULT, Fault, Machine, Next, Resume};
use emulate::Chunk;

/// The seams at which recording and replay plug into the engine.
pub trait Driver {
    /// Whether `system_call` may wait for long, so that the thread has to let go of its code meanwhile.
    const WAITS_IN_CALLS: bool = true;

    fn machine(&mut self) -> &mut Machine;
    fn core(&self) -> &'static Core;

    /// That of the kernel thread which is running this one.
    fn local(&self) -> &'static Local;

    /// Whether translated code has to check its memory accesses.
    fn is_checked(&self) -> bool;

    /// The position may have moved: the instruction that was last allowed is over, one way or the other.
    fn arrive(&mut self);

    /// Does what is due at this position, and sets the position at which to be called again.
    fn attend(&mut self);

    /// Whether `attend` has found that the thread cannot go on for now.
    fn is_paused(&self) -> bool {
        false
    }

    /// Some iterations of `repeat`, or else the engine in a save area, are about to make `accesses`.
    /// False means that the instruction has been made to fault instead.
    fn allow(&mut self, accesses: &[Access], repeat: Option<Repeat>) -> bool;

    /// Reads a part of the save area that has just been allowed.
    fn read_area(&mut self, address: u64, into: &mut [u8]) -> bool {
        guest::read(address, into)
    }

    /// Writes a part of it.
    fn write_area(&mut self, address: u64, bytes: &[u8]) -> bool {
        guest::write(address, bytes)
    }

    /// Translated code may lack permission for the operands of `exit`. The result is as for `allow`.
    fn miss(&mut self, exit: &'static Exit) -> bool;

    /// Tries to get lasting permission for all that a fast check of `ranges` tests.
    fn gather(&mut self, _ranges: &[Operand], _padded: bool) -> Gathered {
        Gathered::Contended
    }

    /// How many iterations of a `rep` may run at once, and whether they must stay within a page.
    fn repeat_limit(&self) -> (Instructions, bool);

    /// Returns whether the thread may go on without `arrive` and `attend`.
    fn system_call(&mut self, next: Next) -> bool;

    /// The values of an instruction that reads something from outside the program.
    fn input(&mut self, trap: Trap) -> [u64; 4];

    /// The thread stands at a marker, which its instrumentation has made a trap.
    fn marker(&mut self, _marker: Marker) {}

    /// The thread stands at an instruction that its instrumentation has hooked.
    fn hook(&mut self, _hook: u16) {}

    /// The instruction has faulted in translated code, perhaps half done. `arrive` and `fault` follow.
    fn cut_short(&mut self) {}

    fn fault(&mut self, fault: Fault);
}

pub fn run(driver: &mut impl Driver) -> ! {
    loop {
        run_until_paused(driver);
    }
}

pub fn run_until_paused(driver: &mut impl Driver) {
    let mut arrival = Arrival::Engine;
    let mut chunk = None;
    loop {
        let before = (driver.machine().registers.pc, driver.machine().position);
        driver.arrive();
        driver.attend();
        if driver.is_paused() {
            return cache::unpin(driver.local());
        }
        let (local, checked) = (driver.local(), driver.is_checked());
        cache::pin(local);
        let machine = driver.machine();
        if (machine.registers.pc, machine.position) != before {
            arrival = Arrival::Engine;
        }
        let mut code = match machine.resume.filter(|resume| resume.is_current()) {
            Some(resume) => resume,
            None => cache::lock().find(local, machine.registers.pc, checked, arrival),
        };
        arrival = Arrival::Engine;
        // An instruction that has been allowed runs before the thread attends to anything else.
        while let Some(allowed) = step(driver, code, &mut arrival, &mut chunk).filter(|resume| resume.is_current()) {
            code = allowed;
        }
        if let Some(abandoned) = chunk.take() {
            abandoned.finish(driver.machine());
        }
    }
}

/// Runs from `code` to an exit and handles that. Returns where to go on if that must be at once.
#[inline]
fn step(driver: &mut impl Driver, code: Resume, arrival: &mut Arrival, chunk: &mut Option<Chunk>) -> Option<Resume> {
    let index = driver.machine().run(code);
    driver.machine().resume = None;
    if index == FAULT {
        recover(driver, chunk);
        return None;
    }
    let exit = cache::exit(index);
    driver.machine().registers.pc = exit.pc;
    match exit.kind {
        ExitKind::Stop => driver.machine().resume = Some(cache::after(code, exit)),
        ExitKind::Hook(hook) => {
            driver.machine().resume = Some(cache::after(code, exit));
            driver.arrive();
            driver.hook(hook);
        }
        ExitKind::Miss => return driver.miss(exit).then(|| cache::after(code, exit)),
        ExitKind::Link { .. } => *arrival = Arrival::Link(index, code),
        ExitKind::Lookup => {
            driver.machine().registers.pc = driver.core().context().target;
            *arrival = Arrival::Lookup;
        }
        ExitKind::Hot => *arrival = cache::lock().promote(exit.pc, driver.is_checked()),
        ExitKind::Divided => {
            driver.arrive();
            driver.core().reset_page_misses();
            cache::lock().note_divided(cache::operands(exit)[0].displacement, exit.pc);
        }
        ExitKind::Futile | ExitKind::Stale => {
            let (start, ranges) = cache::operands(exit).split_last().expect("these exits name their fragment");
            let is_stale = exit.kind == ExitKind::Stale;
            driver.arrive();
            driver.core().reset_misses();
            if is_stale {
                cache::lock().forget_stale(start.displacement, driver.is_checked());
            } else {
                let padded = !cache::lock().is_precise(exit.pc);
                let gathered = driver.gather(ranges, padded);
                cache::lock().note_futile(start.displacement, exit.pc, gathered);
            }
        }
        ExitKind::Trap(Trap::Repeated(_)) => {
            let finished = chunk.take().expect("a `rep` is entered through its trap").finish(driver.machine());
            if finished {
                let machine = driver.machine();
                (machine.registers.pc, machine.resume) =
                    (exit.pc + u64::from(exit.length), Some(cache::after(code, exit)));
            }
        }
        ExitKind::Trap(trap) => return carry_out(driver, trap, exit, cache::after(code, exit), chunk),
    }
    None
}

fn carry_out<D: Driver>(
    driver: &mut D,
    trap: Trap,
    exit: &'static Exit,
    resume: Resume,
    chunk: &mut Option<Chunk>,
) -> Option<Resume> {
    // Fetching the instruction may have taken locks, which must not be held while it is carried out.
    driver.arrive();
    let next = Next { pc: exit.pc.wrapping_add(exit.length.into()), code: Some(resume) };
    match trap {
        Trap::Syscall => {
            // To pin again takes a locked instruction, which is an eighth of what it takes to replay a call.
            if D::WAITS_IN_CALLS {
                cache::unpin(driver.local());
            }
            let goes_on = driver.system_call(next);
            cache::pin(driver.local());
            return driver.machine().resume.filter(|_| goes_on);
        }
        Trap::Repeat(repeat) => {
            *chunk = Chunk::begin(driver, repeat, next.pc);
            return chunk.is_some().then_some(resume);
        }
        Trap::SaveState(format) => emulate::save_state(driver, format, exit, next),
        Trap::RestoreState(format) => emulate::restore_state(driver, format, exit, next),
        Trap::Marker(displacement) => {
            if let Some(marker) = Marker::from_displacement(displacement) {
                driver.marker(marker);
            }
            driver.machine().retire(next);
        }
        Trap::Interrupt(number) => driver.fault(Fault::Interrupt { number, next: next.pc }),
        Trap::NotExecutable => driver.fault(Fault::Execute(next.pc)),
        _ => emulate::simple(driver, trap, next),
    }
    None
}

/// Makes the machine exact for the instruction whose translation faulted, and raises the fault.
fn recover(driver: &mut impl Driver, chunk: &mut Option<Chunk>) {
    let origin =
        cache::origin(driver.local().inbox.faulting_code()).expect("the signal handler reports only translated code");
    let saved = driver.core().context().borrowed;
    let machine = driver.machine();
    for (register, value) in origin.borrowed.into_iter().zip(saved) {
        if register != Origin::NOT_BORROWED {
            machine.set(Gpr(register), value);
        }
    }
    machine.registers.pc = origin.pc;
    machine.position -= Instructions(origin.ahead.into());
    if let Some(chunk) = chunk.take() {
        chunk.finish(machine);
    }
    driver.cut_short();
    driver.arrive();
    driver.fault(Fault::Caught);
}
