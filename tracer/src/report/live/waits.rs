//! What a thread in a futex wait is waiting for, and who has it.
//!
//! The shim names a thread's latest call, but not whether it has returned. The call counts only if the futex lies inside
//! its object. Owners come from glibc's own fields, whose layout static initialisers have made part of its ABI.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Registers;
use ditto_format::shared::activity;
use ditto_format::shim::Call;

use super::{Memory, Thread};
use crate::locks::{MUTEX_OWNER, RWLOCK_WRITER};
use crate::trace::WaitKind;

const RAX: usize = 0;
const RDX: usize = 2;
const RSI: usize = 6;
const RDI: usize = 7;

/// The bits below the count of readers in the first field of a `pthread_rwlock_t` of glibc.
const RWLOCK_FLAG_BITS: u32 = 3;
const RWLOCK_WRITE_PHASE: u32 = 1;
/// Where a `pthread_t` points to its thread's id.
const GLIBC_TID: u64 = 0x2d0;
const MUSL_TID: u64 = 0x30;
const THREAD_SIZE: usize = 0x900;
const THREAD_ALIGNMENT: u64 = 64;

pub struct Waiting {
    pub kind: WaitKind,
    pub object: u64,
    /// The threads that can end the wait, by their index in the process. Empty if any might.
    pub holders: Vec<usize>,
    /// A lock does not list its readers, so `holders` has every thread that may be one.
    pub holders_are_guessed: bool,
    /// The owner has ended, or was left behind by `fork`.
    pub is_abandoned: bool,
}

/// The wait of each thread of a process.
pub fn of(threads: &[Thread], memory: &Memory) -> Vec<Option<Waiting>> {
    let by_tid = threads.iter().enumerate().map(|(index, thread)| (thread.identity.tid, index)).collect();
    let process = Process { threads, memory, by_tid, readers: OnceCell::new() };
    let is_waiting = |thread: &&Thread| matches!(thread.activity, activity::ASLEEP | activity::IN_CALL);
    let wait = |thread| process.wait(thread, &Some(thread).filter(is_waiting)?.registers(memory)?);
    threads.iter().map(wait).collect()
}

struct Process<'a> {
    threads: &'a [Thread<'a>],
    memory: &'a Memory,
    by_tid: HashMap<u32, usize>,
    readers: OnceCell<Vec<usize>>,
}

impl Process<'_> {
    fn wait(&self, thread: &Thread, registers: &Registers) -> Option<Waiting> {
        let (futex, general) = (futex_of(registers)?, &registers.general);
        // Static programs have no shim, and a condition variable takes its mutex back without it.
        let (kind, object) = named_wait(thread, futex)
            .or_else(|| {
                self.is_mutex(futex, general[RSI] as i32, general[RDX] as u32).then_some((WaitKind::Mutex, futex))
            })
            .or_else(|| Some((WaitKind::Join, self.thread_around(futex, general[RSI] as i32)?)))
            .unwrap_or((WaitKind::Futex, futex));
        let mut waiting =
            Waiting { kind, object, holders: Vec::new(), holders_are_guessed: false, is_abandoned: false };
        let field = |offset: u64| self.memory.int(object.checked_add(offset)?).filter(|&value| value != 0);
        // musl's locks name no owner. It waits on the second field of a mutex and on the first of a read-write lock.
        let is_musl = (futex == object) != (kind == WaitKind::Mutex);
        let owner = match kind {
            WaitKind::Mutex if !is_musl => field(MUTEX_OWNER),
            WaitKind::ReadLock | WaitKind::WriteLock if !is_musl => field(RWLOCK_WRITER),
            WaitKind::Join => {
                [GLIBC_TID, MUSL_TID].into_iter().filter_map(field).find(|tid| self.by_tid.contains_key(tid))
            }
            _ => None,
        };
        let is_read = |state: u32| state & RWLOCK_WRITE_PHASE == 0 && state >> RWLOCK_FLAG_BITS > 0;
        if let Some(owner) = owner.filter(|&owner| owner <= libc::FUTEX_TID_MASK) {
            waiting.holders.extend(self.by_tid.get(&owner));
            waiting.is_abandoned = waiting.holders.is_empty();
        } else if kind == WaitKind::WriteLock && !is_musl && field(0).is_some_and(is_read) {
            let readers = (0..self.threads.len()).filter(|&index| self.may_hold_rwlock(&self.threads[index]));
            waiting.holders.extend(self.readers.get_or_init(|| readers.collect()));
            waiting.holders_are_guessed = true;
        }
        Some(waiting)
    }

    /// Whether the thread has begun more calls to take a read-write lock than to release one. It errs towards yes.
    fn may_hold_rwlock(&self, thread: &Thread) -> bool {
        let count = |code: u8| thread.record.calls.counts[usize::from(code)].load(Relaxed);
        let taken: u64 = (Call::RwLockRead.code()..Call::RwLockUnlock.code()).map(count).sum();
        let released = count(Call::RwLockUnlock.code());
        let is_taking = || {
            let wait = thread.registers(self.memory).and_then(|registers| named_wait(thread, futex_of(&registers)?));
            matches!(wait, Some((WaitKind::ReadLock | WaitKind::WriteLock, _)))
        };
        let is_releasing = !thread.is_asleep() && matches!(latest_call(thread), Some((Call::RwLockUnlock, _)));
        is_releasing || taken > released + 1 || taken > released && !is_taking()
    }

    /// Whether the wait and the memory are both as for a contended `pthread_mutex_t` of glibc.
    fn is_mutex(&self, futex: u64, operation: i32, expected: u32) -> bool {
        const KIND_BITS: u32 = 0x3f3;
        const CONTENDED: u32 = 2;
        let Some(bytes) = self.memory.read::<20>(futex) else { return false };
        let [lock, count, owner, users, kind] =
            std::array::from_fn(|index| u32::from_le_bytes(bytes.as_chunks().0[index]));
        let is_plain =
            operation & libc::FUTEX_CMD_MASK == libc::FUTEX_WAIT && (lock, expected) == (CONTENDED, CONTENDED);
        let is_counted = if kind & 3 == libc::PTHREAD_MUTEX_RECURSIVE as u32 { count > 0 } else { count <= 1 };
        (is_plain || lock == owner | libc::FUTEX_WAITERS)
            && is_counted
            && kind & !KIND_BITS == 0
            && (1..=self.threads.len()).contains(&(users as usize))
            && self.by_tid.contains_key(&owner)
    }

    /// The `pthread_t` of glibc that is being joined. Its first and third words point to itself.
    ///
    /// The futex is the thread's id up to glibc 2.42, and then a word whose place differs between builds. Unlike the
    /// locks around it, it is waited on as a shared one, because the kernel wakes it as such.
    fn thread_around(&self, futex: u64, operation: i32) -> Option<u64> {
        let is_thread = |&start: &u64| [start, start + 16].iter().all(|&at| self.memory.word(at) == Some(start));
        let reach = if operation & libc::FUTEX_PRIVATE_FLAG == 0 { THREAD_SIZE as u64 } else { 0 };
        let nearby = (0..reach)
            .step_by(THREAD_ALIGNMENT as usize)
            .map(|back| (futex - futex % THREAD_ALIGNMENT).checked_sub(back));
        [futex.checked_sub(GLIBC_TID)].into_iter().chain(nearby).flatten().find(is_thread)
    }
}

fn futex_of(registers: &Registers) -> Option<u64> {
    (registers.general[RAX] as u32 == libc::SYS_futex as u32).then_some(registers.general[RDI])
}

fn named_wait(thread: &Thread, futex: u64) -> Option<(WaitKind, u64)> {
    let (call, object) = latest_call(thread)?;
    let (kind, size) = blocks_on(call)?;
    (futex.checked_sub(object)? < size as u64).then_some((kind, object))
}

fn latest_call(thread: &Thread) -> Option<(Call, u64)> {
    let [object, code] = thread.record.calls.latest.each_ref().map(|word| word.load(Relaxed));
    Some((Call::from_code(code as u8).filter(|_| object != 0)?, object))
}

/// What a call may wait for, and the size of its object.
fn blocks_on(call: Call) -> Option<(WaitKind, usize)> {
    use Call::*;
    Some(match call {
        MutexLock | MutexTimedLock | MutexClockLock => (WaitKind::Mutex, size_of::<libc::pthread_mutex_t>()),
        RwLockRead | RwLockTimedRead | RwLockClockRead => (WaitKind::ReadLock, size_of::<libc::pthread_rwlock_t>()),
        RwLockWrite | RwLockTimedWrite | RwLockClockWrite => (WaitKind::WriteLock, size_of::<libc::pthread_rwlock_t>()),
        CondWait | CondTimedWait | CondClockWait => (WaitKind::Condition, size_of::<libc::pthread_cond_t>()),
        SemWait | SemTimedWait | SemClockWait => (WaitKind::Semaphore, size_of::<libc::sem_t>()),
        BarrierWait => (WaitKind::Barrier, size_of::<libc::pthread_barrier_t>()),
        Once => (WaitKind::Once, size_of::<libc::pthread_once_t>()),
        Join | TimedJoin | ClockJoin => (WaitKind::Join, THREAD_SIZE),
        _ => return None,
    })
}
