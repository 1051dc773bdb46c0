//! Drives one thread of a replay that runs freely.

use alloc::boxed::Box;
use core::fmt::Display;
use core::sync::atomic::Ordering::Release;

use ditto_format::log::{Child, Entry, History, Span, Stream};
use ditto_format::shared::checkpoint::Bookmark;
use ditto_format::shared::{Birth, MAX_THREADS, Request, Text, waits};
use ditto_format::shim::Marker;
use ditto_format::{Instructions, Position, ThreadId};
use ditto_rewriter::{Exit, Trap};

use super::feed::Feed;
use super::pool::{self, Pause};
use super::progress::Progress;
use super::spawn::NewThread;
use super::thread::{Divergence, Due, ReplayedThread};
use super::{children, memory, output, resume};
use crate::cache;
use crate::host::sys;
use crate::host::thread::Local;
use crate::host::tracer::{self, Line};
use crate::machine::{Access, Core, Fault, Machine, Next};
use crate::mappings::{Backing, MAPPINGS};
use crate::observe::{Here, MakeObserver, NextVisit, Observer, Subject};
use crate::run::Driver;

/// The most instructions between two looks at who is waiting, should their pokes have been lost.
const PERIOD: u64 = 2_000_003;
/// What a thread has waited for is often a lock, which it soon gives back. Showing its clock this many instructions
/// later spares the next one a poke.
const HAND_BACK: u64 = 1024;
/// Instructions after which a thread lets a ready one have its carrier. Each change may cost it its caches.
const TIME_SLICE: u64 = 8 * PERIOD;

pub struct Replayer {
    pub thread: ReplayedThread,
    pub line: Line,
    pub local: &'static Local,
    pub progress: Progress,
    pub pause: Option<Pause>,
    feed: Feed,
    observer: Option<Box<dyn Observer>>,
    /// The position at which its time slice is over.
    slice_end: u64,
}

impl Replayer {
    pub fn new(
        id: ThreadId,
        machine: Machine,
        line: Line,
        local: &'static Local,
        observer: Option<MakeObserver>,
    ) -> Box<Self> {
        let progress = Progress::new(id, line);
        let core = progress.core();
        core.occupy(0, &line.record.calls);
        core.attach();
        let mut replayer = Box::new(Self {
            thread: ReplayedThread::new(id, machine),
            line,
            local,
            progress,
            pause: None,
            feed: Feed::default(),
            observer: observer.map(|make| make(Subject { thread: id, line, core })),
            slice_end: TIME_SLICE,
        });
        let machine = &mut replayer.thread.machine;
        machine.set_thread_pointer(core, machine.thread_pointer);
        replayer.read_ahead();
        replayer
    }

    /// Applies the entries that come before the thread's log, and goes to the bookmark if it starts in the middle.
    pub fn load_checkpoint(&mut self, bookmark: impl FnOnce() -> Option<&'static Bookmark>) {
        loop {
            match self.thread.log.ahead {
                Some((_, Entry::Start)) => break,
                Some((_, entry)) => self.apply(entry),
                None => self.strand(),
            }
            self.read_ahead();
        }
        match bookmark() {
            Some(bookmark) => self.thread.go_to(bookmark),
            None => self.thread.log.restart(History::default()),
        }
    }

    #[inline(never)]
    pub fn read_ahead(&mut self) {
        self.thread.log.advance(|| self.feed.next_piece(self.line, &self.progress));
    }

    /// Goes on with the calling carrier, which has this state and kernel id.
    pub fn move_to(&mut self, local: &'static Local, tid: u32) {
        (self.local, self.slice_end) = (local, self.thread.machine.position.0 + TIME_SLICE);
        self.line.record.waits_for.store(waits::NOTHING, Release);
        self.line.record.move_to(tid);
        self.core().attach();
        self.thread.load(self.core());
    }

    /// Tells the observer, if there is one. It must learn of everything before the clock shows it to others.
    #[inline]
    fn observe<T>(&mut self, tell: impl FnOnce(&mut dyn Observer, Here) -> T) -> Option<T> {
        let observer = self.observer.as_deref_mut()?;
        Some(tell(observer, Here { machine: &self.thread.machine, clock: self.thread.clock() }))
    }

    /// Moves on from the entry that has just been applied.
    #[inline]
    fn consume(&mut self) {
        self.thread.entries += 1;
        self.progress.publish(self.thread.clock());
        self.read_ahead();
    }

    #[inline(never)]
    fn apply(&mut self, entry: Entry) {
        self.observe(|observer, here| observer.before_entry(here, &entry));
        match entry {
            _ if entry.changes_mappings() => memory::change_mappings(entry, |file| self.request(Request::Unpack(file))),
            Entry::Output { stream, length, checksum, serial } => self.emit(stream, length, checksum, serial),
            Entry::Spawn(child) => self.new_thread(child, Birth::Thread).spawn(),
            Entry::Fork(child) => {
                self.request(Request::Admit(child.thread));
                self.new_thread(child, Birth::Fork).fork(self.local);
            }
            _ => self.apply_to_thread(entry),
        }
    }

    #[inline(always)]
    fn apply_to_thread(&mut self, entry: Entry) {
        let applied = self.thread.apply(entry, self.core());
        self.or_diverge(applied);
    }

    /// Writes the output that the program has computed again. A replay that is observed shows none.
    fn emit(&mut self, stream: Stream, length: u64, checksum: u32, serial: u64) {
        let bytes = self.or_diverge(self.thread.output(length, checksum));
        if let Some(observer) = &mut self.observer {
            observer.output(Here { machine: &self.thread.machine, clock: self.thread.clock() }, stream, serial, bytes);
        } else if !resume::is_written(serial) {
            self.progress.flush();
            output::show_in_order(stream, serial, bytes, |wait| self.blocked(waits::OUTPUT, serial, wait));
        }
    }

    fn new_thread(&mut self, child: Child, birth: Birth) -> NewThread {
        let machine = self.or_diverge(self.thread.child(child));
        let observer = self.observe(|observer, here| observer.for_child(here, child, birth));
        // Records come free as fast as the tracer sees that their threads have ended.
        let line = Line::claim().or_else(|| {
            self.request(Request::Admit(child.thread));
            Line::claim()
        });
        let Some(line) = line else {
            tracer::fail(format_args!("the replay needs more than {MAX_THREADS} threads at once"))
        };
        NewThread { id: child.thread, parent: self.thread.id, birth, machine, line, observer }
    }

    /// Ends the thread, which has got as far as it did when it was recorded.
    #[cold]
    fn finish(&mut self) {
        self.report_end();
        self.progress.retire();
        self.pause = Some(Pause::End);
    }

    /// Stands still where the log was cut short.
    #[cold]
    fn strand(&mut self) -> ! {
        self.report_end();
        self.blocked(waits::LOST_LOG, 0, || {
            tracer::ring();
            sys::sleep_forever()
        })
    }

    fn report_end(&mut self) {
        self.progress.flush();
        self.observe(|observer, here| observer.finish(here));
        self.observer = None;
    }

    /// Asks the tracer for something that it may withhold until other threads have got further.
    fn request(&self, request: Request) -> u64 {
        self.blocked(waits::NOTHING, 0, || self.line.request(request))
    }

    /// Runs `wait`, which may take long, between two instructions.
    fn blocked<T>(&self, kind: u32, value: u64, wait: impl FnOnce() -> T) -> T {
        cache::unpin(self.local);
        self.progress.blocked(kind, value, wait)
    }

    #[inline(always)]
    fn or_diverge<T>(&self, result: Result<T, Divergence>) -> T {
        result.unwrap_or_else(|divergence| self.diverge(&divergence))
    }

    #[cold]
    fn diverge(&self, reason: &dyn Display) -> ! {
        let pc = self.thread.machine.registers.pc;
        let source = MAPPINGS.lock().within(Span::new(pc, 1)).find_map(|mapping| match mapping.backing {
            Backing::File(source) => source,
            _ => None,
        });
        self.line.record.position.store(self.thread.machine.position.0, Release);
        self.line.request(Request::Diverged { pc, source, reason: Text::new(format_args!("{reason}")) });
        sys::sleep_forever()
    }

    /// The position of the next entry or of the end.
    #[inline]
    fn next_stop(&self) -> u64 {
        match self.thread.log.ahead {
            Some((position, _)) => position,
            None => self.feed.horizon.saturating_sub(self.thread.entries),
        }
    }
}

impl Driver for Replayer {
    const WAITS_IN_CALLS: bool = false;

    #[inline]
    fn machine(&mut self) -> &mut Machine {
        &mut self.thread.machine
    }

    #[inline]
    fn core(&self) -> &'static Core {
        self.progress.core()
    }

    fn local(&self) -> &'static Local {
        self.local
    }

    fn is_checked(&self) -> bool {
        false
    }

    #[inline]
    fn arrive(&mut self) {
        self.observe(|observer, here| observer.arrive(here));
    }

    fn marker(&mut self, marker: Marker) {
        self.observe(|observer, here| observer.marker(here, marker));
    }

    fn hook(&mut self, hook: u16) {
        self.observe(|observer, here| observer.hook(here, hook));
    }

    #[inline]
    fn attend(&mut self) {
        self.progress.publish(self.thread.clock());
        let mut has_followed = false;
        let stop = loop {
            match self.thread.due() {
                Due::Missed(position) => self.diverge(&Divergence::RanPast(position)),
                Due::Run(stop) => break stop,
                Due::Entry(&Entry::Edge(edge)) => {
                    has_followed = true;
                    if !self.progress.wait_for(edge) {
                        return self.pause = Some(Pause::Edge(edge));
                    }
                    self.observe(|observer, here| observer.pass_edge(here, edge));
                }
                Due::Entry(&Entry::Return(result)) if children::is_waiting(&self.thread.machine) => {
                    if let Some(pid) = children::reaped(&self.thread.machine, result) {
                        self.request(Request::Reap { pid });
                    }
                    self.apply(Entry::Return(result));
                }
                // The two commonest are applied in line, and without copying a whole entry.
                Due::Entry(&Entry::Return(result)) if self.observer.is_none() => {
                    self.apply_to_thread(Entry::Return(result));
                }
                Due::Entry(&Entry::Write { address, bytes }) if self.observer.is_none() => {
                    self.apply_to_thread(Entry::Write { address, bytes });
                }
                Due::Entry(&entry) => self.apply(entry),
                Due::End if self.thread.clock() < self.feed.horizon => break self.next_stop(),
                Due::End if self.feed.is_whole => return self.finish(),
                Due::End => self.strand(),
            }
            self.consume();
        };
        let position = self.thread.machine.position.0;
        if pool::has_queue() && position >= self.slice_end {
            return self.pause = Some(Pause::SliceOver);
        }
        let visit = self.observe(|observer, here| observer.attend(here)).unwrap_or(NextVisit::NONE);
        let period = if has_followed && stop > position + 2 * HAND_BACK { HAND_BACK } else { visit.period.min(PERIOD) };
        let wanted = self.progress.wanted().saturating_sub(self.thread.entries).max(position + 1);
        self.core().stop_between(Position(wanted.min(position + period)), Position(stop.min(visit.position)));
    }

    #[inline]
    fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    fn allow(&mut self, _: &[Access], _: Option<ditto_rewriter::Repeat>) -> bool {
        true
    }

    fn miss(&mut self, _: &'static Exit) -> bool {
        unreachable!("replay translates no checks")
    }

    fn repeat_limit(&self) -> (Instructions, bool) {
        ((Position(self.next_stop()) - self.thread.machine.position).min(Instructions(PERIOD)), false)
    }

    #[inline]
    fn system_call(&mut self, next: Next) -> bool {
        let entered = self.thread.enter_call(next);
        self.or_diverge(entered);
        self.observe(|observer, here| observer.system_call(here));
        self.consume();
        false
    }

    fn input(&mut self, trap: Trap) -> [u64; 4] {
        let values = self.or_diverge(self.thread.input(trap));
        self.consume();
        values
    }

    fn fault(&mut self, fault: Fault) {
        match (fault, self.local.inbox.fault()) {
            (Fault::Caught, signal) => self.diverge(&format_args!(
                "it gets signal {} at {:#x}, which the recording did not",
                signal.number(),
                signal.address()
            )),
            _ => self.diverge(&format_args!("it faults ({fault:x?}) where the recording did not")),
        }
    }
}
