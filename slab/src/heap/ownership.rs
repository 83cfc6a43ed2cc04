//! From a live block to its cache, by way of its page's descriptor, and with no check of the pointer.

use core::num::NonZeroUsize;

use super::state::{AnyCache, AnyHeap};
use crate::api::platform::Platform;
use crate::backend::hooks::{HookWord, Hooks};
use crate::raw::cell::PlainAccess;
use crate::raw::machine::InPage;
use crate::raw::memory::at;
use crate::raw::page::Page;

impl<P: Platform> AnyHeap<P> {
    /// Whether a pointer can be taken for that of a live block, unchecked.
    #[inline]
    pub(crate) fn trusts(&self, address: usize) -> bool {
        address > self.kfree_floor.get()
    }

    /// The descriptor of a block's page, if its pointer need not be checked.
    ///
    /// # Safety
    /// The address is one that [`Heap::kfree`](crate::Heap::kfree) could be given.
    #[inline]
    pub(crate) unsafe fn trusted_page(&self, address: usize) -> Option<&'static Page> {
        // SAFETY: above the floor the block is not empty, and so is in one of the platform's pages.
        self.trusts(address).then(|| self.machine.page(unsafe { InPage::new(address) }))
    }
}

/// The owner that the page of a live block names, and the hooks that a free sees there.
#[derive(Clone, Copy)]
pub(crate) struct Ownership {
    owner: NonZeroUsize,
    hooks: Hooks,
}

impl Ownership {
    /// # Safety
    /// The page is that of a block which stays live for as long as its cache is used.
    #[inline]
    pub(crate) unsafe fn of(page: &Page) -> Option<Self> {
        let owner = NonZeroUsize::new(page.owner())?;
        // SAFETY: the block keeps its owner, and every owner starts with its hooks.
        Some(Self { owner, hooks: unsafe { &*at::<HookWord>(owner.get()) }.on_free() })
    }

    /// The owner, if it is a cache that has no hooks but the `allowed` ones.
    ///
    /// # Safety
    /// The block is of a heap on the platform `P`.
    #[inline]
    pub(crate) unsafe fn cache_with<P: Platform>(self, allowed: Hooks) -> Option<&'static AnyCache<P>> {
        // SAFETY: an owner that lacks `LARGE` is a cache.
        (allowed - Hooks::LARGE).contains(self.hooks).then(|| unsafe { &*at(self.owner.get()) })
    }
}
