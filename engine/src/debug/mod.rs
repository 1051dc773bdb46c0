//! Replay for a debugger: all threads of one process take turns on one kernel thread.
//!
//! Whose turn it is depends on the trace alone (`schedule`), so a `Moment` names one state of the whole process, and a
//! plain `fork` is a snapshot. The process only ever runs forwards, as far as the tracer's `Goal` says.

mod apply;
mod breakpoints;
mod call;
mod forks;
mod log;
mod mailbox;
mod names;
mod orders;
mod schedule;
mod thread;
mod watches;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Arguments;

use ditto_format::ThreadId;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::Text;
use ditto_format::shared::debug::{Cause, Goal, Hit, Moment, Purpose, Stop};
use ditto_rewriter::{Exit, Operand, Trap};

pub use orders::start;

use crate::cache::{self, Gathered};
use crate::host::inbox::{FAULTS, bit};
use crate::host::thread::Local;
use crate::machine::Access;
use crate::machine::Fault;
use crate::machine::{Core, Machine, Next};
use crate::run::Driver;
use breakpoints::Breakpoints;
use mailbox::Link;
use schedule::{Schedule, Turn};
use thread::Thread;
use watches::Watches;

struct Debugger {
    link: Link,
    local: &'static Local,
    core: &'static Core,
    /// By rising id, and never empty.
    #[allow(clippy::vec_box, reason = "a thread is kilobytes, and they come and go")]
    threads: Vec<Box<Thread>>,
    /// The one whose vector registers and thread pointer are in the processor.
    current: usize,
    schedule: Schedule,
    now: Moment,
    /// The current thread's position as of `now`.
    counted: u64,
    /// The position at which the current thread comes back to `attend`.
    limit: u64,
    goal: Goal,
    breakpoints: Breakpoints,
    watches: Watches,
    /// The hit that is under way, or in a search the latest.
    hit: Option<Hit>,
    /// What ends the run at once.
    halt: Option<Stop>,
    forks: forks::Forks,
    names: names::OpenNames,
}

fn is_fault(entry: Entry) -> bool {
    matches!(entry, Entry::Signal { number: number @ 1..=64, code: 1.., .. } if bit(number.into()) & FAULTS != 0)
}

impl Debugger {
    #[inline]
    fn thread(&self) -> &Thread {
        &self.threads[self.current]
    }

    #[inline]
    fn thread_mut(&mut self) -> &mut Thread {
        &mut self.threads[self.current]
    }

    #[inline]
    fn index_of(&self, thread: ThreadId) -> Option<usize> {
        self.threads.binary_search_by_key(&thread, |thread| thread.id).ok()
    }

    /// Ends the replay of this process for good.
    #[cold]
    fn diverge(&mut self, reason: Arguments) {
        let (thread, position) = (self.thread().id, self.thread().machine.position);
        let text = Text::new(format_args!("the replay diverged in thread {thread} at position {position}: {reason}"));
        self.halt.get_or_insert(Stop::Stuck(text));
    }

    /// The current thread is about to cause something that the goal may care about.
    fn notice(&mut self, cause: Cause) {
        let (thread, goal) = (self.thread().id, &self.goal);
        let wanted = match goal.purpose {
            Purpose::Stop | Purpose::Call => true,
            Purpose::Search => !matches!(cause, Cause::Signal(_)),
            Purpose::Travel | Purpose::Descend => false,
        };
        if wanted && (goal.only == ThreadId::default() || goal.only == thread) {
            self.hit = Some(Hit { moment: self.now, thread, cause });
        }
    }

    fn notice_access(&mut self, span: Span, reads: bool, writes: bool) {
        if let Some(watch) = self.watches.touched(span, reads, writes) {
            self.notice(Cause::Watch(watch));
        }
    }

    /// The hit at which the run stops, if there is one.
    #[inline]
    fn take_hit(&mut self) -> Option<Hit> {
        if self.goal.purpose == Purpose::Search { None } else { self.hit.take() }
    }

    /// Applies entries and changes threads until one can run an instruction, or the goal says to stop.
    #[inline]
    fn advance(&mut self) -> Option<Stop> {
        loop {
            // An instruction can be given up after its access was noticed. It then comes up again.
            if let Some(hit) = self.take_hit().filter(|hit| hit.moment < self.now) {
                return Some(Stop::Hit(hit));
            }
            if self.halt.is_some() {
                return self.halt;
            }
            if self.now >= self.goal.until {
                return Some(self.hit.take().map_or(Stop::Arrived, Stop::Hit));
            }
            if self.goal.purpose == Purpose::Call {
                return self.dispatch(schedule::QUANTUM);
            }
            match self.next_turn() {
                Turn::Run(instructions) => return self.dispatch(instructions),
                Turn::Apply(entry) => {
                    // Replay does not run an instruction that faults, but a breakpoint there comes before the signal.
                    if is_fault(entry)
                        && let Some(stop) = self.stop_before_instruction()
                    {
                        return Some(stop);
                    }
                    self.apply(entry);
                }
                Turn::Finish => self.finish_thread(),
                Turn::Nobody => return Some(self.ending()),
            }
        }
    }

    /// Whether the goal wants the current thread stopped before the instruction that it is about to begin.
    #[inline]
    fn stop_before_instruction(&mut self) -> Option<Stop> {
        let (thread, stride) = (&self.threads[self.current], self.goal.stride);
        let pc = thread.machine.registers.pc;
        let strides = stride.thread == thread.id;
        if self.instructions_to_landmark() == 0 {
            return Some(Stop::Stepped);
        }
        if thread.repeating.is_some() || strides && (thread.machine.position, pc) == (stride.position, stride.pc) {
            return None;
        }
        if strides && !stride.range.range().contains(&pc) {
            return Some(Stop::Stepped);
        }
        if self.breakpoints.visit(pc) {
            self.notice(Cause::Breakpoint);
        }
        self.take_hit().map(Stop::Hit)
    }

    #[inline]
    fn instructions_to_landmark(&self) -> u64 {
        let (thread, landmark) = (self.thread(), self.goal.landmark);
        if landmark.thread == thread.id { landmark.position.saturating_sub(thread.machine.position) } else { u64::MAX }
    }

    /// Lets the current thread run at most `instructions`, unless it is to stop before the first.
    #[inline]
    fn dispatch(&mut self, instructions: u64) -> Option<Stop> {
        let stop = self.stop_before_instruction().or(self.link.is_asked_to_pause().then_some(Stop::Paused));
        let thread = self.thread();
        let strides = self.goal.stride.thread == thread.id && thread.repeating.is_none();
        let instructions = instructions.min(self.instructions_to_landmark());
        self.limit = self.counted + if strides { 1 } else { instructions.min(self.goal.until - self.now) };
        self.core.stop_at(self.limit);
        stop
    }

    fn enter_call(&mut self, next: Next) {
        if self.goal.purpose == Purpose::Call {
            return self.improvise_call(next);
        }
        let machine = &self.thread().machine;
        let number = machine.registers.general[0];
        let name = || crate::syscalls::name(number).unwrap_or("unknown");
        match self.thread().due() {
            Some(Entry::Call { hash }) if machine.fits(hash) => {}
            Some(Entry::Call { .. }) => {
                return self.diverge(format_args!("its registers differ at a system call ({})", name()));
            }
            _ => return self.diverge(format_args!("it makes a system call ({}) that the recording did not", name())),
        }
        let thread = &mut self.threads[self.current];
        (thread.after_call, thread.last_begun) = (Some(next), self.now);
        thread.output.clear();
        self.schedule.enter_call(number);
        self.consume();
        self.now += 1;
    }
}

impl Driver for Debugger {
    #[inline]
    fn machine(&mut self) -> &mut Machine {
        &mut self.thread_mut().machine
    }

    #[inline]
    fn core(&self) -> &'static Core {
        self.core
    }

    fn is_checked(&self) -> bool {
        self.watches.any()
    }

    #[inline]
    fn arrive(&mut self) {
        let thread = &mut self.threads[self.current];
        let retired = thread.machine.position - self.counted;
        (self.now, self.counted) = (self.now + retired, thread.machine.position);
        if retired > 0 && thread.repeating.is_none() {
            thread.last_begun = self.now - 1;
        }
        thread.repeating.take_if(|pc| *pc != thread.machine.registers.pc);
    }

    #[inline]
    fn attend(&mut self) {
        while let Some(stop) = self.advance() {
            self.report(stop);
        }
    }

    fn allow(&mut self, accesses: &[Access], _: Option<ditto_rewriter::Repeat>) -> bool {
        let thread = &mut self.threads[self.current];
        if thread.repeating.replace(thread.machine.registers.pc).is_none() {
            thread.last_begun = self.now;
        }
        accesses.iter().for_each(|access| self.notice_access(access.span, !access.writes, access.writes));
        true
    }

    fn miss(&mut self, exit: &'static Exit) -> bool {
        self.arrive();
        let (core, general) = (self.core, self.thread().machine.registers.general);
        for operand in cache::operands(exit) {
            operand.addresses(&general, core.context(), |address| {
                let span = Span::new(address, operand.size.into());
                self.watches.grant_around(span);
                // The fetch of an instruction that can change is among the operands.
                self.notice_access(span, operand.reads && address != exit.pc, operand.writes);
            });
        }
        if self.hit.is_some() && self.goal.purpose != Purpose::Search {
            core.stop_at(self.counted + 1);
        }
        true
    }

    fn gather(&mut self, ranges: &[Operand], _: bool) -> Gathered {
        let (general, mut gathered) = (self.thread().machine.registers.general, Gathered::Freely);
        for range in ranges {
            range.addresses(&general, self.core.context(), |address| {
                let span = Span::new(address, range.size.into());
                if !self.watches.grant_around(span) {
                    gathered = Gathered::Contended;
                }
            });
        }
        gathered
    }

    fn repeat_limit(&self) -> (u64, bool) {
        let machine = &self.thread().machine;
        (self.limit.saturating_sub(machine.position).min(self.watches.iterations_clear(machine)), false)
    }

    #[inline]
    fn system_call(&mut self, next: Next) -> bool {
        self.enter_call(next);
        false
    }

    fn input(&mut self, trap: Trap) -> [u64; 4] {
        if self.goal.purpose == Purpose::Call {
            return call::improvise_input(trap, &self.thread().machine);
        }
        let Some(Entry::Values(values)) = self.thread().due() else {
            self.diverge(format_args!("it asks the processor for a value ({trap:?}) that the recording did not"));
            return [0; 4];
        };
        self.consume();
        values
    }

    fn fault(&mut self, fault: Fault) {
        let signal = call::signal_for(fault, &self.local.inbox);
        if self.goal.purpose == Purpose::Call {
            self.abandon_call(signal);
        } else {
            self.diverge(format_args!("it gets signal {signal}, which the recording did not"));
        }
    }

    fn local(&self) -> &'static Local {
        self.local
    }
}
