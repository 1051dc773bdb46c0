//! Has a member wake on the CPU of the thread that is about to wait for it.
//!
//! Linux would pick an idle CPU, and waking that takes several times as long as the switch itself. So the waker narrows the
//! member's affinity, and the member widens it again before any program code runs. No thread ever sees the difference.

use core::sync::atomic::Ordering::Relaxed;

use ditto_format::shared::turn::Member;

use crate::host::cpus::{self, Cpus};
use crate::host::tracer::settings;

/// To be called before `member` is given the turn or a question.
pub fn draw(member: &Member) {
    let tid = member.tid.load(Relaxed);
    if settings().one_cpu || tid == 0 || member.is_drawn.get() {
        return;
    }
    if let Some((own, cpu)) = Cpus::allowed(tid).zip(cpus::current())
        && own.only(cpu).is_some_and(|only| only.allow(tid))
    {
        member.own_cpus.set(own.0);
        member.is_drawn.set(true);
    }
}

pub fn release(caller: &Member) {
    if caller.is_drawn.replace(false) {
        Cpus(caller.own_cpus.get()).allow(0);
    }
}
