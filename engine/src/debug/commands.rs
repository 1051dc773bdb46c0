//! Carries out the tracer's commands while the process is stopped.

use ditto_format::ThreadId;
use ditto_format::layout::USER_END;
use ditto_format::log::Span;
use ditto_format::shared::debug::{Command, FileView, Goal, Purpose, Reply, Stop};

use super::mailbox::Connection;
use super::process::Process;
use super::stops::Stops;
use crate::cache;
use crate::machine::Machine;
use crate::mappings::{Backing, MAPPINGS};
use crate::replay::confine;
use crate::vectors::Vectors;

/// Says why the run has stopped, and follows commands until one is to run again.
#[cold]
pub fn report(stop: Stop, tracer: &mut Connection, process: &mut Process, stops: &mut Stops) {
    stops.halt.take_if(|halt| !matches!(halt, Stop::Stuck(_)));
    let mut command = tracer.reply(Reply::Stopped { stop, moment: process.now, thread: process.thread().id() });
    loop {
        let mut reply = Reply::Done;
        match command {
            Command::Run(goal) => return adopt(goal, tracer, process, stops),
            Command::Fork { mailbox } => match confine::fork() {
                0 => {
                    *tracer = Connection::open(mailbox);
                    stops.watches.forget_shadow();
                    process.occupy_core();
                    command = tracer.contents().command;
                    continue;
                }
                result => reply = Reply::Number(result),
            },
            Command::ListThreads { skip } => {
                tracer.contents().threads.set(process.threads.iter().skip(skip).map(|thread| thread.view()));
            }
            Command::ListFiles { skip } => list_files(tracer, skip),
            Command::ReadVectors(thread) => visit(process, thread, |machine| {
                tracer.contents().bytes.set(Vectors::capture(machine).0);
            }),
            Command::WriteRegisters { thread, registers, thread_pointer } => {
                let core = process.core;
                visit(process, thread, |machine| {
                    Vectors::from_bytes(tracer.contents().bytes.get()).install(machine);
                    machine.jump(registers);
                    machine.set_thread_pointer(core, thread_pointer.min(USER_END - 1));
                });
                process.threads.iter_mut().for_each(|thread| thread.repeating = None);
            }
            Command::Facts(_) | Command::Log { .. } | Command::File { .. } => unreachable!("nothing was asked"),
        }
        command = tracer.reply(reply);
    }
}

fn adopt(goal: Goal, tracer: &mut Connection, process: &mut Process, stops: &mut Stops) {
    let contents = tracer.contents();
    stops.breakpoints.replace(contents.breakpoints.get());
    stops.watches.replace(contents.watches.get());
    stops.goal = goal;
    match goal.purpose {
        Purpose::Search => cache::lock().instrumentation.keeps_dead_values = false,
        Purpose::Call => {
            stops.halt = None;
            process.switch_to_id(goal.only);
        }
        _ => {}
    }
}

/// Runs `work` while the processor holds the registers of `thread`.
fn visit(process: &mut Process, thread: ThreadId, work: impl FnOnce(&mut Machine)) {
    let current = process.current;
    process.switch_to_id(thread);
    work(process.machine_mut());
    process.switch_to(current);
}

fn list_files(tracer: &mut Connection, skip: usize) {
    let mappings = MAPPINGS.lock();
    let files = mappings.within(Span::new(0, USER_END)).filter_map(|mapping| match mapping.backing {
        Backing::File(Some(source)) => Some(FileView { span: mapping.span, file: source.file, offset: source.offset }),
        _ => None,
    });
    tracer.contents().files.set(files.skip(skip));
}
