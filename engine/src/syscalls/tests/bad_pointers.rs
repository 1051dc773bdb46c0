use libc::*;

use super::machine::{Machine, Memory, PAGE, attempt, call, compare, system_call};
use crate::syscalls::rows::TOPICS;
use crate::syscalls::{Guest, Refusal, Staging, lookup};

const FAULT: i64 = -(EFAULT as i64);

#[test]
fn bad_pointers_fail_as_in_the_kernel() {
    compare(|m| {
        let (file, empty, [reader, writer]) = (m.file(b"0123456789"), m.file(b""), m.pipe());
        m.send(writer, b"kept");
        for bad in [0, 1, m.end(), m.end() + PAGE, u64::MAX - 3] {
            assert_eq!(attempt!(m, SYS_pread64, file, bad, 10, 0), FAULT);
            assert_eq!(attempt!(m, SYS_read, reader, bad, 10), FAULT);
            assert_eq!(attempt!(m, SYS_fstat, file, bad), FAULT);
            assert_eq!(attempt!(m, SYS_clock_gettime, CLOCK_REALTIME, bad), FAULT);
            assert_eq!(attempt!(m, SYS_preadv, file, m.words(&[bad, 10]), 1, 0), FAULT);
            assert_eq!(attempt!(m, SYS_fstat, -1, bad), -i64::from(EBADF));
            attempt!(m, SYS_read, empty, bad, 10);
            attempt!(m, SYS_read, file, bad, 0);
            attempt!(m, SYS_readv, empty, bad, 1);
            attempt!(m, SYS_writev, empty, bad, 1);
            attempt!(m, SYS_poll, bad, 1, 0);
            attempt!(m, SYS_nanosleep, m.words(&[0, 1]), bad);
            attempt!(m, SYS_getcwd, bad, PAGE);
        }
        assert_eq!(call!(m, SYS_read, reader, m.room(10), 10), 4);
        m.close(&[file, empty, reader, writer]);
    });
}

#[test]
fn bad_counts_fail_as_in_the_kernel() {
    compare(|m| {
        let (file, buffer) = (m.file(b"0123456789"), m.room(100));
        assert!(attempt!(m, SYS_read, file, buffer, -1i64) < 0);
        assert!(attempt!(m, SYS_readv, file, m.words(&[buffer, 1]), 1025) < 0);
        assert!(attempt!(m, SYS_readv, file, m.words(&[buffer, 1, buffer, u64::MAX]), 2) < 0);
        assert!(attempt!(m, SYS_select, -1, buffer, 0, 0, 0) < 0);
        assert!(attempt!(m, SYS_poll, buffer, u32::MAX, 0) < 0);
        assert!(attempt!(m, SYS_getgroups, -1, buffer) < 0);
        // The kernel ignores the upper half of an `int`.
        assert_eq!(call!(m, SYS_readlink, m.text("/proc/self/exe"), buffer, 0xffff_ffff_0000_0002u64), 2);
        m.close(&[file]);
    });
}

#[test]
fn a_partly_writable_buffer_gives_a_short_read() {
    let m = &mut Machine::staged_only();
    let (file, last) = (m.file(b"0123456789"), m.end() - 4);
    assert_eq!(call!(m, SYS_pread64, file, last, 10, 0), 4);
    assert_eq!(m.bytes(last, 4), b"0123");
    let [first, unreached] = [m.room(2), m.data(b"same")];
    assert_eq!(call!(m, SYS_preadv, file, m.words(&[first, 2, last, 6, unreached, 4]), 3, 0), 6);
    assert_eq!(m.bytes(last, 4), b"2345");
    assert_eq!(m.bytes(unreached, 4), b"same");
    assert_eq!(attempt!(m, SYS_fstat, file, last), FAULT);
    m.close(&[file]);
}

#[test]
fn unknown_commands_are_refused_by_number() {
    let mut memory = Memory::new(0);
    for (number, arguments, errno, unknown) in [
        (SYS_ioctl, [0, SIOCETHTOOL, 0], ENOTTY, Some(SIOCETHTOOL)),
        (SYS_fcntl, [0, 9999, 0], EINVAL, Some(9999)),
        (SYS_prctl, [PR_SET_TSC as u64, 0, 0], EINVAL, Some(PR_SET_TSC as u64)),
        (SYS_prctl, [PR_SET_TSC as u64, 0, 0], EINVAL, Some(PR_SET_TSC as u64)),
        (SYS_getsockopt, [0, SOL_TCP as u64, TCP_ZEROCOPY_RECEIVE as u64], ENOPROTOOPT, Some(6 << 32 | 35)),
        // The vDSO would fault on these.
        (SYS_clock_gettime, [0, 0, 0], EFAULT, None),
        (SYS_gettimeofday, [0, memory.end(), 0], EFAULT, None),
        (SYS_time, [u64::MAX, 0, 0], EFAULT, None),
    ] {
        let [a, b, c] = arguments;
        let staged = Staging::default().prepare(lookup(number as u64).unwrap(), [a, b, c, 0, 0, 0], &mut memory);
        assert_eq!(staged, Err(Refusal { errno: errno as u32, unknown }));
    }
}

/// A program all of whose memory is writable.
struct Boundless;

impl Guest for Boundless {
    fn read(&mut self, _: u64, _: &mut [u8]) -> bool {
        unreachable!("a read's buffer is not copied in")
    }
    fn writable(&mut self, _: u64, length: u64) -> u64 {
        length
    }
    fn will_read(&mut self, _: u64, _: u64) {}
    fn will_read_string(&mut self, _: u64) {}
}

#[test]
fn a_huge_buffer_is_neither_touched_nor_kept() {
    const LENGTH: u64 = 1 << 30;
    let m = &mut Machine::staged_only();
    let (file, read) = (m.file(b"little"), lookup(SYS_read as u64).unwrap());
    let mut staging = Staging::default();
    let arguments = staging.prepare(read, [file as u64, PAGE, LENGTH, 0, 0, 0], &mut Boundless).unwrap();
    assert!(arguments[1].is_multiple_of(PAGE), "`O_DIRECT` needs the program's alignment");
    let result = system_call(SYS_read, arguments);

    let residence = m.room(1000);
    call!(m, SYS_mincore, arguments[1] + LENGTH / 2, 1000 * PAGE, residence);
    assert!(m.bytes(residence, 1000).iter().all(|page| page & 1 == 0));

    let mut writes = Vec::new();
    staging.finish(result, |address, bytes| writes.push((address, bytes.to_vec())));
    assert_eq!(writes, [(PAGE, b"little".to_vec())]);
    assert_eq!(staging.capacity(), 0);

    let [first, second] = [(); 2].map(|()| staging.prepare(read, [0, PAGE, 1 << 16, 0, 0, 0], &mut Boundless));
    assert_eq!(first, second, "scratch of a usual size is reused");
    m.close(&[file]);
}

/// Stages every row with awkward arguments, over memory full of awkward values. No call is made.
#[test]
fn staging_survives_any_arguments() {
    let mut memory = Memory::new(0);
    let (start, end) = (memory.room(PAGE), memory.end());
    let values =
        [0, 1, 2, 6, 16, 26, 41, 1024, 1025, 0x8912, 0xc020_660b, 1 << 31, 1 << 47, 1 << 63, u64::MAX, i64::MAX as u64];
    let pointers = [start, start + 8, start + 64, start + 203, end - 60, end - 3, end, end + PAGE - 1];
    let mut state = 0x9e37_79b9_7f4a_7c15u64;
    let mut pick = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let index = (state >> 40) as usize;
        if state >> 63 == 0 { values[index % values.len()] } else { pointers[index % pointers.len()] }
    };
    let mut staging = Staging::default();
    for _ in 0..100 {
        memory.bytes(start, 1024).chunks_exact_mut(8).for_each(|word| word.copy_from_slice(&pick().to_le_bytes()));
        for row in TOPICS.iter().flat_map(|(_, rows)| *rows) {
            if staging.prepare(row, [(); 6].map(|()| pick()), &mut memory).is_ok() {
                staging.finish(FAULT, |_, _| panic!("{} reports a write that nothing made", row.name));
            }
        }
    }
}
