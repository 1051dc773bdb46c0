//! Gives pages numbers by their content, and stores each content once.
//!
//! Only the pages of the latest checkpoint are remembered. That bounds the table, and means that a checkpoint never
//! names a page which `--keep-last` has dropped.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::mem::take;

use ditto_format::layout::PAGE;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::trace::TraceWriter;

/// New pages are handed to the writer in batches of this size.
const BATCH: usize = 128 << 10;

pub struct PageStore {
    /// Random, so that no input makes two pages look alike every time.
    seed: u64,
    /// By hash: the page's number, and the latest attempt that met it.
    known: HashMap<u128, (u64, u64)>,
    attempt: u64,
    next: u64,
    /// The number that the first new page of this attempt got.
    first_of_attempt: u64,
    batch: Vec<u8>,
}

impl PageStore {
    pub fn new() -> Self {
        let seed = RandomState::new().hash_one(());
        Self { seed, known: HashMap::new(), attempt: 0, next: 0, first_of_attempt: 0, batch: Vec::new() }
    }

    pub fn number(&mut self, page: &[u8], writer: &mut TraceWriter) -> u64 {
        let known = self.known.entry(xxh3_128_with_seed(page, self.seed)).or_insert((self.next, 0));
        known.1 = self.attempt;
        let number = known.0;
        if number == self.next {
            self.next += 1;
            self.batch.reserve_exact(BATCH - self.batch.len());
            self.batch.extend_from_slice(page);
            if self.batch.len() >= BATCH {
                self.flush(writer);
            }
        }
        number
    }

    pub fn flush(&mut self, writer: &mut TraceWriter) {
        if !self.batch.is_empty() {
            writer.pages(self.next - self.batch.len() as u64 / PAGE, take(&mut self.batch));
        }
    }

    /// Ends an attempt, which has become the latest checkpoint or has come to nothing.
    pub fn finish(&mut self, succeeded: bool) {
        let Self { attempt, first_of_attempt, .. } = *self;
        self.known.retain(|_, &mut (number, met)| if succeeded { met == attempt } else { number < first_of_attempt });
        (self.attempt, self.first_of_attempt) = (attempt + 1, self.next);
    }
}
