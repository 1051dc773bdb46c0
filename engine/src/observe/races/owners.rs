//! Which heap block or which thread's stack an address is in.

use alloc::collections::{BTreeMap, VecDeque};

use ditto_format::log::Span;
use ditto_format::races::Owner;
use ditto_format::{Position, ThreadId};
use ditto_rewriter::context::Gpr;

use crate::host::lock::{Mutex, MutexGuard};
use crate::machine::Machine;
use crate::mappings::MAPPINGS;

/// Blocks are sharded by the region that they start in, which keeps an allocator's arenas apart.
const REGION: u64 = 1 << 20;
const SHARDS: usize = 61;
/// Each shard remembers this many freed blocks, to name a use after `free`.
const FREED: usize = 256;

#[derive(Clone, Copy)]
pub struct Block {
    pub span: Span,
    pub thread: ThreadId,
    pub position: Position,
}

struct Blocks {
    live: BTreeMap<u64, Block>,
    freed: VecDeque<Block>,
}

#[repr(align(64))]
struct Shard(Mutex<Blocks>);

/// The last shard has the blocks that are larger than a region.
static HEAP: [Shard; SHARDS + 1] =
    [const { Shard(Mutex::new(Blocks { live: BTreeMap::new(), freed: VecDeque::new() })) }; SHARDS + 1];

/// By the stack pointer that it started with, each thread and its thread pointer.
pub static STACKS: Mutex<BTreeMap<u64, (ThreadId, u64)>> = Mutex::new(BTreeMap::new());

fn shard_index(address: u64) -> usize {
    (address / REGION) as usize % SHARDS
}

fn shard(index: usize) -> MutexGuard<'static, Blocks> {
    HEAP[index].0.lock()
}

pub fn add_block(block: Block) {
    let index = if block.span.length > REGION { SHARDS } else { shard_index(block.span.start) };
    shard(index).live.insert(block.span.start, block);
}

/// Returns the block, unless it was never seen to be allocated.
pub fn free_block(start: u64) -> Option<Span> {
    [shard_index(start), SHARDS].into_iter().find_map(|index| {
        let mut blocks = shard(index);
        let block = blocks.live.remove(&start)?;
        blocks.freed.truncate(FREED - 1);
        blocks.freed.push_front(block);
        Some(block.span)
    })
}

pub fn add_stack(thread: ThreadId, machine: &Machine) {
    STACKS.lock().insert(machine.get(Gpr::RSP), (thread, machine.thread_pointer));
}

pub fn of(address: u64) -> Owner {
    let shards = [shard_index(address), shard_index(address.wrapping_sub(REGION)), SHARDS];
    let contains = |block: &Block| block.span.range().contains(&address);
    let live = |index| shard(index).live.range(..=address).next_back().map(|(_, block)| *block).filter(contains);
    let freed = |index| shard(index).freed.iter().copied().find(contains);
    let heap = |block: Block| Owner::Heap { block: block.span, thread: block.thread, position: block.position };
    let owner = shards.into_iter().find_map(live).map(heap).or_else(|| thread_of(address));
    owner.or_else(|| shards.into_iter().find_map(freed).map(heap)).unwrap_or(Owner::Unknown)
}

/// A thread's stack ends where it started, and its thread-local storage lies between there and its thread pointer.
fn thread_of(address: u64) -> Option<Owner> {
    let mapping = MAPPINGS.lock().at(address)?.span;
    let stacks = STACKS.lock();
    let below = stacks.range(mapping.start..=address).next_back();
    match below.filter(|(_, (_, pointer))| (address..mapping.end()).contains(pointer)) {
        Some((_, &(thread, _))) => Some(Owner::ThreadLocal(thread)),
        None => stacks.range(address..=mapping.end()).next().or(below).map(|(_, &(thread, _))| Owner::Stack(thread)),
    }
}
