//! Mappings and NUMA policy.

use crate::syscalls::Handler::Memory;
use crate::syscalls::Row;
use crate::syscalls::buffer::{Buffer::*, INT, Size, Size::*, long};

const BYTE_PER_PAGE: Size = Computed(|arguments| arguments[1].div_ceil(4096));

/// A mask of nodes in whole words. The kernel uses one bit less than argument `BITS` says.
const fn node_mask<const BITS: usize>() -> Size {
    Computed(|arguments| arguments[BITS].saturating_sub(1).div_ceil(64) * 8)
}

const INT_PER_PAGE: Size = Of(long(1).of::<i32>());

pub(super) const ROWS: &[Row] = &[
    row!(__NR_brk).by(Memory),
    row!(__NR_mmap).by(Memory),
    row!(__NR_munmap).by(Memory),
    row!(__NR_mremap).by(Memory),
    row!(__NR_mprotect).by(Memory),
    row!(__NR_madvise).by(Memory),
    row!(__NR_msync).by(Memory),
    row!(__NR_mlock).by(Memory),
    row!(__NR_mlock2).by(Memory),
    row!(__NR_munlock).by(Memory),
    row!(__NR_mlockall).by(Memory),
    row!(__NR_munlockall).by(Memory),
    row!(__NR_mincore, Out(2, BYTE_PER_PAGE)),
    row!(__NR_membarrier),
    row!(__NR_mbind, In(3, node_mask::<4>())),
    row!(__NR_set_mempolicy, In(1, node_mask::<2>())),
    row!(__NR_set_mempolicy_home_node),
    row!(__NR_get_mempolicy, Out(0, INT), InOut(1, node_mask::<2>())),
    row!(__NR_migrate_pages, In(2, node_mask::<1>()), In(3, node_mask::<1>())),
    row!(__NR_move_pages, In(2, Of(long(1).of::<u64>())), In(3, INT_PER_PAGE), InOut(4, INT_PER_PAGE)),
];
