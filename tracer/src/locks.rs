//! Finds cycles among threads that wait for each other, for full recordings and for sketches alike.
//!
//! The caller says who waits for whom, and answers for those waits having held at one moment.

use std::collections::{BTreeMap, BTreeSet};

/// Where a `pthread_mutex_t` of glibc has its owner's id, and a `pthread_rwlock_t` its writer's.
pub const MUTEX_OWNER: u64 = 8;
pub const RWLOCK_WRITER: u64 = 24;

/// The threads on cycles of waits that no other thread can break. Each thread that waits comes with those that could
/// end its wait. One that is left out, or comes with none, may go on by itself.
pub fn on_closed_cycles<'a, T: Copy + Ord + 'a>(waits: impl IntoIterator<Item = (T, &'a [T])>) -> BTreeSet<T> {
    let mut stuck: BTreeMap<_, _> = waits.into_iter().filter(|(_, holders)| !holders.is_empty()).collect();
    loop {
        // Drop who waits for a thread that may go on, and who only queues behind the others.
        let before: BTreeSet<_> = stuck.keys().copied().collect();
        let awaited: BTreeSet<_> = stuck.values().copied().flatten().collect();
        stuck
            .retain(|thread, holders| awaited.contains(thread) && holders.iter().all(|holder| before.contains(holder)));
        if stuck.len() == before.len() {
            return before;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(holders: &[&[usize]]) -> Vec<usize> {
        on_closed_cycles(holders.iter().copied().enumerate()).into_iter().collect()
    }

    #[test]
    fn only_members_of_a_cycle_are_found() {
        assert_eq!(found(&[&[1], &[2], &[1], &[0], &[]]), [1, 2]);
        assert_eq!(found(&[&[0]]), [0]);
        assert!(found(&[&[1], &[2], &[]]).is_empty());
    }

    #[test]
    fn a_possible_holder_that_may_go_on_spoils_the_proof() {
        assert!(found(&[&[1, 2], &[0], &[]]).is_empty());
        assert_eq!(found(&[&[1, 2], &[0], &[0]]), [0, 1, 2]);
    }
}
