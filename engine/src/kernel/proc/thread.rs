//! A thread's state and its CPUs, as `stat` and `status` show them.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::turn::State;

use crate::host::cpus::Cpus;
use crate::kernel::view::Member;
use crate::schedule::{steering, turn};

/// What the scheduler may have made look different to the kernel.
pub struct Scheduling {
    /// A letter such as `R` or `S`. `None` leaves the kernel's.
    pub state: Option<u8>,
    pub cpus: Option<Cpus>,
}

/// `shown` is the kernel's letter.
pub fn scheduling(member: Member, shown: u8) -> Scheduling {
    let state = match shown {
        _ if member.view.tracer.get() != 0 => Some(b't'),
        // Only job control keeps a thread stopped for long. To the kernel that is its tracer's doing.
        b't' => Some(b'T'),
        // A thread that waits for its turn is asleep to Linux, and one that has passed it on may not be yet.
        b'R' | b'S' | b'D' if turn::is_on() => {
            let mut members = turn::turn().members().iter().filter(|other| !other.is_evicted());
            members.find(|other| other.tid.load(Relaxed) == member.identity.tid).map(|member| match member.state() {
                State::Blocked => b'S',
                State::Lending => b'D',
                _ => b'R',
            })
        }
        _ => None,
    };
    Scheduling { state, cpus: steering::while_unsteered(member.view, || Cpus::allowed(member.identity.tid)) }
}
