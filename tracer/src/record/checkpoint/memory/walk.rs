//! Finds a process's own pages on a kernel before 6.7, where `pagemap` has a word for every page, touched or not.
//!
//! The 14 TB of AddressSanitizer's shadow would take many seconds to go through. But `smaps` says how many pages a
//! mapping holds, so the search spreads out from the likely places, and ends when it has them all.

use std::collections::VecDeque;
use std::os::unix::fs::FileExt;
use std::{fs, io};

use ditto_format::layout::PAGE;
use ditto_format::log::Span;

use super::Memory;

const EXCLUSIVE: u64 = 1 << 56;
const FILE: u64 = 1 << 61;
const SWAPPED: u64 = 1 << 62;
const PRESENT: u64 = 1 << 63;

/// The memory that one read of `pagemap` covers.
const WINDOW: u64 = 32 << 20;
/// From this size on, reading `smaps` first is quicker.
const VAST: u64 = 256 << 20;

/// Where AddressSanitizer has the shadow of an address. A wrong guess costs only time.
fn shadow_of(address: u64) -> u64 {
    (address >> 3) + 0x7fff_8000
}

impl Memory {
    pub(super) fn walk(&self, span: Span) -> io::Result<Vec<Span>> {
        let mut pages = Vec::new();
        if span.length < VAST {
            self.search(span, None, &mut pages)?;
        } else {
            for &(mapping, count) in self.occupied()? {
                let (start, end) = (mapping.start.max(span.start), mapping.end().min(span.end()));
                if start < end {
                    self.search(Span::between(start, end), Some(count), &mut pages)?;
                }
            }
        }
        pages.sort_unstable();
        let runs = pages.chunk_by(|&page, &next| page + PAGE == next);
        Ok(runs.map(|run| Span::new(run[0], run.len() as u64 * PAGE)).collect())
    }

    /// Adds the touched pages of `span` to `pages`. It has at most `missing`, if that is known.
    fn search(&self, span: Span, mut missing: Option<u64>, pages: &mut Vec<u64>) -> io::Result<()> {
        let mut likely = vec![span.start, span.end() - 1];
        if missing.is_some() {
            likely.extend(self.occupied()?.iter().map(|(mapping, _)| shadow_of(mapping.start)));
        }
        let likely = likely.into_iter().filter(|address| span.range().contains(address));
        let mut queue: VecDeque<_> = likely.map(|address| ((address - span.start) / WINDOW) as usize).collect();
        let mut unseen = vec![true; span.length.div_ceil(WINDOW) as usize];
        let empty = vec![0; (span.length.min(WINDOW) / PAGE) as usize * 8];
        let mut buffer = empty.clone();
        while let Some(window) = queue.pop_front().filter(|_| missing != Some(0)) {
            if !unseen.get_mut(window).is_some_and(std::mem::take) {
                continue;
            }
            queue.extend([window.wrapping_sub(1), window + 1]);
            let start = span.start + window as u64 * WINDOW;
            let words = &mut buffer[..((span.end() - start).min(WINDOW) / PAGE) as usize * 8];
            self.pagemap.read_exact_at(words, start / PAGE * 8)?;
            if *words == *empty {
                continue;
            }
            for (index, &word) in words.as_chunks().0.iter().enumerate() {
                let (address, word) = (start + index as u64 * PAGE, u64::from_ne_bytes(word));
                if word & (PRESENT | SWAPPED) == 0 || word & FILE != 0 {
                    continue;
                }
                pages.push(address);
                // The kernel's page of zeros is present too, but is not among those that `smaps` counts.
                if let Some(missing) = &mut missing
                    && (word & (EXCLUSIVE | SWAPPED) != 0 || !self.holds_zeros(address)?)
                {
                    *missing = missing.saturating_sub(1);
                }
            }
        }
        Ok(())
    }

    fn holds_zeros(&self, address: u64) -> io::Result<bool> {
        let mut page = [0; PAGE as usize];
        self.read(address, &mut page).map(|()| page == [0; PAGE as usize])
    }

    fn occupied(&self) -> io::Result<&[(Span, u64)]> {
        if let Some(known) = self.occupied.get() {
            return Ok(known);
        }
        let (smaps, mut mappings) = (fs::read(format!("/proc/{}/smaps", self.tid))?, Vec::new());
        let malformed = |_| io::Error::other("cannot make sense of the kernel's list of mappings");
        for line in String::from_utf8_lossy(&smaps).lines() {
            let mut words = line.split_ascii_whitespace();
            let first = words.next().unwrap_or_default();
            if let Some((start, end)) = first.split_once('-') {
                let address = |digits| u64::from_str_radix(digits, 16).map_err(malformed);
                mappings.push((Span::between(address(start)?, address(end)?), 0));
            } else if let ("Anonymous:" | "Swap:", Some((_, count))) = (first, mappings.last_mut()) {
                *count += words.next().unwrap_or_default().parse::<u64>().map_err(malformed)? / (PAGE >> 10);
            }
        }
        mappings.retain(|&(_, count)| count > 0);
        Ok(self.occupied.get_or_init(|| mappings))
    }
}
