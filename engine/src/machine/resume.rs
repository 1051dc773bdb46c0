//! Places in translated code at which a thread can go on without looking its instruction up.

use core::num::NonZeroU64;
use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::SeqCst;

/// Changes whenever code that a thread may be about to resume has become wrong.
static EPOCH: AtomicU64 = AtomicU64::new(0);

/// A place in translated code, good until the epoch changes.
#[derive(Clone, Copy)]
pub struct Resume {
    address: NonZeroU64,
    epoch: u64,
}

impl Resume {
    /// The cache must be locked, so that `address` is right in this epoch.
    pub fn at(address: u64) -> Self {
        Self { address: NonZeroU64::MIN, epoch: EPOCH.load(SeqCst) }.moved_to(address)
    }

    /// A place that code entered at `self` has led to.
    #[inline]
    pub fn moved_to(self, address: u64) -> Self {
        Self { address: NonZeroU64::new(address).expect("the cache does not start at zero"), ..self }
    }

    #[inline]
    pub fn is_current(self) -> bool {
        self.epoch == EPOCH.load(SeqCst)
    }

    #[inline]
    pub fn address(self) -> u64 {
        self.address.get()
    }

    /// Makes every thread look up its next instruction again.
    pub fn expire_all() {
        EPOCH.fetch_add(1, SeqCst);
    }
}
