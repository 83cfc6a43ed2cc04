//! Working out what a cache is to be, before it has any memory.

#![deny(unsafe_code)]

use super::state::{AnyCache, AnyHeap};
use crate::api::error::Error;
use crate::api::flags::{CacheFlags, Extras};
use crate::api::platform::{Platform, keeps};
use crate::api::spec::{Name, Spec, WORD};
use crate::backend::contract::Need;
use crate::backend::hooks::Hooks;
use crate::backend::setup::{Plan, Role, Shape};
use crate::debug::guards::Guards;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::align_up;

/// All that is fixed about a cache.
pub(super) struct Blueprint<'a> {
    pub(super) spec: Spec<'a>,
    pub(super) name: Name,
    pub(super) guards: Guards,
    /// Whether some of its objects go between guard pages.
    is_guarded: bool,
    /// What the back end was asked for, and what it made of that.
    pub(super) shape: Shape,
    pub(super) slots: Plan,
}

impl<P: Platform> AnyHeap<P> {
    /// `is_also_called` says which patterns of the debugging rules mean this cache, besides those for its name.
    pub(super) fn plan<'a>(
        &self,
        spec: Spec<'a>,
        role: Role,
        is_also_called: &dyn Fn(&str) -> bool,
    ) -> Result<Blueprint<'a>, Error> {
        let name = spec.check::<P>()?;
        let allocator = self.allocator();
        let facts = allocator.facts;
        if spec.flags.contains(CacheFlags::DMA) && !self.machine.platform.has_dma_zone() {
            return Err(Error::Unsupported("the platform", "DMA zone"));
        }
        if spec.flags.contains(CacheFlags::POISON) && !facts.can_poison {
            return Err(Error::Unsupported(facts.title, "poisoning"));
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
            Guards::new(flags, |front| allocator.maker.obj_offset(front, align))
        };
        let is_called = |pattern: &str| name.matches(pattern) || is_also_called(pattern);
        let is_guarded = keeps::<P>(Extras::DEBUGGING)
            && !spec.flags.intersects(CacheFlags::DMA | CacheFlags::ACCOUNT)
            && (role != Role::Named || spec.size <= P::PAGE_SIZE)
            && self.config().guard_pages().is_some_and(|guard| guard.caches.split(',').any(is_called));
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
            let slots = allocator.maker.plan(&self.machine, shape, &|size| self.on_slab_class(size))?;
            Some(Blueprint { spec, name, guards, is_guarded, shape, slots })
        };

        if !keeps::<P>(Extras::DEBUGGING) {
            return lay_out(guards_for(spec.flags - CacheFlags::DEBUG)).ok_or(Error::BadSize(spec.size));
        }
        let mut added = self.config().debug_for(is_called);
        if !facts.can_poison {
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

    /// An [`OnSlabClass`](crate::backend::setup::OnSlabClass).
    pub(super) fn on_slab_class(&self, size: usize) -> Option<usize> {
        let class = self.kmalloc_cache(Need { size, align: Need::NATURAL }, false)?;
        (!class.is_off_slab).then_some(class.size)
    }
}

impl Blueprint<'_> {
    /// The hooks that the cache always has.
    pub(super) fn fixed_hooks<P: Platform>(&self, heap: &AnyHeap<P>) -> Hooks {
        let config = heap.config();
        let flags = self.guards.flags();
        let may_be_zeroed = self.spec.ctor.is_none();
        let mut hooks = self.slots.hooks;
        hooks.set(Hooks::STATISTICS, config.statistics);
        hooks.set(Hooks::HARDEN, config.harden.is_some());
        hooks.set(Hooks::INIT_ON_ALLOC, config.init_on_alloc && may_be_zeroed);
        hooks.set(Hooks::INIT_ON_FREE, config.init_on_free && may_be_zeroed && !flags.contains(CacheFlags::POISON));
        hooks.set(Hooks::CHECKED, flags.intersects(CacheFlags::DEBUG));
        hooks.set(Hooks::LOG, flags.contains(CacheFlags::TRACE));
        hooks.set(Hooks::ACCOUNT, flags.contains(CacheFlags::ACCOUNT));
        hooks.set(Hooks::PROFILE, config.profiles(flags));
        hooks.set(Hooks::GUARD, self.is_guarded);
        hooks.on::<P>()
    }

    /// The alignment that every object has, be it by request or by its size.
    pub(super) fn object_alignment(&self) -> usize {
        self.shape.align.max(1 << (self.slots.align | self.guards.obj_offset()).trailing_zeros())
    }

    /// What caches must have in common to share their slabs, unless this one never does.
    #[doc(alias = "slab_unmergeable")]
    pub(super) fn merge_key<P: Platform>(&self, heap: &AnyHeap<P>) -> Option<u64> {
        let never = CacheFlags::DEBUG | CacheFlags::NO_MERGE | CacheFlags::TRACE | CacheFlags::FAILSLAB;
        let same = CacheFlags::DMA | CacheFlags::RECLAIM_ACCOUNT | CacheFlags::ACCOUNT;
        let asks_nothing = self.spec.ctor.is_none() && self.spec.usersize == 0 && self.spec.sheaf_capacity == 0;
        let is_plain = asks_nothing && !self.guards.flags().intersects(never) && self.shape.role == Role::Named;
        let may_merge = is_plain && !self.is_guarded && heap.config().merge && heap.allocator().facts.can_merge;
        may_merge.then(|| (self.slots.size as u64) << 32 | u64::from((self.guards.flags() & same).bits()))
    }

    /// Whether a cache with the same [key](Self::merge_key) can stand for this one.
    #[doc(alias = "find_mergeable")]
    pub(super) fn fits_in<P: Platform>(&self, older: &AnyCache<P>) -> bool {
        let covers_link = older.heap.config().keeps_links_from_zeroing()
            && self.spec.size > align_up(older.owner.object_size.get(), WORD);
        // The size that is looked for is not raised to the smallest slot, and then no slot is near enough.
        let is_too_small = align_up(self.spec.size, self.shape.align) < older.heap.allocator().facts.smallest_slot;
        older.size == self.slots.size && self.shape.align <= older.alignment && !covers_link && !is_too_small
    }
}
