//! Supervises the recording of a sketch.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ditto_format::ThreadId;
use ditto_format::sketch::Role;
use ditto_format::sketch::shared::Shared;
use memmap2::MmapRaw;

use super::deadlock::Watch;
use super::logs::Logs;
use super::tree::{Guardian, Tree};
use super::{MemoryFile, program};
use crate::error::{Attempt, Error};
use crate::process::machine_settings;
use crate::process::wakeups::{Wakeups, deadly_signals};
use crate::record::{FLUSH_INTERVAL, RecordOptions};
use crate::report;
use crate::session::Sink;
use crate::trace::{Cause, Outcome, TraceWriter};

pub fn record(options: &RecordOptions, sink: &Sink) -> Result<Outcome, Error> {
    let name = options.command.first().cloned().unwrap_or_default();
    program::check(&name)?;
    let (library, file) = (MemoryFile::sketch_shim()?, MemoryFile::new("ditto-logs", &[])?);
    let memory = size_for_sharing(&file).to("create the memory shared with the program")?;
    #[allow(unsafe_code)]
    // SAFETY: the mapping has the size of a `Shared`, which is made of atomics and is valid as zeros.
    let shared = unsafe { &*memory.as_ptr().cast::<Shared>() };
    shared.last_thread.store(ThreadId::FIRST.0, Relaxed);
    shared.has_delays.store(options.seed.is_some(), Relaxed);
    shared.seed.store(options.seed.unwrap_or_default(), Relaxed);
    let _guardian = Guardian::new(shared)?;

    let header = options.header(machine_settings().cores);
    let environment = std::env::vars_os().collect();
    let mut logs = Logs::new(shared, TraceWriter::create(&options.output, &header)?, &environment);
    let extended = super::with_library(&environment, Role::Record, ThreadId::FIRST.0.into(), &file, &library);
    let wakeups = Wakeups::over(&shared.doorbell, &shared.tracer_asleep, &deadly_signals());
    let mut tree = match Tree::start(&options.command, &extended, sink, wakeups) {
        Ok(tree) => tree,
        Err(error) => {
            logs.writer.discard();
            return Err(error);
        }
    };
    let halt = supervise(&mut tree, &mut logs, shared, options.timeout);
    let ended = tree.outcome;
    tree.kill();
    let halt = halt?;
    logs.finish()?;
    let outcome = ended.or(halt).ok_or_else(|| Error::Engine("the program ended without a status".into()))?;
    if !logs.has_begun() {
        logs.writer.discard();
        let reason = "it ended without having loaded the library that --order sync preloads";
        return Err(Error::Unrecordable { program: name.into(), reason });
    }
    if shared.has_strangers.load(Relaxed) {
        sink.say("the sketch lacks the synchronisation of a thread that pthread_create did not start");
    }
    if options.keep_only_failure && !outcome.is_failure() {
        logs.writer.discard();
        return Ok(outcome);
    }
    logs.writer.finish(outcome)?;
    if halt.is_some() {
        sink.announce(|| report::announcement_of_recorded(&options.output, outcome));
    }
    Ok(outcome)
}

/// Hardly any of the file is ever touched, but past `ulimit -f` the kernel would answer with a signal.
fn size_for_sharing(file: &MemoryFile) -> std::io::Result<MmapRaw> {
    use nix::sys::resource::{Resource, getrlimit};
    let size = size_of::<Shared>() as u64;
    if getrlimit(Resource::RLIMIT_FSIZE)?.0 < size {
        return Err(std::io::Error::other(format!("`ulimit -f` must allow {} MB", size.div_ceil(1_000_000))));
    }
    file.0.set_len(size)?;
    MmapRaw::map_raw(&file.0)
}

/// Returns when every process has ended, or with the reason for ending them.
fn supervise(
    tree: &mut Tree,
    logs: &mut Logs,
    shared: &Shared,
    timeout: Option<Duration>,
) -> Result<Option<Outcome>, Error> {
    let (deadline, mut watch) = (timeout.map(|timeout| Instant::now() + timeout), Watch::default());
    let mut next_flush = Instant::now() + FLUSH_INTERVAL;
    while !tree.is_over() {
        let now = Instant::now();
        let is_late = deadline.is_some_and(|deadline| now >= deadline);
        let is_due = is_late || now >= next_flush;
        logs.collect(shared.wants_records.swap(false, Relaxed) || is_due)?;
        if is_due {
            logs.writer.flush();
            next_flush = now + FLUSH_INTERVAL;
            let (outcome, cause) = match watch.look(logs) {
                true => (Outcome::Deadlock, Cause::Deadlock),
                false if is_late => (Outcome::Timeout, Cause::Timeout),
                false => continue,
            };
            watch.store(logs, cause);
            return Ok(Some(outcome));
        }
        tree.wakeups.wait(deadline.unwrap_or(next_flush).min(next_flush).saturating_duration_since(now));
    }
    Ok(None)
}
