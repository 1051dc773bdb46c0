//! Users and groups, capabilities, keys and Landlock.

use linux_raw_sys::general::{__user_cap_data_struct, __user_cap_header_struct};

use crate::syscalls::Handler::Identity;
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, INT, Size, Size::*, int, long, one};
use crate::syscalls::commands::system::KEYCTL;

/// The kernel answers a version that it does not know by writing its own into the header.
const CAPABILITY_HEADER: Size = one::<__user_cap_header_struct>();

/// Version 1 has one of these, and the later versions two.
const CAPABILITY_SETS: Size = one::<[__user_cap_data_struct; 2]>();

/// The longer of `landlock_path_beneath_attr` and `landlock_net_port_attr`.
const LANDLOCK_RULE: Size = Bytes(16);

pub(super) const ROWS: &[Row] = &[
    row!(__NR_getuid),
    row!(__NR_geteuid),
    row!(__NR_getresuid, Out(0, INT), Out(1, INT), Out(2, INT)),
    row!(__NR_setuid).by(Identity),
    row!(__NR_setreuid).by(Identity),
    row!(__NR_setresuid).by(Identity),
    row!(__NR_setfsuid).by(Identity),
    row!(__NR_getgid),
    row!(__NR_getegid),
    row!(__NR_getresgid, Out(0, INT), Out(1, INT), Out(2, INT)),
    row!(__NR_setgid).by(Identity),
    row!(__NR_setregid).by(Identity),
    row!(__NR_setresgid).by(Identity),
    row!(__NR_setfsgid).by(Identity),
    row!(__NR_getgroups, Returned(1, int(0).of::<u32>())),
    row!(__NR_setgroups, In(1, Of(int(0).of::<u32>()))),
    row!(__NR_capget, MayUpdate(0, CAPABILITY_HEADER), InOutAtMost(1, CAPABILITY_SETS)),
    row!(__NR_capset, MayUpdate(0, CAPABILITY_HEADER), In(1, CAPABILITY_SETS)),
    row!(__NR_add_key, Text(0), Text(1), In(2, Of(long(3)))),
    row!(__NR_request_key, Text(0), Text(1), Text(2)),
    row!(__NR_keyctl, Command(&KEYCTL)),
    row!(__NR_landlock_create_ruleset, In(0, Of(long(1)))),
    row!(__NR_landlock_add_rule, In(2, LANDLOCK_RULE)),
    row!(__NR_landlock_restrict_self),
];
