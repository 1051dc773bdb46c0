//! Finds data races during a replay, by happens-before.
//!
//! Translated code leaves a sample of each access in a buffer, which the thread works off whenever it visits the
//! engine. Other threads see its clock only after that. Replay makes conflicting accesses wait for each other's
//! clocks, so they reach the shadow in their recorded order, and so do a lock's release and its next acquisition.
//! Those edges only set the order in which the detector learns things: they are never synchronisation themselves.

mod access;
mod calls;
mod clock;
mod code;
mod hooks;
mod journal;
mod kernel;
mod objects;
mod owners;
mod samples;
mod shadow;
mod transfer;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::{Child, Entry, FileOffset, Span, Stamp};
use ditto_format::races::journal::Happening;
use ditto_format::races::{Message, Pass, Stop};
use ditto_format::shared::{Birth, Request};
use ditto_format::{Position, ThreadId};

use crate::cache::{Instrumentation, Probes};
use crate::host::tracer::{Line, settings, shared};
use crate::machine::{Core, Machine};
use crate::mappings::{Backing, EXECUTE, MAPPINGS};
use clock::{Timeline, VectorClock};

#[inline]
pub fn is_on() -> bool {
    matches!(settings().mode, ditto_format::shared::Mode::Replay(pass) if pass != Pass::None)
}

#[inline]
fn is_detecting() -> bool {
    settings().mode == ditto_format::shared::Mode::Replay(Pass::Detect)
}

/// What the pass under way needs of translated code.
pub fn instrumentation() -> Instrumentation {
    if !is_on() {
        return Instrumentation::PLAIN;
    }
    Instrumentation {
        marking: |marker| calls::cares_about(marker.call).then_some(ditto_rewriter::Marking::Trap),
        probes: Some(Probes { hook: code::hook_at, tag: code::tag_for }),
        ..Instrumentation::PLAIN
    }
}

/// Runs `fork` while no thread is in the middle of starting or ending. All others are waiting at an edge.
pub fn across_fork(fork: impl FnOnce() -> i64) -> i64 {
    let _locks = (clock::THREADS.lock(), owners::STACKS.lock());
    fork()
}

/// One thread's part of the detector.
pub struct Detector {
    thread: ThreadId,
    line: Line,
    time: Timeline,
    buffer: samples::Buffer,
    filter: samples::Filter,
    sightings: access::Sightings,
    calls: calls::Calls,
    hooks: hooks::Hooks,
    kernel: kernel::Kernel,
    pub journal: journal::Journal,
    /// The rest of the thread's `Board::stops`.
    stops: &'static [[AtomicU64; 2]],
    /// Whether `owners` knows of the thread's stack.
    has_started: bool,
}

/// What a new thread gets from its parent.
pub struct Heritage {
    clock: VectorClock,
    calls: calls::Calls,
    kernel: kernel::Kernel,
}

impl Detector {
    /// `None` unless this replay is about races.
    pub fn new(thread: ThreadId, line: Line, core: &'static Core) -> Option<Box<Self>> {
        if !is_on() {
            return None;
        }
        let board = &shared().race_board;
        let stops = board.list(board.stops.load(Relaxed)).as_chunks::<2>().0;
        let before = |id: u64| stops.partition_point(|[thread, _]| thread.load(Relaxed) < id);
        Some(Box::new(Self {
            thread,
            line,
            time: Timeline::new(thread),
            buffer: samples::Buffer::new(core),
            filter: samples::Filter::new(),
            sightings: Default::default(),
            calls: Default::default(),
            hooks: Default::default(),
            kernel: Default::default(),
            journal: Default::default(),
            stops: &stops[before(thread.0.into())..before(u64::from(thread.0) + 1)],
            has_started: false,
        }))
    }

    /// The thread stands at the call that starts `child`.
    pub fn bequeath(&mut self, machine: &Machine, child: Child, birth: Birth) -> Heritage {
        let mut clock = VectorClock::default();
        self.release(&mut clock, machine.position);
        let kernel = self.kernel.for_child(machine, child, birth);
        let calls = if birth == Birth::Fork { self.calls.clone() } else { Default::default() };
        Heritage { clock, calls, kernel }
    }

    pub fn inherit(&mut self, heritage: Heritage) {
        self.time.acquire(&heritage.clock);
        (self.calls, self.kernel) = (heritage.calls, heritage.kernel);
    }

    /// The thread has left translated code.
    pub fn arrive(&mut self, machine: &Machine) {
        self.note_start(machine);
        self.hooks.drop_unwound(machine);
        self.work_off_samples(machine.position);
        self.time.position = machine.position;
    }

    /// The thread has waited for another, which may have touched anything.
    pub fn pass_edge(&mut self, machine: &Machine, edge: Stamp) {
        self.note_edge(machine, edge);
        self.filter.clear();
    }

    /// The thread is about to run on. Returns after about how many instructions it must be back, and at which position.
    pub fn attend(&mut self, machine: &Machine) -> (u64, u64) {
        if !core::mem::replace(&mut self.has_started, true) {
            owners::add_stack(self.thread, machine);
        }
        if is_detecting() {
            return (samples::PERIOD, u64::MAX);
        }
        while let Some(([_, position], rest)) = self.stops.split_first() {
            let position = Position(position.load(Relaxed));
            if position.0 > machine.position {
                return (crate::replay::PERIOD, position.0);
            }
            if journal::is_kept() {
                self.note_here(machine, Happening::Stop);
            } else {
                let locks = self.calls.latest_locks();
                self.tell(Message::Stop(Stop { position, registers: machine.registers, locks }));
            }
            self.stops = rest;
        }
        (crate::replay::PERIOD, u64::MAX)
    }

    pub fn before_entry(&mut self, machine: &Machine, entry: &Entry) {
        self.note_entry(machine, entry);
        match *entry {
            Entry::Return(result) => self.leave_kernel(machine, result),
            Entry::Write { address, bytes } => self.kernel_writes(machine, address.0, bytes.len()),
            Entry::Map { span, protection, source } => {
                source.filter(|_| protection & EXECUTE != 0).into_iter().for_each(|from| self.map_code(span, from));
                self.renew(span);
            }
            Entry::Protect { span, protection } if protection & EXECUTE != 0 => {
                let parts: Vec<_> = MAPPINGS.lock().within(span).collect();
                for part in parts {
                    if let Backing::File(Some(source)) = part.backing {
                        self.map_code(part.span, source);
                    }
                }
            }
            Entry::Unmap(span) | Entry::Remap { to: span, .. } => self.renew(span),
            _ => {}
        }
    }

    /// The thread's log has ended.
    pub fn finish(&self) {
        if is_detecting() {
            self.sightings.repeated().for_each(|sighting| _ = self.tell(Message::Race(sighting)));
            self.tell(Message::End(self.time.ending()));
        }
    }

    fn map_code(&self, span: Span, source: FileOffset) {
        code::learn(source.file, self.tell(Message::Mapped { span, source }));
    }

    fn tell(&self, message: Message) -> u64 {
        self.line.request(Request::Races(message))
    }

    /// Whoever acquires `clock` comes after this thread's accesses before `position`.
    fn release(&mut self, clock: &mut VectorClock, position: u64) {
        self.time.release(clock, position);
        self.filter.clear();
    }

    /// Forgets the past of memory that is being put to a new use.
    fn renew(&mut self, span: Span) {
        shadow::clear(span, objects::remove_word);
        self.filter.clear();
    }
}
