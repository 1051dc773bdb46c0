//! One thread's accesses to the program's memory: those of its instructions, and those made on the kernel's behalf.
//!
//! Replay has to see the same values. An `Ordering` arranges that in one of two ways. `exact` makes a thread get
//! permission first, and logs whom it got that from (`order`). `staged` asks nobody, and logs the values instead.
//! Memory that other processes can write is input under both (`mirror`).

pub mod aliases;
pub mod checks;
mod exact;
pub mod file_copies;
pub mod mirror;
pub mod order;
pub mod staged;
mod writable;

use alloc::boxed::Box;

use ditto_format::Instructions;
use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use ditto_rewriter::{Exit, Repeat};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::host::guest;
use crate::log_writer::LogWriter;
use crate::machine::{Access, Fault, Machine};
use crate::mappings::pages;
use crate::syscalls::Guest;
use exact::Exact;
use order::Orderer;
use staged::Staged;
use writable::WritableCache;

/// Whether an instruction may run now. False means that the thread has to look at it again.
pub type Allowed = Result<bool, Fault>;

/// What an ordering works on.
struct Thread<'a> {
    machine: &'a mut Machine,
    order: &'a mut Orderer,
    stores: &'a mut mirror::Stores,
}

trait Ordering {
    /// Notes the operands of the instruction that left by `exit`. Returns the access that a scheduler may stop before.
    fn describe(&mut self, thread: Thread, exit: &'static Exit) -> Option<Access>;

    /// Lets that instruction run. With `may_lease` its rights may outlast it.
    fn allow_described(&mut self, thread: Thread, exit: &'static Exit, may_lease: bool) -> Allowed;

    /// Lets some iterations of `repeat`, or else the engine in a save area, make `accesses`.
    fn allow(&mut self, thread: Thread, accesses: &[Access], repeat: Option<Repeat>) -> Allowed;

    /// The instruction that was last allowed is over, whether or not it has run.
    fn finish(&mut self, _thread: Thread) {}

    /// It has faulted, perhaps half done. Replay never starts it, and so needs what it has stored.
    fn cut_short(&mut self, thread: Thread);

    /// Whether `address` is accessed without asking any other thread.
    fn is_unordered(&mut self, _address: u64) -> bool {
        false
    }

    /// Writes memory for the kernel, and logs that. The thread has the right to it.
    #[inline(always)]
    fn store(&mut self, order: &mut Orderer, address: u64, bytes: &[u8]) -> bool {
        order.store(address, bytes)
    }

    /// The same for changing a futex word in one atomic step. Returns the old value.
    fn change_word(&mut self, order: &mut Orderer, address: u64, change: &dyn Fn(u32) -> u32) -> Option<u32> {
        let old = guest::read_u32(address)?;
        order.store(address, &change(old).to_le_bytes()).then_some(old)
    }

    /// The kernel has read `bytes` at `address`, and the next entry makes replay do so too.
    fn note_load(&mut self, _order: &mut Orderer, _address: u64, _bytes: &[u8]) {}
}

enum Chosen {
    Exact(Exact),
    Staged(Box<Staged>),
}

/// Dispatches statically, since a miss is a hot path.
macro_rules! with {
    ($chosen:expr, $ordering:ident => $work:expr) => {
        match $chosen {
            Chosen::Exact($ordering) => $work,
            Chosen::Staged($ordering) => $work,
        }
    };
}

pub struct Memory {
    pub order: Orderer,
    ordering: Chosen,
    stores: mirror::Stores,
    writable: WritableCache,
    /// From when a system call first uses a copy of a file until it is over.
    copies_in_use: Option<file_copies::InUse>,
}

impl Memory {
    pub fn new(log: LogWriter) -> Self {
        let ordering = if staged::is_on() { Chosen::Staged(Staged::new()) } else { Chosen::Exact(Exact::default()) };
        Self {
            order: Orderer::new(log),
            ordering,
            stores: mirror::Stores::default(),
            writable: WritableCache::default(),
            copies_in_use: None,
        }
    }

    #[inline(always)]
    fn parts<'a>(&'a mut self, machine: &'a mut Machine) -> (&'a mut Chosen, Thread<'a>) {
        (&mut self.ordering, Thread { machine, order: &mut self.order, stores: &mut self.stores })
    }

    /// Whether rights are all that an access needs, and getting one never waits for anything but other threads.
    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        matches!(self.ordering, Chosen::Exact(_)) && !mirror::any()
    }

    /// Ends the last instruction's accesses. If it has stored to shared memory, returns how far away the alias is.
    #[inline]
    pub fn arrive(&mut self, machine: &mut Machine) -> Option<u64> {
        let (chosen, thread) = self.parts(machine);
        with!(chosen, ordering => ordering.finish(thread));
        let distance = if self.stores.any() { self.stores.write_back(machine) } else { None };
        self.order.log.move_to(machine.position);
        self.order.release();
        distance
    }

    /// Brings the instruction at `pc` up to date if it lies in shared memory, and says whether that has changed it.
    #[inline]
    pub fn refresh_code(&mut self, pc: u64) -> bool {
        mirror::any()
            && !with!(&mut self.ordering, ordering => ordering.is_unordered(pc))
            && mirror::refresh_code(&mut self.order, pc)
    }

    #[inline]
    pub fn describe(&mut self, machine: &mut Machine, exit: &'static Exit) -> Option<Access> {
        let (chosen, thread) = self.parts(machine);
        with!(chosen, ordering => ordering.describe(thread, exit))
    }

    #[inline]
    pub fn allow_described(&mut self, machine: &mut Machine, exit: &'static Exit, may_lease: bool) -> Allowed {
        let (chosen, thread) = self.parts(machine);
        with!(chosen, ordering => ordering.allow_described(thread, exit, may_lease))
    }

    pub fn allow(&mut self, machine: &mut Machine, accesses: &[Access], repeat: Option<Repeat>) -> Allowed {
        let (chosen, thread) = self.parts(machine);
        if checks::are_on() { with!(chosen, ordering => ordering.allow(thread, accesses, repeat)) } else { Ok(true) }
    }

    /// How many iterations of a `rep` may be allowed at once.
    pub fn repeat_limit(&self, machine: &Machine) -> Instructions {
        let rest = self.order.yielding.rest_of_period(machine.position);
        if staged::is_on() && checks::are_on() { rest.min(staged::MAX_ITERATIONS) } else { rest }
    }

    #[cold]
    pub fn cut_short(&mut self, machine: &mut Machine) {
        let (chosen, thread) = self.parts(machine);
        with!(chosen, ordering => ordering.cut_short(thread));
    }

    /// The fault as the program would have had it. `caught_at` is the address that the signal handler has kept.
    pub fn programs_fault(&mut self, machine: &mut Machine, fault: Fault, caught_at: impl FnOnce() -> u64) -> Fault {
        let (Chosen::Staged(staged), thread) = self.parts(machine) else { return fault };
        staged.finish(thread);
        matches!(fault, Fault::Caught).then(|| staged.fault_at(caught_at())).flatten().unwrap_or(fault)
    }

    /// Reads a part of the save area that has just been allowed.
    pub fn read_area(&mut self, address: u64, into: &mut [u8]) -> bool {
        match self.staged() {
            Some(staged) => staged.copy_of(address, into.len()).map(|copy| into.copy_from_slice(copy)).is_some(),
            None => guest::read(address, into),
        }
    }

    pub fn write_area(&mut self, address: u64, bytes: &[u8]) -> bool {
        match self.staged() {
            Some(staged) => staged.copy_of(address, bytes.len()).map(|copy| copy.copy_from_slice(bytes)).is_some(),
            None => guest::write(address, bytes),
        }
    }

    fn staged(&mut self) -> Option<&mut Staged> {
        match &mut self.ordering {
            Chosen::Staged(staged) if staged.is_under_way() => Some(staged),
            _ => None,
        }
    }

    /// Returns when no other thread of the process runs the program.
    pub fn stop_world(&mut self) {
        self.order.stop_world();
        if staged::is_on() {
            staged::end_epoch(&mut self.order.log);
        }
    }

    /// Runs `work` with the world stopped, which it may be already.
    fn alone<T>(&mut self, work: impl FnOnce(&mut Orderer) -> T) -> T {
        if self.order.is_alone() {
            return work(&mut self.order);
        }
        self.stop_world();
        let result = work(&mut self.order);
        self.order.start_world();
        result
    }

    /// Fills the copies of files in `span`. False if a file ends too early.
    pub fn fetch(&mut self, span: Span) -> bool {
        file_copies::first_unfetched(span).is_none() || self.alone(|order| file_copies::fetch(order, span))
    }

    /// The same for a system call, which needs them to stay until `follow_files`.
    #[inline]
    pub fn use_copies(&mut self, span: Span) {
        if file_copies::any() && file_copies::are_in(span) {
            self.copies_in_use.get_or_insert_with(file_copies::InUse::begin);
            self.fetch(span);
        }
    }

    /// Brings the copies of files that have been changed up to date. To be called after a system call.
    #[inline]
    pub fn follow_files(&mut self) {
        self.copies_in_use = None;
        if file_copies::any() && file_copies::are_outdated() {
            self.alone(file_copies::follow_files);
        }
    }

    /// Runs `work` with the right to `span`, which lies in one page. It must log an entry if it touches the memory.
    #[inline(always)]
    fn holding<T>(&mut self, span: Span, writes: bool, work: impl FnOnce(&mut Chosen, &mut Orderer) -> T) -> T {
        let chosen = &mut self.ordering;
        if with!(chosen, ordering => ordering.is_unordered(span.start)) {
            return work(chosen, &mut self.order);
        }
        self.order.holding(Access { span, writes }, |order| work(chosen, order))
    }

    /// Writes to the program's memory on the kernel's behalf. False if some of it is not writable.
    #[must_use]
    #[inline(always)]
    pub fn copy_out(&mut self, address: u64, bytes: &[u8]) -> bool {
        let span = Span::new(address, bytes.len() as u64);
        // Most results are small, and go to the thread's own stack.
        let is_plain = (1..=PAGE - address % PAGE).contains(&span.length) && self.is_plain();
        let is_own = is_plain && (!checks::are_on() || self.order.owns(Access { span, writes: true }));
        is_own && self.order.store(address, bytes) || self.copy_out_by_pages(address, bytes)
    }

    #[inline(never)]
    fn copy_out_by_pages(&mut self, address: u64, bytes: &[u8]) -> bool {
        self.use_copies(Span::new(address, bytes.len() as u64));
        pages(Span::new(address, bytes.len() as u64)).all(|page| {
            let bytes = &bytes[(page.start - address) as usize..][..page.length as usize];
            self.holding(page, true, |chosen, order| {
                mirror::write_through(page.start, bytes)
                    && with!(chosen, ordering => ordering.store(order, page.start, bytes))
            })
        })
    }

    #[must_use]
    pub fn put<T: IntoBytes + Immutable>(&mut self, address: u64, value: &T) -> bool {
        self.copy_out(address, value.as_bytes())
    }

    /// Reads an argument of a system call. Replay does not, so this needs no ordering: its effects are logged.
    pub fn get<T: FromBytes + IntoBytes>(&mut self, address: u64) -> Option<T> {
        let mut value = T::new_zeroed();
        self.read(address, value.as_mut_bytes()).then_some(value)
    }

    /// Changes a futex word as one atomic step, and returns the old value. `None` if the address is bad.
    pub fn change_word(&mut self, address: u64, change: impl Fn(u32) -> u32) -> Option<u32> {
        self.use_copies(Span::new(address, 4));
        self.holding(
            Span::new(address, 4),
            true,
            |chosen, order| with!(chosen, ordering => ordering.change_word(order, address, &change)),
        )
    }

    /// False if `span` has shared memory that cannot be read.
    #[inline]
    fn refresh(&mut self, span: Span) -> bool {
        self.use_copies(span);
        !mirror::any() || mirror::refresh(&mut self.order, span)
    }

    /// Appends `page` to `output`, and logs that replay has to do the same. False if it cannot be read.
    pub fn capture(&mut self, page: Span, output: &mut alloc::vec::Vec<u8>) -> bool {
        self.refresh(page)
            && self.holding(page, false, |chosen, order| {
                let known = output.len();
                let readable = guest::append(page.start, page.length as usize, output);
                if readable {
                    with!(chosen, ordering => ordering.note_load(order, page.start, &output[known..]));
                    order.log.push(&Entry::Capture(page));
                }
                readable
            })
    }
}

impl Guest for Memory {
    fn read(&mut self, address: u64, into: &mut [u8]) -> bool {
        self.refresh(Span::new(address, into.len() as u64)) && guest::read(address, into)
    }

    #[inline(always)]
    fn writable(&mut self, address: u64, length: u64) -> u64 {
        self.writable.prefix(Span::new(address, length))
    }

    #[inline]
    fn will_read(&mut self, address: u64, length: u64) {
        self.refresh(Span::new(address, length));
    }

    #[inline]
    fn source(&mut self, address: u64, length: u64) -> u64 {
        mirror::source_for_kernel(Span::new(address, length))
    }

    fn will_read_string(&mut self, address: u64) {
        const STRIDE: u64 = 64;
        let mut start = address;
        while mirror::alias_of(start).is_some() || file_copies::any() && file_copies::are_in(Span::new(start, 1)) {
            let mut bytes = [0; STRIDE as usize];
            let bytes = &mut bytes[(start % STRIDE) as usize..];
            if !self.read(start, bytes) || bytes.contains(&0) {
                return;
            }
            start += bytes.len() as u64;
        }
    }
}
