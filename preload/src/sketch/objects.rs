//! Names for objects that are the same in every run, wherever the objects lie.
//!
//! A variable of the executable is named by its offset. Any other mutex is named after the step that first takes it,
//! and keeps the name in a field that only robust mutexes use, so that it goes when the mutex does. The remaining
//! objects have no name: their steps count only with their action.
//!
//! Contract for `unsafe`: a mutex is one that the program has passed, and is written to only by its holder.

use core::ptr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::functions::Object;
use crate::text::Text;
use crate::{loader, symbols};

/// Where a `pthread_mutex_t` has its type in glibc and in musl, and its link in the list of robust mutexes in both.
const GLIBC_KIND: usize = 16;
const MUSL_KIND: usize = 0;
const LINK: usize = 24;
const GLIBC_ROBUST: u32 = 16;
/// musl links every mutex that is not of the plain type.
const MUSL_TYPE: u32 = 15;
const SHARED: u32 = 128;

/// What the loader has added to the executable's addresses, and the end of the highest of them.
static BIAS: AtomicUsize = AtomicUsize::new(0);
static END: AtomicUsize = AtomicUsize::new(0);

pub fn find_executable() -> Option<()> {
    const AT_PHDR: usize = 3;
    const AT_PHNUM: usize = 5;
    const PT_LOAD: u32 = 1;
    // SAFETY: this is that function's type, and the vector points to the executable's `Elf64_Phdr`s.
    let headers = unsafe {
        let get = core::mem::transmute::<usize, extern "C" fn(usize) -> usize>(symbols::find_next(Text::literal(
            c"getauxval",
        ))?);
        core::slice::from_raw_parts(ptr::with_exposed_provenance::<[usize; 7]>(get(AT_PHDR)), get(AT_PHNUM))
    };
    let loaded = headers.iter().filter(|[kind, ..]| *kind as u32 == PT_LOAD);
    END.store(loaded.map(|[_, _, address, _, _, size, _]| address + size).max()?, Relaxed);
    BIAS.store(loader::objects().next()?.bias, Relaxed);
    Some(())
}

fn field(mutex: usize, offset: usize) -> *mut u32 {
    ptr::with_exposed_provenance_mut(mutex.wrapping_add(offset))
}

fn kind_of(mutex: usize) -> u32 {
    // SAFETY: see the module's contract.
    unsafe { field(mutex, if loader::is_musl() { MUSL_KIND } else { GLIBC_KIND }).read_volatile() }
}

/// glibc marks every robust mutex as shared, so those are taken for private.
pub fn is_shared_mutex(mutex: usize) -> bool {
    kind_of(mutex) & (SHARED | GLIBC_ROBUST) == SHARED
}

/// The name of an object. `first_step` gives one for a mutex that the thread has just taken, in case it has none.
#[inline]
pub fn name(kind: Object, object: usize, first_step: Option<(u32, u64)>) -> u32 {
    let offset = object.wrapping_sub(BIAS.load(Relaxed));
    if offset < END.load(Relaxed) {
        return offset as u32;
    }
    if kind != Object::Mutex
        || kind_of(object) & (SHARED | if loader::is_musl() { MUSL_TYPE } else { GLIBC_ROBUST }) != 0
    {
        return 0;
    }
    // SAFETY: see the module's contract.
    unsafe {
        let name = field(object, LINK);
        if let (0, Some((thread, clock))) = (name.read_volatile(), first_step) {
            name.write_volatile((thread.wrapping_mul(0x85eb_ca6b) ^ clock as u32) << 1 | 1);
        }
        name.read_volatile()
    }
}
