//! `ditto reproduce` of a relaxed log.

use std::path::Path;

use ditto_tracer::Resolution;
use ditto_tracer::trace::Trace;

use crate::error::Error;
use crate::output::{count, message, quote};

pub fn run(log: &mut Trace, output: &Path) -> Result<u8, Error> {
    let Resolution { accesses, conflicts, formulas, unsolved, by_value } = ditto_tracer::resolve(log, output)?;
    let (accesses, formulas) = (count(accesses, "shared access"), count(formulas, "formula"));
    message(&format_args!("ordered {accesses}, with {} and {formulas} for Z3", count(conflicts, "conflict")));
    if unsolved > 0 {
        message(&format_args!("the solver ran out of time for {}", count(unsolved, "conflict")));
    }
    if by_value > 0 {
        let reads = count(by_value, "read");
        message(&format_args!("found no sequentially consistent order for {reads}, which the trace has by value"));
    }
    if let Some(damage) = log.damage() {
        message(&format_args!("{} is {damage}; the exact trace ends early too", log.path().display()));
    }
    message(&format_args!("wrote an exact trace; run `ditto replay {}`", quote(output)));
    Ok(0)
}
