//! The requests of `ioctl`.
//!
//! Many are answered by each driver or file system in its own way, so most outputs are `InOut`, which is right
//! however much of them is written.

use linux_raw_sys::errno::ENOTTY;
use linux_raw_sys::general::{
    epoll_params, file_clone_range, fsxattr, termio, termios, termios2, timespec, timeval, winsize,
};
use linux_raw_sys::ioctl::*;
use linux_raw_sys::net::{SIOCGSTAMPNS_OLD as SIOCGSTAMPNS, ifreq};

use super::{Command, Commands};
use crate::syscalls::buffer::{Buffer::*, Field, INT, LONG, Size, Size::*, Tail, one};

pub(in crate::syscalls) const IOCTL: Commands =
    Commands { argument: 1, errno: ENOTTY, groups: &[ANY_FILE, TERMINALS, FILE_SYSTEMS, NETWORK, DEVICES] };

const ANY_FILE: &[Command] = commands! {
    FIOCLEX | FIONCLEX => [],
    FIONBIO | FIOASYNC => [In(2, INT)],
    FIONREAD => [Out(2, INT)],
    FIOQSIZE => [Out(2, LONG)],
};

/// A `serial_struct` and a `serial_icounter_struct`.
const SERIAL_SETTINGS: Size = Bytes(72);
const SERIAL_COUNTERS: Size = Bytes(80);

const TERMINALS: &[Command] = commands! {
    TCGETS | TIOCGLCKTRMIOS => [Out(2, one::<termios>())],
    TCSETS | TCSETSW | TCSETSF | TIOCSLCKTRMIOS => [In(2, one::<termios>())],
    TCGETS2 => [Out(2, one::<termios2>())],
    TCSETS2 | TCSETSW2 | TCSETSF2 => [In(2, one::<termios2>())],
    TCGETA => [InOut(2, one::<termio>())],
    TCSETA | TCSETAW | TCSETAF => [In(2, one::<termio>())],
    TIOCGWINSZ => [Out(2, one::<winsize>())],
    TIOCSWINSZ => [In(2, one::<winsize>())],
    TIOCGPGRP | TIOCGSID | TIOCGETD | TIOCGEXCL | TIOCGDEV | TIOCOUTQ => [InOut(2, INT)],
    TIOCGPTN | TIOCGPTLCK | TIOCGPKT | TIOCMGET | TIOCGSOFTCAR | TIOCSERGETLSR => [InOut(2, INT)],
    TIOCSPGRP | TIOCSETD | TIOCSPTLCK | TIOCPKT | TIOCMSET | TIOCMBIS | TIOCMBIC | TIOCSSOFTCAR => [In(2, INT)],
    TIOCSTI => [In(2, Bytes(1))],
    TIOCGSERIAL => [InOut(2, SERIAL_SETTINGS)],
    TIOCSSERIAL => [In(2, SERIAL_SETTINGS)],
    TIOCGICOUNT => [InOut(2, SERIAL_COUNTERS)],
    TCSBRK | TCSBRKP | TIOCSBRK | TIOCCBRK | TCXONC | TCFLSH | TIOCMIWAIT => [],
    TIOCSCTTY | TIOCNOTTY | TIOCEXCL | TIOCNXCL | TIOCCONS | TIOCVHANGUP | TIOCGPTPEER | TIOCSIG => [],
};

/// A `fiemap` and its `fiemap_extent`s.
const EXTENTS: Tail = Tail { header: 32, count: Field { offset: 24, size: 4 }, unit: 56 };

/// A `file_dedupe_range` and its `file_dedupe_range_info`s.
const DUPLICATES: Tail = Tail { header: 24, count: Field { offset: 16, size: 2 }, unit: 32 };

/// `FSLABEL_MAX`.
const LABEL: Size = Bytes(256);

const FILE_SYSTEMS: &[Command] = commands! {
    FIGETBSZ | FIBMAP => [InOut(2, INT)],
    // Declared with a `long`. Most file systems use an `int`, but FUSE goes by the declaration.
    FS_IOC_GETFLAGS | FS_IOC_GETVERSION => [InOutAtMost(2, LONG)],
    FS_IOC_SETFLAGS | FS_IOC_SETVERSION => [In(2, LONG)],
    FS_IOC_FSGETXATTR => [InOut(2, one::<fsxattr>())],
    FS_IOC_FSSETXATTR => [In(2, one::<fsxattr>())],
    FS_IOC_GETFSLABEL => [InOutAtMost(2, LABEL)],
    FS_IOC_FIEMAP => [Flexible(2, EXTENTS)],
    FICLONE => [],
    FICLONERANGE => [In(2, one::<file_clone_range>())],
    FIDEDUPERANGE => [Flexible(2, DUPLICATES)],
};

// From `linux/sockios.h` and `linux/eventpoll.h`; `linux-raw-sys` lacks them.
const SIOCOUTQNSD: u32 = 0x894b;
const SIOCGSKNS: u32 = 0x894c;
const EPIOCSPARAMS: u32 = 0x4008_8a01;
const EPIOCGPARAMS: u32 = 0x8008_8a02;

/// An `arpreq`.
const NEIGHBOUR: Size = Bytes(68);

const NETWORK: &[Command] = commands! {
    SIOCATMARK | SIOCOUTQNSD | SIOCGPGRP | FIOGETOWN => [InOut(2, INT)],
    SIOCSPGRP | FIOSETOWN => [In(2, INT)],
    SIOCGSTAMP | SIOCGSTAMP_NEW => [InOut(2, one::<timeval>())],
    SIOCGSTAMPNS | SIOCGSTAMPNS_NEW => [InOut(2, one::<timespec>())],
    SIOCGSKNS => [],
    SIOCGIFCONF => [Interfaces(2)],
    SIOCGIFNAME | SIOCGIFINDEX | SIOCGIFFLAGS | SIOCGIFPFLAGS | SIOCGIFMETRIC | SIOCGIFMTU | SIOCGIFTXQLEN | SIOCGIFMAP
    | SIOCGIFADDR | SIOCGIFDSTADDR | SIOCGIFBRDADDR | SIOCGIFNETMASK | SIOCGIFHWADDR => [InOut(2, one::<ifreq>())],
    // An IPv6 socket takes the shorter `in6_ifreq` for its addresses.
    SIOCSIFADDR | SIOCDIFADDR | SIOCSIFDSTADDR | SIOCSIFBRDADDR | SIOCSIFNETMASK => [In(2, one::<ifreq>())],
    // The kernel copies the request back after some of these.
    SIOCSIFNAME | SIOCSIFFLAGS | SIOCSIFMETRIC | SIOCSIFMTU | SIOCSIFTXQLEN | SIOCSIFHWADDR | SIOCADDMULTI
    | SIOCDELMULTI => [MayUpdate(2, one::<ifreq>())],
    SIOCGARP => [InOut(2, NEIGHBOUR)],
    SIOCSARP | SIOCDARP => [In(2, NEIGHBOUR)],
};

/// An `rtc_time`.
const CALENDAR_TIME: Size = one::<[i32; 9]>();

const DEVICES: &[Command] = commands! {
    BLKGETSIZE | BLKGETSIZE64 | BLKRAGET | BLKGETDISKSEQ => [InOut(2, LONG)],
    BLKSSZGET | BLKPBSZGET | BLKBSZGET | BLKROGET | BLKIOMIN | BLKIOOPT | BLKALIGNOFF => [InOut(2, INT)],
    BLKFLSBUF => [],
    RNDGETENTCNT => [InOut(2, INT)],
    RTC_RD_TIME => [InOut(2, CALENDAR_TIME)],
    NS_GET_USERNS | NS_GET_PARENT | NS_GET_NSTYPE | INOTIFY_IOC_SETNEXTWD => [],
    NS_GET_OWNER_UID => [InOut(2, INT)],
    TFD_IOC_SET_TICKS => [In(2, LONG)],
    EPIOCGPARAMS => [InOut(2, one::<epoll_params>())],
    EPIOCSPARAMS => [In(2, one::<epoll_params>())],
};
