//! Takes over a program that the kernel has just loaded.
//!
//! Contract for `unsafe`: the process has one thread, and none of the program has run.

#![allow(unsafe_code)]

use alloc::boxed::Box;
use alloc::sync::Arc;

use ditto_format::layout::PAGE;
use ditto_format::log::{Entry, Span};
use ditto_format::shared::Mode;
use ditto_format::shared::hunt::Strategy;
use ditto_format::shim::{Marker, Phase};
use ditto_rewriter::Marking;
use linux_raw_sys::general as linux;

use super::{Recorder, server};
use crate::cache::{self, Instrumentation};
use crate::host::thread::Local;
use crate::host::tracer::{Line, settings, shared};
use crate::host::{guest, sys};
use crate::kernel::{self, Kernel, clocks, expect_sanitizer, mapping};
use crate::log_writer::LogWriter;
use crate::machine::Machine;
use crate::mappings::{self, Backing, MAPPINGS, Mapping};
use crate::memory::staged;
use crate::schedule::seats::Waiter;
use crate::schedule::turn::{self, Player};
use crate::schedule::{Parallel, serial};
use crate::task::{Task, checkpoint};

/// Signals are blocked, and `mask` is the mask that the program was started with.
pub fn start(line: Line, local: &'static Local, mask: u64) -> ! {
    cache::start(instrumentation());
    // SAFETY: this is the record's thread.
    let boot = unsafe { *line.record.boot() };
    for mapping in &boot.mappings[..boot.mapping_count] {
        let backing = if mapping.from_file { Backing::File(None) } else { Backing::Zeros };
        MAPPINGS.lock().insert(Mapping { span: mapping.span, protection: mapping.protection, backing });
        checkpoint::observe(&Entry::Map { span: mapping.span, protection: mapping.protection, source: mapping.source });
    }
    remove_loader(boot.registers.pc & !(PAGE - 1), &boot.overwritten);
    if boot.vdso.length > 0 {
        map_vdso(boot.vdso);
    }
    if boot.has_address_sanitizer {
        expect_sanitizer();
    }
    staged::prepare_program();
    clocks::use_functions(boot.clocks);

    let mut machine = Machine::default();
    machine.jump(boot.registers);
    let thread = line.record.identity().expect("the tracer introduces the first thread").thread;
    let task = first_task(machine, LogWriter::new(line, thread), local, None);
    if let Some(player) = &task.player {
        mapping::placement::begin(player.member.name.get() ^ player.member.calls.get());
    }
    mapping::note_break();
    let kernel = Kernel::for_program(&task, &boot.streams, mask, super::live);
    crate::run::run(&mut Recorder { task, kernel, entry: Some(boot.server_entry).filter(|&entry| entry != 0) })
}

/// The task of a program's first thread. In the child of a hunt's server it goes on from what `server` has done.
pub(super) fn first_task(machine: Machine, log: LogWriter, local: &'static Local, server: Option<&Player>) -> Task {
    let waiter = Arc::<Waiter>::default();
    turn::set_on(settings().mode == Mode::Scheduled && shared().hunt.plan().strategy != Strategy::Parallel);
    if !turn::is_on() {
        waiter.make_runnable();
        return Task::new(machine, log, waiter, Box::new(Parallel::new(sys::ticks().0)), None, local);
    }
    let member = turn::adopt(log.line, log.thread);
    turn::futexes::enter_space(member);
    let player = server
        .map_or_else(|| Player::new(member, &local.inbox, machine.position), |server| server.continued_as(member));
    let mut task = Task::new(machine, log, waiter, serial::scheduler(member), Some(player), local);
    turn::note_exec(member);
    kernel::note_new_program(&mut task);
    task
}

fn instrumentation() -> Instrumentation {
    let recorded = Instrumentation {
        notes_features: true,
        stages_operands: staged::is_on(),
        marking: |Marker { call, phase }| {
            // A site is noted afterwards, so that a thread which waits for its own lock still knows where it took it.
            let site = phase == Phase::After;
            (!site || call.takes_lock()).then(|| Marking::Note { call: call.code(), site })
        },
        ..Instrumentation::PLAIN
    };
    if settings().mode != Mode::Scheduled {
        return recorded;
    }
    Instrumentation {
        // A hunt's runs are short, and would each forget what they had counted.
        is_profiled: false,
        marking: |_| Some(Marking::Trap),
        is_watched: serial::learn::is_watched,
        on_translation: Some(server::note_fragment),
        ..recorded
    }
}

/// Maps what `Boot::vdso` says. The tracer has found those addresses free.
fn map_vdso(span: Span) {
    let (code, flags) = (span.end() - PAGE, linux::MAP_PRIVATE | linux::MAP_ANONYMOUS | linux::MAP_FIXED);
    // SAFETY: nothing is mapped there but by these calls.
    unsafe {
        sys::call(linux::__NR_mmap, [span.start, span.length, mappings::READ.into(), flags.into(), !0]);
        sys::call(linux::__NR_mprotect, [code, PAGE, mappings::WRITE.into()]);
        assert!(guest::write(code, &shared().vdso), "cannot give the program its vDSO");
        sys::call(linux::__NR_mprotect, [code, PAGE, (mappings::READ | mappings::EXECUTE).into()]);
    }
}

/// Puts back the code that the tracer replaced to get the engine in.
fn remove_loader(page: u64, original: &[u8]) {
    // Changing only the page would leave the mapping in three parts.
    let Mapping { span, protection, .. } = MAPPINGS.lock().at(page).expect("the program's entry is mapped");
    // SAFETY: the mapping is the program's.
    let protect = |protection| unsafe {
        sys::call(linux::__NR_mprotect, [span.start, span.length, mappings::host_protection(protection)])
    };
    protect(mappings::READ | mappings::WRITE);
    assert!(guest::write(page, original), "cannot restore the program's entry");
    protect(protection);
}
