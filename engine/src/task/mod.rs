//! One recorded thread: its registers, its memory, and its place among the other threads.
//!
//! A task runs the program only while it has a slot (`memory::order`), and a seat or else the turn (`schedule`). It gives
//! them up whenever it waits. This module is where they meet: it asks the scheduler, and carries the decision out.

pub mod checkpoint;
mod layout;
mod safepoint;
pub mod turns;

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::fmt::Arguments;
use core::sync::atomic::Ordering::{Relaxed, Release};

use ditto_format::Nanos;
use ditto_format::log::Entry;
use ditto_format::shared::activity;

use crate::host::inbox::Inbox;
use crate::host::thread::Local;
use crate::host::tracer::Line;
use crate::host::{cpus, sys};
use crate::log_writer::LogWriter;
use crate::machine::{Core, Machine};
use crate::memory::Memory;
use crate::schedule::Scheduler;
use crate::schedule::seats::{NOWHERE, Seat, Waiter};
use crate::schedule::turn::{self, Player};

pub struct Task {
    pub machine: Machine,
    pub memory: Memory,
    pub local: &'static Local,
    pub tid: u32,
    pub seat: Seat,
    pub scheduler: Box<dyn Scheduler>,
    /// With this the thread takes turns, and has no use for its seat.
    pub player: Option<Player>,
    pub call: checkpoint::CallState,
    /// The core that `gs` points to.
    attached: Option<&'static Core>,
}

impl Task {
    /// The task of the calling thread. It waits for the turn, or else for the seat that `waiter` is due.
    pub fn new(
        machine: Machine,
        log: LogWriter,
        waiter: Arc<Waiter>,
        scheduler: Box<dyn Scheduler>,
        player: Option<Player>,
        local: &'static Local,
    ) -> Self {
        let tid = sys::tid();
        checkpoint::join(&log);
        waiter.steering.belongs_to(tid, log.line.index);
        let mut task = Self {
            machine,
            memory: Memory::new(log),
            local,
            tid,
            seat: Seat::new(waiter),
            player,
            scheduler,
            call: checkpoint::CallState::default(),
            attached: None,
        };
        match task.is_serial() {
            true => turns::await_first(&mut task),
            false => task.await_seat(),
        }
        task.machine.set_thread_pointer(task.core(), task.machine.thread_pointer);
        task
    }

    #[inline]
    pub fn is_serial(&self) -> bool {
        self.player.is_some()
    }

    #[inline]
    pub fn core(&self) -> &'static Core {
        self.memory.order.core()
    }

    #[inline]
    pub fn inbox(&self) -> &'static Inbox {
        &self.local.inbox
    }

    #[inline]
    pub fn line(&self) -> Line {
        self.memory.order.log.line
    }

    /// Tells the user of something that could not be recorded.
    pub fn notice(&self, message: Arguments) {
        self.line().notice(message);
    }

    #[inline(never)]
    pub fn log(&mut self, entry: &Entry) {
        checkpoint::observe(entry);
        self.memory.order.log.push(entry);
    }

    /// Tells the tracer what the thread is doing, and where to find its registers.
    #[inline]
    pub fn show(&self, activity: u32) {
        let record = self.line().record;
        record.registers.store(sys::address(&self.machine.registers), Relaxed);
        record.activity.store(activity, Release);
    }

    /// Gives up the seat and the slot, because the thread is going to block or end. It keeps the turn.
    #[inline(always)]
    pub fn leave(&mut self) {
        if self.is_serial() {
            return self.memory.order.leave_slot();
        }
        self.memory.order.leave(|| self.seat.release());
        self.seat.pass_on();
    }

    /// Gets them again, waiting if all seats are taken.
    #[inline(always)]
    fn join(&mut self) {
        if self.is_serial() || self.seat.try_retake() {
            self.memory.order.take_slot();
            return self.occupy_core();
        }
        self.seat.waiter.make_runnable();
        self.await_seat();
    }

    /// Waits for the seat that `Waiter::make_runnable` will bring.
    pub fn await_seat(&mut self) {
        self.seat.wait();
        self.scheduler.seated();
        self.memory.order.take_slot();
        self.note_cpu();
        self.occupy_core();
    }

    /// Tells others where this thread runs, so that they neither wake a thread there nor spin there for this one.
    fn note_cpu(&self) {
        let cpu = cpus::current().unwrap_or(NOWHERE);
        for place in
            [self.seat.cpu(), self.memory.order.slot.cpu()].into_iter().filter(|place| place.load(Relaxed) != cpu)
        {
            place.store(cpu, Relaxed);
        }
    }

    /// To be called whenever the thread has got a slot.
    #[inline(always)]
    fn occupy_core(&mut self) {
        let core = self.core();
        core.occupy(self.machine.thread_pointer, &self.line().record.calls);
        if !self.attached.replace(core).is_some_and(|before| core::ptr::eq(before, core)) {
            core.attach();
            core.reset_misses();
            core.reset_page_misses();
        }
    }

    /// Runs `wait` without a seat.
    #[inline(always)]
    pub fn away<T>(&mut self, wait: impl FnOnce(&mut Self) -> T) -> T {
        self.begin_rest();
        let result = self.away_without_rest(wait);
        self.end_rest();
        result
    }

    /// The same for a wait during which no checkpoint may be taken.
    #[inline(always)]
    pub fn away_without_rest<T>(&mut self, wait: impl FnOnce(&mut Self) -> T) -> T {
        self.show(activity::IN_CALL);
        self.leave();
        let result = if self.is_serial() { turns::evictably(self, wait) } else { wait(self) };
        self.join();
        self.line().record.activity.store(activity::RUNNING, Relaxed);
        result
    }

    /// Lets other threads go on for a moment, in a loop that waits for one of them.
    pub fn nap(&mut self, microseconds: u32) {
        if self.is_serial() {
            let until = turn::clock::now().after(Nanos::from_micros(microseconds.into()));
            return turns::block(self, turns::Wait { until, ..turns::Wait::FOREVER }, &mut |_| false);
        }
        self.away(|_| sys::sleep(microseconds));
    }

    /// Runs `work` while no other thread of the process runs the program.
    pub fn alone<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        self.memory.stop_world();
        let result = work(self);
        self.memory.order.start_world();
        result
    }

    /// Lets a checkpoint be taken, if the tracer is waiting for that. To be called between two instructions.
    #[inline]
    pub fn rest_if_wanted(&mut self) {
        if checkpoint::is_wanted() {
            self.begin_rest();
            self.end_rest();
        }
    }

    /// From here to `end_rest` the thread must leave the program's memory, its registers and its output alone.
    #[inline]
    pub fn begin_rest(&mut self) {
        if checkpoint::is_enabled() {
            checkpoint::leave_state(&self.machine, &self.memory.order.log, &mut self.call);
        }
    }

    /// Returns once no checkpoint is being taken. The thread has a slot before and after, but perhaps another one.
    #[inline]
    pub fn end_rest(&mut self) {
        while checkpoint::is_enabled() && !checkpoint::try_to_go_on(&self.memory.order.log) {
            self.wait_for_checkpoint();
        }
    }

    #[cold]
    fn wait_for_checkpoint(&mut self) {
        self.leave();
        checkpoint::wait_until_taken();
        self.join();
    }
}
