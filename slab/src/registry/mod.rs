//! The list of caches: names, aliases, and how long a descriptor lives.
//!
//! The list's lock is held only for moments, so a walk cannot rely on it. Instead every handle
//! *pins* its cache, which keeps the cache on the list. Destroying a cache takes its name away,
//! and whoever drops the last pin releases it.

mod entry;
mod handles;
mod merge;

use core::iter;
use core::sync::atomic::Ordering::Relaxed;

pub(crate) use self::entry::Entry;
pub use self::handles::{Cache, CacheRef};
use crate::cache::{Role, hook};
use crate::sync::{Cpu, Link, Relaxed as _};
use crate::{AllocError, Backend, Error, Heap, KmemCache, Platform, SlabState, Spec};

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Makes a cache, or an alias of a compatible one.
    #[doc(alias("kmem_cache_create", "kmem_cache_create_usercopy"))]
    pub fn create(&'static self, spec: Spec) -> Result<Cache<P, B>, Error> {
        let name = spec.check::<P>()?;
        if self.state() < SlabState::Up {
            return Err(AllocError::NotStarted.into());
        }
        if self.find(&name).is_some() {
            return Err(Error::DuplicateName);
        }
        let planned = KmemCache::plan(self, &spec, Role::Named)?;
        if let Some(cache) = self.merge(&planned, name)? {
            return Ok(Cache { cache, name });
        }
        let cache = self.build(planned)?;
        // SAFETY: if the name was taken meanwhile, nobody has seen the cache.
        self.link(cache).inspect_err(|_| unsafe { KmemCache::<P, B>::close(cache.address()) })?;
        Ok(Cache { cache: CacheRef(cache), name })
    }

    /// The cache that has this name or alias.
    pub fn find(&self, name: &str) -> Option<CacheRef<P, B>> {
        self.pin(None, |_, entry| entry.is_called(name))
    }

    /// Every cache, the newest first. Caches may come and go during the walk.
    #[doc(alias("slab_caches", "cache_chain"))]
    pub fn caches(&self) -> impl Iterator<Item = CacheRef<P, B>> {
        let named = |_: &KmemCache<P, B>, entry: &Entry| entry.refcount > 0;
        iter::successors(self.pin(None, named), move |last| self.pin(Some(last), named))
    }

    /// The cache whose descriptor is at `address`, if there is one.
    pub(crate) fn cache_at(&self, address: usize) -> Option<CacheRef<P, B>> {
        self.pin(None, |cache, _| cache.address() == address)
    }

    /// Pins the first cache that is `wanted`, starting after a pinned one.
    fn pin(
        &self,
        after: Option<&KmemCache<P, B>>,
        wanted: impl Fn(&KmemCache<P, B>, &Entry) -> bool,
    ) -> Option<CacheRef<P, B>> {
        self.masked(|cpu| {
            let head = self.slab_caches.lock(cpu);
            let found = chain(after.map_or(&head, |cache| &cache.next)).find(|cache| {
                let mut entry = cache.entry.lock(cpu);
                // A cache without pins is being released.
                let found = entry.pins > 0 && wanted(cache, &entry);
                entry.pins += usize::from(found);
                found
            });
            found.map(CacheRef)
        })
    }

    /// Walks the list without lock or pins, for a caller that has the heap to itself. The cache
    /// last given may be unlinked and closed.
    pub(crate) fn unpinned_caches(&self) -> impl Iterator<Item = &'static KmemCache<P, B>> {
        self.locked(&self.slab_caches, |head| chain(head))
    }

    /// Puts a new cache on the list. Its pin passes to the caller.
    pub(crate) fn link(&self, cache: &'static KmemCache<P, B>) -> Result<(), Error> {
        let name = cache.name();
        self.masked(|cpu| {
            let head = self.slab_caches.lock(cpu);
            check_name(&head, &name, cpu)?;
            // These two may have been switched since the cache was planned.
            let switched = hook::TRACE | hook::FAIL;
            cache.hooks.set(cache.hooks.get() & !switched | self.hooks.get() & switched);
            if cache.has(hook::DEBUG) {
                self.kfree_floor.set(usize::MAX);
            }
            cache.next.set(head.get());
            head.set(Some(cache));
            Ok(())
        })
    }

    pub(crate) fn unlink(&self, cache: &KmemCache<P, B>) {
        self.locked(&self.slab_caches, |head| {
            let mut links = iter::once(&*head).chain(chain(head).map(|cache| &cache.next));
            let before = links.find(|link| link.get().is_some_and(|next| next.address() == cache.address()));
            before.inspect(|link| link.set(cache.next.get()));
        });
    }

    /// Sets or clears a hook in each cache as `choose` says, and in later caches as `later` does.
    pub(crate) fn set_hook(&self, hook: usize, choose: impl Fn(&KmemCache<P, B>) -> bool, later: bool) {
        self.locked(&self.slab_caches, |head| {
            let caches = chain(head).map(|cache| (&cache.hooks, choose(cache)));
            for (hooks, on) in caches.chain([(&self.hooks, later)]) {
                _ = if on { hooks.fetch_or(hook, Relaxed) } else { hooks.fetch_and(!hook, Relaxed) };
            }
        });
    }
}

/// The caches from a link on. Each one's successor is read before it is given.
fn chain<P: Platform, B: Backend>(
    from: &Link<KmemCache<P, B>>,
) -> impl Iterator<Item = &'static KmemCache<P, B>> + use<P, B> {
    iter::successors(from.get(), |cache| cache.next.get())
}

fn check_name<P: Platform, B: Backend>(head: &Link<KmemCache<P, B>>, name: &str, cpu: Cpu<P>) -> Result<(), Error> {
    let taken = chain(head).any(|cache| cache.entry.lock(cpu).is_called(name));
    if taken { Err(Error::DuplicateName) } else { Ok(()) }
}
