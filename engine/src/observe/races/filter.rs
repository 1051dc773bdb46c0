//! Drops the samples that repeat an access, and works off those that are simple.

use alloc::boxed::Box;

use ditto_rewriter::Sample;

use super::clock::ThreadClock;
use super::samples::position_of;
use super::shadow::{self, Cell, WORD};
use super::{access, sites};

/// Enough for a load and a store of each word of 128 KiB.
const FILTER_ROWS: usize = 1 << 15;

/// Accesses that the thread has made since it last released anything or waited for anyone. Making one of them again
/// changes nothing, and most accesses are such repeats.
pub struct Filter {
    /// An address, and above it a shape and a generation.
    rows: Box<[u64; FILTER_ROWS]>,
    generation: u8,
}

impl Filter {
    pub fn new() -> Self {
        let rows = alloc::vec![0; FILTER_ROWS].try_into().expect("the length is right");
        Self { rows, generation: 1 }
    }

    #[inline]
    pub fn clear(&mut self) {
        self.generation = self.generation.checked_add(1).unwrap_or_else(|| {
            self.rows.fill(0);
            1
        });
    }

    #[inline]
    pub fn add(&mut self, sample: &Sample) {
        let (row, key) = locate(sample, self.generation);
        if sample.tag as u8 != 0 {
            self.rows[row] = key;
        }
    }

    /// Works off repeats, and plain accesses to words that the thread has to itself. Returns the first that is neither.
    #[inline(never)]
    pub fn first_hard(&mut self, time: &ThreadClock, samples: &[Sample], now: u64) -> Option<usize> {
        let (rows, generation) = (&mut *self.rows, self.generation);
        let mut page = shadow::Recent::default();
        samples.iter().position(|sample| {
            let (row, key) = locate(sample, generation);
            if rows[row] == key {
                return false;
            }
            let (size, writes) = sites::size_and_direction(sample.tag as u8);
            let offset = sample.address % WORD;
            let is_done = (1..=WORD - offset).contains(&size)
                && page.find(sample.address).is_some_and(|word| {
                    let cell = Cell::new(time.index, position_of(sample, now), writes, sample.tag >> 8);
                    access::check_quickly(time, word, cell.with_bytes((((1_u32 << size) - 1) << offset) as u8))
                });
            if is_done {
                rows[row] = key;
            }
            !is_done
        })
    }
}

/// The filter's row for a sample, and what it holds if the sample is a repeat.
#[inline]
fn locate(sample: &Sample, generation: u8) -> (usize, u64) {
    let (address, shape) = (sample.address, u64::from(sample.tag as u8));
    // The size stays out of the row, or the fields of an array of structures would displace each other.
    let row = (address >> 3).wrapping_add(address << 11) << 1 | shape >> 7;
    (row as usize % FILTER_ROWS, address | shape << 48 | u64::from(generation) << 56)
}
