//! Decides which threads run.
//!
//! A thread runs the program only while it has one of the process's `seats`. At each `Point` it asks its `Scheduler`
//! what to do, and carries the `Decision` out itself (`task`). A scheduler only decides: it does not wait and reads no
//! clock, so a test can drive it. `parallel` shares `--cores` seats as Linux would share CPUs. `serial` has one seat, and
//! follows a hunt's plan. Threads that wait for each other sleep in the queues of `futexes`.

pub mod futexes;
mod parallel;
pub mod seats;
pub mod serial;
pub mod steering;

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Acquire;

use ditto_format::shim::Marker;
use ditto_format::{GuestAddress, Instructions, Position, ThreadId, Ticks};

pub use parallel::Parallel;
use seats::{Courtesy, Waiter};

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

/// Where a thread stands. Those from `Start` on are frequent, and are put only to a scheduler that `is_serial`.
#[derive(Clone, Copy)]
pub enum Point {
    /// `has_queue` says whether another thread is waiting for a seat.
    Period {
        position: Position,
        now: Ticks,
        has_queue: bool,
    },
    /// At `sched_yield`.
    Yield,
    Start,
    /// Between two instructions, whenever the thread is in the engine.
    Between,
    /// Before a system call that other threads could notice.
    Call {
        number: u32,
        first_argument: u64,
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
        stack_pointer: GuestAddress,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    RunOn,
    GiveWay(Courtesy),
    /// Give way to any thread, or else let the kernel have the CPU.
    Yield,
    /// Give way to a higher priority, if need be after a moment's grace for threads that are inside the kernel.
    Hold,
    /// Stay off the CPU for so long, as on a loaded machine, while others can go on.
    Starve(Ticks),
    /// Have the code at this address translated again, and ask once more.
    Retranslate(GuestAddress),
    /// The run has taken too long, and goes on in parallel.
    GiveUp,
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
pub trait Scheduler: Send {
    fn decide(&mut self, point: Point) -> Decision;

    /// The last decision has been carried out. With `gave_way`, another thread has had the seat for that.
    fn decided(&mut self, _gave_way: bool) {}

    /// The thread has had to wait for its seat.
    fn seated(&mut self) {}

    /// Which of so many sleepers on a futex to wake. Linux promises no order.
    fn choose(&mut self, _sleepers: usize) -> usize {
        0
    }

    /// The scheduler for a thread that this one starts.
    fn child(&self, thread: ThreadId, waiter: &Arc<Waiter>) -> Box<dyn Scheduler> {
        serial::scheduler(thread, waiter, 0)
    }

    fn is_serial(&self) -> bool {
        false
    }

    fn needs(&self) -> Needs {
        Needs::default()
    }
}
