//! Opening files, and calls on open ones.

use linux_raw_sys::general::{cachestat, cachestat_range};

use crate::syscalls::Handler::{Descriptor, Read, Transfer, Write};
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, EntryLayout, LONG, Size::*, long, one, unsigned};
use crate::syscalls::commands::{fcntl::FCNTL, ioctl::IOCTL};

/// `linux_dirent` keeps the file's type in its last byte, and `linux_dirent64` before the name.
const DIRENT: EntryLayout = EntryLayout { name_offset: 18, trailer: 1 };
const DIRENT64: EntryLayout = EntryLayout { name_offset: 19, trailer: 0 };

pub(super) const ROWS: &[Row] = &[
    // Opening waits for the other end of a FIFO, and closing for a lingering socket or a terminal to drain.
    row!(__NR_open, Text(0)).by(Descriptor),
    row!(__NR_creat, Text(0)).by(Descriptor),
    row!(__NR_openat, Text(1)).by(Descriptor),
    row!(__NR_openat2, Text(1), In(2, Of(long(3)))).by(Descriptor),
    row!(__NR_close).by(Descriptor),
    row!(__NR_close_range).by(Descriptor),
    row!(__NR_dup).by(Descriptor),
    row!(__NR_dup2).by(Descriptor),
    row!(__NR_dup3).by(Descriptor),
    row!(__NR_fcntl, Command(&FCNTL)).by(Descriptor),
    row!(__NR_ioctl, Command(&IOCTL)),
    row!(__NR_pipe, Out(0, one::<[i32; 2]>())),
    row!(__NR_pipe2, Out(0, one::<[i32; 2]>())),
    row!(__NR_memfd_create, Text(0)),
    row!(__NR_read, Returned(1, long(2))).by(Read),
    row!(__NR_pread64, Returned(1, long(2))).by(Read),
    row!(__NR_readv, VectorOut(1)).by(Read),
    row!(__NR_preadv, VectorOut(1)).by(Read),
    row!(__NR_preadv2, VectorOut(1)).by(Read),
    row!(__NR_getdents, Entries(1, unsigned(2), DIRENT)),
    row!(__NR_getdents64, Entries(1, unsigned(2), DIRENT64)),
    row!(__NR_write, In(1, Of(long(2)))).by(Write),
    row!(__NR_pwrite64, In(1, Of(long(2)))).by(Write),
    row!(__NR_writev, VectorIn(1)).by(Write),
    row!(__NR_pwritev, VectorIn(1)).by(Write),
    row!(__NR_pwritev2, VectorIn(1)).by(Write),
    row!(__NR_vmsplice, VectorOfPipe(1)).by(Write),
    row!(__NR_sendfile, InOut(2, LONG)).by(Transfer),
    row!(__NR_splice, InOut(1, LONG), InOut(3, LONG)).by(Transfer),
    row!(__NR_tee).by(Transfer),
    row!(__NR_copy_file_range, InOut(1, LONG), InOut(3, LONG)).by(Transfer),
    row!(__NR_lseek),
    row!(__NR_flock),
    row!(__NR_ftruncate),
    row!(__NR_fallocate),
    row!(__NR_fadvise64),
    row!(__NR_readahead),
    row!(__NR_cachestat, In(1, one::<cachestat_range>()), Out(2, one::<cachestat>())),
    row!(__NR_fsync),
    row!(__NR_fdatasync),
    row!(__NR_sync_file_range),
    row!(__NR_syncfs),
    row!(__NR_sync),
];
