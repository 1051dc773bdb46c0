//! The process as gdb sees it: the replay at its present moment, or the throw-away copy in which a call runs.

mod calls;
mod motion;

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use ditto_format::layout::is_reserved;
use ditto_format::shared::debug::{Command, FileView, Hit, MAX_BREAKPOINTS, MAX_WATCHES, Moment, ThreadView, Watch};
use ditto_format::{GuestAddress, ThreadId};

pub use motion::{Event, Motion};

use super::navigator::{Navigator, Triggers};
use super::pool::Process;
use crate::error::{Attempt, Error};
use crate::trace::Trace;
use calls::Calls;

pub struct Session<'a> {
    pub navigator: Navigator<'a>,
    triggers: Triggers,
    /// Every address that has had a breakpoint.
    former_breakpoints: HashSet<u64>,
    calls: Calls,
    /// A hit in another thread, which a step of one thread alone has passed.
    passed_hit: Option<Hit>,
    /// Such a step backwards has passed the moments from the present up to this one without a search.
    unsearched: Moment,
    is_end_reported: bool,
    /// The threads of the process that gdb sees, once they have been asked for.
    threads: Option<Vec<ThreadView>>,
    /// The memory of the process with this pid.
    memory: Option<(u32, File)>,
}

impl<'a> Session<'a> {
    pub fn new(navigator: Navigator<'a>) -> Self {
        Self {
            navigator,
            triggers: Triggers::default(),
            former_breakpoints: HashSet::new(),
            calls: Calls::default(),
            passed_hit: None,
            unsearched: Moment::default(),
            is_end_reported: false,
            threads: None,
            memory: None,
        }
    }

    /// Forgets what an earlier connection has set up.
    pub fn reset(&mut self) {
        self.triggers = Triggers::default();
        self.end_calls();
    }

    pub fn trace(&mut self) -> &mut Trace {
        &mut self.navigator.pool.logs.trace
    }

    /// The id that the thread had when it was recorded.
    pub fn tid(&self, thread: ThreadId) -> u32 {
        // Linux gives out no id this large.
        const UNKNOWN: u32 = 1 << 23;
        self.navigator.pool.logs.trace.thread(thread).map_or(UNKNOWN.saturating_add(thread.0), |known| known.start.tid)
    }

    fn seen(&self) -> Process {
        self.calls.copy.unwrap_or(self.navigator.here)
    }

    fn list_threads(&mut self, process: &Process) -> Result<Vec<ThreadView>, Error> {
        let (pool, mut threads) = (&mut self.navigator.pool, Vec::new());
        loop {
            pool.ask(process, Command::ListThreads { skip: threads.len() })?;
            threads.extend_from_slice(pool.contents(process).threads.get());
            if !pool.contents(process).threads.is_full() {
                return Ok(threads);
            }
        }
    }

    pub fn threads(&mut self) -> Result<&mut Vec<ThreadView>, Error> {
        let threads = match self.threads.take() {
            Some(threads) => threads,
            None => self.list_threads(&self.seen())?,
        };
        Ok(self.threads.insert(threads))
    }

    pub fn thread(&mut self, thread: ThreadId) -> Result<Option<ThreadView>, Error> {
        Ok(self.threads()?.iter().find(|view| view.thread == thread).copied())
    }

    /// The thread that has this id at the present.
    pub fn thread_with_tid(&mut self, tid: u32) -> Result<Option<ThreadView>, Error> {
        self.threads()?;
        Ok(self.threads.iter().flatten().find(|view| self.tid(view.thread) == tid).copied())
    }

    pub fn vectors(&mut self, thread: ThreadId) -> Result<Vec<u8>, Error> {
        let process = self.seen();
        self.navigator.pool.ask(&process, Command::ReadVectors(thread))?;
        Ok(self.navigator.pool.contents(&process).bytes.get().to_vec())
    }

    pub fn mapped_files(&mut self) -> Result<Vec<FileView>, Error> {
        let (process, mut files) = (self.seen(), Vec::new());
        let pool = &mut self.navigator.pool;
        loop {
            pool.ask(&process, Command::ListFiles { skip: files.len() })?;
            files.extend_from_slice(pool.contents(&process).files.get());
            if !pool.contents(&process).files.is_full() {
                return Ok(files);
            }
        }
    }

    fn memory(&mut self) -> Result<&File, Error> {
        let pid = self.seen().pid;
        let file = match self.memory.take() {
            Some((known, file)) if known == pid => file,
            _ => File::options()
                .read(true)
                .write(true)
                .open(format!("/proc/{pid}/mem"))
                .to("read the replay's memory")?,
        };
        Ok(&self.memory.insert((pid, file)).1)
    }

    /// Returns how many bytes the program has at `address`.
    pub fn read(&mut self, GuestAddress(address): GuestAddress, into: &mut [u8]) -> Result<usize, Error> {
        let is_dittos = is_reserved(&(address..address.saturating_add(into.len() as u64)));
        Ok(if is_dittos { 0 } else { self.memory()?.read_at(into, address).unwrap_or(0) })
    }

    /// Sets or lifts a breakpoint, and returns whether that could be done.
    pub fn change_breakpoint(&mut self, GuestAddress(address): GuestAddress, set: bool) -> bool {
        let breakpoints = &mut self.triggers.breakpoints;
        match breakpoints.binary_search(&address) {
            // One place stays free for the breakpoint that a step starts from.
            Ok(index) | Err(index) if set && breakpoints.len() < MAX_BREAKPOINTS - 1 => {
                breakpoints.insert(index, address)
            }
            Ok(index) if !set => _ = breakpoints.remove(index),
            _ => return false,
        }
        self.former_breakpoints.insert(address);
        true
    }

    pub fn change_watch(&mut self, watch: Watch, set: bool) -> bool {
        let watches = &mut self.triggers.watches;
        match watches.iter().position(|&other| other == watch) {
            _ if set && watches.len() < MAX_WATCHES => watches.push(watch),
            Some(index) if !set => _ = watches.remove(index),
            _ => return false,
        }
        true
    }
}
