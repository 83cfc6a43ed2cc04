//! The handles that pin a cache, and what happens when the last one goes.

use core::ops::Deref;
use core::{fmt, ptr};

use super::cache::KmemCache;
use super::registry::Label;
use crate::api::error::{Error, Refused};
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::api::spec::Name;
use crate::backend::contract::{Backend, Upkeep};
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::AllCpus;
use crate::raw::memory::address_of;

/// A borrowed cache. Its descriptor stays while this does, even if its owner destroys it.
//
// Invariant: one of the cache's pins is this handle's.
pub struct CacheRef<P: Platform, B: Backend>(pub(super) &'static KmemCache<P, B>);

/// An owned cache, or an alias of one. Dropping it destroys the cache; if objects are still
/// live, that is reported and the cache stays for good.
//
// Invariant: `label` is the address of one of the cache's labels, which is this handle's, unless
// the handle is never dropped.
#[must_use = "dropping a cache destroys it"]
pub struct Cache<P: Platform, B: Backend> {
    pub(super) cache: CacheRef<P, B>,
    pub(super) label: usize,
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
        Self { cache, label: 0, name: Name::made_of(format_args!("{name}")) }
    }

    /// The name that this cache or alias was made with.
    pub fn name(&self) -> Name {
        self.name
    }
}

impl<P: Platform, B: Backend> Drop for Cache<P, B> {
    fn drop(&mut self) {
        // SAFETY: by the invariant the label is the cache's, and ours to remove. If it is an alias,
        // it is from kmalloc, and its readers hold the locks that it has been unlinked under.
        unsafe {
            let label: &Label<P, B> = &*crate::raw::memory::at(self.label);
            let is_alias = !ptr::eq(label, &self.entry.own_label);
            self.heap.with_registry(|registry| registry.remove_label(self, label));
            if is_alias {
                self.heap.free_any_block(self.label, Origin::Heap);
            }
        }
    }
}

impl<P: Platform, B: Backend> Drop for CacheRef<P, B> {
    fn drop(&mut self) {
        let pins = &self.entry.pins;
        let was_last = self.heap.with_registry(|_| {
            pins.set(pins.get() - 1);
            pins.get() == 0
        });
        // SAFETY: with no pin left, nobody else uses the cache or can find it.
        unsafe {
            if was_last && self.0.leave_unless_in_use(AllCpus::of_unused_cache()) {
                KmemCache::<P, B>::close(address_of(self.0));
            }
        }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Takes a destroyed cache off the list, and returns true. If it has live objects after all, it
    /// is brought back for good instead.
    ///
    /// # Safety
    /// The last pin has just gone.
    unsafe fn leave_unless_in_use(&'static self, all: AllCpus) -> bool {
        self.backend.shrink(self.watched(), all);
        let live = if self.is_checked() { self.checker.live() } else { self.info().active_objects };
        if live == 0 {
            // SAFETY: a cache is on the list while it has pins, and each alias had one.
            self.heap.with_registry(|registry| unsafe { registry.remove(self) });
            return true;
        }
        self.report_remaining(live);
        self.heap.with_registry(|registry| {
            self.entry.pins.set(1);
            registry.give_own_name(self);
        });
        false
    }
}

impl<P: Platform, B: Backend> Clone for CacheRef<P, B> {
    fn clone(&self) -> Self {
        self.heap.with_registry(|_| self.entry.pins.set(self.entry.pins.get() + 1));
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

impl<P: Platform, B: Backend> fmt::Debug for Cache<P, B> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Cache({})", self.name)
    }
}
