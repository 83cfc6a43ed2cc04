//! The settings for guard pages, and what the kernel does for their sake.

use core::ptr::NonNull;

/// Catches a stray read or write at the instruction that makes it, for [`Config::guard`](crate::Config::guard).
///
/// A sampled object gets a page of a pool to itself, between pages that are unmapped, and its own is unmapped when
/// it is freed. The kernel supplies a function that maps and unmaps, and its fault handler calls
/// [`Heap::guard_fault`](crate::Heap::guard_fault). `examples/guard_pages.rs` does both with `mprotect`.
///
/// The heap takes the pool from its platform, in one piece, when it starts. An object is never guarded if it needs
/// more than a page, is charged to a group, or must be of the DMA zone or of a certain node.
#[doc(alias("kfence", "slab_guard"))]
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct GuardPages {
    /// One allocation in about so many is guarded, while the pool has room. 1 is every one, and 0 none.
    pub one_in: usize,
    /// How many objects the pool has room for: 255 by default. Each takes two pages.
    #[doc(alias = "num_objects")]
    pub objects: usize,
    /// The caches that are sampled, named as in [`debug_rules`](crate::Config::debug_rules): `*` by default.
    /// They do not merge, so that a report names the right one.
    pub caches: &'static str,
    pub(crate) set_mapped: unsafe fn(NonNull<u8>, bool) -> bool,
}

impl GuardPages {
    /// `set_mapped(page, mapped)` makes one of the platform's pages usable or not, at the address that it has,
    /// and returns whether it could. It is called with interrupts masked and a lock held, from the fault
    /// handler too. Every page of the pool is unmapped as the heap starts, so any large mapping is split then.
    ///
    /// # Safety
    /// `set_mapped` changes nothing but that page's mapping, does not use the heap, and does not unwind. A page
    /// that it has mapped can be read and written on every CPU, and so can one that it has failed to unmap.
    /// It need not wait for other CPUs to forget an unmapped page, at the price of the bugs that they then miss.
    pub const unsafe fn new(one_in: usize, set_mapped: unsafe fn(page: NonNull<u8>, mapped: bool) -> bool) -> Self {
        Self { one_in, objects: 255, caches: "*", set_mapped }
    }
}

/// What an instruction that faulted was doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It was loading.
    Read,
    /// It was storing.
    Write,
}
