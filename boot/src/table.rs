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

/// A page table. Its entries are only ever loaded and stored, which works with the MMU off.
#[repr(C, align(4096))]
pub(crate) struct Table([AtomicUsize; 512]);

impl Table {
    pub(crate) const fn empty() -> Self {
        Self([const { AtomicUsize::new(0) }; 512])
    }

    /// Sets the entry for an address, in a table of the given level.
    pub(crate) fn set(&self, level: usize, address: usize, physical: usize, attributes: usize) {
        const VALID_TABLE_OR_PAGE: usize = 0b11;
        self.0[(address >> (39 - 9 * level)) % 512].store(physical | attributes | VALID_TABLE_OR_PAGE, Relaxed);
    }

    pub(crate) fn address(&self) -> usize {
        core::ptr::from_ref(self).addr()
    }
}

/// The upper half's table of level 0, on every core and for good.
pub(crate) static ROOT: Table = Table::empty();

/// The physical address of the image, in which all tables lie.
pub(crate) static LOAD_ADDRESS: AtomicUsize = AtomicUsize::new(0);
