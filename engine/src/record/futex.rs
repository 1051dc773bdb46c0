//! Futexes. The engine keeps the queues of those in private memory, so that waking a thread can hand it a slot.
//!
//! Reading a futex word needs no ordering: replay takes the call's result from the log.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use alloc::vec::Vec;

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;
use ditto_format::shared::{ThreadRecord, activity};
use linux_raw_sys::errno::{EAGAIN, EDEADLK, EFAULT, EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general as linux;

use super::syscall::Outcome;
use super::{Recorder, THREADS, mirror};
use crate::host::lock::{Mutex, MutexGuard};
use crate::host::sys::{self, error};
use crate::host::{guest, tracer};
use crate::order::scheduler::{self, Waiter};

pub const ANYONE: u32 = linux::FUTEX_BITSET_MATCH_ANY;

static QUEUES: Mutex<Queues> = Mutex::new(Queues { sleepers: BTreeMap::new(), tickets: 0 });

/// A futex's address, and a number that puts its sleepers in order of arrival.
type Key = (u64, u64);

struct Sleeper {
    waiter: Arc<Waiter>,
    bits: u32,
    record: &'static ThreadRecord,
}

struct Queues {
    sleepers: BTreeMap<Key, Sleeper>,
    tickets: u64,
}

impl Queues {
    fn add(&mut self, address: u64, sleeper: Sleeper) -> Key {
        self.tickets += 1;
        self.sleepers.insert((address, self.tickets), sleeper);
        (address, self.tickets)
    }

    fn take(&mut self, address: u64, count: u32, bits: u32) -> Vec<Sleeper> {
        let matching = self.sleepers.extract_if((address, 0)..=(address, !0), |_, sleeper| sleeper.bits & bits != 0);
        matching.take(count as usize).map(|(_, sleeper)| sleeper).collect()
    }

    /// If no thread is left to wake the sleepers, notes whether an alarm will. Returns whether the tracer wants to know.
    fn note_standstill(&self) -> bool {
        if self.sleepers.is_empty() || self.sleepers.len() < THREADS.load(Relaxed) {
            return false;
        }
        let has_alarm = sys::has_alarm();
        self.sleepers.values().for_each(|sleeper| sleeper.record.has_alarm.store(has_alarm, Relaxed));
        tracer::settings().ends_when_stuck
    }

    /// Takes a thread out again, unless it has been woken.
    fn withdraw(&mut self, key: Key, waiter: &Arc<Waiter>) -> bool {
        let requeued = |_: &Key, sleeper: &mut Sleeper| Arc::ptr_eq(&sleeper.waiter, waiter);
        self.sleepers.remove(&key).is_some() || self.sleepers.extract_if(.., requeued).next().is_some()
    }
}

fn rouse(sleepers: Vec<Sleeper>) -> i64 {
    for sleeper in &sleepers {
        sleeper.record.activity.store(activity::RUNNING, Relaxed);
        sleeper.waiter.make_runnable();
    }
    sleepers.len() as i64
}

/// Wakes up to `count` threads that sleep on a private futex.
pub fn wake(address: u64, count: u32, bits: u32) -> i64 {
    // Like the kernel, wake one thread even when asked for none.
    let sleepers = QUEUES.lock().take(address, (count as i32).max(1) as u32, bits);
    rouse(sleepers)
}

/// Wakes the sleeper that `choose` picks, given how many there are. Linux promises no order.
fn wake_chosen(address: u64, choose: impl FnOnce(usize) -> usize) -> i64 {
    let mut queues = QUEUES.lock();
    let keys: Vec<Key> = queues.sleepers.range((address, 0)..=(address, !0)).map(|(&key, _)| key).collect();
    let sleeper = keys.get(choose(keys.len())).and_then(|key| queues.sleepers.remove(key));
    drop(queues);
    rouse(sleeper.into_iter().collect())
}

/// For a thread that is ending: see `Queues::note_standstill`.
pub fn note_standstill() -> bool {
    QUEUES.lock().note_standstill()
}

/// Runs `fork` while no thread is inside the queues. If it returns zero, this is a child in which nobody sleeps.
pub fn across_fork(fork: impl FnOnce() -> i64) -> i64 {
    let mut queues = QUEUES.lock();
    let result = scheduler::across_fork(fork);
    if result == 0 {
        queues.sleepers.clear();
    }
    result
}

/// When a wait gives up: the futex operation that understands the time, and the address of that.
#[derive(Clone, Copy)]
struct Deadline {
    operation: u32,
    time: Option<[u64; 2]>,
}

impl Recorder {
    pub(super) fn futex_call(&mut self, arguments: [u64; 6]) -> Outcome {
        let [address, operation, value, fourth, second_address, last] = arguments;
        let (value, last, clock) = (value as u32, last as u32, operation as u32 & linux::FUTEX_CLOCK_REALTIME);
        let command = operation as u32 & linux::FUTEX_CMD_MASK as u32;
        if !address.is_multiple_of(4) {
            return Ok(error(EINVAL));
        }
        if let Some(alias) = mirror::alias_of(address) {
            return self.shared_futex(command, alias, arguments);
        }
        let mut deadline = |operation: u32| {
            let time = if fourth == 0 { None } else { Some(self.get(fourth)?) };
            Some(Deadline { operation, time })
        };
        let deadline = match command {
            linux::FUTEX_WAIT => deadline(linux::FUTEX_WAIT | clock),
            linux::FUTEX_WAIT_BITSET | linux::FUTEX_LOCK_PI2 => deadline(linux::FUTEX_WAIT_BITSET | clock),
            linux::FUTEX_LOCK_PI => deadline(linux::FUTEX_WAIT_BITSET | linux::FUTEX_CLOCK_REALTIME),
            _ => None,
        };
        Ok(match (command, deadline) {
            (linux::FUTEX_WAIT_BITSET | linux::FUTEX_WAKE_BITSET, _) if last == 0 => error(EINVAL),
            (linux::FUTEX_WAIT, Some(deadline)) => self.wait(address, value, ANYONE, deadline)?,
            (linux::FUTEX_WAIT_BITSET, Some(deadline)) => self.wait(address, value, last, deadline)?,
            (linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2, Some(_)) | (linux::FUTEX_TRYLOCK_PI, _) => {
                self.lock_owned(address, deadline)?
            }
            (linux::FUTEX_WAIT | linux::FUTEX_WAIT_BITSET | linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2, None) => {
                error(EFAULT)
            }
            (linux::FUTEX_WAKE, _) if let (Some(chaos), 1) = (&mut self.chaos, value) => {
                wake_chosen(address, |count| chaos.choose(count))
            }
            (linux::FUTEX_WAKE, _) => wake(address, value, ANYONE),
            (linux::FUTEX_WAKE_BITSET, _) => wake(address, value, last),
            (linux::FUTEX_REQUEUE, _) => requeue(address, value, second_address, fourth as u32, None),
            (linux::FUTEX_CMP_REQUEUE, _) => requeue(address, value, second_address, fourth as u32, Some(last)),
            (linux::FUTEX_WAKE_OP, _) => self.wake_after_change(address, value, second_address, fourth as u32, last),
            (linux::FUTEX_UNLOCK_PI, _) => self.unlock_owned(address),
            _ => {
                self.order
                    .log
                    .line
                    .notice(format_args!("futex operation {command} cannot be recorded, so it fails with ENOSYS"));
                error(ENOSYS)
            }
        })
    }

    /// Other processes may sleep on this futex, so it is the kernel's. What it writes there is input like any other.
    fn shared_futex(&mut self, command: u32, alias: u64, mut arguments: [u64; 6]) -> Outcome {
        use linux::{FUTEX_CMP_REQUEUE, FUTEX_CMP_REQUEUE_PI, FUTEX_REQUEUE, FUTEX_WAIT_REQUEUE_PI, FUTEX_WAKE_OP};
        arguments[0] = alias;
        if matches!(
            command,
            FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP | FUTEX_WAIT_REQUEUE_PI | FUTEX_CMP_REQUEUE_PI
        ) {
            let Some(second) = mirror::alias_of(arguments[4]) else { return Ok(error(EINVAL)) };
            arguments[4] = second;
        }
        crate::syscalls::Guest::will_read(self, arguments[3], size_of::<linux::timespec>() as u64);
        match self.away(|this| this.kernel(linux::__NR_futex, arguments)) {
            Err(_) if matches!(command, linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2) => {
                Err(crate::machine::signals::Interrupted::Before)
            }
            outcome => outcome,
        }
    }

    fn wait(&mut self, address: u64, expected: u32, bits: u32, deadline: Deadline) -> Outcome {
        let queues = QUEUES.lock();
        match guest::read_u32(address) {
            None => Ok(error(EFAULT)),
            Some(value) if value != expected => Ok(error(EAGAIN)),
            Some(_) => self.sleep(queues, address, bits, deadline),
        }
    }

    /// Joins the queue at `address`, and sleeps without a slot.
    fn sleep(&mut self, mut queues: MutexGuard<Queues>, address: u64, bits: u32, deadline: Deadline) -> Outcome {
        let waiter = self.order.waiter().clone();
        let record = self.order.log.line.record;
        self.show(if deadline.time.is_some() { activity::IN_CALL } else { activity::ASLEEP });
        let key = queues.add(address, Sleeper { waiter: waiter.clone(), bits, record });
        let rings = deadline.time.is_none() && queues.note_standstill();
        drop(queues);
        self.begin_rest();
        self.order.leave();
        if rings {
            tracer::ring();
        }
        waiter.spin_for_seat(|| self.inbox.needs_attention());
        let mut outcome = Ok(0);
        while let Some((word, expected)) = waiter.prepare_to_sleep() {
            let operation = (deadline.operation | linux::FUTEX_PRIVATE_FLAG).into();
            let time = deadline.time.as_ref().map_or(0, |time| sys::address(time));
            let sleep = |this: &mut Self| {
                this.kernel(linux::__NR_futex, [sys::address(word), operation, expected.into(), time, 0, ANYONE.into()])
            };
            match if time == 0 { sleep(self) } else { self.timing(sleep) } {
                Ok(result) if result == 0 || result == error(EAGAIN) => continue,
                other if QUEUES.lock().withdraw(key, &waiter) => {
                    outcome = other;
                    record.activity.store(activity::RUNNING, Relaxed);
                    waiter.make_runnable();
                }
                _ => {}
            }
            break;
        }
        self.order.await_seat();
        self.occupy_core();
        self.end_rest();
        outcome
    }

    /// Changes a futex word as one atomic step, and returns the old value. `None` if the address is bad.
    pub(super) fn change_word(&mut self, address: u64, change: impl Fn(u32) -> u32) -> Option<u32> {
        if self.logs_accesses_to(address) {
            return self.change_relaxed(address, change);
        }
        self.holding(Span::new(address, 4), true, |this| {
            let old = guest::read_u32(address)?;
            this.store(address, &change(old).to_le_bytes()).then_some(old)
        })
    }

    fn wake_after_change(&mut self, address: u64, count: u32, second: u64, second_count: u32, code: u32) -> i64 {
        let field = |shift: u32| (code << (20 - shift)) as i32 >> 20;
        let operand = if code >> 31 == 1 { 1 << (field(12) & 31) } else { field(12) as u32 };
        let (operation, comparison) = (code >> 28 & 7, code >> 24 & 15);
        if operation > linux::FUTEX_OP_XOR || comparison > linux::FUTEX_OP_CMP_GE || mirror::alias_of(second).is_some()
        {
            return error(ENOSYS);
        }
        let changed = self.change_word(second, |old| match operation {
            linux::FUTEX_OP_SET => operand,
            linux::FUTEX_OP_ADD => old.wrapping_add(operand),
            linux::FUTEX_OP_OR => old | operand,
            linux::FUTEX_OP_ANDN => old & !operand,
            _ => old ^ operand,
        });
        let Some(order) = changed.map(|old| (old as i32).cmp(&field(0))) else { return error(EFAULT) };
        let holds = [order.is_eq(), order.is_ne(), order.is_lt(), order.is_le(), order.is_gt(), order.is_ge()];
        wake(address, count, ANYONE) + if holds[comparison as usize] { wake(second, second_count, ANYONE) } else { 0 }
    }

    /// Locks a priority-inheriting futex, whose word names its owner. Without a deadline it only tries.
    fn lock_owned(&mut self, address: u64, deadline: Option<Deadline>) -> Outcome {
        let tid = self.tid;
        loop {
            // Unlocking wakes every sleeper, and those that lose set the bit again.
            let old = self.change_word(address, |old| match old & linux::FUTEX_TID_MASK {
                0 => old & linux::FUTEX_OWNER_DIED | tid,
                owner if owner == tid || deadline.is_none() => old,
                _ => old | linux::FUTEX_WAITERS,
            });
            let Some(old) = old else { return Ok(error(EFAULT)) };
            let waited = match (old & linux::FUTEX_TID_MASK, deadline) {
                (0, _) => return Ok(0),
                (owner, _) if owner == tid => return Ok(error(EDEADLK)),
                (_, None) => return Ok(error(EAGAIN)),
                (_, Some(deadline)) => self.wait(address, old | linux::FUTEX_WAITERS, ANYONE, deadline),
            };
            match waited {
                Ok(result) if result == 0 || result == error(EAGAIN) => {}
                // Linux always restarts this operation after a signal.
                Ok(result) if result != error(linux_raw_sys::errno::EINTR) => return Ok(result),
                _ => return Err(crate::machine::signals::Interrupted::Before),
            }
        }
    }

    fn unlock_owned(&mut self, address: u64) -> i64 {
        let tid = self.tid;
        match self.change_word(address, |old| if old & linux::FUTEX_TID_MASK == tid { 0 } else { old }) {
            None => error(EFAULT),
            Some(old) if old & linux::FUTEX_TID_MASK != tid => error(EPERM),
            Some(_) => wake(address, i32::MAX as u32, ANYONE).min(0),
        }
    }
}

fn requeue(from: u64, wakes: u32, to: u64, moves: u32, expected: Option<u32>) -> i64 {
    if (wakes as i32) < 0 || (moves as i32) < 0 || mirror::alias_of(to).is_some() {
        return error(EINVAL);
    }
    let mut queues = QUEUES.lock();
    match expected.map(|expected| guest::read_u32(from).map(|value| value == expected)) {
        Some(None) => return error(EFAULT),
        Some(Some(false)) => return error(EAGAIN),
        _ => {}
    }
    let (woken, moved) = (queues.take(from, wakes, ANYONE), queues.take(from, moves, ANYONE));
    let count = moved.into_iter().map(|sleeper| queues.add(to, sleeper)).count();
    drop(queues);
    rouse(woken) + count as i64
}
