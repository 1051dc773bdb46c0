use std::{env, fs, process};

use libc::*;

use super::machine::{Machine, PAGE, attempt, call, compare};
use crate::syscalls::written_ranges;

/// Runs a scenario with the path of an empty directory.
fn in_directory(name: &str, machine: &mut Machine, scenario: impl Fn(&mut Machine, &str)) {
    let path = env::temp_dir().join(format!("ditto-{name}-{}", process::id()));
    fs::create_dir(&path).unwrap();
    scenario(machine, path.to_str().unwrap());
    fs::remove_dir_all(path).unwrap();
}

#[test]
fn reads_fill_only_what_they_return() {
    compare(|m| {
        let file = m.file(b"0123456789");
        let buffer = m.room(100);
        assert_eq!(call!(m, SYS_read, file, buffer, 100), 10);
        assert_eq!(m.bytes(buffer, 10), b"0123456789");
        assert_eq!(call!(m, SYS_read, file, m.room(100), 100), 0);
        assert_eq!(call!(m, SYS_pread64, file, m.room(100), 100, 7), 3);
        call!(m, SYS_lseek, file, 0, SEEK_SET);
        for number in [SYS_readv, SYS_preadv, SYS_preadv2] {
            let [first, second, third] = [m.room(4), m.room(20), m.room(20)];
            let vector = m.words(&[first, 4, 0, 0, second, 20, third, 20]);
            assert_eq!(m.call(number, &[file as u64, vector, 4]), 10);
            assert_eq!(m.bytes(first, 4), b"0123");
            assert_eq!(m.bytes(second, 6), b"456789");
            assert_eq!(m.word(vector), first);
        }
        m.close(&[file]);
    });
}

#[test]
fn writes_announce_their_data() {
    compare(|m| {
        let file = m.file(b"");
        let pieces: Vec<_> = (0..40).flat_map(|index| [m.data(&[index]), 1]).collect();
        let vector = m.words(&pieces);
        call!(m, SYS_writev, file, vector, 40);
        call!(m, SYS_pwritev, file, vector, 40, 40);
        call!(m, SYS_pwritev2, file, vector, 40, 80);
        let buffer = m.room(200);
        assert_eq!(call!(m, SYS_pread64, file, buffer, 200, 0), 120);
        assert!(m.bytes(buffer, 120).iter().copied().eq((0..40).cycle().take(120)));
        m.close(&[file]);
    });
}

#[test]
fn written_ranges_are_the_pieces_in_order() {
    let m = &mut Machine::staged_only();
    let vector = m.words(&[100, 1, 200, 0, 300, 3]);
    let messages = m.words(&[0, 0, vector, 3, 0, 0, 0, 0, 0, 0, vector, 1, 0, 0, 0, 0]);
    let mut ranges = |number, pointer, count| {
        let mut ranges = Vec::new();
        written_ranges(number as u64, [1, pointer, count, 0, 0, 0], &mut **m, |at, length| ranges.push((at, length)));
        ranges
    };
    for number in [SYS_write, SYS_pwrite64, SYS_sendto] {
        assert_eq!(ranges(number, 100, 5), [(100, 5)]);
    }
    for number in [SYS_writev, SYS_pwritev, SYS_pwritev2, SYS_vmsplice] {
        assert_eq!(ranges(number, vector, 3), [(100, 1), (300, 3)]);
    }
    assert_eq!(ranges(SYS_sendmsg, messages, 0), [(100, 1), (300, 3)]);
    assert_eq!(ranges(SYS_sendmmsg, messages, 2), [(100, 1), (300, 3), (100, 1)]);
    assert_eq!(ranges(SYS_writev, 8, 3), []);
    assert_eq!(ranges(SYS_read, 100, 5), []);
}

#[test]
fn transfers_update_their_offsets() {
    compare(|m| {
        let (source, target, [reader, writer]) = (m.file(b"0123456789"), m.file(b""), m.pipe());
        let [from, to] = [m.words(&[1]), m.words(&[0])];
        call!(m, SYS_sendfile, writer, source, from, 2);
        call!(m, SYS_splice, source, from, writer, 0, 2, 0);
        call!(m, SYS_splice, reader, 0, target, to, 4, 0);
        call!(m, SYS_copy_file_range, source, from, target, to, 3, 0);
        assert_eq!([m.word(from), m.word(to)], [8, 7]);

        let [sent, received] = [m.data(b"spliced"), m.room(20)];
        call!(m, SYS_vmsplice, writer, m.words(&[sent, 7]), 1, 0);
        // The pipe refers to the sender's page, which is scrambled during a staged call: only the length can be
        // checked.
        assert_eq!(call!(m, SYS_vmsplice, reader, m.words(&[received, 20]), 1, 0), 7);
        m.close(&[source, target, reader, writer]);
    });
}

#[test]
fn paths_and_attributes() {
    compare(|m| {
        in_directory("paths", m, |m, directory| {
            let [file, link, other, folder] = ["f", "l", "o", "d"].map(|name| m.text(&format!("{directory}/{name}")));
            let descriptor = call!(m, SYS_creat, file, 0o600);
            let opened = [call!(m, SYS_open, file, O_RDONLY), call!(m, SYS_openat, AT_FDCWD, file, O_RDONLY)];
            m.close(&opened);
            assert!(attempt!(m, SYS_openat2, AT_FDCWD, other, m.words(&[0, 0, 0]), 24) < 0);

            call!(m, SYS_symlink, file, link);
            call!(m, SYS_readlink, link, m.room(300), 300);
            assert_eq!(call!(m, SYS_readlinkat, AT_FDCWD, link, m.room(300), 3), 3);
            call!(m, SYS_stat, file, m.room(300));
            call!(m, SYS_lstat, link, m.room(300));
            call!(m, SYS_fstat, descriptor, m.room(300));
            call!(m, SYS_newfstatat, AT_FDCWD, file, m.room(300), 0);
            call!(m, SYS_statx, AT_FDCWD, file, 0, STATX_BASIC_STATS, m.room(300));
            call!(m, SYS_statfs, file, m.room(300));
            call!(m, SYS_fstatfs, descriptor, m.room(300));
            call!(m, SYS_getcwd, m.room(PAGE), PAGE);
            assert_eq!(attempt!(m, SYS_stat, other, m.room(300)), -i64::from(ENOENT));

            call!(m, SYS_rename, link, other);
            call!(m, SYS_renameat, AT_FDCWD, other, AT_FDCWD, link);
            call!(m, SYS_renameat2, AT_FDCWD, link, AT_FDCWD, other, 0);
            call!(m, SYS_unlink, other);
            call!(m, SYS_link, file, link);
            call!(m, SYS_linkat, AT_FDCWD, file, AT_FDCWD, other, 0);
            call!(m, SYS_unlinkat, AT_FDCWD, other, 0);
            call!(m, SYS_symlinkat, file, AT_FDCWD, other);
            call!(m, SYS_access, other, R_OK);
            call!(m, SYS_faccessat, AT_FDCWD, other, R_OK);
            call!(m, SYS_mkdir, folder, 0o700);
            call!(m, SYS_rmdir, folder);
            call!(m, SYS_mkdirat, AT_FDCWD, folder, 0o700);
            call!(m, SYS_truncate, file, 5);
            call!(m, SYS_chmod, file, 0o640);
            call!(m, SYS_fchmodat, AT_FDCWD, file, 0o600);
            call!(m, SYS_chown, file, -1, -1);
            call!(m, SYS_lchown, file, -1, -1);
            call!(m, SYS_fchownat, AT_FDCWD, file, -1, -1, 0);
            let times = m.words(&[1, 2, 3, 4]);
            call!(m, SYS_utime, file, times);
            call!(m, SYS_utimes, file, times);
            call!(m, SYS_futimesat, AT_FDCWD, file, times);
            call!(m, SYS_utimensat, AT_FDCWD, file, times, 0);
            m.close(&[descriptor]);
        });
    });
}

/// Not every kernel or file system has these, so they need only agree with the direct calls.
#[test]
fn optional_features_of_file_systems() {
    const SYS_GETXATTRAT: i64 = 464;
    const FS_IOC_FIEMAP: u32 = 0xc020_660b;
    compare(|m| {
        in_directory("attributes", m, |m, directory| {
            let (path, name) = (m.text(&format!("{directory}/f")), m.text("user.ditto"));
            let file = call!(m, SYS_creat, path, 0o600);
            m.send(file, b"contents");
            attempt!(m, SYS_setxattr, path, name, m.data(b"value"), 5, 0);
            for size in [0, 2, 50] {
                attempt!(m, SYS_getxattr, path, name, m.room(50), size);
                attempt!(m, SYS_fgetxattr, file, name, m.room(50), size);
                attempt!(m, SYS_listxattr, path, m.room(50), size);
                let value = m.room(50);
                let request = m.words(&[value, size]);
                m.call(SYS_GETXATTRAT, &[AT_FDCWD as u64, path, 0, name, request, 16]);
            }
            attempt!(m, SYS_removexattr, path, name);
            for capacity in [0u32, 128] {
                let handle = m.room(200);
                m.bytes(handle, 4).copy_from_slice(&capacity.to_le_bytes());
                attempt!(m, SYS_name_to_handle_at, AT_FDCWD, path, handle, m.room(8), 0);
            }
            attempt!(m, SYS_ioctl, file, FS_IOC_GETFLAGS, m.room(8));
            let (header, map) = (m.words(&[0, u64::MAX, 1, 3]), m.room(32 + 3 * 56));
            let header = m.bytes(header, 32).to_vec();
            m.bytes(map, 32).copy_from_slice(&header);
            attempt!(m, SYS_ioctl, file, FS_IOC_FIEMAP, map);
            m.close(&[file]);
        });
    });
}

#[test]
fn directory_entries_have_zeros_for_padding() {
    for (number, name_offset, trailer) in [(SYS_getdents64, 19, 0), (SYS_getdents, 18, 1)] {
        in_directory("entries", &mut Machine::staged_only(), |m, directory| {
            fs::write(format!("{directory}/some-file"), "").unwrap();
            // Leaves ones in scratch.
            let ones = m.file(&[1; 1000]);
            call!(m, SYS_read, ones, m.room(1000), 1000);
            let (folder, buffer) = (call!(m, SYS_open, m.text(directory), O_RDONLY), m.room(1000));
            let length = m.call(number, &[folder as u64, buffer, 1000]) as usize;
            let mut entries = &*m.bytes(buffer, length);
            let mut names = Vec::new();
            while !entries.is_empty() {
                let (entry, rest) = entries.split_at(entries[16].into());
                let padded = str::from_utf8(&entry[name_offset..entry.len() - trailer]).unwrap();
                let kind = if trailer == 0 { entry[18] } else { entry[entry.len() - 1] };
                names.push((padded.trim_end_matches('\0').to_owned(), kind));
                entries = rest;
            }
            names.sort();
            assert_eq!(names, [(".".into(), DT_DIR), ("..".into(), DT_DIR), ("some-file".into(), DT_REG)]);
            m.close(&[ones, folder]);
        });
    }
}

#[test]
fn descriptor_commands() {
    const F_GETOWN_EX: i32 = 16;
    const F_GET_RW_HINT: i32 = 1035;
    compare(|m| {
        let file = m.file(b"0123456789");
        let lock = m.words(&[F_WRLCK as u64, 0, 5, 0]);
        call!(m, SYS_fcntl, file, F_SETLK, lock);
        call!(m, SYS_fcntl, file, F_OFD_GETLK, lock);
        assert_eq!(m.int(lock + 24) as u32, process::id());
        call!(m, SYS_fcntl, file, F_GETOWN_EX, m.room(50));
        attempt!(m, SYS_fcntl, file, F_GET_RW_HINT, m.room(50));
        let unread = m.room(50);
        call!(m, SYS_ioctl, file, FIONREAD, unread);
        assert_eq!(m.int(unread), 10);
        call!(m, SYS_ioctl, file, FIONBIO, m.ints(&[0]));
        assert_eq!(call!(m, SYS_fcntl, file, F_GETFL) as i32 & O_NONBLOCK, 0);
        call!(m, SYS_ioctl, file, FIOQSIZE, m.room(50));
        m.close(&[file]);
    });
}

#[test]
fn terminals() {
    compare(|m| {
        let terminal = call!(m, SYS_open, m.text("/dev/ptmx"), O_RDWR | O_NOCTTY);
        for (get, set) in [(TCGETS, TCSETS), (TCGETS2, TCSETS2), (TCGETA, TCSETA), (TIOCGWINSZ, TIOCSWINSZ)] {
            let [before, after] = [m.room(100), m.room(100)];
            call!(m, SYS_ioctl, terminal, get, before);
            call!(m, SYS_ioctl, terminal, set, before);
            call!(m, SYS_ioctl, terminal, get, after);
            assert_eq!(m.bytes(before, 100).to_vec(), m.bytes(after, 100));
        }
        for request in [TIOCGPTN, TIOCGPTLCK, TIOCGPKT, TIOCGETD, TIOCGEXCL, TIOCOUTQ, TIOCGPGRP, TIOCGLCKTRMIOS] {
            call!(m, SYS_ioctl, terminal, request, m.room(100));
        }
        m.close(&[terminal]);
    });
}
