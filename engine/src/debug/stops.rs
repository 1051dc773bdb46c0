//! Decides where a run stops: at a breakpoint, a watchpoint, a signal or the end of a step, as its goal says.

use ditto_format::ThreadId;
use ditto_format::log::Span;
use ditto_format::shared::debug::{Cause, Goal, Hit, Purpose, Stop};

use super::breakpoints::Breakpoints;
use super::process::Process;
use super::watches::Watches;

pub struct Stops {
    pub goal: Goal,
    pub breakpoints: Breakpoints,
    pub watches: Watches,
    /// The hit that is under way, or in a search the latest.
    hit: Option<Hit>,
    /// What ends the run at once.
    pub halt: Option<Stop>,
}

impl Stops {
    pub fn new(goal: Goal) -> Self {
        Self { goal, breakpoints: Breakpoints::default(), watches: Watches::default(), hit: None, halt: None }
    }

    /// The current thread is about to cause something that the goal may care about.
    pub fn notice(&mut self, process: &Process, cause: Cause) {
        let (thread, goal) = (process.thread().id(), &self.goal);
        let wanted = match goal.purpose {
            Purpose::Stop | Purpose::Call => true,
            Purpose::Search => !matches!(cause, Cause::Signal(_)),
            Purpose::Travel | Purpose::Descend => false,
        };
        if wanted && (goal.only == ThreadId::default() || goal.only == thread) {
            self.hit = Some(Hit { moment: process.now, thread, cause });
        }
    }

    pub fn notice_access(&mut self, process: &Process, span: Span, reads: bool, writes: bool) {
        if let Some(watch) = self.watches.touched(span, reads, writes) {
            self.notice(process, Cause::Watch(watch));
        }
    }

    /// Whether there is a hit at which the run stops.
    #[inline]
    pub fn has_hit(&self) -> bool {
        self.hit.is_some() && self.goal.purpose != Purpose::Search
    }

    #[inline]
    fn take_hit(&mut self) -> Option<Hit> {
        if self.has_hit() { self.hit.take() } else { None }
    }

    /// Whether the run is over at the moment that the process has got to.
    #[inline]
    pub fn at_moment(&mut self, process: &Process) -> Option<Stop> {
        // An instruction can be given up after its access was noticed. It then comes up again.
        if let Some(hit) = self.take_hit().filter(|hit| hit.moment < process.now) {
            return Some(Stop::Hit(hit));
        }
        if self.halt.is_some() {
            return self.halt;
        }
        (process.now >= self.goal.until).then(|| self.hit.take().map_or(Stop::Arrived, Stop::Hit))
    }

    /// Whether the goal wants the current thread stopped before the instruction that it is about to begin.
    #[inline]
    pub fn before_instruction(&mut self, process: &Process) -> Option<Stop> {
        let (thread, machine, stride) = (process.thread(), process.machine(), self.goal.stride);
        let pc = machine.registers.pc;
        let strides = stride.thread == thread.id();
        if self.instructions_to_landmark(process) == 0 {
            return Some(Stop::Stepped);
        }
        if thread.repeating.is_some() || strides && (machine.position.0, pc) == (stride.position, stride.pc) {
            return None;
        }
        if strides && !stride.range.range().contains(&pc) {
            return Some(Stop::Stepped);
        }
        if self.breakpoints.visit(pc) {
            self.notice(process, Cause::Breakpoint);
        }
        self.take_hit().map(Stop::Hit)
    }

    /// How many of these `instructions` the current thread may run before the goal has to be looked at again.
    #[inline]
    pub fn limit(&self, process: &Process, instructions: u64) -> u64 {
        if self.goal.stride.thread == process.thread().id() && process.thread().repeating.is_none() {
            return 1;
        }
        instructions.min(self.instructions_to_landmark(process)).min(self.goal.until - process.now)
    }

    #[inline]
    fn instructions_to_landmark(&self, process: &Process) -> u64 {
        let landmark = self.goal.landmark;
        let is_here = landmark.thread == process.thread().id();
        if is_here { landmark.position.saturating_sub(process.machine().position.0) } else { u64::MAX }
    }
}
