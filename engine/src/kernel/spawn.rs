//! New threads and processes.
//!
//! Whatever shares the memory is a thread to the engine and in the trace, even the child of a `vfork`. A fork copies
//! the engine along with the program, and the copy starts a log of its own.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};

use ditto_format::ThreadId;
use ditto_format::layout::USER_END;
use ditto_format::log::{Child, Entry};
use ditto_format::shared::turn::Member;
use ditto_format::shared::{Birth, Identity, MAX_THREADS};
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EAGAIN, EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general as linux;

use super::{
    Call, Kernel, Outcome, Process, borrowers, restore_mask, scheduled, shut_out_signals, signal, tracing, view,
};
use crate::cache;
use crate::host::lock::spin_until;
use crate::host::per_process::per_process;
use crate::host::sys::{self, Scope, error, failed};
use crate::host::thread;
use crate::host::tracer::{Line, shared};
use crate::log_writer::LogWriter;
use crate::machine::{Machine, Next};
use crate::memory::{checks, mirror};
use crate::schedule::seats::Waiter;
use crate::schedule::turn::{self, Player};
use crate::schedule::{self, Point, Scheduler, THREADS};
use crate::task::{Task, checkpoint, turns};

/// In a namespace of its own a process would have other ids than the tracer sees.
const NAMESPACES: u32 = linux::CLONE_NEWPID | linux::CLONE_NEWIPC | linux::CLONE_NEWUSER;
/// The engine does what these ask for, or must not let it happen.
const WITHHELD: u32 = linux::CLONE_SETTLS
    | linux::CLONE_PARENT_SETTID
    | linux::CLONE_CHILD_SETTID
    | linux::CLONE_CHILD_CLEARTID
    | linux::CLONE_UNTRACED
    | linux::CLONE_PTRACE;

per_process! {
    /// Processes that run in this one's memory.
    pub static BORROWERS: AtomicUsize = AtomicUsize::new(0);
}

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

    fn cleared_word(&self) -> u64 {
        if self.has(linux::CLONE_CHILD_CLEARTID) { self.child_word } else { 0 }
    }
}

/// All that a new thread inherits.
struct Heritage {
    cloning: Cloning,
    machine: Machine,
    line: Line,
    parent: ThreadId,
    birth: Birth,
    kernel: Kernel,
    mask: u64,
    waiter: Arc<Waiter>,
    member: Option<&'static Member>,
    scheduler: Box<dyn Scheduler>,
}

// SAFETY: the member and the scheduler are used only by whoever holds the turn, or else by the new thread alone.
#[allow(unsafe_code)]
unsafe impl Send for Heritage {}

impl Heritage {
    fn new(parent: &Kernel, task: &Task, cloning: Cloning, line: Line, next: Next) -> Self {
        let birth = match (cloning.has(linux::CLONE_THREAD), cloning.has(linux::CLONE_VM)) {
            (true, _) => Birth::Thread,
            (_, true) => Birth::Vfork,
            _ => Birth::Fork,
        };
        let process = match birth {
            Birth::Thread => parent.process.clone(),
            _ => Arc::new(Process {
                actions: parent.process.actions.duplicate(),
                streams: parent.process.streams.duplicate(),
                proc_files: super::proc::Descriptors::default(),
                hushed: AtomicBool::new(false),
                borrows_memory: birth == Birth::Vfork,
                runs_beside_parent: birth == Birth::Vfork && !cloning.has(linux::CLONE_VFORK),
                is_first: false,
            }),
        };
        view::bequeath(task, line, birth);
        let mut kernel = Kernel::new(process, birth != Birth::Thread, parent.life);
        if birth == Birth::Fork || cloning.has(linux::CLONE_VFORK) {
            kernel.signals.stack = parent.signals.stack;
        }
        let member = task.player.as_ref().map(|player| turn::admit(player.member, line, cloning.child.thread));
        Self {
            scheduler: task.scheduler.child(member, birth != Birth::Thread),
            waiter: Arc::default(),
            member,
            cloning,
            machine: task.machine.child(cloning.child.stack, cloning.child.thread_pointer, next),
            line,
            parent: task.memory.order.log.thread,
            birth,
            kernel,
            mask: task.inbox().blocked(),
        }
    }

    fn live(self, local: &'static thread::Local) -> ! {
        let Self { cloning, line, parent, birth, mut kernel, .. } = self;
        let (thread, tid) = (cloning.child.thread, sys::tid());
        view::begin(line, birth, &local.inbox);
        line.record.introduce(Identity { thread, parent, birth, pid: sys::pid(), tid });
        let player = self.member.map(|member| Player::new(member, &local.inbox, self.machine.position));
        match self.member {
            Some(member) => turn::identify(member, sys::pid(), tid),
            None if birth != Birth::Thread => self.waiter.make_runnable(),
            None => {}
        }
        let mut task =
            Task::new(self.machine, LogWriter::new(line, thread), self.waiter, self.scheduler, player, local);
        local.inbox.set_blocked(self.mask);
        signal::renew_mask(&task, &kernel.process.actions);
        if birth == Birth::Fork {
            mirror::mark_inputs_again(&mut task.memory.order);
        }
        kernel.exit_words.set_tid_word(&task, &kernel.process, cloning.cleared_word());
        // Like the kernel, ignore a bad address.
        let _ = cloning.has(linux::CLONE_CHILD_SETTID) && task.memory.put(cloning.child_word, &tid);
        if let Some(member) = self.member {
            scheduled::note_process(sys::pid());
            if birth == Birth::Fork {
                turn::futexes::enter_space(member);
            }
            task.at(Point::Start);
        }
        (kernel.life)(task, kernel)
    }
}

/// Whether this is an `unshare` or a `setns` into one of `NAMESPACES`, of which the user is then told.
#[inline]
pub fn refuses_namespace(task: &Task, Call { number, arguments, .. }: Call) -> bool {
    let (name, kinds) = match number {
        linux::__NR_unshare => ("unshare", arguments[0] as u32),
        linux::__NR_setns if arguments[1] as u32 != 0 => ("setns", arguments[1] as u32),
        // Zero stands for whatever kind the descriptor is of.
        linux::__NR_setns => ("setns", sys::namespace_kind(arguments[0] as u32)),
        _ => return false,
    };
    let refused = kinds & NAMESPACES != 0;
    if refused {
        task.notice(format_args!("a process in a new namespace cannot be recorded, so {name} fails with EPERM"));
    }
    refused
}

pub fn call(kernel: &mut Kernel, task: &mut Task, Call { number, arguments, .. }: Call, next: Next) -> Outcome {
    let [flags, stack, parent_word, child_word, thread_pointer, _] = match number {
        linux::__NR_clone => arguments,
        linux::__NR_fork => [linux::SIGCHLD.into(), 0, 0, 0, 0, 0],
        linux::__NR_vfork => [(linux::CLONE_VM | linux::CLONE_VFORK | linux::SIGCHLD).into(), 0, 0, 0, 0, 0],
        // Docker refuses `clone3` too, so every libc falls back on `clone`.
        _ => return Ok(error(ENOSYS)),
    };
    let flags = flags as u32;
    let thread_pointer = if flags & linux::CLONE_SETTLS == 0 { task.machine.thread_pointer } else { thread_pointer };
    if flags & NAMESPACES != 0 {
        task.notice(format_args!("a process in a new namespace cannot be recorded, so clone fails with EPERM"));
        return Ok(error(EPERM));
    }
    if thread_pointer >= USER_END || flags & (linux::CLONE_THREAD | linux::CLONE_VM) == linux::CLONE_THREAD {
        return Ok(error(EINVAL));
    }
    shut_out_signals(task)?;
    let Some(line) = claim_line(task) else {
        restore_mask(task);
        return Ok(error(EAGAIN));
    };
    checkpoint::expect_child(task.memory.order.log.thread, line);
    let stack = if stack == 0 { task.machine.get(Gpr::RSP) } else { stack };
    let child = Child { thread: shared().new_thread_id(), stack, thread_pointer };
    let heritage = Heritage::new(kernel, task, Cloning { flags, parent_word, child_word, child }, line, next);
    if heritage.birth != Birth::Thread {
        tracing::get_traced(kernel, task);
    }
    let (member, is_thread) = (heritage.member, heritage.birth == Birth::Thread);
    let result = match heritage.birth {
        Birth::Thread => spawn_thread(task, heritage),
        Birth::Vfork => spawn_borrower(task, heritage),
        _ => fork(task, heritage),
    };
    match member {
        _ if failed(result) => {
            member.into_iter().for_each(Member::free);
            line.abandon();
        }
        // A child that has had the turn knows best, and may be gone.
        Some(member) if flags & (linux::CLONE_VM | linux::CLONE_VFORK) != linux::CLONE_VM | linux::CLONE_VFORK => {
            turn::identify(member, if is_thread { sys::pid() } else { result as u32 }, result as u32);
            if !is_thread {
                scheduled::note_process(result as u32);
            }
        }
        _ => {}
    }
    restore_mask(task);
    Ok(result)
}

fn claim_line(task: &Task) -> Option<Line> {
    // The reply also tells that the tracer has freed the records of the threads that have ended.
    Line::claim().or_else(|| {
        task.notice(format_args!("no more than {MAX_THREADS} threads can be recorded at once"));
        Line::claim()
    })
}

/// Gives the parent the id or descriptor that it asked for.
fn tell_parent(task: &mut Task, cloning: &Cloning, id: i64, descriptor: u32) {
    let word = if cloning.has(linux::CLONE_PIDFD) { descriptor } else { id as u32 };
    let _ = !failed(id)
        && cloning.has(linux::CLONE_PARENT_SETTID | linux::CLONE_PIDFD)
        && task.memory.put(cloning.parent_word, &word);
}

fn spawn_thread(task: &mut Task, heritage: Heritage) -> i64 {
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
    let untraced = if tracing::is_out_of_reach() { 0 } else { linux::CLONE_UNTRACED };
    let tid = thread::spawn((cloning.flags & !WITHHELD | untraced).into(), &mut 0, Box::new(body));
    if !failed(tid) {
        tell_parent(task, &cloning, tid, 0);
        THREADS.fetch_add(1, Release);
        checks::require();
        task.log(&Entry::Spawn(cloning.child));
        // Its place among the runnable threads must not depend on how long the kernel takes to start it.
        if !task.is_serial() {
            waiter.make_runnable();
        }
        gate.store(1, Release);
        sys::futex_wake(&gate, 1, Scope::Process);
    }
    tid
}

fn spawn_borrower(task: &mut Task, heritage: Heritage) -> i64 {
    let (cloning, mut descriptor) = (heritage.cloning, 0);
    // A parent that waits for the child is not running meanwhile, so the two count as one thread.
    let waits = cloning.has(linux::CLONE_VFORK);
    BORROWERS.fetch_add(1, Relaxed);
    THREADS.fetch_add(usize::from(!waits), Release);
    checks::require();
    task.log(&Entry::Spawn(cloning.child));
    let line = heritage.line;
    borrowers::set_word(line, cloning.child.thread, cloning.cleared_word());
    let (member, body) = (heritage.member, Box::new(move |local| heritage.live(local)));
    let start = || thread::spawn((cloning.flags & !WITHHELD).into(), &mut descriptor, body);
    let pid = match member {
        Some(child) if waits => turns::lend(task, child, start),
        Some(_) => start(),
        None => task.away(|_| start()),
    };
    if waits || failed(pid) {
        BORROWERS.fetch_sub(1, Relaxed);
        // The child may have run unchecked in another slot.
        task.alone(|_| ());
        if failed(pid) {
            borrowers::set_word(line, cloning.child.thread, 0);
        }
        borrowers::clear_word_of(task, cloning.child.thread);
    }
    tell_parent(task, &cloning, pid, descriptor);
    pid
}

fn fork(task: &mut Task, heritage: Heritage) -> i64 {
    let (cloning, mut descriptor) = (heritage.cloning, 0);
    task.memory.stop_world();
    task.log(&Entry::Fork(cloning.child));
    // The child has no memory of the parent's to give back, so the parent need not wait for it.
    let flags = cloning.flags & !(WITHHELD | linux::CLONE_VFORK);
    let leaves_threads = task.is_serial() && schedule::has_other_threads();
    let pid = cache::fork(flags.into(), &mut descriptor);
    if pid == 0 {
        if leaves_threads {
            checks::keep();
        }
        checks::require();
        task.inbox().clear();
        heritage.live(task.local);
    }
    task.memory.order.start_world();
    tell_parent(task, &cloning, pid, descriptor);
    pid
}
