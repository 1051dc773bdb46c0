//! Where the heap and the mappings of a scheduled run lie. Its seed says so, and not Linux's own chance.
//!
//! Programs sort and hash pointers, so a run would not repeat otherwise. As under Linux, the heap lies above the
//! executable, and mappings fill the highest gap below a starting point. Linux takes an address only as a hint.

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::layout::PAGE;
use ditto_format::log::Span;
use linux_raw_sys::{general as linux, prctl};

use super::linux_call;
use crate::host::sys;
use crate::host::tracer::shared;
use crate::kernel::scheduled::read_all;
use crate::mappings::MAPPINGS;
use crate::random::mix;

/// Clear of the sanitizers' ranges, and of what Linux chooses by itself.
const HEAPS: Span = Span { start: 0x6800_0000_0000, length: 1 << 40 };
const MAPPING_TOPS: Span = Span { start: 0x6c00_0000_0000, length: 1 << 40 };
/// For an executable at a fixed address, whose heap has always had addresses of 32 bits.
const LOW_HEAPS: Span = Span { start: 0x1000_0000, length: 1 << 25 };

/// Zero leaves the choice to Linux.
static TOP: AtomicU64 = AtomicU64::new(0);

/// To be called before a program's first instruction. `salt` tells it from the run's other programs.
pub fn begin(salt: u64) {
    let draw = |range: Span| {
        range.start + mix([shared().hunt.plan().layout_seed, salt, range.start]) % range.length / PAGE * PAGE
    };
    TOP.store(draw(MAPPING_TOPS), Relaxed);
    let end = linux_call(linux::__NR_brk, [0]) as u64;
    let is_low = MAPPINGS.lock().within(Span::between(LOW_HEAPS.start, 1 << 32)).next().is_none() && end < 1 << 32;
    move_heap(draw(if is_low { LOW_HEAPS } else { HEAPS }));
}

/// Linux takes a process's bounds only all at once. A kernel that does not take them at all keeps its own heap.
fn move_heap(start: u64) -> Option<i64> {
    let flags = (linux::O_RDONLY | linux::O_CLOEXEC).into();
    let text = read_all(linux_call(linux::__NR_open, [sys::address(c"/proc/self/stat"), flags]))?;
    let fields = core::str::from_utf8(text.rsplit(|&byte| byte == b')').next()?).ok()?;
    // By their numbers in proc_pid_stat(5), in the order of `prctl_mm_map`.
    let field = |number: usize| fields.split_whitespace().nth(number - 3)?.parse::<u64>().ok();
    let (code, data, strings) =
        ([field(26)?, field(27)?], [field(45)?, field(46)?], [field(48)?, field(49)?, field(50)?, field(51)?]);
    let bounds = [&code[..], &data, &[start, start, field(28)?], &strings, &[0, u64::MAX << 32]].concat();
    let arguments = [
        prctl::PR_SET_MM.into(),
        prctl::PR_SET_MM_MAP.into(),
        sys::address(&bounds[..]),
        size_of_val(&bounds[..]) as u64,
    ];
    Some(linux_call(linux::__NR_prctl, arguments))
}

/// Where to ask for a mapping for which the program has no wish, or zero.
pub fn hint(length: u64) -> u64 {
    let (top, all) = (TOP.load(Relaxed), MAPPINGS.lock());
    let Some(length) = length.checked_next_multiple_of(PAGE).filter(|_| top != 0) else { return 0 };
    let (mut gap_start, mut best) = (HEAPS.end(), 0);
    for taken in all.within(Span::between(gap_start, top)).map(|mapping| mapping.span).chain([Span::new(top, 0)]) {
        best = if taken.start - gap_start >= length { taken.start - length } else { best };
        gap_start = taken.end();
    }
    best
}
