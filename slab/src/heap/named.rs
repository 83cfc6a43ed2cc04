//! The life of a user's cache: made or merged, destroyed, and released once its last handle has gone.

use core::alloc::Layout;
use core::mem::ManuallyDrop;
use core::ops::Deref;
use core::ptr;
use core::sync::atomic::Ordering::Relaxed;

use scopeguard::ScopeGuard;

use super::create::Home;
use super::plan::Blueprint;
use super::registry::{Locked, Pin};
use super::reports::Audience;
use super::state::{AnyCache, AnyHeap, Label};
use crate::api::error::{AllocError, Error};
use crate::api::flags::AllocFlags;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::api::spec::{Name, Spec};
use crate::backend::context::FrontEnd;
use crate::backend::setup::Role;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Unused;
use crate::raw::list::Unlisted;
use crate::raw::memory::at;
use crate::raw::own_block::OwnBox;

/// A user's [`Pin`]. If it is the last when it is dropped, it releases the cache.
pub(crate) struct Handle<P: Platform>(ManuallyDrop<Pin<P>>);

impl<P: Platform> From<Pin<P>> for Handle<P> {
    fn from(pin: Pin<P>) -> Self {
        Self(ManuallyDrop::new(pin))
    }
}

impl<P: Platform> Deref for Handle<P> {
    type Target = Pin<P>;

    #[inline]
    fn deref(&self) -> &Pin<P> {
        &self.0
    }
}

impl<P: Platform> Drop for Handle<P> {
    #[inline(never)]
    fn drop(&mut self) {
        let heap = self.heap;
        // SAFETY: the pin is not used again, and nobody else can reach a cache that has lost its last.
        unsafe {
            if let Some(address) = ManuallyDrop::take(&mut self.0).into_unpinned() {
                heap.release(address);
                heap.release_orphans();
            }
        }
    }
}

/// A handle that owns one of its cache's names, and takes that away when it is dropped.
pub(crate) struct Named<P: Platform> {
    pub(crate) cache: Handle<P>,
    /// The label, unless that is the cache's own. The registry refers to it until it is taken away, so
    /// it is never changed or moved out of its box.
    alias: Option<OwnBox<Label<P>>>,
    pub(crate) name: Name,
}

impl<P: Platform> Named<P> {
    /// The owner of a cache's own name.
    pub(crate) fn new(cache: Handle<P>, name: Name) -> Self {
        Self { cache, alias: None, name }
    }

    fn label(&self) -> &Label<P> {
        self.alias.as_deref().unwrap_or(&self.cache.entry.own_label)
    }

    /// Says whether the cache may be destroyed, by dropping this. Merged caches cannot tell their objects
    /// apart, so only the last to go has to `count_live`.
    pub(crate) fn prepare_to_destroy(&self, count_live: &dyn Fn() -> Result<usize, Error>) -> Result<(), Error> {
        let cache: &AnyCache<P> = &self.cache;
        // Under one lock, this either stops being an owner or sees to it that it stays the only one.
        let is_last = cache.heap.with_registry(|registry| {
            let is_last = registry.names_of(cache) == 1;
            if is_last {
                cache.entry.is_being_destroyed.set(true)
            } else {
                registry.remove_label(self.label())
            }
            is_last
        });
        let error = match if is_last { count_live() } else { Ok(0) } {
            Ok(0) => return Ok(()),
            Ok(live) => Error::InUse(live),
            Err(error) => error,
        };
        cache.heap.with_registry(|_| cache.entry.is_being_destroyed.set(false));
        if let Error::InUse(live) = error {
            cache.entry.was_refused.set(true);
            cache.report_remaining(live, Audience::CallerToo);
        }
        Err(error)
    }
}

impl<P: Platform> Drop for Named<P> {
    #[inline(never)]
    fn drop(&mut self) {
        let heap = self.cache.heap;
        heap.with_registry(|registry| registry.remove_label(self.label()));
        if let Some(label) = self.alias.take() {
            heap.free_own(label.into_block());
        }
    }
}

impl<P: Platform> AnyHeap<P> {
    /// Makes a cache, or an alias of a compatible one.
    pub(crate) fn create(&'static self, spec: Spec) -> Result<Named<P>, Error> {
        let name = spec.check::<P>()?;
        if self.slab_state() < SlabState::Up {
            return Err(AllocError::NotStarted.into());
        }
        let check_name = |registry: &Locked<P>| registry.called(&name).map_or(Ok(()), |_| Err(Error::DuplicateName));
        self.with_registry(|registry| check_name(registry))?;
        let blueprint = self.plan(spec, Role::Named, &|_| false)?;
        if let Some(alias) = self.merge(&blueprint)? {
            return Ok(alias);
        }
        Ok(Named::new(self.open(&blueprint, Home::Allocated(AllocFlags::KERNEL), &check_name)?.into(), name))
    }

    /// Makes the blueprint's name an alias of the oldest cache that can stand for it, if any can. Only
    /// SLAB has a choice: elsewhere a slot's size decides its alignment, so a second cache would have merged.
    #[doc(alias = "__kmem_cache_alias")]
    fn merge(&self, blueprint: &Blueprint) -> Result<Option<Named<P>>, Error> {
        let name = blueprint.name;
        let older = self.with_registry(|registry| {
            let fitting = registry.shaped(blueprint.merge_key(self)?).filter(|older| blueprint.fits_in(older));
            registry.pin(fitting.min_by_key(|older| self.serial_of(older))?)
        });
        let Some(cache) = older.map(Handle::from) else { return Ok(None) };
        let label = self.alloc_own(Layout::new::<Label<P>>(), AllocFlags::KERNEL, None)?.place(Label::new(name));
        let joined = self.with_registry(|registry| {
            if registry.called(&name).is_some() {
                return Err(Error::DuplicateName);
            }
            // It may have been destroyed meanwhile.
            let may_join = registry.takes_aliases(&cache);
            if may_join {
                // SAFETY: the label is new, and its `Named` removes it before it frees the box.
                registry.add_label(cache.descriptor(), unsafe { Unlisted::claim(&*ptr::from_ref(&*label)) });
                cache.owner.object_size.fetch_max(blueprint.spec.size, Relaxed);
            }
            Ok(may_join)
        });
        if joined == Ok(true) {
            return Ok(Some(Named { cache, alias: Some(label), name }));
        }
        self.free_own(label.into_block());
        joined.map(|_| None)
    }

    /// Releases the destroyed caches whose last pin was that of a walk.
    pub(crate) fn release_orphans(&self) {
        while let Some(pin) = self.with_registry(|registry| registry.take_orphan()) {
            // If another walk has pinned it since, that will make it an orphan again.
            if let Some(address) = pin.into_unpinned() {
                // SAFETY: ours was the cache's last pin.
                unsafe { self.release(address) };
            }
        }
    }

    /// Closes a destroyed cache. If it has live objects after all, it gets its name back for good.
    ///
    /// # Safety
    /// One of our caches is at that address. Its last pin has gone, and nobody else releases it.
    unsafe fn release(&self, address: usize) {
        // SAFETY: without a pin, nobody else uses the cache or can find it.
        let (cache, unused) = unsafe { (&*at::<AnyCache<P>>(address), Unused::claim()) };
        // If a destructor panics, the rest is left for later.
        let unfinished = scopeguard::guard((), |()| self.with_registry(|registry| registry.add_orphan(cache)));
        cache.backend.shrink(cache.context(), unused.all_cpus());
        ScopeGuard::into_inner(unfinished);
        let live = if cache.is_checked() { cache.checker.live() } else { cache.counts().active_objects };
        let live = live + cache.guarded_objects().count();
        if live == 0 {
            // SAFETY: it has no name, and nobody uses it again.
            return unsafe { self.close(address) };
        }
        // Safe code may leak, so that is a bug that must be heard of only if checks were asked for.
        let is_news = cache.is_checked() && !cache.entry.was_refused.get();
        cache.report_remaining(live, if is_news { Audience::Observer } else { Audience::CallerToo });
        self.with_registry(|registry| {
            cache.entry.is_being_destroyed.set(false);
            registry.give_own_name(cache);
        });
    }
}
