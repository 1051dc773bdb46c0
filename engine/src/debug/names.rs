//! Learns the names of threads from the system calls that set them. The trace holds no more than their results.

use alloc::vec::Vec;

use ditto_rewriter::context::Gpr;
use linux_raw_sys::{general as linux, prctl};

use super::process::Process;
use crate::host::guest;

/// Descriptors of `/proc/self/task/TID/comm`, by which one thread names another, each with its `TID`.
#[derive(Default)]
pub struct Names(Vec<(u64, u32)>);

/// The text at `address`, up to a zero, `length` bytes or `N - 1`.
fn text<const N: usize>(address: u64, length: u64) -> [u8; N] {
    let bytes = (0..length).map_while(|offset| guest::read_array::<1>(address.wrapping_add(offset)));
    let mut text = [0; N];
    text[..N - 1].iter_mut().zip(bytes.take_while(|byte| *byte != [0])).for_each(|(place, [byte])| *place = byte);
    text
}

fn tid_in(path: &[u8]) -> Option<u32> {
    let path = core::ffi::CStr::from_bytes_until_nul(path).ok()?.to_str().ok()?;
    path.strip_prefix("/proc/self/task/")?.strip_suffix("/comm")?.parse().ok()
}

impl Names {
    /// The current thread's system call is about to return `result`.
    pub fn note(&mut self, process: &mut Process, result: i64) {
        let machine = process.machine();
        let [number, first, second, third] = [Gpr::RAX, Gpr::RDI, Gpr::RSI, Gpr::RDX].map(|name| machine.get(name));
        match number as u32 {
            _ if result < 0 => {}
            linux::__NR_prctl if first as u32 == prctl::PR_SET_NAME => process.thread_mut().name = text(second, 16),
            linux::__NR_open => self.0.extend(tid_in(&text::<40>(first, 40)).map(|tid| (result as u64, tid))),
            linux::__NR_openat => self.0.extend(tid_in(&text::<40>(second, 40)).map(|tid| (result as u64, tid))),
            linux::__NR_close => self.0.retain(|&(descriptor, _)| descriptor != first),
            linux::__NR_write if let Some(&(_, tid)) = self.0.iter().find(|open| open.0 == first) => {
                let named = process.threads.iter_mut().filter(|thread| thread.facts.tid == tid);
                named.for_each(|thread| thread.name = text(second, third));
            }
            _ => {}
        }
    }
}
