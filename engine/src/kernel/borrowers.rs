//! Clears the thread id word of a process that ran in this one's memory, and has been killed or has started a program.
//!
//! Such a process cannot do that itself, and a store by Linux would not be in the log. So the next thread does it that
//! waits for the word or for a child. The tracer kicks those that are waiting for such a word already.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use ditto_format::ThreadId;
use ditto_format::shared::state;

use super::{Outcome, robust};
use crate::host::lock::Mutex;
use crate::host::per_process::per_process;
use crate::host::tracer::Line;
use crate::task::Task;

struct Borrower {
    line: Line,
    thread: ThreadId,
    word: u64,
}

impl Borrower {
    fn is_gone(&self) -> bool {
        let record = self.line.record;
        record.state.load(SeqCst) != state::CLAIMED && record.identity().is_none_or(|now| now.thread != self.thread)
    }
}

per_process! {
    static WITH_WORDS: Mutex<Vec<Borrower>> = Mutex::new(Vec::new());
}

/// Says which word to clear for `thread`. Zero stands for none.
pub fn set_word(line: Line, thread: ThreadId, word: u64) {
    let mut all = WITH_WORDS.lock();
    all.retain(|borrower| borrower.thread != thread);
    all.extend((word != 0).then_some(Borrower { line, thread, word }));
}

/// Returns the words that it has cleared.
fn clear_words(task: &mut Task) -> Vec<u64> {
    let words: Vec<_> = WITH_WORDS.lock().extract_if(.., |borrower| borrower.is_gone()).map(|gone| gone.word).collect();
    words.iter().for_each(|&word| robust::clear_tid_word(task, word));
    words
}

/// To be called when a `vfork` has returned. Its child has left the memory by then, but may not have ended yet.
pub fn clear_word_of(task: &mut Task, child: ThreadId) {
    let gone = WITH_WORDS.lock().extract_if(.., |borrower| borrower.thread == child).next();
    if let Some(gone) = gone {
        robust::clear_tid_word(task, gone.word);
    }
}

/// To be called when Linux may have told the thread that a child is gone, which the tracer may not have noted yet.
pub fn catch_up(task: &mut Task) {
    if !WITH_WORDS.lock().is_empty() {
        task.line().await_whole_round();
        clear_words(task);
    }
}

/// Runs a futex wait on `word`.
#[inline]
pub fn await_word(task: &mut Task, word: u64, wait: impl FnOnce(&mut Task) -> Outcome) -> Outcome {
    if !WITH_WORDS.lock().iter().any(|borrower| borrower.word == word) {
        return wait(task);
    }
    let awaits_borrower = &task.line().record.awaits_borrower;
    awaits_borrower.store(true, SeqCst);
    clear_words(task);
    let outcome = wait(task);
    awaits_borrower.store(false, SeqCst);
    if clear_words(task).contains(&word) { Ok(0) } else { outcome }
}
