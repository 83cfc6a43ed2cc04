//! The handles that pin a cache, and what happens when the last one goes.

use core::ops::Deref;

use super::Entry;
use crate::debug::Origin;
use crate::heap::Reach;
use crate::{Backend, Error, KmemCache, Name, Platform, Refused};

/// A borrowed cache. Its descriptor stays while this does, even if its owner destroys it.
pub struct CacheRef<P: Platform, B: Backend>(pub(super) &'static KmemCache<P, B>);

/// An owned cache, or an alias of one. Dropping it destroys the cache; if objects are still
/// live, that is reported and the cache stays for good.
#[must_use = "dropping a cache destroys it"]
pub struct Cache<P: Platform, B: Backend> {
    pub(super) cache: CacheRef<P, B>,
    pub(super) name: Name,
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    fn with_entry<T>(&self, f: impl FnOnce(&mut Entry) -> T) -> T {
        self.heap.masked(|cpu| {
            let _list = self.heap.slab_caches.lock(cpu);
            f(&mut self.entry.lock(cpu))
        })
    }

    /// Takes a destroyed cache off the list, and returns true. If it has live objects after all, it
    /// is brought back for good instead.
    ///
    /// # Safety
    /// The last pin has just gone.
    unsafe fn shut_down(&self) -> bool {
        // SAFETY: with no pin left, nobody else uses the cache or can find it.
        unsafe {
            self.return_set_aside(Reach::alone());
            B::shrink(self, Reach::alone());
            let live = self.info().active_objects;
            if live == 0 {
                self.heap.unlink(self);
            } else {
                self.report_remaining(live, Reach::alone());
                self.with_entry(|entry| (entry.refcount, entry.pins) = (1, 1));
            }
            live == 0
        }
    }
}

impl<P: Platform, B: Backend> Cache<P, B> {
    /// Destroys the cache, or this alias of it. If the cache has live objects, that is reported,
    /// and the cache is handed back unchanged.
    ///
    /// Merged caches cannot tell their objects apart, so only the last to go is checked.
    #[doc(alias = "kmem_cache_destroy")]
    pub fn destroy(self) -> Result<(), Refused<Self, Error>> {
        let check = || {
            if self.with_entry(|entry| entry.refcount) > 1 {
                return Ok(());
            }
            let live = self.census()?.live;
            if live > 0 {
                self.report_remaining(live, self.heap.reach()?);
                return Err(Error::InUse(live));
            }
            Ok(())
        };
        check().map_err(|error| Refused { value: self, error })
    }

    /// The name that this cache or alias was made with.
    pub fn name(&self) -> Name {
        self.name
    }
}

impl<P: Platform, B: Backend> Drop for Cache<P, B> {
    fn drop(&mut self) {
        if let Some(alias) = self.with_entry(|entry| entry.forget(self.name)) {
            // SAFETY: the alias has been unlinked, under the lock that its readers hold.
            unsafe { self.heap.release_block(core::ptr::from_ref(alias).addr(), Origin::Heap) };
        }
    }
}

impl<P: Platform, B: Backend> Drop for CacheRef<P, B> {
    fn drop(&mut self) {
        let last = self.with_entry(|entry| {
            entry.pins -= 1;
            entry.pins == 0
        });
        // SAFETY: that was the last pin.
        unsafe {
            if last && self.shut_down() {
                KmemCache::<P, B>::close(self.address());
            }
        }
    }
}

impl<P: Platform, B: Backend> Clone for CacheRef<P, B> {
    fn clone(&self) -> Self {
        self.with_entry(|entry| entry.pins += 1);
        Self(self.0)
    }
}

impl<P: Platform, B: Backend> Deref for CacheRef<P, B> {
    type Target = KmemCache<P, B>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl<P: Platform, B: Backend> Deref for Cache<P, B> {
    type Target = KmemCache<P, B>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl<P: Platform, B: Backend> core::fmt::Debug for Cache<P, B> {
    fn fmt(&self, f: &mut core::fmt::Formatter) -> core::fmt::Result {
        write!(f, "Cache({})", self.name)
    }
}
