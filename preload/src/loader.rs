//! What the shim learns from the dynamic loader, through data alone: it calls nothing and takes no lock.
//!
//! Contract for `unsafe`: the structures here are the public start of the loader's own, as `<link.h>` declares them.
//! The objects that a program starts with are never unloaded, and a search ends among them unless libc lacks the
//! function.

#![allow(unsafe_code)]

use core::arch::asm;
use core::iter;

use crate::text::Text;

/// The address of a symbol, or null if no loaded object defines it.
macro_rules! weak_symbol {
    ($name:literal as $type:ty) => {{
        let address: *const $type;
        // SAFETY: this only reads the shim's own global offset table.
        unsafe {
            asm!(
                concat!(".weak ", $name),
                concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
                out(reg) address,
                options(pure, readonly, nostack, preserves_flags),
            );
        }
        address
    }};
}

/// A `struct r_debug`.
#[repr(C)]
struct Rendezvous {
    version: i32,
    first: *const Object,
}

/// A `struct link_map`.
#[repr(C)]
pub struct Object {
    /// What was added to the file's addresses.
    pub bias: usize,
    name: *const u8,
    pub dynamic: *const [usize; 2],
    next: *const Object,
}

impl Object {
    /// musl lists the vDSO last, without a name. Its functions have libc's names but report errors differently.
    fn is_file(&self) -> bool {
        self.path().is_some()
    }

    /// The program itself may have none.
    pub fn path(&self) -> Option<Text> {
        // SAFETY: a name is a C string that lives as long as its object.
        (!self.name.is_null()).then(|| unsafe { Text::new(self.name) }).filter(|name| !name.is_empty())
    }
}

fn musl_rendezvous() -> *const *const Rendezvous {
    weak_symbol!("_dl_debug_addr" as *const Rendezvous)
}

pub fn is_musl() -> bool {
    !musl_rendezvous().is_null()
}

/// The value of `environ`, which is null until libc has initialised itself.
pub fn environment() -> *mut *mut u8 {
    let variable = weak_symbol!("__environ" as *mut *mut u8);
    // SAFETY: where the symbol exists, it is libc's `char **`.
    unsafe { variable.as_ref() }.copied().unwrap_or_default()
}

/// The objects that come after the shim in the loader's order of search.
pub fn later_objects() -> impl Iterator<Item = &'static Object> {
    let own: *const [usize; 2];
    // SAFETY: this only computes the address of the shim's dynamic section.
    unsafe { asm!("lea {}, [rip + _DYNAMIC]", out(reg) own, options(pure, nomem, nostack, preserves_flags)) };
    objects().skip_while(move |object| object.dynamic != own).skip(1).filter(|object| object.is_file())
}

/// Every object, the program first.
pub fn objects() -> impl Iterator<Item = &'static Object> {
    let glibc_rendezvous = weak_symbol!("_r_debug" as Rendezvous);
    // SAFETY: by the module's contract each pointer is null or valid.
    let first = unsafe {
        let rendezvous = musl_rendezvous().as_ref().copied().unwrap_or(glibc_rendezvous);
        rendezvous.as_ref().and_then(|rendezvous| rendezvous.first.as_ref())
    };
    // SAFETY: as above.
    iter::successors(first, |object| unsafe { object.next.as_ref() })
}
