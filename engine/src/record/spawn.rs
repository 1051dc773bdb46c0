//! New threads and processes.
//!
//! Whatever shares the memory is a thread to the engine and in the trace, even the child of a `vfork`. A fork copies
//! the engine along with the program, and the copy starts a log of its own.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use ditto_format::layout::USER_END;
use ditto_format::log::{Child, Entry};
use ditto_format::shared::{Birth, Identity, MAX_THREADS, Request};
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EAGAIN, EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general as linux;

use super::chaos::Chaos;
use super::signal::ThreadSignals;
use super::syscall::Outcome;
use super::{CHECKED, Group, Recorder, THREADS, futex, require_checks};
use crate::host::lock::{Mutex, spin_until};
use crate::host::sys::{self, Scope, error, failed};
use crate::host::thread;
use crate::host::tracer::{self, Line, shared};
use crate::log_writer::LogWriter;
use crate::machine::{Machine, Next};
use crate::order::Orderer;
use crate::order::scheduler::Waiter;
use crate::{cache, run};

/// In a namespace of its own a process would have other ids than the tracer sees.
const NAMESPACES: u32 = linux::CLONE_NEWPID | linux::CLONE_NEWIPC | linux::CLONE_NEWUSER;
/// The engine does what these ask for, or must not let it happen.
const WITHHELD: u32 = linux::CLONE_SETTLS
    | linux::CLONE_PARENT_SETTID
    | linux::CLONE_CHILD_SETTID
    | linux::CLONE_CHILD_CLEARTID
    | linux::CLONE_UNTRACED
    | linux::CLONE_PTRACE;

/// Processes that run in this one's memory.
pub static BORROWERS: AtomicUsize = AtomicUsize::new(0);

#[derive(Clone, Copy)]
struct Cloning {
    flags: u32,
    parent_word: u64,
    child_word: u64,
    child: Child,
}

impl Cloning {
    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }
}

/// All that a new thread inherits.
struct Heritage {
    cloning: Cloning,
    machine: Machine,
    line: Line,
    parent: ditto_format::ThreadId,
    birth: Birth,
    group: Arc<Group>,
    mask: u64,
    signals: ThreadSignals,
    waiter: Arc<Waiter>,
    chaos: Option<Box<Chaos>>,
}

impl Heritage {
    fn live(self, local: &'static thread::Local) -> ! {
        let Self { cloning, line, parent, birth, .. } = self;
        let (thread, tid) = (cloning.child.thread, sys::tid());
        line.record.introduce(Identity { thread, parent, birth, pid: sys::pid(), tid });
        if birth != Birth::Thread {
            self.waiter.make_runnable();
        }
        let order = Orderer::new(LogWriter::new(line, thread), self.waiter);
        let mut recorder = Recorder::new(self.machine, order, self.group, local, self.mask);
        recorder.chaos = self.chaos;
        (recorder.signals, recorder.traced) = (self.signals, birth != Birth::Thread);
        if birth == Birth::Fork {
            recorder.mark_inputs_again();
        }
        if cloning.has(linux::CLONE_CHILD_CLEARTID) {
            recorder.exit_duties.tid_word = cloning.child_word;
        }
        // Like the kernel, ignore a bad address.
        let _ = cloning.has(linux::CLONE_CHILD_SETTID) && recorder.put(cloning.child_word, &tid);
        recorder.chaos_at_start();
        run::run(&mut recorder)
    }
}

impl Recorder {
    /// Whether this is an `unshare` or a `setns` into one of `NAMESPACES`, of which the user is then told.
    #[inline]
    pub(super) fn refuses_namespace(&self, number: u32, arguments: [u64; 6]) -> bool {
        let (name, kinds) = match number {
            linux::__NR_unshare => ("unshare", arguments[0] as u32),
            linux::__NR_setns if arguments[1] as u32 != 0 => ("setns", arguments[1] as u32),
            // Zero stands for whatever kind the descriptor is of.
            linux::__NR_setns => ("setns", sys::namespace_kind(arguments[0] as u32)),
            _ => return false,
        };
        let refused = kinds & NAMESPACES != 0;
        if refused {
            let line = self.order.log.line;
            line.notice(format_args!("a process in a new namespace cannot be recorded, so {name} fails with EPERM"));
        }
        refused
    }

    pub(super) fn spawn_call(&mut self, number: u32, arguments: [u64; 6], next: Next) -> Outcome {
        let [flags, stack, parent_word, child_word, thread_pointer, _] = match number {
            linux::__NR_clone => arguments,
            linux::__NR_fork => [linux::SIGCHLD.into(), 0, 0, 0, 0, 0],
            linux::__NR_vfork => [(linux::CLONE_VM | linux::CLONE_VFORK | linux::SIGCHLD).into(), 0, 0, 0, 0, 0],
            // Docker refuses `clone3` too, so every libc falls back on `clone`.
            _ => return Ok(error(ENOSYS)),
        };
        let flags = flags as u32;
        let thread_pointer =
            if flags & linux::CLONE_SETTLS == 0 { self.machine.thread_pointer } else { thread_pointer };
        if flags & NAMESPACES != 0 {
            self.order
                .log
                .line
                .notice(format_args!("a process in a new namespace cannot be recorded, so clone fails with EPERM"));
            return Ok(error(EPERM));
        }
        if thread_pointer >= USER_END || flags & (linux::CLONE_THREAD | linux::CLONE_VM) == linux::CLONE_THREAD {
            return Ok(error(EINVAL));
        }
        self.shut_out_signals()?;
        let Some(line) = self.claim_line() else {
            self.restore_mask();
            return Ok(error(EAGAIN));
        };
        self.expect_child(line);
        let stack = if stack == 0 { self.machine.get(Gpr::RSP) } else { stack };
        let child = Child { thread: shared().new_thread_id(), stack, thread_pointer };
        let heritage = self.heritage(Cloning { flags, parent_word, child_word, child }, line, next);
        let result = match heritage.birth {
            Birth::Thread => self.spawn_thread(heritage),
            Birth::Vfork => self.spawn_borrower(heritage),
            _ => self.fork(heritage),
        };
        if failed(result) {
            line.abandon();
        }
        self.restore_mask();
        Ok(result)
    }

    fn claim_line(&mut self) -> Option<Line> {
        // The reply also tells that the tracer has freed the records of the threads that have ended.
        Line::claim().or_else(|| {
            self.order.log.line.notice(format_args!("no more than {MAX_THREADS} threads can be recorded at once"));
            Line::claim()
        })
    }

    fn heritage(&self, cloning: Cloning, line: Line, next: Next) -> Heritage {
        let birth = match (cloning.has(linux::CLONE_THREAD), cloning.has(linux::CLONE_VM)) {
            (true, _) => Birth::Thread,
            (_, true) => Birth::Vfork,
            _ => Birth::Fork,
        };
        let own_group = || Group {
            actions: Mutex::new(*self.group.actions.lock()),
            streams: self.group.streams.duplicate(),
            hushed: AtomicBool::new(false),
            borrows_memory: birth == Birth::Vfork,
            is_first: false,
        };
        let keeps_stack = birth == Birth::Fork || cloning.has(linux::CLONE_VFORK);
        let waiter = Arc::<Waiter>::default();
        Heritage {
            chaos: Chaos::new(&waiter, cloning.child.thread.0.into(), self.chaos.as_deref()),
            waiter,
            cloning,
            machine: self.machine.child(cloning.child.stack, cloning.child.thread_pointer, next),
            line,
            parent: self.order.log.thread,
            birth,
            group: if birth == Birth::Thread { self.group.clone() } else { Arc::new(own_group()) },
            mask: self.inbox.blocked(),
            signals: if keeps_stack { self.signals } else { ThreadSignals::default() },
        }
    }

    /// Gives the parent the id or descriptor that it asked for.
    fn tell_parent(&mut self, cloning: &Cloning, id: i64, descriptor: u32) {
        let word = if cloning.has(linux::CLONE_PIDFD) { descriptor } else { id as u32 };
        let _ = !failed(id)
            && cloning.has(linux::CLONE_PARENT_SETTID | linux::CLONE_PIDFD)
            && self.put(cloning.parent_word, &word);
    }

    fn spawn_thread(&mut self, heritage: Heritage) -> i64 {
        // The child waits until its id is in place, and the log says that it exists.
        let (cloning, gate) = (heritage.cloning, Arc::new(AtomicU32::new(0)));
        let (opened, waiter) = (gate.clone(), heritage.waiter.clone());
        let body = move |local| {
            while !spin_until(|| opened.load(Acquire) == 1) {
                sys::futex_wait(&opened, 0, Scope::Process, None);
            }
            drop(opened);
            heritage.live(local)
        };
        // A traced thread would stop for the tracer twice before it ran.
        let tid = thread::spawn((cloning.flags & !WITHHELD | linux::CLONE_UNTRACED).into(), &mut 0, Box::new(body));
        if !failed(tid) {
            self.tell_parent(&cloning, tid, 0);
            THREADS.fetch_add(1, Release);
            require_checks();
            self.log(&Entry::Spawn(cloning.child));
            // Its place among the runnable threads must not depend on how long the kernel takes to start it.
            waiter.make_runnable();
            gate.store(1, Release);
            sys::futex_wake(&gate, 1, Scope::Process);
        }
        tid
    }

    /// Has the tracer attach to this thread, so that it sees the process or program that comes of it.
    pub(super) fn get_traced(&mut self) {
        if !core::mem::replace(&mut self.traced, true)
            && self.order.log.line.request(Request::Attach) == Request::REFUSED
        {
            tracer::fail(format_args!("cannot attach to thread {}, which is starting another program", self.tid));
        }
    }

    fn spawn_borrower(&mut self, heritage: Heritage) -> i64 {
        let (cloning, mut descriptor) = (heritage.cloning, 0);
        // A parent that waits for the child is not running meanwhile, so the two count as one thread.
        let waits = cloning.has(linux::CLONE_VFORK);
        self.get_traced();
        BORROWERS.fetch_add(1, Relaxed);
        THREADS.fetch_add(usize::from(!waits), Release);
        require_checks();
        self.log(&Entry::Spawn(cloning.child));
        let body = Box::new(move |local| heritage.live(local));
        let pid = self.away(|_| thread::spawn((cloning.flags & !WITHHELD).into(), &mut descriptor, body));
        if waits || failed(pid) {
            BORROWERS.fetch_sub(1, Relaxed);
            // The child may have run unchecked in another slot.
            self.alone(|_| ());
        }
        self.tell_parent(&cloning, pid, descriptor);
        pid
    }

    fn fork(&mut self, heritage: Heritage) -> i64 {
        let (cloning, mut descriptor) = (heritage.cloning, 0);
        self.get_traced();
        self.order.stop_world();
        self.log(&Entry::Fork(cloning.child));
        // The child has no memory of the parent's to give back, so the parent need not wait for it.
        let flags = cloning.flags & !(WITHHELD | linux::CLONE_VFORK);
        let pid = futex::across_fork(|| cache::fork(flags.into(), &mut descriptor));
        if pid == 0 {
            THREADS.store(1, Relaxed);
            BORROWERS.store(0, Relaxed);
            super::messaging::forget();
            CHECKED.store(false, Relaxed);
            super::relaxed::review_logging();
            require_checks();
            self.inbox.clear();
            heritage.live(self.local);
        }
        self.order.start_world();
        self.tell_parent(&cloning, pid, descriptor);
        pid
    }
}
