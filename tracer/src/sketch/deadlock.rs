//! Finds cycles of locks and joins while a sketch is recorded.
//!
//! Threads cannot be looked at all at once, so a wait counts only if it has lasted from one look to the next.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use ditto_format::shim::Call;
use ditto_format::{GuestAddress, ThreadId};

use super::logs::{Logs, Open};
use super::tree::status_field;
use crate::locks::{MUTEX_OWNER, RWLOCK_WRITER, on_closed_cycles};
use crate::trace::{Activity, Cause, Holder, Standing, Wait, WaitKind};

#[derive(Clone, Copy, PartialEq, Eq)]
struct Waiting {
    pid: u32,
    tid: u32,
    clock: u64,
    kind: WaitKind,
    object: GuestAddress,
    site: u64,
    holder: Option<ThreadId>,
}

#[derive(Default)]
pub struct Watch {
    waits: BTreeMap<ThreadId, Waiting>,
    cycles: BTreeSet<ThreadId>,
}

impl Watch {
    /// Takes a look, and returns whether there is a cycle.
    pub fn look(&mut self, logs: &Logs) -> bool {
        let waits = logs.open.values().filter_map(|open| Some((open.start.thread, waiting(open, logs)?))).collect();
        let before = std::mem::replace(&mut self.waits, waits);
        let lasting = |thread: &ThreadId| self.waits.get(thread).filter(|&wait| before.get(thread) == Some(wait));
        let is_asleep = |thread: &ThreadId| {
            let path = |wait: &Waiting| format!("/proc/{}/task/{}/stat", wait.pid, wait.tid);
            lasting(thread).and_then(|wait| status_field(&path(wait), 0)).is_some_and(|state| state == "S")
        };
        // Any thread may unlock a plain mutex, and some programs lock one twice to wait for just that.
        let may_be_helped = |pid: u32| {
            let sleepers = self.waits.iter().filter(|(thread, wait)| wait.pid == pid && is_asleep(thread)).count();
            fs::read_dir(format!("/proc/{pid}/task")).map_or(true, |tasks| tasks.count() != sleepers)
        };
        let is_stuck = |&(thread, wait): &(&ThreadId, &Waiting)| {
            wait.holder.is_some_and(|holder| is_asleep(thread) && (holder != *thread || !may_be_helped(wait.pid)))
        };
        let stuck = self.waits.iter().filter(is_stuck);
        self.cycles = on_closed_cycles(stuck.map(|(&thread, wait)| (thread, wait.holder.as_slice())));
        !self.cycles.is_empty()
    }

    /// Writes down the waits of the last look.
    pub fn store(&self, logs: &mut Logs, cause: Cause) {
        for (&thread, &Waiting { kind, object, site, holder, .. }) in &self.waits {
            let holders = holder.iter().map(|&holder| Holder { thread: Some(holder), site: None }).collect();
            let variable = logs.locate(thread, object).unwrap_or_default().1;
            let (stack, wait) = (
                logs.stack(thread, GuestAddress(site.saturating_sub(1))),
                Some(Wait { kind, address: object, variable, holders }),
            );
            let in_cycle = self.cycles.contains(&thread);
            logs.writer.standing(Standing { thread, cause, activity: Activity::Asleep, in_cycle, stack, wait });
        }
    }
}

fn waiting(open: &Open, logs: &Logs) -> Option<Waiting> {
    let (record, pid, tid) = (open.record, open.start.pid, open.start.tid);
    let (clock, object) =
        (record.clock.load(Relaxed), Some(record.awaited.load(Acquire)).filter(|&object| object != 0)?);
    let siblings = || logs.open.values().filter(|other| other.start.pid == pid);
    let owner = |offset: u64| {
        let mut bytes = [0; 4];
        let memory = File::open(format!("/proc/{pid}/task/{tid}/mem")).ok()?;
        memory.read_exact_at(&mut bytes, object.checked_add(offset)?).ok()?;
        siblings().find(|other| other.start.tid == u32::from_ne_bytes(bytes))
    };
    // An earlier thread may have had the same `pthread_t`.
    let joined = || {
        siblings().filter(|other| other.record.handle.load(Relaxed) == object).max_by_key(|other| other.start.thread)
    };
    let (kind, holder) = match Call::from_code(record.awaiting_call.load(Relaxed) as u8)? {
        Call::MutexLock => (WaitKind::Mutex, owner(MUTEX_OWNER)),
        Call::RwLockRead => (WaitKind::ReadLock, owner(RWLOCK_WRITER)),
        Call::RwLockWrite => (WaitKind::WriteLock, owner(RWLOCK_WRITER)),
        Call::Join => (WaitKind::Join, joined()),
        Call::SemWait => (WaitKind::Semaphore, None),
        _ => return None,
    };
    let (site, holder) = (record.awaiting_site.load(Relaxed), holder.map(|holder| holder.start.thread));
    Some(Waiting { pid, tid, clock, kind, object: GuestAddress(object), site, holder })
}
