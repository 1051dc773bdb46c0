//! The session, in the terms that gdbstub asks for.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::PathBuf;

use ditto_format::log::Span;
use ditto_format::shared::debug::{Cause, ThreadView, Watch};
use ditto_format::{GuestAddress, ThreadId};
use gdbstub::common::{Signal, Tid};
use gdbstub::stub::MultiThreadStopReason as StopReason;
use gdbstub::target::ext::base::multithread::{
    MultiThreadBase, MultiThreadRangeStepping, MultiThreadRangeSteppingOps, MultiThreadResume, MultiThreadResumeOps,
    MultiThreadSchedulerLocking, MultiThreadSchedulerLockingOps, MultiThreadSingleStep, MultiThreadSingleStepOps,
};
use gdbstub::target::ext::base::reverse_exec::{
    ReplayLogPosition, ReverseCont, ReverseContOps, ReverseStep, ReverseStepOps,
};
use gdbstub::target::ext::breakpoints::{
    Breakpoints, BreakpointsOps, HwBreakpoint, HwBreakpointOps, HwWatchpoint, HwWatchpointOps, SwBreakpoint,
    SwBreakpointOps, WatchKind,
};
use gdbstub::target::ext::target_description_xml_override::{
    TargetDescriptionXmlOverride, TargetDescriptionXmlOverrideOps,
};
use gdbstub::target::ext::{auxv, base, exec_file, host_io, monitor_cmd};
use gdbstub::target::{TargetError, TargetResult};

use super::files::window;
use super::registers::{Amd64, Bytes, Layout, State};
use crate::debug::program::Program;
use crate::debug::session::{Event, Motion, Session};
use crate::error::Error;

/// gdb's numbers for the signals of Linux, from 1 to 33.
const SIGNALS: [u8; 33] = [
    1, 2, 3, 4, 5, 6, 10, 8, 9, 30, 11, 31, 13, 14, 15, 143, 20, 19, 17, 18, 21, 22, 16, 24, 25, 26, 27, 28, 23, 32,
    12, 77, 45,
];

fn gdb_signal(number: u8) -> Signal {
    match number {
        1..=33 => Signal(SIGNALS[usize::from(number) - 1]),
        34..=63 => Signal(number + 12),
        64 => Signal(78),
        _ => Signal::UNKNOWN,
    }
}

pub struct Target<'a> {
    pub session: Session<'a>,
    pub program: Program,
    layout: Layout,
    /// The thread that the last motion ended in.
    pub stopped: ThreadId,
    /// The thread that gdb has looked at last. A step backwards does not say which thread is to take it.
    pub focus: ThreadId,
    /// The thread that is to move backwards alone.
    pub lone_tid: Option<u32>,
    /// The motion that is being asked for, and the thread last named in it.
    motion: Motion,
    named: Option<ThreadId>,
    /// Why the motion has ended, until gdbstub has been told.
    pub stop: Option<StopReason<u64>>,
    pub open_files: BTreeMap<u32, File>,
    /// The commands that gdb runs after each `monitor`, if ditto has started it.
    pub after_monitor: Option<PathBuf>,
}

impl From<Error> for TargetError<Error> {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

impl<'a> Target<'a> {
    pub fn new(mut session: Session<'a>, program: Program) -> Self {
        let layout = Layout::new(session.trace().features().iter().any(|name| name.starts_with("avx512")));
        let first = session.navigator.here.thread;
        Self {
            session,
            program,
            layout,
            stopped: first,
            focus: first,
            lone_tid: None,
            motion: Motion::default(),
            named: None,
            stop: None,
            open_files: BTreeMap::new(),
            after_monitor: None,
        }
    }

    fn tid(&self, thread: ThreadId) -> Tid {
        Tid::new(self.session.tid(thread) as usize).unwrap_or(Tid::MIN)
    }

    fn thread(&mut self, tid: u32) -> Result<Option<ThreadId>, Error> {
        Ok(self.session.thread_with_tid(tid)?.map(|view| view.thread))
    }

    fn look_at(&mut self, tid: Tid) -> TargetResult<ThreadView, Self> {
        let view = self.session.thread_with_tid(tid.get() as u32)?.ok_or(TargetError::NonFatal)?;
        self.focus = view.thread;
        Ok(view)
    }

    fn go(&mut self, motion: Motion) -> Result<(), Error> {
        let event = self.session.go(motion)?;
        (self.stopped, self.focus) = (event.thread(), event.thread());
        let tid = self.tid(event.thread());
        self.stop = Some(match event {
            Event::Hit(_, Cause::Breakpoint) => StopReason::SwBreak(tid),
            Event::Hit(_, Cause::Watch(watch)) => {
                let kind = match (watch.reads, watch.writes) {
                    (true, true) => WatchKind::ReadWrite,
                    (true, false) => WatchKind::Read,
                    (false, _) => WatchKind::Write,
                };
                StopReason::Watch { tid, kind, addr: watch.span.start }
            }
            Event::Hit(_, Cause::Signal(number)) => StopReason::SignalWithThread { tid, signal: gdb_signal(number) },
            Event::Stepped(_) => StopReason::SignalWithThread { tid, signal: Signal::SIGTRAP },
            Event::Interrupted(_) => StopReason::SignalWithThread { tid, signal: Signal::SIGINT },
            Event::Start(_) => StopReason::ReplayLog { tid: Some(tid), pos: ReplayLogPosition::Begin },
            Event::End(_) => StopReason::ReplayLog { tid: Some(tid), pos: ReplayLogPosition::End },
        });
        Ok(())
    }

    fn go_backwards(&mut self, steps: bool) -> Result<(), Error> {
        let alone = self.lone_tid.map(|tid| self.thread(tid)).transpose()?.flatten();
        let step = steps.then_some((alone.unwrap_or(self.focus), Span::default()));
        self.go(Motion { backwards: true, step, alone })
    }

    fn change_watch(&mut self, start: u64, length: u64, kind: WatchKind, set: bool) -> TargetResult<bool, Self> {
        let (reads, writes) = (kind != WatchKind::Write, kind != WatchKind::Read);
        Ok(self.session.change_watch(Watch { span: Span::new(start, length), reads, writes }, set))
    }
}

/// Says that the target has these extensions.
macro_rules! supports {
    ($($method:ident: $operations:ty,)*) => {
        $(fn $method(&mut self) -> Option<$operations> {
            Some(self)
        })*
    };
}

impl gdbstub::target::Target for Target<'_> {
    type Arch = Amd64;
    type Error = Error;

    fn base_ops(&mut self) -> base::BaseOps<'_, Amd64, Error> {
        base::BaseOps::MultiThread(self)
    }

    /// `Connection` has to read a reply.
    fn use_rle(&self) -> bool {
        false
    }

    supports! {
        support_breakpoints: BreakpointsOps<'_, Self>,
        support_monitor_cmd: monitor_cmd::MonitorCmdOps<'_, Self>,
        support_target_description_xml_override: TargetDescriptionXmlOverrideOps<'_, Self>,
        support_host_io: host_io::HostIoOps<'_, Self>,
        support_exec_file: exec_file::ExecFileOps<'_, Self>,
        support_auxv: auxv::AuxvOps<'_, Self>,
    }
}

impl TargetDescriptionXmlOverride for Target<'_> {
    fn target_description_xml(
        &self,
        _: &[u8],
        offset: u64,
        length: usize,
        into: &mut [u8],
    ) -> TargetResult<usize, Self> {
        Ok(window(self.layout.description.as_bytes(), offset, length, into))
    }
}

impl MultiThreadBase for Target<'_> {
    fn read_registers(&mut self, into: &mut Bytes, tid: Tid) -> TargetResult<(), Self> {
        let ThreadView { thread, registers, thread_pointer, .. } = self.look_at(tid)?;
        *into = self.layout.encode(&State { registers, thread_pointer, vectors: self.session.vectors(thread)? });
        Ok(())
    }

    fn write_registers(&mut self, bytes: &Bytes, tid: Tid) -> TargetResult<(), Self> {
        let (view, state) = (self.look_at(tid)?, self.layout.decode(bytes).ok_or(TargetError::NonFatal)?);
        let is_written = self.session.write_registers(&view, state.registers, state.thread_pointer, &state.vectors)?;
        is_written.then_some(()).ok_or(TargetError::NonFatal)
    }

    fn read_addrs(&mut self, address: u64, into: &mut [u8], tid: Tid) -> TargetResult<usize, Self> {
        self.focus = self.thread(tid.get() as u32)?.unwrap_or(self.focus);
        Some(self.session.read(GuestAddress(address), into)?).filter(|&length| length > 0).ok_or(TargetError::NonFatal)
    }

    fn write_addrs(&mut self, address: u64, bytes: &[u8], _: Tid) -> TargetResult<(), Self> {
        self.session.write(GuestAddress(address), bytes)?.then_some(()).ok_or(TargetError::NonFatal)
    }

    /// gdbstub tells a new connection that the first of these has stopped.
    fn list_active_threads(&mut self, found: &mut dyn FnMut(Tid)) -> Result<(), Error> {
        let mut threads: Vec<_> = self.session.threads()?.iter().map(|view| view.thread).collect();
        threads.sort_by_key(|&thread| thread != self.stopped);
        threads.into_iter().for_each(|thread| found(self.tid(thread)));
        Ok(())
    }

    /// gdb asks this before it goes back to the thread that it was stepping.
    fn is_thread_alive(&mut self, tid: Tid) -> Result<bool, Error> {
        let thread = self.thread(tid.get() as u32)?;
        self.focus = thread.unwrap_or(self.focus);
        Ok(thread.is_some())
    }

    supports! { support_resume: MultiThreadResumeOps<'_, Self>, }
}

/// The signals that gdb passes are ignored: the trace says which arrive.
impl MultiThreadResume for Target<'_> {
    fn resume(&mut self) -> Result<(), Error> {
        self.go(self.motion)
    }

    fn clear_resume_actions(&mut self) -> Result<(), Error> {
        (self.motion, self.named) = (Motion::default(), None);
        Ok(())
    }

    fn set_resume_action_continue(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Error> {
        self.named = self.thread(tid.get() as u32)?;
        Ok(())
    }

    supports! {
        support_single_step: MultiThreadSingleStepOps<'_, Self>,
        support_range_step: MultiThreadRangeSteppingOps<'_, Self>,
        support_scheduler_locking: MultiThreadSchedulerLockingOps<'_, Self>,
        support_reverse_step: ReverseStepOps<'_, Tid, Self>,
        support_reverse_cont: ReverseContOps<'_, Tid, Self>,
    }
}

impl MultiThreadSingleStep for Target<'_> {
    fn set_resume_action_step(&mut self, tid: Tid, _: Option<Signal>) -> Result<(), Error> {
        self.set_resume_action_range_step(tid, 0, 0)
    }
}

impl MultiThreadRangeStepping for Target<'_> {
    fn set_resume_action_range_step(&mut self, tid: Tid, start: u64, end: u64) -> Result<(), Error> {
        self.named = self.thread(tid.get() as u32)?;
        self.motion.step = self.named.map(|thread| (thread, Span::new(start, end.saturating_sub(start))));
        Ok(())
    }
}

impl MultiThreadSchedulerLocking for Target<'_> {
    fn set_resume_action_scheduler_lock(&mut self) -> Result<(), Error> {
        self.motion.alone = self.named;
        Ok(())
    }
}

impl ReverseStep<Tid> for Target<'_> {
    fn reverse_step(&mut self, _: Tid) -> Result<(), Error> {
        self.go_backwards(true)
    }
}

impl ReverseCont<Tid> for Target<'_> {
    fn reverse_cont(&mut self) -> Result<(), Error> {
        self.go_backwards(false)
    }
}

impl Breakpoints for Target<'_> {
    supports! {
        support_sw_breakpoint: SwBreakpointOps<'_, Self>,
        support_hw_breakpoint: HwBreakpointOps<'_, Self>,
        support_hw_watchpoint: HwWatchpointOps<'_, Self>,
    }
}

impl SwBreakpoint for Target<'_> {
    fn add_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.session.change_breakpoint(GuestAddress(address), true))
    }

    fn remove_sw_breakpoint(&mut self, address: u64, _: usize) -> TargetResult<bool, Self> {
        Ok(self.session.change_breakpoint(GuestAddress(address), false))
    }
}

impl HwBreakpoint for Target<'_> {
    fn add_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        self.add_sw_breakpoint(address, kind)
    }

    fn remove_hw_breakpoint(&mut self, address: u64, kind: usize) -> TargetResult<bool, Self> {
        self.remove_sw_breakpoint(address, kind)
    }
}

impl HwWatchpoint for Target<'_> {
    fn add_hw_watchpoint(&mut self, address: u64, length: u64, kind: WatchKind) -> TargetResult<bool, Self> {
        self.change_watch(address, length, kind, true)
    }

    fn remove_hw_watchpoint(&mut self, address: u64, length: u64, kind: WatchKind) -> TargetResult<bool, Self> {
        self.change_watch(address, length, kind, false)
    }
}
