//! A sketch as the shim follows it: one file with a script for each process, to which processes append reports.
//!
//! A script is a [`Head`], a [`Part`] for each thread, and their logs. In those, a thread of the process is named by
//! its part's index plus one, and another process by the offset of its script. Zero names none.

/// A time that never runs out.
pub const FOREVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Rules {
    /// How long a thread waits for its turn before the run counts as stalled, in milliseconds.
    pub stall_timeout: u64,
    /// How long a thread that has no step left waits, once no other has, for the process to end as it did.
    /// With zero it goes on at once, and that is no departure from the sketch.
    pub grace: u64,
    /// How often to look for a turn before sleeping.
    pub spins: u64,
}

#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Head {
    /// Of the whole script.
    pub size: u64,
    pub parts: u64,
    pub rules: Rules,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Part {
    /// Its id in the sketch.
    pub thread: u64,
    /// Its log's place in the script.
    pub start: u64,
    pub end: u64,
}

/// Values of `Report::kind`.
pub mod report {
    /// Every thread of the process has made all its steps. The other kinds say how a thread has left the sketch.
    pub const FINISHED: u64 = 0;
    pub const MORE: u64 = 1;
    pub const OTHER_ACTION: u64 = 2;
    pub const OTHER_OBJECTS: u64 = 3;
    pub const STALLED: u64 = 4;
    pub const OTHER_SIZE: u64 = 5;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Report {
    pub kind: u64,
    /// The first thread of the process.
    pub process: u64,
    pub thread: u64,
    pub clock: u64,
    /// The code of what the thread did.
    pub action: u64,
    /// The code of what it should have done, if that is known, or the thread that it waited for.
    pub expected: u64,
}

impl Report {
    pub const UNKNOWN: u64 = u64::MAX;
}
