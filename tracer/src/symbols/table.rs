//! The ELF symbols of one kind, by address.

use std::cmp::Reverse;

use super::Variable;
use crate::elf::{self, Elf};

pub struct Table(Vec<Symbol>);

struct Symbol {
    address: u64,
    size: u64,
    name: Box<str>,
}

impl Table {
    pub fn new<'a>(images: impl Iterator<Item = Elf<'a>>, is_wanted: fn(&elf::Symbol<'a>) -> bool) -> Self {
        let mut symbols = Vec::new();
        for elf in images {
            let wanted = elf.symbols().filter(is_wanted);
            symbols.extend(wanted.map(|elf::Symbol { address, size, name, .. }| Symbol {
                address,
                size,
                name: name.into(),
            }));
        }
        // Of several names for one thing, programs use the plainest: `raise`, not `gsignal` or `__GI_raise`.
        symbols.sort_by_key(|symbol| {
            (symbol.address, Reverse(symbol.size), symbol.name.starts_with('_'), symbol.name.len())
        });
        symbols.dedup_by_key(|symbol| symbol.address);
        Self(symbols)
    }

    /// The symbol that covers `address`. The nearest one would often be wrong in a stripped library.
    pub fn find(&self, address: u64) -> Option<Variable> {
        let symbol = self.0[..self.0.partition_point(|symbol| symbol.address <= address)].last()?;
        let offset = address - symbol.address;
        (offset < symbol.size.max(1)).then(|| Variable { name: source_name(&symbol.name), offset, size: symbol.size })
    }
}

/// Leaves out a version (`stdout@GLIBC_2.2.5`) and what compilers append (`count.0`, `work.cold`), and demangles.
fn source_name(symbol: &str) -> String {
    let symbol = symbol.split('@').next().unwrap_or(symbol);
    // The C++ demangler would take a variable named `i` for the type `int`.
    if symbol.starts_with("_Z") || symbol.starts_with("_R") {
        return addr2line::demangle_auto(symbol.into(), None).into_owned();
    }
    symbol.split('.').next().filter(|name| !name.is_empty()).unwrap_or(symbol).into()
}
