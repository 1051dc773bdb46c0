//! Searches many runs of a program for one that fails.
//!
//! A `Search` hands out seeds within its `Budget`. A process can supervise one run at a time, so the runs are made by
//! workers, each a `child` process that loops in `runs`. There the `planner` turns a seed, and what earlier runs have
//! shown, into the plan that the engine schedules by. A failing run gets its `verdict` from further runs, and becomes a
//! `Finding` once it has been replayed.

mod budget;
mod child;
mod finding;
mod leads;
mod native;
mod planner;
mod runs;
mod search;
mod targets;
mod verdict;
mod worker;

pub use budget::{Budget, Shard};
pub use ditto_format::shared::hunt::Strategy;
pub use finding::{Doubt, Finding, Races, deliver, pass_output_on};
pub(crate) use planner::Planner;
pub(crate) use runs::{Next, make_runs};
pub use runs::{Run, RunOptions};
pub use search::{End, Failure, Search, TICK, Tally};
pub use verdict::{Confirmation, Flakiness};
