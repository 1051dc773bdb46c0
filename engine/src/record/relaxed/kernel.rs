//! The accesses that the engine makes on the kernel's behalf. Each is logged just before the entry that repeats it.

use ditto_format::GuestAddress;
use ditto_format::log::accesses::Subject;
use ditto_format::log::{Entry, Span};

use super::LOGGING;
use crate::host::guest;
use crate::mappings::{Mapping, WRITE};
use crate::record::{Recorder, mirror};

impl Recorder {
    /// The mapping at `address` under `--order relaxed`, unless it is input and so keeps its locks.
    fn relaxed_mapping(&mut self, address: u64) -> Option<Option<Mapping>> {
        let rights = &mut self.relaxed.as_mut()?.rights;
        rights.refresh();
        let mapping = rights.at(address).copied();
        mapping.is_none_or(|mapping| mapping.alias().is_none()).then_some(mapping)
    }

    /// Whether `span`, which lies in one page, is accessed without asking anyone.
    #[inline]
    pub(in crate::record) fn is_relaxed(&mut self, span: Span) -> bool {
        self.relaxed_mapping(span.start).is_some()
    }

    /// Whether the accesses to `address` go into the log.
    #[inline]
    pub(in crate::record) fn logs_accesses_to(&mut self, address: u64) -> bool {
        LOGGING.load(core::sync::atomic::Ordering::Relaxed)
            && !self.order.is_alone()
            && self.relaxed_mapping(address).flatten().is_some_and(|mapping| mapping.protection & WRITE != 0)
    }

    /// Calls `store` to put `bytes` at `address`, and logs them if it has.
    pub(in crate::record) fn store_relaxed(
        &mut self,
        address: u64,
        bytes: &[u8],
        store: impl FnOnce() -> bool,
    ) -> bool {
        self.with_relaxed(|this, relaxed| {
            relaxed.journal.clear();
            relaxed.journal.will_store(&mut this.order, address, bytes, None);
            let stored = store();
            if stored {
                relaxed.journal.log(&mut this.order, Subject::NextEntry);
                this.log(&Entry::Write { address: GuestAddress(address), bytes });
                relaxed.journal.stored(&mut this.order);
            }
            stored
        })
    }

    /// Changes a futex word as the kernel would, with a locked instruction. Returns the old value.
    pub(in crate::record) fn change_relaxed(&mut self, address: u64, change: impl Fn(u32) -> u32) -> Option<u32> {
        loop {
            let old = guest::read_u32(address)?;
            let new = change(old).to_le_bytes();
            if self.store_relaxed(address, &new, || mirror::exchange(address, &old.to_le_bytes(), &new)) {
                return Some(old);
            }
        }
    }

    /// Logs the loads by which `page` has just joined the output.
    pub(in crate::record) fn note_capture(&mut self, page: Span) {
        if self.logs_accesses_to(page.start) {
            self.with_relaxed(|this, relaxed| {
                relaxed.journal.clear();
                relaxed.journal.loaded(page.start, &this.output[this.output.len() - page.length as usize..]);
                relaxed.journal.log(&mut this.order, Subject::NextEntry);
            });
        }
    }
}
