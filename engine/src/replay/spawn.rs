//! Starts replayed threads: the first of a program from its checkpoint, and the others from their parents.

use alloc::boxed::Box;
use alloc::vec::Vec;

use ditto_format::ThreadId;
use ditto_format::log::{Child, Entry};
use ditto_format::shared::{Birth, Identity, MAX_THREADS, Request};
use linux_raw_sys::general as linux;

use super::progress::Progress;
use super::reader::{Ahead, Reader};
use super::{Replayer, TURN, confine, pool};
use crate::cache;
use crate::host::inbox::{FAULTS, bit};
use crate::host::thread::Local;
use crate::host::tracer::{self, Line};
use crate::host::{sys, thread};
use crate::machine::Machine;
use crate::machine::signals::{self, Action};
use crate::races::{self, Detector};
use crate::vectors::Parked;

/// A traced thread would stop for the tracer twice before it ran.
pub(super) const THREAD: u32 =
    linux::CLONE_FS | linux::CLONE_FILES | linux::CLONE_SIGHAND | linux::CLONE_THREAD | linux::CLONE_UNTRACED;
/// Every replayed process is a child of the tracer, whatever becomes of the one that forked it.
const PROCESS: u32 = linux::CLONE_PARENT | linux::CLONE_UNTRACED | linux::SIGCHLD;

/// Turns this process, which has not run anything yet, into the program of a checkpoint.
pub fn start(line: Line, local: &'static Local) -> ! {
    cache::start(races::instrumentation());
    confine::empty_address_space();
    for signal in (1..=64).filter(|&signal| bit(signal) & FAULTS != 0) {
        signals::swap_action(signal, Some(&Action::engine()));
    }
    confine::die_with_tracer();
    confine::forbid_side_effects();
    let thread = line.record.identity().expect("the tracer introduces the first thread").thread;
    let mut replayer = Replayer::new(Machine::default(), thread, line, local);
    sys::set_signal_mask(0);
    replayer.load_checkpoint();
    replayer.resume_process();
    replayer.reader.advance(&replayer.progress);
    pool::carry(replayer)
}

impl Replayer {
    /// Applies the entries that come before the thread's log.
    pub(super) fn load_checkpoint(&mut self) {
        loop {
            match self.reader.ahead {
                Ahead::Entry(_, Entry::Start) => break,
                Ahead::Entry(_, entry) => self.apply(entry),
                Ahead::End { .. } => self.strand(),
            }
            self.reader.advance(&self.progress);
        }
        self.reader.restart();
    }

    pub(super) fn new(machine: Machine, thread: ThreadId, line: Line, local: &'static Local) -> Box<Self> {
        let progress = Progress::new(thread, line);
        progress.core().occupy(0, &line.record.calls);
        progress.core().attach();
        let reader = Reader::new(line, &progress);
        let races = Detector::new(thread, line, progress.core());
        let mut replayer = Box::new(Self {
            machine,
            line,
            local,
            reader,
            progress,
            entries: 0,
            after_call: None,
            output: Vec::new(),
            races,
            pause: None,
            turn_end: TURN,
            vectors: Parked::default(),
        });
        replayer.set_thread_pointer(replayer.machine.thread_pointer);
        replayer
    }

    /// The life of `child`, for a new kernel thread to run.
    fn conceive(&mut self, child: Child, birth: Birth) -> impl FnOnce(&'static Local) + Send + use<> {
        let Some(next) = self.after_call else {
            self.diverge(format_args!("it is not in the call that starts thread {}", child.thread))
        };
        let (machine, parent) = (self.machine.child(child.stack, child.thread_pointer, next), self.progress.thread());
        let heritage = self.detect(|detector, machine| detector.bequeath(machine, child, birth));
        // Records come free as fast as the tracer sees that their threads have ended.
        let line = Line::claim().or_else(|| {
            self.request(Request::Admit);
            Line::claim()
        });
        let Some(line) = line else {
            tracer::fail(format_args!("the replay needs more than {MAX_THREADS} threads at once"))
        };
        move |local| {
            line.record.introduce(Identity { thread: child.thread, parent, birth, pid: sys::pid(), tid: sys::tid() });
            let mut replayer = Self::new(machine, child.thread, line, local);
            heritage.and_then(|heritage| replayer.detect(|detector, _| detector.inherit(heritage)));
            pool::carry(replayer)
        }
    }

    pub(super) fn spawn(&mut self, child: Child) {
        check(thread::spawn(THREAD.into(), &mut 0, Box::new(self.conceive(child, Birth::Thread))));
    }

    pub(super) fn fork(&mut self, child: Child) {
        self.request(Request::Admit);
        let life = self.conceive(child, Birth::Fork);
        let pid = races::across_fork(|| cache::fork(PROCESS.into(), &mut 0));
        check(pid);
        if pid == 0 {
            confine::die_with_tracer();
            life(self.local);
        }
    }
}

pub(super) fn check(result: i64) {
    if sys::failed(result) {
        tracer::fail(format_args!("cannot start a thread or process for the replay: error {}", -result));
    }
}
