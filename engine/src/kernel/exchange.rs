//! Orders the sends and receives of one channel against each other, but neither kind among itself.

use ditto_format::log::Stamp;
use ditto_format::{Clock, ThreadId};

/// With more threads in a round, one has to follow another.
const MEMBERS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Send,
    Receive,
    /// Has a round to itself.
    Barrier,
}

/// Calls of one kind with no other between them: the latest of each thread.
#[derive(Clone, Copy)]
struct Round {
    count: usize,
    stamps: [Stamp; MEMBERS],
}

/// Every call follows the whole round before its own, and through that all earlier ones.
pub struct Exchange {
    kind: Kind,
    /// Which of `rounds` is going on.
    current: bool,
    rounds: [Round; 2],
}

impl Exchange {
    pub const UNUSED: Self = {
        let never = Stamp { thread: ThreadId(0), clock: Clock(0) };
        Self { kind: Kind::Barrier, current: false, rounds: [Round { count: 0, stamps: [never; _] }; 2] }
    };

    /// Gives `follow` what a call by `thread` has to come after, and returns the place for the call's own stamp.
    #[inline(always)]
    pub fn join(&mut self, kind: Kind, thread: ThreadId, mut follow: impl FnMut(Stamp)) -> &mut Stamp {
        if core::mem::replace(&mut self.kind, kind) != kind || kind == Kind::Barrier {
            self.current = !self.current;
            self.rounds[usize::from(self.current)].count = 0;
        }
        let before = &self.rounds[usize::from(!self.current)];
        before.stamps.iter().take(before.count).for_each(|&stamp| follow(stamp));
        let Round { count, stamps } = &mut self.rounds[usize::from(self.current)];
        let index = stamps.iter().take(*count).position(|stamp| stamp.thread == thread).unwrap_or_else(|| {
            if *count < MEMBERS {
                *count += 1;
                return *count - 1;
            }
            // Whoever follows this call then follows the one that it replaces.
            let index = thread.0 as usize % MEMBERS;
            follow(stamps[index]);
            index
        });
        &mut stamps[index]
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::random::Random;

    /// For each call, the earlier ones that it comes after.
    fn pasts(calls: &[(u32, Kind)]) -> Vec<BTreeSet<usize>> {
        let (mut exchange, mut pasts) = (Exchange::UNUSED, Vec::<BTreeSet<usize>>::new());
        for (index, &(thread, kind)) in calls.iter().enumerate() {
            let mut followed = Vec::from_iter(calls[..index].iter().rposition(|call| call.0 == thread));
            let place = exchange.join(kind, ThreadId(thread), |stamp| followed.push(stamp.clock.0 as usize));
            *place = Stamp { thread: ThreadId(thread), clock: Clock(index as u64) };
            pasts.push(followed.iter().flat_map(|&call| pasts[call].iter().copied().chain([call])).collect());
        }
        pasts
    }

    #[test]
    fn calls_of_different_kinds_keep_their_order() {
        let (mut random, mut kind) = (Random::new(1), Kind::Send);
        let calls = [(); 400].map(|()| {
            if random.one_in(6) {
                kind = [Kind::Send, Kind::Receive, Kind::Barrier][random.below(3) as usize];
            }
            (1 + random.below(9) as u32, kind)
        });
        for (later, past) in pasts(&calls).iter().enumerate() {
            let conflicts = |&earlier: &usize| calls[earlier].1 != calls[later].1 || calls[later].1 == Kind::Barrier;
            assert!((0..later).filter(conflicts).all(|earlier| past.contains(&earlier)), "call {later}");
        }
    }

    #[test]
    fn receivers_do_not_wait_for_each_other() {
        let calls = [(1, Kind::Send), (2, Kind::Receive), (3, Kind::Receive), (2, Kind::Receive)];
        assert_eq!(pasts(&calls)[2..], [BTreeSet::from([0]), BTreeSet::from([0, 1])]);
    }
}
