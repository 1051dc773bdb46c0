//! Finds the data races of a recorded run.
//!
//! One replay detects them, and keeps next to nothing about each access. If some turn out to be on atomic variables,
//! it is repeated with that knowledge, since those order other accesses too. A last replay stops at the accesses that
//! raced, for their stacks and locks.

mod describe;
mod listener;
mod notes;
mod race;
mod suppressions;

use std::collections::{HashMap, HashSet};
use std::path::Path;

use ditto_format::GuestAddress;
use ditto_format::log::FileOffset;
use ditto_format::races::{Ending, Pass, Sighting};

pub(crate) use listener::{Listener, process_of};
pub use race::{Access, Block, Kind, Lock, Memory, Race, charged_frame};
pub use suppressions::{Suppressions, SuppressionsError};

use crate::error::Error;
use crate::report::Report;
use crate::session::replay::{StartAt, observe};
use crate::symbols::{Atomics, Frame};
use crate::trace::Trace;

/// The second detection has all that DWARF says. A third is needed only where one mistaken race hid another.
const MAX_DETECTIONS: usize = 4;
/// The load and the store of `counter++` lie within this many bytes of code.
const SAME_STATEMENT: u64 = 32;

#[derive(Default)]
pub struct Options {
    pub suppressions: Suppressions,
}

pub struct Findings {
    /// Closest to the failure first, or to the end of the run.
    pub races: Vec<Race>,
    /// How many more were suppressed.
    pub suppressed: usize,
    /// Why the replay stopped early. The races before that point are still given.
    pub cut_short: Option<Error>,
}

/// Replays the trace at `path` without its output.
pub fn find(path: &Path, options: &Options) -> Result<Findings, Error> {
    let (mut trace, mut listener) = (Trace::open(path)?, Listener::default());
    let (mut cut_short, mut atomics) = (None, HashMap::new());
    // Only `StartAt::Oldest` tells the user that the start of the run is missing, and once is enough.
    let again = StartAt::Number(StartAt::Oldest.resolve(&trace)?);
    for round in 0..MAX_DETECTIONS {
        let known = listener.atomic_sites.len();
        listener.begin(Pass::Detect);
        cut_short = observe(&mut trace, if round == 0 { StartAt::Oldest } else { again }, &mut listener)?;
        for sighting in listener.sightings.values().copied().collect::<Vec<_>>() {
            learn_atomics(&sighting, &mut trace, &mut listener, &mut atomics);
        }
        if listener.atomic_sites.len() == known {
            break;
        }
    }
    let sightings = closest_first(&mut trace, &mut listener);
    if !sightings.is_empty() {
        listener.begin(Pass::Describe);
        listener.wanted = sightings.iter().flat_map(describe::stops).collect();
        observe(&mut trace, again, &mut listener)?;
    }
    let all = sightings.iter().map(|sighting| describe::race(sighting, &mut trace, &mut listener));
    let (suppressed, races): (Vec<_>, Vec<_>) = all.partition(|race| options.suppressions.matches(race));
    Ok(Findings { races: distinct(races), suppressed: distinct(suppressed).len(), cut_short })
}

/// Notes the sides of a race that the debug information shows to be atomic.
fn learn_atomics(
    sighting: &Sighting,
    trace: &mut Trace,
    listener: &mut Listener,
    atomics: &mut HashMap<ditto_format::FileId, Atomics>,
) {
    let moves =
        || sighting.sides.iter().filter(|side| side.may_be_atomic).filter_map(|side| Some((side, side.source?)));
    let variable = listener.data_at(trace, sighting.sides[1].thread, GuestAddress(sighting.address));
    let symbols = &mut listener.symbols;
    let mut is_atomic = moves().any(|(side, source)| {
        let frame = symbols.frames(trace, source)[0].clone();
        let known = atomics.entry(source.file).or_insert_with(|| Atomics::of(symbols.module(trace, source.file)));
        known.has_instruction(&frame, side.writes)
    });
    if let Some((file, address)) = variable.filter(|_| !is_atomic && moves().next().is_some()) {
        is_atomic =
            atomics.entry(file).or_insert_with(|| Atomics::of(symbols.module(trace, file))).has_variable(address);
    }
    let sites = moves().filter(|_| is_atomic).map(|(_, FileOffset { file, offset })| (file, offset));
    listener.atomic_sites.extend(sites);
}

fn closest_first(trace: &mut Trace, listener: &mut Listener) -> Vec<Sighting> {
    let mut sightings: Vec<_> = listener.sightings.values().copied().collect();
    let report = (sightings.len() > 1).then(|| Report::of(trace)).flatten();
    let culprit = report.and_then(|report| Some(ditto_format::ThreadId(*report.culprit()?.threads.first()?)));
    let failure = culprit.and_then(|thread| Some((thread, *listener.endings.get(&thread)?)));
    sightings.sort_by_cached_key(|sighting| {
        let [first, second] = sighting.sides;
        let distance = match failure {
            Some((thread, Ending { depth, position, alone_since })) => {
                let elsewhere = listener::process_of(trace, thread) != listener::process_of(trace, second.thread);
                let own = (first.thread == thread && first.position >= alone_since)
                    .then(|| position.0.saturating_sub(first.position.0));
                (elsewhere, own.unwrap_or(u64::MAX).min(depth.abs_diff(sighting.depth)))
            }
            None => (false, u64::MAX - sighting.depth),
        };
        (distance, second.thread, second.position, first.pc)
    });
    sightings
}

/// Keeps the first of the races between the same two lines.
fn distinct(mut races: Vec<Race>) -> Vec<Race> {
    let mut lines = HashSet::new();
    let mut without_lines = HashMap::<_, Vec<[Frame; 2]>>::new();
    races.retain(|race| {
        let mut frames = race.accesses.each_ref().map(|access| access.frame().clone());
        frames.sort_by_key(|frame| (frame.file.clone(), frame.line, frame.module.clone(), frame.address));
        if frames.iter().all(|frame| frame.line.is_some()) {
            let name = if let Memory::Global(variable) = &race.memory { Some(variable.name.clone()) } else { None };
            return lines.insert((frames.map(|frame| (frame.file, frame.line)), name));
        }
        let is_near = |(one, other): (&Frame, &Frame)| {
            one.module == other.module && one.address.abs_diff(other.address) <= SAME_STATEMENT
        };
        let known = without_lines.entry(race.address).or_default();
        let is_new = !known.iter().any(|pair| pair.iter().zip(&frames).all(is_near));
        known.extend(is_new.then_some(frames));
        is_new
    });
    races
}
