//! Names in the file system, and the attributes of files.

use linux_raw_sys::general::{AT_HANDLE_MNT_ID_UNIQUE, stat, statfs, statx, timespec, timeval};

use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, Pointee, Size, Size::*, int, long, one};

/// A `file_handle`: its length, its type, and up to `MAX_HANDLE_SZ` bytes.
const LONGEST_HANDLE: Size = Bytes(8 + 128);

const MOUNT_ID: Size = Computed(|arguments| if arguments[4] as u32 & AT_HANDLE_MNT_ID_UNIQUE == 0 { 4 } else { 8 });

/// A `utimbuf`.
const TWO_SECONDS: Size = one::<[i64; 2]>();

/// An `xattr_args` starts with the address of the value and its 32-bit length.
const ATTRIBUTE_VALUE: Pointee = Pointee { size: 16, range: |[value, length]| (value, (length as u32).into()) };

pub(super) const ROWS: &[Row] = &[
    row!(__NR_stat, Text(0), Out(1, one::<stat>())),
    row!(__NR_lstat, Text(0), Out(1, one::<stat>())),
    row!(__NR_fstat, Out(1, one::<stat>())),
    row!(__NR_newfstatat, Text(1), Out(2, one::<stat>())),
    row!(__NR_statx, Text(1), Out(4, one::<statx>())),
    row!(__NR_statfs, Text(0), Out(1, one::<statfs>())),
    row!(__NR_fstatfs, Out(1, one::<statfs>())),
    row!(__NR_access, Text(0)),
    row!(__NR_faccessat, Text(1)),
    row!(__NR_faccessat2, Text(1)),
    row!(__NR_getcwd, Returned(0, long(1))),
    row!(__NR_chdir, Text(0)),
    row!(__NR_fchdir),
    row!(__NR_umask),
    row!(__NR_mkdir, Text(0)),
    row!(__NR_mkdirat, Text(1)),
    row!(__NR_rmdir, Text(0)),
    row!(__NR_mknod, Text(0)),
    row!(__NR_mknodat, Text(1)),
    row!(__NR_link, Text(0), Text(1)),
    row!(__NR_linkat, Text(1), Text(3)),
    row!(__NR_symlink, Text(0), Text(1)),
    row!(__NR_symlinkat, Text(0), Text(2)),
    row!(__NR_readlink, Text(0), Returned(1, int(2))),
    row!(__NR_readlinkat, Text(1), Returned(2, int(3))),
    row!(__NR_unlink, Text(0)),
    row!(__NR_unlinkat, Text(1)),
    row!(__NR_rename, Text(0), Text(1)),
    row!(__NR_renameat, Text(1), Text(3)),
    row!(__NR_renameat2, Text(1), Text(3)),
    // Waits for the holder of a lease.
    row!(__NR_truncate, Text(0)),
    row!(__NR_chmod, Text(0)),
    row!(__NR_fchmod),
    row!(__NR_fchmodat, Text(1)),
    row!(__NR_fchmodat2, Text(1)),
    row!(__NR_chown, Text(0)),
    row!(__NR_lchown, Text(0)),
    row!(__NR_fchown),
    row!(__NR_fchownat, Text(1)),
    row!(__NR_utime, Text(0), In(1, TWO_SECONDS)),
    row!(__NR_utimes, Text(0), In(1, one::<[timeval; 2]>())),
    row!(__NR_futimesat, Text(1), In(2, one::<[timeval; 2]>())),
    row!(__NR_utimensat, Text(1), In(2, one::<[timespec; 2]>())),
    row!(__NR_setxattr, Text(0), Text(1), In(2, Of(long(3)))),
    row!(__NR_lsetxattr, Text(0), Text(1), In(2, Of(long(3)))),
    row!(__NR_fsetxattr, Text(1), In(2, Of(long(3)))),
    row!(__NR_setxattrat, Text(1), Text(3), Nested(4, ATTRIBUTE_VALUE)),
    row!(__NR_getxattr, Text(0), Text(1), Returned(2, long(3))),
    row!(__NR_lgetxattr, Text(0), Text(1), Returned(2, long(3))),
    row!(__NR_fgetxattr, Text(1), Returned(2, long(3))),
    row!(__NR_getxattrat, Text(1), Text(3), AttributeOut(4)),
    row!(__NR_listxattr, Text(0), Returned(1, long(2))),
    row!(__NR_llistxattr, Text(0), Returned(1, long(2))),
    row!(__NR_flistxattr, Returned(1, long(2))),
    row!(__NR_listxattrat, Text(1), Returned(3, long(4))),
    row!(__NR_removexattr, Text(0), Text(1)),
    row!(__NR_lremovexattr, Text(0), Text(1)),
    row!(__NR_fremovexattr, Text(1)),
    row!(__NR_removexattrat, Text(1), Text(3)),
    // `EOVERFLOW` comes with the handle's length and the mount's id.
    row!(__NR_name_to_handle_at, Text(1), InOutAtMost(2, LONGEST_HANDLE), InOut(3, MOUNT_ID)),
    row!(__NR_open_by_handle_at, In(1, LONGEST_HANDLE)),
];
