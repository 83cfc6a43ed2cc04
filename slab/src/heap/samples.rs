//! Asking the sampler about each allocation, and keeping the profile's samples.

use core::alloc::Layout;

use super::request::Request;
use super::state::{AnyCache, AnyHeap};
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::backend::context::{Context, FrontEnd};
use crate::backend::hooks::Hooks;
use crate::debug::header::PackedOrigin;
use crate::debug::profile::Sample;
use crate::debug::sampler::Both;
use crate::raw::cell::{Link, PlainAccess};
use crate::raw::memory::{address_of, at};
use crate::raw::own_block::OwnBlock;

/// What is asked before the CPU's stock is tried.
impl<P: Platform> AnyCache<P> {
    /// Whether an allocation is not to be sampled. If so it has been [counted](AllocFlags::COUNTED).
    ///
    /// # Safety
    /// The context is this cache's, and has a [sampling](Hooks::SAMPLED) hook.
    #[inline(always)]
    pub(crate) unsafe fn passes_sampler(&self, cx: Context<P>, size: usize) -> bool {
        let counts = Both { allocations: cx.has(Hooks::GUARD), bytes: cx.has(Hooks::PROFILE) };
        self.heap.machine.masked(
            #[inline(always)]
            // SAFETY: a cache has such a hook only in a heap that samples, whose machine this CPU is of.
            |cpu| unsafe { self.heap.sampling.get().unwrap_unchecked().sampler.passes(cpu, counts, size) },
        )
    }

    /// If this is false, an object that the caller holds was not sampled.
    ///
    /// # Safety
    /// The context is this cache's.
    #[inline(always)]
    pub(crate) unsafe fn may_be_sampled(&self, cx: Context<P>, object: usize) -> bool {
        // SAFETY: a cache has such a hook only in a heap that samples, and is guarded only if that has a pool.
        unsafe {
            let sampling = || self.heap.sampling.get().unwrap_unchecked();
            cx.has(Hooks::GUARD) && sampling().pool.as_ref().unwrap_unchecked().contains(object)
                || cx.has(Hooks::PROFILE) && sampling().profile.may_have(object)
        }
    }
}

impl<P: Platform> AnyHeap<P> {
    /// Counts a request, and returns how much it stands for if it is sampled. The heap's own never are.
    pub(super) fn sample(&self, hooks: Hooks, request: &Request) -> Both {
        let is_exempt = request.flags.intersects(AllocFlags::OWN | AllocFlags::COUNTED);
        let Some(sampling) = self.sampling.get().filter(|_| !is_exempt) else { return Both::default() };
        let counts = Both { allocations: hooks.contains(Hooks::GUARD), bytes: hooks.contains(Hooks::PROFILE) };
        self.machine.masked(|cpu| sampling.sampler.count(cpu, counts, request.need.size))
    }

    /// Enters an object in the profile, for `weight` bytes. If no memory is at hand for that, it is left out.
    #[inline(never)]
    pub(super) fn add_to_profile(&self, object: usize, cache: Option<&AnyCache<P>>, request: &Request, weight: usize) {
        let Some(sampling) = self.sampling.get().filter(|_| weight > 0) else { return };
        let sample = Sample {
            object,
            cache: cache.map_or(0, AnyCache::address),
            size: request.need.size,
            weight,
            origin: PackedOrigin::new(request.origin.resolve(self.config().observer)),
            mark: self.mark.get() as u16,
            next: Link::none(),
        };
        let Ok(block) = self.alloc_own(Layout::new::<Sample>(), AllocFlags::NOWAIT, None) else { return };
        let place = at::<Sample>(block.into_address());
        // SAFETY: the block is new and fits a sample. It is freed only once it has left the profile.
        unsafe {
            place.write(sample);
            sampling.profile.insert(&self.machine, &*place);
        }
    }

    /// Takes an object out of the profile if it is in it. Its memory must not have been given up yet.
    #[inline(never)]
    pub(super) fn remove_from_profile(&self, object: usize) {
        let Some(sampling) = self.sampling.get().filter(|sampling| sampling.profile.may_have(object)) else { return };
        if let Some(sample) = sampling.profile.remove(&self.machine, object).map(address_of) {
            // SAFETY: it has just left the profile.
            unsafe { self.free_sample(sample) };
        }
    }

    /// To the profile, a block that has been resized where it is has been freed and allocated again.
    pub(super) fn sample_again(&self, block: usize, cache: Option<&AnyCache<P>>, request: &Request) {
        if cache.map_or_else(|| self.own_hooks(), AnyCache::hooks).contains(Hooks::PROFILE) {
            self.remove_from_profile(block);
            self.add_to_profile(block, cache, request, self.sample(Hooks::PROFILE, request).bytes);
        }
    }

    /// Frees the samples of the objects that a heap is taken apart with.
    pub(super) fn empty_profile(&self) {
        for sample in self.sampling.get().into_iter().flat_map(|sampling| sampling.profile.drain(&self.machine)) {
            // SAFETY: it has just left the profile.
            unsafe { self.free_sample(address_of(sample)) };
        }
    }

    /// # Safety
    /// It is the address of a sample that the caller has taken out of the profile.
    unsafe fn free_sample(&self, sample: usize) {
        // SAFETY: `add_to_profile` had the block from `alloc_own`, and nothing leads to it any more.
        unsafe { OwnBlock::claim(sample, size_of::<Sample>()) }.into_iter().for_each(|block| self.free_own(block));
    }
}
