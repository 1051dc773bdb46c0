//! Orders the system calls by which threads talk to each other.
//!
//! Replay could do without these edges, since a call's result is in the log. But the race detector has to see a send
//! before the receive that it may have caused, and not before an earlier one.

use core::sync::atomic::AtomicU8;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Entry;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use super::Process;
use super::exchange::{Exchange, Kind};
use crate::host::lock::BriefMutex;
use crate::host::per_process::per_process;
use crate::syscalls::{Opened, Role};
use crate::task::Task;

/// Files and sockets share this row, since any two may be connected.
const COMMON: u8 = 0;

/// The latest of some calls. Only a thread that has a slot locks one.
#[repr(align(128))]
struct Row(BriefMutex<Exchange>);

// The child of a fork cannot wait for its parent's threads.
per_process! {
    static FUTEXES: [Row; 61] = [const { Row(BriefMutex::new(Exchange::UNUSED)) }; _];
    /// Pipes and their like take turns at the other rows, so that threads which each use their own do not wait in replay.
    static CHANNELS: [Row; 17] = [const { Row(BriefMutex::new(Exchange::UNUSED)) }; _];
}
/// The row of each low descriptor. It changes only while its old row, its new one and the common one are locked.
static CHANNEL_OF: [AtomicU8; 1024] = [const { AtomicU8::new(COMMON) }; _];
static NEWEST_CHANNEL: AtomicU8 = AtomicU8::new(COMMON);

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

/// Logs that the thread stands at a system call.
#[inline(always)]
pub fn log_call(task: &mut Task, process: &Process, role: Option<Role>, hash: u16) {
    match role {
        Some(role @ (Role::Send | Role::Wake)) => log_in_row(task, process, role, || Entry::Call { hash }),
        _ => task.memory.order.log.push(&Entry::Call { hash }),
    }
}

#[inline(always)]
pub fn log_return(task: &mut Task, process: &Process, role: Option<Role>, result: i64) {
    match (role, result) {
        (Some(role @ (Role::Receive | Role::Open)), 0..) | (Some(role @ Role::Wait), 0) => {
            log_in_row(task, process, role, || Entry::Return(result));
        }
        _ => task.memory.order.log.push(&Entry::Return(result)),
    }
}

/// Each use of `entry` makes its own, so that the common one stays in registers.
#[inline(always)]
fn log_in_row(task: &mut Task, process: &Process, role: Role, entry: impl Fn() -> Entry<'static>) {
    let (number, first) = (task.machine.get(Gpr::RAX) as u32, task.machine.get(Gpr::RDI));
    if role == Role::Open || matches!(number, linux::__NR_close | linux::__NR_accept | linux::__NR_accept4) {
        return log_renaming(task, process, &entry());
    }
    let mut row = match role {
        Role::Wake | Role::Wait => FUTEXES[first as usize / 4 % FUTEXES.len()].0.lock(),
        _ => loop {
            let channel = channel_of(first as u32);
            let row = CHANNELS[usize::from(channel)].0.lock();
            if channel_of(first as u32) == channel {
                break row;
            }
        },
    };
    let (log, kind) =
        (&mut task.memory.order.log, if matches!(role, Role::Send | Role::Wake) { Kind::Send } else { Kind::Receive });
    let place = row.join(kind, log.thread, |stamp| log.follow(stamp));
    log.push(&entry());
    *place = log.now();
}

/// A call that changes what a descriptor means comes after all its earlier uses, and before all later.
/// Whatever the race detector's `Channels` takes for one object must stay in one row.
#[inline(never)]
fn log_renaming(task: &mut Task, process: &Process, entry: &Entry) {
    // Only the holder of the common row takes further ones.
    let mut rows = [const { None }; CHANNELS.len()];
    rows[usize::from(COMMON)] = Some(CHANNELS[usize::from(COMMON)].0.lock());
    let first = task.machine.get(Gpr::RDI) as u32;
    let (channel, descriptors) = match *entry {
        // The descriptors of a `vfork` child are not the process's.
        _ if process.borrows_memory => (COMMON, [None; 2]),
        Entry::Return(result) => match Opened::by(&task.machine, result as u32) {
            (Opened::Channel, descriptors) => (new_channel(), descriptors),
            (Opened::Socket, descriptors) => (COMMON, descriptors),
            (Opened::CopyOf(original), descriptors) => (channel_of(original), descriptors),
        },
        _ => (COMMON, [Some(first), None]),
    };
    for index in descriptors.into_iter().flatten().chain([first]).map(channel_of).chain([channel]).map(usize::from) {
        rows[index].get_or_insert_with(|| CHANNELS[index].0.lock());
    }
    let log = &mut task.memory.order.log;
    let places = rows
        .each_mut()
        .map(|row| row.as_mut().map(|row| row.join(Kind::Barrier, log.thread, |stamp| log.follow(stamp))));
    log.push(entry);
    let now = log.now();
    places.into_iter().flatten().for_each(|place| *place = now);
    assign(descriptors, channel);
}
