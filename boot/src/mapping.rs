//! Adding to page tables that are in use.
//!
//! To change a valid entry, the architecture demands *break-before-make*: make it invalid, flush it
//! from every TLB, and only then write the new one. Adding never needs to change one, so this
//! refuses to. `aarch64-paging`'s own check allows changes of permission, and then flushes by the
//! table's addresses, which are not the kernel's.

use aarch64_paging::MapError;
use aarch64_paging::descriptor::{El1Attributes, PhysicalAddress};
use aarch64_paging::paging::{Constraints, El1And0, MemoryRegion, RootTable, Translation};

/// The bytes that an entry maps, in a table of each level.
const ENTRY_SIZES: [usize; 4] = [512 << 30, 1 << 30, 2 << 20, 4 << 10];

/// Maps a region, unless part of it is mapped in another way already. A part that is mapped in the
/// same way keeps its entry, since `map_range` splits no block for that.
pub(crate) fn add(
    table: &mut RootTable<El1And0, impl Translation<El1Attributes>>,
    region: &MemoryRegion,
    physical: PhysicalAddress,
    attributes: El1Attributes,
) -> Result<(), MapError> {
    table.walk_range(region, &mut |part, entry, level| {
        let mapped = entry.output_address() + part.start().0 % ENTRY_SIZES[level];
        let is_same = mapped == physical + (part.start() - region.start())
            && entry.flags() - El1Attributes::TABLE_OR_PAGE == attributes;
        if entry.is_valid() && !is_same { Err(()) } else { Ok(()) }
    })?;
    table.map_range(region, physical, attributes, Constraints::NO_CONTIGUOUS_HINT)
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use aarch64_paging::idmap::IdTranslation;
    use aarch64_paging::paging::VaRange;

    use super::*;

    #[test]
    fn no_valid_entry_is_ever_changed_or_split() {
        const BLOCK: usize = ENTRY_SIZES[2];
        const PAGE: usize = ENTRY_SIZES[3];
        let memory = El1Attributes::VALID;
        let entries = |table: &RootTable<El1And0, _>| {
            let mut entries = Vec::new();
            let mut note = |_: &_, entry: &aarch64_paging::descriptor::Descriptor<_>, level| {
                entries.push((level, entry.output_address(), entry.flags()));
                Ok(())
            };
            table.walk_range(&MemoryRegion::new(0, 3 * BLOCK), &mut note).unwrap();
            entries
        };
        // This makes one block, and one page after it.
        let mut table = RootTable::with_va_range(IdTranslation::new(), 1, El1And0, VaRange::Lower);
        add(&mut table, &MemoryRegion::new(BLOCK, 2 * BLOCK + PAGE), PhysicalAddress(BLOCK), memory).unwrap();
        let before = entries(&table);

        for start in [BLOCK, BLOCK + PAGE, 2 * BLOCK] {
            let mut map = |physical, attributes| {
                add(&mut table, &MemoryRegion::new(start, start + PAGE), PhysicalAddress(physical), attributes)
            };
            assert!(map(start + PAGE, memory).is_err());
            assert!(map(start, memory | El1Attributes::ATTRIBUTE_INDEX_1).is_err());
            assert!(map(start, memory | El1Attributes::READ_ONLY).is_err());
            assert!(map(start, memory).is_ok());
            assert_eq!(entries(&table), before);
        }
    }
}
