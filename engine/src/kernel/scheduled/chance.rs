//! Random bytes and the processor's counter, which in a scheduled run come from its seed and its clock.
//!
//! Each thread has a stream of its own, so that what it draws does not depend on the schedule.

use ditto_format::Instructions;
use ditto_format::shared::turn::Member;
use ditto_format::syscalls::Arguments;
use ditto_rewriter::Trap;
use linux_raw_sys::general as linux;

use super::put;
use super::streams::Pieces;
use crate::host::sys;
use crate::host::tracer::shared;
use crate::random::mix;
use crate::schedule::turn::clock;
use crate::task::{Task, turns};

/// `/dev/random` and `/dev/urandom`.
const RANDOM_DEVICES: [u64; 2] = [0x108, 0x109];
/// The counter runs at 3 GHz, and reading it takes as long as this many instructions.
const TICKS_PER_NANO: u64 = 3;
const COUNTER_COST: Instructions = Instructions(100);

fn draw(member: &Member) -> u64 {
    mix([shared().hunt.plan().seed, member.name.get(), member.draws.replace(member.draws.get() + 1), 0])
}

/// Replaces the `count` bytes that a call has given, if those are random.
pub fn replace_bytes(task: &Task, number: u32, arguments: Arguments, mut count: u64) {
    let is_random =
        |file: linux::stat| file.st_mode & linux::S_IFMT == linux::S_IFCHR && RANDOM_DEVICES.contains(&file.st_rdev);
    let pieces = match number {
        linux::__NR_getrandom => Some(Pieces([[arguments[0], count]].into())),
        linux::__NR_read | linux::__NR_readv | linux::__NR_pread64
            if sys::status(arguments[0] as u32).is_some_and(is_random) =>
        {
            Pieces::of(number, arguments)
        }
        _ => None,
    };
    for [start, length] in pieces.into_iter().flat_map(|pieces| pieces.0) {
        let end = start + length.min(count);
        count -= end - start;
        for address in (start..end).step_by(8) {
            put(address, &draw(turns::member(task)).to_le_bytes()[..(end - address).min(8) as usize]);
        }
    }
}

/// The values of an instruction that reads the time or chance, in the order of `emulate::simple`.
pub fn input(task: &mut Task, trap: Trap) -> Option<[u64; 4]> {
    match trap {
        Trap::Rdtsc | Trap::Rdtscp if clock::is_virtual() => {
            turns::count_call(task, COUNTER_COST);
            let ticks = TICKS_PER_NANO * clock::read(linux::CLOCK_MONOTONIC as i32, turns::member(task))?.0;
            Some([ticks & 0xffff_ffff, ticks >> 32, 0, 0])
        }
        Trap::Random { .. } => Some([draw(turns::member(task)), 0, 0, 0]),
        _ => None,
    }
}
