//! Starts the process, and does the tracer's bidding whenever it has stopped.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use ditto_format::ThreadId;
use ditto_format::layout::USER_END;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::debug::{Command, FileView, Goal, PRELUDE, Purpose, Reply, Stop};
use linux_raw_sys::general as linux;

use super::log::Log;
use super::mailbox::Link;
use super::thread::Thread;
use super::{Debugger, watches};
use crate::cache::{self, Instrumentation};
use crate::host::inbox::{FAULTS, bit};
use crate::host::sys;
use crate::host::thread::Local;
use crate::host::tracer::{self, shared};
use crate::machine::signals::{self, Action};
use crate::machine::{Machine, Next};
use crate::mappings::{Backing, MAPPINGS};
use crate::replay::confine;
use crate::run;
use crate::vectors::Vectors;

/// Every snapshot is a child of the tracer, whatever becomes of the process it was taken from.
const SNAPSHOT: u32 = linux::CLONE_PARENT | linux::CLONE_UNTRACED | linux::SIGCHLD;

/// Turns this process, which has not run anything yet, into the one that the first order descends to.
pub fn start(local: &'static Local) -> ! {
    confine::empty_address_space();
    for signal in (1..=64).filter(|&signal| bit(signal) & FAULTS != 0) {
        signals::swap_action(signal, Some(&Action::engine()));
    }
    confine::die_with_tracer();
    confine::forbid_side_effects();
    // What the user types at the terminal is meant for gdb.
    sys::set_signal_mask(!FAULTS);
    cache::start(Instrumentation {
        // A watchpoint can be on any memory, and gdb can look at any register.
        trusts_constants: false,
        keeps_dead_values: true,
        stops_at: super::breakpoints::stops_at,
        ..Instrumentation::PLAIN
    });

    let mut link = Link::take(0);
    let Command::Run(goal) = link.contents().command else { unreachable!("the first order is to descend") };
    let mut lineage: Vec<_> = link.contents().lineage.get().iter().rev().copied().collect();
    let first = lineage.pop().expect("a lineage starts with a program");
    let log = Log::open(first, PRELUDE, &mut link);
    let threads = Vec::from([Thread::new(first, Machine::default(), log, &mut link)]);
    let (schedule, breakpoints, watches, forks, names) = Default::default();
    let mut debugger = Debugger {
        link,
        local,
        core: watches::core(),
        threads,
        current: 0,
        schedule,
        now: 0,
        counted: 0,
        limit: 0,
        goal,
        breakpoints,
        watches,
        hit: None,
        halt: None,
        forks,
        names,
    };
    debugger.occupy_core();
    debugger.restore_checkpoint();
    if lineage.is_empty() {
        debugger.halt.get_or_insert(Stop::Arrived);
    }
    debugger.forks.lineage = lineage;
    run::run(&mut debugger)
}

impl Debugger {
    fn occupy_core(&mut self) {
        self.core.occupy(self.thread().machine.thread_pointer, &shared().record(0).calls);
        self.core.attach();
        self.core.reset_misses();
        self.core.reset_page_misses();
    }

    /// Sets up the memory and every thread, given the first with its prelude open.
    fn restore_checkpoint(&mut self) {
        self.schedule.next_output = shared().checkpoints.first_output.load(Relaxed);
        while self.halt.is_none() {
            let thread = &mut self.threads[self.current];
            match thread.log.ahead {
                Some((_, Entry::Start)) => {}
                Some((_, entry)) => {
                    self.bring_about(entry);
                    self.threads[self.current].log.advance(&mut self.link);
                    continue;
                }
                None => tracer::fail(format_args!("the checkpoint of thread {} has no end", thread.id)),
            }
            let bookmark = self.link.contents().bookmark.clone();
            (thread.machine.position, thread.entries) = (bookmark.position.0, bookmark.entries);
            thread.after_call = thread.facts.is_resumed.then_some(Next { pc: bookmark.after_call, code: None });
            thread.log.begin(bookmark.history, &mut self.link);
            let sibling = thread.facts.sibling;
            if sibling == ThreadId::default() {
                break;
            }
            self.add_thread_from_checkpoint(sibling);
        }
        self.switch_to(0);
        self.counted = self.thread().machine.position;
    }

    fn add_thread_from_checkpoint(&mut self, id: ThreadId) {
        let thread = Thread::new(id, Machine::default(), Log::open(id, PRELUDE, &mut self.link), &mut self.link);
        self.add_thread(thread);
        self.switch_to(self.index_of(id).expect("it has just been added"));
    }

    /// Says why the run has stopped, and follows orders until one is to run again.
    #[cold]
    pub(super) fn report(&mut self, stop: Stop) {
        self.halt.take_if(|halt| !matches!(halt, Stop::Stuck(_)));
        let mut order = self.link.reply(Reply::Stopped { stop, moment: self.now, thread: self.thread().id });
        loop {
            let mut reply = Reply::Done;
            match order {
                Command::Run(goal) => return self.adopt(goal),
                Command::Fork { mailbox } => match cache::fork(SNAPSHOT.into(), &mut 0) {
                    0 => {
                        order = self.settle_at(mailbox);
                        continue;
                    }
                    result => reply = Reply::Number(result),
                },
                Command::ListThreads { skip } => {
                    self.link.contents().threads.set(self.threads.iter().skip(skip).map(|thread| thread.view()));
                }
                Command::ListFiles { skip } => self.list_files(skip),
                Command::ReadVectors(thread) => self.visit(thread, |machine, link| {
                    link.contents().bytes.set(Vectors::capture(machine).0);
                }),
                Command::WriteRegisters { thread, registers, thread_pointer } => {
                    let core = self.core;
                    self.visit(thread, |machine, link| {
                        Vectors::from_bytes(link.contents().bytes.get()).install(machine);
                        machine.jump(registers);
                        machine.set_thread_pointer(core, thread_pointer.min(USER_END - 1));
                    });
                    self.threads.iter_mut().for_each(|thread| thread.repeating = None);
                }
                Command::Facts(_) | Command::Log { .. } | Command::File { .. } => unreachable!("nothing was asked"),
            }
            order = self.link.reply(reply);
        }
    }

    fn adopt(&mut self, goal: Goal) {
        let contents = self.link.contents();
        self.breakpoints.replace(contents.breakpoints.get());
        self.watches.replace(contents.watches.get());
        self.goal = goal;
        match goal.purpose {
            Purpose::Search => cache::lock().instrumentation.keeps_dead_values = false,
            Purpose::Call => {
                self.halt = None;
                self.switch_to(self.index_of(goal.only).unwrap_or(self.current));
            }
            _ => {}
        }
    }

    /// Sets up the child of a fork, and returns its first order.
    fn settle_at(&mut self, mailbox: usize) -> Command {
        confine::die_with_tracer();
        self.link = Link::take(mailbox);
        self.watches.forget_shadow();
        self.occupy_core();
        self.link.contents().command
    }

    /// Runs `work` while the processor holds the registers of `thread`.
    fn visit(&mut self, thread: ThreadId, work: impl FnOnce(&mut Machine, &mut Link)) {
        let current = self.current;
        self.switch_to(self.index_of(thread).unwrap_or(current));
        work(&mut self.threads[self.current].machine, &mut self.link);
        self.switch_to(current);
    }

    fn list_files(&mut self, skip: usize) {
        let mappings = MAPPINGS.lock();
        let files = mappings.within(Span::new(0, USER_END)).filter_map(|mapping| match mapping.backing {
            Backing::File(Some(source)) => {
                Some(FileView { span: mapping.span, file: source.file, offset: source.offset })
            }
            _ => None,
        });
        self.link.contents().files.set(files.skip(skip));
    }
}
