//! The system calls by which one thread tells another something through the kernel.

use ditto_format::syscalls::{futex_command, is_futex_wait};
use ditto_rewriter::context::Gpr;
use linux_raw_sys::general as linux;

use crate::host::guest;
use crate::machine::Machine;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// What the thread has done before the call may be known to whoever then receives from the descriptor.
    Send,
    Receive,
    /// It gives a descriptor a new meaning.
    Open,
    Wake,
    Wait,
}

/// Whether the path at `address` is that of a device which tells no thread anything, and so does not count as a file.
fn names_device(address: u64) -> bool {
    let mut buffer = [0; _];
    matches!(guest::short_path(address, &mut buffer), Some("/dev/null" | "/dev/zero" | "/dev/random" | "/dev/urandom"))
}

impl Role {
    /// That of the call that `machine` stands at.
    pub fn at(machine: &Machine) -> Option<Self> {
        match machine.get(Gpr::RAX) as u32 {
            linux::__NR_open => names_device(machine.get(Gpr::RDI)).then_some(Self::Open),
            linux::__NR_openat => names_device(machine.get(Gpr::RSI)).then_some(Self::Open),
            number => Self::of(number, machine.get(Gpr::RSI)),
        }
    }

    /// `operation` is the call's second argument.
    pub(super) const fn of(number: u32, operation: u64) -> Option<Self> {
        use linux::*;
        #[allow(non_upper_case_globals, reason = "the kernel's own names")]
        Some(match number {
            __NR_write | __NR_writev | __NR_pwrite64 | __NR_pwritev | __NR_pwritev2 | __NR_sendto | __NR_sendmsg
            | __NR_sendmmsg | __NR_connect | __NR_shutdown | __NR_close | __NR_epoll_ctl | __NR_mq_timedsend => {
                Self::Send
            }
            __NR_read | __NR_readv | __NR_pread64 | __NR_preadv | __NR_preadv2 | __NR_recvfrom | __NR_recvmsg
            | __NR_recvmmsg | __NR_accept | __NR_accept4 | __NR_epoll_wait | __NR_epoll_pwait | __NR_epoll_pwait2
            | __NR_mq_timedreceive => Self::Receive,
            __NR_pipe | __NR_pipe2 | __NR_socketpair | __NR_socket | __NR_eventfd | __NR_eventfd2
            | __NR_epoll_create | __NR_epoll_create1 | __NR_dup | __NR_dup2 | __NR_dup3 => Self::Open,
            __NR_fcntl if matches!(operation as u32, F_DUPFD | F_DUPFD_CLOEXEC) => Self::Open,
            __NR_futex if is_futex_wait(number, operation) => Self::Wait,
            __NR_futex => match futex_command(operation) {
                FUTEX_WAKE | FUTEX_WAKE_BITSET | FUTEX_WAKE_OP | FUTEX_REQUEUE | FUTEX_CMP_REQUEUE
                | FUTEX_UNLOCK_PI => Self::Wake,
                FUTEX_TRYLOCK_PI => Self::Wait,
                _ => return None,
            },
            _ => return None,
        })
    }
}

/// What the descriptors that a call has made lead to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Opened {
    /// Only each other.
    Channel,
    /// Perhaps any other socket.
    Socket,
    CopyOf(u32),
}

impl Opened {
    /// For an `Open` or an `accept` that `machine` stands at, and that has succeeded: also gives the descriptors.
    pub fn by(machine: &Machine, result: u32) -> (Self, [Option<u32>; 2]) {
        let (first, named) = (machine.get(Gpr::RDI), [Some(result), None]);
        let pair_at = |array: u64| [array, array.wrapping_add(4)].map(guest::read_u32);
        match machine.get(Gpr::RAX) as u32 {
            linux::__NR_pipe | linux::__NR_pipe2 => (Self::Channel, pair_at(first)),
            linux::__NR_socketpair => (Self::Channel, pair_at(machine.get(Gpr::R10))),
            linux::__NR_socket | linux::__NR_accept | linux::__NR_accept4 => (Self::Socket, named),
            linux::__NR_dup | linux::__NR_dup2 | linux::__NR_dup3 | linux::__NR_fcntl => {
                (Self::CopyOf(first as u32), named)
            }
            _ => (Self::Channel, named),
        }
    }
}
