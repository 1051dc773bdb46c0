use libc::*;

use super::machine::{Machine, attempt, call, compare};

const LOOPBACK: [u8; 16] = [AF_INET as u8, 0, 0, 0, 127, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0];

fn pair(m: &mut Machine, kind: i32) -> [i64; 2] {
    let ends = m.room(8);
    call!(m, SYS_socketpair, AF_UNIX, kind, 0, ends);
    [m.int(ends).into(), m.int(ends + 4).into()]
}

/// A socket on a free port of the loopback interface, and its address.
fn bound(m: &mut Machine, kind: i32) -> (i64, u64) {
    let socket = call!(m, SYS_socket, AF_INET, kind, 0);
    call!(m, SYS_bind, socket, m.data(&LOOPBACK), 16);
    let [address, length] = [m.room(200), m.ints(&[200])];
    call!(m, SYS_getsockname, socket, address, length);
    assert_eq!(m.int(length), 16);
    (socket, address)
}

/// The words of an `mmsghdr` with one piece.
fn message(m: &mut Machine, name: [u64; 2], data: [u64; 2], control: [u64; 2]) -> [u64; 8] {
    [name[0], name[1], m.words(&data), 1, control[0], control[1], 0, 0]
}

#[test]
fn streams() {
    compare(|m| {
        let (listener, address) = bound(m, SOCK_STREAM);
        call!(m, SYS_listen, listener, 1);
        let client = call!(m, SYS_socket, AF_INET, SOCK_STREAM, 0);
        call!(m, SYS_connect, client, address, 16);
        let short = m.ints(&[6]);
        let server = call!(m, SYS_accept4, listener, m.room(100), short, 0);
        assert_eq!(m.int(short), 16);
        call!(m, SYS_getpeername, server, m.room(100), m.ints(&[100]));

        m.send(client, b"discarded, kept");
        assert_eq!(call!(m, SYS_recvfrom, server, m.room(100), 11, MSG_TRUNC | MSG_WAITALL, 0, 0), 11);
        let [data, length] = [m.room(100), m.ints(&[100])];
        assert_eq!(call!(m, SYS_recvfrom, server, data, 100, 0, m.room(100), length), 4);
        assert_eq!((m.int(length), &*m.bytes(data, 4)), (0, &b"kept"[..]));
        call!(m, SYS_getsockopt, server, SOL_TCP, TCP_INFO, m.room(1000), m.ints(&[1000]));
        m.close(&[listener, client, server]);
    });
}

#[test]
fn datagrams_that_do_not_fit() {
    compare(|m| {
        let (socket, address) = bound(m, SOCK_DGRAM);
        call!(m, SYS_sendto, socket, m.data(b"0123456789"), 10, 0, address, 16);
        assert_eq!(call!(m, SYS_recvfrom, socket, 0, 0, MSG_PEEK | MSG_TRUNC, 0, 0), 10);
        assert_eq!(
            call!(m, SYS_recvfrom, socket, m.room(100), 4, MSG_PEEK | MSG_TRUNC, m.room(100), m.ints(&[100])),
            10
        );
        let [name, data] = [m.room(100), m.room(100)];
        let header = message(m, [name, 3], [data, 4], [0, 0]);
        let header = m.words(&header);
        assert_eq!(call!(m, SYS_recvmsg, socket, header, 0), 4);
        assert_eq!([m.int(header + 8), m.int(header + 48)], [16, MSG_TRUNC]);
        m.close(&[socket]);
    });
}

#[test]
fn ancillary_data() {
    compare(|m| {
        let ([sender, receiver], file) = (pair(m, SOCK_STREAM), m.file(b"passed"));
        call!(m, SYS_setsockopt, receiver, SOL_SOCKET, SO_PASSCRED, m.ints(&[1]), 4);
        let [data, rights] = [m.data(b"hello"), m.ints(&[20, 0, SOL_SOCKET, SCM_RIGHTS, file as i32, 0])];
        let header = message(m, [0, 0], [data, 5], [rights, 24]);
        call!(m, SYS_sendmsg, sender, m.words(&header), 0);

        let [data, control] = [m.room(100), m.room(200)];
        let fields = message(m, [0, 77], [data, 100], [control, 200]);
        let header = m.words(&fields);
        assert_eq!(call!(m, SYS_recvmsg, receiver, header, 0), 5);
        let after: Vec<_> = (0..6).map(|index| m.word(header + 8 * index)).collect();
        assert_eq!(after, [0, 77, fields[2], 1, control, 32 + 24]);
        let passed = m.int(control + 32 + 16).into();
        assert_eq!(call!(m, SYS_read, passed, m.room(100), 100), 6);
        m.close(&[sender, receiver, file, passed]);
    });
}

#[test]
fn batches_of_messages() {
    compare(|m| {
        let [sender, receiver] = pair(m, SOCK_DGRAM);
        let texts = [[m.data(b"one"), 3], [m.data(b"three"), 5]];
        let sent = texts.map(|data| message(m, [0, 0], data, [0, 0]));
        let sent = m.words(sent.as_flattened());
        assert_eq!(call!(m, SYS_sendmmsg, sender, sent, 2, 0), 2);
        assert_eq!([m.int(sent + 56), m.int(sent + 64 + 56)], [3, 5]);

        let buffers = [m.room(50), m.room(50), m.room(50)];
        let headers = buffers.map(|data| {
            let [name, control] = [m.room(50), m.room(50)];
            message(m, [name, 50], [data, 50], [control, 50])
        });
        let [headers, timeout] = [m.words(headers.as_flattened()), m.words(&[1000, 0])];
        assert_eq!(call!(m, SYS_recvmmsg, receiver, headers, 3, MSG_DONTWAIT, timeout), 2);
        assert_eq!([0, 1, 2].map(|index| m.int(headers + 64 * index + 56)), [3, 5, 0]);
        assert_eq!([0, 1, 2].map(|index| m.int(headers + 64 * index + 40)), [0, 0, 50]);
        assert_eq!(m.bytes(buffers[1], 5), b"three");
        assert!(m.word(timeout) < 1000);
        m.close(&[sender, receiver]);
    });
}

#[test]
fn options() {
    const ACCEPT_ALL: u64 = 0xffff_ffff_0000_0006;
    const SO_PEERGROUPS: i32 = 59;
    compare(|m| {
        let [socket, peer] = pair(m, SOCK_DGRAM);
        let length = m.ints(&[100]);
        call!(m, SYS_getsockopt, socket, SOL_SOCKET, SO_PEERCRED, m.room(100), length);
        assert_eq!(m.int(length), 12);
        attempt!(m, SYS_getsockopt, socket, SOL_SOCKET, SO_PEERGROUPS, 0, m.ints(&[0]));

        // A length far beyond the buffer is a common bug, and harmless.
        let (last, length) = (m.end() - 4, m.ints(&[30_000]));
        call!(m, SYS_getsockopt, socket, SOL_SOCKET, SO_TYPE, last, length);
        assert_eq!([m.int(last), m.int(length)], [SOCK_DGRAM, 4]);

        let program = m.words(&[ACCEPT_ALL, ACCEPT_ALL]);
        call!(m, SYS_setsockopt, socket, SOL_SOCKET, SO_ATTACH_FILTER, m.words(&[2, program]), 16);
        let copy = m.room(100);
        call!(m, SYS_getsockopt, socket, SOL_SOCKET, SO_GET_FILTER, copy, m.ints(&[2]));
        assert_eq!(m.word(copy + 8), ACCEPT_ALL);
        m.close(&[socket, peer]);
    });
}

#[test]
fn interfaces() {
    compare(|m| {
        let socket = call!(m, SYS_socket, AF_INET, SOCK_DGRAM, 0);
        let sizing = m.words(&[0, 0]);
        call!(m, SYS_ioctl, socket, SIOCGIFCONF, sizing);
        assert!(m.int(sizing) >= 40);
        let array = m.room(100);
        let list = m.words(&[79, array]);
        call!(m, SYS_ioctl, socket, SIOCGIFCONF, list);
        assert_eq!([m.word(list), m.word(list + 8)], [40, array]);
        for request in [SIOCGIFINDEX, SIOCGIFFLAGS, SIOCGIFMTU, SIOCGIFADDR, SIOCGIFHWADDR, SIOCGIFMAP] {
            let interface = m.room(100);
            m.bytes(interface, 3).copy_from_slice(b"lo\0");
            call!(m, SYS_ioctl, socket, request, interface);
        }
        m.close(&[socket]);
    });
}

#[test]
fn the_length_of_an_address_can_be_had_without_the_address() {
    compare(|m| {
        let ((socket, _), length) = (bound(m, SOCK_DGRAM), m.ints(&[0]));
        call!(m, SYS_getsockname, socket, 0, length);
        assert_eq!(m.int(length), 16);
        attempt!(m, SYS_getsockname, socket, m.room(16), 0);
        m.close(&[socket]);
    });
}
