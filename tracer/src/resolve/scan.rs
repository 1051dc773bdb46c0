//! STRIDE's bounded scan: a load is linked to the latest store within its bound that left the value it saw.
//!
//! The paper's variables are whole. Here stores can be parts of a location, so the scan looks at what the location
//! held after each store.

use super::events::{Bytes, Events};

/// How many stores the scan goes back. A load is rarely more than a few behind its bound, and a match further back
/// is more likely chance.
const REACH: usize = 32;
/// How many stores can have got ahead of one whose version was revised.
const OVERTAKERS: usize = 8;

pub const NONE: u32 = u32::MAX;

/// For each location, a *chain* of touches: its stores by version, each followed by the loads that are linked to it.
pub struct Links {
    /// All chains, one after another.
    pub chains: Vec<u32>,
    /// Where each location's chain starts, and then where the last one ends.
    pub starts: Vec<u32>,
    /// By touch: its index in `chains`, or `NONE` for a load without a link.
    pub ranks: Vec<u32>,
    /// By touch: the store that a load is linked to, or `NONE` for the initial value.
    pub sources: Vec<u32>,
}

/// Also adds to the initial values, if the events are `complete`.
pub fn link(events: &mut Events, complete: bool) -> Links {
    let mut touches: Vec<u32> = (0..events.touches.len() as u32).collect();
    touches.sort_by_key(|&touch| events.touch(touch).location);
    let (ranks, sources) = (vec![NONE; touches.len()], vec![NONE; touches.len()]);
    let mut links = Links { chains: Vec::with_capacity(touches.len()), starts: vec![0], ranks, sources };
    let mut rest = &touches[..];
    for location in 0..events.locations.len() {
        let (own, others) =
            rest.split_at(rest.partition_point(|&touch| events.touch(touch).location == location as u32));
        rest = others;
        let (mut stores, loads): (Vec<u32>, Vec<u32>) = own.iter().partition(|&&touch| events.touch(touch).stores);
        stores.sort_by_key(|&store| events.touch(store).version);
        if complete {
            infer_initial(events, location, &stores, &loads);
        }
        link_location(events, events.locations[location].initial, &stores, &loads, &mut links);
        links.starts.push(links.chains.len() as u32);
    }
    links
}

/// A byte that a load saw and that no store wrote was there from the start.
fn infer_initial(events: &mut Events, location: usize, stores: &[u32], loads: &[u32]) {
    let Events { touches, locations, .. } = events;
    let initial = &mut locations[location].initial;
    for index in 0..8 {
        let byte_of =
            |&touch: &u32| Some(touches[touch as usize].bytes.only(1 << index)).filter(|byte| byte.which != 0);
        let value = |byte: Bytes| (byte.value >> (8 * index)) as usize;
        if initial.which >> index & 1 == 0 && loads.iter().any(|load| byte_of(load).is_some()) {
            let mut stored = [false; 256];
            stores.iter().filter_map(byte_of).for_each(|byte| stored[value(byte)] = true);
            let unwritten = loads.iter().filter_map(byte_of).find(|&byte| !stored[value(byte)]);
            *initial = initial.overwritten_by(unwritten.unwrap_or_default());
        }
    }
}

fn link_location(events: &Events, initial: Bytes, stores: &[u32], loads: &[u32], links: &mut Links) {
    // What the location holds after no store, after one, and so on.
    let mut contents = vec![initial];
    for (count, &store) in stores.iter().enumerate() {
        contents.push(contents[count].overwritten_by(events.touch(store).bytes));
    }
    let mut chain: Vec<(usize, u32)> =
        stores.iter().enumerate().map(|(count, &store)| (2 * count + 1, store)).collect();
    for &load in loads {
        let touch = events.touch(load);
        // An instruction that also stores here has its place by that store.
        if events.touches_of(touch.event).iter().rev().any(|other| other.stores && other.location == touch.location) {
            continue;
        }
        let within = stores.partition_point(|&store| events.touch(store).version <= touch.version);
        let announced = |&store: &u32| events.touch(store).announced <= touch.version;
        let revised = stores[within..stores.len().min(within + OVERTAKERS)].iter().rposition(announced);
        let bound = within + revised.map_or(0, |index| index + 1);
        let found = (bound.saturating_sub(REACH)..=bound).rfind(|&count| contents[count].lacks(touch.bytes) == 0);
        if let Some(count) = found {
            links.sources[load as usize] = count.checked_sub(1).map_or(NONE, |last| stores[last]);
            chain.push((2 * count, load));
        }
    }
    chain.sort_unstable();
    for (_, touch) in chain {
        links.ranks[touch as usize] = links.chains.len() as u32;
        links.chains.push(touch);
    }
}
