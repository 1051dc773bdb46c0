//! Spares a hunt loading and translating the program for every run.
//!
//! The first process stops at the program's entry point, when the loader is done, and forks for each run. The child
//! carries on the same thread's log, so its trace is that of a program that started normally. Between runs the server
//! translates whatever the last child had to, so that the next inherits it.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicBool, AtomicI32};

use ditto_format::log::Span;
use ditto_format::shared::hunt::{Hunt, MAX_SITES, server};
use ditto_format::shared::{Birth, Identity};
use linux_raw_sys::general as linux;

use crate::cache::{self, Wanted};
use crate::host::guest;
use crate::host::sys::{self, Scope, failed};
use crate::host::tracer::{self, Line, shared};
use crate::kernel::{Kernel, restore_mask, shut_out_signals};
use crate::memory::mirror;
use crate::task::Task;

/// Descriptors that the loader has open. Runs would share their offsets.
static OPEN_FILES: AtomicI32 = AtomicI32::new(0);
static IS_CHILD: AtomicBool = AtomicBool::new(false);

fn hunt() -> &'static Hunt {
    &shared().hunt
}

/// Whether it is all the same if this call, made before the entry point, happens once for many runs.
pub fn can_share(number: u32, [_, _, third, ..]: [u64; 6], result: i64) -> bool {
    match number {
        linux::__NR_openat
            if third as u32 & (linux::O_ACCMODE | linux::O_CREAT | linux::O_TRUNC) == linux::O_RDONLY =>
        {
            OPEN_FILES.fetch_add((!failed(result)).into(), Relaxed);
            true
        }
        linux::__NR_close => OPEN_FILES.fetch_sub(1, Relaxed) > 0,
        linux::__NR_read | linux::__NR_pread64 => OPEN_FILES.load(Relaxed) > 0,
        linux::__NR_brk | linux::__NR_mmap | linux::__NR_munmap | linux::__NR_mprotect | linux::__NR_madvise => true,
        linux::__NR_access | linux::__NR_fstat | linux::__NR_newfstatat | linux::__NR_statfs | linux::__NR_statx => {
            true
        }
        linux::__NR_readlink
        | linux::__NR_readlinkat
        | linux::__NR_getcwd
        | linux::__NR_uname
        | linux::__NR_sysinfo => true,
        linux::__NR_arch_prctl | linux::__NR_set_tid_address | linux::__NR_set_robust_list | linux::__NR_rseq => true,
        linux::__NR_prlimit64 | linux::__NR_getrandom | linux::__NR_futex | linux::__NR_sched_getaffinity => true,
        linux::__NR_rt_sigaction | linux::__NR_rt_sigprocmask => true,
        _ => false,
    }
}

/// Tells the server of a fragment that this run had to translate.
pub fn note_fragment(wanted: Wanted) {
    if IS_CHILD.load(Relaxed)
        && let Some(cell) = hunt().fragments.get(hunt().fragment_count.fetch_add(1, Relaxed) as usize)
    {
        cell.store(wanted.0, Relaxed);
    }
}

/// What the server has translated ahead.
struct Repertoire {
    fragments: Vec<Wanted>,
    /// By site: where its code stops, or zero.
    watched: Vec<u64>,
}

impl Repertoire {
    fn rehearse(&mut self) {
        let mut cache = cache::lock();
        let count = hunt().fragment_count.swap(0, Relaxed) as usize;
        let mut changed = count > 0;
        self.fragments.extend(hunt().fragments.iter().take(count).map(|cell| Wanted(cell.load(Relaxed))));
        for (row, site) in hunt().known_sites() {
            let pc = site.pc.load(Relaxed);
            let wanted = if site.is_hot.load(Relaxed) { 0 } else { pc };
            if core::mem::replace(&mut self.watched[usize::from(row)], wanted) != wanted {
                cache.invalidate(Span::new(pc, 1));
                changed = true;
            }
        }
        if changed {
            self.fragments.sort_unstable_by_key(|wanted| wanted.0);
            self.fragments.dedup();
            cache.prepare(&self.fragments);
        }
    }
}

/// At the entry point. Returns in each child, or at once if the program cannot be forked unnoticed.
#[cold]
pub fn serve(task: &mut Task, kernel: &Kernel) {
    // glibc keeps the thread's id in the word that the kernel clears, and that is where a child's has to go.
    let tid_word = kernel.exit_words.tid_word;
    let knows_id_elsewhere = tid_word != 0 && guest::read_u32(tid_word) != Some(task.tid);
    if knows_id_elsewhere || OPEN_FILES.load(Relaxed) != 0 || mirror::any() || shut_out_signals(task).is_err() {
        return;
    }
    let view = ditto_format::shared::view::View::default();
    view.inherit(&task.line().record.view);
    task.leave();
    // The tracer clears the turn for each run, and the child has to count on from here.
    let counts = task.player.as_ref().map(|player| {
        let member = player.member;
        (member.calls.get(), member.draws.get(), member.cpu.get())
    });
    let mut repertoire = Repertoire { fragments: Vec::new(), watched: alloc::vec![0; MAX_SITES] };
    hunt().server.store(server::READY, Release);
    tracer::ring();
    let line = loop {
        while hunt().server.load(Acquire) != server::GO {
            sys::futex_wait(&hunt().server, server::READY, Scope::Shared, None);
        }
        hunt().server.store(server::READY, Release);
        repertoire.rehearse();
        let Some(line) = Line::claim() else { tracer::fail(format_args!("there is no room for another run")) };
        match cache::fork((linux::CLONE_PARENT | linux::SIGCHLD).into(), &mut 0) {
            0 => break line,
            error if failed(error) => tracer::fail(format_args!("cannot fork for the next run: error {}", -error)),
            _ => {}
        }
    };

    IS_CHILD.store(true, Relaxed);
    let (tid, thread) = (sys::tid(), task.memory.order.log.thread);
    hunt().child.store(tid, Release);
    line.record.view.inherit(&view);
    line.record.introduce(Identity { thread, birth: Birth::Resumed, pid: tid, tid, ..Identity::default() });
    let log = task.memory.order.log.continued_on(line);
    *task = super::start::first_task(task.machine.clone(), log, task.local, task.player.as_ref());
    if let Some((player, (calls, draws, cpu))) = task.player.as_ref().zip(counts) {
        player.member.calls.set(calls);
        player.member.draws.set(draws);
        player.member.cpu.set(cpu);
        shared().turn.time.now.set(cpu);
    }
    let _ = tid_word != 0 && task.memory.put(tid_word, &tid);
    restore_mask(task);
}
