//! The `futex` call. Threads that wait in private memory sleep in the engine's own queues, `schedule::futexes`.
//!
//! Reading a futex word needs no ordering: replay takes the call's result from the log.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::GuestAddress;
use ditto_format::layout::USER_END;
use ditto_format::shared::activity;
use linux_raw_sys::errno::{EAGAIN, EFAULT, EINVAL, ENOSYS};
use linux_raw_sys::general as linux;

use super::{Outcome, borrowers, inheriting, relay, scheduled};
use crate::host::lock::MutexGuard;
use crate::host::sys::{self, error};
use crate::host::{guest, tracer};
use crate::machine::signals::Interrupted;
use crate::memory::mirror;
use crate::schedule::futexes::{self, ANYONE, QUEUES, Queues, Sleeper};
use crate::syscalls::Guest;
use crate::task::Task;

/// When a wait gives up: the futex operation that understands the time, and the address of that.
#[derive(Clone, Copy)]
pub struct Deadline {
    operation: u32,
    time: Option<[u64; 2]>,
}

pub fn call(task: &mut Task, arguments: [u64; 6]) -> Outcome {
    let [address, operation, value, fourth, second_address, last] = arguments;
    let (value, last, clock) = (value as u32, last as u32, operation as u32 & linux::FUTEX_CLOCK_REALTIME);
    let command = operation as u32 & linux::FUTEX_CMD_MASK as u32;
    let deadline = match check(task, arguments) {
        Ok(time) => Deadline {
            time,
            operation: match command {
                linux::FUTEX_WAIT => linux::FUTEX_WAIT,
                linux::FUTEX_LOCK_PI => linux::FUTEX_WAIT_BITSET | linux::FUTEX_CLOCK_REALTIME,
                _ => linux::FUTEX_WAIT_BITSET | clock,
            },
        },
        Err(errno) => return Ok(error(errno)),
    };
    if let Some(alias) = mirror::alias_of(address) {
        return shared_futex(task, command, alias, arguments);
    }
    task.memory.use_copies(ditto_format::log::Span::new(address, 4));
    Ok(match command {
        linux::FUTEX_WAIT | linux::FUTEX_WAIT_BITSET => {
            let bits = if command == linux::FUTEX_WAIT { ANYONE } else { last };
            borrowers::await_word(task, address, |task| wait(task, address, value, bits, deadline))?
        }
        linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2 => inheriting::lock(task, address, Some(deadline))?,
        linux::FUTEX_TRYLOCK_PI => inheriting::lock(task, address, None)?,
        linux::FUTEX_WAKE => wake(address, value, ANYONE),
        linux::FUTEX_WAKE_BITSET => wake(address, value, last),
        linux::FUTEX_REQUEUE => requeue(address, value, second_address, fourth as u32, None),
        linux::FUTEX_CMP_REQUEUE => requeue(address, value, second_address, fourth as u32, Some(last)),
        linux::FUTEX_WAKE_OP => wake_after_change(task, address, value, second_address, fourth as u32, last),
        linux::FUTEX_UNLOCK_PI => inheriting::unlock(task, address),
        _ => {
            task.notice(format_args!("futex operation {command} cannot be recorded, so it fails with ENOSYS"));
            error(ENOSYS)
        }
    })
}

/// Refuses what Linux would, in its order. Returns the time at which a wait gives up.
fn check(task: &mut Task, [address, operation, _, fourth, second, last]: [u64; 6]) -> Result<Option<[u64; 2]>, u32> {
    use linux::{FUTEX_CMP_REQUEUE, FUTEX_CMP_REQUEUE_PI, FUTEX_FD, FUTEX_LOCK_PI, FUTEX_LOCK_PI2, FUTEX_REQUEUE};
    use linux::{FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAIT_REQUEUE_PI, FUTEX_WAKE_BITSET, FUTEX_WAKE_OP};
    let (operation, command) = (operation as u32, operation as u32 & linux::FUTEX_CMD_MASK as u32);
    let has_clock = matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAIT_REQUEUE_PI | FUTEX_LOCK_PI2);
    let has_time = fourth != 0 && (has_clock || matches!(command, FUTEX_WAIT | FUTEX_LOCK_PI));
    let time: Option<[u64; 2]> = has_time.then(|| task.memory.get(fourth).ok_or(EFAULT)).transpose()?;
    if time.is_some_and(|[seconds, nanoseconds]| (seconds as i64) < 0 || nanoseconds >= 1_000_000_000) {
        return Err(EINVAL);
    }
    if operation & linux::FUTEX_CLOCK_REALTIME != 0 && !has_clock || command == FUTEX_FD || command > FUTEX_LOCK_PI2 {
        return Err(ENOSYS);
    }
    if matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET) && last as u32 == 0 {
        return Err(EINVAL);
    }
    let has_second = matches!(command, FUTEX_REQUEUE | FUTEX_CMP_REQUEUE | FUTEX_WAKE_OP | FUTEX_CMP_REQUEUE_PI);
    for word in [address].into_iter().chain(has_second.then_some(second)) {
        if !word.is_multiple_of(4) {
            return Err(EINVAL);
        }
        // A private futex is only an address, but a shared one has to have a page.
        if word > USER_END
            || operation & linux::FUTEX_PRIVATE_FLAG == 0
                && mirror::alias_of(word).is_none()
                && guest::read_u32(word).is_none()
        {
            return Err(EFAULT);
        }
    }
    Ok(time)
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
    if task.is_serial() {
        return scheduled::futexes::call_on_shared(task, arguments);
    }
    match task.away(|task| relay::call(task, linux::__NR_futex, arguments)) {
        Err(_) if matches!(command, linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2) => Err(Interrupted::Before),
        outcome => outcome,
    }
}

pub fn wait(task: &mut Task, address: u64, expected: u32, bits: u32, deadline: Deadline) -> Outcome {
    let queues = QUEUES.lock();
    match guest::read_u32(address) {
        None => Ok(error(EFAULT)),
        Some(value) if value != expected => Ok(error(EAGAIN)),
        Some(_) => sleep(task, queues, address, bits, deadline),
    }
}

/// Joins the queue at `address`, and sleeps without a seat.
fn sleep(task: &mut Task, mut queues: MutexGuard<Queues>, address: u64, bits: u32, deadline: Deadline) -> Outcome {
    if task.is_serial() {
        drop(queues);
        return scheduled::futexes::sleep_on_private(task, address, bits, deadline.operation, deadline.time);
    }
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
        let arguments = [sys::address(word), operation, expected.into(), time, 0, ANYONE.into()];
        match relay::call(task, linux::__NR_futex, arguments) {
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
    if mirror::alias_of(second).is_some() {
        task.notice(format_args!(
            "FUTEX_WAKE_OP from private to shared memory cannot be recorded, so it fails with ENOSYS"
        ));
        return error(ENOSYS);
    }
    if operation > linux::FUTEX_OP_XOR {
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
    // Linux has changed the word before it finds the comparison unknown.
    let Some(&holds) = holds.get(comparison as usize) else { return error(ENOSYS) };
    wake(address, count, ANYONE) + if holds { wake(second, second_count, ANYONE) } else { 0 }
}

pub fn wake(address: u64, count: u32, bits: u32) -> i64 {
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
