//! The handles that keep a cache: one that owns it, and one that borrows it.

use core::fmt;
use core::marker::PhantomData;
use core::ops::Deref;

use super::backend::Backend;
use super::cache::KmemCache;
use crate::api::error::{Error, Refused};
use crate::api::platform::Platform;
use crate::api::spec::Name;
use crate::heap::named::{Handle, Named};

/// An owned cache, or an alias of one. Dropping it destroys the cache; if objects are still
/// live, that is reported and the cache stays for good.
//
// Invariant: it comes from a `Heap<P, B>`.
#[must_use = "dropping a cache destroys it"]
pub struct Cache<P: Platform, B: Backend>(pub(super) Named<P>, pub(super) PhantomData<fn() -> B>);

/// A borrowed cache. Its descriptor stays while this does, even if its owner destroys it.
//
// Invariant: it comes from a `Heap<P, B>`.
pub struct CacheRef<P: Platform, B: Backend>(pub(super) Handle<P>, pub(super) PhantomData<fn() -> B>);

impl<P: Platform, B: Backend> Cache<P, B> {
    /// Destroys the cache, or this alias of it. If the cache has live objects, that is reported,
    /// and the cache is handed back unchanged.
    ///
    /// Merged caches cannot tell their objects apart, so only the last to go is checked.
    #[doc(alias = "kmem_cache_destroy")]
    pub fn destroy(self) -> Result<(), Refused<Self, Error>> {
        let verdict = self.0.prepare_to_destroy(&|| self.census().map(|census| census.live));
        verdict.map_err(|error| Refused { value: self, error })
    }

    /// The name that this cache or alias was made with.
    pub fn name(&self) -> Name {
        self.0.name
    }

    /// A further handle to a cache that somebody else has made. Dropping it would take the cache's name.
    pub(crate) fn lasting(cache: CacheRef<P, B>, name: &str) -> Self {
        Self(Named::new(cache.0, Name::made_of(&[name])), PhantomData)
    }
}

impl<P: Platform, B: Backend> Deref for Cache<P, B> {
    type Target = KmemCache<P, B>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: by the invariant, its heap has this back end.
        unsafe { KmemCache::of(&self.0.cache) }
    }
}

impl<P: Platform, B: Backend> Deref for CacheRef<P, B> {
    type Target = KmemCache<P, B>;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        // SAFETY: by the invariant, its heap has this back end.
        unsafe { KmemCache::of(&self.0) }
    }
}

impl<P: Platform, B: Backend> Clone for CacheRef<P, B> {
    fn clone(&self) -> Self {
        Self(self.0.clone().into(), PhantomData)
    }
}

impl<P: Platform, B: Backend> fmt::Debug for Cache<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Cache({})", self.name())
    }
}
