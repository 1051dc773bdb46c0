//! Which CPU a thread is on, and which it may use.
//!
//! Contract for `unsafe`: the kernel is given only the words of a `Cpus`.

#![allow(unsafe_code)]

use linux_raw_sys::general as linux;

use super::sys;

/// The CPU that the caller is on at this moment. It is only a hint, and some sandboxes do not say.
#[inline]
pub fn current() -> Option<u32> {
    /// Linux keeps the number in the low 12 bits of this segment's limit.
    const SELECTOR: u32 = 0x7b;
    let mut limit = u32::MAX;
    // SAFETY: the instruction reads a descriptor, and leaves its result alone if there is none.
    unsafe { core::arch::asm!("lsl {:e}, {:e}", inout(reg) limit, in(reg) SELECTOR, options(nomem, nostack)) };
    (limit != u32::MAX).then_some(limit & 0xfff)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cpus(pub [u64; 16]);

impl Cpus {
    /// Those that thread `tid` may use; zero is the caller. `None` on a machine with more than a `Cpus` holds.
    pub fn allowed(tid: u32) -> Option<Self> {
        let mut cpus = Self::default();
        let arguments = [tid.into(), size_of::<Self>() as u64, sys::address(&raw mut cpus.0)];
        // SAFETY: see the module's contract.
        (!sys::failed(unsafe { sys::call(linux::__NR_sched_getaffinity, arguments) })).then_some(cpus)
    }

    /// Keeps thread `tid` to these. Returns whether the kernel agreed.
    pub fn allow(&self, tid: u32) -> bool {
        let arguments = [tid.into(), size_of::<Self>() as u64, sys::address(&self.0)];
        // SAFETY: see the module's contract.
        unsafe { sys::call(linux::__NR_sched_setaffinity, arguments) == 0 }
    }

    /// Only `cpu`, if that is one of these.
    pub fn only(&self, cpu: u32) -> Option<Self> {
        let others = self.without(cpu);
        (others != *self).then(|| Self(core::array::from_fn(|word| self.0[word] ^ others.0[word])))
    }

    pub fn without(mut self, cpu: u32) -> Self {
        if let Some(word) = self.0.get_mut(cpu as usize / 64) {
            *word &= !(1 << (cpu % 64));
        }
        self
    }

    pub fn contains(&self, cpu: u32) -> bool {
        self.0.get(cpu as usize / 64).is_some_and(|word| word >> (cpu % 64) & 1 == 1)
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|word| word.count_ones()).sum()
    }
}
