//! The ordering protocol under loom: the engine's own `port.rs`, `location.rs` and `waker.rs`, built on a modelled `sync`.
//!
//! `LOOM_MAX_PREEMPTIONS` replaces each model's bound, for a deeper search.

mod hand_over;
#[path = "../../src/memory/order/location.rs"]
#[allow(dead_code, reason = "the models leave out what only policy uses")]
mod location;
mod per_access;
#[path = "../../src/memory/order/port.rs"]
#[allow(dead_code, reason = "the models leave out what only policy uses")]
mod port;
mod sync;
mod waiting;
#[path = "../../src/replay/waker.rs"]
mod waker;

use ditto_format::log::Stamp;
use ditto_format::{Clock, ThreadId};

fn explore(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 5000;
    builder.check(model);
}

fn stamp(thread: usize, clock: u64) -> Stamp {
    Stamp { thread: ThreadId(thread as u32), clock: Clock(clock) }
}
