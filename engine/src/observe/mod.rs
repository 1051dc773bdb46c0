//! Observers watch a replay and report to the tracer, without changing what it does.
//!
//! Each replayed thread has its own. `races` finds data races, and `journal` notes what happened for `ditto timeline`.
//! Both see calls to library functions through `hooks`, and know the program's code from the tracer's `notes`.

mod hooks;
mod journal;
mod notes;
mod races;
mod stops;

use alloc::boxed::Box;

use ditto_format::ThreadId;
use ditto_format::log::{Child, Entry, Stamp, Stream};
use ditto_format::races::{Message, Pass};
use ditto_format::shared::{Birth, Mode, Request};
use ditto_format::shim::Marker;
use ditto_rewriter::Marking;

pub use races::across_fork;

use crate::cache::{Instrumentation, Probes};
use crate::host::tracer::{Line, settings};
use crate::machine::{Core, Machine};

/// Hears of all that one thread does, each time before the thread's clock shows it to others.
pub trait Observer: Send {
    /// The thread has left translated code.
    fn arrive(&mut self, here: Here);

    /// The thread is about to run on.
    fn attend(&mut self, here: Here) -> NextVisit;

    /// The thread stands at one of the shim's markers.
    fn marker(&mut self, here: Here, marker: Marker);

    /// The thread stands at an instruction that `instrumentation` has hooked.
    fn hook(&mut self, here: Here, number: u16);

    /// The thread stands at a system call.
    fn system_call(&mut self, here: Here);

    /// The thread has waited for another.
    fn pass_edge(&mut self, here: Here, edge: Stamp);

    /// The thread is about to apply any other entry of its log or its checkpoint.
    fn before_entry(&mut self, here: Here, entry: &Entry);

    /// The entry writes these bytes.
    fn output(&mut self, _here: Here, _stream: Stream, _serial: u64, _bytes: &[u8]) {}

    /// The entry starts `child`.
    fn for_child(&mut self, here: Here, child: Child, birth: Birth) -> MakeObserver;

    /// The thread's log has ended.
    fn finish(&mut self, here: Here);
}

/// A new thread calls this itself, so that a forked child's observer is made in its own process.
pub type MakeObserver = Box<dyn FnOnce(Subject) -> Box<dyn Observer> + Send>;

/// The thread that is observed.
#[derive(Clone, Copy)]
pub struct Subject {
    pub thread: ThreadId,
    pub line: Line,
    pub core: &'static Core,
}

impl Subject {
    /// Returns the tracer's answer.
    fn tell(&self, message: Message) -> u64 {
        self.line.request(Request::Races(message))
    }
}

/// Where that thread stands.
#[derive(Clone, Copy)]
pub struct Here<'a> {
    pub machine: &'a Machine,
    pub clock: u64,
}

/// When an observer needs its thread to leave translated code again.
pub struct NextVisit {
    /// After about this many instructions,
    pub period: u64,
    /// or at exactly this position, if that comes first.
    pub position: u64,
}

impl NextVisit {
    pub const NONE: Self = Self { period: u64::MAX, position: u64::MAX };
}

#[inline]
fn pass() -> Pass {
    if let Mode::Replay(pass) = settings().mode { pass } else { Pass::None }
}

/// The observer of a thread that starts from a checkpoint, if this replay has observers.
pub fn for_checkpoint() -> Option<MakeObserver> {
    match pass() {
        Pass::None => None,
        Pass::Detect | Pass::Describe => Some(races::maker(races::Heritage::default())),
        Pass::Journal => Some(journal::maker()),
    }
}

/// What the observers need of translated code.
pub fn instrumentation() -> Instrumentation {
    if pass() == Pass::None {
        return Instrumentation::PLAIN;
    }
    Instrumentation {
        marking: |marker| races::cares_about(marker.call).then_some(Marking::Trap),
        probes: Some(Probes { hook: notes::hook_at, tag: races::tag_for }),
        ..Instrumentation::PLAIN
    }
}
