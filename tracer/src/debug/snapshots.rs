//! Stopped copies of the process, from which earlier moments are reached. They are densest near the present.

use std::fs;

use ditto_format::shared::debug::Moment;

use super::pool::{Pool, Process};

const MOST: usize = 48;
/// The first snapshot and the latest stay, whatever they cost.
const FEWEST: usize = 2;
/// This many just before the present are the last to go, since stepping backwards starts from them.
const NEAREST: usize = 3;
/// Snapshots share the pages that the program has not changed. Together they may take this much besides.
const BUDGET: u64 = 2 << 30;

/// By rising moment. The first is at the start.
pub struct Snapshots(Vec<Process>);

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
        Self(vec![first])
    }

    pub fn all(&self) -> &[Process] {
        &self.0
    }

    /// The last one that is not after `moment`.
    pub fn before(&self, moment: Moment) -> Process {
        self.0[self.0.partition_point(|snapshot| snapshot.moment <= moment) - 1]
    }

    /// Keeps `snapshot`, and drops others if there are too many.
    pub fn add(&mut self, snapshot: Process, pool: &mut Pool) {
        self.0.insert(self.0.partition_point(|other| other.moment <= snapshot.moment), snapshot);
        while self.0.len() > MOST || self.0.len() > FEWEST && self.is_over_budget(&snapshot) {
            let moments: Vec<_> = self.0.iter().map(|snapshot| snapshot.moment).collect();
            pool.discard(self.0.remove(least_useful(&moments, snapshot.moment)));
        }
    }

    fn is_over_budget(&self, newest: &Process) -> bool {
        let budget = size_in("/proc/meminfo", "MemTotal:").map_or(BUDGET, |total| BUDGET.min(total / 4));
        self.0.iter().map(resident).sum::<u64>() > budget
            && self.0.iter().map(share).sum::<u64>() > budget + resident(newest)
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
