//! Passes the one turn of a scheduled run from thread to thread, over all processes.
//!
//! Only the holder runs the program, and it never blocks in the kernel while another thread could unblock it. It waits
//! here instead, and hands the turn to whom `choice` names. After each call that may have changed something, the holder
//! *asks* the waiting members in turn whether their wait is over. A thread takes a pending signal before it can answer,
//! and one that has been killed never does. So once all have answered or gone, the call has had all its effects, and
//! who can run next does not depend on the kernel's timing.
//!
//! A process that ends takes the turn with it. The tracer then leaves it vacant, and any member may pick it up to choose
//! the next. `clock` keeps the time, which jumps to the next deadline when nobody can run.

mod choice;
pub mod clock;
pub mod futexes;
mod nearness;
#[cfg(test)]
mod tests;
pub mod timers;

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};

use ditto_format::shared::activity;
use ditto_format::shared::turn::{Ending, Member, Moment, State, Stint, Turn, VACANT, call, change};
use ditto_format::{Instructions, Nanos, Position, ThreadId};
use linux_raw_sys::general as linux;

use super::PERIOD;
use crate::host::inbox::Inbox;
use crate::host::sys::{self, Scope};
use crate::host::tracer::{self, Line, shared};
use crate::machine::signals;
use crate::random::mix;
use choice::Idle;
pub use choice::SLACK;

/// The first and the longest of the naps between two looks at the outside.
const NAPS: (Nanos, Nanos) = (Nanos::from_micros(100), Nanos::from_millis(5));
/// How often those who wait for the outside look there while others run.
const OUTSIDE_PERIOD: Nanos = Nanos::from_millis(1);

const LONGEST_SITTING: Nanos = Nanos::from_millis(20);

static IS_ON: AtomicBool = AtomicBool::new(false);

/// Says whether a blocked member's wait is over, given what has changed.
pub type Probe<'a> = &'a mut dyn FnMut(u32) -> bool;

/// Whether the threads of this process take turns.
#[inline]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

pub fn set_on(is_on: bool) {
    IS_ON.store(is_on, Relaxed);
}

#[inline]
pub fn turn() -> &'static Turn {
    &shared().turn
}

/// The member for the thread that the tracer has just started at `line`: the run's first, or one that has called `exec`.
pub fn adopt(line: Line, thread: ThreadId) -> &'static Member {
    let member = turn().member(line.record.member.load(SeqCst)).unwrap_or_else(|| {
        let member = turn().admit();
        member.name.set(1);
        member.set_state(State::Runnable);
        turn().holder.store(member.number.get(), SeqCst);
        turn().runner.set(member.number.get());
        member
    });
    bind(member, line, thread);
    identify(member, sys::pid(), sys::tid());
    // The tracer may have taken the turn from an `exec` that slept.
    leave_kernel(member);
    member
}

/// Ends what an `exec` ends. The member that has called it must have the turn.
pub fn note_exec(member: &Member) {
    release_lender(member);
    timers::forget_at_exec(sys::pid());
}

/// Returns whether the member still has the turn after a real call.
#[inline]
fn leave_kernel(member: &Member) -> bool {
    let was_evicted = member.call.swap(call::NONE, SeqCst) == call::EVICTED;
    if was_evicted {
        turn().has_surprise.store(true, SeqCst);
        bring_news();
    }
    !was_evicted
}

/// The member for a thread or process that `parent` is about to start. It can run from now on.
pub fn admit(parent: &Member, line: Line, thread: ThreadId) -> &'static Member {
    let member = turn().admit();
    member.name.set(mix([parent.name.get(), parent.children.replace(parent.children.get() + 1)]));
    bind(member, line, thread);
    choice::make_runnable(turn(), member);
    member
}

fn bind(member: &Member, line: Line, thread: ThreadId) {
    member.thread.set(thread);
    member.record.store(line.index as u32, SeqCst);
    line.record.member.store(member.number.get(), SeqCst);
}

pub fn identify(member: &Member, pid: u32, tid: u32) {
    member.tid.store(tid, SeqCst);
    member.pid.store(pid, SeqCst);
}

fn wake(member: &Member) {
    member.waker.fetch_add(1, SeqCst);
    sys::futex_wake(&member.waker, 1, Scope::Shared);
}

fn make_runnable(member: &Member) {
    shared().record(member.record.load(Relaxed) as usize).activity.store(activity::HALTED, Relaxed);
    choice::make_runnable(turn(), member);
}

fn release_lender(member: &Member) {
    turn()
        .member(member.lender.replace(0))
        .into_iter()
        .filter(|lender| lender.state() == State::Lending)
        .for_each(make_runnable);
}

fn grant(member: &Member) {
    turn().runner.set(member.number.get());
    turn().holder.store(member.number.get(), SeqCst);
}

/// Tells the holder of something that it has not caused.
fn bring_news() {
    turn().has_news.store(true, SeqCst);
    turn().member(turn().holder.load(SeqCst)).into_iter().for_each(wake);
}

/// Frees the members that the tracer has seen go, and says whether there were any.
fn sweep() -> bool {
    let (turn, mut any) = (turn(), false);
    for member in turn.members().iter().filter(|member| member.is_gone.load(SeqCst) && member.state() != State::Free) {
        if turn.runner.get() == member.number.get() {
            turn.abandon_stint();
        }
        retire(member);
        any = true;
    }
    any
}

/// Frees a member, and leaves what belongs to its process to another thread of that.
fn retire(member: &Member) {
    let pid = member.pid.load(SeqCst);
    turn().end_stall(member);
    release_lender(member);
    turn()
        .members()
        .iter()
        .filter(|child| child.lender.get() == member.number.get())
        .for_each(|child| child.lender.set(0));
    member.free();
    match turn().members().iter().find(|other| other.is_of(pid)) {
        Some(heir) => heir.inherited_cpu.set(heir.inherited_cpu.get() + member.inherited_cpu.get() + member.cpu.get()),
        None => turn().timers.retain(|timer| timer.owner != pid),
    }
}

/// One thread's way to the turn.
pub struct Player {
    pub member: &'static Member,
    inbox: &'static Inbox,
    /// Where the thread stood at its last call, and when the clock was last moved.
    anchor: Position,
    charged: Position,
    /// Where the clock has to be moved next, if no call comes first.
    next_tick: Position,
    /// Work done since the last `Point::Period`.
    work: Instructions,
    next_look_outside: Nanos,
}

impl Player {
    pub fn new(member: &'static Member, inbox: &'static Inbox, position: Position) -> Self {
        let (next_tick, work, next_look_outside) = (position + PERIOD, Instructions(0), Nanos(0));
        Self { member, inbox, anchor: position, charged: position, next_tick, work, next_look_outside }
    }

    /// The same thread as `member` of another run, for the child of a hunt's server.
    pub fn continued_as(&self, member: &'static Member) -> Self {
        Self { member, ..*self }
    }

    pub fn moment(&self, position: Position) -> Moment {
        Moment { calls: self.member.calls.get(), since: position - self.anchor }
    }

    /// Where translated code has to stop at the latest: for the clock, or because the script says so.
    pub fn limit(&self) -> Position {
        let is_next = |stint: &Stint| stint.ending != Ending::Blocked && stint.moment.calls == self.member.calls.get();
        let scripted =
            turn().scripted().filter(is_next).map(|stint| Position(self.anchor.0.saturating_add(stint.moment.since.0)));
        scripted.unwrap_or(Position::NEVER).min(self.next_tick)
    }

    /// Whether a period's worth of work has been done since this last said so.
    pub fn ends_period(&mut self, position: Position) -> bool {
        if position >= self.next_tick {
            self.tick(position, Instructions(0));
        }
        self.work >= PERIOD && {
            self.work -= PERIOD;
            true
        }
    }

    /// Notes that the thread begins a call, which is worth `cost`.
    pub fn count_call(&mut self, position: Position, cost: Instructions) {
        self.member.calls.set(self.member.calls.get() + 1);
        self.anchor = position;
        self.tick(position, cost);
    }

    /// Moves the clock, and ends the waits that are due. It happens only where the program decides, however that has
    /// been translated, so that a stored schedule gives the same times again.
    pub fn tick(&mut self, position: Position, cost: Instructions) {
        self.next_tick = position + PERIOD;
        self.charge(position, cost);
        self.catch_up(&mut |_| false);
        if clock::now() >= self.next_look_outside {
            self.next_look_outside = clock::now().after(OUTSIDE_PERIOD);
            self.announce(change::OUTSIDE, &mut |_| false);
        }
    }

    fn charge(&mut self, position: Position, cost: Instructions) {
        let work = position - core::mem::replace(&mut self.charged, position) + cost;
        self.work += work;
        clock::charge(turn(), self.member, work);
    }

    /// News of what the holder knows already changes nothing, since it comes at no fixed point.
    fn take_news(&self, probe: Probe) {
        let turn = turn();
        if turn.has_news.load(Relaxed) && turn.has_news.swap(false, SeqCst) {
            let is_signalled = |member: &&Member| member.state() == State::Blocked && member.is_signalled.load(SeqCst);
            turn.members().iter().filter(is_signalled).for_each(make_runnable);
            if sweep() | turn.has_surprise.swap(false, SeqCst) {
                self.announce(change::ANYTHING, probe);
            }
        }
    }

    /// Takes in the news, and all that the clock has made due.
    fn catch_up(&self, probe: Probe) {
        let turn = turn();
        self.take_news(probe);
        if clock::now() >= turn.time.next_deadline.get() {
            choice::due(turn).for_each(make_runnable);
            timers::due_owners().into_iter().for_each(|owner| self.have_timers_fired(owner, probe));
            turn.time.next_deadline.set(choice::next_deadline(turn));
            if clock::now() >= choice::time_limit(turn) && !turn.is_out_of_time.swap(true, SeqCst) {
                tracer::ring();
            }
        }
        if timers::fire_for_cpu(self.member) {
            self.announce(change::SIGNALS, probe);
        }
    }

    fn have_timers_fired(&self, owner: u32, probe: Probe) {
        let mut members = [self.member].into_iter().chain(turn().members());
        if let Some(member) = members.find(|member| member.is_of(owner) && member.is_reachable()) {
            self.ask(member, change::TIMER, probe);
        }
        timers::fire_from_afar(owner);
        self.announce(change::SIGNALS, probe);
    }

    /// Lets every member that `changes` may concern see them.
    pub fn announce(&self, mut changes: u32, probe: Probe) {
        loop {
            for member in turn().members().iter().filter(|member| choice::is_concerned(member, changes)) {
                self.ask(member, changes, probe);
            }
            if changes & change::SIGNALS == 0 || !sweep() {
                return;
            }
            changes = change::ANYTHING;
        }
    }

    fn ask(&self, member: &Member, changes: u32, probe: Probe) {
        if core::ptr::eq(member, self.member) {
            return self.answer(changes, probe);
        }
        nearness::draw(member);
        member.question.store(changes, SeqCst);
        wake(member);
        // The tracer withdraws the question when the member is gone or has stopped.
        while member.question.load(SeqCst) != 0 && member.is_reachable() {
            sys::futex_wait(&member.question, changes, Scope::Shared, None);
        }
        member.question.store(0, SeqCst);
        nearness::release(self.member);
    }

    fn answer(&self, changes: u32, probe: Probe) {
        let me = self.member;
        if changes & change::TIMER != 0 {
            timers::fire_due(me);
        }
        let may_be_over = changes & me.interests.get() != 0 || me.waits_for_outside.get();
        if me.state() == State::Blocked && (self.inbox.needs_attention() || may_be_over && probe(changes)) {
            make_runnable(me);
        }
    }

    /// Whether another thread would be chosen now.
    pub fn is_outranked(&self) -> bool {
        choice::next(turn()).is_some_and(|next| !core::ptr::eq(next, self.member))
    }

    pub fn has_rival(&self) -> bool {
        turn().members().iter().any(|other| other.can_run() && !core::ptr::eq(other, self.member))
    }

    /// Ends the thread's stint in `state`, until `until` or for so long a stall. Returns when it has the turn again.
    pub fn pass(&mut self, position: Position, state: State, until: Nanos, probe: Probe) {
        let ending = match state {
            State::Runnable => Ending::Preempted,
            State::Stalled => Ending::Stalled,
            _ => Ending::Blocked,
        };
        self.end_stint(position, ending);
        self.member.runnable_since.set(clock::now());
        self.member.is_signalled.store(false, SeqCst);
        self.member.set_state(state);
        set_deadline(self.member, if state == State::Stalled { clock::now().after(until) } else { until });
        self.hand_on(probe);
    }

    fn end_stint(&mut self, position: Position, ending: Ending) {
        self.charge(position, Instructions(0));
        turn().end_stint(ending, self.moment(position));
    }

    fn hand_on(&self, probe: Probe) {
        loop {
            let next = self.choose(probe);
            if core::ptr::eq(next, self.member) {
                return grant(next);
            }
            nearness::draw(next);
            grant(next);
            wake(next);
            if self.wait(probe) {
                return;
            }
        }
    }

    /// Returns when the thread has the turn. It may not have had it before.
    pub fn await_turn(&self) {
        if !self.wait(&mut |_| false) {
            self.hand_on(&mut |_| false);
        }
    }

    /// Answers questions until the turn comes, or else until it is vacant and this thread has picked it up.
    fn wait(&self, probe: Probe) -> bool {
        let (turn, me, mut has_told) = (turn(), self.member, false);
        loop {
            let seen = me.waker.load(SeqCst);
            if turn.holder.load(SeqCst) == me.number.get() {
                nearness::release(me);
                return true;
            }
            if turn.holder.compare_exchange(VACANT, me.number.get(), SeqCst, SeqCst).is_ok() {
                // Whoever had the turn has ended, or has been evicted.
                turn.abandon_stint();
                turn.has_surprise.store(true, SeqCst);
                turn.has_news.store(true, SeqCst);
                return false;
            }
            let changes = me.question.load(SeqCst);
            if changes != 0 {
                nearness::release(me);
                self.answer(changes, probe);
                turn.member(turn.holder.load(SeqCst)).into_iter().for_each(nearness::draw);
                me.question.store(0, SeqCst);
                sys::futex_wake(&me.question, 1, Scope::Shared);
            } else if !has_told && self.inbox.needs_attention() && me.state() == State::Blocked {
                has_told = true;
                me.is_signalled.store(true, SeqCst);
                bring_news();
            }
            self.sleep(seen, Nanos::NEVER, has_told);
        }
    }

    /// Sleeps until the member is woken, for at most `limit`. A signal ends that too, unless it `is_known`.
    #[allow(unsafe_code)]
    fn sleep(&self, seen: u32, limit: Nanos, is_known: bool) {
        let time = [limit.0 / Nanos::SECOND.0, limit.0 % Nanos::SECOND.0];
        let time = if limit == Nanos::NEVER { 0 } else { sys::address(&time) };
        let arguments = [sys::address(&self.member.waker), linux::FUTEX_WAIT.into(), seen.into(), time, 0, 0];
        // SAFETY: the kernel only reads the word and the time.
        unsafe {
            match is_known || self.member.state() != State::Blocked {
                true => _ = sys::call(linux::__NR_futex, arguments),
                false => _ = signals::call(self.inbox, linux::__NR_futex, arguments),
            }
        }
    }

    /// The member to run next. Lets time pass until there is one.
    fn choose(&self, probe: Probe) -> &'static Member {
        let (turn, mut nap) = (turn(), NAPS.0);
        // Deadlines count only at a tick, and at a switch the thread's place may be no tick.
        self.take_news(probe);
        if let Some(next) = choice::next(turn) {
            return next;
        }
        loop {
            let seen = self.member.waker.load(SeqCst);
            self.answer(0, &mut |_| false);
            self.catch_up(probe);
            if let Some(next) = choice::next(turn) {
                turn.is_stuck.store(false, SeqCst);
                return next;
            }
            // Time must not jump past something that a call has done unforeseen.
            if turn.is_unsettled.replace(false) {
                self.announce(change::ANYTHING & !change::SIGNALS, probe);
                continue;
            }
            let idle = choice::idle(turn, clock::is_data_in_flight(turn));
            turn.is_stuck.fetch_and(matches!(idle, Idle::Stuck), SeqCst);
            match idle {
                Idle::Release(member) => make_runnable(member),
                Idle::Until(time) if clock::skip_to(turn, time) => {}
                Idle::Until(time) => self.sit(seen, time, probe),
                Idle::Outside(time) => {
                    clock::sit_until(turn, time.min(clock::now().after(nap)), |limit| self.sleep(seen, limit, false));
                    nap = (nap + nap / 4).min(NAPS.1);
                    self.announce(change::ANYTHING & !change::SIGNALS, probe);
                }
                Idle::Stuck => {
                    // A signal that no call was seen to send, such as `SIGIO`, may be on its way.
                    self.announce(change::ROLL_CALL, probe);
                    if choice::next(turn).is_none() && !turn.has_news.load(SeqCst) {
                        turn.is_stuck.store(!turn.is_out_of_time.load(SeqCst), SeqCst);
                        tracer::ring();
                        self.sit(seen, Nanos::NEVER, probe);
                    }
                }
            }
        }
    }

    /// Waits in real time for `time`, or for a while. A blocked signal from outside wakes nobody, so it is looked for.
    fn sit(&self, seen: u32, time: Nanos, probe: Probe) {
        let is_near = time - clock::now() < LONGEST_SITTING * 2;
        clock::sit_until(turn(), if is_near { time } else { clock::now() + LONGEST_SITTING }, |limit| {
            self.sleep(seen, limit, false)
        });
        self.announce(change::OUTSIDE, probe);
    }

    /// Gives the turn straight to the child of a `vfork`, which `start` starts and waits for.
    pub fn lend(&mut self, position: Position, child: &Member, start: impl FnOnce() -> i64) -> i64 {
        self.end_stint(position, Ending::Blocked);
        self.member.set_state(State::Lending);
        child.lender.set(self.member.number.get());
        grant(child);
        let result = start();
        if sys::failed(result) {
            retire(child);
            grant(self.member);
        }
        self.await_turn();
        result
    }

    /// Gives the turn up for good, as a thread that ends while its process goes on.
    pub fn leave(mut self, position: Position) {
        self.end_stint(position, Ending::Blocked);
        retire(self.member);
        match choice::next(turn()) {
            Some(next) => {
                nearness::draw(next);
                grant(next);
            }
            None => turn().holder.store(VACANT, SeqCst),
        }
        let is_reachable = |member: &&Member| member.is_reachable();
        turn()
            .member(turn().holder.load(SeqCst))
            .or_else(|| turn().members().iter().find(is_reachable))
            .into_iter()
            .for_each(wake);
    }

    /// Says that the holder is about to make a real call of this `kind`.
    #[inline]
    pub fn enter_kernel(&self, kind: u32) {
        self.member.call.store(kind, SeqCst);
    }

    /// Returns whether the thread still has the turn. If not, it has to `await_turn`.
    #[inline]
    pub fn leave_kernel(&self) -> bool {
        leave_kernel(self.member)
    }
}

/// Sets when the wait of a member ends.
pub fn set_deadline(member: &Member, until: Nanos) {
    member.until.set(until);
    clock::expect(until);
}
