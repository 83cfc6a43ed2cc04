//! What the first page tables, which `entry` makes, have in common with those that `mmu` adds.

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use aarch64_paging::descriptor::El1Attributes;

/// What may be done with a page.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Read and executed.
    Code,
    /// Read.
    ReadOnly,
    /// Read and written.
    Data,
    /// Read and written, as a device's registers.
    Device,
}

impl Access {
    pub(crate) const fn attributes(self) -> El1Attributes {
        let always = El1Attributes::VALID.union(El1Attributes::ACCESSED).union(El1Attributes::UXN);
        let memory = always.union(El1Attributes::ATTRIBUTE_INDEX_0).union(El1Attributes::INNER_SHAREABLE);
        match self {
            Self::Code => memory.union(El1Attributes::READ_ONLY),
            Self::ReadOnly => memory.union(El1Attributes::READ_ONLY).union(El1Attributes::PXN),
            Self::Data => memory.union(El1Attributes::PXN),
            Self::Device => always.union(El1Attributes::ATTRIBUTE_INDEX_1).union(El1Attributes::PXN),
        }
    }
}

pub(crate) const ENTRIES: usize = 512;

pub(crate) const VALID: usize = 1;
/// In an entry that has this, the last level maps a page and any other leads to a table. Without it, it maps a block.
pub(crate) const TABLE_OR_PAGE: usize = 2;

/// A page table. Its entries are only ever loaded and stored, which works with the MMU off.
#[repr(C, align(4096))]
pub(crate) struct Table([AtomicUsize; ENTRIES]);

impl Table {
    pub(crate) const fn empty() -> Self {
        Self([const { AtomicUsize::new(0) }; ENTRIES])
    }

    pub(crate) fn entries(&self) -> &[AtomicUsize] {
        &self.0
    }

    /// The entry for an address, in a table of the given level.
    pub(crate) fn entry(&self, level: usize, address: usize) -> &AtomicUsize {
        &self.0[(address >> (39 - 9 * level)) % ENTRIES]
    }

    /// Makes that lead to a table or a page.
    pub(crate) fn set(&self, level: usize, address: usize, physical: usize, attributes: usize) {
        self.entry(level, address).store(physical | attributes | VALID | TABLE_OR_PAGE, Relaxed);
    }

    pub(crate) fn address(&self) -> usize {
        core::ptr::from_ref(self).expose_provenance()
    }
}

/// The upper half's table of level 0, on every core and for good.
pub(crate) static ROOT: Table = Table::empty();

/// The physical address of the image, in which all the boot's tables lie.
pub(crate) static LOAD_ADDRESS: AtomicUsize = AtomicUsize::new(0);
