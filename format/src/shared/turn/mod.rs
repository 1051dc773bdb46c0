//! The one turn that the threads of all processes share in a scheduled run, and all that its holder keeps track of.
//!
//! Only the thread that holds the turn runs the program. That makes a run a function of its plan, and it is also what
//! guards this state: the `Cell`s are used only by the holder, or by a member while the holder waits for its answer. The
//! atomics are for the tracer, and for what happens whenever it likes, such as a signal from outside.
//!
//! Contract for `unsafe`: as just said. Between runs everything is the tracer's.

#![allow(unsafe_code)]

mod member;
mod tables;

use core::cell::Cell;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

pub use member::{Member, State, call, change};
pub use tables::{KeySet, List, Timer, TimerKind};

use super::{MAX_THREADS, Text};
use crate::{Instructions, Nanos, ThreadId};

/// A schedule that is longer than this is kept only in part.
pub const MAX_STINTS: usize = 1 << 18;

/// Values of `Turn::holder` that are no member.
pub const VACANT: u32 = 0;
pub const TRACER: u32 = u32::MAX;

/// A place in a thread's life. Counting from its last call keeps it right when something earlier took a little longer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    /// The system calls and the calls through the shim that the thread has begun.
    pub calls: u64,
    pub since: Instructions,
}

/// Why a thread's time with the turn ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Ending {
    /// It had to wait, or it ended.
    #[default]
    Blocked,
    Preempted,
    Stalled,
}

/// One thread's time with the turn. A schedule is a list of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stint {
    /// See `Member::name`.
    pub name: u64,
    pub thread: ThreadId,
    pub ending: Ending,
    pub moment: Moment,
    /// How long a stall lasted.
    pub stall: Nanos,
}

/// How time passes in a run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timing {
    /// The program sees the machine's clocks, and no wait is skipped.
    pub is_real: bool,
    /// Waits are sat out until they have taken this long together. Later ones are skipped.
    pub sitting: Nanos,
    /// The run has timed out when the clock shows this, stalls apart.
    pub limit: Nanos,
    pub max_stall: Nanos,
}

#[repr(C)]
pub struct Time {
    pub timing: Cell<Timing>,
    pub now: Cell<Nanos>,
    /// The machine's monotonic clock and its wall clock when the run began.
    pub real_start: Cell<Nanos>,
    pub real_date: Cell<Nanos>,
    /// What the program's wall clock showed then.
    pub date: Cell<Nanos>,
    /// What is left of `Timing::sitting`.
    pub sitting: AtomicU64,
    pub skipped: Cell<Nanos>,
    pub stalled: Cell<Nanos>,
    /// No wait or timer ends before this.
    pub next_deadline: Cell<Nanos>,
    /// Until this real time, data may be on its way between two of the run's sockets.
    pub in_flight_until: Cell<Nanos>,
    /// For each span of time in which files were changed: where it starts by the machine's clock, and by the program's.
    pub file_epochs: List<(Nanos, Nanos), 65536>,
    /// The machine's wall clock after the latest such change.
    pub last_file_change: Cell<Nanos>,
}

#[repr(C)]
pub struct Turn {
    /// One more than a member's index, `VACANT` or `TRACER`.
    pub holder: AtomicU32,
    /// The same for the member whose stint is under way.
    pub runner: Cell<u32>,
    /// Something has happened that the holder has not caused: a signal, a death or a return from the outside.
    pub has_news: AtomicBool,
    /// What that was is not known, so everybody has to look.
    pub has_surprise: AtomicBool,
    /// A call has been made since the waiting members were all asked.
    pub is_unsettled: Cell<bool>,
    /// Nobody can run, no deadline is set, and nobody waits for the outside.
    pub is_stuck: AtomicBool,
    pub is_out_of_time: AtomicBool,
    /// Counts whatever needs a number of its own: places in a queue, and timers.
    pub serial: Cell<u64>,
    pub time: Time,
    /// The first thing outside the run that it has depended on, or nothing.
    pub outside: Cell<Text>,
    /// The pipes, ports, files and the like that the run has made, and those of its sockets that strangers use.
    pub made: KeySet,
    pub timers: List<Timer, 4096>,
    used: AtomicU32,
    members: [Member; MAX_THREADS],
    /// The schedule so far.
    pub stints: List<Stint, MAX_STINTS>,
    /// The schedule to follow, and how much of it has been.
    pub script: List<Stint, MAX_STINTS>,
    pub followed: Cell<usize>,
}

// SAFETY: see the module's contract.
unsafe impl Sync for Turn {}

impl Turn {
    /// Prepares for a run that starts at these readings of the machine's monotonic and wall clocks.
    pub fn begin(&self, timing: Timing, script: &[Stint], real_start: Nanos, real_date: Nanos) {
        self.members().iter().for_each(Member::free);
        self.used.store(0, SeqCst);
        self.holder.store(VACANT, SeqCst);
        [&self.has_news, &self.has_surprise, &self.is_stuck, &self.is_out_of_time]
            .into_iter()
            .for_each(|flag| flag.store(false, SeqCst));
        self.runner.set(VACANT);
        self.is_unsettled.set(false);
        self.serial.set(0);
        self.outside.set(Text::new(format_args!("")));
        self.made.clear();
        self.timers.clear();
        self.stints.clear();
        self.script.clear();
        script.iter().for_each(|&stint| _ = self.script.push(stint));
        self.followed.set(0);

        let time = &self.time;
        time.timing.set(timing);
        time.sitting.store(if timing.is_real { u64::MAX } else { timing.sitting.0 }, Relaxed);
        time.real_start.set(real_start);
        time.real_date.set(real_date);
        // A whole second makes the same run of every hour. A later one keeps all older files in the past.
        time.date.set(Nanos(real_date.0.next_multiple_of(Nanos::SECOND.0)));
        let totals = [&time.now, &time.skipped, &time.stalled, &time.next_deadline, &time.in_flight_until];
        totals.into_iter().chain([&time.last_file_change]).for_each(|total| total.set(Nanos(0)));
        time.file_epochs.clear();
    }

    /// Every place that has been used in this run. Some may be free again.
    #[inline]
    pub fn members(&self) -> &[Member] {
        &self.members[..(self.used.load(SeqCst) as usize).min(MAX_THREADS)]
    }

    /// The member that `number` is one more than the index of.
    #[inline]
    pub fn member(&self, number: u32) -> Option<&Member> {
        self.members.get((number as usize).wrapping_sub(1))
    }

    /// The first free place, cleared. Records limit the threads, so there is one.
    pub fn admit(&self) -> &Member {
        let index = self.members.iter().position(|member| member.state() == State::Free).unwrap_or(MAX_THREADS - 1);
        self.members[index].clear(index as u32 + 1);
        self.used.fetch_max(index as u32 + 1, SeqCst);
        &self.members[index]
    }

    pub fn next_serial(&self) -> u64 {
        self.serial.replace(self.serial.get() + 1) + 1
    }

    /// The stint of the script that is under way or due.
    #[inline]
    pub fn scripted(&self) -> Option<Stint> {
        self.script.get(self.followed.get())
    }

    /// Adds the runner's stint to the schedule, if one is under way.
    pub fn end_stint(&self, ending: Ending, moment: Moment) {
        let Some(member) = self.member(self.runner.replace(VACANT)) else { return };
        let name = member.name.get();
        if self.scripted().is_some_and(|stint| stint.name == name) {
            self.followed.set(self.followed.get() + 1);
        }
        let index = self.stints.push(Stint { name, thread: member.thread.get(), ending, moment, stall: Nanos(0) });
        member.stint.set(index.unwrap_or(usize::MAX));
    }

    /// The same for a runner that cannot say where it stands, because it is gone or in Linux.
    pub fn abandon_stint(&self) {
        let calls = self.member(self.runner.get()).map_or(0, |runner| runner.calls.get());
        self.end_stint(Ending::Blocked, Moment { calls, since: Instructions(0) });
    }

    /// Notes how long the member has been stalled, if it is, because that is over.
    pub fn end_stall(&self, member: &Member) {
        if member.state() == State::Stalled {
            let stall = self.time.now.get().min(member.until.get()) - member.runnable_since.get();
            self.time.stalled.set(self.time.stalled.get() + stall);
            self.stints.cells().get(member.stint.get()).inspect(|cell| cell.set(Stint { stall, ..cell.get() }));
        }
    }
}
