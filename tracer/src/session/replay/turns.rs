//! Keeps processes that ran one after another from being replayed at once, which would add up their memory.
//!
//! No log entry makes a parent wait for its child. But the trace has the starts and ends of threads in the order in which
//! the tracer saw them, so a process starts only after the threads that had ended by then. A parent that reaps a child
//! waits for it too. All this only saves memory: if it ever holds the replay up, the supervisor has a wait excused.

use std::collections::{HashMap, HashSet};

use ditto_format::ThreadId;

use crate::trace::{Cut, Origin, Trace};

/// What a thread would do if it were its turn.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    Start(ThreadId),
    Reap { pid: u32 },
}

pub struct Turns {
    /// The threads that are still to end in this replay, the last to end first, each with its place among all ends.
    awaited: Vec<(usize, ThreadId)>,
    over: HashSet<ThreadId>,
    /// For each pid, the processes that had it, oldest first.
    processes: HashMap<u32, Vec<Process>>,
    /// The highest id that the replay has met, which tells processes with one pid apart.
    newest: ThreadId,
}

struct Process {
    first: ThreadId,
    /// How many threads had ended once all of its own had.
    ends: usize,
}

impl Turns {
    /// For a replay that starts at `cut`, or else at the beginning.
    pub fn new(trace: &Trace, cut: Option<&Cut>) -> Self {
        let mut processes = HashMap::<_, Vec<_>>::new();
        for thread in trace.threads() {
            let namesakes = processes.entry(thread.start.pid).or_default();
            if namesakes.is_empty() || matches!(thread.start.origin, Origin::Fork | Origin::Vfork) {
                namesakes.push(Process { first: thread.start.thread, ends: 0 });
            }
            if let (Some(process), Some(place)) = (namesakes.last_mut(), thread.place_of_end) {
                process.ends = process.ends.max(place + 1);
            }
        }
        let newest = cut.map(|cut| cut.last_thread).unwrap_or_default();
        let resumed: HashSet<_> = cut.iter().flat_map(|cut| cut.threads()).map(|state| state.thread).collect();
        let ends = trace.threads().filter_map(|thread| Some((thread.place_of_end?, thread.start.thread)));
        let mut awaited: Vec<_> = ends.filter(|(_, thread)| *thread > newest || resumed.contains(thread)).collect();
        awaited.sort_unstable_by(|one, other| other.cmp(one));
        Self { awaited, over: HashSet::new(), processes, newest }
    }

    pub fn note_start(&mut self, thread: ThreadId) {
        self.newest = self.newest.max(thread);
    }

    pub fn note_end(&mut self, thread: ThreadId) {
        self.note_start(thread);
        self.over.insert(thread);
        while self.awaited.pop_if(|(_, next)| self.over.remove(next)).is_some() {}
    }

    /// How many threads had ended before `step` in the recording.
    pub fn ends_before(&self, step: Step, trace: &Trace) -> usize {
        match step {
            Step::Start(thread) => trace.thread(thread).map_or(0, |thread| thread.ends_before_start),
            Step::Reap { pid } => {
                let namesakes = self.processes.get(&pid).into_iter().flatten();
                namesakes.take_while(|process| process.first <= self.newest).last().map_or(0, |process| process.ends)
            }
        }
    }

    pub fn allows(&self, step: Step, trace: &Trace) -> bool {
        self.awaited.last().is_none_or(|&(place, _)| place >= self.ends_before(step, trace))
    }

    /// Stops waiting for the first `ends` threads to end.
    pub fn excuse(&mut self, ends: usize) {
        while self.awaited.pop_if(|(place, next)| self.over.remove(next) || *place < ends).is_some() {}
    }
}
