//! The kernel as a recorded program sees it: system calls, signals and mappings.
//!
//! `Kernel` is the one way in. Most calls go on to Linux through `relay`, which logs what they wrote. The engine carries
//! out itself those that touch what it has taken over: threads, futexes, signals, mappings and output. Each of those
//! parts has a file and keeps its own state.

mod borrowers;
mod burst;
pub mod clocks;
mod control;
mod descriptors;
mod exchange;
mod exit;
mod futex;
mod inheriting;
mod limits;
pub mod mapping;
mod messaging;
mod output;
mod proc;
mod ptrace;
mod relay;
mod remote;
mod robust;
mod scheduled;
mod seccomp;
mod signal;
mod spawn;
mod tracing;
mod view;

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::sync::atomic::AtomicBool;

use ditto_format::log::NO_HASH;
use ditto_format::shared::{Birth, StreamTable};
use ditto_format::syscalls::Arguments;
use ditto_rewriter::context::Gpr;
use linux_raw_sys::errno::{EFAULT, ENOSYS, EPERM};
use linux_raw_sys::general as linux;

pub use proc::expect_sanitizer;
pub use scheduled::futexes::shared_location;
pub use scheduled::{input as scheduled_input, note_new_program};
pub use signal::{restore_mask, shut_out_signals};

use crate::host::sys::{self, error};
use crate::host::tracer::settings;
use crate::machine::signals::Interrupted;
use crate::machine::{Fault, Machine, Next};
use crate::memory::mirror;
use crate::schedule::Point;
use crate::syscalls::{self, Handler, Role, Room, Row};
use crate::task::Task;
use relay::Relay;
use signal::Fatal;

type Outcome = Result<i64, Interrupted>;

/// Runs a new thread until it ends.
pub type Life = fn(Task, Kernel) -> !;

#[derive(Clone, Copy)]
struct Call<'a> {
    row: &'a Row,
    number: u32,
    arguments: Arguments,
}

/// What the threads of one process share.
struct Process {
    actions: signal::Actions,
    streams: descriptors::Streams,
    proc_files: proc::Descriptors,
    /// Set while the process is ending or replacing itself, so that no more output starts.
    hushed: AtomicBool,
    /// The process runs in another's memory, as after `vfork`, and must leave the engine usable when it goes.
    borrows_memory: bool,
    /// It borrows the memory of a parent that does not wait for it, and so nobody else can tell when it is done.
    runs_beside_parent: bool,
    /// It is the process that the tracer started, whose end is the outcome of the recording.
    is_first: bool,
}

/// One thread's view of the kernel.
pub struct Kernel {
    process: Arc<Process>,
    relay: Relay,
    room: Option<Box<Room>>,
    signals: signal::Signals,
    output: output::Output,
    pub exit_words: robust::ExitWords,
    burst: burst::Burst,
    /// Whether the tracer is attached to this thread.
    is_traced: bool,
    tracees: ptrace::Tracees,
    /// Whether the last call was a `clone3` that the thread's seccomp filters allowed.
    was_allowed_clone3: bool,
    life: Life,
}

/// The number and the arguments of the system call that `machine` stands at.
#[inline(always)]
pub fn call_at(machine: &Machine) -> (u32, Arguments) {
    let arguments = [Gpr::RDI, Gpr::RSI, Gpr::RDX, Gpr::R10, Gpr::R8, Gpr::R9].map(|register| machine.get(register));
    (machine.get(Gpr::RAX) as u32, arguments)
}

#[cold]
fn new_room() -> Box<Room> {
    Box::default()
}

impl Kernel {
    /// For the first thread of a program, which starts with these streams and this signal mask.
    pub fn for_program(task: &Task, streams: &StreamTable, mask: u64, life: Life) -> Self {
        let process = Process {
            actions: signal::Actions::adopt(),
            streams: descriptors::Streams::inherited(streams),
            proc_files: proc::Descriptors::default(),
            hushed: AtomicBool::new(false),
            borrows_memory: false,
            runs_beside_parent: false,
            is_first: sys::parent_pid() == settings().tracer,
        };
        view::begin(task.line(), Birth::Exec, task.inbox());
        view::note_actions(task, &process.actions);
        limits::begin(task);
        task.inbox().set_blocked(mask);
        signal::renew_mask(task, &process.actions);
        Self::new(Arc::new(process), true, life)
    }

    fn new(process: Arc<Process>, is_traced: bool, life: Life) -> Self {
        Self {
            relay: Relay::new(process.clone()),
            room: None,
            signals: signal::Signals::new(process.clone()),
            output: output::Output::new(process.clone()),
            exit_words: robust::ExitWords::default(),
            burst: burst::Burst::default(),
            is_traced,
            tracees: ptrace::Tracees::default(),
            was_allowed_clone3: false,
            life,
            process,
        }
    }

    /// Does what `system_call` would in fewer instructions, or else nothing at all. It leaves nothing for `arrive` to do.
    ///
    /// It is part of the run loop, since the processor mispredicts the first returns after a visit to Linux.
    #[inline(always)]
    pub fn take_shortcut(&mut self, task: &mut Task, next: Next) -> Option<()> {
        let (number, mut arguments) = call_at(&task.machine);
        let row = syscalls::lookup(number.into())?;
        let shortcut = row.shortcut.as_ref()?;
        if mirror::any()
            || row.handler != Handler::Clock && mapping::files::need_to_see(number)
            || seccomp::is_on(task)
            || matches!(row.handler, Handler::Read | Handler::Write)
                && !self.process.proc_files.is_ordinary(arguments[0] as u32)
            || row.handler == Handler::Write && self.process.streams.written_through(arguments[0] as u32).is_some()
        {
            return None;
        }
        let mut room = self.room.take().unwrap_or_else(new_room);
        let Some(expected) = shortcut.prepare(&mut arguments, &mut room, &mut task.memory) else {
            self.room = Some(room);
            return None;
        };
        self.begin_call(task, shortcut.role);
        let outcome = match row.handler {
            Handler::Clock => Ok(clocks::read(number, arguments)),
            _ => relay::call_as(task, Call { row, number, arguments }, arguments),
        };
        if let Some(result) = self.relay.result_of(task, outcome) {
            let bytes = expected.bytes(result, &room);
            let whole = bytes.is_empty() || task.memory.copy_out(expected.address, bytes);
            self.end_call(task, shortcut.role, if whole { result } else { error(EFAULT) }, next);
        }
        self.room = Some(room);
        Some(())
    }

    /// Carries out the call that the task stands at, and returns its result if it has one. The way here and back costs
    /// some 700 instructions.
    #[inline(never)]
    pub fn system_call(&mut self, task: &mut Task, next: Next) -> Option<i64> {
        let (number, arguments) = call_at(&task.machine);
        let row = syscalls::lookup(number.into());
        let effect = if task.is_serial() { Some(scheduled::before(task, row, number, arguments)?) } else { None };
        let role = Role::at(&task.machine);
        self.begin_call(task, role);
        if let Some(verdict) = seccomp::is_on(task).then(|| seccomp::intercept(self, task, next)).flatten() {
            return self.relay.result_of(task, verdict).inspect(|&result| self.end_call(task, None, result, next));
        }
        if number == linux::__NR_rt_sigreturn {
            let returned = self.signals.return_from_handler(task);
            self.survive(task, returned);
            return None;
        }
        let outcome = match row {
            Some(row) => self.dispatch(task, Call { row, number, arguments }, next),
            None => Ok(unsupported(task, number)),
        };
        mapping::files::after_call(task, number, arguments, outcome.ok());
        let result = self.relay.result_of(task, outcome)?;
        self.end_call(task, role, result, next);
        if let Some(effect) = effect {
            scheduled::after(task, &effect, number, arguments);
        }
        Some(result)
    }

    /// Delivers the signals that have arrived.
    #[cold]
    pub fn deliver_signals(&mut self, task: &mut Task) {
        task.memory.follow_files();
        ptrace::stand_still(task);
        let delivered = self.signals.deliver_waiting(task);
        self.survive(task, delivered);
    }

    #[cold]
    pub fn raise(&mut self, task: &mut Task, fault: Fault) {
        let Some(fault) = mapping::files::resolve(task, fault) else { return };
        if signal::unmapped_address(task, fault).is_some_and(|address| mapping::growing::reach(task, address)) {
            return;
        }
        let delivered = self.signals.raise(task, fault);
        self.survive(task, delivered);
    }

    fn survive(&mut self, task: &mut Task, delivered: Result<(), Fatal>) {
        if let Err(Fatal(signal)) = delivered {
            exit::die(self, task, signal);
        }
    }

    #[inline(always)]
    fn begin_call(&mut self, task: &mut Task, role: Option<Role>) {
        let hash = if self.burst.skips_hash(task.machine.position.0) { NO_HASH } else { task.machine.hash() };
        messaging::log_call(task, &self.process, role, hash);
        self.signals.before_call(task);
    }

    #[inline(always)]
    fn end_call(&mut self, task: &mut Task, role: Option<Role>, result: i64, next: Next) {
        self.signals.after_call(task);
        limits::follow_stack_limit(task);
        messaging::log_return(task, &self.process, role, result);
        task.machine.return_from_call(result, next);
    }

    #[inline]
    fn dispatch(&mut self, task: &mut Task, call: Call, next: Next) -> Outcome {
        let (Call { number, arguments, .. }, relay) = (call, &mut self.relay);
        let proc_files = &self.process.proc_files;
        match call.row.handler {
            Handler::Namespace if spawn::refuses_namespace(task, call) => Ok(error(EPERM)),
            Handler::Read if let Some(result) = proc_files.read(task, call) => Ok(result),
            Handler::Write if let Some(result) = proc_files.write(task, call) => Ok(result),
            Handler::Transfer if let Some(result) = proc_files.refuse_transfer(call) => Ok(result),
            Handler::Children if let Some(result) = self.tracees.wait(task, number, arguments) => Ok(result),
            Handler::Plain | Handler::Read | Handler::Namespace => relay.pass_on(task, call),
            Handler::Children => {
                let_children_be_released(task, call);
                relay.pass_on(task, call).inspect(|_| borrowers::catch_up(task))
            }
            Handler::Clock if task.is_serial() => relay.pass_on(task, call),
            Handler::Clock => relay.staged(task, call, |_, staged| Ok(clocks::read(number, staged))),
            Handler::Write => self.output.write(task, relay, call),
            Handler::Transfer => self.output.transfer(task, relay, call),
            Handler::Descriptor => proc_files.around(call, || self.process.streams.call(task, relay, call)),
            Handler::Memory => Ok(mapping::call(task, number, arguments)).inspect(|_| limits::follow_mirrors(task)),
            Handler::Limit => limits::call(task, relay, call),
            Handler::Seccomp => Ok(seccomp::call(task, arguments[0] as u32, arguments[1] as u32, arguments[2])),
            Handler::Ptrace => Ok(self.tracees.call(task, arguments)),
            Handler::Remote => remote::call(task, relay, call),
            Handler::Futex if number == linux::__NR_futex => futex::call(task, arguments),
            Handler::Futex => Ok(self.exit_words.call(task, &self.process, number, arguments)),
            Handler::Signal if number == linux::__NR_rt_sigaction => {
                self.signals.call(task, number, arguments).inspect(|_| view::note_actions(task, &self.process.actions))
            }
            Handler::Signal => self.signals.call(task, number, arguments),
            Handler::AwaitSignal => self.signals.wait(task, relay, call),
            Handler::SendSignal => self.signals.send(task, relay, call),
            Handler::Identity => tracing::change_identity(self, task, call),
            Handler::Spawn => spawn::call(self, task, call, next),
            Handler::Exec => limits::lifted(task, |task| exit::exec(self, task, call)),
            Handler::Exit => exit::call(self, task, number, arguments[0]),
            Handler::ArchPrctl => Ok(control::arch_prctl(task, arguments[0], arguments[1])),
            Handler::Prctl => control::prctl(task, relay, call),
            Handler::Affinity => control::affinity(task, relay, call),
            Handler::Yield => {
                task.at(Point::Yield);
                Ok(0)
            }
            Handler::Unavailable => Ok(error(ENOSYS)),
        }
    }
}

/// A pidfd or `/proc` shows that a child has ended before its tracer lets a `wait` that does not wait see that.
fn let_children_be_released(task: &Task, Call { number, arguments: [_, _, third, fourth, ..], .. }: Call) {
    let options = match number {
        linux::__NR_wait4 => third,
        linux::__NR_waitid => fourth,
        _ => 0,
    };
    if options as u32 & linux::WNOHANG != 0 && !task.is_serial() {
        task.line().await_whole_round();
    }
}

#[cold]
fn unsupported(task: &Task, number: u32) -> i64 {
    match syscalls::name(number.into()) {
        Some(name) => task.notice(format_args!("{name} cannot be recorded, so it fails with ENOSYS")),
        None => task.notice(format_args!("system call {number} is unknown, so it fails with ENOSYS")),
    }
    error(ENOSYS)
}
