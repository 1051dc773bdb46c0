//! One thread as the holder of the turn knows it. It stays the same member across `exec`.

use core::cell::Cell;
use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use crate::{Nanos, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Free,
    Runnable,
    /// Until its deadline, a signal, or what it waits for.
    Blocked,
    /// It could run, but is kept back until its deadline.
    Stalled,
    /// It is inside a `vfork`, until the child has left its memory.
    Lending,
}

/// The kinds of thing that a call can change, and that a blocked member can be interested in.
pub mod change {
    /// What pipes, sockets and event descriptors hold.
    pub const STREAMS: u32 = 1;
    /// What a wait for descriptors involves: an epoll set, a timer's setting, or a socket's peer.
    pub const SETUP: u32 = 2;
    /// File locks, and System V's semaphores and queues.
    pub const LOCKS: u32 = 4;
    /// A signal may be on its way to anyone, or a process has ended or stopped.
    pub const SIGNALS: u32 = 8;
    /// Real time has passed.
    pub const OUTSIDE: u32 = 16;
    /// A timer of the member's process is due.
    pub const TIMER: u32 = 32;
    /// Nothing is known to have changed, but every member has to answer.
    pub const ROLL_CALL: u32 = 64;
    pub const ANYTHING: u32 = STREAMS | SETUP | LOCKS | SIGNALS | OUTSIDE;
}

/// Values of `Member::call`, which say when the tracer may take the turn from its holder.
pub mod call {
    pub const NONE: u32 = 0;
    /// If its process has stopped.
    pub const BRIEF: u32 = 1;
    /// Also if it sleeps in the kernel.
    pub const BLOCKING: u32 = 2;
    /// The tracer has. The member waits for the outside until it comes back.
    pub const EVICTED: u32 = 3;
}

#[repr(C, align(64))]
pub struct Member {
    state: AtomicU8,
    /// Set by the tracer.
    pub is_gone: AtomicBool,
    pub is_stopped: AtomicBool,
    /// It has caught a signal while it was blocked.
    pub is_signalled: AtomicBool,
    /// One of `call`.
    pub call: AtomicU32,
    /// The highest runs.
    pub priority: Cell<i64>,
    /// When its wait or stall ends.
    pub until: Cell<Nanos>,
    /// Also when its stall began, during one. That is the end of the stint with this index.
    pub runnable_since: Cell<Nanos>,
    pub stint: Cell<usize>,
    /// The `change`s after which it looks whether its wait is over.
    pub interests: Cell<u32>,
    pub waits_for_outside: Cell<bool>,
    /// It last left a futex because it was woken.
    pub was_woken: Cell<bool>,
    /// One more than its index.
    pub number: Cell<u32>,
    /// A futex that changes whenever there is something for it to see.
    pub waker: AtomicU32,
    /// A futex with the changes that the holder is asking about, until the member has answered.
    pub question: AtomicU32,

    /// The futex that it sleeps on or else zeros, the bits that wake it, and its place in that queue.
    pub futex: Cell<[u64; 2]>,
    pub bits: Cell<u32>,
    pub ticket: Cell<u64>,
    /// The process that has the record lock which it waits for, or zero.
    pub lock_owner: Cell<u32>,
    /// The number of the member that is `Lending` to it, or zero.
    pub lender: Cell<u32>,

    /// The CPUs that it may use, while it has been drawn to another thread's.
    pub own_cpus: Cell<[u64; 16]>,
    pub is_drawn: Cell<bool>,

    pub pid: AtomicU32,
    pub tid: AtomicU32,
    pub record: AtomicU32,
    pub thread: Cell<ThreadId>,
    /// Made of its parent's name and of which child it is, so that it is the same under every schedule.
    pub name: Cell<u64>,
    pub children: Cell<u64>,
    /// See `Moment`.
    pub calls: Cell<u64>,
    /// How many random words it has been given.
    pub draws: Cell<u64>,
    /// Its own time on the processor, and that of threads of its process which have ended.
    pub cpu: Cell<Nanos>,
    pub inherited_cpu: Cell<Nanos>,
}

impl Member {
    #[inline]
    pub fn state(&self) -> State {
        [State::Free, State::Runnable, State::Blocked, State::Stalled, State::Lending]
            [usize::from(self.state.load(SeqCst))]
    }

    #[inline]
    pub fn set_state(&self, state: State) {
        self.state.store(state as u8, core::sync::atomic::Ordering::Release);
    }

    #[inline]
    pub fn is_evicted(&self) -> bool {
        self.call.load(SeqCst) == call::EVICTED
    }

    /// Whether it is, or soon will be, waiting where it hears from the holder.
    #[inline]
    pub fn is_reachable(&self) -> bool {
        !matches!(self.state(), State::Free | State::Lending)
            && !self.is_evicted()
            && !self.is_stopped.load(SeqCst)
            && !self.is_gone.load(SeqCst)
    }

    #[inline]
    pub fn can_run(&self) -> bool {
        self.state() == State::Runnable && self.is_reachable()
    }

    pub fn is_of(&self, pid: u32) -> bool {
        self.pid.load(SeqCst) == pid
    }

    pub fn free(&self) {
        self.pid.store(0, SeqCst);
        self.tid.store(0, SeqCst);
        self.set_state(State::Free);
    }

    pub(super) fn clear(&self, number: u32) {
        self.number.set(number);
        [&self.is_gone, &self.is_stopped].into_iter().for_each(|flag| flag.store(false, SeqCst));
        [&self.call, &self.question].into_iter().for_each(|word| word.store(0, SeqCst));
        [&self.children, &self.calls, &self.draws].into_iter().for_each(|count| count.set(0));
        [&self.cpu, &self.inherited_cpu].into_iter().for_each(|time| time.set(Nanos(0)));
        [&self.lock_owner, &self.lender].into_iter().for_each(|number| number.set(0));
        self.futex.set([0; 2]);
        self.is_drawn.set(false);
    }
}
