//! The tracer's part in passing the turn of a scheduled run: what no thread of the run can see, or live to tell.
//!
//! It says which members are gone or stopped, and leaves the turn vacant if their process had it. It also takes the turn
//! from a thread that has gone to sleep in a call with no form that cannot block, so that such a call never hangs a run.

use std::fs;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use ditto_format::Nanos;
use ditto_format::shared::hunt::{Plan, Strategy};
use ditto_format::shared::turn::{Member, Stint, TRACER, Turn, VACANT, call};
use ditto_format::shared::{Shared, Text};

use crate::process::segment::wake_all;
use crate::process::tracee;
use crate::trace::{Place, Schedule};

/// How long the holder may sleep in one call. A slow disk or reader must seldom count, since the run then does not repeat.
const LONGEST_SLEEP: Duration = Duration::from_millis(90);
const STOPPING_NAPS: (u32, Duration) = (1000, Duration::from_micros(100));

pub fn is_taken(shared: &Shared) -> bool {
    shared.hunt.plan().strategy != Strategy::Parallel
}

/// Prepares for a run. No thread of the last may be left.
#[allow(unsafe_code)]
pub fn begin(shared: &Shared, plan: Plan, script: &[Stint]) {
    // SAFETY: no run is under way, and a server only reads the plan once it is told to go.
    unsafe { shared.hunt.begin(plan) };
    shared.turn.begin(plan.timing, script, read(libc::CLOCK_MONOTONIC), read(libc::CLOCK_REALTIME));
}

/// The schedule of the run that has just ended, if it had one.
pub fn schedule(shared: &Shared, stall_stacks: Vec<Vec<Place>>) -> Option<Schedule> {
    let (turn, plan) = (&shared.turn, shared.hunt.plan());
    turn.abandon_stint();
    for member in turn.members() {
        turn.end_stall(member);
        member.free();
    }
    is_taken(shared).then(|| Schedule {
        seed: plan.seed,
        layout_seed: plan.layout_seed,
        has_real_clock: plan.timing.is_real,
        max_stall: plan.timing.max_stall,
        duration: turn.time.now.get(),
        skipped: turn.time.skipped.get(),
        outside: Some(String::from_utf8_lossy(turn.outside.get().bytes()).into_owned()).filter(|text| !text.is_empty()),
        stints: turn.stints.iter().collect(),
        stall_stacks,
    })
}

fn wake(member: &Member) {
    member.waker.fetch_add(1, SeqCst);
    wake_all(&member.waker);
}

/// Has the holder look at the news, or else some member pick the turn up.
fn rouse(turn: &Turn) {
    let anyone = || turn.members().iter().find(|member| member.is_reachable());
    turn.member(turn.holder.load(SeqCst)).or_else(anyone).into_iter().for_each(wake);
}

/// Sets `flag` for the members, and lets go of whoever is waiting for their answer.
fn mark<'a>(turn: &Turn, members: impl Iterator<Item = &'a Member>, flag: impl Fn(&Member)) {
    for member in members {
        turn.has_news.store(true, SeqCst);
        flag(member);
        if member.question.swap(0, SeqCst) != 0 {
            wake_all(&member.question);
        }
    }
}

/// The threads of process `pid` are gone, but for the member that has called `exec`, if any.
pub fn note_end(turn: &Turn, pid: u32, survivor: u32) {
    // Its call is over. What it waits for while the new program starts is ditto, which is no reason to take its turn.
    if let Some(survivor) = turn.member(survivor) {
        let _ = survivor.call.compare_exchange(call::BLOCKING, call::NONE, SeqCst, SeqCst);
    }
    let gone: Vec<_> =
        turn.members().iter().filter(|member| member.is_of(pid) && member.number.get() != survivor).collect();
    mark(turn, gone.iter().copied(), |member| member.is_gone.store(true, SeqCst));
    // Marking a member can free it at once, and its place can go to a new holder.
    if turn.member(turn.holder.load(SeqCst)).is_some_and(|holder| holder.is_gone.load(SeqCst)) {
        turn.holder.store(VACANT, SeqCst);
    }
    turn.has_news.fetch_or(!gone.is_empty(), SeqCst);
    rouse(turn);
}

pub fn note_stopped(turn: &Turn, pid: u32, is_stopped: bool) {
    let changed =
        || turn.members().iter().filter(|member| member.is_of(pid) && member.is_stopped.load(SeqCst) != is_stopped);
    if changed().next().is_none() {
        return;
    }
    // The parent hears of a stop only once every thread has stopped, which they do by themselves.
    let is_running = |member: &Member| !tracee::is_stopped(member.tid.load(SeqCst));
    for _ in (0..STOPPING_NAPS.0).take_while(|_| is_stopped && changed().any(is_running)) {
        std::thread::sleep(STOPPING_NAPS.1);
    }
    turn.has_surprise.store(true, SeqCst);
    mark(turn, changed(), |member| member.is_stopped.store(is_stopped, SeqCst));
    if let Some(holder) = turn.member(turn.holder.load(SeqCst)).filter(|holder| is_stopped && holder.is_of(pid)) {
        let _ = evict(turn, holder, call::BRIEF) || evict(turn, holder, call::BLOCKING);
    }
    rouse(turn);
}

/// Takes the turn, if its holder is still in a call of this kind. The caller has to pass it on.
fn evict(turn: &Turn, holder: &Member, kind: u32) -> bool {
    let is_evicted = holder.call.compare_exchange(kind, call::EVICTED, SeqCst, SeqCst).is_ok();
    if is_evicted {
        turn.holder.store(VACANT, SeqCst);
    }
    is_evicted
}

/// Watches for a turn that does not move.
#[derive(Default)]
pub struct Keeper {
    /// The holder and its clock at the last look, and since when they have been so.
    seen: Option<((u32, u64), Instant)>,
}

impl Keeper {
    pub fn look(&mut self, shared: &Shared) {
        let (turn, number) = (&shared.turn, shared.turn.holder.load(SeqCst));
        let holder = turn.member(number);
        let record = holder.map(|holder| shared.record(holder.record.load(SeqCst) as usize));
        let state = (number, record.map_or(0, |record| record.clock.load(SeqCst)));
        let call = holder.filter(|holder| holder.call.load(SeqCst) == call::BLOCKING).and_then(sleeping_call);
        // On a loaded machine a holder can stand still for long without being asleep. That time must not count.
        if holder.is_some() && call.is_none() {
            self.seen = None;
            return;
        }
        let since = self.seen.filter(|&(before, _)| before == state).map_or_else(Instant::now, |(_, since)| since);
        self.seen = Some((state, since));
        if since.elapsed() < LONGEST_SLEEP {
            return;
        }
        let has_taken = match holder {
            Some(holder) => {
                let is_evicted = holder.call.compare_exchange(call::BLOCKING, call::EVICTED, SeqCst, SeqCst).is_ok();
                if is_evicted && turn.outside.get().bytes().is_empty() {
                    turn.outside.set(Text::new(format_args!("{}, which blocked in Linux", call.unwrap_or_default())));
                }
                is_evicted
            }
            None => turn.holder.compare_exchange(VACANT, TRACER, SeqCst, SeqCst).is_ok(),
        };
        if has_taken {
            pass_time(turn, since.elapsed());
            self.seen = Some(((VACANT, 0), Instant::now()));
            turn.holder.store(VACANT, SeqCst);
            turn.members().iter().for_each(wake);
        }
    }
}

/// The name of the call that the member's thread is asleep in.
fn sleeping_call(member: &Member) -> Option<&'static str> {
    let folder = format!("/proc/{}/task/{}", member.pid.load(Relaxed), member.tid.load(Relaxed));
    let status = fs::read(format!("{folder}/stat")).ok()?;
    // The state follows the name, which may hold anything.
    status.rsplit(|&byte| byte == b')').next().filter(|rest| rest.starts_with(b" S"))?;
    let number =
        fs::read_to_string(format!("{folder}/syscall")).ok().and_then(|text| text.split(' ').next()?.parse().ok());
    Some(number.and_then(ditto_format::syscalls::name).unwrap_or("a system call"))
}

/// Moves the clock while no thread is there to, since a timer may be what ends the call.
fn pass_time(turn: &Turn, time: Duration) {
    let real_now = || read(libc::CLOCK_MONOTONIC) - turn.time.real_start.get();
    let now = if turn.time.timing.get().is_real { real_now() } else { turn.time.now.get().after(time.into()) };
    turn.time.now.set(now);
    let can_be_asked = |pid| turn.members().iter().any(|member| member.is_of(pid) && member.is_reachable());
    for cell in
        turn.timers.cells().iter().filter(|cell| cell.get().deadline() <= now && !can_be_asked(cell.get().owner))
    {
        let mut timer = cell.get();
        timer.expire(now);
        cell.set(timer);
        tracee::signal(timer.owner, timer.signal.into());
    }
}

#[allow(unsafe_code)]
fn read(clock: libc::clockid_t) -> Nanos {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the call writes only `time`.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32).into()
}

#[cfg(test)]
#[allow(unsafe_code)]
mod tests {
    use ditto_format::shared::turn::{State, Timing};

    use super::*;

    #[test]
    fn a_thread_that_has_started_a_program_keeps_the_turn() {
        // SAFETY: all zeros is a turn that has not begun.
        let turn: Box<Turn> = unsafe { Box::new_zeroed().assume_init() };
        turn.begin(Timing::default(), &[], Nanos(0), Nanos(0));
        let [caller, sibling] = [(); 2].map(|()| {
            let member = turn.admit();
            member.set_state(State::Runnable);
            member.pid.store(7, SeqCst);
            member
        });
        turn.holder.store(caller.number.get(), SeqCst);
        caller.call.store(call::BLOCKING, SeqCst);

        note_end(&turn, 7, caller.number.get());
        assert!(!evict(&turn, caller, call::BLOCKING));
        assert_eq!(turn.holder.load(SeqCst), caller.number.get());
        assert!(caller.can_run() && !sibling.can_run());
    }
}
