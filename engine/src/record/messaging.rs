//! Orders the system calls by which threads talk to each other.
//!
//! Replay could do without these edges, since a call's result is in the log. But the race detector has to see a send
//! before the receive that it may have caused, and not before an earlier one.

use ditto_format::log::{Entry, Stamp};
use ditto_format::{Clock, ThreadId};
use ditto_rewriter::context::Gpr;

use super::Recorder;
use crate::host::lock::Mutex;
use crate::syscalls::Role;

const NEVER: Stamp = Stamp { thread: ThreadId(0), clock: Clock(0) };
/// Futexes are spread over this many rows. All descriptors share one more, since any two may be ends of one pipe.
const FUTEX_ROWS: usize = 61;

#[repr(align(64))]
struct Row(Mutex<Stamp>);

/// The latest call of each row. Only a thread that has a slot locks one.
static LATEST: [Row; FUTEX_ROWS + 1] = [const { Row(Mutex::new(NEVER)) }; FUTEX_ROWS + 1];

/// For the child of a fork, which cannot wait for its parent's threads.
pub fn forget() {
    LATEST.iter().for_each(|row| *row.0.lock() = NEVER);
}

impl Recorder {
    /// Logs the `Call` or the `Return` of the system call that the thread stands at.
    #[inline]
    pub(super) fn log_call(&mut self, entry: &Entry) {
        let role = Role::of(self.machine.get(Gpr::RAX) as u32, self.machine.get(Gpr::RSI));
        let row = match (role, entry) {
            (Some(Role::Send), Entry::Call { .. }) | (Some(Role::Receive | Role::Open), Entry::Return(0..)) => {
                FUTEX_ROWS
            }
            (Some(Role::Wake), Entry::Call { .. }) | (Some(Role::Wait), Entry::Return(0)) => {
                self.machine.get(Gpr::RDI) as usize / 4 % FUTEX_ROWS
            }
            _ => return self.log(entry),
        };
        let mut latest = LATEST[row].0.lock();
        self.order.log.follow(*latest);
        self.log(entry);
        *latest = self.order.log.now();
    }
}
