//! Starts replayed threads: those of a checkpoint, and the others from their parents.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

use ditto_format::ThreadId;
use ditto_format::shared::{Birth, Identity};
use linux_raw_sys::general as linux;

use super::replayer::Replayer;
use super::{confine, pool, resume};
use crate::cache;
use crate::host::sys::{self, Scope};
use crate::host::thread::{self, Local};
use crate::host::tracer::{self, Line};
use crate::machine::Machine;
use crate::observe::{self, MakeObserver};

/// A traced thread would stop for the tracer twice before it ran.
const THREAD: u32 =
    linux::CLONE_FS | linux::CLONE_FILES | linux::CLONE_SIGHAND | linux::CLONE_THREAD | linux::CLONE_UNTRACED;

/// Turns this process, which has not run anything yet, into the program of a checkpoint.
pub fn start(line: Line, local: &'static Local) -> ! {
    cache::start(observe::instrumentation());
    confine::enter();
    sys::set_signal_mask(0);
    let replayer = restore(line, local);
    let siblings = resume::siblings(line, replayer.thread.id);
    let missing = Arc::new(AtomicU32::new(siblings.len() as u32 + 1));
    for line in siblings {
        let missing = missing.clone();
        spawn(move |local| run_with_siblings(restore(line, local), &missing));
    }
    run_with_siblings(replayer, &missing)
}

fn restore(line: Line, local: &'static Local) -> Box<Replayer> {
    let id = line.record.identity().expect("the tracer introduces the threads of a checkpoint").thread;
    let mut replayer = Replayer::new(id, Machine::default(), line, local, observe::for_checkpoint());
    replayer.load_checkpoint(|| resume::bookmark(line, id));
    replayer
}

/// Lets no thread of a checkpoint run until all can be found, since one that cannot be found counts as ended.
fn run_with_siblings(mut replayer: Box<Replayer>, missing: &AtomicU32) -> ! {
    if missing.fetch_sub(1, Release) == 1 {
        sys::futex_wake(missing, u32::MAX, Scope::Process);
    }
    while let count @ 1.. = missing.load(Acquire) {
        sys::futex_wait(missing, count, Scope::Process, None);
    }
    replayer.read_ahead();
    pool::carry(replayer)
}

/// A thread that its parent's log starts.
pub struct NewThread {
    pub id: ThreadId,
    pub parent: ThreadId,
    pub birth: Birth,
    pub machine: Machine,
    pub line: Line,
    pub observer: Option<MakeObserver>,
}

impl NewThread {
    pub fn spawn(self) {
        spawn(move |local| self.run(local));
    }

    /// Runs it in a copy of this process. `local` is the caller's.
    pub fn fork(self, local: &'static Local) {
        let pid = observe::across_fork(confine::fork);
        check(pid);
        if pid == 0 {
            self.run(local);
        }
    }

    fn run(self, local: &'static Local) -> ! {
        let Self { id, parent, birth, machine, line, observer } = self;
        line.record.introduce(Identity { thread: id, parent, birth, pid: sys::pid(), tid: sys::tid() });
        pool::carry(Replayer::new(id, machine, line, local, observer))
    }
}

fn spawn(body: impl FnOnce(&'static Local) + Send + 'static) {
    check(thread::spawn(THREAD.into(), &mut 0, Box::new(body)));
}

fn check(result: i64) {
    if sys::failed(result) {
        tracer::fail(format_args!("cannot start a thread or process for the replay: error {}", -result));
    }
}
