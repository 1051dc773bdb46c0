use libc::*;

use super::machine::{Machine, attempt, call, catch, compare};
use crate::syscalls::{Staging, lookup};

/// A set of 1024 descriptors that holds one.
fn descriptor_set(m: &mut Machine, descriptor: i64) -> u64 {
    let mut words = [0; 16];
    words[descriptor as usize / 64] = 1 << (descriptor % 64);
    m.words(&words)
}

#[test]
fn select_clears_what_is_not_ready() {
    compare(|m| {
        let [reader, writer] = m.pipe();
        let mask = m.words(&[0]);
        for number in [SYS_select, SYS_pselect6] {
            let [readable, writable] = [reader, writer].map(|end| descriptor_set(m, end));
            let [timeout, mask] = [m.words(&[1000, 0]), m.words(&[mask, 8])];
            assert_eq!(m.call(number, &[1024, readable, writable, 0, timeout, mask]), 1);
            assert_eq!(m.bytes(readable, 128), [0; 128]);
            assert_ne!(m.bytes(writable, 128), [0; 128]);
        }
        // A count far beyond the set, and a timeout in read-only memory.
        assert_eq!(call!(m, SYS_select, 1i32 << 30, descriptor_set(m, reader), 0, 0, m.end()), 0);
        m.close(&[reader, writer]);
    });
}

#[test]
fn poll_writes_only_the_events_that_changed() {
    let m = &mut Machine::staged_only();
    let [reader, writer] = m.pipe();
    let set = m.ints(&[reader as i32, POLLIN.into(), writer as i32, POLLOUT.into()]);
    let mut staging = Staging::default();
    let arguments = staging.prepare(lookup(SYS_poll as u64).unwrap(), [set, 2, 0, 0, 0, 0], &mut **m).unwrap();
    let mut writes = Vec::new();
    staging.finish(super::machine::system_call(SYS_poll, arguments), |at, bytes| writes.push((at, bytes.to_vec())));
    assert_eq!(writes, [(set + 14, POLLOUT.to_le_bytes().to_vec())]);
    m.close(&[reader, writer]);
}

#[test]
fn poll_and_epoll() {
    compare(|m| {
        let [reader, writer] = m.pipe();
        let set = m.ints(&[reader as i32, -1 << 16 | i32::from(POLLIN), writer as i32, POLLOUT.into()]);
        let mask = m.words(&[0]);
        assert_eq!(call!(m, SYS_ppoll, set, 2, m.words(&[1, 0]), mask, 8), 1);
        assert_eq!([m.int(set + 4) >> 16, m.int(set + 12) >> 16], [0, POLLOUT.into()]);

        let epoll = call!(m, SYS_epoll_create1, 0);
        call!(m, SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, writer, m.ints(&[EPOLLOUT, 7, 8]));
        let events = m.room(120);
        assert_eq!(call!(m, SYS_epoll_wait, epoll, events, 10, 0), 1);
        assert_eq!([0, 4, 8].map(|offset| m.int(events + offset)), [EPOLLOUT, 7, 8]);
        call!(m, SYS_epoll_pwait, epoll, m.room(120), 10, 0, mask, 8);
        attempt!(m, SYS_epoll_pwait2, epoll, m.room(120), 10, m.words(&[0, 0]), mask, 8);
        m.close(&[reader, writer, epoll]);
    });
}

#[test]
fn interrupted_waits_write_the_time_left() {
    catch(SIGUSR1);
    compare(|m| {
        let thread = call!(m, SYS_gettid) as i32;
        let mut event = [0; 16];
        event[2..5].copy_from_slice(&[SIGUSR1, SIGEV_THREAD_ID, thread]);
        let timer = m.room(50);
        call!(m, SYS_timer_create, CLOCK_MONOTONIC, m.ints(&event), timer);
        let timer = m.int(timer);
        // It repeats, so a signal that comes before a wait begins does no harm.
        call!(m, SYS_timer_settime, timer, 0, m.words(&[0, 2_000_000, 0, 2_000_000]), m.room(50));
        call!(m, SYS_timer_gettime, timer, m.room(50));

        let interrupted = -i64::from(EINTR);
        let [long, left] = [m.words(&[1000, 0]), m.room(50)];
        assert_eq!(attempt!(m, SYS_nanosleep, long, left), interrupted);
        assert!((1..=1000).contains(&m.word(left)));
        assert_eq!(attempt!(m, SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, long, m.room(50)), interrupted);
        let never = m.words(&[1 << 40, 0]);
        assert_eq!(attempt!(m, SYS_clock_nanosleep, CLOCK_MONOTONIC, TIMER_ABSTIME, never, m.room(50)), interrupted);
        assert_eq!(attempt!(m, SYS_select, 0, 0, 0, 0, long), interrupted);
        assert!(m.word(long) < 1000);
        assert_eq!(attempt!(m, SYS_rt_sigsuspend, m.words(&[0]), 8), interrupted);
        call!(m, SYS_rt_sigtimedwait, m.words(&[1 << (SIGUSR1 - 1)]), m.room(200), long, 8);
        call!(m, SYS_timer_delete, timer);
    });
}

#[test]
fn clocks_and_timers() {
    compare(|m| {
        call!(m, SYS_clock_gettime, CLOCK_REALTIME, m.room(50));
        call!(m, SYS_clock_getres, CLOCK_REALTIME, m.room(50));
        call!(m, SYS_clock_getres, CLOCK_REALTIME, 0);
        call!(m, SYS_gettimeofday, m.room(50), m.room(50));
        call!(m, SYS_time, m.room(50));
        call!(m, SYS_getcpu, m.room(50), m.room(50));
        call!(m, SYS_nanosleep, m.words(&[0, 1]), m.room(50));
        call!(m, SYS_getitimer, ITIMER_VIRTUAL, m.room(50));
        call!(m, SYS_setitimer, ITIMER_VIRTUAL, m.words(&[0; 4]), m.room(50));
        // With no mode set, this only reads the clock's state.
        let state = m.room(300);
        m.bytes(state, 4).fill(0);
        attempt!(m, SYS_adjtimex, state);

        let timer = call!(m, SYS_timerfd_create, CLOCK_MONOTONIC, 0);
        call!(m, SYS_timerfd_settime, timer, 0, m.words(&[0, 0, 0, 1]), m.room(50));
        assert_eq!(call!(m, SYS_read, timer, m.room(50), 50), 8);
        call!(m, SYS_timerfd_gettime, timer, m.room(50));
        m.close(&[timer]);
    });
}
