//! Memory that is set aside for the classes which are made when they are first used.
//!
//! A class stays for good. If its descriptor and node structure came from whichever slabs had room at that
//! moment, the classes that a burst first used would lie all over it, and part the free memory ever after.

#![deny(unsafe_code)]

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::raw::cell::PlainAccess;
use crate::raw::own_block::OwnBlock;

/// One block of kmalloc's, which is handed out from its end down. Nothing comes back to it.
pub(super) struct ClassRoom {
    /// It is 0 while there is no block.
    start: AtomicUsize,
    size: AtomicUsize,
    /// How many bytes at its start have not been handed out. Setting this releases the other two.
    left: AtomicUsize,
}

impl ClassRoom {
    pub(super) const fn new() -> Self {
        Self { start: AtomicUsize::new(0), size: AtomicUsize::new(0), left: AtomicUsize::new(0) }
    }

    pub(super) fn exists(&self) -> bool {
        self.start.get() != 0
    }

    /// Makes a block the room, or hands it back if there is one already.
    pub(super) fn adopt(&self, block: OwnBlock) -> Option<OwnBlock> {
        if self.start.compare_exchange(0, block.address(), Relaxed, Relaxed).is_err() {
            return Some(block);
        }
        self.size.set(block.size());
        self.left.store(block.size(), Release);
        None
    }

    /// The address of so many bytes, if they are left.
    pub(super) fn take(&self, bytes: usize) -> Option<usize> {
        let left = self.left.fetch_update(Acquire, Relaxed, |left| left.checked_sub(bytes)).ok()?;
        Some(self.start.get() + left - bytes)
    }

    pub(super) fn contains(&self, address: usize) -> bool {
        self.exists() && address.wrapping_sub(self.start.get()) < self.size.get()
    }

    /// Forgets the block, and returns its address or 0.
    pub(super) fn give_up(&self) -> usize {
        self.left.set(0);
        self.size.set(0);
        self.start.swap(0, Relaxed)
    }
}
