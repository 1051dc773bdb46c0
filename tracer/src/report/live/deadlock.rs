//! Tells a run that cannot go on from one that is only waiting.
//!
//! Threads cannot be looked at all at once. A picture counts only if each thread in it was asleep before it was taken,
//! and has not moved by the time it is complete.

use std::collections::BTreeSet;
use std::fs;
use std::sync::atomic::Ordering::Acquire;

use ditto_format::shared::{Shared, activity, state};

use super::waits::{self, Waiting};
use super::{Memory, Picture, Thread, processes};
use crate::locks::on_closed_cycles;

/// While the same threads sleep on, their memory is read again only at every so many looks.
const LOOKS_PER_READING: u32 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stuck {
    No,
    /// Every thread is going to sleep, but the kernel does not have them all asleep yet.
    Nearly,
    Yes,
}

#[derive(Default)]
pub struct Watch {
    /// The threads that stood still at the last look, in order.
    still: Picture,
    /// Those of them that were asleep, and had been at the look before.
    sleepers: Picture,
    looks: u32,
}

impl Watch {
    /// Takes one of the regular looks, and returns the processes that have a proven cycle of waits.
    pub fn find_cycles(&mut self, shared: &Shared) -> Vec<u32> {
        let processes = processes(shared);
        let all = || processes.iter().flatten();
        let sleepers = picture(all().filter(|thread| thread.is_asleep() && self.was_still(thread)));
        let is_due = sleepers != self.sleepers || self.looks.is_multiple_of(LOOKS_PER_READING);
        let has_cycle = |threads: &&Vec<Thread>| is_due && self.has_cycle(threads);
        let found = processes.iter().filter(has_cycle).map(|threads| threads[0].identity.pid).collect();
        let still = picture(all().filter(|thread| !thread.is_running()));
        *self = Self { still, sleepers, looks: self.looks.wrapping_add(1) };
        found
    }

    fn was_still(&self, thread: &Thread) -> bool {
        self.still.binary_search(&(thread.identity.thread, thread.clock)).is_ok()
    }

    fn has_cycle(&self, threads: &[Thread]) -> bool {
        if !threads.iter().any(|thread| thread.is_asleep() && self.was_still(thread)) {
            return false;
        }
        let mut waits = waits::of(threads, &Memory::of(threads));
        // Linux lets any thread unlock a plain mutex, and some programs lock one twice to wait for just that.
        let is_own = |index: usize, wait: &Waiting| wait.holders == [index] && !wait.holders_are_guessed;
        let has_own =
            waits.iter().enumerate().any(|(index, wait)| wait.as_ref().is_some_and(|wait| is_own(index, wait)));
        let may_be_helped = has_own
            && (!threads.iter().all(Thread::is_asleep)
                || has_timer(threads)
                || !threads.iter().all(sleeps_in_kernel)
                || !threads.iter().all(Thread::has_stayed));
        for (index, (thread, wait)) in threads.iter().zip(&mut waits).enumerate() {
            wait.take_if(|wait| {
                !self.was_still(thread) || !thread.has_stayed() || may_be_helped && is_own(index, wait)
            });
        }
        !cycles(threads, &waits).is_empty()
    }

    /// Whether every thread of every process waits, and no timer, signal or other process could wake one.
    pub fn is_stuck(&self, shared: &Shared) -> Stuck {
        // This runs whenever the tracer wakes, so the usual answer comes first.
        let mut threads = shared.used_records().iter().filter_map(Thread::of);
        if !threads.all(|thread| thread.is_asleep() || thread.activity == activity::IN_CALL && self.was_still(&thread))
        {
            return Stuck::No;
        }
        let processes = processes(shared);
        let all = || processes.iter().flatten();
        let waits = |thread: &Thread| thread.is_asleep() || self.was_still(thread) && waits_for_child(thread);
        if !all().any(Thread::is_asleep) || !all().all(waits) || processes.iter().any(|threads| has_timer(threads)) {
            return Stuck::No;
        }
        // A thread that has a signal coming is awake to the kernel.
        if !all().all(sleeps_in_kernel) {
            return Stuck::Nearly;
        }
        // A child that has ended but is yet to be released has no thread here, and will wake its parent.
        if all().any(|thread| !thread.is_asleep() && !waits_for_child(thread)) || has_event_waiting() {
            return Stuck::Nearly;
        }
        let is_present = |state| state == state::CLAIMED || state == state::LIVE;
        let present = || shared.used_records().iter().filter(|record| is_present(record.state.load(Acquire))).count();
        // The last thread to fall asleep may have noted an alarm since the first check.
        let is_quiet = !all().any(has_alarm) && all().all(Thread::has_stayed) && present() == all().count();
        if is_quiet { Stuck::Yes } else { Stuck::No }
    }
}

fn picture<'a>(threads: impl Iterator<Item = &'a Thread<'a>>) -> Picture {
    let mut picture: Picture = threads.map(|thread| (thread.identity.thread, thread.clock)).collect();
    picture.sort_unstable();
    picture
}

/// The threads on cycles of waits that no other thread can break, by their index.
pub fn cycles(threads: &[Thread], waits: &[Option<Waiting>]) -> BTreeSet<usize> {
    let asleep = waits.iter().enumerate().filter(|&(index, _)| threads[index].is_asleep());
    on_closed_cycles(asleep.filter_map(|(index, wait)| Some((index, &*wait.as_ref()?.holders))))
}

fn has_event_waiting() -> bool {
    use nix::sys::wait::{Id, WaitPidFlag as Flag, WaitStatus, waitid};
    !matches!(waitid(Id::All, Flag::WEXITED | Flag::WNOHANG | Flag::WNOWAIT | Flag::__WALL), Ok(WaitStatus::StillAlive))
}

fn has_alarm(thread: &Thread) -> bool {
    thread.is_asleep() && thread.record.has_alarm.load(Acquire)
}

/// Whether the process has an alarm set, or any POSIX timer. Where the kernel does not list those, it may.
fn has_timer(threads: &[Thread]) -> bool {
    let timers = || fs::read(format!("/proc/{}/timers", threads[0].identity.pid));
    threads.iter().any(has_alarm) || !timers().is_ok_and(|timers| timers.is_empty())
}

fn sleeps_in_kernel(thread: &Thread) -> bool {
    // The state follows the name, which may hold anything.
    let status = fs::read(thread.proc_file("stat")).unwrap_or_default();
    status.rsplit(|&byte| byte == b')').next().is_some_and(|rest| rest.starts_with(b" S"))
}

/// Every child is recorded too, so a shell or `make` that waits for one is as stuck as they are.
fn waits_for_child(thread: &Thread) -> bool {
    // A thread that is back from that call may be asleep in the engine, and only Linux knows the difference.
    let call = fs::read_to_string(thread.proc_file("syscall")).unwrap_or_default();
    matches!(call.split(' ').next().map(str::parse), Some(Ok(libc::SYS_wait4 | libc::SYS_waitid)))
}
