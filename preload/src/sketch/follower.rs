//! Makes a thread keep to its log: waits for each step's turn, and notices when the thread does something else.
//!
//! A thread that leaves the sketch reports how. That ends a live replay; in an attempt, the process goes on freely.
//!
//! Contract for `unsafe`: a script is as `ditto_format::sketch::script` has it, and its memory is never freed.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use core::sync::atomic::{AtomicU32, AtomicU64};
use core::{hint, slice};

use ditto_format::sketch::log::Entry;
use ditto_format::sketch::script::{FOREVER, Head, Part, Report, Rules, report};
use ditto_format::sketch::shared::Start;
use ditto_format::sketch::{Action, Role, fold};
use linux_raw_sys::general as linux;

use super::process;
use super::sys::{self, File, Scope};

/// Values of `Stage::phase`.
const FOLLOWING: u32 = 0;
const FINISHED: u32 = 1;
const FREE: u32 = 2;

/// What the threads of a process share.
#[repr(C, align(64))]
struct Stage {
    script: &'static [u8],
    parts: &'static [Part],
    lanes: &'static [Lane],
    rules: Rules,
    /// A futex.
    phase: AtomicU32,
    /// Threads with steps left.
    unfinished: AtomicU32,
}

/// How far one thread has got.
#[repr(C, align(64))]
struct Lane {
    /// Its clock, or the highest there is once it has no step left.
    progress: AtomicU64,
    /// The complement of the lowest clock that a sleeper waits for, so that zero is none.
    wanted: AtomicU64,
    wakes: AtomicU32,
    start: Start,
}

impl Lane {
    fn ring(&self) {
        self.wanted.store(0, SeqCst);
        self.wakes.fetch_add(1, SeqCst);
        sys::wake(&self.wakes, Scope::Process);
    }
}

impl Stage {
    fn load(offset: usize) -> Option<&'static Self> {
        let (file, mut head) = (File::open(process::file(), linux::O_RDONLY)?, Head::default());
        // SAFETY: see the module's contract. The memory holds the stage, the lanes, and the script, each aligned.
        let stage = unsafe {
            file.read(offset, (&raw mut head).cast(), size_of::<Head>())?;
            let (size, count) = (head.size as usize, head.parts as usize);
            let stage = sys::map(size_of::<Self>() + count * size_of::<Lane>() + size)?.cast::<Self>();
            let lanes = stage.add(1).cast::<Lane>();
            let script = lanes.add(count).cast::<u8>();
            file.read(offset, script.as_ptr(), size)?;
            stage.write(Self {
                script: slice::from_raw_parts(script.as_ptr(), size),
                parts: slice::from_raw_parts(script.add(size_of::<Head>()).cast().as_ptr(), count),
                lanes: slice::from_raw_parts(lanes.as_ptr(), count),
                rules: head.rules,
                phase: AtomicU32::new(FOLLOWING),
                unfinished: AtomicU32::new(count as u32),
            });
            stage.as_ref()
        };
        for (_, lane) in stage.parts.iter().zip(stage.lanes).filter(|(part, _)| part.start == part.end) {
            lane.progress.store(u64::MAX, Relaxed);
            stage.count_finished();
        }
        Some(stage)
    }

    fn count_finished(&self) {
        if self.unfinished.fetch_sub(1, SeqCst) == 1 && self.phase.load(SeqCst) == FOLLOWING {
            self.report(Report { kind: report::FINISHED, process: 0, thread: 0, clock: 0, action: 0, expected: 0 });
            self.phase.fetch_max(FINISHED, SeqCst);
            sys::wake(&self.phase, Scope::Process);
        }
    }

    fn report(&self, report: Report) {
        if let Some(file) = File::open(process::file(), linux::O_WRONLY | linux::O_APPEND) {
            file.write(&Report { process: self.parts[0].thread, ..report });
        }
    }

    /// Sleeps while `word` is `expected`. False if the milliseconds ran out, and no thread has made a step in them.
    fn sleep(&self, word: &AtomicU32, expected: u32, milliseconds: u64) -> bool {
        let progress = || self.lanes.iter().fold(0, |sum: u64, lane| sum.wrapping_add(lane.progress.load(Relaxed)));
        let before = (milliseconds != FOREVER).then(progress);
        sys::wait(word, expected, Scope::Process, milliseconds) || before != Some(progress())
    }

    /// Sleeps until `phase` is over. False if the milliseconds ran out.
    fn outlast(&self, phase: u32, milliseconds: u64) -> bool {
        while self.phase.load(SeqCst) == phase {
            if !self.sleep(&self.phase, phase, milliseconds) {
                return false;
            }
        }
        true
    }
}

pub struct Follower {
    stage: Cell<Option<&'static Stage>>,
    index: Cell<usize>,
    /// The rest of the log, as offsets in the script.
    log: Cell<(usize, usize)>,
    clock: Cell<u64>,
    /// Of the current interval: the steps left, the hash so far, and the hash to end with.
    interval: Cell<(u32, u32, u32)>,
}

impl Follower {
    /// Makes this the first thread of the process whose script is at `offset`. Zero stands for none.
    pub fn begin_process(&self, offset: usize, clock: u64) {
        self.stage.set(None);
        if let Some(stage) = (offset != 0).then(|| Stage::load(offset)).flatten() {
            process::STAGE.store(sys::address(stage), Relaxed);
            stage.lanes[0].start.clock.store(clock, Relaxed);
            self.adopt(0);
        }
    }

    /// Makes this the follower of the part with this index.
    pub fn adopt(&self, index: usize) -> &'static Start {
        // SAFETY: `begin_process` has stored the address of a stage.
        let stage = unsafe { &*core::ptr::with_exposed_provenance::<Stage>(process::STAGE.load(Relaxed)) };
        let (part, start) = (&stage.parts[index], &stage.lanes[index].start);
        self.index.set(index);
        self.log.set((part.start as usize, part.end as usize));
        self.clock.set(start.clock.load(Relaxed));
        self.interval.take();
        self.stage.set(Some(stage));
        start
    }

    pub fn start_of(&self, index: usize) -> Option<&'static Start> {
        Some(&self.stage.get()?.lanes.get(index)?.start)
    }

    #[inline]
    pub fn is_active(&self) -> bool {
        self.stage.get().is_some()
    }

    #[inline]
    pub fn is_free(&self) -> bool {
        self.stage.get().is_none_or(|stage| stage.phase.load(Relaxed) == FREE)
    }

    /// Whether some thread of the process has yet to make a step.
    pub fn others_go_on(&self) -> bool {
        self.stage.get().is_some_and(|stage| stage.phase.load(SeqCst) == FOLLOWING)
    }

    /// Whether the thread has made all its steps.
    #[inline]
    pub fn is_spent(&self) -> bool {
        let (start, end) = self.log.get();
        start == end && self.interval.get().0 == 0
    }

    /// The thread's id in the sketch, and its clock.
    #[inline]
    pub fn now(&self) -> (u32, u64) {
        (self.stage.get().map_or(0, |stage| stage.parts[self.index.get()].thread as u32), self.clock.get())
    }

    /// Takes the next entry if it is `wanted`.
    fn next_if(&self, wanted: impl FnOnce(&Entry) -> bool) -> Option<Entry<'static>> {
        let (start, end) = self.log.get();
        let mut rest = self.stage.get()?.script.get(start..end)?;
        let entry = Entry::decode(&mut rest).filter(wanted)?;
        self.log.set((end - rest.len(), end));
        Some(entry)
    }

    /// Waits until the next step is due, which may be in an interval. Returns its result, unless the thread is free.
    #[inline]
    pub fn turn(&self, action: Action) -> Option<i64> {
        if self.interval.get().0 > 0 { Some(0) } else { self.turn_of_entry(action) }
    }

    /// As `turn`, for an action that is never part of an interval.
    pub fn own_turn(&self, action: Action) -> Option<i64> {
        let result = self.turn(action)?;
        if self.interval.get().0 > 0 {
            return self.leave(report::OTHER_ACTION, action, Report::UNKNOWN);
        }
        Some(result)
    }

    /// A whole step that involves no real function.
    pub fn step(&self, action: Action) -> Option<i64> {
        self.own_turn(action).inspect(|_| self.finish(action, 0))
    }

    fn turn_of_entry(&self, action: Action) -> Option<i64> {
        loop {
            match self.next_if(|_| true) {
                Some(Entry::Edge { thread, clock }) => self.await_edge(thread as usize, clock, action)?,
                Some(Entry::Interval { steps, hash }) => {
                    self.interval.set((steps, 0, hash));
                    return Some(0);
                }
                Some(Entry::Step { action: recorded, result }) if recorded == action => return Some(result),
                Some(Entry::Step { action: recorded, .. }) => {
                    return self.leave(report::OTHER_ACTION, action, recorded.0.into());
                }
                Some(_) => return self.leave(report::OTHER_SIZE, action, Report::UNKNOWN),
                None => return self.overrun(action),
            }
        }
    }

    fn await_edge(&self, thread: usize, clock: u64, action: Action) -> Option<()> {
        self.clock.set(self.clock.get().max(clock));
        let (stage, index) = (self.stage.get()?, thread.wrapping_sub(1));
        let Some(lane) = stage.lanes.get(index) else { return Some(()) };
        for _ in (0..stage.rules.spins).take_while(|_| lane.progress.load(Acquire) < clock) {
            hint::spin_loop();
        }
        while lane.progress.load(Acquire) < clock {
            let wakes = lane.wakes.load(SeqCst);
            lane.wanted.fetch_max(!clock, SeqCst);
            if stage.phase.load(SeqCst) == FREE {
                return None;
            }
            if lane.progress.load(SeqCst) < clock && !stage.sleep(&lane.wakes, wakes, stage.rules.stall_timeout) {
                return self.leave(report::STALLED, action, stage.parts[index].thread);
            }
        }
        Some(())
    }

    /// The recorded thread never made this step, so it stays here for the process to end as it did then.
    fn overrun(&self, action: Action) -> Option<i64> {
        let stage = self.stage.get()?;
        match (stage.outlast(FOLLOWING, stage.rules.stall_timeout), stage.rules.grace) {
            (true, 0) => stage.phase.store(FREE, SeqCst),
            (true, grace) => _ = stage.outlast(FINISHED, grace),
            (false, _) => {}
        }
        self.leave(report::MORE, action, Report::UNKNOWN)
    }

    /// Fills in what the step whose turn it is wrote to memory.
    pub fn bytes(&self, action: Action, mut memory: &mut [u8]) {
        while let Some(Entry::Bytes(bytes)) = self.next_if(|entry| matches!(entry, Entry::Bytes(_))) {
            let Some(part) = memory.split_off_mut(..bytes.len()) else {
                self.leave::<()>(report::OTHER_SIZE, action, Report::UNKNOWN);
                return;
            };
            part.copy_from_slice(bytes);
        }
        // The recorded thread may have been killed as it logged them.
        if !memory.is_empty() && !self.is_spent() {
            self.leave::<()>(report::OTHER_SIZE, action, Report::UNKNOWN);
        }
    }

    /// Ends the step whose turn it is, and lets those that follow it go on.
    #[inline]
    pub fn finish(&self, action: Action, name: u32) {
        let Some(stage) = self.stage.get() else { return };
        self.clock.set(self.clock.get() + 1);
        if let (left @ 1.., hash, recorded) = self.interval.get() {
            let hash = fold(hash, action, name);
            self.interval.set((left - 1, hash, recorded));
            if left == 1 && hash != recorded {
                self.leave::<()>(report::OTHER_OBJECTS, action, Report::UNKNOWN);
            }
        }
        let (lane, is_spent) = (&stage.lanes[self.index.get()], self.is_spent());
        let progress = if is_spent { u64::MAX } else { self.clock.get() };
        lane.progress.store(progress, SeqCst);
        let wanted = lane.wanted.load(SeqCst);
        if wanted != 0 && !wanted <= progress {
            lane.ring();
        }
        if is_spent {
            stage.count_finished();
        }
    }

    /// The thread is about to end its process. In the recorded run, the others had made all their steps by then.
    pub fn linger(&self) {
        if let Some(stage) = self.stage.get().filter(|_| self.is_spent()) {
            stage.outlast(FOLLOWING, stage.rules.stall_timeout);
        }
    }

    #[cold]
    fn leave<T>(&self, kind: u64, action: Action, expected: u64) -> Option<T> {
        let (stage, (thread, clock)) = (self.stage.get()?, self.now());
        if stage.phase.load(SeqCst) != FREE {
            stage.report(Report { kind, process: 0, thread: thread.into(), clock, action: action.0.into(), expected });
            if process::role() == Some(Role::Replay) {
                sys::raise(linux::SIGKILL);
            }
        }
        stage.phase.store(FREE, SeqCst);
        sys::wake(&stage.phase, Scope::Process);
        stage.lanes.iter().filter(|lane| lane.wanted.load(SeqCst) != 0).for_each(Lane::ring);
        None
    }
}
