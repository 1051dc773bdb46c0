//! Derives one axis of time from logs that hold only positions and edges.
//!
//! The steps form a graph. A pass forwards gives each the earliest time that its thread and its link allow. That leaves
//! the slack at edges, wherever in running code those are, so a pass backwards moves it into the calls that wait.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};

use ditto_format::races::journal::Happening;
use ditto_format::syscalls::{Waiting, waiting};
use ditto_format::{Clock, ThreadId};

use super::SiteId;
use super::journal::{Node, Step, Strand, lane_of};

/// The least that a system call takes, so that it can be seen.
pub const CALL_STEPS: u64 = 100;

/// Sets every step's time. `successors` pairs a thread with the one that it becomes by `exec`, and each of `moments`
/// gets a step of its own.
pub fn lay_out(
    strands: &mut [Strand],
    pids: &[u32],
    successors: impl Iterator<Item = (ThreadId, ThreadId)>,
    moments: impl Iterator<Item = (ThreadId, Clock)>,
) {
    add_moments(strands, moments);
    link(strands, pids, successors);
    let order = earliest(strands);
    move_slack_into_waits(strands, &order);
}

/// An edge comes from a clock at which its thread may have noted nothing.
fn add_moments(strands: &mut [Strand], moments: impl Iterator<Item = (ThreadId, Clock)>) {
    let edges = strands.iter().flat_map(|strand| &strand.steps).filter_map(|step| match step.what {
        Happening::Edge(stamp) => Some((stamp.thread, stamp.clock)),
        _ => None,
    });
    let mut added = vec![Vec::new(); strands.len()];
    for (thread, clock) in edges.chain(moments) {
        let Some(lane) = lane_of(strands, thread) else { continue };
        let index = strands[lane].index_at(clock);
        if index > 0 && strands[lane].steps[index].clock > clock {
            let before = strands[lane].steps[index - 1];
            added[lane].push(Step { clock, site: SiteId::UNKNOWN, what: Happening::Stop, ..before });
        }
    }
    for (strand, mut added) in strands.iter_mut().zip(added) {
        added.sort_by_key(|step| step.clock);
        added.dedup_by_key(|step| step.clock);
        strand.steps.extend(added);
        strand.steps.sort_by_key(|step| step.clock);
    }
}

fn link(strands: &mut [Strand], pids: &[u32], successors: impl Iterator<Item = (ThreadId, ThreadId)>) {
    let start = |thread| Some((lane_of(strands, thread)? as u32, 0));
    let end = |lane: usize| (lane as u32, strands[lane].steps.len() as u32 - 1);
    let mut links: Vec<(Node, Node)> =
        successors.filter_map(|(old, new)| Some((end(lane_of(strands, old)?), start(new)?))).collect();
    let (mut outputs, mut reaped, mut exits) = (BTreeMap::new(), HashMap::new(), Vec::new());
    for (lane, strand) in strands.iter().enumerate() {
        let mut call = -1;
        for (index, step) in strand.steps.iter().enumerate() {
            let node = (lane as u32, index as u32);
            match step.what {
                Happening::Edge(stamp) => {
                    let source = lane_of(strands, stamp.thread).filter(|&other| other != lane);
                    links.extend(
                        source.map(|other| ((other as u32, strands[other].index_at(stamp.clock) as u32), node)),
                    );
                }
                Happening::Spawn { child, .. } => links.extend(start(child).map(|start| (node, start))),
                Happening::Output { serial, .. } => _ = outputs.insert(serial, node),
                Happening::SystemCall { number, .. } => call = number.into(),
                // Only the last such call can be for the child's end. Earlier ones found it stopped.
                Happening::Return(pid @ 1..) if call == libc::SYS_wait4 => _ = reaped.insert(pid as u32, node),
                _ => {}
            }
        }
        if call == libc::SYS_exit_group || strand.steps.iter().rev().take(2).any(is_signal) {
            exits.push(lane);
        }
    }
    links.extend(outputs.values().copied().zip(outputs.values().copied().skip(1)));
    // A child that ended in another way is known by its latest thread.
    let last_lanes: HashMap<_, _> = (0..strands.len()).chain(exits).map(|lane| (pids[lane], lane)).collect();
    links.extend(reaped.into_iter().filter_map(|(pid, node)| Some((end(*last_lanes.get(&pid)?), node))));
    for (from, to) in links.into_iter().filter(|(from, to)| from.0 != to.0) {
        strands[to.0 as usize].steps[to.1 as usize].after = Some(from);
    }
}

fn is_signal(step: &Step) -> bool {
    matches!(step.what, Happening::Signal(_))
}

/// The least time between two steps of a thread.
fn distance(step: &Step, next: &Step) -> u64 {
    next.clock.0 - step.clock.0 + if matches!(step.what, Happening::SystemCall { .. }) { CALL_STEPS } else { 0 }
}

/// Returns the steps in an order in which each comes after all that it depends on.
fn earliest(strands: &mut [Strand]) -> Vec<Node> {
    let mut order = Vec::new();
    let mut done = vec![0; strands.len()];
    let mut waiters = vec![BinaryHeap::new(); strands.len()];
    let mut ready: Vec<_> = (0..strands.len()).collect();
    while let Some(lane) = ready.pop().or_else(|| break_cycle(strands, &done)) {
        while let Some(step) = strands[lane].steps.get(done[lane]) {
            let before = done[lane].checked_sub(1).map(|index| &strands[lane].steps[index]);
            let mut time = before.map_or(0, |before| before.time + distance(before, step));
            if let Some((other, index)) = step.after.map(|(other, index)| (other as usize, index as usize)) {
                if done[other] <= index {
                    waiters[other].push(Reverse((index, lane)));
                    break;
                }
                time = time.max(strands[other].steps[index].time + 1);
            }
            strands[lane].steps[done[lane]].time = time;
            order.push((lane as u32, done[lane] as u32));
            done[lane] += 1;
        }
        while let Some(&Reverse((index, waiter))) = waiters[lane].peek()
            && index < done[lane]
        {
            waiters[lane].pop();
            ready.push(waiter);
        }
    }
    order
}

/// Edges have no cycle, or the replay would have stuck. A link that rests on a reused pid can close one.
fn break_cycle(strands: &mut [Strand], done: &[usize]) -> Option<usize> {
    let stuck = (0..strands.len()).filter_map(|lane| Some((lane, strands[lane].steps.get(done[lane])?)));
    let (lane, _) = stuck.min_by_key(|(_, step)| !matches!(step.what, Happening::Return(_)))?;
    strands[lane].steps[done[lane]].after = None;
    Some(lane)
}

/// Makes each step as late as those that depend on it allow. The starts of waits and the ends of threads stay.
fn move_slack_into_waits(strands: &mut [Strand], order: &[Node]) {
    let mut limits: Vec<_> = strands.iter().map(|strand| vec![u64::MAX; strand.steps.len()]).collect();
    for (lane, index) in order.iter().rev().map(|&(lane, index)| (lane as usize, index as usize)) {
        let (step, later) = strands[lane].steps[index..].split_first_mut().expect("the order names steps");
        let waits = matches!(step.what, Happening::SystemCall { number, second, .. }
            if waiting(number, second) >= Waiting::Maybe);
        if let Some(next) = later.first().filter(|_| !waits) {
            step.time = (next.time - distance(step, next)).min(limits[lane][index]);
        }
        if let Some((other, index)) = step.after {
            let limit = &mut limits[other as usize][index as usize];
            *limit = (step.time - 1).min(*limit);
        }
    }
}

#[cfg(test)]
mod tests {
    use ditto_format::log::Stamp;
    use ditto_format::races::journal::Happening::{Edge, End, Return, Start, SystemCall};

    use super::*;

    fn edge(thread: u32, clock: u64) -> Happening {
        Edge(Stamp { thread: ThreadId(thread), clock: Clock(clock) })
    }

    fn call(number: libc::c_long) -> Happening {
        SystemCall { number: number as u32, first: 0, second: 0 }
    }

    fn times(mut strands: [Strand; 2]) -> [Vec<u64>; 2] {
        lay_out(&mut strands, &[7, 8], std::iter::empty(), std::iter::empty());
        strands.map(|strand| strand.steps.iter().map(|step| step.time).collect())
    }

    #[test]
    fn slack_goes_to_the_sleep_before_an_edge() {
        let worker = Strand::of(1, &[(0, Start), (9000, End)]);
        let sleep = call(libc::SYS_nanosleep);
        let sleeper = Strand::of(2, &[(0, Start), (10, sleep), (11, Return(0)), (31, edge(1, 5000)), (40, End)]);
        assert_eq!(times([worker, sleeper]), [vec![0, 5000, 9000], vec![0, 10, 4981, 5001, 5010]]);
    }

    #[test]
    fn a_wrong_link_gives_way_to_an_edge() {
        let parent = Strand::of(1, &[(0, Start), (1, call(libc::SYS_wait4)), (2, Return(8)), (3, End)]);
        let child = Strand::of(2, &[(0, Start), (1, edge(1, 3)), (2, End)]);
        let [parent, child] = times([parent, child]);
        assert_eq!((parent[3], child[1]), (103, 104));
    }
}
