//! The list of caches: names, aliases, and how long a descriptor lives.
//!
//! The list's lock is held only for moments, so a walk cannot rely on it. Instead every handle
//! *pins* its cache, which keeps the cache on the list. Destroying a cache takes its name away,
//! and whoever drops the last pin releases it.

use core::alloc::Layout;
use core::iter;
use core::ops::Deref;
use core::sync::atomic::Ordering::Relaxed;

use crate::address::at;
use crate::cache::{Role, hook};
use crate::debug::Origin;
use crate::heap::Reach;
use crate::spec::{Name, WORD};
use crate::sync::{Cpu, Link, Relaxed as _};
use crate::{AllocError, AllocFlags, Backend, CacheFlags, Error, Heap, KmemCache, Platform, Refused, SlabState, Spec};

/// A cache's names and pins. It changes only under the list's lock.
pub(crate) struct Entry {
    pub(crate) name: Name,
    aliases: Link<Alias>,
    /// How many names it has; none once it has been destroyed.
    pub(crate) refcount: usize,
    pins: usize,
}

struct Alias {
    name: Name,
    next: Link<Alias>,
}

impl Entry {
    /// The one pin is the creator's.
    pub(crate) fn new(name: Name) -> Self {
        Self { name, aliases: Link::none(), refcount: 1, pins: 1 }
    }

    /// The other names, the oldest first.
    pub(crate) fn aliases(&self) -> impl Iterator<Item = Name> {
        iter::successors(self.aliases.get(), |alias| alias.next.get()).map(|alias| alias.name)
    }

    fn is_called(&self, name: &str) -> bool {
        self.refcount > 0 && (*self.name == *name || self.aliases().any(|alias| *alias == *name))
    }

    /// The first link that is empty, or that leads to an alias for which `wanted` holds.
    fn link_to(&self, wanted: impl Fn(&Alias) -> bool) -> &Link<Alias> {
        let mut link = &self.aliases;
        while let Some(alias) = link.get().filter(|alias| !wanted(alias)) {
            link = &alias.next;
        }
        link
    }

    /// Drops one of the names, and returns the alias that is no longer needed.
    fn forget(&mut self, name: Name) -> Option<&'static Alias> {
        self.refcount -= 1;
        let first = self.name == name;
        let link = self.link_to(|alias| first || alias.name == name);
        let alias = link.get()?;
        link.set(alias.next.get());
        if first {
            self.name = alias.name;
        }
        Some(alias)
    }
}

/// A borrowed cache. Its descriptor stays while this does, even if its owner destroys it.
pub struct CacheRef<P: Platform, B: Backend>(&'static KmemCache<P, B>);

/// An owned cache, or an alias of one. Dropping it destroys the cache; if objects are still
/// live, that is reported and the cache stays for good.
#[must_use = "dropping a cache destroys it"]
pub struct Cache<P: Platform, B: Backend> {
    cache: CacheRef<P, B>,
    name: Name,
}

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

    /// Makes `name` an alias of a cache that can stand for `planned`, if there is one.
    #[doc(alias("find_mergeable", "__kmem_cache_alias"))]
    fn merge(&self, planned: &KmemCache<P, B>, name: Name) -> Result<Option<CacheRef<P, B>>, Error> {
        let fits = |cache: &KmemCache<P, B>, entry: &Entry| entry.refcount > 0 && cache.can_stand_for(planned);
        let Some(cache) = self.pin(None, fits) else { return Ok(None) };
        let address = self.alloc_metadata(Layout::new::<Alias>(), AllocFlags::KERNEL, None)?;
        // SAFETY: the memory is new, and is freed only once the alias has been unlinked.
        let alias = unsafe {
            at::<Alias>(address).write(Alias { name, next: Link::none() });
            &*at::<Alias>(address)
        };
        let joined: Result<bool, Error> = self.masked(|cpu| {
            let head = self.slab_caches.lock(cpu);
            check_name(&head, &name, cpu)?;
            let mut entry = cache.entry.lock(cpu);
            if entry.refcount == 0 {
                return Ok(false);
            }
            entry.link_to(|_| false).set(Some(alias));
            entry.refcount += 1;
            cache.object_size.fetch_max(planned.object_size(), Relaxed);
            Ok(true)
        });
        if joined != Ok(true) {
            // SAFETY: the alias was never linked.
            unsafe { self.release_block(address, Origin::Heap) };
        }
        Ok(joined?.then_some(cache))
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

impl<P: Platform, B: Backend> KmemCache<P, B> {
    fn is_mergeable(&self) -> bool {
        let never = CacheFlags::DEBUG | CacheFlags::NO_MERGE;
        let plain = self.ctor.is_none() && self.usersize == 0 && !self.flags.intersects(never);
        plain && B::HAS_SLABS && self.heap.config().merge && self.role == Role::Named
    }

    fn can_stand_for(&self, new: &Self) -> bool {
        let same = CacheFlags::DMA | CacheFlags::RECLAIM_ACCOUNT | CacheFlags::ACCOUNT;
        self.is_mergeable()
            && new.is_mergeable()
            && self.flags & same == new.flags & same
            && (new.size..new.size + WORD).contains(&self.size)
            // SLAB's colours move a slab's objects in steps of the cache's own alignment.
            && self.size.is_multiple_of(new.align)
            && (self.align >= new.align || !B::HAS_COLOURS)
    }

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
