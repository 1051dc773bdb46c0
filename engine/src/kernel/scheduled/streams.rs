//! Reading and writing pipes, sockets and the like.
//!
//! A read waits until `poll` says that it would not block, and is then made as it is. A write can block halfway, so it
//! goes out piece by piece, and so does a read with `MSG_WAITALL`.

use alloc::vec::Vec;

use ditto_format::Nanos;
use ditto_format::shared::turn::change;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::{EAGAIN, EINTR, EOPNOTSUPP};
use linux_raw_sys::{general as linux, net};

use super::outside::{self, socket_option};
use super::waiting::{Awaited, Unfinished, Waiting, Watched, duration, is_any_ready};
use super::{attempt, real, timers};
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::kernel::Outcome;
use crate::machine::signals::Interrupted;
use crate::schedule::turn::clock;
use crate::task::{Task, turns};

const SIOCOUTQNSD: u64 = 0x894b;
const MAX_PIECES: u64 = 1024;

/// A `msghdr`.
type Message = [u64; 7];

/// What is left of a call's buffers, as `iovec`s.
pub struct Pieces(pub Vec<[u64; 2]>);

impl Pieces {
    pub fn of(number: u32, [_, second, third, ..]: Arguments) -> Option<Self> {
        let (vector, count) = match number {
            linux::__NR_read | linux::__NR_pread64 | linux::__NR_write | linux::__NR_recvfrom | linux::__NR_sendto => {
                return Some(Self([[second, third]].into()));
            }
            linux::__NR_recvmsg | linux::__NR_sendmsg => {
                guest::read_staged::<Message>(second).map(|header| (header[2], header[3]))?
            }
            _ => (second, third),
        };
        (count <= MAX_PIECES).then_some(())?;
        (0..count).map(|index| guest::read_staged(vector.wrapping_add(16 * index))).collect::<Option<_>>().map(Self)
    }

    fn length(&self) -> u64 {
        self.0.iter().fold(0, |sum, [_, length]| length.saturating_add(sum))
    }

    fn advance(&mut self, mut count: u64) {
        for [start, length] in &mut self.0 {
            let step = count.min(*length);
            (*start, *length, count) = (*start + step, *length - step, count - step);
        }
    }

    fn vector(&self) -> [u64; 2] {
        [sys::address(self.0.as_ptr()), self.0.len() as u64]
    }

    /// Sends or receives them on a socket.
    fn exchange(&self, number: u32, socket: u64, flags: u64) -> i64 {
        let [vector, count] = self.vector();
        let mut message: Message = [0, 0, vector, count, 0, 0, 0];
        attempt(number, [socket, sys::address(&raw mut message), flags | u64::from(net::MSG_DONTWAIT)])
    }
}

pub fn call(task: &mut Task, number: u32, arguments: Arguments) -> Option<Outcome> {
    let [first, second, third, fourth, _, sixth] = arguments;
    let at_offset = fourth as i64 != -1;
    match number {
        linux::__NR_read | linux::__NR_readv => receive(task, number, arguments, None),
        linux::__NR_preadv2 if !at_offset && sixth == 0 => receive(task, number, arguments, None),
        linux::__NR_recvfrom => receive(task, number, arguments, Some(3)),
        linux::__NR_recvmsg => receive(task, number, arguments, Some(2)),
        linux::__NR_write | linux::__NR_writev => send(task, number, arguments, None),
        linux::__NR_pwritev2 if !at_offset && sixth == 0 => send(task, linux::__NR_writev, arguments, None),
        linux::__NR_sendto => send(task, number, arguments, Some(3)),
        linux::__NR_sendmsg => send(task, number, arguments, Some(2)),
        linux::__NR_accept | linux::__NR_accept4 if is_listening(first) => {
            when_ready(task, number, arguments, [(first, linux::POLLIN)])
        }
        linux::__NR_recvmmsg | linux::__NR_sendmmsg if fourth as u32 & net::MSG_DONTWAIT == 0 => {
            let events = if number == linux::__NR_recvmmsg { linux::POLLIN } else { linux::POLLOUT };
            when_ready(task, number, arguments, [(first, events)])
        }
        linux::__NR_sendfile => when_ready(task, number, arguments, [(second, linux::POLLIN), (first, linux::POLLOUT)]),
        linux::__NR_splice if sixth as u32 & linux::SPLICE_F_NONBLOCK == 0 => {
            when_ready(task, number, arguments, [(first, linux::POLLIN), (third, linux::POLLOUT)])
        }
        linux::__NR_tee if fourth as u32 & linux::SPLICE_F_NONBLOCK == 0 => {
            when_ready(task, number, arguments, [(first, linux::POLLIN), (second, linux::POLLOUT)])
        }
        _ => None,
    }
}

fn kind_of(descriptor: u64) -> Option<u32> {
    sys::status(descriptor as u32).map(|file| file.st_mode & linux::S_IFMT)
}

fn is_listening(socket: u64) -> bool {
    socket_option::<u32>(socket, net::SOL_SOCKET, net::SO_ACCEPTCONN) == Some(1)
}

/// Whether a call that needs `events` can block on `descriptor`, rather than fail.
fn can_block(descriptor: u64, events: u32) -> bool {
    let flags = attempt(linux::__NR_fcntl, [descriptor, linux::F_GETFL.into()]);
    let other_way = if events == linux::POLLIN { linux::O_WRONLY } else { linux::O_RDONLY };
    !failed(flags)
        && flags as u32 & (linux::O_NONBLOCK | linux::O_PATH) == 0
        && flags as u32 & linux::O_ACCMODE != other_way
}

/// A wait for one descriptor, which a socket's own time limit ends.
fn waiting_for(descriptor: u64, events: u32) -> Waiting {
    let option = if events == linux::POLLIN { net::SO_RCVTIMEO_OLD } else { net::SO_SNDTIMEO_OLD };
    let limit = socket_option(descriptor, net::SOL_SOCKET, option).and_then(|limit| duration(limit, 1000));
    let deadline = limit.filter(|&limit| limit != Nanos(0)).map_or(Nanos::NEVER, |limit| clock::now().after(limit));
    Waiting::new(deadline, Awaited::Descriptors([Watched::new(descriptor, events)].into()))
}

/// The outcome of a call that has moved `done` bytes, and then stopped waiting.
fn cut_short(waiting: &Waiting, why: Unfinished, done: i64) -> Outcome {
    match why {
        _ if done > 0 => Ok(done),
        Unfinished::TimedOut => Ok(error(EAGAIN)),
        // A call with a time limit is never restarted.
        Unfinished::Signalled if waiting.deadline != Nanos::NEVER => Ok(error(EINTR)),
        Unfinished::Signalled => Err(Interrupted::During),
    }
}

/// Makes the real call once all of `needs` are ready at once.
fn when_ready<const N: usize>(
    task: &mut Task,
    number: u32,
    arguments: Arguments,
    needs: [(u64, u32); N],
) -> Option<Outcome> {
    let is_ready = |&(descriptor, events): &(u64, u32)| is_any_ready(&mut [Watched::new(descriptor, events)]);
    while let Some(need @ (descriptor, events)) =
        needs.into_iter().find(|need| !is_ready(need) && can_block(need.0, need.1))
    {
        let mut waiting = waiting_for(descriptor, events);
        if let Err(why) = waiting.until(task, |_| is_ready(&need).then_some(())) {
            return Some(cut_short(&waiting, why, 0));
        }
    }
    Some(real(task, number, arguments))
}

/// `flags_at` is the argument with the `MSG_` flags, if the call has any.
fn receive(task: &mut Task, number: u32, mut arguments: Arguments, flags_at: Option<usize>) -> Option<Outcome> {
    let (descriptor, flags) = (arguments[0], flags_at.map_or(0, |index| arguments[index] as u32));
    let kind = kind_of(descriptor).filter(|&kind| !matches!(kind, linux::S_IFDIR | linux::S_IFBLK))?;
    let mut pieces = Pieces::of(number, arguments)?;
    if kind == 0 {
        timers::update_descriptors(&[Watched::new(descriptor, linux::POLLIN)]);
    }
    let fails_at_once = match kind {
        linux::S_IFSOCK => flags_at.is_none() && pieces.length() == 0 || is_listening(descriptor),
        // Event descriptors give nothing smaller than a word.
        0 => flags_at.is_some() || pieces.length() < 8,
        _ => flags_at.is_some() || pieces.length() == 0,
    };
    if fails_at_once || flags & (net::MSG_DONTWAIT | net::MSG_OOB | net::MSG_ERRQUEUE) != 0 {
        return None;
    }
    let is_stream = || socket_option(descriptor, net::SOL_SOCKET, net::SO_TYPE) == Some(net::SOCK_STREAM);
    let wants_all = flags & (net::MSG_WAITALL | net::MSG_PEEK) == net::MSG_WAITALL
        && is_stream()
        && can_block(descriptor, linux::POLLIN);
    if let Some(index) = flags_at.filter(|_| wants_all) {
        arguments[index] &= !u64::from(net::MSG_WAITALL);
    }
    let first = when_ready(task, number, arguments, [(descriptor, linux::POLLIN)])?;
    let (Ok(mut done @ 1..), true) = (first, wants_all) else { return Some(first) };
    let (mut waiting, mut step) = (waiting_for(descriptor, linux::POLLIN), done);
    loop {
        pieces.advance(step as u64);
        if pieces.length() == 0 {
            return Some(Ok(done));
        }
        turns::announce(task, change::STREAMS);
        let receive = |_: &mut Task| {
            Some(pieces.exchange(linux::__NR_recvmsg, descriptor, 0)).filter(|&result| result != error(EAGAIN))
        };
        match waiting.until(task, receive) {
            Ok(count @ 1..) => (done, step) = (done + count, count),
            _ => return Some(Ok(done)),
        }
    }
}

fn send(task: &mut Task, number: u32, mut arguments: Arguments, flags_at: Option<usize>) -> Option<Outcome> {
    let (descriptor, flags) = (arguments[0], flags_at.map_or(0, |index| arguments[index]));
    let is_socket = match kind_of(descriptor)? {
        linux::S_IFSOCK => true,
        linux::S_IFIFO if flags_at.is_none() => false,
        linux::S_IFREG | linux::S_IFBLK => return None,
        _ => return when_ready(task, number, arguments, [(descriptor, linux::POLLOUT)]),
    };
    if flags as u32 & net::MSG_DONTWAIT != 0 || !can_block(descriptor, linux::POLLOUT) {
        return Some(real(task, number, arguments).inspect(|_| push(descriptor)));
    }
    let (mut pieces, mut done, mut waiting) =
        (Pieces::of(number, arguments)?, 0, waiting_for(descriptor, linux::POLLOUT));
    flags_at.into_iter().for_each(|index| arguments[index] |= u64::from(net::MSG_DONTWAIT));
    loop {
        let send = |_: &mut Task| {
            let result = match is_socket {
                // The address and the control data go with the first piece.
                true if done == 0 && flags_at.is_some() => attempt(number, arguments),
                true => pieces.exchange(
                    linux::__NR_sendmsg,
                    descriptor,
                    flags | if done > 0 { net::MSG_NOSIGNAL.into() } else { 0 },
                ),
                false => write_to_pipe(descriptor, &pieces),
            };
            Some(result).filter(|&result| result != error(EAGAIN))
        };
        match waiting.until(task, send) {
            Ok(count @ 1..) => {
                done += count;
                pieces.advance(count as u64);
            }
            Ok(result) if result == error(EOPNOTSUPP) && !is_socket => {
                let [vector, count] = pieces.vector();
                let rest = real(task, linux::__NR_writev, [descriptor, vector, count, 0, 0, 0]);
                return Some(if done > 0 { Ok(done + rest.unwrap_or(0).max(0)) } else { rest });
            }
            Ok(result) => return Some(Ok(if done > 0 { done } else { result })),
            Err(why) => return Some(cut_short(&waiting, why, done)),
        }
        if is_socket {
            push(descriptor);
        }
        if pieces.length() == 0 {
            return Some(Ok(done));
        }
        turns::announce(task, change::STREAMS);
    }
}

/// Writes what fits. Where Linux has no flag for that, the pipe is opened once more, so that its own flags stay.
fn write_to_pipe(descriptor: u64, pieces: &Pieces) -> i64 {
    let [vector, count] = pieces.vector();
    let result = attempt(linux::__NR_pwritev2, [descriptor, vector, count, u64::MAX, 0, linux::RWF_NOWAIT.into()]);
    if result != error(EOPNOTSUPP) {
        return result;
    }
    let again = outside::open_own("fd", descriptor, linux::O_WRONLY | linux::O_NONBLOCK);
    if failed(again) {
        return result;
    }
    let packets = attempt(linux::__NR_fcntl, [descriptor, linux::F_GETFL.into()]) as u32 & linux::O_DIRECT;
    attempt(linux::__NR_fcntl, [again as u64, linux::F_SETFL.into(), (packets | linux::O_NONBLOCK).into()]);
    let result = attempt(linux::__NR_writev, [again as u64, vector, count]);
    sys::close(again as u32);
    result
}

/// Sends what TCP is holding back for a later write, since the real time that it would wait does not pass in the run.
fn push(socket: u64) {
    let has_unsent = || {
        let mut count = 0_u32;
        attempt(linux::__NR_ioctl, [socket, SIOCOUTQNSD, sys::address(&raw mut count)]) == 0 && count > 0
    };
    let tcp = net::IPPROTO_TCP as u32;
    let Some(is_eager) = socket_option::<u32>(socket, tcp, net::TCP_NODELAY).filter(|_| has_unsent()) else { return };
    for value in [1, is_eager] {
        attempt(linux::__NR_setsockopt, [socket, tcp.into(), net::TCP_NODELAY.into(), sys::address(&value), 4]);
    }
    if has_unsent() {
        clock::note_data_in_flight();
    }
}
