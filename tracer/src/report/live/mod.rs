//! Looks at the threads of a running recording from outside. Nothing here changes the program or looks up a name.

mod deadlock;
mod maps;
mod replayed;
mod unwind;
mod waits;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use ditto_format::log::Registers;
use ditto_format::shared::{Identity, Shared, ThreadRecord, activity, state};
use ditto_format::{GuestAddress, ThreadId};

use crate::process::access::AsOwner;
use crate::trace::{Activity, Cause, Holder, Standing, TraceWriter, Wait};
pub use deadlock::{Stuck, Watch};
use maps::Maps;
pub use replayed::replayed_stack;
pub use unwind::Tables;
use unwind::Unwinder;
use waits::Waiting;

/// A thread at one moment.
#[derive(Clone, Copy)]
pub struct Thread<'a> {
    pub identity: Identity,
    record: &'a ThreadRecord,
    activity: u32,
    clock: u64,
}

impl<'a> Thread<'a> {
    pub fn of(record: &'a ThreadRecord) -> Option<Self> {
        let identity = record.identity().filter(|_| record.state.load(Acquire) == state::LIVE)?;
        Some(Self { identity, record, activity: record.activity.load(Acquire), clock: record.clock.load(Acquire) })
    }

    pub fn is_running(&self) -> bool {
        self.activity == activity::RUNNING
    }

    fn is_asleep(&self) -> bool {
        self.activity == activity::ASLEEP
    }

    /// Whether the thread has stood still since that moment, so that what has been read of it belongs together.
    fn has_stayed(&self) -> bool {
        let same = |now: Self| (now.activity, now.clock) == (self.activity, self.clock);
        !self.is_running() && Self::of(self.record).is_some_and(same)
    }

    /// The first thread of a process may have ended, which leaves the process's own files empty.
    fn proc_file(&self, name: &str) -> String {
        format!("/proc/{}/task/{}/{name}", self.identity.pid, self.identity.tid)
    }

    fn registers(&self, memory: &Memory) -> Option<Registers> {
        let bytes = memory.read::<{ size_of::<Registers>() }>(self.record.registers.load(Relaxed))?;
        let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]);
        (!self.is_running()).then(|| Registers { general: std::array::from_fn(word), pc: word(16), flags: word(17) })
    }
}

/// The live threads of each process, in the order of their ids.
pub fn processes(shared: &Shared) -> Vec<Vec<Thread<'_>>> {
    let mut threads: Vec<_> = shared.used_records().iter().filter_map(Thread::of).collect();
    threads.sort_unstable_by_key(|thread| thread.identity.thread);
    let mut processes = BTreeMap::<_, Vec<_>>::new();
    threads.into_iter().for_each(|thread| processes.entry(thread.identity.pid).or_default().push(thread));
    processes.into_values().collect()
}

/// A process's memory. Nothing can be read of one that is gone, or that ditto has no right to.
struct Memory(Option<File>);

impl Memory {
    fn of(threads: &[Thread]) -> Self {
        let open = |thread: &Thread| File::open(thread.proc_file("mem")).ok();
        let open_as_owner = |thread: &Thread| {
            let _owner = AsOwner::of(thread.identity.tid);
            open(thread)
        };
        Self(threads.iter().find_map(|thread| open(thread).or_else(|| open_as_owner(thread))))
    }

    fn read<const SIZE: usize>(&self, address: u64) -> Option<[u8; SIZE]> {
        let mut bytes = [0; SIZE];
        self.0.as_ref()?.read_exact_at(&mut bytes, address).ok().map(|()| bytes)
    }

    fn word(&self, address: u64) -> Option<u64> {
        self.read(address).map(u64::from_le_bytes)
    }

    fn int(&self, address: u64) -> Option<u32> {
        self.read(address).map(u32::from_le_bytes)
    }
}

/// Where these threads of one process stand. One that moves meanwhile has no stack.
pub fn capture(threads: &[Thread], cause: Cause, writer: &TraceWriter, tables: &mut Tables) -> Vec<Standing> {
    let _owner = threads.first().map(|thread| AsOwner::of(thread.identity.tid));
    let (memory, maps) = (Memory::of(threads), Maps::of(threads, writer));
    let waits = waits::of(threads, &memory);
    let cycles = deadlock::cycles(threads, &waits);
    let mut unwinder = Unwinder::new(&memory, &maps, tables);
    let describe = |waiting: &Waiting| {
        let holder = |thread: &Thread| Holder {
            thread: Some(thread.identity.thread),
            site: thread.record.calls.site_of(waiting.object).map(|site| maps.code(site.wrapping_sub(1))),
        };
        let mut holders: Vec<_> = waiting.holders.iter().map(|&index| holder(&threads[index])).collect();
        if waiting.holders_are_guessed {
            holders.retain(|holder| holder.site.is_some());
        }
        holders.extend(waiting.is_abandoned.then_some(Holder { thread: None, site: None }));
        Wait { kind: waiting.kind, address: GuestAddress(waiting.object), variable: maps.data(waiting.object), holders }
    };
    let standing = |(index, thread): (usize, &Thread)| {
        let stack = thread.registers(&memory).map(|registers| unwinder.stack(thread, &registers));
        let stayed = thread.has_stayed();
        Standing {
            thread: thread.identity.thread,
            cause,
            activity: match thread.activity {
                activity::ASLEEP if stayed => Activity::Asleep,
                activity::IN_CALL if stayed => Activity::InCall,
                _ => Activity::Running,
            },
            in_cycle: cycles.contains(&index),
            stack: stack.filter(|_| stayed).unwrap_or_default(),
            wait: waits[index].as_ref().filter(|_| stayed).map(describe),
        }
    };
    threads.iter().enumerate().map(standing).collect()
}

/// Threads, each with its clock.
type Picture = Vec<(ThreadId, u64)>;
