//! Finds who passed something on to whom. Edges order each giving before its taking, so the order in time tells.

use std::collections::{HashMap, VecDeque};

use ditto_format::ThreadId;

use super::{Arrow, ArrowKind, Point};

/// An address, with the first thread of the memory that it is in.
pub type Object = (ThreadId, u64);

#[derive(Clone, Copy)]
pub enum Act {
    Release,
    Acquire {
        name: u32,
    },
    /// A futex call woke this many threads.
    Wake(u32),
    /// Without a name if the hand-over of a lock already has an arrow.
    Woken {
        name: Option<u32>,
    },
    /// The object is the thread pointer.
    End,
    Join {
        name: u32,
    },
}

pub fn pair(mut acts: Vec<(Point, Object, Act)>) -> Vec<Arrow> {
    acts.sort_by_key(|(point, ..)| point.time);
    let (mut releases, mut ends, mut arrows) = (HashMap::new(), HashMap::new(), Vec::new());
    let mut wakes = HashMap::<_, VecDeque<Point>>::new();
    for (to, object, act) in acts {
        let (kind, from, name) = match act {
            Act::Acquire { name } => (ArrowKind::HandOver, releases.get(&object).copied(), Some(name)),
            Act::Woken { name } => (ArrowKind::Wake, wakes.get_mut(&object).and_then(VecDeque::pop_front), name),
            Act::Join { name } => (ArrowKind::Life, ends.remove(&object), Some(name)),
            Act::Release => {
                releases.insert(object, to);
                continue;
            }
            Act::Wake(count) => {
                wakes.entry(object).or_default().extend(std::iter::repeat_n(to, count as usize));
                continue;
            }
            Act::End => {
                ends.insert(object, to);
                continue;
            }
        };
        let from = from.filter(|from| from.lane != to.lane);
        arrows.extend(from.zip(name).map(|(from, name)| Arrow { kind, from, to, name }));
    }
    arrows
}
