//! Signals that a thread has caught and not yet dealt with.
//!
//! The handler and the thread it interrupts are the only users but for `hold`, so the atomics only keep the compiler honest.
//! After catching an ordinary signal the handler leaves all others blocked, so one place for those is enough.
//! Fault signals are never blocked, since the engine needs them; sent by `kill`, each has a place of its own.

use core::sync::atomic::Ordering::SeqCst;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use linux_raw_sys::general as linux;

use super::sys::{self, Scope};

pub const fn bit(signal: u32) -> u64 {
    1 << (signal - 1)
}

/// The signals that the processor raises.
pub const FAULTS: u64 =
    bit(linux::SIGILL) | bit(linux::SIGTRAP) | bit(linux::SIGBUS) | bit(linux::SIGFPE) | bit(linux::SIGSEGV);

/// A `siginfo_t`, and the details of a fault that go into a signal frame.
#[derive(Clone, Copy, Debug, Default)]
pub struct Signal {
    pub info: [u64; 16],
    pub error_code: u64,
    pub trap_number: u64,
}

impl Signal {
    /// A signal as the kernel would raise it.
    pub fn raised(number: u32, code: u32, address: u64, trap_number: u64, error_code: u64) -> Self {
        let mut info = [0; 16];
        info[..3].copy_from_slice(&[number.into(), code.into(), address]);
        Self { info, error_code, trap_number }
    }

    pub fn number(&self) -> u32 {
        self.info[0] as u32
    }

    pub fn code(&self) -> i32 {
        self.info[1] as i32
    }

    /// Whether an instruction raised it, or it is a copy of such a signal.
    pub fn is_fault(&self) -> bool {
        bit(self.number()) & FAULTS != 0 && self.code() > 0
    }

    pub fn address(&self) -> u64 {
        if self.is_fault() { self.info[2] } else { 0 }
    }
}

#[derive(Default)]
struct Place([AtomicU64; 18]);

impl Place {
    fn put(&self, signal: &Signal) {
        let words = signal.info.iter().chain([&signal.error_code, &signal.trap_number]);
        self.0.iter().zip(words).for_each(|(cell, &word)| cell.store(word, SeqCst));
    }

    fn get(&self) -> Signal {
        let word = |index: usize| self.0[index].load(SeqCst);
        Signal { info: core::array::from_fn(word), error_code: word(16), trap_number: word(17) }
    }
}

/// Signals that the kernel blocks for the engine's sake.
#[derive(Default)]
pub struct ExtraMask {
    /// Those that the process ignored when the thread last looked.
    pub ignored: AtomicU64,
    /// Those that come so fast that they have to wait for a moment.
    pub deferred: AtomicU64,
    /// Fault signals that were sent while the program blocked them.
    pub put_back: AtomicU64,
    /// The waiting signal was pending already when the kernel's mask let it in.
    pub found_pending: AtomicBool,
}

#[derive(Default)]
pub struct Inbox {
    /// Whether a signal or a kick has come. System calls that may block do not start while it is set.
    pub attention: AtomicBool,
    waiting: AtomicU64,
    /// Set by another thread, to bring this one into the engine as a signal would and to keep it there.
    held: AtomicU32,
    /// The program's signal mask.
    blocked: AtomicU64,
    /// The thread has been interrupted without a signal; see `KICK`.
    is_kicked: AtomicBool,
    /// What `kernel::signal::mask` adds to the program's mask.
    pub extra: ExtraMask,
    places: [Place; 1 + FAULTS.count_ones() as usize],
    fault: Place,
    faulting_code: AtomicU64,
}

impl Inbox {
    fn place(&self, signal: u32) -> &Place {
        let is_fault = bit(signal) & FAULTS != 0;
        &self.places[if is_fault { 1 + (FAULTS & (bit(signal) - 1)).count_ones() as usize } else { 0 }]
    }

    fn ready(&self) -> u64 {
        self.waiting.load(SeqCst)
    }

    pub fn refresh(&self) {
        self.attention.store(false, SeqCst);
        if self.ready() != 0 || self.is_kicked.load(SeqCst) || self.is_held() {
            self.attention.store(true, SeqCst);
        }
    }

    #[inline]
    pub fn needs_attention(&self) -> bool {
        self.attention.load(SeqCst)
    }

    /// Runs `work`, whose system calls then start although a signal is waiting.
    pub fn ignoring_attention<T>(&self, work: impl FnOnce() -> T) -> T {
        self.attention.store(false, SeqCst);
        let result = work();
        self.refresh();
        result
    }

    pub fn is_held(&self) -> bool {
        self.held.load(SeqCst) != 0
    }

    /// May be called by any thread. The owner lowers `attention` again when it finds nothing to do.
    pub fn hold(&self, held: bool) {
        self.held.store(held.into(), SeqCst);
        if held {
            self.attention.store(true, SeqCst);
        } else {
            sys::futex_wake(&self.held, 1, Scope::Process);
        }
    }

    /// Sleeps while the thread is held, for at most `limit` microseconds.
    pub fn wait_while_held(&self, limit: u32) {
        sys::futex_wait(&self.held, 1, Scope::Process, Some(limit));
    }

    pub fn post(&self, signal: &Signal) {
        self.place(signal.number()).put(signal);
        self.waiting.fetch_or(bit(signal.number()), SeqCst);
        self.refresh();
    }

    pub fn post_kick(&self) {
        self.is_kicked.store(true, SeqCst);
        self.refresh();
    }

    pub fn take_kick(&self) -> bool {
        let was_kicked = self.is_kicked.swap(false, SeqCst);
        self.refresh();
        was_kicked
    }

    /// The number of the signal that `take` would give.
    pub fn peek(&self) -> Option<u32> {
        let ready = [self.ready() & !FAULTS, self.ready()].into_iter().find(|&set| set != 0)?;
        Some(ready.trailing_zeros() + 1)
    }

    pub fn take(&self) -> Option<Signal> {
        let number = self.peek()?;
        let signal = self.place(number).get();
        self.waiting.fetch_and(!bit(number), SeqCst);
        self.refresh();
        Some(signal)
    }

    /// Drops every signal, as the child of a fork must.
    pub fn clear(&self) {
        self.waiting.store(0, SeqCst);
        self.extra.deferred.store(0, SeqCst);
        self.extra.put_back.store(0, SeqCst);
        self.refresh();
    }

    pub fn blocked(&self) -> u64 {
        self.blocked.load(SeqCst)
    }

    pub fn set_blocked(&self, mask: u64) {
        self.blocked.store(mask & !(bit(linux::SIGKILL) | bit(linux::SIGSTOP)), SeqCst);
    }

    pub fn post_fault(&self, signal: &Signal, code: u64) {
        self.fault.put(signal);
        self.faulting_code.store(code, SeqCst);
    }

    /// The last fault in translated code.
    pub fn fault(&self) -> Signal {
        self.fault.get()
    }

    pub fn faulting_code(&self) -> u64 {
        self.faulting_code.load(SeqCst)
    }
}
