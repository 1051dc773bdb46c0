//! Stopped copies of the process, from which earlier moments are reached. They are densest near the present.

use std::fs;
use std::time::Duration;

use ditto_format::layout::PAGE;
use ditto_format::shared::debug::Moment;

use super::pool::{Pool, Process};

const MOST: usize = 48;
/// The first snapshot and the latest stay, whatever they cost.
const FEWEST: usize = 2;
/// This many just before the present are the last to go, since stepping backwards starts from them.
const NEAREST: usize = 3;
/// Snapshots share the pages that the program has not changed. Together they may take this much besides.
const BUDGET: u64 = 2 << 30;

/// A snapshot costs a fork, which takes longer with every page, and then a fault for each page that is written.
/// These are the running times that make up for each, at several times their cost.
const NANOSECONDS_PER_PAGE: u64 = 500;
const NANOSECONDS_PER_FAULT: u64 = 10_000;

pub struct Usage {
    pub faults: u64,
    pages: u64,
}

impl Usage {
    pub fn of(process: &Process) -> Self {
        let status = fs::read_to_string(format!("/proc/{}/stat", process.pid)).unwrap_or_default();
        // proc(5) numbers the fields from 1, and the second is a name in brackets.
        let field = |number: usize| status.rsplit_once(") ")?.1.split(' ').nth(number - 3)?.parse().ok();
        Self { faults: field(10).unwrap_or(0), pages: field(24).unwrap_or(0) }
    }

    /// How long a process has to have run for another snapshot, given its faults at the last one.
    pub fn pays_off_after(&self, earlier_faults: u64) -> Duration {
        let faults = self.faults.saturating_sub(earlier_faults);
        Duration::from_nanos(self.pages * NANOSECONDS_PER_PAGE + faults * NANOSECONDS_PER_FAULT)
    }
}

pub struct Snapshots {
    /// By rising moment. The first is at the start.
    all: Vec<Process>,
    /// No less than the memory that they take besides.
    estimate: u64,
}

/// The size in bytes that a line of a file in `/proc` gives.
fn size_in(path: &str, name: &str) -> Option<u64> {
    let text = fs::read_to_string(path).ok()?;
    let kibibytes = text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?;
    Some(kibibytes.parse::<u64>().ok()? << 10)
}

fn resident(process: &Process) -> u64 {
    size_in(&format!("/proc/{}/status", process.pid), "RssAnon:").unwrap_or(0)
}

/// Its resident memory, with each page divided among those that share it. The kernel has to visit every page for this.
fn share(process: &Process) -> u64 {
    size_in(&format!("/proc/{}/smaps_rollup", process.pid), "Pss_Anon:").unwrap_or_else(|| resident(process))
}

/// The index of the snapshot whose loss is felt least at `present`.
fn least_useful(moments: &[Moment], present: Moment) -> usize {
    let before = moments.partition_point(|&moment| moment <= present);
    let worth = |index: usize| {
        let gap = moments.get(index + 1).unwrap_or(&present.max(moments[index])) - moments[index - 1];
        let is_near = (before.saturating_sub(NEAREST)..before).contains(&index);
        (is_near.then_some(index), gap / (moments[index].abs_diff(present).isqrt() + 1))
    };
    (1..moments.len()).min_by_key(|&index| worth(index)).expect("there are several snapshots")
}

impl Snapshots {
    pub fn new(first: Process) -> Self {
        Self { all: vec![first], estimate: 0 }
    }

    pub fn all(&self) -> &[Process] {
        &self.all
    }

    /// The last one that is not after `moment`.
    pub fn before(&self, moment: Moment) -> Process {
        self.all[self.all.partition_point(|snapshot| snapshot.moment <= moment) - 1]
    }

    /// Keeps `snapshot`, whose process has written at most `pages` since the last, and drops others if need be.
    pub fn add(&mut self, snapshot: Process, pages: u64, pool: &mut Pool) {
        self.all.insert(self.all.partition_point(|other| other.moment <= snapshot.moment), snapshot);
        if self.all.len() > MOST {
            self.drop_one(snapshot.moment, pool);
        }
        let budget = size_in("/proc/meminfo", "MemTotal:").map_or(BUDGET, |total| BUDGET.min(total / 4));
        self.estimate += pages * PAGE;
        if self.estimate <= budget {
            return;
        }
        // Measuring is slow, so enough is dropped for that not to be needed again soon.
        let own = resident(&snapshot);
        loop {
            self.estimate = self.all.iter().map(share).sum::<u64>().saturating_sub(own);
            if self.estimate <= budget / 4 * 3 || self.all.len() <= FEWEST {
                return;
            }
            self.drop_one(snapshot.moment, pool);
        }
    }

    fn drop_one(&mut self, present: Moment, pool: &mut Pool) {
        let moments: Vec<_> = self.all.iter().map(|snapshot| snapshot.moment).collect();
        pool.discard(self.all.remove(least_useful(&moments, present)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_run_keeps_its_start_and_is_densest_at_its_end() {
        const STEP: u64 = 1 << 26;
        let mut moments = vec![0];
        for present in (1..=5000).map(|count| count * STEP) {
            moments.push(present);
            if moments.len() > MOST {
                moments.remove(least_useful(&moments, present));
            }
        }
        let gaps: Vec<_> = moments.windows(2).map(|pair| (pair[1] - pair[0]) / STEP).collect();
        assert_eq!((moments[0], &gaps[gaps.len() - 2..]), (0, &[1, 1][..]));
        assert!(gaps.iter().all(|&gap| gap < 500), "{gaps:?}");
    }
}
