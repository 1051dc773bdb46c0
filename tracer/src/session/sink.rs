//! Where a run's output goes: what the program writes, and what ditto has to say about it.

use std::cell::RefCell;
use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use crate::error::{Attempt, Error};

pub struct Sink {
    /// Takes the program's standard output and error. Without it, the program has ditto's own.
    output: Option<OwnedFd>,
    has_notices: bool,
    said: RefCell<HashSet<String>>,
    /// The warnings that no trace has been given yet.
    unstored: RefCell<Vec<String>>,
}

impl Sink {
    /// Everything goes to ditto's own streams.
    pub fn user() -> Self {
        Self { output: None, has_notices: true, said: RefCell::default(), unstored: RefCell::default() }
    }

    /// `output` gets what the program writes, and nothing else. Notices are dropped.
    pub fn capturing(output: impl Into<OwnedFd>) -> Self {
        Self { output: Some(output.into()), has_notices: false, ..Self::user() }
    }

    pub fn silent() -> Result<Self, Error> {
        File::options().read(true).write(true).open("/dev/null").to("open /dev/null").map(Self::capturing)
    }

    pub fn notices_only() -> Result<Self, Error> {
        Ok(Self { has_notices: true, ..Self::silent()? })
    }

    pub(crate) fn output(&self) -> Option<BorrowedFd<'_>> {
        self.output.as_ref().map(AsFd::as_fd)
    }

    pub(crate) fn say(&self, notice: impl Display) {
        if self.has_notices {
            crate::say(notice);
        }
    }

    /// Gives a warning about a recording, which its trace carries too. Every process of a build might give cause to.
    pub(crate) fn say_once(&self, warning: String) {
        if self.said.borrow_mut().insert(warning.clone()) {
            self.say(&warning);
        }
        self.unstored.borrow_mut().push(warning);
    }

    /// The warnings since the last call. They include repeats, since each run of a hunt has a trace of its own.
    pub(crate) fn take_warnings(&self) -> Vec<String> {
        self.unstored.take()
    }

    /// Says what `compose` has to say, which takes time and so is left undone if nobody listens.
    pub(crate) fn announce(&self, compose: impl FnOnce() -> Option<String>) {
        if let Some(notice) = self.has_notices.then(compose).flatten() {
            self.say(notice);
        }
    }
}
