//! Working out what a cache is to be, before it has any memory.

#![deny(unsafe_code)]

use super::Heap;
use super::cache::KmemCache;
use crate::api::error::Error;
use crate::api::flags::{CacheFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::spec::{Name, Spec, WORD};
use crate::backend::contract::{Backend, Need, Plan, Role, Setup, Shape};
use crate::backend::hooks::Hooks;
use crate::debug::guards::Guards;
use crate::raw::memory::align_up;

/// All that is fixed about a cache.
pub(super) struct Blueprint<'a, P: Platform, B: Backend> {
    pub(super) spec: Spec<'a>,
    pub(super) name: Name,
    pub(super) role: Role,
    pub(super) align: usize,
    pub(super) guards: Guards,
    pub(super) slots: Plan<<B::Cache<P> as Setup>::Geometry>,
}

impl<P: Platform, B: Backend> Heap<P, B> {
    pub(super) fn plan<'a>(&self, spec: Spec<'a>, role: Role) -> Result<Blueprint<'a, P, B>, Error> {
        let name = spec.check::<P>()?;
        if spec.flags.contains(CacheFlags::DMA) && !self.platform().has_dma_zone() {
            return Err(Error::Unsupported("the platform", "DMA zone"));
        }
        if spec.flags.contains(CacheFlags::POISON) && B::Cache::<P>::LACKS.poisoning {
            return Err(Error::Unsupported(B::Cache::<P>::TITLE, "poisoning"));
        }
        if !keeps::<P>(Extras::DEBUGGING) && spec.flags.intersects(CacheFlags::DEBUG | CacheFlags::TRACE) {
            return Err(Error::Unsupported("this build", "debugging"));
        }
        let align = spec.alignment(P::CACHE_LINE);
        let guards_for = |mut flags: CacheFlags| {
            // Poison would undo a constructor's work, but the checks that it implies stay.
            if spec.ctor.is_some() && flags.contains(CacheFlags::POISON) {
                flags = flags.difference(CacheFlags::POISON).union(CacheFlags::CONSISTENCY_CHECKS);
            }
            Guards::new(flags, |front| B::Cache::<P>::obj_offset(front, align))
        };
        let lay_out = |guards: Guards| {
            let shape = Shape {
                size: guards.slot_size(spec.size),
                align,
                guards: (guards.obj_offset(), guards.red_zone()),
                constructed: spec.ctor.is_some(),
                flags: guards.flags(),
                role,
                sheaf_capacity: spec.sheaf_capacity,
            };
            let kmalloc =
                |size| self.kmalloc_caches.find(Need { size, align: Need::NATURAL }, false).map(|class| &class.backend);
            let slots = B::Cache::<P>::plan(&self.machine, shape, &kmalloc)?;
            Some(Blueprint { spec, name, role, align, guards, slots })
        };

        if !keeps::<P>(Extras::DEBUGGING) {
            return lay_out(guards_for(spec.flags - CacheFlags::DEBUG)).ok_or(Error::BadSize(spec.size));
        }
        let mut added = self.config().debug_for(&name);
        if B::Cache::<P>::LACKS.poisoning {
            added.remove(CacheFlags::POISON);
        }
        let pages = |size: usize| size.div_ceil(P::PAGE_SIZE).next_power_of_two();
        if self.config().debug_keeps_order
            && pages(guards_for(spec.flags | added).slot_size(spec.size)) > pages(spec.size)
        {
            added.remove(CacheFlags::DEBUG);
        }
        // The largest objects leave no room in any slab for the checks that were asked of all.
        [spec.flags | added, spec.flags].into_iter().map(guards_for).find_map(lay_out).ok_or(Error::BadSize(spec.size))
    }
}

impl<P: Platform, B: Backend> Blueprint<'_, P, B> {
    /// The hooks that the cache always has.
    pub(super) fn hooks(&self, heap: &Heap<P, B>) -> Hooks {
        let config = heap.config();
        let flags = self.guards.flags();
        let may_be_zeroed = self.spec.ctor.is_none();
        let hooks = [
            (Hooks::STATISTICS, config.statistics),
            (Hooks::HARDEN, config.harden.is_some()),
            (Hooks::INIT_ON_ALLOC, config.init_on_alloc && may_be_zeroed),
            (Hooks::INIT_ON_FREE, config.init_on_free && may_be_zeroed && !flags.contains(CacheFlags::POISON)),
            (Hooks::CHECKED, flags.intersects(CacheFlags::DEBUG)),
            (Hooks::LOG, flags.contains(CacheFlags::TRACE)),
            (Hooks::ACCOUNT, flags.contains(CacheFlags::ACCOUNT)),
        ];
        hooks.into_iter().filter(|&(_, is_set)| is_set).fold(self.slots.hooks, |all, (hook, _)| all | hook).on::<P>()
    }

    /// The alignment that every object has, be it by request or by its size.
    pub(super) fn alignment(&self) -> usize {
        self.align.max(1 << (self.slots.align | self.guards.obj_offset()).trailing_zeros())
    }

    /// What caches must have in common to share their slabs, unless this one never does.
    #[doc(alias = "slab_unmergeable")]
    pub(super) fn shape(&self, heap: &Heap<P, B>) -> Option<u64> {
        let never = CacheFlags::DEBUG | CacheFlags::NO_MERGE | CacheFlags::TRACE | CacheFlags::FAILSLAB;
        let same = CacheFlags::DMA | CacheFlags::RECLAIM_ACCOUNT | CacheFlags::ACCOUNT;
        let asks_nothing = self.spec.ctor.is_none() && self.spec.usersize == 0 && self.spec.sheaf_capacity == 0;
        let is_plain = asks_nothing && !self.guards.flags().intersects(never);
        let may_merge = is_plain && self.role == Role::Named && heap.config().merge && !B::Cache::<P>::LACKS.merging;
        may_merge.then(|| (self.slots.size as u64) << 32 | u64::from((self.guards.flags() & same).bits()))
    }

    /// Whether a cache of the same [shape](Self::shape) can stand for this one.
    #[doc(alias = "find_mergeable")]
    pub(super) fn fits_in(&self, older: &KmemCache<P, B>) -> bool {
        let covers_link =
            older.heap.config().keeps_links_from_zeroing() && self.spec.size > align_up(older.object_size(), WORD);
        older.size == self.slots.size && self.align <= older.alignment && !covers_link
    }
}
