//! Drives the threads of the process under the debugger, one moment after another.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Display;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::{Child, Entry, Span, Stream};
use ditto_format::shared::Text;
use ditto_format::shared::debug::{Cause, Command, Hit, PRELUDE, Purpose, Reply, Signal, Stop};
use ditto_format::{Instructions, Position, ThreadId};
use ditto_rewriter::context::Gpr;
use ditto_rewriter::{Exit, Operand, Trap};

use super::call::{self, Outcome};
use super::forks::Forks;
use super::interleaving::{self, Interleaving, QUANTUM, Step};
use super::mailbox::Connection;
use super::names::Names;
use super::process::Process;
use super::stops::Stops;
use super::thread::Thread;
use super::{commands, watches};
use crate::cache::{self, Gathered};
use crate::host::inbox::{FAULTS, bit};
use crate::host::thread::Local;
use crate::host::tracer::{self, shared};
use crate::machine::{Access, Core, Fault, Machine, Next};
use crate::replay::thread::Divergence;
use crate::replay::{memory, output};
use crate::run::Driver;

pub struct Debugger {
    tracer: Connection,
    local: &'static Local,
    process: Process,
    interleaving: Interleaving,
    stops: Stops,
    /// The position at which the current thread comes back to `attend`.
    limit: u64,
    forks: Forks,
    names: Names,
}

fn is_fault(entry: Entry) -> bool {
    matches!(entry, Entry::Signal { number: number @ 1..=64, code: 1.., .. } if bit(number.into()) & FAULTS != 0)
}

impl Debugger {
    /// Takes the first command, and stands at the checkpoint from which that descends.
    pub fn new(local: &'static Local) -> Self {
        let mut tracer = Connection::open(0);
        let Command::Run(goal) = tracer.contents().command else { unreachable!("the first command is to descend") };
        let mut lineage: Vec<_> = tracer.contents().lineage.get().iter().rev().copied().collect();
        let first = lineage.pop().expect("a lineage starts with a program");
        let process = Process::new(watches::core(), Thread::new(first, Machine::default(), PRELUDE, &mut tracer));
        process.occupy_core();
        let mut debugger = Self {
            tracer,
            local,
            process,
            interleaving: Interleaving::default(),
            stops: Stops::new(goal),
            limit: 0,
            forks: Forks::default(),
            names: Names::default(),
        };
        debugger.restore_checkpoint();
        if lineage.is_empty() {
            debugger.stops.halt.get_or_insert(Stop::Arrived);
        }
        debugger.forks.lineage = lineage;
        debugger
    }

    /// Sets up the memory and every thread, given the first with its prelude open.
    fn restore_checkpoint(&mut self) {
        self.interleaving.next_output = shared().checkpoints.first_output.load(Relaxed);
        while self.stops.halt.is_none() {
            let thread = self.process.thread_mut();
            match thread.replayed.log.ahead {
                Some((_, Entry::Start)) => {
                    thread.begin_log(&mut self.tracer);
                    let sibling = thread.facts.sibling;
                    if sibling == ThreadId::default() {
                        break;
                    }
                    self.process.add(Thread::new(sibling, Machine::default(), PRELUDE, &mut self.tracer));
                    self.process.switch_to_id(sibling);
                }
                Some((_, entry)) => {
                    self.apply(entry);
                    self.process.thread_mut().read_ahead(&mut self.tracer);
                }
                None => tracer::fail(format_args!("the checkpoint of thread {} has no end", thread.id())),
            }
        }
        self.process.switch_to(0);
        self.process.counted = self.process.machine().position.0;
    }

    /// Applies entries and changes threads until one can run an instruction, or the goal says to stop.
    #[inline]
    fn advance(&mut self) -> Option<Stop> {
        loop {
            if let Some(stop) = self.stops.at_moment(&self.process) {
                return Some(stop);
            }
            if self.is_in_called_function() {
                return self.dispatch(QUANTUM);
            }
            match self.interleaving.next_step(&mut self.process) {
                Step::Run(instructions) => return self.dispatch(instructions),
                Step::Apply(entry) => {
                    // Replay does not run an instruction that faults, but a breakpoint there comes before the signal.
                    if is_fault(entry)
                        && let Some(stop) = self.stops.before_instruction(&self.process)
                    {
                        return Some(stop);
                    }
                    self.pass(entry);
                }
                Step::Missed(position) => self.diverge(&Divergence::RanPast(position)),
                Step::Finish => self.interleaving.finish_thread(&mut self.process),
                Step::Nobody => return Some(interleaving::ending(&self.process)),
            }
        }
    }

    /// Lets the current thread run at most `instructions`, unless it is to stop before the first.
    #[inline]
    fn dispatch(&mut self, instructions: u64) -> Option<Stop> {
        let stop = self.stops.before_instruction(&self.process);
        self.limit = self.process.counted + self.stops.limit(&self.process, instructions);
        self.process.core.stop_at(Position(self.limit));
        stop.or(self.tracer.is_asked_to_pause().then_some(Stop::Paused))
    }

    /// Applies the entry that is due and moves on from it, which takes one moment.
    #[inline]
    fn pass(&mut self, entry: Entry) {
        match entry {
            Entry::Edge(_) => {}
            Entry::Fork(child) if self.forks.is_followed(child.thread) => return self.become_child(child),
            _ => self.apply(entry),
        }
        self.consume();
        // A handler is entered by new vector registers and then general ones, so these still show the interrupted code.
        let thread = self.process.thread();
        if thread.signal.number != 0 && matches!(thread.replayed.entry_here(), Some(Entry::Vectors(_))) {
            self.stops.notice(&self.process, Cause::Signal(thread.signal.number));
        }
        self.process.now += 1;
        self.process.counted = self.process.machine().position.0;
    }

    /// Moves on from the entry that has just been applied.
    #[inline]
    fn consume(&mut self) {
        let thread = self.process.thread_mut();
        thread.replayed.entries += 1;
        thread.read_ahead(&mut self.tracer);
    }

    fn apply(&mut self, entry: Entry) {
        let thread = self.process.thread_mut();
        match entry {
            _ if entry.changes_mappings() => return self.change_mappings(entry),
            Entry::Output { stream, length, checksum, serial } => return self.emit(stream, length, checksum, serial),
            Entry::Spawn(child) => {
                if let Some(thread) = self.new_thread(child) {
                    self.process.add(thread);
                }
                return;
            }
            Entry::Fork(_) => return,
            // The thread applies the others, once the debugger has taken note.
            Entry::Return(result) => self.names.note(&mut self.process, result),
            Entry::Signal { number, code, address } => thread.signal = Signal { number, code, address: address.0 },
            Entry::Registers(_) => {
                (thread.signal, thread.replayed.after_call, thread.repeating) = (Signal::default(), None, None);
            }
            Entry::Write { address, bytes } => {
                self.stops.notice_access(&self.process, Span::new(address.0, bytes.len() as u64), false, true);
            }
            _ => {}
        }
        let core = self.process.core;
        let applied = self.process.thread_mut().replayed.apply(entry, core);
        self.or_diverge(applied);
    }

    fn change_mappings(&mut self, entry: Entry) {
        if self.forks.intercept(entry) {
            return;
        }
        let mut offset = 0;
        if let Entry::Map { source: Some(source), .. } = entry {
            let Command::File { offset: found, is_missing: false } = self.tracer.reply(Reply::WantsFile(source.file))
            else {
                self.stops.halt = Some(Stop::Stuck(Text::new(format_args!("a file that the program maps is missing"))));
                return;
            };
            offset = found;
        }
        if let Entry::Map { span, .. } | Entry::Advise { span, .. } = entry {
            self.stops.notice_access(&self.process, span, false, true);
        }
        memory::change_mappings(entry, |_| offset);
    }

    fn emit(&mut self, stream: Stream, length: u64, checksum: u32, serial: u64) {
        let (goal, next_output) = (&self.stops.goal, &mut self.interleaving.next_output);
        // An output before the one that is due was written before the checkpoint at which the replay starts.
        let is_new = serial >= *next_output && self.process.now >= goal.shown;
        *next_output = serial.saturating_add(1).max(*next_output);
        match self.process.thread().replayed.output(length, checksum) {
            // A stream that refuses the output is no reason to stop debugging.
            Ok(bytes) if is_new && goal.purpose != Purpose::Descend => _ = output::show(stream, bytes),
            Ok(_) => {}
            Err(divergence) => self.diverge(&divergence),
        }
    }

    /// The thread that the current one starts.
    fn new_thread(&mut self, child: Child) -> Option<Box<Thread>> {
        let machine = match self.process.index_of(child.thread) {
            None => self.process.thread().replayed.child(child),
            Some(_) => Err(Divergence::NoCallToStart(child.thread)),
        };
        let mut thread = Thread::new(child.thread, self.or_diverge(machine)?, 0, &mut self.tracer);
        thread.name = self.process.thread().name;
        Some(thread)
    }

    /// Leaves every thread behind but the child that the current one forks. Moments count from here.
    fn become_child(&mut self, child: Child) {
        let Some(thread) = self.new_thread(child) else { return };
        for change in self.forks.changes_for_child() {
            self.change_mappings(change);
        }
        (self.process, self.interleaving) = (Process::new(self.process.core, thread), Interleaving::default());
        self.process.load(0);
        self.forks.lineage.pop();
        if self.forks.lineage.is_empty() {
            self.stops.halt = Some(Stop::Arrived);
        }
    }

    /// Whether the thread runs a function that the user has called, and not its log.
    #[inline]
    fn is_in_called_function(&self) -> bool {
        self.stops.goal.purpose == Purpose::Call
    }

    #[cold]
    fn improvise_system_call(&mut self, next: Next) {
        let result = match call::improvise_system_call(&self.process) {
            Outcome::Return(result) => result,
            Outcome::Change(entry, result) => {
                self.change_mappings(entry);
                result
            }
            Outcome::Abandon(signal) => return self.abandon_function(signal),
        };
        self.process.machine_mut().return_from_call(result, next);
    }

    /// Stops the called function where it is, with `signal`.
    fn abandon_function(&mut self, signal: u32) {
        let (moment, thread) = (self.process.now, self.process.thread().id());
        self.stops.halt = Some(Stop::Hit(Hit { moment, thread, cause: Cause::Signal(signal as u8) }));
    }

    #[inline]
    fn or_diverge<T>(&mut self, result: Result<T, Divergence>) -> Option<T> {
        result.inspect_err(|divergence| self.diverge(divergence)).ok()
    }

    /// Ends the replay of this process for good.
    #[cold]
    fn diverge(&mut self, reason: &dyn Display) {
        let (thread, position) = (self.process.thread().id(), self.process.machine().position.0);
        let text = Text::new(format_args!("the replay diverged in thread {thread} at position {position}: {reason}"));
        self.stops.halt.get_or_insert(Stop::Stuck(text));
    }
}

impl Driver for Debugger {
    const WAITS_IN_CALLS: bool = false;

    #[inline]
    fn machine(&mut self) -> &mut Machine {
        self.process.machine_mut()
    }

    #[inline]
    fn core(&self) -> &'static Core {
        self.process.core
    }

    fn local(&self) -> &'static Local {
        self.local
    }

    fn is_checked(&self) -> bool {
        self.stops.watches.any()
    }

    #[inline]
    fn arrive(&mut self) {
        self.process.count_instructions();
    }

    #[inline]
    fn attend(&mut self) {
        while let Some(stop) = self.advance() {
            commands::report(stop, &mut self.tracer, &mut self.process, &mut self.stops);
        }
    }

    fn allow(&mut self, accesses: &[Access], _: Option<ditto_rewriter::Repeat>) -> bool {
        let now = self.process.now;
        let thread = self.process.thread_mut();
        if thread.repeating.replace(thread.replayed.machine.registers.pc).is_none() {
            thread.last_begun = now;
        }
        for access in accesses {
            self.stops.notice_access(&self.process, access.span, !access.writes, access.writes);
        }
        true
    }

    fn miss(&mut self, exit: &'static Exit) -> bool {
        self.arrive();
        let Self { process, stops, .. } = self;
        for operand in cache::operands(exit) {
            operand.addresses(&process.machine().registers.general, process.core.context(), |address| {
                let span = Span::new(address, operand.size.into());
                stops.watches.grant_around(span);
                // The fetch of an instruction that can change is among the operands.
                stops.notice_access(process, span, operand.reads && address != exit.pc, operand.writes);
            });
        }
        if stops.has_hit() {
            process.core.stop_at(Position(process.counted + 1));
        }
        true
    }

    fn gather(&mut self, ranges: &[Operand], _: bool) -> Gathered {
        let mut gathered = Gathered::Freely;
        for range in ranges {
            range.addresses(&self.process.machine().registers.general, self.process.core.context(), |address| {
                if !self.stops.watches.grant_around(Span::new(address, range.size.into())) {
                    gathered = Gathered::Contended;
                }
            });
        }
        gathered
    }

    fn repeat_limit(&self) -> (Instructions, bool) {
        let machine = self.process.machine();
        let clear = Instructions(self.stops.watches.iterations_clear(machine));
        ((Position(self.limit) - machine.position).min(clear), false)
    }

    #[inline]
    fn system_call(&mut self, next: Next) -> bool {
        if self.is_in_called_function() {
            self.improvise_system_call(next);
        } else if let Err(divergence) = self.process.thread_mut().replayed.enter_call(next) {
            self.diverge(&divergence);
        } else {
            self.process.thread_mut().last_begun = self.process.now;
            self.interleaving.enter_call(self.process.machine().get(Gpr::RAX));
            self.consume();
            self.process.now += 1;
        }
        false
    }

    fn input(&mut self, trap: Trap) -> [u64; 4] {
        if self.is_in_called_function() {
            return call::improvise_input(trap, self.process.machine());
        }
        let Some(values) = self.or_diverge(self.process.thread().replayed.input(trap)) else { return [0; 4] };
        self.consume();
        values
    }

    fn fault(&mut self, fault: Fault) {
        let signal = call::signal_for(fault, &self.local.inbox);
        if self.is_in_called_function() {
            self.abandon_function(signal);
        } else {
            self.diverge(&format_args!("it gets signal {signal}, which the recording did not"));
        }
    }
}
