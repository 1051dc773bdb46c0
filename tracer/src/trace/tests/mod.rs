//! Tests of the container, by what they put it through.

mod chains;
mod compatibility;
mod destinations;
mod malformed;
mod properties;

use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use ditto_format::{Clock, Cpu, Granularity, Order, ThreadId};

use super::*;

fn header(program: &str) -> Header {
    Header {
        command: vec![program.into(), OsStringExt::from_vec(vec![0xff, b'x']), "".into()],
        directory: "/src".into(),
        order: Order::Access,
        granularity: Granularity::Line,
        cpu: Cpu::Native,
        cores: 2,
        started: UNIX_EPOCH + Duration::new(1_700_000_000, 5),
    }
}

fn start(thread: u32) -> ThreadStart {
    let (parent, origin) = if thread == 1 { (None, Origin::Start) } else { (Some(ThreadId::FIRST), Origin::Thread) };
    ThreadStart { thread: ThreadId(thread), parent, origin, pid: 300, tid: 299 + thread }
}

fn piece(thread: u32, horizon: u64, bytes: Vec<u8>) -> LogPiece {
    LogPiece { thread: ThreadId(thread), horizon: Clock(horizon), edges: horizon / 2, edge_bytes: horizon / 3, bytes }
}

/// Bytes of which only the bits in `mask` vary, so that `mask` decides how well they compress.
fn noise(size: usize, seed: u64, mask: u8) -> Vec<u8> {
    let mut state = seed;
    let next = || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 56) as u8 & mask
    };
    std::iter::repeat_with(next).take(size).collect()
}

fn pieces(trace: &mut Trace, thread: ThreadId) -> Vec<Vec<u8>> {
    (0..).map_while(|index| trace.log_piece(thread, index).unwrap()).collect()
}

fn refusal(path: &Path) -> String {
    let message = Trace::open(path).err().expect("the file was opened").to_string();
    assert!(message.contains(path.to_str().unwrap()), "{message}");
    message
}
