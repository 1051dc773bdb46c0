//! Stands in for `host/sync.rs`.
//!
//! loom takes a `SeqCst` access for a mere acquire or release, and would report wake-ups as lost that cannot be. It
//! does model `SeqCst` fences, so one follows each such write, as on x86.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};

pub use loom::sync::atomic::fence;
use loom::thread::{self, Thread};

fn after_write<T>(order: Ordering, result: T) -> T {
    WRITES.set(WRITES.get() + 1);
    wake(ANY_WORD);
    if order == SeqCst {
        fence(SeqCst);
    }
    result
}

macro_rules! atomic {
    ($name:ident, $value:ty, $($update:ident),*) => {
        #[derive(Default)]
        pub struct $name(loom::sync::atomic::$name);

        #[allow(dead_code, reason = "not every type needs every operation")]
        impl $name {
            pub fn load(&self, order: Ordering) -> $value {
                self.0.load(order)
            }

            pub fn store(&self, value: $value, order: Ordering) {
                // loom may put a plain store before an update that has already happened, and so lose an unlock.
                if order == Relaxed { self.0.store(value, order) } else { _ = self.0.swap(value, order) }
                after_write(order, ());
            }

            pub fn compare_exchange(&self, old: $value, new: $value, order: Ordering, failure: Ordering) -> Result<$value, $value> {
                after_write(order, self.0.compare_exchange(old, new, order, failure))
            }

            $(pub fn $update(&self, value: $value, order: Ordering) -> $value {
                after_write(order, self.0.$update(value, order))
            })*
        }
    };
}

atomic!(AtomicBool, bool, swap);
atomic!(AtomicU32, u32, swap, fetch_add, fetch_or, fetch_and);
atomic!(AtomicU64, u64, swap, fetch_min, fetch_add, fetch_or, fetch_and);

thread_local! {
    /// The kernel's futex queues. loom runs all of a model's threads on one real thread, and switches only at its own
    /// operations, so nothing comes between a comparison and the entry that follows it.
    static SLEEPERS: RefCell<Vec<(*const AtomicU32, Thread)>> = const { RefCell::new(Vec::new()) };
    static WRITES: Cell<u64> = const { Cell::new(0) };
}

const ANY_WORD: *const AtomicU32 = std::ptr::null();

/// Two threads that only yield could take turns for ever, so one that keeps failing sleeps until something is written.
pub fn wait_briefly(mut done: impl FnMut() -> bool) {
    let (mut writes, mut failures) = (WRITES.get(), 0);
    while !done() {
        failures = if writes == WRITES.get() { failures + 1 } else { 0 };
        writes = WRITES.get();
        // The first tries may have read stale values.
        if failures < 3 { thread::yield_now() } else { sleep(ANY_WORD) }
    }
}

fn sleep(word: *const AtomicU32) {
    SLEEPERS.with_borrow_mut(|sleepers| sleepers.push((word, thread::current())));
    thread::park();
}

pub fn sleep_on(word: &AtomicU32, seen: u32) {
    // Unlike a load, an update always sees the latest value.
    if word.0.fetch_add(0, Relaxed) == seen {
        sleep(word);
    }
}

pub fn wake_all(word: &AtomicU32) {
    wake(word);
}

fn wake(word: *const AtomicU32) {
    let woken: Vec<_> =
        SLEEPERS.with_borrow_mut(|all| all.extract_if(.., |sleeper| std::ptr::eq(sleeper.0, word)).collect());
    woken.iter().for_each(|(_, thread)| thread.unpark());
}
