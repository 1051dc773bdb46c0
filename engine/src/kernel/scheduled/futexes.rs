//! Futex waits by the run's clock, and futexes in memory that processes share.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::log::Span;
use ditto_format::shared::turn::change;
use ditto_format::syscalls::{Arguments, futex_command};
use ditto_format::{GuestAddress, Nanos};
use linux_raw_sys::errno::{EAGAIN, EFAULT, EINTR, EINVAL, ETIMEDOUT};
use linux_raw_sys::general as linux;

use super::outside::{self, Made};
use super::{attempt, waiting};
use crate::host::guest;
use crate::host::lock::Mutex;
use crate::host::sys::{self, error, failed};
use crate::kernel::Outcome;
use crate::machine::signals::Interrupted;
use crate::memory::mirror;
use crate::random::mix;
use crate::schedule::futexes::ANYONE;
use crate::schedule::turn::futexes::{self, Key};
use crate::schedule::turn::{self, clock};
use crate::task::Task;
use crate::task::turns::{self, Wait};

/// Shared memory at some aliases.
#[derive(Clone, Copy)]
struct Object {
    aliases: Span,
    /// Made of the file's inode. Adding the distance into `aliases` gives the same number in every process.
    start: u64,
    /// It has a name, and the run has not made it.
    is_outside: bool,
}

/// Aliases are not used again, so what is known of one stays true.
static OBJECTS: Mutex<Vec<Object>> = Mutex::new(Vec::new());

fn parse(line: &str) -> Option<Object> {
    let mut fields = line.split_whitespace();
    let hex = |text: &str| u64::from_str_radix(text, 16).ok();
    let ((start, end), offset, inode) =
        (fields.next()?.split_once('-')?, hex(fields.nth(1)?)?, fields.nth(1)?.parse().ok()?);
    let is_outside = !line.ends_with("(deleted)") && !Made::File(inode).is_noted();
    Some(Object {
        aliases: Span::between(hex(start)?, hex(end)?),
        start: mix([inode]).wrapping_add(offset),
        is_outside,
    })
}

fn object_at(alias: u64) -> Option<Object> {
    let holds = |object: &Object| object.aliases.range().contains(&alias);
    let known = OBJECTS.lock().iter().copied().find(holds);
    known.or_else(|| {
        let flags = (linux::O_RDONLY | linux::O_CLOEXEC).into();
        let maps = outside::read_all(attempt(linux::__NR_open, [sys::address(c"/proc/thread-self/maps"), flags]))?;
        let lines = maps.split(|&byte| byte == b'\n').map(alloc::string::String::from_utf8_lossy);
        lines.filter_map(|line| parse(&line)).find(holds).inspect(|&object| OBJECTS.lock().push(object))
    })
}

/// Without `/proc`, words at the same place in their pages count as one, which only wakes too many.
fn shared_key(alias: u64) -> Key {
    [0, object_at(alias).map_or(alias % 4096 + 1, |object| object.start.wrapping_add(alias - object.aliases.start))]
}

/// What identifies the location at `address` in every process, if that is shared memory.
#[inline]
pub fn shared_location(address: u64) -> Option<u64> {
    mirror::alias_of(address & !7).map(|alias| mix(shared_key(alias)))
}

/// When a wait with this futex operation and `timespec` gives up.
fn deadline(task: &Task, operation: u32, time: Option<[u64; 2]>) -> Option<Nanos> {
    let address = time.as_ref().map_or(0, |time| sys::address(time));
    waiting::deadline(task, linux::__NR_futex, &[0, operation.into(), 0, address, 0, 0])
}

fn sleep(task: &mut Task, wait: Wait, has_changed: &mut dyn FnMut(u32) -> bool) -> Outcome {
    if task.inbox().needs_attention() {
        return Err(Interrupted::Before);
    }
    if clock::now() < wait.until {
        turns::block(task, wait, has_changed);
    } else {
        turns::member(task).was_woken.set(false);
    }
    match task.inbox().needs_attention() {
        _ if turns::member(task).was_woken.get() => Ok(0),
        _ if clock::now() >= wait.until => Ok(error(ETIMEDOUT)),
        true if wait.until == Nanos::NEVER => Err(Interrupted::During),
        true => Ok(error(EINTR)),
        false => Ok(0),
    }
}

/// Sleeps on a futex in private memory, whose word has the value that the program expects.
pub fn sleep_on_private(task: &mut Task, address: u64, bits: u32, operation: u32, time: Option<[u64; 2]>) -> Outcome {
    let Some(until) = deadline(task, operation, time) else { return Ok(error(EINVAL)) };
    // The word may be that of a process which ends without clearing it.
    let interests = if task.line().record.awaits_borrower.load(Relaxed) { change::SIGNALS } else { 0 };
    sleep(
        task,
        Wait { until, interests, is_outside: false, futex: Some((futexes::private(GuestAddress(address)), bits)) },
        &mut |_| true,
    )
}

/// Wakes the run's own sleepers on a futex in shared memory, if it takes turns. Returns how many.
pub fn wake_shared(alias: u64, count: u32, bits: u32) -> i64 {
    if turn::is_on() { futexes::wake(shared_key(alias), count, bits) } else { 0 }
}

/// A `futex` call on shared memory, with aliases for its addresses. Linux gets every wake-up too, for strangers.
pub fn call_on_shared(task: &mut Task, arguments: Arguments) -> Outcome {
    let [alias, operation, value, _, second_alias, last] = arguments;
    let command = futex_command(operation);
    let bits =
        if matches!(command, linux::FUTEX_WAIT_BITSET | linux::FUTEX_WAKE_BITSET) { last as u32 } else { ANYONE };
    let is_outside = object_at(alias).is_none_or(|object| object.is_outside);
    let Some(until) = waiting::deadline(task, linux::__NR_futex, &arguments).filter(|_| bits != 0) else {
        return super::real(task, linux::__NR_futex, arguments);
    };
    // Linux itself changes the word and wakes a sleeper when the owner of a robust lock dies.
    let sleep = |task: &mut Task, expected: u32| {
        let is_outside = is_outside && outside::depends_on("a futex in a file that it did not make");
        let wait = Wait { until, interests: change::SIGNALS, is_outside, futex: Some((shared_key(alias), bits)) };
        let has_died = |word: u32| word & linux::FUTEX_OWNER_DIED != 0;
        sleep(task, wait, &mut |_| {
            guest::read_u32(alias).is_none_or(|word| word != expected && (is_outside || has_died(word) || word == 0))
        })
    };
    match command {
        linux::FUTEX_WAIT | linux::FUTEX_WAIT_BITSET => match guest::read_u32(alias) {
            None => Ok(error(EFAULT)),
            Some(word) if word != value as u32 => Ok(error(EAGAIN)),
            Some(word) => sleep(task, word),
        },
        linux::FUTEX_LOCK_PI | linux::FUTEX_LOCK_PI2 => loop {
            let try_lock = operation & u64::from(linux::FUTEX_PRIVATE_FLAG) | u64::from(linux::FUTEX_TRYLOCK_PI);
            let result = attempt(linux::__NR_futex, [alias, try_lock]);
            // Trying has marked the word as having waiters, so its owner comes here to unlock it.
            match guest::read_u32(alias).filter(|_| result == error(EAGAIN)).map(|word| sleep(task, word)) {
                None => return Ok(result),
                Some(Ok(0)) => {}
                Some(Ok(result)) if result == error(ETIMEDOUT) => return Ok(result),
                Some(_) => return Err(Interrupted::Before),
            }
        },
        linux::FUTEX_WAKE | linux::FUTEX_WAKE_BITSET => {
            let wanted = (value as i32).max(1) as u64;
            let own = wake_shared(alias, wanted as u32, bits);
            let rest = wanted - own as u64;
            Ok(own
                + if rest == 0 { 0 } else { attempt(linux::__NR_futex, [alias, operation, rest, 0, 0, last]).max(0) })
        }
        // Waking all where Linux would move some, or wake them on a condition, is something that any waiter must expect.
        _ => super::real(task, linux::__NR_futex, arguments).map(|result| {
            let aliases = [alias].into_iter().chain((command == linux::FUTEX_WAKE_OP).then_some(second_alias));
            let woken: i64 =
                aliases.filter(|_| !failed(result)).map(|alias| wake_shared(alias, u32::MAX, ANYONE)).sum();
            if matches!(command, linux::FUTEX_UNLOCK_PI | linux::FUTEX_TRYLOCK_PI) { result } else { result + woken }
        }),
    }
}
