//! What the tracer and one thread know of each other.
//!
//! Contract for `unsafe`: the plain fields are handed back and forth by the atomic `state` and `request`.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::queue::Cursors;
use super::view::View;
use crate::log::{FileOffset, Registers, Span};
use crate::shim::{MAX_CALLS, Marker, Phase};
use crate::{FileId, ThreadId};

/// Values of `ThreadRecord::state`.
pub mod state {
    pub const FREE: u32 = 0;
    /// Being filled in; the thread may never come to exist.
    pub const CLAIMED: u32 = 1;
    pub const LIVE: u32 = 2;
    /// The thread will not touch the record again.
    pub const ENDED: u32 = 3;
}

/// Values of `ThreadRecord::waits_for`, by which the tracer tells a stuck replay from a slow one.
pub mod waits {
    pub const NOTHING: u32 = 0;
    /// For `awaited_thread` to reach `awaited`.
    pub const EDGE: u32 = 1;
    /// For the turn of output number `awaited`.
    pub const OUTPUT: u32 = 2;
    /// For the rest of a log that was cut short.
    pub const LOST_LOG: u32 = 3;
}

/// Values of `ThreadRecord::log_end`.
pub mod log_end {
    pub const OPEN: u32 = 0;
    pub const WHOLE: u32 = 1;
    pub const CUT_SHORT: u32 = 2;
}

/// Values of `ThreadRecord::activity`, while recording.
pub mod activity {
    /// Running, or waiting for a slot.
    pub const RUNNING: u32 = 0;
    /// In a system call that may block, or in a futex wait that has a deadline.
    pub const IN_CALL: u32 = 1;
    /// In a wait on a private futex, which only another thread of the process or a signal can end.
    /// Whoever wakes the thread changes this, before the thread has run again.
    pub const ASLEEP: u32 = 2;
    /// Standing still although it could run: the run is ending, or the turn is another thread's.
    pub const HALTED: u32 = 3;
}

/// What the shim's markers have noted, laid out as `ditto_rewriter::context::Calls`.
#[repr(C)]
pub struct Calls {
    /// By `Call::code`.
    pub counts: [AtomicU64; MAX_CALLS],
    /// The object and the code of the latest call that has begun.
    pub latest: [AtomicU64; 2],
    sites: [[AtomicU64; 2]; 128],
}

impl Calls {
    /// What a marker does inline, for when it stops in the engine instead.
    pub fn note(&self, Marker { call, phase }: Marker, object: u64, caller: u64) {
        let fill = |cells: &[AtomicU64; 2], second| {
            cells.iter().zip([object, second]).for_each(|(cell, value)| cell.store(value, Relaxed))
        };
        if phase == Phase::Before {
            self.counts[usize::from(call.code())].fetch_add(1, Relaxed);
            fill(&self.latest, call.code().into());
        } else if call.takes_lock() {
            fill(&self.sites[object as usize / 8 % self.sites.len()], caller);
        }
    }

    /// The return address of the thread's latest finished call to take the lock at `object`, unless it has been forgotten.
    pub fn site_of(&self, object: u64) -> Option<u64> {
        let [known, site] = &self.sites[object as usize / 8 % self.sites.len()];
        (known.load(Relaxed) == object).then(|| site.load(Relaxed))
    }
}

/// How a thread came to be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Birth {
    #[default]
    Exec,
    Thread,
    Fork,
    Vfork,
    /// The first thread, going on in a fork of a hunt's server.
    Resumed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Identity {
    pub thread: ThreadId,
    /// Zero for the first thread.
    pub parent: ThreadId,
    pub birth: Birth,
    pub pid: u32,
    pub tid: u32,
}

/// A short message from the engine.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Text {
    length: u8,
    bytes: [u8; Self::CAPACITY],
}

impl Text {
    pub const CAPACITY: usize = 255;

    pub fn new(message: core::fmt::Arguments) -> Self {
        let mut text = Self { length: 0, bytes: [0; Self::CAPACITY] };
        // Writing never fails: what does not fit is cut off.
        let _ = core::fmt::write(&mut text, message);
        text
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

impl core::fmt::Write for Text {
    fn write_str(&mut self, text: &str) -> core::fmt::Result {
        let room = &mut self.bytes[self.length.into()..];
        let length = room.len().min(text.len());
        room[..length].copy_from_slice(&text.as_bytes()[..length]);
        self.length += length as u8;
        Ok(())
    }
}

/// Something that only the tracer can do. The thread waits for the reply.
#[derive(Clone, Copy)]
#[repr(C)]
#[expect(clippy::large_enum_variant, reason = "a box would be in another process")]
pub enum Request {
    /// Store the file behind this descriptor. Replies with its `FileId`, or `REFUSED` if its content might change.
    Embed { descriptor: i32, is_shared: bool },
    /// Store as much of the start of this as can be done in one piece. Replies with `Stored`, or `REFUSED`.
    EmbedExcerpt(super::files::Excerpt),
    /// A file that may be embedded has been opened for writing. Warn if it is still mapped.
    Writing { descriptor: i32 },
    /// Attach to the thread, which is about to fork or exec. Replies 0 or `REFUSED`.
    Attach,
    /// Replies at the end of the tracer's current round, which began with releasing every process that had ended.
    FinishRound,
    /// Kick each thread that has an overdue signal pending.
    KickOverdue,
    /// The thread has passed on the turn for which it was released from a stop.
    StopAgain,
    /// Tell the user, unless that has been said before.
    Notice(Text),
    /// The process is about to end by this signal or, without one, with a status other than 0. Its threads stand still.
    Failing { signal: Option<u8> },
    /// The thread is about to be stalled, and stands still for its stack to be noted.
    Stalling,
    /// Replies with the file's offset in `Settings::files`.
    Unpack(FileId),
    /// Replies when the replay has room for this thread.
    Admit(ThreadId),
    /// Replies when the replay of the child that had this id in the recording is over.
    Reap { pid: u32 },
    /// From the race detector, with the reply that the message names.
    Races(crate::races::Message),
    /// The replay no longer matches the trace. There is no reply.
    Diverged { pc: u64, source: Option<FileOffset>, reason: Text },
}

impl Request {
    pub const REFUSED: u64 = u64::MAX;
}

/// A mapping that exists at `exec`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct BootMapping {
    pub span: Span,
    pub protection: u8,
    pub from_file: bool,
    pub source: Option<FileOffset>,
}

/// The state in which the kernel left a program that is to be recorded.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Boot {
    pub registers: Registers,
    /// What the loader replaced at the start of the page that `registers.pc` is in.
    pub overwritten: [u8; Self::LOADER_SIZE],
    pub mappings: [BootMapping; Self::MAX_MAPPINGS],
    pub mapping_count: usize,
    /// The vDSO's `clock_gettime`, `clock_getres`, `gettimeofday`, `time` and `getcpu`, or zero.
    pub clocks: [u64; 5],
    /// What the engine has yet to map: zeros in place of the kernel's clock data, and in the last page the program's vDSO.
    pub vdso: Span,
    pub has_address_sanitizer: bool,
    /// The program's entry point if it is to become a hunt's server there, and otherwise zero.
    pub server_entry: u64,
    /// The descriptors that are ditto's standard output or error.
    pub streams: StreamTable,
}

impl Boot {
    /// An executable and its loader have about a dozen between them.
    pub const MAX_MAPPINGS: usize = 64;
    pub const LOADER_SIZE: usize = 96;
}

/// Descriptors and their streams as `descriptor << 2 | stream`; zero is an unused row.
pub type StreamTable = [u32; 64];

#[repr(C, align(4096))]
pub struct ThreadRecord {
    /// The thread's clock as of its last visit to the engine. Its log is whole up to here.
    pub clock: AtomicU64,
    pub position: AtomicU64,
    /// Other threads spin on `clock` in replay, so what changes for other reasons keeps off its cache line.
    _apart: [u64; 6],
    pub edges: AtomicU64,
    pub edge_bytes: AtomicU64,
    pub(super) cursors: Cursors,
    pub state: AtomicU32,
    /// A futex that the tracer changes whenever it has done something for this thread.
    pub waker: AtomicU32,
    /// Whether the thread may be asleep on `waker`.
    pub listening: AtomicBool,
    pub calls: Calls,
    /// One of `activity`. Unless it is `RUNNING`, the `Registers` at `registers` in the thread's process are exact.
    pub activity: AtomicU32,
    pub registers: AtomicU64,
    /// Once all threads of the process are asleep: whether `alarm` or `setitimer` is going to signal it.
    pub has_alarm: AtomicBool,
    pub view: View,
    /// The thread is raising the program's fatal signal, or is in an `exec`, which Linux may end with `SIGSEGV`.
    /// Otherwise a fault that ends its process is the engine's.
    pub expects_death: AtomicBool,
    /// The signals that the kernel blocks for the thread although the program does not.
    pub withheld: AtomicU64,
    /// Signals that are not ignored, or no longer. The tracer kicks the thread if it withholds one that is pending.
    pub wanted: AtomicU64,
    /// The thread's process is stopped, and the tracer lets it run only to pass on its turn to write.
    pub is_released: AtomicBool,
    /// The thread wants a kick when a process that shares another's memory is gone.
    pub awaits_borrower: AtomicBool,
    /// The thread is ending, and has given up its robust locks.
    pub has_left: AtomicBool,
    /// The address of its list of those.
    pub robust_head: AtomicU64,
    /// In a scheduled run: one more than its index among `Turn::members`, or zero if it has none yet.
    pub member: AtomicU32,

    pub log_end: AtomicU32,
    /// Once the log has ended: the clock at which the replayed thread stops.
    pub horizon: AtomicU64,
    pub waits_for: AtomicU32,
    pub awaited_thread: AtomicU32,
    pub awaited: AtomicU64,

    identity: UnsafeCell<Identity>,
    /// `Identity::tid`, which changes in replay.
    tid: AtomicU32,
    asking: AtomicBool,
    request: UnsafeCell<Request>,
    reply: AtomicU64,
    boot: UnsafeCell<Boot>,
}

// SAFETY: each `UnsafeCell` is written by one side only, before the release that lets the other side read it.
unsafe impl Sync for ThreadRecord {}

impl ThreadRecord {
    pub(super) fn clear(&self) {
        let counters = [&self.clock, &self.position, &self.edges, &self.edge_bytes];
        counters
            .into_iter()
            .chain(&self.calls.counts)
            .chain(&self.calls.latest)
            .for_each(|counter| counter.store(0, Relaxed));
        self.activity.store(activity::RUNNING, Relaxed);
        self.has_alarm.store(false, Relaxed);
        self.view.clear();
        self.expects_death.store(false, Relaxed);
        self.withheld.store(0, Relaxed);
        self.wanted.store(0, Relaxed);
        self.is_released.store(false, Relaxed);
        self.awaits_borrower.store(false, Relaxed);
        self.has_left.store(false, Relaxed);
        self.robust_head.store(0, Relaxed);
        self.member.store(0, Relaxed);
        self.log_end.store(log_end::OPEN, Relaxed);
        self.waits_for.store(waits::NOTHING, Relaxed);
        self.asking.store(false, Relaxed);
    }

    /// The signals that the thread would miss without a kick.
    pub fn overdue(&self) -> u64 {
        self.withheld.load(SeqCst) & self.wanted.load(SeqCst)
    }

    /// Makes a claimed record live.
    pub fn introduce(&self, identity: Identity) {
        // SAFETY: nobody else looks at a record that is only claimed.
        unsafe { self.identity.get().write(identity) };
        self.move_to(identity.tid);
        self.state.store(state::LIVE, Release);
    }

    /// Says which kernel thread runs this one.
    pub fn move_to(&self, tid: u32) {
        self.tid.store(tid, Relaxed);
    }

    /// Who the thread is, if the record is live or ended.
    pub fn identity(&self) -> Option<Identity> {
        // SAFETY: the identity does not change between `introduce` and the tracer freeing the record.
        let identity = (self.state.load(Acquire) >= state::LIVE).then(|| unsafe { self.identity.get().read() })?;
        Some(Identity { tid: self.tid.load(Relaxed), ..identity })
    }

    /// The thread's side: leaves a request. It must not ask again before the reply.
    pub fn ask(&self, request: Request) {
        // SAFETY: the tracer reads the request only while `asking` is set.
        unsafe { self.request.get().write(request) };
        self.asking.store(true, Release);
    }

    /// The thread's side: the reply to its last request, once there is one.
    pub fn reply(&self) -> Option<u64> {
        (!self.asking.load(Acquire)).then(|| self.reply.load(Relaxed))
    }

    /// The tracer's side: the request that waits for a reply.
    pub fn request(&self) -> Option<Request> {
        // SAFETY: the thread leaves the request alone while `asking` is set.
        self.asking.load(Acquire).then(|| unsafe { self.request.get().read() })
    }

    /// The tracer's side: replies to the request.
    pub fn answer(&self, reply: u64) {
        self.reply.store(reply, Relaxed);
        self.asking.store(false, Release);
    }

    /// The thread that calls `exec` leaves its streams here; the tracer fills in the next thread's.
    ///
    /// # Safety
    /// The caller must be the record's thread, or the tracer while that thread is stopped or gone.
    #[allow(clippy::mut_from_ref, reason = "the caller vouches for being alone")]
    pub unsafe fn boot(&self) -> &mut Boot {
        // SAFETY: as the caller promises.
        unsafe { &mut *self.boot.get() }
    }
}
