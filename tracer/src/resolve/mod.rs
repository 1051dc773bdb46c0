//! Turns a relaxed log into an ordinary trace.
//!
//! 1. `events` reads the accesses to locations that threads shared.
//! 2. `scan` links each load to a store, as STRIDE does.
//! 3. `schedule` puts the events in one order that keeps those links. Where none does, it cuts out a `window`, for
//!    which `constraints` writes OREO's formula and `solver` asks Z3.
//! 4. `plan` turns the order into edges, and gives a load that it does not explain its value as input.
//! 5. `rewrite` writes the logs with those entries in, and `verify` replays the result.
//!
//! Step 4 makes any order exact. The steps before it serve to leave it as few loads as can be.

mod constraints;
mod events;
mod plan;
mod reader;
mod rewrite;
mod scan;
mod schedule;
mod solver;
#[cfg(test)]
mod tests;
mod window;

use std::io;
use std::path::Path;

use ditto_format::{Order, ThreadId};

use crate::error::{CANNOT_GO_ON, Error};
use crate::session::Sink;
use crate::session::replay::{StartAt, replay};
use crate::trace::{Header, ReadError, Trace, TraceCopy, WriteError};
use events::Events;
use solver::Solver;

/// What resolving a log took.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Resolution {
    /// Loads and stores of locations that threads shared.
    pub accesses: u64,
    /// Places where the order of the versions did not fit the values.
    pub conflicts: u64,
    /// Formulas that Z3 solved. Conflicts of one shape share a formula.
    pub formulas: u64,
    /// Conflicts that the solver had no time for.
    pub unsolved: u64,
    /// Reads that the order does not explain, and that the trace has by value.
    pub by_value: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum ResolveError {
    #[error(
        "this log has conflicting versions, and resolving those takes the Z3 solver, but no `z3` is on the PATH; \
         install it with `apt install z3` or `dnf install z3`"
    )]
    NoSolver,
    #[error("the solver `z3` failed: {0}")]
    Solver(io::Error),
    #[error("the log of thread {0} is malformed")]
    Malformed(ThreadId),
    #[error("the log is inconsistent: its threads wait for each other in a circle")]
    Circular,
    #[error("gave up: the log has more than {} shared accesses; record a shorter run", events::MAX_TOUCHES)]
    TooLong,
    #[error("gave up, because the resolved trace does not replay: {0}")]
    Unfaithful(Error),
    #[error(transparent)]
    Tracer(#[from] Error),
    #[error(transparent)]
    Read(#[from] ReadError),
    #[error(transparent)]
    Write(#[from] WriteError),
}

impl ResolveError {
    /// 1 if the log was sound and could not be resolved, and otherwise 125.
    pub fn exit_status(&self) -> u8 {
        if matches!(self, Self::TooLong | Self::Unfaithful(_)) { 1 } else { CANNOT_GO_ON }
    }
}

/// Writes the ordinary trace for the relaxed `log` to `output`, and keeps it if it replays.
pub fn resolve(log: &mut Trace, output: &Path) -> Result<Resolution, ResolveError> {
    let mut copy = TraceCopy::create(output)?;
    let written = write_resolved(log, &mut copy);
    let verified = written.and_then(|resolution| verify(output).map(|()| resolution));
    if verified.is_ok() {
        copy.keep();
    } else {
        copy.discard();
    }
    verified
}

/// Replay compares the registers at each system call, and all output.
fn verify(trace: &Path) -> Result<(), ResolveError> {
    match replay(trace, StartAt::Oldest, &Sink::silent()?) {
        // A log that ends early makes a trace that ends early.
        Ok(_) | Err(Error::Truncated { .. }) => Ok(()),
        Err(error @ (Error::Diverged { .. } | Error::Inconsistent { .. })) => Err(ResolveError::Unfaithful(error)),
        Err(error) => Err(error.into()),
    }
}

fn write_resolved(log: &mut Trace, copy: &mut TraceCopy) -> Result<Resolution, ResolveError> {
    let mut events = Events::read(log)?;
    let (plan, resolution) = order(&mut events, log.outcome().is_some())?;
    let header = Header { order: Order::Access, ..log.header().clone() };
    copy.fill(log, header, |log, thread, pieces| rewrite::write_log(log, thread, &plan, pieces))?;
    Ok(resolution)
}

/// `complete` says that no store is missing from the events.
fn order(events: &mut Events, complete: bool) -> Result<(plan::Plan, Resolution), ResolveError> {
    let links = scan::link(events, complete);
    let mut solver = Solver::default();
    let (order, conflicts) = schedule::find(events, &links, &mut solver)?;
    let plan = plan::make(events, &order);
    let (formulas, unsolved) = (solver.formulas(), solver.unsolved());
    let resolution = Resolution { accesses: events.accesses, conflicts, formulas, unsolved, by_value: plan.by_value };
    Ok((plan, resolution))
}
