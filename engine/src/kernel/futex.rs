//! The `futex` call. Threads that wait in private memory sleep in the engine's own queues, `schedule::futexes`.
//!
//! Reading a futex word needs no ordering: replay takes the call's result from the log.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::GuestAddress;
use ditto_format::shared::activity;
use linux_raw_sys::errno::{EAGAIN, EDEADLK, EFAULT, EINTR, EINVAL, ENOSYS, EPERM};
use linux_raw_sys::general as linux;

use super::{Outcome, relay};
use crate::host::lock::MutexGuard;
use crate::host::sys::{self, error};
use crate::host::{guest, tracer};
use crate::machine::signals::Interrupted;
use crate::memory::mirror;
use crate::schedule::futexes::{self, ANYONE, QUEUES, Queues, Sleeper};
use crate::schedule::serial::learn;
use crate::syscalls::Guest;
use crate::task::Task;

/// When a wait gives up: the futex operation that understands the time, and the address of that.
#[derive(Clone, Copy)]
struct Deadline {
    operation: u32,
    time: Option<[u64; 2]>,
}

pub fn call(task: &mut Task, arguments: [u64; 6]) -> Outcome {
    let [address, operation, value, fourth, second_address, last] = arguments;
    let (value, last, clock) = (value as u32, last as u32, operation as u32 & linux::FUTEX_CLOCK_REALTIME);
    let command = operation as u32 & linux::FUTEX_CMD_MASK as u32;
    if !address.is_multiple_of(4) {
        return Ok(error(EINVAL));
    }
    if let Some(alias) = mirror::alias_of(address) {
        return shared_futex(task, command, alias, arguments);
    }
    task.memory.use_copies(ditto_format::log::Span::new(address, 4));
    let mut deadline = |operation: u32| {
        let time = if fourth == 0 { None } else { Some(task.memory.get(fourth)?) };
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
        (linux::FUTEX_WAIT, Some(deadline)) => wait(task, address, value, ANYONE, deadline)?,
        (linux::FUTEX_WAIT_BITSET, Some(deadline)) => wait(task, address, value, last, deadline)?,
        (linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2, Some(_)) | (linux::FUTEX_TRYLOCK_PI, _) => {
            lock_owned(task, address, deadline)?
        }
        (linux::FUTEX_WAIT | linux::FUTEX_WAIT_BITSET | linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2, None) => {
            error(EFAULT)
        }
        (linux::FUTEX_WAKE, _) if task.is_serial && value == 1 => {
            futexes::wake_chosen(GuestAddress(address), |count| task.scheduler.choose(count))
        }
        (linux::FUTEX_WAKE, _) => wake(address, value, ANYONE),
        (linux::FUTEX_WAKE_BITSET, _) => wake(address, value, last),
        (linux::FUTEX_REQUEUE, _) => requeue(address, value, second_address, fourth as u32, None),
        (linux::FUTEX_CMP_REQUEUE, _) => requeue(address, value, second_address, fourth as u32, Some(last)),
        (linux::FUTEX_WAKE_OP, _) => wake_after_change(task, address, value, second_address, fourth as u32, last),
        (linux::FUTEX_UNLOCK_PI, _) => unlock_owned(task, address),
        _ => {
            task.notice(format_args!("futex operation {command} cannot be recorded, so it fails with ENOSYS"));
            error(ENOSYS)
        }
    })
}

/// Other processes may sleep on this futex, so it is the kernel's. What it writes there is input like any other.
fn shared_futex(task: &mut Task, command: u32, alias: u64, mut arguments: [u64; 6]) -> Outcome {
    use linux::{FUTEX_CMP_REQUEUE, FUTEX_CMP_REQUEUE_PI, FUTEX_REQUEUE, FUTEX_WAIT_REQUEUE_PI, FUTEX_WAKE_OP};
    arguments[0] = alias;
    if matches!(
        command,
        FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP | FUTEX_WAIT_REQUEUE_PI | FUTEX_CMP_REQUEUE_PI
    ) {
        let Some(second) = mirror::alias_of(arguments[4]) else { return Ok(error(EINVAL)) };
        arguments[4] = second;
    }
    task.memory.will_read(arguments[3], size_of::<linux::timespec>() as u64);
    match task.away(|task| relay::call(task, linux::__NR_futex, arguments)) {
        Err(_) if matches!(command, linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2) => Err(Interrupted::Before),
        outcome => outcome,
    }
}

fn wait(task: &mut Task, address: u64, expected: u32, bits: u32, deadline: Deadline) -> Outcome {
    let queues = QUEUES.lock();
    match guest::read_u32(address) {
        None => Ok(error(EFAULT)),
        Some(value) if value != expected => Ok(error(EAGAIN)),
        Some(_) => sleep(task, queues, address, bits, deadline),
    }
}

/// Joins the queue at `address`, and sleeps without a seat.
fn sleep(task: &mut Task, mut queues: MutexGuard<Queues>, address: u64, bits: u32, deadline: Deadline) -> Outcome {
    let waiter = task.seat.waiter.clone();
    let record = task.line().record;
    task.show(if deadline.time.is_some() { activity::IN_CALL } else { activity::ASLEEP });
    let key = queues.add(GuestAddress(address), Sleeper { waiter: waiter.clone(), bits, record });
    let rings = deadline.time.is_none() && queues.note_standstill();
    drop(queues);
    task.begin_rest();
    task.leave();
    if rings {
        tracer::ring();
    }
    waiter.spin_for_seat(|| task.inbox().needs_attention());
    let mut outcome = Ok(0);
    while let Some((word, expected)) = waiter.prepare_to_sleep() {
        let operation = (deadline.operation | linux::FUTEX_PRIVATE_FLAG).into();
        let time = deadline.time.as_ref().map_or(0, |time| sys::address(time));
        let sleep = || {
            relay::call(
                task,
                linux::__NR_futex,
                [sys::address(word), operation, expected.into(), time, 0, ANYONE.into()],
            )
        };
        match if time == 0 { sleep() } else { learn::timing(sleep) } {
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
    task.await_seat();
    task.end_rest();
    outcome
}

fn wake_after_change(task: &mut Task, address: u64, count: u32, second: u64, second_count: u32, code: u32) -> i64 {
    let field = |shift: u32| (code << (20 - shift)) as i32 >> 20;
    let operand = if code >> 31 == 1 { 1 << (field(12) & 31) } else { field(12) as u32 };
    let (operation, comparison) = (code >> 28 & 7, code >> 24 & 15);
    if operation > linux::FUTEX_OP_XOR || comparison > linux::FUTEX_OP_CMP_GE || mirror::alias_of(second).is_some() {
        return error(ENOSYS);
    }
    let changed = task.memory.change_word(second, |old| match operation {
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
fn lock_owned(task: &mut Task, address: u64, deadline: Option<Deadline>) -> Outcome {
    let tid = task.tid;
    loop {
        // Unlocking wakes every sleeper, and those that lose set the bit again.
        let old = task.memory.change_word(address, |old| match old & linux::FUTEX_TID_MASK {
            0 => old & linux::FUTEX_OWNER_DIED | tid,
            owner if owner == tid || deadline.is_none() => old,
            _ => old | linux::FUTEX_WAITERS,
        });
        let Some(old) = old else { return Ok(error(EFAULT)) };
        let waited = match (old & linux::FUTEX_TID_MASK, deadline) {
            (0, _) => return Ok(0),
            (owner, _) if owner == tid => return Ok(error(EDEADLK)),
            (_, None) => return Ok(error(EAGAIN)),
            (_, Some(deadline)) => wait(task, address, old | linux::FUTEX_WAITERS, ANYONE, deadline),
        };
        match waited {
            Ok(result) if result == 0 || result == error(EAGAIN) => {}
            // Linux always restarts this operation after a signal.
            Ok(result) if result != error(EINTR) => return Ok(result),
            _ => return Err(Interrupted::Before),
        }
    }
}

fn unlock_owned(task: &mut Task, address: u64) -> i64 {
    let tid = task.tid;
    match task.memory.change_word(address, |old| if old & linux::FUTEX_TID_MASK == tid { 0 } else { old }) {
        None => error(EFAULT),
        Some(old) if old & linux::FUTEX_TID_MASK != tid => error(EPERM),
        Some(_) => wake(address, i32::MAX as u32, ANYONE).min(0),
    }
}

fn wake(address: u64, count: u32, bits: u32) -> i64 {
    futexes::wake(GuestAddress(address), count, bits)
}

fn requeue(from: u64, wakes: u32, to: u64, moves: u32, expected: Option<u32>) -> i64 {
    if (wakes as i32) < 0 || (moves as i32) < 0 || mirror::alias_of(to).is_some() {
        return error(EINVAL);
    }
    let queues = QUEUES.lock();
    match expected.map(|expected| guest::read_u32(from).map(|value| value == expected)) {
        Some(None) => error(EFAULT),
        Some(Some(false)) => error(EAGAIN),
        _ => futexes::requeue(queues, GuestAddress(from), wakes, GuestAddress(to), moves),
    }
}
