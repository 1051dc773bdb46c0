//! `poll`, `select`, `epoll_wait` and their kin: tried with no time to wait.

use alloc::vec::Vec;

use ditto_format::Nanos;
use ditto_format::syscalls::Arguments;
use linux_raw_sys::errno::EINTR;
use linux_raw_sys::general as linux;

use super::put;
use super::waiting::{self, Awaited, Unfinished, Waiting, Watched, parts};
use crate::host::guest;
use crate::host::sys::error;
use crate::kernel::{Outcome, relay};
use crate::schedule::turn::clock;
use crate::task::Task;

/// Linux looks at no more descriptors than a process can have open.
const MAX_DESCRIPTORS: u64 = 1 << 20;

pub fn call(task: &mut Task, number: u32, arguments: Arguments) -> Option<Outcome> {
    let [first, second, third, fourth, fifth, sixth] = arguments;
    // `select` clears what is not ready, so each try starts from these words.
    let mut words = Vec::new();
    let (watched, mask_at, rest) = match number {
        linux::__NR_poll => (poll_set(first, second)?, 0, None),
        linux::__NR_ppoll => (poll_set(first, second)?, fourth, Some((third, 1))),
        linux::__NR_select => (select_sets(arguments, &mut words)?, 0, Some((fifth, 1000))),
        linux::__NR_pselect6 => {
            (select_sets(arguments, &mut words)?, guest::read_staged::<u64>(sixth).unwrap_or(0), Some((fifth, 1)))
        }
        linux::__NR_epoll_wait => ([Watched::new(first, linux::POLLIN)].into(), 0, None),
        linux::__NR_epoll_pwait | linux::__NR_epoll_pwait2 => {
            ([Watched::new(first, linux::POLLIN)].into(), fifth, None)
        }
        _ => return None,
    };
    let deadline = waiting::deadline(task, number, &arguments)?;
    let mut waiting = Waiting { deadline, awaited: Awaited::Descriptors(watched), mask: guest::read_staged(mask_at) };
    let outcome = waiting.until(task, |task| {
        words.iter().for_each(|(address, word)| _ = put(*address, word));
        let mut zero = [0; 2];
        let try_once = || relay::call(task, number, waiting::without_waiting(number, arguments, &mut zero));
        task.inbox().ignoring_attention(try_once).ok().filter(|&result| result != 0)
    });
    if let Some((address, scale)) = rest.filter(|_| deadline != Nanos::NEVER) {
        // The time may lie in memory that cannot be written, and then it has not been staged.
        put_if_staged(address, parts(deadline - clock::now(), scale));
    }
    Some(Ok(match outcome {
        Ok(result) => result,
        Err(Unfinished::TimedOut) => 0,
        Err(Unfinished::Signalled) => {
            words.iter().for_each(|(address, word)| _ = put(*address, word));
            error(EINTR)
        }
    }))
}

fn put_if_staged(address: u64, time: [u64; 2]) {
    if ditto_format::layout::is_reserved(&(address..address.saturating_add(1))) {
        put(address, &time);
    }
}

fn poll_set(address: u64, count: u64) -> Option<Vec<Watched>> {
    let count = Some(u64::from(count as u32)).filter(|&count| count <= MAX_DESCRIPTORS)?;
    (0..count).map(|index| guest::read_staged(address.wrapping_add(8 * index))).collect()
}

fn select_sets([count, sets @ .., _, _]: Arguments, words: &mut Vec<(u64, u64)>) -> Option<Vec<Watched>> {
    let (count, mut watched) = (u64::try_from(count as i32).ok()?.min(MAX_DESCRIPTORS), Vec::new());
    for (set, events) in
        sets.into_iter().zip([linux::POLLIN, linux::POLLOUT, linux::POLLPRI]).filter(|&(set, _)| set != 0)
    {
        for index in 0..count.div_ceil(64) {
            let word: u64 = guest::read_staged(set.wrapping_add(8 * index))?;
            words.extend((word != 0).then_some((set + 8 * index, word)));
            let members = (0..64).filter(|bit| word >> bit & 1 == 1).map(|bit| 64 * index + bit);
            watched.extend(
                members.filter(|&descriptor| descriptor < count).map(|descriptor| Watched::new(descriptor, events)),
            );
        }
    }
    Some(watched)
}
