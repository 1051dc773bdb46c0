//! Recording: runs the program for real, and logs everything that reaches it from outside.

mod burst;
mod chaos;
mod checkpoint;
mod clocks;
mod copy;
mod descriptors;
mod duties;
mod environment;
mod exit;
mod futex;
mod inputs;
mod mapping;
mod messaging;
mod mirror;
mod output;
mod partial;
mod relaxed;
mod robust;
mod signal;
mod spawn;
mod start;
mod syscall;
mod yielding;

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicUsize};

use ditto_format::log::{Entry, Span};
use ditto_format::shared::activity;
use ditto_rewriter::{Exit, Operand, Repeat, Trap};

pub use start::start;

use crate::cache::{self, Gathered};
use crate::host::inbox::Inbox;
use crate::host::lock::Mutex;
use crate::host::thread::Local;
use crate::host::tracer::{settings, shared};
use crate::host::{guest, sys};
use crate::machine::Access;
use crate::machine::Fault;
use crate::machine::signals::Action;
use crate::machine::{Core, Machine, Next};
use crate::order::scheduler::Courtesy;
use crate::order::{self, Orderer};
use crate::random::Random;
use crate::run::Driver;
use crate::syscalls::{Room, Staging};

/// Instructions between two looks at the scheduler: tens of microseconds.
const PERIOD: u64 = 200_000;
/// A visit to the engine takes about as long as this many instructions, and counts as that towards the period.
const VISIT: u64 = 200;

/// The threads that can run in this address space.
static THREADS: AtomicUsize = AtomicUsize::new(1);
static CHECKED: AtomicBool = AtomicBool::new(false);

fn needs_checks() -> bool {
    THREADS.load(Acquire) > 1 && order::slot_count() > 1 || mirror::any()
}

/// Turns checks on if they have become necessary. No other thread may be running unchecked code.
fn require_checks() {
    relaxed::require_logging();
    if needs_checks() && !CHECKED.swap(true, Release) {
        crate::machine::Resume::expire_all();
    }
}

/// What the threads of one process share.
struct Group {
    actions: Mutex<[Action; 64]>,
    streams: descriptors::Streams,
    /// Set while the process is ending or replacing itself, so that no more output starts.
    hushed: AtomicBool,
    /// The process runs in another's memory, as after `vfork`, and must leave the engine usable when it goes.
    borrows_memory: bool,
    /// It is the process that the tracer started, whose end is the outcome of the recording.
    is_first: bool,
}

/// One recorded thread.
struct Recorder {
    machine: Machine,
    order: Orderer,
    /// The core that `gs` points to.
    attached: Option<&'static Core>,
    group: Arc<Group>,
    local: &'static Local,
    inbox: &'static Inbox,
    tid: u32,
    next_period: u64,
    yielding: yielding::Yielding,
    random: Random,
    accesses: Vec<Access>,
    staging: Option<alloc::boxed::Box<Staging>>,
    room: Option<alloc::boxed::Box<Room>>,
    output: Vec<u8>,
    writable: copy::WritableCache,
    stores: mirror::Stores,
    relaxed: Option<alloc::boxed::Box<relaxed::Observer>>,
    signals: signal::ThreadSignals,
    exit_duties: robust::ExitDuties,
    call_state: checkpoint::CallState,
    burst: burst::Burst,
    /// Whether the tracer is attached to this thread.
    traced: bool,
    chaos: Option<alloc::boxed::Box<chaos::Chaos>>,
    /// The program's entry point, while the thread may yet become a hunt's server there.
    entry: Option<u64>,
}

impl Recorder {
    /// A recorder for the calling thread, with its signal mask in force. It waits for the seat that `order` is due.
    fn new(machine: Machine, order: Orderer, group: Arc<Group>, local: &'static Local, mask: u64) -> Self {
        let inbox = &local.inbox;
        let (accesses, staging, room, output, writable, stores, signals, exit_duties) = Default::default();
        let mut recorder = Self {
            machine,
            order,
            attached: None,
            group,
            local,
            inbox,
            tid: sys::tid(),
            next_period: 0,
            yielding: yielding::Yielding::default(),
            random: Random::new(sys::ticks()),
            accesses,
            staging,
            room,
            output,
            writable,
            stores,
            relaxed: relaxed::Observer::if_on(),
            signals,
            exit_duties,
            call_state: checkpoint::CallState::default(),
            burst: burst::Burst::default(),
            traced: false,
            chaos: None,
            entry: None,
        };
        recorder.join_checkpoints();
        recorder.next_period = recorder.random.below(PERIOD / 16);
        recorder.order.waiter().steering.belongs_to(recorder.tid);
        recorder.order.await_seat();
        recorder.occupy_core();
        recorder.machine.set_thread_pointer(recorder.order.core(), recorder.machine.thread_pointer);
        inbox.set_blocked(mask);
        recorder.restore_mask();
        recorder
    }

    #[inline(never)]
    fn log(&mut self, entry: &Entry) {
        checkpoint::observe(entry);
        self.order.log.push(entry);
    }

    #[inline(always)]
    fn join(&mut self) {
        self.order.join();
        self.occupy_core();
    }

    /// To be called whenever the thread has got a slot.
    #[inline(always)]
    fn occupy_core(&mut self) {
        let core = self.order.core();
        core.occupy(self.machine.thread_pointer, &self.order.log.line.record.calls);
        if !self.attached.replace(core).is_some_and(|before| core::ptr::eq(before, core)) {
            core.attach();
            core.reset_misses();
            core.reset_page_misses();
        }
    }

    /// Runs `wait` without a slot.
    #[inline(always)]
    fn away<T>(&mut self, wait: impl FnOnce(&mut Self) -> T) -> T {
        self.begin_rest();
        let result = self.away_without_rest(wait);
        self.end_rest();
        result
    }

    /// The same for a wait during which no checkpoint may be taken.
    #[inline(always)]
    fn away_without_rest<T>(&mut self, wait: impl FnOnce(&mut Self) -> T) -> T {
        self.show(activity::IN_CALL);
        self.order.leave();
        let result = self.timing(wait);
        self.join();
        self.order.log.line.record.activity.store(activity::RUNNING, Relaxed);
        result
    }

    /// Tells the tracer what the thread is doing, and where to find its registers.
    #[inline]
    fn show(&self, activity: u32) {
        let record = self.order.log.line.record;
        record.registers.store(sys::address(&self.machine.registers), Relaxed);
        record.activity.store(activity, Release);
    }

    /// Stands still if the tracer is ending the run, so that it can say where.
    fn halt_if_ending(&mut self) {
        if shared().ending.load(Relaxed) {
            self.order.leave();
            self.show(activity::HALTED);
            sys::sleep_forever();
        }
    }

    /// Runs `work` while no other thread of the process runs the program.
    fn alone<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.order.stop_world();
        let result = work(self);
        self.order.start_world();
        result
    }

    fn give_way(&mut self, courtesy: Courtesy) -> bool {
        let switched = self.order.give_way(courtesy);
        if switched {
            self.occupy_core();
        }
        switched
    }

    #[inline]
    fn allow_any(&mut self, accesses: &[Access], atomic: bool, masked: bool) -> bool {
        if !self.is_checked() {
            return true;
        }
        if let (Some(_), &[area]) = (&self.relaxed, accesses) {
            return self.stage_area(area);
        }
        self.order.habits.site = self.machine.registers.pc;
        self.order.acquire(accesses);
        if mirror::any()
            && let Err(fault) = self.refresh_for(accesses, atomic, masked)
        {
            self.arrive();
            self.fault(fault);
            return false;
        }
        if self.order.holds_locks() || self.chaos_wants_stop() {
            self.core().stop_at(self.machine.position + 1);
        }
        true
    }

    /// `allow` for an instruction of translated code, which may keep a contended location for those that follow.
    #[inline]
    fn allow_with_lease(&mut self, accesses: &[Access]) -> bool {
        let (position, start) = (self.machine.position, sys::ticks());
        self.order.acquire(accesses);
        if core::mem::take(&mut self.order.habits.has_fought) && settings().order == ditto_format::Order::Auto {
            self.order.truce.note_fight(start);
        }
        // Another thread may have mapped shared memory while this one waited.
        if mirror::any() {
            return false;
        }
        let is_first = !self.order.has_leases();
        self.order.lease();
        if self.order.holds_locks() {
            self.core().stop_at(position + 1);
        } else if self.order.has_leases() {
            let end = self.yielding.lease_end(is_first, &self.order.log, &mut self.random);
            self.core().stop_at(end);
        }
        true
    }
}

impl Driver for Recorder {
    #[inline]
    fn machine(&mut self) -> &mut Machine {
        &mut self.machine
    }

    #[inline]
    fn core(&self) -> &'static Core {
        self.order.core()
    }

    #[inline]
    fn is_checked(&self) -> bool {
        CHECKED.load(Acquire)
    }

    #[inline]
    fn arrive(&mut self) {
        self.unstage();
        if self.stores.any() {
            self.write_back();
        }
        self.order.log.move_to(self.machine.position);
        self.order.release();
    }

    #[inline]
    fn attend(&mut self) {
        if (settings().mode == ditto_format::shared::Mode::Scheduled) || !self.ends_visit() {
            self.attend_to_all();
        }
    }

    fn allow(&mut self, accesses: &[Access], repeat: Option<Repeat>) -> bool {
        match repeat {
            Some(repeat) if self.relaxed.is_some() && self.is_checked() => self.stage_repeat(repeat, accesses),
            _ => self.allow_any(accesses, false, repeat.is_none()),
        }
    }

    fn read_area(&mut self, address: u64, into: &mut [u8]) -> bool {
        match self.staged_area(address, into.len()) {
            Some(copy) => copy.map(|copy| into.copy_from_slice(copy)).is_some(),
            None => guest::read(address, into),
        }
    }

    fn write_area(&mut self, address: u64, bytes: &[u8]) -> bool {
        match self.staged_area(address, bytes.len()) {
            Some(copy) => copy.map(|copy| copy.copy_from_slice(bytes)).is_some(),
            None => guest::write(address, bytes),
        }
    }

    #[inline]
    fn miss(&mut self, exit: &'static Exit) -> bool {
        if self.relaxed.is_some() {
            self.arrive();
            return self.stage_operands(exit);
        }
        // Leases are kept only where nothing below can wait.
        let may_lease = self.chaos.is_none() && !mirror::any();
        if may_lease && !self.order.holds_locks() {
            self.order.log.move_to(self.machine.position);
        } else {
            self.arrive();
        }
        if mirror::any() && self.refresh_code(exit.pc) {
            return false;
        }
        let mut accesses = core::mem::take(&mut self.accesses);
        accesses.clear();
        let (mut atomic, mut masked) = (false, false);
        for operand in cache::operands(exit) {
            (atomic, masked) = (atomic | operand.atomic, masked | operand.masked);
            operand.addresses(&self.machine.registers.general, self.core().context(), |address| {
                accesses.push(Access { span: Span::new(address, operand.size.into()), writes: operand.writes });
            });
        }
        self.chaos_at_access(exit.pc, accesses[0].span.start, accesses[0].writes);
        self.core().reset_misses();
        self.next_period = self.next_period.saturating_sub(VISIT);
        self.order.habits.site = exit.pc;
        let allowed =
            if may_lease { self.allow_with_lease(&accesses) } else { self.allow_any(&accesses, atomic, masked) };
        if self.next_period <= self.machine.position {
            self.core().poke();
        }
        self.accesses = accesses;
        allowed
    }

    fn gather(&mut self, ranges: &[Operand], padded: bool) -> Gathered {
        let mut worst = Gathered::Freely;
        for range in ranges {
            range.addresses(&{ self.machine.registers.general }, self.core().context(), |address| {
                let access = Access { span: Span::new(address, range.size.into()), writes: range.writes };
                worst = worst.max(match self.order.gather(access, padded) {
                    Some(true) => Gathered::Freely,
                    Some(false) => Gathered::FromOthers,
                    None => Gathered::Contended,
                });
            });
        }
        worst
    }

    fn repeat_limit(&self) -> (u64, bool) {
        let most = if self.relaxed.is_some() && self.is_checked() { relaxed::MAX_ITERATIONS } else { u64::MAX };
        (self.next_period.saturating_sub(self.machine.position).min(most), self.is_checked())
    }

    #[inline(always)]
    fn system_call(&mut self, next: Next) -> bool {
        self.before_call(next);
        self.make_system_call(next) && self.ends_visit()
    }

    fn input(&mut self, trap: Trap) -> [u64; 4] {
        let values = inputs::read(trap, &self.machine);
        self.log(&Entry::Values(values));
        values
    }

    fn marker(&mut self, marker: ditto_format::shim::Marker) {
        self.chaos_at_marker(marker);
    }

    fn cut_short(&mut self) {
        if !self.commit_staged_lanes() {
            self.log_partial_store();
        }
    }

    fn fault(&mut self, fault: Fault) {
        self.unstage();
        self.raise(self.unstaged(fault));
    }

    fn local(&self) -> &'static Local {
        self.local
    }
}
