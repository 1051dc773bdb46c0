//! A sketch, read from its trace and checked against this machine.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::iter;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ditto_format::ThreadId;
use ditto_format::sketch::Action;
use ditto_format::sketch::log::Entry;

use super::Environment;
use super::modules::{self, Fingerprint};
use crate::error::{Error, SketchError};
use crate::trace::{Origin, Outcome, Trace};

/// An upgrade changes these without changing what the program does.
const SYSTEM_LIBRARIES: [&str; 4] = ["/lib", "/lib64", "/usr/lib", "/usr/lib64"];

/// A process from its start or its `exec`.
#[derive(Default)]
pub struct Process {
    /// The first thread comes first.
    pub logs: BTreeMap<ThreadId, Vec<u8>>,
    /// It ended of its own accord, so it cannot have left out any step.
    pub is_whole: bool,
}

/// How the recorded run came to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// By exiting or crashing.
    Own,
    Deadlock,
    /// By a time limit, by a signal that is sent to stop a program, or with ditto.
    Imposed,
}

pub struct Sketch {
    pub path: PathBuf,
    /// By their first threads.
    pub processes: BTreeMap<ThreadId, Process>,
    pub environment: Environment,
    pub end: End,
    pub duration: Duration,
}

/// The entries of a log that [`Sketch::open`] has accepted.
pub fn entries(mut log: &[u8]) -> impl Iterator<Item = Entry<'_>> {
    iter::from_fn(move || Entry::decode(&mut log))
}

impl Sketch {
    /// Reads a sketch, makes sure that its programs are unchanged, and moves to its directory.
    pub fn open(trace: &mut Trace) -> Result<Self, Error> {
        const STOPS: [i32; 6] =
            [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT, libc::SIGTERM, libc::SIGKILL, libc::SIGXCPU];
        let end = match trace.outcome() {
            Some(Outcome::Deadlock) => End::Deadlock,
            Some(Outcome::Signalled(signal)) if STOPS.contains(&signal.into()) => End::Imposed,
            Some(Outcome::Timeout) | None => End::Imposed,
            Some(_) => End::Own,
        };
        let (path, duration) = (trace.path().to_owned(), trace.duration().unwrap_or_default());
        let mut sketch = Self { path, processes: BTreeMap::new(), environment: Vec::new(), end, duration };
        let modules = sketch.read_logs(trace)?;
        sketch.check(&modules)?;
        let directory = &trace.header().directory;
        std::env::set_current_dir(directory).map_err(|source| sketch.missing(directory, source))?;
        Ok(sketch)
    }

    fn read_logs(&mut self, trace: &mut Trace) -> Result<Vec<(PathBuf, Fingerprint)>, Error> {
        let inconsistent = |reason: String| Error::Inconsistent { path: self.path.clone(), reason };
        let starts: Vec<_> = trace.threads().map(|thread| thread.start.clone()).collect();
        let first = starts.first().filter(|first| (first.thread, first.origin) == (ThreadId::FIRST, Origin::Start));
        let root = first.ok_or_else(|| inconsistent("it is truncated before the program's start".into()))?.pid;
        let (mut modules, mut process_of, mut last_of_root) = (Vec::new(), BTreeMap::new(), ThreadId::FIRST);
        for start in starts {
            let first = match start.origin {
                Origin::Thread => start.parent.and_then(|parent| process_of.get(&parent).copied()),
                _ => Some(start.thread),
            };
            // A trace may be cut off between a thread and its parent.
            let Some(first) = first else { continue };
            process_of.insert(start.thread, first);
            last_of_root = if start.pid == root { last_of_root.max(first) } else { last_of_root };
            let (process, mut log) = (self.processes.entry(first).or_default(), Vec::new());
            for index in 0.. {
                let Some(piece) = trace.log_piece(start.thread, index)? else { break };
                log.extend(piece);
            }
            let mut rest = &log[..];
            while !rest.is_empty() {
                let malformed = || inconsistent(format!("the log of thread {} is malformed", start.thread));
                match Entry::decode(&mut rest).ok_or_else(malformed)? {
                    Entry::Module { size, checksum, path, .. } => {
                        modules.push((OsStr::from_bytes(path).into(), (size, checksum)))
                    }
                    Entry::Variable(text) => self.environment.push(variable(text).ok_or_else(malformed)?),
                    Entry::Step { action: Action::EXIT, .. } => process.is_whole = true,
                    _ => {}
                }
            }
            process.logs.insert(start.thread, log);
        }
        if let (Some(Outcome::Exited(_)), Some(root)) = (trace.outcome(), self.processes.get_mut(&last_of_root)) {
            root.is_whole = true;
        }
        Ok(modules)
    }

    /// The run itself may build or remove a program, so only the first must exist, and any recorded version will do.
    fn check(&self, modules: &[(PathBuf, Fingerprint)]) -> Result<(), SketchError> {
        let mut versions = BTreeMap::<&Path, Vec<_>>::new();
        modules.iter().for_each(|(path, fingerprint)| versions.entry(path).or_default().push(*fingerprint));
        for (module, recorded) in versions {
            let is_first = modules.first().is_some_and(|(first, _)| first == module);
            match modules::fingerprint(module) {
                Err(source) if is_first => return Err(self.missing(module, source)),
                Ok(present) if !recorded.contains(&present) => {
                    if is_first || !SYSTEM_LIBRARIES.iter().any(|folder| module.starts_with(folder)) {
                        return Err(SketchError::Changed { path: self.path.clone(), module: module.into() });
                    }
                    crate::say(format!("the system's {module:?} has changed since the sketch was recorded"));
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn missing(&self, needed: &Path, source: std::io::Error) -> SketchError {
        SketchError::Missing { path: self.path.clone(), needed: needed.into(), source }
    }
}

/// A name is never empty, so a `=` in its first place is part of it.
fn variable(text: &[u8]) -> Option<(std::ffi::OsString, std::ffi::OsString)> {
    let sign = 1 + text.get(1..).filter(|_| !text.contains(&0))?.iter().position(|&byte| byte == b'=')?;
    Some((OsStr::from_bytes(&text[..sign]).into(), OsStr::from_bytes(&text[sign + 1..]).into()))
}
