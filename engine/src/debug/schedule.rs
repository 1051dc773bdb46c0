//! The one order in which the debugger runs threads.
//!
//! A thread keeps its turn until it has to wait at an edge, and then the awaited thread has it. Every `QUANTUM`, and
//! whenever a thread enters a call that may sleep, the turn goes round. Nothing here may depend on where the debugger
//! has stopped the process, or moments would name different states from one run to the next.

use ditto_format::ThreadId;
use ditto_format::log::{Entry, Stamp};
use ditto_format::shared::Text;
use ditto_format::shared::debug::{Moment, Stop};
use ditto_rewriter::MAX_STEPS;
use hashbrown::HashSet;
use linux_raw_sys::general as linux;

use super::Debugger;
use super::thread::Thread;
use crate::replay::resume::is_from_before;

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

#[derive(Default)]
pub struct Schedule {
    next_round: Moment,
    /// The thread that the turn last went round to.
    last_chosen: ThreadId,
    /// The serial of the output that is due.
    pub next_output: u64,
    pub exited: HashSet<ThreadId>,
}

impl Schedule {
    #[inline]
    pub fn enter_call(&mut self, number: u64) {
        if SLEEPING_CALLS.contains(&(number as u32)) {
            self.next_round = 0;
        }
    }
}

/// What the current thread does next.
pub enum Turn {
    /// At most this many instructions.
    Run(u64),
    Apply(Entry<'static>),
    Finish,
    Nobody,
}

enum Readiness {
    Ready,
    /// For the thread at this index.
    Waits(usize),
    Unready,
}

impl Debugger {
    /// Changes threads if need be.
    #[inline]
    pub(super) fn next_turn(&mut self) -> Turn {
        let thread = self.thread_mut();
        let enters_tail = thread.remaining() <= TAIL && !core::mem::replace(&mut thread.is_in_tail, true);
        let kept = if enters_tail || self.now >= self.schedule.next_round { None } else { self.follow_edges() };
        let Some(index) = kept.or_else(|| self.go_round()) else { return Turn::Nobody };
        self.switch_to(index);

        let thread = &mut self.threads[index];
        let (position, remaining) = (thread.machine.position, thread.remaining());
        // Asking again at the same moment has to give the same answer.
        thread.is_in_tail = remaining <= TAIL;
        let to_entry = match thread.log.ahead {
            // These instructions leave translated code by themselves, so the thread need not creep up on them.
            Some((at, Entry::Call { .. } | Entry::Values(_))) if at >= position => at - position + MAX_STEPS + 1,
            Some((at, _)) if at > position => at - position,
            Some((_, entry)) => return Turn::Apply(entry),
            None if remaining == 0 => return Turn::Finish,
            None => remaining,
        };
        let to_tail = if thread.is_in_tail { u64::MAX } else { remaining - TAIL };
        Turn::Run(to_entry.min(to_tail).min(self.schedule.next_round - self.now))
    }

    #[inline]
    fn readiness(&self, thread: &Thread) -> Readiness {
        match thread.due() {
            _ if thread.is_finished => Readiness::Unready,
            Some(Entry::Edge(edge)) => self.readiness_at(edge),
            Some(Entry::Output { serial, .. }) if serial > self.schedule.next_output => Readiness::Unready,
            _ => Readiness::Ready,
        }
    }

    #[inline]
    fn readiness_at(&self, edge: Stamp) -> Readiness {
        match self.index_of(edge.thread).map(|index| (index, &self.threads[index])) {
            Some((_, peer)) if peer.clock() >= edge.clock.0 || peer.is_finished && peer.facts.whole => Readiness::Ready,
            Some((index, _)) => Readiness::Waits(index),
            None if self.schedule.exited.contains(&edge.thread) || is_from_before(edge.thread) => Readiness::Ready,
            None => Readiness::Unready,
        }
    }

    /// The current thread, or the one that holds it up.
    #[inline]
    fn follow_edges(&self) -> Option<usize> {
        let mut index = self.current;
        for _ in 0..self.threads.len() {
            match self.readiness(&self.threads[index]) {
                Readiness::Ready => return Some(index),
                Readiness::Waits(peer) => index = peer,
                Readiness::Unready => break,
            }
        }
        None
    }

    /// Starts a new quantum, and returns the thread that is next in the round.
    fn go_round(&mut self) -> Option<usize> {
        let first = self.threads.partition_point(|thread| thread.id <= self.schedule.last_chosen);
        let round = (first..self.threads.len()).chain(0..first).map(|index| (index, &self.threads[index]));
        let mut ready = round.filter(|(_, thread)| matches!(self.readiness(thread), Readiness::Ready));
        let holds_tails = ready.clone().any(|(_, thread)| thread.remaining() > FAR);
        let chosen = ready.find(|(_, thread)| !holds_tails || thread.remaining() > TAIL).map(|(index, _)| index);
        let index = chosen.or_else(|| self.skip_to_output())?;
        (self.schedule.next_round, self.schedule.last_chosen) = (self.now + QUANTUM, self.threads[index].id);
        Some(index)
    }

    /// When nothing else can happen, the outputs that are missing were those of other processes.
    fn skip_to_output(&mut self) -> Option<usize> {
        let waiting = self.threads.iter().enumerate().filter_map(|(index, thread)| match thread.due() {
            Some(Entry::Output { serial, .. }) => Some((serial, index)),
            _ => None,
        });
        let (serial, index) = waiting.min()?;
        self.schedule.next_output = serial;
        Some(index)
    }

    /// The current thread is at its horizon. One that has ended by itself leaves, unless it is the last.
    pub(super) fn finish_thread(&mut self) {
        self.now += 1;
        let thread = &mut self.threads[self.current];
        thread.is_finished = true;
        let exits = thread.after_call.is_some() && thread.machine.registers.general[0] == linux::__NR_exit.into();
        if thread.facts.whole && (exits || thread.facts.is_visitor) && self.threads.len() > 1 {
            self.schedule.exited.insert(self.threads.remove(self.current).id);
            self.schedule.next_round = 0;
            self.load(0);
        }
    }

    /// Why no thread can go on.
    pub(super) fn ending(&self) -> Stop {
        match self.threads.iter().find(|thread| !thread.is_finished || !thread.facts.whole) {
            Some(thread) => Stop::Stuck(Text::new(format_args!("thread {} cannot be replayed any further", thread.id))),
            None => Stop::End,
        }
    }
}
