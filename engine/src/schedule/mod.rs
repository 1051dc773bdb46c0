//! Decides which threads run.
//!
//! At each `Point` a thread asks its `Scheduler` what to do, and carries the `Decision` out itself (`task`). A scheduler
//! only decides: it does not wait and reads no clock, so a test can drive it.
//!
//! Under `parallel`, a thread runs while it has one of its process's `seats`, and sleeps in the queues of `futexes`. Under
//! `serial`, which follows a hunt's plan, all threads of all processes share one `turn` instead.

pub mod futexes;
mod parallel;
pub mod seats;
pub mod serial;
pub mod steering;
pub mod turn;

use alloc::boxed::Box;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Acquire;

use ditto_format::shared::turn::{Member, Moment};
use ditto_format::shim::Marker;
use ditto_format::{GuestAddress, Instructions, Nanos, Position, Ticks};

pub use parallel::Parallel;
use seats::Courtesy;

use crate::host::per_process::per_process;

/// From one `Point::Period` to the next: tens of microseconds.
pub const PERIOD: Instructions = Instructions(200_000);

per_process! {
    /// The threads that can run in this address space.
    pub static THREADS: AtomicUsize = AtomicUsize::new(1);
}

pub fn has_other_threads() -> bool {
    THREADS.load(Acquire) > 1
}

/// What a system call does to something that other threads can use too, such as a pipe or a file.
#[derive(Clone, Copy)]
pub struct Use {
    pub key: u64,
    pub changes: bool,
    /// The object is there for processes to talk through.
    pub is_channel: bool,
}

/// Where a thread stands. Those from `Start` on are frequent, and are put only to one that takes turns.
#[derive(Clone, Copy)]
pub enum Point {
    /// `has_queue` says whether another thread could run.
    Period {
        position: Position,
        now: Ticks,
        has_queue: bool,
    },
    /// At `sched_yield`.
    Yield,
    Start,
    /// Between two instructions, whenever the thread is in the engine.
    Between {
        moment: Moment,
        now: Nanos,
    },
    /// Before a system call that other threads could notice.
    Call {
        number: u32,
        /// Tells the calls of one number apart, in a way that is the same in every run.
        bucket: u64,
        object: Option<Use>,
    },
    /// At a call that the shim reports.
    Marker {
        marker: Marker,
        object: GuestAddress,
        caller: GuestAddress,
        result: u64,
    },
    /// Before an access that translated code has left to the engine.
    Access {
        pc: GuestAddress,
        address: GuestAddress,
        writes: bool,
        /// What identifies the location, if other processes share it.
        shared: Option<u64>,
        stack_pointer: GuestAddress,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    RunOn,
    GiveWay(Courtesy),
    /// Give way to any thread, or else let the kernel have the CPU.
    Yield,
    /// Pass the turn on if another thread has a higher priority.
    Defer,
    /// End the stint, whoever comes next.
    Switch,
    /// Stay off the CPU for so long, as on a loaded machine, while others can go on.
    Stall(Nanos),
    /// Have the code at this address translated again, and ask once more.
    Retranslate(GuestAddress),
}

/// What a scheduler needs from the ordering of memory, to see the accesses that it cares about.
#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    /// Take no neighbours along with the access of the last point.
    pub exact_grants: bool,
    /// Come back right after the next instruction.
    pub stop: bool,
    /// Leave the thread's slot to nobody else when it ends.
    pub own_slot: bool,
}

/// One thread's part in a schedule.
pub trait Scheduler {
    fn decide(&mut self, point: Point) -> Decision;

    /// The last decision has been carried out. With `gave_way`, another thread has run meanwhile.
    fn decided(&mut self, _gave_way: bool) {}

    /// The thread is about to wait, until `deadline` at the latest.
    fn will_block(&mut self, _now: Nanos, _deadline: Nanos) {}

    /// The thread has had to wait for its seat.
    fn seated(&mut self) {}

    /// The scheduler for a thread that this one starts, which has a member if threads take turns.
    fn child(&self, member: Option<&'static Member>, is_process: bool) -> Box<dyn Scheduler>;

    fn needs(&self) -> Needs {
        Needs::default()
    }
}
