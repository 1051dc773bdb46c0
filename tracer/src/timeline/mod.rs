//! What the threads of a recorded run did, on one axis of logical time.
//!
//! In one replay each thread keeps a journal. `axis` gives its steps their times, a second replay stops at the latest
//! of them for their stacks, and `events` pairs them up into spans and arrows.

mod arrows;
mod axis;
mod events;
mod journal;
mod model;
mod sites;

use std::collections::HashMap;
use std::path::Path;

use ditto_format::races::Pass;
use ditto_format::races::journal::Happening;
use ditto_format::{Clock, Position, ThreadId};

pub use model::{Arrow, ArrowKind, Event, EventKind, Lane, Point, Site, SiteId, Source, Timeline};

use crate::error::Error;
use crate::races::{Kind, Listener, Race};
use crate::report::{self, Report};
use crate::session::replay::{StartAt, observe};
use crate::trace::{Origin, Trace};
use events::Builder;
use journal::{Journal, Strand};
use sites::Sites;

/// A stack takes a visit to the tracer, so only the latest calls and the latest outputs get one.
const STACKS_OF_CALLS: usize = 4000;
const STACKS_OF_OUTPUTS: usize = 1000;

/// Replays the trace at `path` without its output, and marks `races` in it. An error beside the timeline says why it
/// ends early.
pub fn draw(path: &Path, races: &[Race]) -> Result<(Timeline, Option<Error>), Error> {
    let (mut trace, mut journal) = (Trace::open(path)?, Journal::default());
    let first = StartAt::Oldest.resolve(&trace)?;
    journal.races.begin(Pass::Journal);
    journal.races.wanted =
        races.iter().flat_map(|race| &race.accesses).map(|side| (side.thread, side.position)).collect();
    let cut_short = observe(&mut trace, StartAt::Number(first), &mut journal)?;

    let Journal { races: mut listener, strands, mut sites, outputs, .. } = journal;
    let mut strands: Vec<_> = strands.into_values().filter(|strand| !strand.steps.is_empty()).collect();
    let checkpoints = checkpoints(&mut trace)?;
    let pids: Vec<_> =
        strands.iter().map(|strand| trace.thread(strand.thread).map_or(0, |known| known.start.pid)).collect();
    let successors = trace.threads().filter_map(|known| Some((known.start.thread, known.end.as_ref()?.successor?)));
    let moments = checkpoints.iter().map(|&(_, thread, clock)| (thread, clock));
    axis::lay_out(&mut strands, &pids, successors, moments);
    add_stacks(&mut trace, first, &mut strands, &mut sites)?;

    let report = Report::of(&mut trace);
    let lanes = lanes(&trace, &strands, &pids);
    let mut builder = Builder::new(&mut trace, &mut listener, &outputs);
    builder.timeline.lanes = lanes;
    builder.add_strands(&strands);
    for (name, thread, clock) in checkpoints {
        if let Some(lane) = journal::lane_of(&strands, thread) {
            let step = &strands[lane].steps[strands[lane].index_at(clock)];
            let point = Point { site: SiteId::UNKNOWN, position: None, ..step.point(lane) };
            builder.mark(EventKind::Checkpoint, point, &name);
        }
    }
    races.iter().for_each(|race| add_race(&mut builder, &strands, &mut sites, race));
    if let Some(report) = &report {
        add_failure(&mut builder, &strands, &mut sites, report);
    }

    let mut timeline = builder.finish();
    timeline.command = trace.header().command.clone();
    timeline.summary = match (report, trace.damage()) {
        (Some(report), _) => report.summary,
        (_, Some(damage)) => format!("the trace is {damage}"),
        _ => "the program exited with status 0".into(),
    };
    timeline.has_failed = trace.outcome().is_none_or(|outcome| outcome.is_failure()) || timeline.failure.is_some();
    timeline.sites = sites.describe(&mut trace, &mut listener.symbols);
    Ok((timeline, cut_short))
}

/// The name of each checkpoint, with each of its threads and that thread's clock.
fn checkpoints(trace: &mut Trace) -> Result<Vec<(String, ThreadId, Clock)>, Error> {
    let mut found = Vec::new();
    for summary in trace.cuts().iter().map(|cut| cut.summary).collect::<Vec<_>>() {
        let name = format!("checkpoint {}, {:.3} s into the run", summary.number, summary.time.as_secs_f64());
        for state in trace.cut(summary.number)?.iter().flat_map(|cut| cut.threads()) {
            let clock = Clock(state.bookmark.position.0.saturating_add(state.bookmark.entries));
            found.push((name.clone(), state.thread, clock));
        }
    }
    Ok(found)
}

fn lanes(trace: &Trace, strands: &[Strand], pids: &[u32]) -> Vec<Lane> {
    let lane = |(strand, &pid): (&Strand, &u32)| Lane {
        thread: strand.thread,
        pid,
        program: report::program(trace, strand.thread).unwrap_or_default(),
        follows_exec: trace.thread(strand.thread).is_some_and(|known| known.start.origin == Origin::Exec),
        start: strand.steps[0].time,
        end: strand.last().time,
    };
    strands.iter().zip(pids).map(lane).collect()
}

/// Replaces the single instruction that the journal has for a call by the whole stack.
fn add_stacks(trace: &mut Trace, first: u64, strands: &mut [Strand], sites: &mut Sites) -> Result<(), Error> {
    let is_call = |what| matches!(what, Happening::Enter { .. } | Happening::SystemCall { .. });
    let latest = |count: usize, is_wanted: &dyn Fn(Happening) -> bool| {
        let mut found = Vec::new();
        for strand in strands.iter() {
            let steps = strand.steps.iter().rev().filter(|step| is_wanted(step.what)).take(count);
            found.extend(steps.map(|step| (step.time, strand.thread, step.position)));
        }
        found.sort_unstable();
        found.into_iter().rev().take(count).map(|(_, thread, position)| (thread, position))
    };
    let outputs = latest(STACKS_OF_OUTPUTS, &|what| matches!(what, Happening::Output { .. }));
    let mut listener = Listener::default();
    listener.begin(Pass::Describe);
    listener.wanted = latest(STACKS_OF_CALLS, &is_call).chain(outputs).collect();
    observe(trace, StartAt::Number(first), &mut listener)?;
    let stacks = listener.snapshots.into_iter().filter(|(_, snapshot)| snapshot.stack.len() > 1);
    let stacks: HashMap<(ThreadId, Position), _> =
        stacks.map(|(stop, snapshot)| (stop, sites.of_places(snapshot.stack))).collect();
    for strand in strands {
        for step in strand.steps.iter_mut().filter(|step| is_call(step.what)) {
            step.site = stacks.get(&(strand.thread, step.position)).copied().unwrap_or(step.site);
        }
    }
    Ok(())
}

fn add_race(builder: &mut Builder, strands: &[Strand], sites: &mut Sites, race: &Race) {
    let points = race.accesses.each_ref().map(|access| {
        let lane = journal::lane_of(strands, access.thread)?;
        let steps = &strands[lane].steps;
        let mut from_there = steps[steps.partition_point(|step| step.position < access.position)..].iter();
        let step = from_there.find(|step| step.what == Happening::Stop && step.position == access.position)?;
        Some(Point { site: sites.of_frames(access.stack.clone()), ..step.point(lane) })
    });
    let [first, second] = race.accesses.each_ref().map(|side| if side.kind == Kind::Write { "write" } else { "read" });
    if let [Some(from), Some(to)] = points {
        builder.arrow(ArrowKind::Race, from, to, &format!("{}: {first}, then {second}", race.variable()));
    }
}

fn add_failure(builder: &mut Builder, strands: &[Strand], sites: &mut Sites, report: &Report) {
    let culprit = report.culprit().and_then(|stack| stack.threads.first());
    for stack in &report.stacks {
        let site = sites.of_frames(stack.frames.clone());
        for thread in &stack.threads {
            let Some(lane) = journal::lane_of(strands, ThreadId(*thread)) else { continue };
            let point = Point { time: builder.timeline.lanes[lane].end, site, ..strands[lane].last().point(lane) };
            builder.mark(EventKind::Failure, point, &format!("thread {thread} {}", stack.doing_alone()));
            if Some(thread) == culprit {
                builder.timeline.failure = Some(point);
            }
        }
    }
}
