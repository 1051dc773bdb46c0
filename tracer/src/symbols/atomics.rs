//! Which variables and instructions are atomic, from DWARF. On x86 an atomic load or store is an ordinary `mov`.

use std::ops::Range;

use gimli::{AttributeValue, DwAt, EndianArcSlice, LittleEndian, Reader as _, Unit, UnitOffset, constants as dw};

use super::dwarf::{has_dwarf, sections};
use super::{Frame, Module};

type Reader = EndianArcSlice<LittleEndian>;
type Entry = gimli::DebuggingInformationEntry<Reader>;

/// Types nest no deeper than this, unless a damaged file has made a cycle of them.
const MAX_DEPTH: usize = 64;
/// The types of C++ and Rust, by how their names begin.
const TYPES: [&str; 10] = [
    "atomic<",
    "atomic_flag",
    "__atomic_base<",
    "Atomic<",
    "AtomicBool",
    "AtomicPtr<",
    "AtomicUsize",
    "AtomicIsize",
    "AtomicU",
    "AtomicI",
];
/// Where their loads and stores are defined.
const SOURCES: [&str; 5] =
    ["/bits/atomic_base.h", "/atomic", "/cxx_atomic_impl.h", "/support/c11.h", "/sync/atomic.rs"];

/// An entry of some unit.
#[derive(Clone, Copy)]
struct Link(usize, UnitOffset);

pub struct Atomics {
    dwarf: gimli::Dwarf<Reader>,
    units: Vec<Unit<Reader>>,
    /// By rising address.
    variables: Vec<(u64, Link)>,
    /// The code of GCC's `atomic_load_explicit` and `atomic_store_explicit`, and whether it is the latter. The macros
    /// leave no line of their own, but each is a block that declares a variable with a reserved name.
    blocks: Vec<(Range<u64>, bool)>,
}

impl Atomics {
    pub fn of(module: &Module) -> Self {
        let dwarf = sections(module.images().find(has_dwarf).as_ref());
        let mut atomics = Self { dwarf, units: Vec::new(), variables: Vec::new(), blocks: Vec::new() };
        let mut headers = atomics.dwarf.units();
        while let Ok(Some(header)) = headers.next() {
            atomics.units.extend(atomics.dwarf.unit(header));
        }
        let (mut variables, mut blocks) = (Vec::new(), Vec::new());
        // What can be read of a damaged unit still counts.
        (0..atomics.units.len()).for_each(|unit| _ = atomics.scan(unit, &mut variables, &mut blocks));
        variables.sort_by_key(|&(address, _)| address);
        Self { variables, blocks, ..atomics }
    }

    /// Whether the byte at `address` is in an atomic variable, or in an atomic member of one.
    pub fn has_variable(&self, address: u64) -> bool {
        let candidates = &self.variables[..self.variables.partition_point(|&(start, _)| start <= address)];
        candidates.last().is_some_and(|&(start, variable)| {
            self.type_of(variable).and_then(|link| self.is_atomic_at(link, address - start, MAX_DEPTH)) == Some(true)
        })
    }

    /// Whether the instruction that `frame` is the innermost of loads or stores atomically.
    pub fn has_instruction(&self, frame: &Frame, stores: bool) -> bool {
        let is_standard = frame.file.as_ref().is_some_and(|file| SOURCES.iter().any(|source| file.ends_with(source)));
        // Their constructors store too, but not atomically.
        let verbs = if stores { ["store", "clear"] } else { ["load", "test"] };
        is_standard && frame.function.as_ref().is_some_and(|name| verbs.iter().any(|verb| name.contains(verb)))
            || self.blocks.iter().any(|(range, is_store)| *is_store == stores && range.contains(&frame.address))
    }

    fn scan(
        &self,
        index: usize,
        variables: &mut Vec<(u64, Link)>,
        blocks: &mut Vec<(Range<u64>, bool)>,
    ) -> gimli::Result<()> {
        let unit = &self.units[index];
        let (mut entries, mut ancestors) = (unit.entries(), Vec::new());
        while let Some(entry) = entries.next_dfs()? {
            ancestors.truncate(entry.depth().max(0) as usize);
            let (parent, link) = (ancestors.last().copied(), Link(index, entry.offset()));
            ancestors.push((entry.tag(), entry.offset()));
            if entry.tag() != dw::DW_TAG_variable {
                continue;
            }
            variables.extend(self.address_of(unit, entry).map(|address| (address, link)));
            let Some((dw::DW_TAG_lexical_block, block)) = parent else { continue };
            let stores = match self.name(link).as_deref() {
                Some("__atomic_load_ptr" | "__atomic_load_tmp") => false,
                Some("__atomic_store_ptr" | "__atomic_store_tmp") => true,
                _ => continue,
            };
            let mut ranges = self.dwarf.die_ranges(unit, &unit.entry(block)?)?;
            while let Some(range) = ranges.next()? {
                blocks.push((range.begin..range.end, stores));
            }
        }
        Ok(())
    }

    fn address_of(&self, unit: &Unit<Reader>, variable: &Entry) -> Option<u64> {
        let mut operations = variable.attr_value(dw::DW_AT_location)?.exprloc_value()?.operations(unit.encoding());
        let address = match operations.next().ok()?? {
            gimli::Operation::Address { address } => address,
            gimli::Operation::AddressIndex { index } => self.dwarf.address(unit, index).ok()?,
            _ => return None,
        };
        // Otherwise the address is the variable's value, or only part of a computation.
        operations.next().ok()?.is_none().then_some(address)
    }

    fn entry(&self, Link(unit, offset): Link) -> Option<Entry> {
        self.units[unit].entry(offset).ok()
    }

    fn follow(&self, unit: usize, reference: AttributeValue<Reader>) -> Option<Link> {
        match reference {
            AttributeValue::UnitRef(offset) => Some(Link(unit, offset)),
            AttributeValue::DebugInfoRef(offset) => {
                let is_before = |unit: &Unit<Reader>| unit.header.debug_info_offset() <= Some(offset);
                let unit = self.units.partition_point(is_before).checked_sub(1)?;
                Some(Link(unit, offset.to_unit_offset(&self.units[unit].header)?))
            }
            _ => None,
        }
    }

    /// An attribute of the entry, or of the declaration that it completes, with the unit that has it.
    fn attribute(&self, mut link: Link, name: DwAt) -> Option<(usize, AttributeValue<Reader>)> {
        for _ in 0..MAX_DEPTH {
            let entry = self.entry(link)?;
            if let Some(value) = entry.attr_value(name) {
                return Some((link.0, value));
            }
            let origin = entry.attr_value(dw::DW_AT_abstract_origin).or(entry.attr_value(dw::DW_AT_specification))?;
            link = self.follow(link.0, origin)?;
        }
        None
    }

    fn name(&self, link: Link) -> Option<String> {
        let (unit, name) = self.attribute(link, dw::DW_AT_name)?;
        Some(self.dwarf.attr_string(&self.units[unit], name).ok()?.to_string_lossy().ok()?.into_owned())
    }

    fn type_of(&self, link: Link) -> Option<Link> {
        self.attribute(link, dw::DW_AT_type).and_then(|(unit, reference)| self.follow(unit, reference))
    }

    fn number(&self, link: Link, name: DwAt) -> Option<u64> {
        self.attribute(link, name)?.1.udata_value()
    }

    fn children(&self, link: Link) -> Vec<(gimli::DwTag, Link)> {
        let mut children = Vec::new();
        if let Ok(mut tree) = self.units[link.0].entries_tree(Some(link.1))
            && let Ok(mut nodes) = tree.root().map(|root| root.children())
        {
            while let Ok(Some(node)) = nodes.next() {
                children.push((node.entry().tag(), Link(link.0, node.entry().offset())));
            }
        }
        children
    }

    fn size_of(&self, link: Link, depth: usize) -> Option<u64> {
        self.number(link, dw::DW_AT_byte_size).or_else(|| {
            let tag = self.entry(link)?.tag();
            if matches!(tag, dw::DW_TAG_pointer_type | dw::DW_TAG_reference_type) {
                return Some(8);
            }
            let inner = self.size_of(self.type_of(link)?, depth.checked_sub(1)?)?;
            let dimensions = if tag == dw::DW_TAG_array_type { self.children(link) } else { Vec::new() };
            dimensions.into_iter().try_fold(inner, |size, (_, dimension)| {
                let bound = || self.number(dimension, dw::DW_AT_upper_bound)?.checked_add(1);
                size.checked_mul(self.number(dimension, dw::DW_AT_count).or_else(bound)?)
            })
        })
    }

    /// `None` if the type has no byte at `offset`, or cannot be read.
    fn is_atomic_at(&self, link: Link, offset: u64, depth: usize) -> Option<bool> {
        let depth = depth.checked_sub(1).filter(|_| self.size_of(link, depth).is_some_and(|size| offset < size))?;
        match self.entry(link)?.tag() {
            dw::DW_TAG_atomic_type => Some(true),
            dw::DW_TAG_typedef | dw::DW_TAG_const_type | dw::DW_TAG_volatile_type => {
                self.is_atomic_at(self.type_of(link)?, offset, depth)
            }
            dw::DW_TAG_array_type => {
                let element = self.type_of(link)?;
                self.is_atomic_at(element, offset.checked_rem(self.size_of(element, depth)?)?, depth)
            }
            dw::DW_TAG_structure_type | dw::DW_TAG_class_type => {
                let is_small = self.size_of(link, depth)? <= 8;
                if is_small && self.name(link).is_some_and(|name| TYPES.iter().any(|start| name.starts_with(start))) {
                    return Some(true);
                }
                let members = self.children(link).into_iter().filter_map(|(tag, member)| {
                    let start = self.number(member, dw::DW_AT_data_member_location)?;
                    (matches!(tag, dw::DW_TAG_member | dw::DW_TAG_inheritance) && start <= offset)
                        .then_some((start, member))
                });
                let (start, member) = members.max_by_key(|&(start, _)| start)?;
                self.is_atomic_at(self.type_of(member)?, offset - start, depth)
            }
            _ => Some(false),
        }
    }
}
