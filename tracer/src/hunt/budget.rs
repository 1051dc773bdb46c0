//! Which runs a hunt makes, and the seed of each.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use crate::error::Error;

/// The limits of a hunt that is given none. Nearly every bug that a hunt can find shows in far fewer runs.
const USUAL_RUNS: u64 = 1000;
const USUAL_TIME: Duration = Duration::from_secs(5 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    index: u64,
    count: u64,
}

impl Shard {
    pub fn is_whole(self) -> bool {
        self.count == 1
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = |text: &str| text.parse::<u32>().ok().map(u64::from);
        match text.split_once('/').and_then(|(index, count)| number(index).zip(number(count))) {
            Some((index, count)) if (1..=count).contains(&index) => Ok(Self { index, count }),
            _ => Err("write I/N with I from 1 to N, as in 2/4"),
        }
    }
}

impl Display for Shard {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}/{}", self.index, self.count)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// This shard's own.
    pub runs: Option<u64>,
    pub time: Option<Duration>,
    pub seed: u64,
    shard: Shard,
}

impl Budget {
    pub fn new(runs: Option<u64>, time: Option<Duration>, seed: u64, shard: Shard) -> Result<Self, Error> {
        let (runs, time) = match (runs, time) {
            (None, None) => (Some(USUAL_RUNS.max(shard.count)), Some(USUAL_TIME)),
            given => given,
        };
        if let Some(runs) = runs.filter(|&runs| runs < shard.index) {
            return Err(Error::hunt(format!("--runs {runs} leaves no run for --shard {shard}")));
        }
        Ok(Self { runs: runs.map(|runs| (runs - shard.index) / shard.count + 1), time, seed, shard })
    }

    /// The seed of this shard's run `index`. Hunts with neighbouring seeds have no run in common.
    pub fn seed_of(&self, index: u64) -> u64 {
        let place = index.wrapping_mul(self.shard.count).wrapping_add(self.shard.index);
        fastrand::Rng::with_seed(self.seed).u64(..).wrapping_add(place)
    }

    pub fn allows(&self, started: u64, elapsed: Duration) -> bool {
        self.runs.is_none_or(|runs| started < runs) && self.time.is_none_or(|time| elapsed < time)
    }

    /// How much of the hunt is over, from 0 to 1.
    pub fn fraction(&self, runs: u64, elapsed: Duration) -> f64 {
        let by_runs = self.runs.map_or(0.0, |limit| runs as f64 / limit as f64);
        self.time.map_or(0.0, |limit| elapsed.div_duration_f64(limit)).max(by_runs).min(1.0)
    }
}

/// What a user needs to make the same hunt again.
impl Display for Budget {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "seed {}", self.seed)?;
        if self.shard.is_whole() { Ok(()) } else { write!(formatter, ", shard {}", self.shard) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seeds(seed: u64, shard: &str) -> Vec<u64> {
        let budget = Budget::new(Some(10), None, seed, shard.parse().unwrap()).unwrap();
        let indices = (0..).take_while(|&index| budget.allows(index, Duration::ZERO));
        indices.map(|index| budget.seed_of(index)).collect()
    }

    #[test]
    fn shards_make_each_run_of_the_whole_once() {
        let mut shared = ["1/3", "2/3", "3/3"].map(|shard| seeds(7, shard)).concat();
        shared.sort_unstable();
        assert_eq!((shared.len(), &shared), (10, &seeds(7, "1/1")));
        assert!(seeds(8, "1/1").iter().all(|seed| !shared.contains(seed)));
    }
}
