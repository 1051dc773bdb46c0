//! What a timeline holds. Its text comes from the program, so it must be escaped before it is shown.

use std::ffi::OsString;

use ditto_format::{Position, ThreadId};

use crate::symbols::Frame;

/// Times are in steps. An instruction takes at least one, and whatever waited for something comes after it.
#[derive(Debug, Default)]
pub struct Timeline {
    pub command: Vec<OsString>,
    /// One line on how the run ended.
    pub summary: String,
    pub has_failed: bool,
    /// The end of the thread that is the likeliest culprit.
    pub failure: Option<Point>,
    /// By rising thread.
    pub lanes: Vec<Lane>,
    /// By lane, and then by start.
    pub events: Vec<Event>,
    /// By the time of their heads.
    pub arrows: Vec<Arrow>,
    pub names: Vec<String>,
    pub sites: Vec<Site>,
}

#[derive(Debug)]
pub struct Lane {
    pub thread: ThreadId,
    pub pid: u32,
    pub program: String,
    pub follows_exec: bool,
    /// In between, the thread runs unless an event says otherwise.
    pub start: u64,
    pub end: u64,
}

/// A moment of one thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Point {
    pub lane: u32,
    pub time: u64,
    pub site: SiteId,
    pub position: Option<Position>,
}

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub kind: EventKind,
    pub start: Point,
    /// The same as the start for a mark.
    pub end: u64,
    /// An index into `Timeline::names`.
    pub name: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Arrow {
    pub kind: ArrowKind,
    pub from: Point,
    pub to: Point,
    pub name: u32,
}

/// Spans of the first three kinds never overlap in a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Blocked,
    SystemCall,
    /// The run has too many events, and those of this span are left out.
    Omitted,
    Lock,
    Output,
    ErrorOutput,
    Signal,
    Checkpoint,
    Failure,
}

impl EventKind {
    /// In the order of the variants.
    pub const NAMES: [&str; 9] =
        ["blocked", "system call", "omitted", "lock", "stdout", "stderr", "signal", "checkpoint", "failure"];
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ArrowKind {
    /// An edge of the log, as when memory passes from one thread to another.
    Edge,
    /// From a lock's release to its next acquisition, by another thread.
    HandOver,
    Wake,
    /// To a thread's start, or from its end.
    Life,
    Race,
}

impl ArrowKind {
    /// In the order of the variants.
    pub const NAMES: [&str; 5] = ["edge", "lock hand-over", "wake-up", "start or join", "race"];
}

/// An index into `Timeline::sites`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SiteId(pub u32);

impl SiteId {
    /// Its site has no frames.
    pub const UNKNOWN: Self = Self(0);
}

/// A place in the code, with as much of its stack as is known.
#[derive(Debug)]
pub struct Site {
    /// Innermost first.
    pub frames: Vec<Frame>,
    /// The index of the innermost frame that is the program's own, or else zero.
    pub own: usize,
    pub source: Option<Source>,
}

/// The text around a frame's line.
#[derive(Debug)]
pub struct Source {
    pub first: u32,
    pub line: u32,
    pub lines: Vec<String>,
    /// The file has been written since the recording began.
    pub changed: bool,
}
