//! Replay: runs the program again, and at each position does what the log says happened there.
//!
//! No memory is checked and no slot is needed. Threads run freely between their entries, and wait only at edges.

mod apply;
mod bell;
pub mod confine;
pub mod effects;
mod pool;
mod progress;
mod reader;
pub mod resume;
mod spawn;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Arguments;
use core::sync::atomic::Ordering::Release;

use ditto_format::log::{Entry, Span};
use ditto_format::shared::{Request, Text, waits};
use ditto_format::shim::Marker;
use ditto_rewriter::{Exit, MAX_STEPS, Trap};

pub use apply::change_mappings;
pub use spawn::start;

use crate::host::thread::Local;
use crate::host::tracer::{self, Line};
use crate::host::{sync, sys};
use crate::machine::Access;
use crate::machine::Fault;
use crate::machine::{Core, Machine, Next};
use crate::mappings::{Backing, MAPPINGS};
use crate::races::Detector;
use crate::run::Driver;
use crate::vectors::Parked;
use pool::Pause;
use progress::Progress;
use reader::{Ahead, Reader};

/// The most instructions between two looks at who is waiting, should their pokes have been lost.
pub const PERIOD: u64 = 2_000_003;
/// What a thread has waited for is often a lock, which it soon gives back. Showing its clock this many instructions
/// later spares the next one a poke.
const HAND_BACK: u64 = 1024;
/// Instructions after which a thread lets a ready one have its carrier. Each change may cost it its caches.
const TURN: u64 = 8 * PERIOD;

/// One replayed thread.
struct Replayer {
    machine: Machine,
    line: Line,
    local: &'static Local,
    reader: Reader,
    progress: Progress,
    /// Entries applied, which with the position make up the clock.
    entries: u64,
    /// The instruction after the `syscall` that the thread stands at.
    after_call: Option<Next>,
    output: Vec<u8>,
    races: Option<Box<Detector>>,
    pause: Option<Pause>,
    /// The position at which its turn is over.
    turn_end: u64,
    vectors: Parked,
}

impl Replayer {
    #[inline]
    fn clock(&self) -> u64 {
        self.machine.position + self.entries
    }

    /// Tells the race detector, if there is one. It must learn of everything before the clock shows it to others.
    #[inline]
    fn detect<T>(&mut self, tell: impl FnOnce(&mut Detector, &Machine) -> T) -> Option<T> {
        self.races.as_mut().map(|detector| {
            detector.journal.entries = self.entries;
            tell(detector, &self.machine)
        })
    }

    /// Moves on from the entry that has just been applied.
    #[inline]
    fn consume(&mut self) {
        self.entries += 1;
        self.progress.publish(self.clock());
        self.reader.advance(&self.progress);
    }

    /// Goes on with the calling carrier, which has this state and kernel id.
    fn move_to(&mut self, local: &'static Local, tid: u32) {
        (self.local, self.turn_end) = (local, self.machine.position + TURN);
        self.line.record.waits_for.store(waits::NOTHING, Release);
        self.line.record.move_to(tid);
        self.core().attach();
        self.set_thread_pointer(self.machine.thread_pointer);
        self.vectors.load();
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
        self.progress.blocked(waits::LOST_LOG, 0, || {
            tracer::ring();
            sys::sleep_forever()
        })
    }

    fn report_end(&mut self) {
        self.progress.flush();
        self.detect(Detector::note_end);
        self.races.take().inspect(|detector| detector.finish());
    }

    /// Asks the tracer for something that it may withhold until other threads have got further.
    fn request(&self, request: Request) -> u64 {
        self.progress.blocked(waits::NOTHING, 0, || self.line.request(request))
    }

    #[cold]
    fn diverge(&self, reason: Arguments) -> ! {
        let pc = self.machine.registers.pc;
        let source = MAPPINGS.lock().within(Span::new(pc, 1)).find_map(|mapping| match mapping.backing {
            Backing::File(source) => source,
            _ => None,
        });
        self.line.record.position.store(self.machine.position, Release);
        self.line.request(Request::Diverged { pc, source, reason: Text::new(reason) });
        sys::sleep_forever()
    }

    /// The entry that is due at this very position, if any.
    #[inline]
    fn due(&self) -> Option<&Entry<'static>> {
        match &self.reader.ahead {
            Ahead::Entry(position, entry) if *position == self.machine.position => Some(entry),
            _ => None,
        }
    }

    /// The position of the next entry or of the end.
    #[inline]
    fn next_stop(&self) -> u64 {
        match self.reader.ahead {
            Ahead::Entry(position, _) => position,
            Ahead::End { horizon, .. } => horizon.saturating_sub(self.entries),
        }
    }
}

impl Driver for Replayer {
    #[inline]
    fn machine(&mut self) -> &mut Machine {
        &mut self.machine
    }

    #[inline]
    fn core(&self) -> &'static Core {
        self.progress.core()
    }

    fn is_checked(&self) -> bool {
        false
    }

    #[inline]
    fn arrive(&mut self) {
        self.detect(Detector::arrive);
    }

    fn marker(&mut self, marker: Marker) {
        self.detect(|detector, machine| detector.marker(machine, marker));
    }

    fn hook(&mut self, hook: u16) {
        self.detect(|detector, machine| detector.hook(machine, hook));
    }

    #[inline]
    fn attend(&mut self) {
        self.progress.publish(self.clock());
        let mut has_followed = false;
        let stop = loop {
            let position = self.machine.position;
            match self.reader.ahead {
                Ahead::Entry(at, _) if at < position => {
                    self.diverge(format_args!("it ran past position {at}, where the recording called on the outside"))
                }
                // These instructions leave translated code by themselves, so the thread need not creep up on them.
                Ahead::Entry(at, Entry::Call { .. } | Entry::Values(_)) => break at + MAX_STEPS + 1,
                Ahead::Entry(at, _) if at > position => break at,
                Ahead::Entry(_, Entry::Edge(edge)) => {
                    has_followed = true;
                    if !self.progress.wait_for(edge) {
                        return self.pause = Some(Pause::Edge(edge));
                    }
                    self.detect(|detector, machine| detector.pass_edge(machine, edge));
                }
                Ahead::Entry(_, Entry::Return(result)) if self.races.is_none() => self.return_from_call(result),
                Ahead::Entry(_, Entry::Write { address, bytes }) if self.races.is_none() => {
                    self.move_bytes(Entry::Write { address, bytes });
                }
                Ahead::Entry(_, entry) => self.apply(entry),
                Ahead::End { horizon, whole: true } if self.clock() >= horizon => return self.finish(),
                Ahead::End { horizon, .. } if self.clock() >= horizon => self.strand(),
                Ahead::End { .. } => break self.next_stop(),
            }
            self.consume();
        };
        if pool::has_queue() && self.machine.position >= self.turn_end {
            return self.pause = Some(Pause::Turn);
        }
        let (period, due) = self.detect(Detector::attend).unwrap_or((PERIOD, u64::MAX));
        let position = self.machine.position;
        let period = if has_followed && stop > position + 2 * HAND_BACK { HAND_BACK } else { period };
        let wanted = self.progress.wanted().saturating_sub(self.entries).max(position + 1);
        self.core().stop_between(wanted.min(position + period), stop.min(due));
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

    fn repeat_limit(&self) -> (u64, bool) {
        (self.next_stop().saturating_sub(self.machine.position).min(PERIOD), false)
    }

    #[inline]
    fn system_call(&mut self, next: Next) -> bool {
        let number = self.machine.registers.general[0];
        let name = || crate::syscalls::name(number).unwrap_or("unknown");
        match self.due() {
            Some(&Entry::Call { hash }) if self.machine.fits(hash) => {}
            Some(Entry::Call { .. }) => {
                self.diverge(format_args!("its registers differ at a system call ({})", name()))
            }
            _ => self.diverge(format_args!("it makes a system call ({}) that the recording did not", name())),
        }
        self.after_call = Some(next);
        self.detect(Detector::enter_kernel);
        self.output.clear();
        self.consume();
        false
    }

    fn input(&mut self, trap: Trap) -> [u64; 4] {
        let Some(&Entry::Values(values)) = self.due() else {
            self.diverge(format_args!("it asks the processor for a value ({trap:?}) that the recording did not"))
        };
        self.consume();
        values
    }

    fn fault(&mut self, fault: Fault) {
        match (fault, self.local.inbox.fault()) {
            (Fault::Caught, signal) => self.diverge(format_args!(
                "it gets signal {} at {:#x}, which the recording did not",
                signal.number(),
                signal.address()
            )),
            _ => self.diverge(format_args!("it faults ({fault:x?}) where the recording did not")),
        }
    }

    fn local(&self) -> &'static Local {
        self.local
    }
}
