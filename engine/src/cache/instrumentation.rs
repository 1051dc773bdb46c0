//! What translated code is to do besides running the program. Each driver hands the cache one of these.

use core::num::NonZeroU32;

use ditto_format::shim::Marker;
use ditto_rewriter::{Marking, Probe};

use super::Wanted;
use crate::mappings::Mappings;

/// The functions are called with the cache and the mappings locked.
pub struct Instrumentation {
    /// Whether reading memory that nothing can write needs no check.
    pub trusts_constants: bool,
    /// Whether to note which processor features the run uses.
    pub notes_features: bool,
    /// Whether fragments count their entries, so that hot ones are translated again.
    pub is_profiled: bool,
    /// Whether checked code works on copies of its operands.
    pub stages_operands: bool,
    /// Whether flags and registers keep even the values that the program never looks at again.
    pub keeps_dead_values: bool,
    pub marking: fn(Marker) -> Option<Marking>,
    /// Whether the accesses of the instruction at this address always visit the engine.
    pub is_watched: fn(u64) -> bool,
    /// Whether code stops before the instruction at this address.
    pub stops_at: fn(u64) -> bool,
    pub probes: Option<Probes>,
    /// Hears of each fragment that a thread had to wait for. With this, `Cache::prepare` can also link what it makes.
    pub on_translation: Option<fn(Wanted)>,
}

/// See `Program::hook` and `Program::probe`.
pub struct Probes {
    pub hook: fn(&Mappings, u64) -> Option<u16>,
    pub tag: fn(&Mappings, u64, Probe) -> Option<NonZeroU32>,
}

impl Instrumentation {
    /// Code that only counts its position.
    pub const PLAIN: Self = Self {
        trusts_constants: true,
        notes_features: false,
        is_profiled: true,
        stages_operands: false,
        keeps_dead_values: false,
        marking: |_| None,
        is_watched: |_| false,
        stops_at: |_| false,
        probes: None,
        on_translation: None,
    };
}
