//! Random rights to a program's data and the pages around it, and the permission bytes that express them.

use ditto_rewriter::context::{LOCATION_SHIFT, PAGE_OVERHANG, PAGES_OFFSET, RUNS, SHADOW_OFFSET};
use fastrand::Rng;

use crate::layout::{CONTEXT, Layout, PAGE};
use crate::native::Access;
use crate::processor::Processor;

const LOCATIONS: usize = (4 * PAGE as usize) >> LOCATION_SHIFT;

const PAGE_LOCATIONS: usize = PAGE as usize >> LOCATION_SHIFT;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Right {
    Nothing,
    Read,
    Write,
}

pub struct Permissions {
    first: u32,
    rights: Vec<Right>,
}

fn location(address: u64) -> u32 {
    address as u32 >> LOCATION_SHIFT
}

impl Permissions {
    pub fn none(layout: Layout) -> Self {
        Self { first: location(layout.data().start - PAGE), rights: vec![Right::Nothing; LOCATIONS] }
    }

    /// Holes are rare in some, so that fast code gets far, and common in others, so that a narrow check shows.
    pub fn random(layout: Layout, random: &mut Rng) -> Self {
        let mut rights = vec![Right::Write; LOCATIONS];
        for _ in 0..LOCATIONS >> random.u32(1..8) {
            rights[random.usize(..LOCATIONS)] = if random.bool() { Right::Read } else { Right::Nothing };
        }
        for page in rights.chunks_mut(PAGE_LOCATIONS) {
            match random.u8(..6) {
                0 => page.fill(Right::Read),
                1 | 2 => page.fill(Right::Write),
                _ => {}
            }
        }
        Self { rights, ..Self::none(layout) }
    }

    pub fn install(&self, processor: &mut Processor) {
        let start = CONTEXT + SHADOW_OFFSET as u64 + u64::from(self.first);
        let bits: Vec<u8> = (0..=RUNS[3]).map(|length| (1 << RUNS.partition_point(|&run| run <= length)) - 1).collect();
        let (mut readable, mut writable) = (0, 0);
        for (byte, &right) in processor.memory(start..start + LOCATIONS as u64).iter_mut().zip(&self.rights).rev() {
            readable = if right == Right::Nothing { 0 } else { (readable + 1).min(bits.len() - 1) };
            writable = if right == Right::Write { (writable + 1).min(bits.len() - 1) } else { 0 };
            *byte = bits[readable] | bits[writable] << 4;
        }
        for first in (0..LOCATIONS).step_by(PAGE_LOCATIONS) {
            let reach = self.rights.get(first..first + PAGE_LOCATIONS + usize::from(PAGE_OVERHANG >> LOCATION_SHIFT));
            let least = reach.and_then(|rights| rights.iter().min().copied()).unwrap_or(Right::Nothing);
            let page = (self.first as usize + first) / PAGE_LOCATIONS;
            processor.write(CONTEXT + (PAGES_OFFSET + page) as u64, &[[0, 0x01, 0x11][least as usize]]);
        }
    }

    pub fn allow(&self, access: &Access) -> bool {
        let needed = if access.writes { Right::Write } else { Right::Read };
        let right = |address| self.rights.get(location(address).wrapping_sub(self.first) as usize);
        access.bytes.clone().all(|address| right(address).is_some_and(|&right| right >= needed))
    }
}
