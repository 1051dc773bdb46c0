//! The commands of `fcntl`.

use linux_raw_sys::errno::EINVAL;
use linux_raw_sys::general::*;

use super::Commands;
use crate::syscalls::buffer::{Buffer::*, LONG, one};

pub(in crate::syscalls) const FCNTL: Commands = Commands {
    argument: 1,
    errno: EINVAL,
    groups: &[commands! {
        F_GETFD | F_SETFD | F_GETFL | F_SETFL | F_DUPFD | F_DUPFD_CLOEXEC | F_DUPFD_QUERY | F_CREATED_QUERY => [],
        F_GETOWN | F_SETOWN | F_GETSIG | F_SETSIG | F_GETLEASE | F_SETLEASE | F_NOTIFY => [],
        F_GETPIPE_SZ | F_SETPIPE_SZ | F_GET_SEALS | F_ADD_SEALS => [],
        F_SETLK | F_SETLKW | F_OFD_SETLK | F_OFD_SETLKW => [In(2, one::<flock>())],
        F_GETLK | F_OFD_GETLK => [InOut(2, one::<flock>())],
        F_GETOWN_EX => [Out(2, one::<f_owner_ex>())],
        F_SETOWN_EX => [In(2, one::<f_owner_ex>())],
        F_GETOWNER_UIDS => [Out(2, one::<[u32; 2]>())],
        F_GET_RW_HINT | F_GET_FILE_RW_HINT => [Out(2, LONG)],
        F_SET_RW_HINT | F_SET_FILE_RW_HINT => [In(2, LONG)],
    }],
};
