//! Tells what belongs to the run from what lies outside it.
//!
//! Only a wait for something that the run has made can be skipped, or be called a hang. So the run notes what it makes,
//! and all else is outside. A socket is inside until a stranger is at its other end.

use alloc::format;
use alloc::vec::Vec;

use ditto_format::shared::Text;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::EINPROGRESS;
use linux_raw_sys::{general as linux, net};

use super::waiting::Watched;
use super::{attempt, effects, timers};
use crate::host::guest;
use crate::host::sys::{self, error, failed};
use crate::random::mix;
use crate::schedule::turn::turn;

const IPC_CREAT: u64 = 0o1000;
/// Linux nests epoll sets no deeper.
const MAX_DEPTH: u32 = 5;

#[derive(Clone, Copy)]
pub enum Made {
    /// A pipe, socket or file, by its inode. A mapping does not always show the device that `stat` does.
    File(u64),
    /// A socket that is open to something outside.
    Exposed(u64),
    /// A file that the run has locked.
    Lock(u64),
    Port(u16),
    /// The hash of a Unix socket's name.
    Name(u64),
    Process(u32),
    /// The run has a pidfd of a stranger.
    ForeignPidfd,
    Semaphores(u32),
    Messages(u32),
}

impl Made {
    pub fn file(file: &linux::stat) -> Self {
        Self::File(file.st_ino)
    }

    pub fn lock(descriptor: u64) -> Self {
        Self::Lock(inode(descriptor))
    }

    fn key(self) -> u64 {
        mix(match self {
            Self::File(inode) => [1, inode],
            Self::Exposed(inode) => [2, inode],
            Self::Lock(inode) => [3, inode],
            Self::Port(port) => [4, port.into()],
            Self::Name(hash) => [5, hash],
            Self::Process(pid) => [6, pid.into()],
            Self::ForeignPidfd => [7, 0],
            Self::Semaphores(id) => [8, id.into()],
            Self::Messages(id) => [9, id.into()],
        })
    }

    fn note(self) {
        turn().made.insert(self.key());
    }

    pub fn is_noted(self) -> bool {
        turn().made.contains(self.key())
    }
}

pub fn note_process(pid: u32) {
    Made::Process(pid).note();
}

/// Notes that the run depends on `what`, for the report. Returns true.
pub fn depends_on(what: &str) -> bool {
    if turn().outside.get().bytes().is_empty() {
        turn().outside.set(Text::new(format_args!("{what}")));
    }
    true
}

/// Whether waiting for `made`, which is `what`, is waiting for the outside.
pub fn unless_made(made: Made, what: &str) -> bool {
    !made.is_noted() && depends_on(&format!("{what} that it did not make"))
}

fn inode(descriptor: u64) -> u64 {
    sys::status(descriptor as u32).map_or(0, |file| file.st_ino)
}

pub fn socket_option<T: Default>(socket: u64, level: u32, name: u32) -> Option<T> {
    let (mut value, mut size) = (T::default(), size_of::<T>() as u32);
    let arguments = [socket, level.into(), name.into(), sys::address(&raw mut value), sys::address(&raw mut size)];
    (attempt(linux::__NR_getsockopt, arguments) == 0).then_some(value)
}

/// A `sockaddr`, as long as it says.
struct Address(Vec<u8>);

impl Address {
    fn at(address: u64, length: u64) -> Option<Self> {
        let length = Some(u64::from(length as u32)).filter(|length| address != 0 && (3..=128).contains(length))?;
        (address..address.checked_add(length)?).map(guest::read_staged).collect::<Option<_>>().map(Self)
    }

    /// The result of `getsockname` or `getpeername`.
    fn of(socket: u64, number: u32) -> Option<Self> {
        let (mut bytes, mut size) = ([0_u8; 128], 128_u32);
        let result = attempt(number, [socket, sys::address(&raw mut bytes), sys::address(&raw mut size)]);
        (result == 0).then(|| Self::at(sys::address(&raw const bytes), size.into()))?
    }

    fn family(&self) -> u32 {
        u16::from_le_bytes([self.0[0], self.0[1]]).into()
    }

    fn name(&self) -> Option<Made> {
        let rest = &self.0[2..];
        let path = if rest[0] == 0 { rest } else { rest.split(|&byte| byte == 0).next()? };
        match self.family() {
            net::AF_UNIX => Some(Made::Name(xxhash_rust::xxh3::xxh3_64(path))),
            net::AF_INET | net::AF_INET6 => Some(Made::Port(u16::from_be_bytes(*rest.first_chunk()?))),
            _ => None,
        }
    }

    fn is_inside(&self) -> bool {
        let is_local = match (self.family(), &self.0[..]) {
            (net::AF_INET, [_, _, _, _, 127, ..] | [_, _, _, _, 0, 0, 0, 0, ..]) | (net::AF_UNIX, _) => true,
            (net::AF_INET6, bytes) => bytes
                .get(8..24)
                .and_then(|host| host.try_into().ok())
                .map(u128::from_be_bytes)
                .is_some_and(|host| host <= 1 || host >> 24 == 0xff_ff7f),
            _ => false,
        };
        is_local && self.name().is_some_and(Made::is_noted)
    }
}

fn has_inside_peer(socket: u64) -> bool {
    match socket_option::<[u32; 3]>(socket, net::SOL_SOCKET, net::SO_PEERCRED) {
        Some([pid @ (1..), ..]) => Made::Process(pid).is_noted(),
        _ => Address::of(socket, linux::__NR_getpeername).is_some_and(|peer| peer.is_inside()),
    }
}

fn expose(socket: u64) {
    Made::Exposed(inode(socket)).note();
}

fn note_own_name(socket: u64) {
    Address::of(socket, linux::__NR_getsockname).and_then(|address| address.name()).into_iter().for_each(Made::note);
}

/// Notes what a call has made, or whom it has talked to.
pub fn note_call(number: u32, [first, second, third, fourth, fifth, sixth]: Arguments, result: i64) {
    if failed(result) && (number, result) != (linux::__NR_connect, error(EINPROGRESS)) {
        return;
    }
    let note_open = |descriptor: u64| Made::File(inode(descriptor)).note();
    let note_pair =
        |address| guest::read_staged::<[u32; 2]>(address).into_iter().flatten().for_each(|end| note_open(end.into()));
    let creates = |flags: u64| flags as u32 & linux::O_CREAT != 0;
    let send_to = |address: Option<Address>| {
        if let Some(address) = address {
            note_own_name(first);
            if !address.is_inside() {
                expose(first);
            }
        }
    };
    match number {
        linux::__NR_pipe | linux::__NR_pipe2 => note_pair(first),
        linux::__NR_socketpair => note_pair(fourth),
        linux::__NR_socket if matches!(first as u32, net::AF_UNIX | net::AF_INET | net::AF_INET6) => {
            note_open(result as u64)
        }
        linux::__NR_open | linux::__NR_mq_open if creates(second) => note_open(result as u64),
        linux::__NR_openat if creates(third) => note_open(result as u64),
        linux::__NR_mknod => {
            effects::status_at(linux::AT_FDCWD as u64, first).iter().map(Made::file).for_each(Made::note)
        }
        linux::__NR_mknodat => effects::status_at(first, second).iter().map(Made::file).for_each(Made::note),
        linux::__NR_bind | linux::__NR_listen => note_own_name(first),
        linux::__NR_connect if has_inside_peer(first) => note_own_name(first),
        linux::__NR_connect => send_to(Address::at(second, third)),
        linux::__NR_sendto => send_to(Address::at(fifth, sixth)),
        linux::__NR_sendmsg => {
            send_to(guest::read_staged(second).and_then(|[name, length]: [u64; 2]| Address::at(name, length)))
        }
        linux::__NR_accept | linux::__NR_accept4 if has_inside_peer(result as u64) => note_open(result as u64),
        linux::__NR_accept | linux::__NR_accept4 => expose(first),
        linux::__NR_flock => Made::lock(first).note(),
        linux::__NR_fcntl
            if matches!(second as u32, linux::F_SETLK | linux::F_SETLKW | linux::F_OFD_SETLK | linux::F_OFD_SETLKW) =>
        {
            Made::lock(first).note()
        }
        linux::__NR_pidfd_open if !Made::Process(first as u32).is_noted() => Made::ForeignPidfd.note(),
        linux::__NR_semget if first == 0 || third & IPC_CREAT != 0 => Made::Semaphores(result as u32).note(),
        linux::__NR_msgget if first == 0 || second & IPC_CREAT != 0 => Made::Messages(result as u32).note(),
        _ => {}
    }
}

/// Opens `/proc/thread-self/FOLDER/DESCRIPTOR`.
pub fn open_own(folder: &str, descriptor: u64, flags: u32) -> i64 {
    let path = format!("/proc/thread-self/{folder}/{}\0", descriptor as u32);
    attempt(linux::__NR_open, [sys::address(path.as_ptr()), (flags | linux::O_CLOEXEC).into()])
}

/// All of a file that `descriptor` has just been opened for, which is then closed.
pub fn read_all(descriptor: i64) -> Option<Vec<u8>> {
    (!failed(descriptor)).then_some(())?;
    let (mut text, mut buffer) = (Vec::new(), [0_u8; 4096]);
    while let count @ 1.. =
        attempt(linux::__NR_read, [descriptor as u64, sys::address(&raw mut buffer), buffer.len() as u64])
    {
        text.extend_from_slice(&buffer[..count as usize]);
    }
    sys::close(descriptor as u32);
    Some(text)
}

/// What `/proc` calls the file behind `descriptor`.
fn link(descriptor: u64) -> alloc::string::String {
    let (path, mut name) = (format!("/proc/thread-self/fd/{}\0", descriptor as u32), [0_u8; 100]);
    let length =
        attempt(linux::__NR_readlink, [sys::address(path.as_ptr()), sys::address(&raw mut name), name.len() as u64]);
    alloc::string::String::from_utf8_lossy(&name[..length.max(0) as usize]).into()
}

pub fn is_named_fifo(file: &linux::stat) -> bool {
    let mut ends = [0_u32; 2];
    if failed(attempt(linux::__NR_pipe2, [sys::address(&raw mut ends), linux::O_CLOEXEC.into()])) {
        return true;
    }
    let pipes = sys::status(ends[0]).map(|pipe| pipe.st_dev);
    ends.into_iter().for_each(sys::close);
    pipes != Some(file.st_dev)
}

/// Calls `each` with the descriptors of `watched`, and with the members of an epoll set in place of that.
pub fn each_leaf(watched: &[Watched], each: &mut dyn FnMut(u64)) {
    watched
        .iter()
        .filter_map(|watched| u64::try_from(watched.descriptor).ok())
        .for_each(|descriptor| descend(descriptor, 0, each));
}

fn descend(descriptor: u64, depth: u32, each: &mut dyn FnMut(u64)) {
    let is_anonymous =
        sys::status(descriptor as u32).is_some_and(|file| matches!(file.st_mode & linux::S_IFMT, 0 | linux::S_IFREG));
    let is_set = depth < MAX_DEPTH && is_anonymous && link(descriptor) == "anon_inode:[eventpoll]";
    let Some(text) = is_set.then(|| read_all(open_own("fdinfo", descriptor, linux::O_RDONLY))).flatten() else {
        return each(descriptor);
    };
    let members = text.split(|&byte| byte == b'\n').filter_map(|line| {
        core::str::from_utf8(line.strip_prefix(b"tfd:")?).ok()?.split_whitespace().next()?.parse().ok()
    });
    members.for_each(|member| descend(member, depth + 1, each));
}

/// Whether something outside the run could make one of these descriptors ready.
pub fn has_any(watched: &[Watched]) -> bool {
    let mut any = false;
    each_leaf(watched, &mut |descriptor| any = any || is_outside(descriptor));
    any
}

fn is_outside(descriptor: u64) -> bool {
    let Some(file) = sys::status(descriptor as u32) else { return false };
    let is_own = Made::file(&file).is_noted() && !Made::Exposed(file.st_ino).is_noted() && !turn().made.is_full();
    let what = match file.st_mode & linux::S_IFMT {
        _ if is_own => return false,
        linux::S_IFSOCK => "a socket to another program".into(),
        linux::S_IFIFO => "a pipe that it did not make".into(),
        _ => match &*link(descriptor) {
            "anon_inode:[eventfd]" | "anon_inode:[signalfd]" => return false,
            "anon_inode:[timerfd]" if timers::is_descriptor_timer(descriptor) => return false,
            name if name.contains("pidfd") && !Made::ForeignPidfd.is_noted() => return false,
            "anon_inode:inotify" => "changes to files, which any program could make".into(),
            name => alloc::string::String::from(name),
        },
    };
    depends_on(&format!("{what} (descriptor {descriptor})"))
}
