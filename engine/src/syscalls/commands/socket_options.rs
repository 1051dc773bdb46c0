//! The options of `getsockopt` and `setsockopt`.
//!
//! At the levels below, an option is plain bytes of the stated length, apart from the exceptions named here.
//! Other levels, such as SCTP's and MPTCP's, have options that hold pointers, and are refused.

use linux_raw_sys::errno::ENOPROTOOPT;
use linux_raw_sys::net::*;

use crate::syscalls::buffer::{Buffer, Buffer::*, Pointee, Size::*, int};
use crate::syscalls::{Arguments, Refusal};

const LEVELS: [u32; 10] =
    [SOL_SOCKET, SOL_IP, SOL_IPV6, SOL_TCP, SOL_UDP, SOL_UDPLITE, SOL_ICMPV6, SOL_RAW, SOL_NETLINK, SOL_PACKET];

/// From `linux/if_packet.h`.
const PACKET_FANOUT_DATA: u32 = 22;

/// The firewall's tables are options too, from this number on, and hold pointers.
const FIRST_FIREWALL_OPTION: u32 = 64;
const LAST_IPV6_FIREWALL_OPTION: u32 = 65;

/// The size of a `sock_filter`.
const INSTRUCTION_SIZE: u32 = 8;

/// A `sock_fprog`: a 16-bit number of instructions, and their address.
const FILTER: Pointee =
    Pointee { size: 16, range: |[count, program]| (program, u64::from(count as u16) * INSTRUCTION_SIZE as u64) };

pub(in crate::syscalls) fn get(arguments: &Arguments) -> Result<&'static [Buffer], Refusal> {
    match known(arguments)? {
        (SOL_SOCKET, SO_GET_FILTER) => Ok(&[OptionOut { pointer: 3, unit: INSTRUCTION_SIZE }]),
        // The first maps pages. The others write as much as a field of the value says, whatever the length.
        (SOL_TCP, TCP_ZEROCOPY_RECEIVE | TCP_AO_GET_KEYS)
        | (SOL_IP, IP_MSFILTER)
        | (SOL_IP | SOL_IPV6, MCAST_MSFILTER) => Err(refusal(arguments)),
        _ => Ok(&[OptionOut { pointer: 3, unit: 1 }]),
    }
}

pub(in crate::syscalls) fn set(arguments: &Arguments) -> Result<&'static [Buffer], Refusal> {
    Ok(match known(arguments)? {
        (SOL_SOCKET, SO_ATTACH_FILTER | SO_ATTACH_REUSEPORT_CBPF) | (SOL_PACKET, PACKET_FANOUT_DATA) => {
            &[Nested(3, FILTER)]
        }
        // The kernel writes back the label that it chose.
        (SOL_IPV6, IPV6_FLOWLABEL_MGR) => const { &[InOut(3, Of(int(4)))] },
        _ => const { &[In(3, Of(int(4)))] },
    })
}

/// The level and the option, unless neither call supports them.
fn known(arguments: &Arguments) -> Result<(u32, u32), Refusal> {
    let (level, option) = (arguments[1] as u32, arguments[2] as u32);
    let supported = match level {
        SOL_IP => option < FIRST_FIREWALL_OPTION || option == SO_ORIGINAL_DST,
        SOL_IPV6 => !(FIRST_FIREWALL_OPTION..=LAST_IPV6_FIREWALL_OPTION).contains(&option),
        _ => LEVELS.contains(&level),
    };
    if supported { Ok((level, option)) } else { Err(refusal(arguments)) }
}

fn refusal(arguments: &Arguments) -> Refusal {
    Refusal { errno: ENOPROTOOPT, unknown: Some(arguments[1] << 32 | u64::from(arguments[2] as u32)) }
}
