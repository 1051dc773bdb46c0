//! The one order in which the debugger runs threads.
//!
//! A thread keeps its turn until it has to wait at an edge, and then the awaited thread has it. Every `QUANTUM`, and
//! whenever a thread enters a call that may sleep, the turn goes round. Nothing here may depend on where the debugger
//! has stopped the process, or moments would name different states from one run to the next.

use ditto_format::ThreadId;
use ditto_format::log::{Entry, Stamp};
use ditto_format::shared::Text;
use ditto_format::shared::debug::{Moment, Stop};
use ditto_rewriter::context::Gpr;
use hashbrown::HashSet;
use linux_raw_sys::general as linux;

use super::process::Process;
use super::thread::Thread;
use crate::replay::resume::is_from_before;
use crate::replay::thread::Due;

/// About a millisecond, which is also how soon a run notices that it should pause.
pub const QUANTUM: u64 = 1 << 21;
/// A thread with no more than this to go is passed over while another has `FAR` to go. A main thread that sleeps and
/// then fails would otherwise reach its end first, and stepping back from there would rewind all that the others did.
pub const TAIL: u64 = 1 << 16;
const FAR: u64 = 2 * QUANTUM;

const SLEEPING_CALLS: [u32; 11] = [
    linux::__NR_nanosleep,
    linux::__NR_clock_nanosleep,
    linux::__NR_futex,
    linux::__NR_sched_yield,
    linux::__NR_poll,
    linux::__NR_ppoll,
    linux::__NR_select,
    linux::__NR_pselect6,
    linux::__NR_epoll_wait,
    linux::__NR_pause,
    linux::__NR_wait4,
];

/// What the current thread does next.
pub enum Step {
    /// At most this many instructions.
    Run(u64),
    Apply(Entry<'static>),
    /// Nothing, since it has run past the entry at this position.
    Missed(u64),
    Finish,
    Nobody,
}

enum Readiness {
    Ready,
    /// For the thread at this index.
    Waits(usize),
    Unready,
}

#[derive(Default)]
pub struct Interleaving {
    next_round: Moment,
    /// The thread that the turn last went round to.
    last_chosen: ThreadId,
    /// The serial of the output that is due.
    pub next_output: u64,
    exited: HashSet<ThreadId>,
}

impl Interleaving {
    #[inline]
    pub fn enter_call(&mut self, number: u64) {
        if SLEEPING_CALLS.contains(&(number as u32)) {
            self.next_round = 0;
        }
    }

    /// Changes threads if need be.
    #[inline]
    pub fn next_step(&mut self, process: &mut Process) -> Step {
        let thread = process.thread_mut();
        let enters_tail = thread.remaining() <= TAIL && !core::mem::replace(&mut thread.is_in_tail, true);
        let kept = if enters_tail || process.now >= self.next_round { None } else { self.follow_edges(process) };
        let Some(index) = kept.or_else(|| self.go_round(process)) else { return Step::Nobody };
        process.switch_to(index);

        let thread = &mut process.threads[index];
        let remaining = thread.remaining();
        // Asking again at the same moment has to give the same answer.
        thread.is_in_tail = remaining <= TAIL;
        let to_entry = match thread.replayed.due() {
            Due::Run(stop) => stop - thread.replayed.machine.position.0,
            Due::Entry(&entry) => return Step::Apply(entry),
            Due::Missed(position) => return Step::Missed(position),
            Due::End if remaining == 0 => return Step::Finish,
            Due::End => remaining,
        };
        let to_tail = if thread.is_in_tail { u64::MAX } else { remaining - TAIL };
        Step::Run(to_entry.min(to_tail).min(self.next_round - process.now))
    }

    #[inline]
    fn readiness(&self, process: &Process, thread: &Thread) -> Readiness {
        match thread.replayed.entry_here() {
            _ if thread.is_finished => Readiness::Unready,
            Some(&Entry::Edge(edge)) => self.readiness_at(process, edge),
            Some(&Entry::Output { serial, .. }) if serial > self.next_output => Readiness::Unready,
            _ => Readiness::Ready,
        }
    }

    #[inline]
    fn readiness_at(&self, process: &Process, edge: Stamp) -> Readiness {
        let has_passed = |peer: &Thread| peer.replayed.clock() >= edge.clock.0 || peer.is_finished && peer.facts.whole;
        match process.index_of(edge.thread) {
            Some(index) if has_passed(&process.threads[index]) => Readiness::Ready,
            Some(index) => Readiness::Waits(index),
            None if self.exited.contains(&edge.thread) || is_from_before(edge.thread) => Readiness::Ready,
            None => Readiness::Unready,
        }
    }

    /// The current thread, or the one that holds it up.
    #[inline]
    fn follow_edges(&self, process: &Process) -> Option<usize> {
        let mut index = process.current;
        for _ in 0..process.threads.len() {
            match self.readiness(process, &process.threads[index]) {
                Readiness::Ready => return Some(index),
                Readiness::Waits(peer) => index = peer,
                Readiness::Unready => break,
            }
        }
        None
    }

    /// Starts a new quantum, and returns the thread that is next in the round.
    fn go_round(&mut self, process: &Process) -> Option<usize> {
        let threads = &process.threads;
        let first = threads.partition_point(|thread| thread.id() <= self.last_chosen);
        let round = (first..threads.len()).chain(0..first).map(|index| (index, &threads[index]));
        let mut ready = round.filter(|(_, thread)| matches!(self.readiness(process, thread), Readiness::Ready));
        let holds_tails = ready.clone().any(|(_, thread)| thread.remaining() > FAR);
        let chosen = ready.find(|(_, thread)| !holds_tails || thread.remaining() > TAIL).map(|(index, _)| index);
        let index = chosen.or_else(|| self.skip_to_output(process))?;
        (self.next_round, self.last_chosen) = (process.now + QUANTUM, threads[index].id());
        Some(index)
    }

    /// When nothing else can happen, the outputs that are missing were those of other processes.
    fn skip_to_output(&mut self, process: &Process) -> Option<usize> {
        let entries = process.threads.iter().map(|thread| thread.replayed.entry_here());
        let waiting = entries.enumerate().filter_map(|(index, entry)| match entry {
            Some(&Entry::Output { serial, .. }) => Some((serial, index)),
            _ => None,
        });
        let (serial, index) = waiting.min()?;
        self.next_output = serial;
        Some(index)
    }

    /// The current thread is at its horizon. One that has ended by itself leaves, unless it is the last.
    pub fn finish_thread(&mut self, process: &mut Process) {
        process.now += 1;
        let number = process.machine().get(Gpr::RAX);
        let thread = process.thread_mut();
        thread.is_finished = true;
        let exits = thread.replayed.after_call.is_some() && number == linux::__NR_exit.into();
        if thread.facts.whole && (exits || thread.facts.is_visitor) && process.threads.len() > 1 {
            self.exited.insert(process.threads.remove(process.current).id());
            self.next_round = 0;
            process.load(0);
        }
    }
}

/// Why no thread can go on.
pub fn ending(process: &Process) -> Stop {
    match process.threads.iter().find(|thread| !thread.is_finished || !thread.facts.whole) {
        Some(thread) => Stop::Stuck(Text::new(format_args!("thread {} cannot be replayed any further", thread.id()))),
        None => Stop::End,
    }
}
