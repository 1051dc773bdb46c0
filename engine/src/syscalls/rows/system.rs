//! Facts about the machine, and mounts.

use linux_raw_sys::system::{new_utsname, sysinfo};

use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, Size, Size::*, int, long, one};
use crate::syscalls::commands::system::{FSCONFIG, SYSLOG};

/// `mount` copies a page of options, text or not, as far as it can be read.
const MOUNT_OPTIONS: Size = Bytes(4096);

/// A `mnt_id_req` of the second version, the longest.
const MOUNT_REQUEST: Size = Bytes(32);

pub(super) const ROWS: &[Row] = &[
    row!(__NR_uname, Out(0, one::<new_utsname>())),
    row!(__NR_sysinfo, Out(0, one::<sysinfo>())),
    row!(__NR_getrandom, Returned(0, long(1))),
    row!(__NR_syslog, Command(&SYSLOG)),
    row!(__NR_sethostname, In(0, Of(int(1)))),
    row!(__NR_setdomainname, In(0, Of(int(1)))),
    row!(__NR_vhangup),
    row!(__NR_chroot, Text(0)),
    row!(__NR_pivot_root, Text(0), Text(1)),
    row!(__NR_mount, Text(0), Text(1), Text(2), In(4, MOUNT_OPTIONS)),
    row!(__NR_umount2, Text(0)),
    row!(__NR_open_tree, Text(1)),
    row!(__NR_open_tree_attr, Text(1), In(3, Of(long(4)))),
    row!(__NR_move_mount, Text(1), Text(3)),
    row!(__NR_mount_setattr, Text(1), In(3, Of(long(4)))),
    row!(__NR_fsopen, Text(0)),
    row!(__NR_fspick, Text(1)),
    row!(__NR_fsconfig, Command(&FSCONFIG)),
    row!(__NR_fsmount),
    row!(__NR_statmount, In(0, MOUNT_REQUEST), InOut(1, Of(long(2)))),
    row!(__NR_listmount, In(0, MOUNT_REQUEST), Returned(1, long(2).of::<u64>())),
];
