//! Finds a function in a loaded object's hash table.
//!
//! `dlsym` would do this, but it may allocate, an allocator takes mutexes, and before glibc 2.34 it is in a library
//! that the program need not have loaded.
//!
//! Contract for `unsafe`: the tables are those that the loader itself searches, so they are mapped and well formed.

#![allow(unsafe_code)]

use core::{mem, ptr};

use crate::loader::{self, Object};
use crate::text::Text;

const DT_NULL: usize = 0;
const DT_HASH: usize = 4;
const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const DT_VERSYM: usize = 0x6fff_fff0;

const SHN_UNDEF: u16 = 0;
const STB_LOCAL: u8 = 0;
const STT_GNU_IFUNC: u8 = 10;

/// Set for every version of a symbol but the default one.
const VERSYM_HIDDEN: u16 = 0x8000;

/// An `Elf64_Sym`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Symbol {
    name: u32,
    binding_and_type: u8,
    visibility: u8,
    section: u16,
    value: usize,
    size: usize,
}

/// An array in a loaded object.
#[derive(Clone, Copy)]
struct Table<T>(*const T);

impl<T: Copy> Table<T> {
    /// The table that a dynamic entry points to.
    fn of(object: &Object, wanted: usize) -> Option<Self> {
        let entries = (0..u32::MAX).map(|index| Table(object.dynamic).get(index));
        let [_, address] = entries.take_while(|&[tag, _]| tag != DT_NULL).find(|&[tag, _]| tag == wanted)?;
        // glibc relocates these entries in place and musl does not. The right address is near the dynamic section.
        let biased = address.wrapping_add(object.bias);
        let distance = |address: usize| address.abs_diff(object.dynamic.addr());
        Some(Self(ptr::with_exposed_provenance(if distance(biased) < distance(address) { biased } else { address })))
    }

    fn get(self, index: u32) -> T {
        // SAFETY: every index comes from the object's own tables, which the module's contract trusts.
        unsafe { self.skip(index).0.read() }
    }

    fn skip(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count as usize))
    }
}

/// The next definition of a function after the shim's.
pub fn find_next(name: Text) -> Option<usize> {
    loader::later_objects().find_map(|object| find(object, name))
}

/// The address of the default version of a function that `object` defines.
fn find(object: &Object, name: Text) -> Option<usize> {
    let symbols = Table::<Symbol>::of(object, DT_SYMTAB)?;
    let names = Table::<u8>::of(object, DT_STRTAB)?;
    let versions = Table::<u16>::of(object, DT_VERSYM);
    let is_wanted = |index| {
        let symbol = symbols.get(index);
        symbol.section != SHN_UNDEF
            && symbol.binding_and_type >> 4 != STB_LOCAL
            && versions.is_none_or(|versions| versions.get(index) & VERSYM_HIDDEN == 0)
            // SAFETY: a symbol's name is a C string in the string table.
            && unsafe { Text::new(names.skip(symbol.name).0) }.equals(name)
    };
    let symbol = symbols.get(match Table::of(object, DT_GNU_HASH) {
        Some(table) => search_gnu(table, name, is_wanted)?,
        None => search_system_v(Table::of(object, DT_HASH)?, name, is_wanted)?,
    });
    let address = object.bias.wrapping_add(symbol.value);
    if symbol.binding_and_type & 0xf != STT_GNU_IFUNC {
        return Some(address);
    }
    // SAFETY: such a symbol is a function without arguments that returns the real one.
    Some(unsafe { mem::transmute::<usize, extern "C" fn() -> usize>(address) }())
}

fn search_gnu(table: Table<u32>, name: Text, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
    let hash = name.fold(5381, |hash: u32, byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
    let (bucket_count, first_symbol, filter_words) = (table.get(0), table.get(1), table.get(2));
    // The header has four entries, and a word of the Bloom filter takes two.
    let buckets = table.skip(4 + 2 * filter_words);
    let hashes = buckets.skip(bucket_count);
    let mut index = buckets.get(hash.checked_rem(bucket_count)?);
    if index == 0 {
        return None;
    }
    loop {
        let entry = hashes.get(index.checked_sub(first_symbol)?);
        if entry | 1 == hash | 1 && is_wanted(index) {
            return Some(index);
        }
        let ends_chain = entry & 1 != 0;
        if ends_chain {
            return None;
        }
        index += 1;
    }
}

fn search_system_v(table: Table<u32>, name: Text, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
    let hash = name.fold(0, |hash: u32, byte| {
        let hash = (hash << 4).wrapping_add(byte.into());
        (hash ^ (hash >> 24 & 0xf0)) & 0x0fff_ffff
    });
    let (bucket_count, buckets) = (table.get(0), table.skip(2));
    let chains = buckets.skip(bucket_count);
    let mut index = buckets.get(hash.checked_rem(bucket_count)?);
    while index != 0 && !is_wanted(index) {
        index = chains.get(index);
    }
    (index != 0).then_some(index)
}
