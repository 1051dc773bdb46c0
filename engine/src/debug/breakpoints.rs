//! Breakpoints, which leave the program's memory alone: the translation of such an instruction visits the engine first.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use ditto_format::log::Span;

use crate::cache;
use crate::host::lock::Mutex;

/// gdb lifts a breakpoint to step over it, and all of them at each stop. So one stays in translated code until it has
/// caused this many needless visits, which take about as long as translating a page again.
const GRACE: u32 = 10_000;

/// The addresses at which translated code visits the engine.
static PLANTED: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

pub fn stops_at(pc: u64) -> bool {
    PLANTED.lock().contains(&pc)
}

fn retranslate(pc: u64) {
    cache::lock().invalidate(Span::new(pc, 1));
}

#[derive(Default)]
pub struct Breakpoints {
    /// In rising order, like `lifted`.
    set: Vec<u64>,
    /// Planted, and not set.
    lifted: Vec<u64>,
    needless_visits: u32,
}

impl Breakpoints {
    pub fn replace(&mut self, set: &[u64]) {
        for &pc in set {
            if PLANTED.lock().insert(pc) {
                retranslate(pc);
            }
        }
        self.lifted = PLANTED.lock().iter().copied().filter(|pc| set.binary_search(pc).is_err()).collect();
        (self.set, self.needless_visits) = (set.to_vec(), 0);
    }

    /// Whether a breakpoint is set at `pc`, where a thread stands.
    #[inline]
    pub fn visit(&mut self, pc: u64) -> bool {
        if self.lifted.binary_search(&pc).is_ok() {
            self.needless_visits += 1;
            if self.needless_visits > GRACE {
                for pc in core::mem::take(&mut self.lifted) {
                    PLANTED.lock().remove(&pc);
                    retranslate(pc);
                }
            }
        }
        self.set.binary_search(&pc).is_ok()
    }
}
