//! A trace that stays in memory until it turns out to be wanted. A hunt keeps one run in thousands.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Instant;

use super::TraceWriter;
use crate::trace::queue::Queue;

/// Past this much, counting each embedded file's descriptor as 128 KiB, the trace goes to its file after all.
const MAX_DEFERRED: usize = 32 << 20;

/// How far a deferred trace had got.
pub struct Mark {
    jobs: usize,
    files: u32,
    features: BTreeSet<String>,
    warnings: BTreeSet<String>,
}

impl TraceWriter {
    /// Nothing happens at `path` until `open`.
    pub fn deferred(path: &Path) -> Self {
        Self::over(Queue::held(), path)
    }

    pub fn is_deferred(&self) -> bool {
        self.running.is_none()
    }

    pub fn has_outgrown_memory(&self) -> bool {
        self.is_deferred() && self.queue.bytes() > MAX_DEFERRED
    }

    pub fn mark(&self) -> Mark {
        Mark {
            jobs: self.queue.len(),
            files: self.ledger.files_embedded,
            features: self.features.clone(),
            warnings: self.warnings.clone(),
        }
    }

    /// Forgets what a deferred trace has been given since `mark`.
    pub fn rewind(&mut self, mark: &Mark) {
        self.queue.truncate(mark.jobs);
        self.known.retain(|file| file.0 <= mark.files);
        self.ledger.files_embedded = mark.files;
        self.features.clone_from(&mark.features);
        self.warnings.clone_from(&mark.warnings);
        self.started = Instant::now();
    }
}
