//! Sockets.

use linux_raw_sys::general::timespec;

use crate::syscalls::Handler::Write;
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, Size::*, int, long, one};
use crate::syscalls::commands::socket_options;

pub(super) const ROWS: &[Row] = &[
    row!(__NR_socket),
    row!(__NR_socketpair, Out(3, one::<[i32; 2]>())),
    row!(__NR_bind, In(1, Of(int(2)))),
    row!(__NR_listen),
    row!(__NR_connect, In(1, Of(int(2)))),
    row!(__NR_accept, AddressOut(1)),
    row!(__NR_accept4, AddressOut(1)),
    row!(__NR_shutdown),
    row!(__NR_getsockname, AddressOut(1)),
    row!(__NR_getpeername, AddressOut(1)),
    row!(__NR_getsockopt, Chosen(socket_options::get)),
    row!(__NR_setsockopt, Chosen(socket_options::set)),
    row!(__NR_sendto, In(1, Of(long(2))), In(4, Of(int(5)))).by(Write),
    row!(__NR_sendmsg, MessageIn(1)).by(Write),
    row!(__NR_sendmmsg, MessagesIn(1)).by(Write),
    row!(__NR_recvfrom, Received(1, long(2), 3), AddressOut(4)),
    row!(__NR_recvmsg, MessageOut(1)),
    row!(__NR_recvmmsg, MayUpdate(4, one::<timespec>()), MessagesOut(1)),
];
