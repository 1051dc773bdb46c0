//! Turns each thread's steps into spans, marks and arrows.

use std::collections::{BTreeMap, HashMap};

use ditto_format::log::Stream;
use ditto_format::races::journal::Happening;
use ditto_format::shared::MAX_THREADS;
use ditto_format::shim::{Call, UNWOUND};
use ditto_format::syscalls::{self, Waiting, is_futex_wait, is_futex_wake, waiting};
use ditto_format::{GuestAddress, ThreadId};

use super::arrows::{self, Act, Object};
use super::axis::CALL_STEPS;
use super::journal::{Step, Strand};
use super::{Arrow, ArrowKind, Event, EventKind, Point, SiteId, Timeline};
use crate::races::{Listener, process_of};
use crate::report::signal_name;
use crate::trace::{Outcome, Trace};

/// A call that can wait is taken to have done so if it lasts longer than this.
const BRIEF: u64 = 2 * CALL_STEPS;
/// Calls that `longjmp` has left never end, so only this many are remembered.
const MAX_OPEN: usize = 64;

pub struct Builder<'a> {
    pub timeline: Timeline,
    trace: &'a mut Trace,
    listener: &'a mut Listener,
    outputs: &'a BTreeMap<u64, Vec<u8>>,
    names: HashMap<String, u32>,
    object_names: HashMap<(Object, &'static str), u32>,
    thread_pointers: HashMap<ThreadId, u64>,
    acts: Vec<(Point, Object, Act)>,
}

#[derive(Clone, Copy)]
struct LibraryCall {
    start: Point,
    call: Call,
    object: u64,
    second: u64,
}

struct SystemCall {
    start: Point,
    number: u32,
    first: u64,
    second: u64,
}

/// What a thread is in the middle of.
#[derive(Default)]
struct Open {
    thread: ThreadId,
    process: ThreadId,
    library: Vec<LibraryCall>,
    system: Option<SystemCall>,
    /// When its latest system call was over.
    returned: u64,
    /// Where each was taken, its address and its name.
    locks: Vec<(Point, u64, u32)>,
}

fn is_cond_wait(call: Call) -> bool {
    (Call::CondWait..=Call::CondClockWait).contains(&call)
}

fn is_join(call: Call) -> bool {
    (Call::Join..=Call::ClockJoin).contains(&call)
}

impl<'a> Builder<'a> {
    pub fn new(trace: &'a mut Trace, listener: &'a mut Listener, outputs: &'a BTreeMap<u64, Vec<u8>>) -> Self {
        Self {
            timeline: Timeline::default(),
            trace,
            listener,
            outputs,
            names: HashMap::new(),
            object_names: HashMap::new(),
            thread_pointers: HashMap::new(),
            acts: Vec::new(),
        }
    }

    pub fn mark(&mut self, kind: EventKind, start: Point, name: &str) {
        let name = self.name(name);
        self.timeline.events.push(Event { kind, start, end: start.time, name });
    }

    pub fn arrow(&mut self, kind: ArrowKind, from: Point, to: Point, name: &str) {
        let name = self.name(name);
        self.timeline.arrows.push(Arrow { kind, from, to, name });
    }

    /// The timeline must have a lane for each strand.
    pub fn add_strands(&mut self, strands: &[Strand]) {
        let mut process_ends = HashMap::new();
        for lane in &self.timeline.lanes {
            let end = process_ends.entry(lane.pid).or_insert(0);
            *end = lane.end.max(*end);
        }
        // The last wait of a stuck run would otherwise have no length.
        let is_stuck = matches!(self.trace.outcome(), Some(Outcome::Deadlock | Outcome::Timeout));
        let extra = if is_stuck { 10 * CALL_STEPS } else { 0 };
        for (lane, strand) in strands.iter().enumerate() {
            let process = process_of(self.trace, strand.thread);
            let mut open = Open { thread: strand.thread, process, ..Open::default() };
            if let Some(clock) = strand.whole_from {
                let (start, end) = (strand.steps[0].point(lane), strand.steps[strand.index_at(clock)].time);
                let name = self.name("too many events to keep");
                self.timeline.events.push(Event { kind: EventKind::Omitted, start, end, name });
            }
            for (index, step) in strand.steps.iter().enumerate() {
                let before = &strand.steps[index.saturating_sub(1)];
                if strand.whole_from.is_none_or(|clock| before.clock >= clock) {
                    self.add_pause(&open, before, step, lane);
                }
                if let Some((other, index)) = step.after {
                    let from = strands[other as usize].steps[index as usize].point(other as usize);
                    self.add_link(from, step, lane);
                }
                self.add_step(&mut open, step, step.point(lane));
            }
            let known = &mut self.timeline.lanes[lane];
            // It stayed in a call that never returned until its process ended.
            if open.system.as_ref().is_some_and(|call| waiting(call.number, call.second) >= Waiting::Maybe) {
                known.end = process_ends[&known.pid] + extra;
            }
            let end = Point { time: known.end, ..strand.last().point(lane) };
            self.leave_kernel(&mut open, end, None);
            while let Some(&(_, address, _)) = open.locks.last() {
                self.release(&mut open, address, end);
            }
        }
    }

    pub fn finish(mut self) -> Timeline {
        self.timeline.arrows.extend(arrows::pair(self.acts));
        self.timeline.arrows.sort_by_key(|arrow| arrow.to.time);
        self.timeline.events.sort_by_key(|event| (event.start.lane, event.start.time));
        self.timeline
    }

    /// Marks the time between two steps that the thread's instructions do not account for, unless a call will.
    fn add_pause(&mut self, open: &Open, before: &Step, step: &Step, lane: usize) {
        let end = step.time - (step.clock.0 - before.clock.0);
        let wants_lock = open.library.last().is_some_and(|entered| entered.call.takes_lock());
        if end - before.time > BRIEF && open.system.is_none() && !wants_lock {
            let (start, name) = (before.point(lane), self.name("waits for its turn"));
            let site = if start.site == SiteId::UNKNOWN { step.site } else { start.site };
            self.timeline.events.push(Event { kind: EventKind::Ready, start: Point { site, ..start }, end, name });
        }
    }

    fn add_link(&mut self, from: Point, step: &Step, lane: usize) {
        let (kind, name) = match step.what {
            Happening::Edge(_) => (ArrowKind::Edge, "recorded order"),
            Happening::Start if self.timeline.lanes[lane].follows_exec => (ArrowKind::Life, "exec"),
            Happening::Start => (ArrowKind::Life, "start"),
            Happening::Return(_) => (ArrowKind::Life, "end of a child process"),
            _ => return,
        };
        self.arrow(kind, from, step.point(lane), name);
    }

    fn add_step(&mut self, open: &mut Open, step: &Step, here: Point) {
        match step.what {
            Happening::Enter { call: Call::MutexUnlock | Call::SpinUnlock | Call::RwLockUnlock, object, .. } => {
                self.release(open, object, here);
            }
            Happening::Enter { call, object, second } => {
                if is_cond_wait(call) {
                    self.release(open, second, here);
                }
                if open.library.len() == MAX_OPEN {
                    open.library.remove(0);
                }
                open.library.push(LibraryCall { start: here, call, object, second });
            }
            Happening::Leave { call, object, second, result } => {
                let entered = open.library.iter().rposition(|entered| entered.call == call);
                let entered = entered.and_then(|index| open.library.drain(index..).next());
                // The replay may have begun in the middle of the call.
                let guessed = (result != UNWOUND).then_some(LibraryCall { start: here, call, object, second });
                if let Some(entered) = entered.or(guessed) {
                    self.leave_library(open, entered, here.time, result);
                }
            }
            Happening::SystemCall { number, first, second } => {
                self.leave_kernel(open, here, None);
                open.system = Some(SystemCall { start: here, number, first, second });
                if let Some(&pointer) = self.thread_pointers.get(&open.thread)
                    && i64::from(number) == libc::SYS_exit
                {
                    self.acts.push((here, (open.process, pointer), Act::End));
                }
            }
            Happening::Return(result) => self.leave_kernel(open, here, Some(result)),
            Happening::Signal(number) => {
                self.leave_kernel(open, here, None);
                self.mark(EventKind::Signal, here, &signal_name(number));
            }
            Happening::Output { stream, serial, length } => {
                let bytes = self.outputs.get(&serial).map_or(&[][..], Vec::as_slice);
                let mut text = String::from_utf8_lossy(bytes).into_owned();
                if let missing @ 1.. = length.saturating_sub(bytes.len() as u64) {
                    text += &format!("[{missing} bytes left out]");
                }
                let kind = if stream == Stream::Error { EventKind::ErrorOutput } else { EventKind::Output };
                let site = open.system.as_ref().map_or(here.site, |call| call.start.site);
                self.mark(kind, Point { site, ..here }, &text);
            }
            Happening::Spawn { child, thread_pointer } => _ = self.thread_pointers.insert(child, thread_pointer),
            Happening::Start | Happening::End | Happening::Stop | Happening::Edge(_) | Happening::Text { .. } => {}
        }
    }

    fn leave_library(&mut self, open: &mut Open, entered: LibraryCall, time: u64, result: i64) {
        let LibraryCall { start, call, object, second } = entered;
        let here = Point { time, ..start };
        // A spin lock waits without a system call.
        if call.takes_lock() && open.system.is_none() && open.returned <= start.time && time - start.time > BRIEF {
            let name = self.object_name((open.process, object), call.name());
            self.timeline.events.push(Event { kind: EventKind::Blocked, start, end: time, name });
        }
        if is_cond_wait(call) {
            self.acquire(open, second, "", here);
        } else if call.takes_lock() && (result == 0 || result == i64::from(libc::EOWNERDEAD)) {
            let is_shared = (Call::RwLockRead..=Call::RwLockClockRead).contains(&call);
            self.acquire(open, object, if is_shared { "shared" } else { "" }, here);
        } else if is_join(call) && result == 0 {
            let name = self.name("join");
            self.acts.push((here, (open.process, object), Act::Join { name }));
        }
    }

    fn acquire(&mut self, open: &mut Open, address: u64, manner: &'static str, here: Point) {
        let name = self.object_name((open.process, address), manner);
        open.locks.push((here, address, name));
        self.acts.push((here, (open.process, address), Act::Acquire { name }));
    }

    fn release(&mut self, open: &mut Open, address: u64, here: Point) {
        if let Some(index) = open.locks.iter().rposition(|&(_, held, _)| held == address) {
            let (start, _, name) = open.locks.remove(index);
            self.timeline.events.push(Event { kind: EventKind::Lock, start, end: here.time, name });
        }
        self.acts.push((here, (open.process, address), Act::Release));
    }

    /// Ends the system call that the thread is in, if any. One that is interrupted has no result.
    fn leave_kernel(&mut self, open: &mut Open, here: Point, result: Option<i64>) {
        let Some(SystemCall { mut start, number, first, second }) = open.system.take() else { return };
        open.returned = here.time;
        let (is_futex, futex) = (is_futex_wait(number, second), (open.process, first));
        let within = open.library.last().filter(|entered| is_futex && entered.call != Call::OnceRoutine).copied();
        let name = match within {
            Some(entered) if is_join(entered.call) => self.name(entered.call.name()),
            Some(entered) => self.object_name((open.process, entered.object), entered.call.name()),
            None if is_futex => self.object_name(futex, "futex"),
            None => match syscalls::name(number.into()) {
                Some(name) => self.name(name),
                None => self.name(&format!("system call {number}")),
            },
        };
        start.site = within.map_or(start.site, |entered| entered.start.site);
        match result {
            Some(0) if is_futex => {
                let is_drawn = within.is_some_and(|entered| entered.call.takes_lock() || is_join(entered.call));
                let woken = Act::Woken { name: (!is_drawn).then_some(name) };
                self.acts.push((Point { time: here.time, ..start }, futex, woken));
            }
            Some(count @ 1..) if is_futex_wake(number, second) => {
                self.acts.push((start, futex, Act::Wake(count.min(MAX_THREADS as i64) as u32)));
            }
            _ => {}
        }
        let has_waited = match waiting(number, second) {
            Waiting::Never | Waiting::Incidentally => false,
            _ if result == Some(-i64::from(libc::EAGAIN)) => false,
            Waiting::Maybe => result.is_none() || here.time - start.time > BRIEF,
            Waiting::Always => true,
        };
        let kind = if has_waited { EventKind::Blocked } else { EventKind::SystemCall };
        self.timeline.events.push(Event { kind, start, end: here.time, name });
    }

    fn name(&mut self, text: &str) -> u32 {
        if let Some(&index) = self.names.get(text) {
            return index;
        }
        let index = self.timeline.names.len() as u32;
        self.timeline.names.push(text.into());
        self.names.insert(text.into(), index);
        index
    }

    /// `variable`, or `function(variable)`.
    fn object_name(&mut self, object: Object, function: &'static str) -> u32 {
        if let Some(&index) = self.object_names.get(&(object, function)) {
            return index;
        }
        let (process, address) = object;
        let data = self.listener.data_at(self.trace, process, GuestAddress(address));
        let variable = data.and_then(|(file, linked)| self.listener.symbols.module(self.trace, file).variable(linked));
        let variable = variable.map_or_else(|| format!("{address:#x}"), |variable| variable.to_string());
        let index = self.name(&if function.is_empty() { variable } else { format!("{function}({variable})") });
        self.object_names.insert((object, function), index);
        index
    }
}
