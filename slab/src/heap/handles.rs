//! The handles that pin a cache, and what happens when the last one goes.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;

use super::cache::KmemCache;
use super::registry::{Label, Locked};
use crate::api::error::{Error, Refused};
use crate::api::platform::Platform;
use crate::api::spec::Name;
use crate::backend::context::OwnMemory;
use crate::backend::contract::{Backend, Upkeep};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Unused;
use crate::raw::own_block::OwnBox;

/// How many handles a cache has. Safe code can forget any number of them, so a count that reaches
/// its limit stays there, and the cache with it.
pub(super) struct Pins(AtomicUsize);

impl Pins {
    /// A new cache has one pin, which is its creator's.
    pub(super) fn creators() -> Self {
        Self(AtomicUsize::new(1))
    }

    fn add(&self) {
        self.0.set(self.0.get().saturating_add(1));
    }

    /// Returns whether that was the last.
    fn remove(&self) -> bool {
        if self.0.get() < usize::MAX {
            self.0.set(self.0.get() - 1);
        }
        self.0.get() == 0
    }
}

/// A borrowed cache. Its descriptor stays while this does, even if its owner destroys it.
//
// Invariant: one of the cache's pins is this handle's. It is no reference, because one that is passed
// to a function must stay good until that returns, and `drop(handle)` may free the descriptor.
pub struct CacheRef<P: Platform, B: Backend>(NonNull<KmemCache<P, B>>);

// SAFETY: the handle stands for a shared reference to a cache, which is `Sync`.
unsafe impl<P: Platform, B: Backend> Send for CacheRef<P, B> {}
// SAFETY: a shared handle gives only that reference, and clones under the registry's lock.
unsafe impl<P: Platform, B: Backend> Sync for CacheRef<P, B> {}

impl<P: Platform, B: Backend> Locked<'_, P, B> {
    /// Pins a cache, unless it has no pin left and so is being released.
    pub(super) fn pin(&self, cache: &KmemCache<P, B>) -> Option<CacheRef<P, B>> {
        (cache.entry.pins.0.get() > 0).then(|| {
            cache.entry.pins.add();
            CacheRef(NonNull::from(cache))
        })
    }
}

impl<P: Platform, B: Backend> CacheRef<P, B> {
    /// The handle for the creator's pin.
    ///
    /// # Safety
    /// The cache has just been put on the list, and this is called only once for it.
    pub(super) unsafe fn of_creator(cache: &KmemCache<P, B>) -> Self {
        Self(NonNull::from(cache))
    }

    /// Pins the cache for as long as its heap lasts.
    pub(super) fn keep(self) -> &'static KmemCache<P, B> {
        ManuallyDrop::new(self).descriptor()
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
#[must_use = "dropping a cache destroys it"]
pub struct Cache<P: Platform, B: Backend> {
    pub(super) cache: CacheRef<P, B>,
    /// The label that this handle takes away when it is dropped, unless that is the cache's own. The
    /// registry refers to it until then, so it is never changed or moved out of its box.
    alias: Option<OwnBox<Label<P, B>>>,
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

    /// The handle that owns a name: the cache's own, or else that of `alias`.
    pub(super) fn owning(cache: CacheRef<P, B>, alias: Option<OwnBox<Label<P, B>>>, name: Name) -> Self {
        Self { cache, alias, name }
    }

    /// A further handle to a cache that somebody else has made. Dropping it would take the cache's name.
    pub(crate) fn lasting(cache: CacheRef<P, B>, name: &str) -> Self {
        Self { cache, alias: None, name: Name::made_of(&[name]) }
    }

    /// The name that this cache or alias was made with.
    pub fn name(&self) -> Name {
        self.name
    }
}

impl<P: Platform, B: Backend> Drop for Cache<P, B> {
    fn drop(&mut self) {
        let label = self.alias.as_deref().unwrap_or(&self.entry.own_label);
        self.heap.with_registry(|registry| registry.remove_label(label));
        self.alias.take().into_iter().for_each(|label| self.heap.free_own(label.into_block()));
    }
}

impl<P: Platform, B: Backend> Drop for CacheRef<P, B> {
    fn drop(&mut self) {
        let if_last = self.heap.with_registry(|registry| {
            let was_last = self.entry.pins.remove();
            registry.state.naming.filter(|_| was_last)
        });
        if let Some(naming) = if_last {
            (naming.release_unpinned)(Unpinned(self.0));
        }
    }
}

/// A destroyed cache.
///
/// Invariant: its last pin has just gone, so nobody else uses it or can find it.
pub(super) struct Unpinned<P: Platform, B: Backend>(NonNull<KmemCache<P, B>>);

impl<P: Platform, B: Backend> Unpinned<P, B> {
    /// Releases the cache, unless it has live objects.
    pub(super) fn release(self) {
        // SAFETY: by the invariant the cache is there, and nobody else uses it.
        unsafe {
            if self.0.as_ref().may_close(Unused::claim()) {
                KmemCache::<P, B>::close(self.0.addr().get());
            }
        }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn forgotten_handles_never_wrap_the_count_round_to_a_last_one() {
        let pins = Pins(AtomicUsize::new(usize::MAX));
        pins.add();
        pins.add();
        assert!(!pins.remove());
        assert_eq!(pins.0.get(), usize::MAX);
    }
}
