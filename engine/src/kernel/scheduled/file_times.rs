//! Makes the times of files follow the run's clock.
//!
//! Linux stamps files by the machine's clock, and that is left so. The run only notes which span of those stamps stands
//! for which of its own times, and translates what `stat` reports. Stamps are coarse, so before the first change of a new
//! *epoch* the machine's coarse clock has to move on, which takes a few milliseconds at most.

use ditto_format::Nanos;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::general as linux;

use super::put;
use super::waiting::{duration, parts};
use crate::host::{guest, sys};
use crate::random::mix;
use crate::schedule::turn::{clock, turn};

/// Where the times lie in a `stat`, and in a `statx`.
const STAT_TIMES: &[u64] = &[72, 88, 104];
const STATX_TIMES: &[u64] = &[64, 80, 96, 112];

pub fn before_change() {
    let time = &turn().time;
    let epoch = clock::now() - Nanos(clock::now().0 % clock::COARSE_STEP.0);
    if !clock::is_virtual() || time.file_epochs.cells().last().is_some_and(|last| last.get().1 == epoch) {
        return;
    }
    // The count ends the wait if someone sets the machine's clock back.
    for _ in (0..100).take_while(|_| sys::clock(linux::CLOCK_REALTIME_COARSE) <= time.last_file_change.get()) {
        sys::sleep(200);
    }
    if time.file_epochs.push((sys::clock(linux::CLOCK_REALTIME_COARSE), epoch)).is_none() {
        // Every other epoch joins the one before it.
        let mut index = 0..;
        time.file_epochs.retain(|_| index.next().is_some_and(|index: usize| index.is_multiple_of(2)));
        before_change();
    }
}

pub fn after_change() {
    turn().time.last_file_change.set(sys::clock(linux::CLOCK_REALTIME));
}

/// A time that the program has given a file is the run's already.
fn given(time: Nanos) -> u64 {
    mix([u64::from(linux::__NR_utimensat), time.0])
}

fn translated(stamp: Nanos) -> Option<Nanos> {
    let time = &turn().time;
    let epochs = time.file_epochs.cells();
    let index = epochs.partition_point(|epoch| epoch.get().0 <= stamp).checked_sub(1)?;
    let is_of_run = stamp <= sys::clock(linux::CLOCK_REALTIME) && !turn().made.contains(given(stamp));
    is_of_run.then(|| time.date.get().after(epochs[index].get().1))
}

/// Corrects the times that a call has reported, or notes those that it has set.
pub fn translate(number: u32, [_, second, third, _, fifth, _]: Arguments) {
    let note_given = |address: u64, scale: u64| {
        let times = guest::read_staged::<[[u64; 2]; 2]>(address).into_iter().flatten();
        times.filter_map(|time| duration(time, scale)).for_each(|time| turn().made.insert(given(time)));
    };
    let (address, offsets) = match number {
        linux::__NR_stat | linux::__NR_lstat | linux::__NR_fstat => (second, STAT_TIMES),
        linux::__NR_newfstatat => (third, STAT_TIMES),
        linux::__NR_statx => (fifth, STATX_TIMES),
        linux::__NR_utimensat => return note_given(third, 1),
        linux::__NR_futimesat => return note_given(third, 1000),
        linux::__NR_utimes => return note_given(second, 1000),
        _ => return,
    };
    for place in offsets.iter().map(|offset| address + offset) {
        if let Some(time) = guest::read_staged(place).and_then(|stamp| translated(duration(stamp, 1)?)) {
            put(place, &parts(time, 1));
        }
    }
}
