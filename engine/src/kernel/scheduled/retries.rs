//! The other calls that wait: for a child, a signal, a lock, a message, or the other end of a FIFO.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::Nanos;
use ditto_format::shared::turn::change;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::{EACCES, EAGAIN, EDEADLK, EINTR, ENOMSG, ENXIO, ETIMEDOUT};
use linux_raw_sys::general as linux;

use super::outside::{self, Made};
use super::waiting::{self, Awaited, Unfinished, Waiting, Watched, is_any_ready};
use super::{attempt, effects};
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::kernel::Outcome;
use crate::machine::signals::Interrupted;
use crate::schedule::turn::turn;
use crate::task::{Task, turns};

const IPC_NOWAIT: u64 = 0o4000;
const RESTARTS: Outcome = Err(Interrupted::During);
const FAILS: Outcome = Ok(error(EINTR));

fn on(changes: u32) -> Awaited {
    Awaited::Change { changes, is_outside: false }
}

fn on_locks(made: Made, what: &str) -> Awaited {
    Awaited::Change { changes: change::LOCKS, is_outside: outside::unless_made(made, what) }
}

/// Makes the call until its result is none of `busy`. At the deadline that is the first of those.
fn retry(
    task: &mut Task,
    mut waiting: Waiting,
    (number, arguments): (u32, Arguments),
    busy: &[i64],
    signalled: Outcome,
) -> Outcome {
    let try_once = |_: &mut Task| {
        let mut zero = [0; 2];
        Some(attempt(number, waiting::without_waiting(number, arguments, &mut zero)))
            .filter(|result| !busy.contains(result))
    };
    waiting
        .until(task, try_once)
        .or_else(|why| if matches!(why, Unfinished::TimedOut) { Ok(busy[0]) } else { signalled })
}

pub fn call(task: &mut Task, number: u32, arguments: Arguments) -> Option<Outcome> {
    let [first, second, third, fourth, fifth, _] = arguments;
    let with = |index: usize, flag: u64| {
        let mut changed = arguments;
        changed[index] |= flag;
        (changed != arguments).then_some((number, changed))
    };
    let forever = |awaited| Waiting::new(Nanos::NEVER, awaited);
    Some(match number {
        linux::__NR_pause | linux::__NR_rt_sigsuspend => {
            let mask = if number == linux::__NR_pause {
                None
            } else {
                Some(guest::read_staged(first).filter(|_| second == 8)?)
            };
            let _ = Waiting { mask, ..forever(Awaited::Nothing) }.until(task, |_| None::<()>);
            FAILS
        }
        linux::__NR_rt_sigtimedwait => {
            let wanted = guest::read_staged::<u64>(first)?;
            // The wanted signals are blocked meanwhile, so that they stay pending for the thread to take.
            let mask = Some(waiting::kernel_mask() | wanted);
            let waiting = Waiting {
                deadline: waiting::deadline(task, number, &arguments)?,
                awaited: Awaited::Signals(wanted),
                mask,
            };
            retry(task, waiting, (number, arguments), &[error(EAGAIN)], FAILS)
        }
        linux::__NR_wait4 => retry(task, forever(on(change::SIGNALS)), with(2, linux::WNOHANG.into())?, &[0], RESTARTS),
        linux::__NR_waitid if fourth as u32 & linux::WNOHANG == 0 => {
            let mut own = [0_u64; 16];
            let info = if third == 0 { sys::address(&raw mut own) } else { third };
            let try_once = |_: &mut Task| {
                let result = attempt(number, [first, second, info, fourth | u64::from(linux::WNOHANG), fifth]);
                (result != 0 || guest::read_staged::<u32>(info) != Some(0)).then_some(result)
            };
            // A pidfd can ask for no waiting by itself.
            let is_impatient = first as u32 == linux::P_PIDFD
                && attempt(linux::__NR_fcntl, [second, linux::F_GETFL.into()]) as u32 & linux::O_NONBLOCK != 0;
            (!is_impatient).then_some(())?;
            forever(on(change::SIGNALS)).until(task, try_once).or(RESTARTS)
        }
        linux::__NR_flock => {
            let call = with(1, linux::LOCK_NB.into())?;
            Some(attempt(number, call.1)).filter(|&result| result != error(EAGAIN)).map_or_else(
                || retry(task, forever(on_locks(Made::lock(first), "a file lock")), call, &[error(EAGAIN)], RESTARTS),
                Ok,
            )
        }
        linux::__NR_fcntl if matches!(second as u32, linux::F_SETLKW | linux::F_OFD_SETLKW) => {
            lock_record(task, arguments)
        }
        linux::__NR_semop | linux::__NR_semtimedop => {
            let flags = |index: u64| guest::read_staged::<u16>(second.wrapping_add(6 * index + 4));
            (0..u64::from(third as u32).min(1024))
                .all(|index| flags(index).is_some_and(|flags| u64::from(flags) & IPC_NOWAIT == 0))
                .then_some(())?;
            let awaited = on_locks(Made::Semaphores(first as u32), "a System V semaphore");
            let waiting = Waiting::new(waiting::deadline(task, number, &arguments)?, awaited);
            retry(task, waiting, (linux::__NR_semtimedop, arguments), &[error(EAGAIN)], FAILS)
        }
        linux::__NR_msgsnd | linux::__NR_msgrcv => {
            let (call, busy) = if number == linux::__NR_msgsnd {
                (with(3, IPC_NOWAIT)?, EAGAIN)
            } else {
                (with(4, IPC_NOWAIT)?, ENOMSG)
            };
            retry(
                task,
                forever(on_locks(Made::Messages(first as u32), "a System V message queue")),
                call,
                &[error(busy)],
                FAILS,
            )
        }
        linux::__NR_mq_timedsend | linux::__NR_mq_timedreceive => {
            let events = if number == linux::__NR_mq_timedsend { linux::POLLOUT } else { linux::POLLIN };
            let awaited = Awaited::Descriptors([Watched::new(first, events)].into());
            let waiting = Waiting::new(waiting::deadline(task, number, &arguments)?, awaited);
            retry(task, waiting, (number, arguments), &[error(ETIMEDOUT)], RESTARTS)
        }
        linux::__NR_open => open_fifo(task, [linux::AT_FDCWD as u64, first, second, third])?,
        linux::__NR_openat => open_fifo(task, [first, second, third, fourth])?,
        _ => return None,
    })
}

/// Linux refuses a record lock whose wait would close a cycle of processes, but it cannot see the waits made here.
fn lock_record(task: &mut Task, [descriptor, command, lock_at, ..]: Arguments) -> Outcome {
    let (member, is_classic) = (turns::member(task), command as u32 == linux::F_SETLKW);
    let try_once = |_: &mut Task| {
        let command = if is_classic { linux::F_SETLK } else { linux::F_OFD_SETLK };
        let result = attempt(linux::__NR_fcntl, [descriptor, command.into(), lock_at]);
        if result != error(EAGAIN) && result != error(EACCES) {
            return Some(result);
        }
        let mut lock = guest::read_staged::<[u64; 4]>(lock_at).filter(|_| is_classic)?;
        attempt(linux::__NR_fcntl, [descriptor, linux::F_GETLK.into(), sys::address(&raw mut lock)]);
        member.lock_owner.set(lock[3] as u32);
        let owners = core::iter::successors(Some(lock[3] as u32), |&pid| {
            turn()
                .members()
                .iter()
                .find(|other| other.is_of(pid) && other.lock_owner.get() != 0)
                .map(|other| other.lock_owner.get())
        });
        owners.take(turn().members().len()).any(|pid| pid == member.pid.load(Relaxed)).then_some(error(EDEADLK))
    };
    let outcome = try_once(task).map_or_else(
        || {
            Waiting::new(Nanos::NEVER, on_locks(Made::lock(descriptor), "a file lock"))
                .until(task, try_once)
                .or(RESTARTS)
        },
        Ok,
    );
    member.lock_owner.set(0);
    outcome
}

/// Opens a FIFO without blocking, and waits for its other end. The description is new, so nobody sees its flags change.
fn open_fifo(task: &mut Task, [folder, path, flags, mode]: [u64; 4]) -> Option<Outcome> {
    let access = flags as u32 & linux::O_ACCMODE;
    (flags as u32 & (linux::O_NONBLOCK | linux::O_PATH | linux::O_DIRECTORY | linux::O_EXCL) == 0
        && access < linux::O_RDWR)
        .then_some(())?;
    let file = effects::status_at(folder, path).filter(|file| file.st_mode & linux::S_IFMT == linux::S_IFIFO)?;
    let open = || attempt(linux::__NR_openat, [folder, path, flags | u64::from(linux::O_NONBLOCK), mode]);
    let mut descriptor = open();
    // A pipe that is opened by way of `/proc` waits for nobody.
    let is_named = outside::is_named_fifo(&file);
    turns::announce(task, change::STREAMS);
    let has_other_end = |_: &mut Task| match access {
        linux::O_WRONLY if descriptor == error(ENXIO) => {
            descriptor = open();
            (descriptor != error(ENXIO)).then_some(())
        }
        // An empty FIFO reads as ended for as long as it has no writer.
        linux::O_RDONLY if is_named && !failed(descriptor) => {
            (is_any_ready(&mut [Watched::new(descriptor as u64, linux::POLLIN)])
                || attempt(linux::__NR_read, [descriptor as u64, sys::address([0_u8].as_mut_ptr()), 1]) != 0)
                .then_some(())
        }
        _ => Some(()),
    };
    let is_outside = is_named && outside::unless_made(Made::file(&file), "a FIFO");
    let waited =
        Waiting::new(Nanos::NEVER, Awaited::Change { changes: change::STREAMS, is_outside }).until(task, has_other_end);
    if !failed(descriptor) {
        attempt(linux::__NR_fcntl, [descriptor as u64, linux::F_SETFL.into(), flags]);
        if waited.is_err() {
            sys::close(descriptor as u32);
        }
    }
    Some(waited.map(|()| descriptor).or(RESTARTS))
}
