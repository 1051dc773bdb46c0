//! The program's vDSO makes system calls for the time. The engine answers them from the kernel's vDSO.
//! A reading still costs a visit to the engine and an entry in the log.
//!
//! Contract for `unsafe`: as in `relay`, the arguments have been prepared, so only scratch is written.

#![allow(unsafe_code)]

use core::sync::atomic::AtomicU64;
use core::sync::atomic::Ordering::Relaxed;

use linux_raw_sys::general as linux;

use crate::host::sys;

/// In the order of `Boot::clocks`.
const CLOCK_CALLS: [u32; 5] = [
    linux::__NR_clock_gettime,
    linux::__NR_clock_getres,
    linux::__NR_gettimeofday,
    linux::__NR_time,
    linux::__NR_getcpu,
];
static CLOCKS: [AtomicU64; 5] = [const { AtomicU64::new(0) }; 5];

pub fn use_functions(functions: [u64; 5]) {
    CLOCKS.iter().zip(functions).for_each(|(clock, function)| clock.store(function, Relaxed));
}

#[inline]
pub fn read(number: u32, arguments: [u64; 6]) -> i64 {
    let function = CLOCK_CALLS.iter().position(|&call| call == number).map_or(0, |index| CLOCKS[index].load(Relaxed));
    // SAFETY: the address is that of the vDSO's function for this call, and the arguments are staged.
    unsafe {
        if function == 0 {
            return sys::call(number, arguments);
        }
        let function: extern "C" fn(u64, u64, u64) -> i64 = core::mem::transmute(function);
        let result = function(arguments[0], arguments[1], arguments[2]);
        if number == linux::__NR_time { result } else { (result as i32).into() }
    }
}
