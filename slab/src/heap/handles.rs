//! The handles that pin a cache, and what happens when the last one goes.

use core::fmt;
use core::ops::Deref;
use core::ptr::NonNull;

use super::cache::KmemCache;
use super::registry::Label;
use crate::api::error::{Error, Refused};
use crate::api::platform::Platform;
use crate::api::spec::Name;
use crate::backend::context::OwnMemory;
use crate::backend::contract::{Backend, Upkeep};
use crate::raw::cpu::Unused;
use crate::raw::memory::{OwnBlock, at};

/// A borrowed cache. Its descriptor stays while this does, even if its owner destroys it.
//
// Invariant: one of the cache's pins is this handle's. It is no reference, because one that is passed
// to a function must stay good until that returns, and `drop(handle)` may free the descriptor.
pub struct CacheRef<P: Platform, B: Backend>(NonNull<KmemCache<P, B>>);

// SAFETY: the handle stands for a shared reference to a cache, which is `Sync`.
unsafe impl<P: Platform, B: Backend> Send for CacheRef<P, B> {}
// SAFETY: a shared handle gives only that reference, and clones under the registry's lock.
unsafe impl<P: Platform, B: Backend> Sync for CacheRef<P, B> {}

impl<P: Platform, B: Backend> CacheRef<P, B> {
    /// The handle for a pin that the caller has just added, or was given with a new cache.
    pub(super) fn of_pinned(cache: &'static KmemCache<P, B>) -> Self {
        Self(NonNull::from(cache))
    }

    /// The cache, for the registry to link to. Its links go before the descriptor does.
    #[inline(always)]
    pub(super) fn descriptor(&self) -> &'static KmemCache<P, B> {
        // SAFETY: by the invariant the cache is pinned, and so is not closed.
        unsafe { self.0.as_ref() }
    }
}

/// An owned cache, or an alias of one. Dropping it destroys the cache; if objects are still
/// live, that is reported and the cache stays for good.
//
// Invariant: `alias` holds one of the cache's labels, which is this handle's. Without one the
// cache's own label is, unless the handle is never dropped.
#[must_use = "dropping a cache destroys it"]
pub struct Cache<P: Platform, B: Backend> {
    pub(super) cache: CacheRef<P, B>,
    pub(super) alias: Option<OwnBlock>,
    pub(super) name: Name,
}

impl<P: Platform, B: Backend> Cache<P, B> {
    /// Destroys the cache, or this alias of it. If the cache has live objects, that is reported,
    /// and the cache is handed back unchanged.
    ///
    /// Merged caches cannot tell their objects apart, so only the last to go is checked.
    #[doc(alias = "kmem_cache_destroy")]
    pub fn destroy(self) -> Result<(), Refused<Self, Error>> {
        let live = if self.refcount() > 1 { Ok(0) } else { self.census().map(|census| census.live) };
        let error = match live {
            Ok(0) => return Ok(()),
            Ok(live) => {
                self.report_remaining(live);
                Error::InUse(live)
            }
            Err(error) => error,
        };
        Err(Refused { value: self, error })
    }

    /// A handle to a cache that somebody else has made, which pins it for good.
    ///
    /// # Safety
    /// The handle has no label, so it is neither dropped nor destroyed.
    pub(crate) unsafe fn lasting(cache: CacheRef<P, B>, name: &str) -> Self {
        Self { cache, alias: None, name: Name::made_of(&[name]) }
    }

    /// The name that this cache or alias was made with.
    pub fn name(&self) -> Name {
        self.name
    }
}

impl<P: Platform, B: Backend> Drop for Cache<P, B> {
    fn drop(&mut self) {
        let label: &Label<P, B> = match &self.alias {
            // SAFETY: by the invariant the block holds a label. Its readers hold the locks that it
            // is unlinked under, before it is freed.
            Some(block) => unsafe { &*at(block.address()) },
            None => &self.cache.descriptor().entry.own_label,
        };
        self.heap.with_registry(|registry| registry.remove_label(label));
        self.alias.take().into_iter().for_each(|block| self.heap.free_own(block));
    }
}

impl<P: Platform, B: Backend> Drop for CacheRef<P, B> {
    fn drop(&mut self) {
        let if_last = self.heap.with_registry(|registry| {
            let was_last = self.entry.pins.remove();
            registry.state.naming.filter(|_| was_last)
        });
        if let Some(naming) = if_last {
            // SAFETY: by the invariant the pin was ours to remove, and it was the last.
            unsafe { (naming.release_unpinned)(self.address()) };
        }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Releases a destroyed cache, unless it has live objects. As for [`close`](Self::close), it
    /// takes an address.
    ///
    /// # Safety
    /// A cache is at that address, and its last pin has just gone.
    pub(super) unsafe fn release_unpinned(address: usize) {
        // SAFETY: with no pin left, nobody else uses the cache or can find it.
        unsafe {
            if (*at::<Self>(address)).may_close(Unused::claim()) {
                Self::close(address);
            }
        }
    }

    /// Whether a cache whose last pin has gone has no live object. If it has one after all, it is
    /// brought back for good.
    fn may_close(&'static self, unused: Unused) -> bool {
        self.backend.shrink(self.watched(), unused.all_cpus());
        let live = if self.is_checked() { self.checker.live() } else { self.info().active_objects };
        if live == 0 {
            return true;
        }
        self.report_remaining(live);
        self.heap.with_registry(|registry| {
            self.entry.pins.add();
            registry.give_own_name(self);
        });
        false
    }
}

impl<P: Platform, B: Backend> Clone for CacheRef<P, B> {
    fn clone(&self) -> Self {
        self.heap.with_registry(|_| self.entry.pins.add());
        Self(self.0)
    }
}

impl<P: Platform, B: Backend> Deref for CacheRef<P, B> {
    type Target = KmemCache<P, B>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        self.descriptor()
    }
}

impl<P: Platform, B: Backend> Deref for Cache<P, B> {
    type Target = KmemCache<P, B>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl<P: Platform, B: Backend> fmt::Debug for Cache<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Cache({})", self.name)
    }
}
