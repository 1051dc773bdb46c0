//! The commands of `keyctl`, `syslog` and `fsconfig`.

use linux_raw_sys::errno::{EINVAL, EOPNOTSUPP};
use linux_raw_sys::general::fsconfig_command::*;

use super::Commands;
use crate::syscalls::buffer::{Buffer::*, Size::*, int, long};

// From `linux/keyctl.h`.
const KEYCTL_GET_KEYRING_ID: u32 = 0;
const KEYCTL_JOIN_SESSION_KEYRING: u32 = 1;
const KEYCTL_UPDATE: u32 = 2;
const KEYCTL_REVOKE: u32 = 3;
const KEYCTL_CHOWN: u32 = 4;
const KEYCTL_SETPERM: u32 = 5;
const KEYCTL_DESCRIBE: u32 = 6;
const KEYCTL_CLEAR: u32 = 7;
const KEYCTL_LINK: u32 = 8;
const KEYCTL_UNLINK: u32 = 9;
const KEYCTL_SEARCH: u32 = 10;
const KEYCTL_READ: u32 = 11;
const KEYCTL_SET_REQKEY_KEYRING: u32 = 14;
const KEYCTL_SET_TIMEOUT: u32 = 15;
const KEYCTL_GET_SECURITY: u32 = 17;
const KEYCTL_INVALIDATE: u32 = 21;
const KEYCTL_GET_PERSISTENT: u32 = 22;
const KEYCTL_MOVE: u32 = 30;
const KEYCTL_CAPABILITIES: u32 = 31;

pub(in crate::syscalls) const KEYCTL: Commands = Commands {
    argument: 0,
    errno: EOPNOTSUPP,
    groups: &[commands! {
        KEYCTL_GET_KEYRING_ID | KEYCTL_GET_PERSISTENT | KEYCTL_SET_REQKEY_KEYRING | KEYCTL_SET_TIMEOUT => [],
        KEYCTL_REVOKE | KEYCTL_INVALIDATE | KEYCTL_CHOWN | KEYCTL_SETPERM => [],
        KEYCTL_CLEAR | KEYCTL_LINK | KEYCTL_UNLINK | KEYCTL_MOVE => [],
        KEYCTL_JOIN_SESSION_KEYRING => [Text(1)],
        KEYCTL_SEARCH => [Text(2), Text(3)],
        KEYCTL_UPDATE => [In(2, Of(long(3)))],
        // These return the full length even when they write nothing, because the buffer is too short.
        KEYCTL_DESCRIBE | KEYCTL_READ | KEYCTL_GET_SECURITY => [InOut(2, Of(long(3)))],
        KEYCTL_CAPABILITIES => [InOut(1, Of(long(2)))],
    }],
};

// From syslog(2); the kernel exports no header with them.
const SYSLOG_ACTION_CLOSE: u32 = 0;
const SYSLOG_ACTION_OPEN: u32 = 1;
const SYSLOG_ACTION_READ: u32 = 2;
const SYSLOG_ACTION_READ_ALL: u32 = 3;
const SYSLOG_ACTION_READ_CLEAR: u32 = 4;
const SYSLOG_ACTION_CLEAR: u32 = 5;
const SYSLOG_ACTION_CONSOLE_OFF: u32 = 6;
const SYSLOG_ACTION_CONSOLE_ON: u32 = 7;
const SYSLOG_ACTION_CONSOLE_LEVEL: u32 = 8;
const SYSLOG_ACTION_SIZE_UNREAD: u32 = 9;
const SYSLOG_ACTION_SIZE_BUFFER: u32 = 10;

pub(in crate::syscalls) const SYSLOG: Commands = Commands {
    argument: 0,
    errno: EINVAL,
    groups: &[commands! {
        SYSLOG_ACTION_READ | SYSLOG_ACTION_READ_ALL | SYSLOG_ACTION_READ_CLEAR => [Returned(1, int(2))],
        SYSLOG_ACTION_CLOSE | SYSLOG_ACTION_OPEN | SYSLOG_ACTION_CLEAR => [],
        SYSLOG_ACTION_CONSOLE_OFF | SYSLOG_ACTION_CONSOLE_ON | SYSLOG_ACTION_CONSOLE_LEVEL => [],
        SYSLOG_ACTION_SIZE_UNREAD | SYSLOG_ACTION_SIZE_BUFFER => [],
    }],
};

pub(in crate::syscalls) const FSCONFIG: Commands = Commands {
    argument: 1,
    errno: EOPNOTSUPP,
    groups: &[commands! {
        FSCONFIG_SET_FLAG | FSCONFIG_SET_FD => [Text(2)],
        FSCONFIG_SET_STRING | FSCONFIG_SET_PATH | FSCONFIG_SET_PATH_EMPTY => [Text(2), Text(3)],
        FSCONFIG_SET_BINARY => [Text(2), In(3, Of(int(4)))],
        FSCONFIG_CMD_CREATE | FSCONFIG_CMD_CREATE_EXCL | FSCONFIG_CMD_RECONFIGURE => [],
    }],
};
