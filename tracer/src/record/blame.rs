//! Tells a crash of the program from one of the engine.
//!
//! The engine catches every fault, and reports its own. But one that it cannot catch, as in its signal handler, kills the
//! process just as the program's would. So the engine announces each death that is the program's.

use std::sync::atomic::Ordering::SeqCst;

use ditto_format::shared::{Birth, KICK, Shared, ThreadRecord};

use crate::error::Error;
use crate::process::tracee::Stopped;
use crate::trace::Outcome;

const FAULTS: [i32; 5] = [libc::SIGILL, libc::SIGTRAP, libc::SIGBUS, libc::SIGFPE, libc::SIGSEGV];

fn records_of(shared: &Shared, pid: u32) -> impl Iterator<Item = &ThreadRecord> {
    shared.used_records().iter().filter(move |record| record.identity().is_some_and(|thread| thread.pid == pid))
}

/// A signal that somebody sends can end a new program before the engine has installed its handler. Returns the signal
/// to deliver, which is none for a kick that was meant for the program before.
pub fn note_signal(shared: &Shared, tracee: &Stopped, signal: i32) -> i32 {
    let is_starting = |record: &&ThreadRecord| {
        record.identity().is_some_and(|thread| thread.birth == Birth::Exec) && record.clock.load(SeqCst) == 0
    };
    let starting = FAULTS.contains(&signal).then(|| records_of(shared, tracee.id()).find(is_starting)).flatten();
    match starting.map(|record| (record, tracee.signal_code())) {
        Some((_, Ok(KICK))) => return 0,
        Some((record, Ok(..=0))) => record.expects_death.store(true, SeqCst),
        _ => {}
    }
    signal
}

/// Fails if the engine has crashed in the process. Its logs must not have been closed yet.
pub fn check_death(shared: &Shared, pid: u32, outcome: Outcome) -> Result<(), Error> {
    let mut records = records_of(shared, pid).peekable();
    match outcome {
        Outcome::Signalled(signal)
            if FAULTS.contains(&signal.into())
                && records.peek().is_some()
                && !records.any(|record| record.expects_death.load(SeqCst)) =>
        {
            Err(Error::Engine(format!("internal error: the engine died of signal {signal} in process {pid}")))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use ditto_format::shared::{Identity, Settings};

    use super::*;
    use crate::process::segment::Segment;

    #[test]
    fn only_an_unannounced_fault_is_the_engines() {
        let segment = Segment::new(Settings::default()).unwrap();
        let record = segment.record(segment.claim_record().unwrap());
        record.introduce(Identity { pid: 7, tid: 7, ..Identity::default() });
        let is_blamed = |pid, signal: i32| check_death(&segment, pid, Outcome::Signalled(signal as u8)).is_err();
        assert!(is_blamed(7, libc::SIGBUS) && !is_blamed(7, libc::SIGKILL) && !is_blamed(8, libc::SIGBUS));
        record.expects_death.store(true, SeqCst);
        assert!(!is_blamed(7, libc::SIGBUS));
    }
}
