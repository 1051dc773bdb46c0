//! The LD_PRELOAD shim, which tells the engine what each pthread, time and random call means.
//!
//! It wraps every [`Call`](ditto_format::shim::Call) in the marker instructions that [`ditto_format::shim`] describes.
//! One build serves every glibc and musl: it needs no library, and imports only weak, unversioned symbols.
//!
//! With the feature `sketch` the crate builds a second library instead, which [`sketch`] describes.
//!
//! Without the feature `image` this is an ordinary library that defines no C symbols.

#![cfg_attr(not(test), no_std)]

pub mod environment;
mod loader;
mod missing;
mod next;
pub mod sketch;
mod symbols;
mod text;
pub mod wrappers;

/// Nothing in the shim can panic; `no_std` only requires that a handler exist.
#[cfg(all(feature = "image", panic = "abort"))]
#[panic_handler]
#[allow(unsafe_code)]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // SAFETY: the instruction only raises `SIGILL`.
    unsafe { core::arch::asm!("ud2", options(noreturn, nomem, nostack)) }
}
