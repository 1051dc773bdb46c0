//! Relaxed logs, and what `ditto reproduce` makes of them.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use ditto_format::log::accesses::{self, Codec, Item, MAX_HEADING, MAX_ITEM, Payload, Subject};
use ditto_format::log::{Decoder, Encoder, Entry, MAX_OVERHEAD, Malformed};
use ditto_format::{Clock, ThreadId};
use ditto_tracer::trace::{LogPiece, Trace, TraceCopy};
use libtest_mimic::Trial;

use crate::harness::{Build, Outcome, Recording, ditto, run};
use crate::scenario;

pub fn trials() -> Vec<Trial> {
    vec![
        scenario(a_log_has_to_be_resolved_and_a_trace_has_not, &[]),
        scenario(one_thread_logs_no_access_and_needs_no_solver, &[]),
        scenario(a_correct_program_needs_no_read_by_value, &["z3"]),
        scenario(conflicting_versions_go_to_the_solver, &["z3"]),
        scenario(a_trace_that_does_not_replay_is_not_kept, &["z3"]),
        scenario(a_truncated_log_resolves_as_far_as_it_goes, &["z3"]),
        scenario(dekkers_lock_records_resolves_and_replays, &["z3"]),
    ]
}

fn record(source: &str, arguments: &[&str]) -> Result<Recording> {
    let program = Build::of(source).run()?;
    Recording::make(b"", |record| {
        // The loader counts lazy bindings without a lock, which is a race in any program.
        record.env("LD_BIND_NOW", "1");
        record.args(["--order", "relaxed", "--cores", "2"]).arg(program.path()).args(arguments)
    })
}

fn reproduce(log: &Path, full: &Path, with_solver: bool) -> Result<Outcome> {
    let mut reproduce = ditto();
    if !with_solver {
        reproduce.env("PATH", "");
    }
    run(reproduce.arg("reproduce").arg(log).arg("-o").arg(full), b"")
}

fn reads_by_value(resolved: &Outcome) -> bool {
    resolved.messages().iter().any(|message| message.contains("by value"))
}

/// Lets `change` have every item of the log at `path`.
fn falsify(path: &Path, change: impl Fn(&mut Item)) -> Result<()> {
    let mut log = Trace::open(path)?;
    let (header, mut copy) = (log.header().clone(), TraceCopy::create(path)?);
    copy.fill(&mut log, header, |log, thread, pieces| -> Result<()> {
        pieces.push(falsified(log, thread, &change)?);
        Ok(())
    })?;
    copy.keep();
    Ok(())
}

fn falsified(log: &mut Trace, thread: ThreadId, change: &impl Fn(&mut Item)) -> Result<LogPiece> {
    let malformed = |_: Malformed| anyhow!("the log of thread {thread} is malformed");
    let (mut old, mut bytes) = (Vec::new(), Vec::new());
    for index in 0.. {
        let Some(piece) = log.log_piece(thread, index)? else { break };
        old.extend(piece);
    }
    let (mut rest, mut decoder, mut encoder) = (&old[..], Decoder::default(), Encoder::default());
    let (mut reading, mut writing) = (Codec::default(), Codec::default());
    while !rest.is_empty() {
        let (position, mut entry) = decoder.decode(&mut rest).map_err(malformed)?;
        let mut room = vec![0; MAX_HEADING + MAX_ITEM * entry.payload().len()];
        let mut payload = Payload::new(&mut room);
        if let Entry::Accesses(mut items) = entry
            && let subject = accesses::subject(items).map_err(malformed)?
            && subject != Subject::Outcome
        {
            writing.encode_heading(subject, reading.decode_heading(&mut items).map_err(malformed)?, &mut payload);
            while !items.is_empty() {
                let mut item = reading.decode(&mut items).map_err(malformed)?;
                change(&mut item);
                writing.encode(&item, &mut payload);
            }
            entry = Entry::Accesses(payload.bytes());
        }
        let mut encoded = vec![0; MAX_OVERHEAD + entry.payload().len()];
        let length = encoder.encode(position, &entry, &mut encoded);
        bytes.extend(&encoded[..length]);
    }
    let horizon = log.thread(thread).map_or(Clock(0), |thread| thread.horizon);
    Ok(LogPiece { thread, horizon, edges: 0, edge_bytes: 0, bytes })
}

fn a_log_has_to_be_resolved_and_a_trace_has_not() -> Result<()> {
    let recording = record("../c-samples/inputs.c", &[])?;
    recording.replay_with(ditto())?.require_status("replay", 125)?.require_message("run `ditto reproduce ")?;
    recording.resolve()?;
    let again = recording.trace().with_file_name("again.dt");
    reproduce(&recording.trace(), &again, true)?.require_status("reproduce", 125)?.require_message("exact already")?;
    ensure!(!again.exists(), "reproduce left a file");
    recording.require_exact_replays()
}

fn one_thread_logs_no_access_and_needs_no_solver() -> Result<()> {
    let recording = record("../c-samples/inputs.c", &[])?;
    let info: serde_json::Value = serde_json::from_str(&recording.info(&["--json"])?)?;
    ensure!(info["ordering_bytes"] == 0, "the log has accesses: {info}");
    reproduce(&recording.trace(), &recording.trace(), false)?.require_status("reproduce", 0)?;
    recording.require_exact_replays()
}

fn a_correct_program_needs_no_read_by_value() -> Result<()> {
    let recording = record("programs/locked_sum.c", &[])?.require_status(0)?;
    let resolved = recording.resolve()?;
    resolved.require_message(r"ordered \d{3,} shared accesses")?;
    ensure!(!reads_by_value(&resolved), "{resolved}");
    recording.require_exact_replays()
}

/// Real conflicts take two free cores, so these are made: all stores to a location get the same version.
fn conflicting_versions_go_to_the_solver() -> Result<()> {
    let recording = record("programs/locked_sum.c", &[])?.require_status(0)?;
    falsify(&recording.trace(), |item| item.version = item.version.min(1))?;
    let full = recording.trace().with_file_name("full.dt");
    reproduce(&recording.trace(), &full, false)?.require_status("reproduce", 125)?.require_message("apt install z3")?;
    ensure!(!full.exists(), "reproduce left a file");
    recording.resolve()?.require_message(r"[1-9]\d* formulas? for Z3")?;
    recording.require_exact_replays()
}

fn a_trace_that_does_not_replay_is_not_kept() -> Result<()> {
    let recording = record("programs/locked_sum.c", &[])?.require_status(0)?;
    // Every load of the sum seems to have seen something else.
    falsify(&recording.trace(), |item| item.value += u64::from(!item.stores && item.value >> 16 == 0x5eed) << 8)?;
    let full = recording.trace().with_file_name("full.dt");
    fs::write(&full, "earlier")?;
    reproduce(&recording.trace(), &full, true)?.require_status("reproduce", 1)?.require_message("gave up.*diverged")?;
    ensure!(fs::read(&full)? == b"earlier", "the earlier file is lost");
    Ok(())
}

fn a_truncated_log_resolves_as_far_as_it_goes() -> Result<()> {
    let recording = record("../c-samples/racy_counters.c", &["2", "40000"])?;
    let log = File::options().write(true).open(recording.trace())?;
    log.set_len(log.metadata()?.len() - 20_000)?;
    recording.resolve()?.require_message("ends early too")?;
    recording.replay_with(ditto())?.require_status("replay", 125)?.require_message("truncated")
}

/// Whether the lock fails is up to the machine. If it does, no sequentially consistent order can explain that.
fn dekkers_lock_records_resolves_and_replays() -> Result<()> {
    let recording = record("../c-samples/dekker.c", &["3000"])?;
    let (resolved, failed) = (recording.resolve()?, recording.outcome.text().contains("is not alone"));
    ensure!(recording.outcome.status == i32::from(failed), "{}", recording.outcome);
    ensure!(!failed || reads_by_value(&resolved), "the lock failed, and every read is explained: {resolved}");
    recording.require_exact_replays()
}
