//! Letting a new cache share the slabs of an older one.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use super::entry::{Alias, Entry};
use super::{CacheRef, check_name};
use crate::address::{align_up, at};
use crate::cache::Role;
use crate::debug::Origin;
use crate::spec::WORD;
use crate::sync::Link;
use crate::{AllocFlags, Backend, CacheFlags, Error, Heap, KmemCache, Name, Platform};

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Makes `name` an alias of a cache that can stand for `planned`, if there is one.
    #[doc(alias("find_mergeable", "__kmem_cache_alias"))]
    pub(super) fn merge(&self, planned: &KmemCache<P, B>, name: Name) -> Result<Option<CacheRef<P, B>>, Error> {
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

impl<P: Platform, B: Backend> KmemCache<P, B> {
    fn is_mergeable(&self) -> bool {
        let never = CacheFlags::DEBUG | CacheFlags::NO_MERGE | CacheFlags::TRACE | CacheFlags::FAILSLAB;
        let plain = self.ctor.is_none() && self.usersize == 0 && !self.flags.intersects(never);
        plain && B::HAS_SLABS && self.heap.config().merge && self.role == Role::Named
    }

    fn can_stand_for(&self, new: &Self) -> bool {
        let same = CacheFlags::DMA | CacheFlags::RECLAIM_ACCOUNT | CacheFlags::ACCOUNT;
        let links_follow_objects = self.heap.config().keeps_links_from_zeroing();
        self.is_mergeable()
            && new.is_mergeable()
            && self.flags & same == new.flags & same
            && (new.size..new.size + WORD).contains(&self.size)
            && self.aligns_to(new.align)
            && !(links_follow_objects && new.object_size() > align_up(self.object_size(), WORD))
    }
}
