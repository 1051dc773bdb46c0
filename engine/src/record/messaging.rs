//! Orders the system calls by which threads talk to each other.
//!
//! Replay could do without these edges, since a call's result is in the log. But the race detector has to see a send
//! before the receive that it may have caused, and not before an earlier one.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::{Entry, Stamp};
use ditto_format::{Clock, ThreadId};
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use super::Recorder;
use crate::host::lock::BriefMutex;
use crate::syscalls::{Opened, Role};

const NEVER: Stamp = Stamp { thread: ThreadId(0), clock: Clock(0) };
/// Files and sockets share this row, since any two may be connected.
const COMMON: u8 = 0;

/// The latest of some calls. Only a thread that has a slot locks one.
#[repr(align(128))]
struct Row(BriefMutex<Stamp>);

static FUTEXES: [Row; 61] = [const { Row(BriefMutex::new(NEVER)) }; _];
/// Pipes and their like take turns at the other rows, so that threads which each use their own do not wait in replay.
static CHANNELS: [Row; 17] = [const { Row(BriefMutex::new(NEVER)) }; _];
/// The row of each low descriptor. It changes only while all rows are locked, as does the next.
static CHANNEL_OF: [AtomicU8; 1024] = [const { AtomicU8::new(COMMON) }; _];
static NEWEST_CHANNEL: AtomicU8 = AtomicU8::new(COMMON);

/// For the child of a fork, which cannot wait for its parent's threads.
pub fn forget() {
    FUTEXES.iter().chain(&CHANNELS).for_each(|row| *row.0.lock() = NEVER);
}

fn channel_of(descriptor: u32) -> u8 {
    CHANNEL_OF.get(descriptor as usize).map_or(COMMON, |channel| channel.load(Relaxed))
}

fn new_channel() -> u8 {
    let channel = NEWEST_CHANNEL.load(Relaxed) % (CHANNELS.len() as u8 - 1) + 1;
    NEWEST_CHANNEL.store(channel, Relaxed);
    channel
}

fn assign(descriptors: [Option<u32>; 2], channel: u8) {
    let descriptors = || descriptors.into_iter().flatten().map(|descriptor| CHANNEL_OF.get(descriptor as usize));
    descriptors().flatten().for_each(|place| place.store(channel, Relaxed));
    // A high descriptor is always in the common row, so its other ends must be too.
    if channel != COMMON && descriptors().any(|place| place.is_none()) {
        CHANNEL_OF.iter().filter(|place| place.load(Relaxed) == channel).for_each(|place| place.store(COMMON, Relaxed));
    }
}

impl Recorder {
    /// Logs that the thread stands at a system call.
    #[inline(always)]
    pub(super) fn log_call(&mut self, role: Option<Role>, hash: u16) {
        match role {
            Some(role @ (Role::Send | Role::Wake)) => self.log_in_row(role, || Entry::Call { hash }),
            _ => self.order.log.push(&Entry::Call { hash }),
        }
    }

    #[inline(always)]
    pub(super) fn log_return(&mut self, role: Option<Role>, result: i64) {
        match (role, result) {
            (Some(role @ (Role::Receive | Role::Open)), 0..) | (Some(role @ Role::Wait), 0) => {
                self.log_in_row(role, || Entry::Return(result));
            }
            _ => self.order.log.push(&Entry::Return(result)),
        }
    }

    /// Each use of `entry` makes its own, so that the common one stays in registers.
    #[inline(always)]
    fn log_in_row(&mut self, role: Role, entry: impl Fn() -> Entry<'static>) {
        let (number, first) = (self.machine.get(Gpr::RAX) as u32, self.machine.get(Gpr::RDI));
        if role == Role::Open || matches!(number, linux::__NR_close | linux::__NR_accept | linux::__NR_accept4) {
            return self.log_renaming(&entry());
        }
        let mut latest = match role {
            Role::Wake | Role::Wait => FUTEXES[first as usize / 4 % FUTEXES.len()].0.lock(),
            _ => loop {
                let channel = channel_of(first as u32);
                let latest = CHANNELS[usize::from(channel)].0.lock();
                if channel_of(first as u32) == channel {
                    break latest;
                }
            },
        };
        self.order.log.follow(*latest);
        self.order.log.push(&entry());
        *latest = self.order.log.now();
    }

    /// A call that changes what a descriptor means comes after all earlier uses of descriptors, and before all later.
    /// Whatever the race detector's `Channels` takes for one object must stay in one row.
    #[inline(never)]
    fn log_renaming(&mut self, entry: &Entry) {
        let mut rows = CHANNELS.each_ref().map(|row| row.0.lock());
        rows.iter().for_each(|latest| self.order.log.follow(**latest));
        self.log(entry);
        let now = self.order.log.now();
        rows.iter_mut().for_each(|latest| **latest = now);
        // The descriptors of a `vfork` child are not the process's.
        if self.group.borrows_memory {
            return;
        }
        let Entry::Return(result) = *entry else {
            return assign([Some(self.machine.get(Gpr::RDI) as u32), None], COMMON);
        };
        let (opened, descriptors) = Opened::by(&self.machine, result as u32);
        let channel = match opened {
            Opened::Channel => new_channel(),
            Opened::Socket => COMMON,
            Opened::CopyOf(original) => channel_of(original),
        };
        assign(descriptors, channel);
    }
}
