//! What it means to step or continue, in either direction.
//!
//! To get past a breakpoint, gdb lifts it and steps one thread *alone*, and then accepts no news of any other. But the
//! order of threads is fixed, and others may have to run meanwhile. Their hits are kept for the motion that follows.

use std::time::Duration;

use ditto_format::ThreadId;
use ditto_format::log::Span;
use ditto_format::shared::debug::{Cause, Goal, Hit, Moment, NEVER, Purpose, Stop, Stride, ThreadView};

use super::Session;
use crate::debug::navigator::Found;
use crate::error::Error;
use crate::session::Sink;
use crate::session::replay::recall_warnings;
use crate::trace::Outcome;

#[derive(Clone, Copy, Debug, Default)]
pub struct Motion {
    pub backwards: bool,
    /// The thread that takes a step, and goes on for as long as it stays in this code. Otherwise all continue.
    pub step: Option<(ThreadId, Span)>,
    /// The only thread that gdb wants to hear of.
    pub alone: Option<ThreadId>,
}

/// Why a motion has ended.
#[derive(Clone, Copy, Debug)]
pub enum Event {
    Hit(ThreadId, Cause),
    Stepped(ThreadId),
    Interrupted(ThreadId),
    Start(ThreadId),
    End(ThreadId),
}

impl Event {
    pub fn thread(self) -> ThreadId {
        match self {
            Self::Hit(thread, _) | Self::Stepped(thread) | Self::Interrupted(thread) => thread,
            Self::Start(thread) | Self::End(thread) => thread,
        }
    }
}

fn stride(view: &ThreadView, range: Span) -> Stride {
    Stride { thread: view.thread, position: view.position, pc: view.registers.pc, range }
}

impl Session<'_> {
    pub fn go(&mut self, motion: Motion) -> Result<Event, Error> {
        if motion.backwards {
            self.end_calls();
        }
        let caller = self.settle_calls()?;
        let stepper = match motion.step {
            Some((thread, range)) => self.thread(thread)?.map(|view| (view, range)),
            None => None,
        };
        (self.threads, self.memory) = (None, None);
        let event = match caller {
            Some(caller) => return self.run_call(caller, stepper),
            None if motion.backwards => self.go_backwards(stepper.map(|(view, _)| view), motion.alone)?,
            None => self.go_forwards(stepper, motion.alone)?,
        };
        // gdb has to hear of the thread that it has stepped, even one that has just exited.
        if let Some((view, _)) = stepper.filter(|(view, _)| view.thread == event.thread())
            && self.thread(view.thread)?.is_none()
        {
            self.threads()?.push(view);
        }
        Ok(event)
    }

    /// Makes `moment` the present, or the end if that comes first. Returns the thread to show.
    pub fn jump(&mut self, moment: Moment) -> Result<ThreadId, Error> {
        self.end_calls();
        let stop = self.navigator.go_to(moment)?;
        (self.threads, self.memory, self.passed_hit) = (None, None, None);
        (self.unsearched, self.is_end_reported) = (Moment::default(), false);
        let failed = if matches!(stop, Stop::End) { self.failed_thread()? } else { None };
        Ok(failed.map_or(self.navigator.here.thread, |view| view.thread))
    }

    fn run_call(&mut self, caller: ThreadId, stepper: Option<(ThreadView, Span)>) -> Result<Event, Error> {
        let mut copy = self.seen();
        let only = stepper.map_or(caller, |(view, _)| view.thread);
        let stride = stepper.map(|(view, range)| stride(&view, range)).unwrap_or_default();
        let goal = Goal { purpose: Purpose::Call, until: NEVER, only, stride, ..Goal::default() };
        let stop = self.navigator.run_apart(&mut copy, goal, &self.triggers, Duration::MAX)?;
        self.calls.room = self.thread(only)?.map_or(0, |view| view.registers.general[0]);
        Ok(match stop {
            Stop::Hit(hit) => Event::Hit(only, hit.cause),
            Stop::Stepped => Event::Stepped(only),
            _ => Event::Interrupted(only),
        })
    }

    fn go_forwards(&mut self, stepper: Option<(ThreadView, Span)>, alone: Option<ThreadId>) -> Result<Event, Error> {
        self.unsearched = 0;
        match self.passed_hit.take().filter(|_| alone.is_none()) {
            // The run stops there by itself, if the breakpoint is still set.
            Some(Hit { moment, cause: Cause::Breakpoint, .. }) => _ = self.navigator.go_to(moment)?,
            Some(Hit { cause: Cause::Watch(watch), .. }) if !self.triggers.watches.contains(&watch) => {}
            Some(hit) => return self.report(hit, hit.moment + 1),
            None => {}
        }
        let mut goal = Goal { purpose: Purpose::Stop, until: NEVER, ..Goal::default() };
        let mut triggers = self.triggers.clone();
        match stepper {
            Some((view, range)) => {
                goal.stride = stride(&view, range);
                let pc = view.registers.pc;
                if let (Some(_), Err(index)) = (alone, triggers.breakpoints.binary_search(&pc))
                    && self.former_breakpoints.contains(&pc)
                {
                    triggers.breakpoints.insert(index, pc);
                }
            }
            None => goal.only = alone.unwrap_or_default(),
        }
        loop {
            let stop = self.navigator.run(goal, &triggers)?;
            self.threads = None;
            let lone_stepper = stepper.filter(|_| alone.is_some()).map(|(view, _)| view);
            let is_others = |thread| lone_stepper.is_some_and(|view| view.thread != thread);
            let thread = alone.unwrap_or(self.navigator.here.thread);
            match stop {
                Stop::Stepped => return Ok(Event::Stepped(goal.stride.thread)),
                Stop::Hit(hit) if is_others(hit.thread) => (self.passed_hit, goal.only) = (Some(hit), thread),
                Stop::Hit(hit) => return Ok(Event::Hit(hit.thread, hit.cause)),
                Stop::Paused | Stop::Arrived => return Ok(Event::Interrupted(thread)),
                Stop::End | Stop::Stuck(_) => {}
            }
            if let Some(before) = lone_stepper
                && self.thread(thread)?.is_none_or(|view| view.position > before.position)
            {
                return Ok(Event::Stepped(thread));
            }
            if !matches!(stop, Stop::Hit(_)) {
                return self.at_end(stop, lone_stepper.map(|view| view.thread));
            }
        }
    }

    /// The thread that has taken a fatal signal, given that the replay is at its end.
    fn failed_thread(&mut self) -> Result<Option<ThreadView>, Error> {
        Ok(self.threads()?.iter().find(|view| view.signal.number != 0).copied())
    }

    /// The process stays as it was at its end, so that the user can go back from there.
    fn at_end(&mut self, stop: Stop, alone: Option<ThreadId>) -> Result<Event, Error> {
        let failed = self.failed_thread()?.filter(|view| alone.is_none_or(|alone| alone == view.thread));
        if let Some(view) = failed.filter(|_| !self.is_end_reported) {
            self.is_end_reported = true;
            return Ok(Event::Hit(view.thread, Cause::Signal(view.signal.number)));
        }
        let is_exit = |view: &&ThreadView| view.registers.general[0] == libc::SYS_exit_group as u64;
        let exiting = self.threads()?.iter().find(is_exit).copied();
        let trace = self.trace();
        match (stop, trace.damage(), exiting, trace.outcome()) {
            (Stop::Stuck(reason), damage, ..) => {
                recall_warnings(trace, &Sink::user());
                let cause = damage.map(|damage| format!("; the trace is {damage}")).unwrap_or_default();
                crate::say(format_args!("{}{cause}", String::from_utf8_lossy(reason.bytes())));
            }
            _ if failed.is_some() => {}
            (_, _, Some(view), _) => {
                crate::say(format_args!("the process exits here with status {}", view.registers.general[7] as u8));
            }
            (.., Some(Outcome::Deadlock)) => crate::say("the recording ends here in a deadlock"),
            (.., Some(Outcome::Timeout)) => crate::say("the recording ends here at its time limit"),
            _ => crate::say("the process ends here"),
        }
        let shown = failed.or(exiting).map(|view| view.thread);
        Ok(Event::End(alone.or(shown).unwrap_or(self.navigator.here.thread)))
    }

    fn report(&mut self, hit: Hit, moment: Moment) -> Result<Event, Error> {
        self.travel(moment, Event::Hit(hit.thread, hit.cause))
    }

    /// Goes to `moment`, where `event` is what has happened.
    fn travel(&mut self, moment: Moment, event: Event) -> Result<Event, Error> {
        let has_arrived = matches!(self.navigator.go_to(moment)?, Stop::Arrived);
        Ok(if has_arrived { event } else { Event::Interrupted(self.navigator.here.thread) })
    }

    fn go_backwards(&mut self, stepper: Option<ThreadView>, alone: Option<ThreadId>) -> Result<Event, Error> {
        (self.passed_hit, self.is_end_reported) = (None, false);
        let end = self.navigator.here.moment.max(std::mem::take(&mut self.unsearched));
        let start = match stepper {
            Some(view) if view.last_begun == NEVER => return Ok(Event::Start(view.thread)),
            Some(view) => view.last_begun,
            None => 0,
        };
        let mut triggers = self.triggers.clone();
        if let Some(view) = stepper {
            let event = self.travel(start, Event::Stepped(view.thread))?;
            let is_adjacent = end - start == 1;
            match event {
                Event::Interrupted(thread) => return Ok(Event::Interrupted(alone.unwrap_or(thread))),
                _ if is_adjacent && triggers.watches.is_empty() => return Ok(event),
                _ if is_adjacent => triggers.breakpoints.clear(),
                _ if alone.is_some() => {
                    self.unsearched = end;
                    return Ok(event);
                }
                _ => {}
            }
        }
        match (self.navigator.search(start, end, alone.unwrap_or_default(), &triggers)?, stepper) {
            (Found::Hit(hit), _) => self.report(hit, hit.moment),
            (Found::Nothing, Some(view)) => Ok(Event::Stepped(view.thread)),
            (Found::Nothing, None) => self.navigator.go_to(0).map(|_| Event::Start(self.navigator.here.thread)),
            (Found::Interrupted(moment), _) => {
                self.navigator.go_to(moment)?;
                Ok(Event::Interrupted(self.navigator.here.thread))
            }
        }
    }
}
