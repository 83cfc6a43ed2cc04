//! Freeing, measuring and resizing a block, from its pointer alone.

use core::hint::cold_path;
use core::num::NonZeroUsize;
use core::panic::Location;
use core::ptr::NonNull;

use super::Heap;
use super::alloc::{Allocated, Request};
use super::cache::KmemCache;
use super::free::GivenUp;
use super::kmalloc::ZERO_SIZE;
use super::large::LargeBlock;
use super::routes::no_tail_call;
use super::sinks::{Path, Seen};
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::{Caller, Origin};
use crate::backend::contract::{Backend, Need};
use crate::backend::hooks::{HookWord, Hooks};
use crate::raw::cell::PlainAccess;
use crate::raw::memory::{at, pointer};
use crate::raw::slot::SlotRef;

/// What a pointer from the heap leads to.
pub(super) enum Block<P: Platform, B: Backend> {
    Object(&'static KmemCache<P, B>),
    Large(&'static LargeBlock),
}

/// The cache that a block's page names, and its hooks.
type Trusted<P, B> = (&'static KmemCache<P, B>, Seen);

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Frees a block. Null is ignored.
    ///
    /// # Safety
    /// The block came from this heap's kmalloc, and is not used again. On every allocator but SLOB
    /// it may also be an object of a cache that outlives the call.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn kfree(&self, block: *mut u8) {
        // SAFETY: the block is live or null, and is given up.
        unsafe { self.free_block(block.addr(), Origin::Source(Location::caller())) }
    }

    /// How many bytes of a block may be used. With red zones, that is what was asked for.
    ///
    /// # Safety
    /// The block is one that [`kfree`](Self::kfree) could be given.
    pub unsafe fn ksize(&self, block: *const u8) -> usize {
        // SAFETY: the block is live, and so is an object of the cache that it leads to.
        unsafe {
            match self.block_at(block.addr(), Origin::Heap) {
                Some(Block::Object(cache)) => cache.usable(SlotRef::new(block.addr() - cache.owner.obj_offset)),
                Some(Block::Large(large)) => large.size::<P>(),
                None => 0,
            }
        }
    }

    /// Makes a block hold `size` bytes, in place if it has the room. Null is allocated afresh,
    /// and a size of 0 frees. If it fails, the old block is intact.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), except that the block stays the caller's on failure.
    #[track_caller]
    pub unsafe fn krealloc(&self, block: *mut u8, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let request = Request::new(Need { size, align: Need::NATURAL }, flags, Origin::Source(Location::caller()));
        // SAFETY: the block is live or null, and is given up unless this fails.
        unsafe { self.resize(block.addr(), &request) }
    }

    /// The fast path.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree).
    #[inline(always)]
    pub(crate) unsafe fn free_block(&self, address: usize, origin: Origin) {
        // SAFETY: the block is live and given up, and any cache that is found is its page's.
        unsafe { self.free_found(address, self.cache_on_trust(address, Hooks::empty()), origin) }
    }

    /// The same for a caller who knows that the pointer is into a page, which spares a test.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), and the platform contains the address.
    #[cfg(feature = "buddy")]
    #[inline(always)]
    pub(crate) unsafe fn free_contained_block(&self, address: usize, origin: Origin) {
        // SAFETY: the block is live and given up, and any cache that is found is its page's.
        unsafe { self.free_found(address, self.cache_of_page(address, Hooks::empty()), origin) }
    }

    /// # Safety
    /// As for [`kfree`](Self::kfree). `plain` is the cache of the block's page, if that has no hooks.
    #[inline(always)]
    unsafe fn free_found(&self, address: usize, plain: Option<Trusted<P, B>>, origin: Origin) {
        // SAFETY: the block is live and given up, so it is an object of the cache that its page names.
        unsafe {
            if let Some((cache, seen)) = plain
                && cache.try_free(seen, GivenUp::new(address)).is_ok()
            {
                return;
            }
            // One call, and not one for each way of failing, lets the fast path do without a frame.
            cold_path();
            self.kfree_slow(address, plain, origin.into());
            no_tail_call();
        }
    }

    /// The cache of a block, if its pointer need not be checked and it has no hooks but these.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), unless the block is of a checked cache.
    #[inline(always)]
    unsafe fn cache_on_trust(&self, address: usize, hooks: Hooks) -> Option<Trusted<P, B>> {
        // SAFETY: above the floor, a pointer is into one of the platform's pages.
        if address > self.kfree_floor.get() { unsafe { self.cache_of_page(address, hooks) } } else { None }
    }

    /// # Safety
    /// As for [`cache_on_trust`](Self::cache_on_trust), and the platform contains the address.
    #[inline(always)]
    unsafe fn cache_of_page(&self, address: usize, hooks: Hooks) -> Option<Trusted<P, B>> {
        // SAFETY: the page has a descriptor. Every owner starts with its hooks, and one that lacks
        // `LARGE` is a cache, which its object keeps.
        unsafe {
            let owner = self.machine.page(address).owner();
            let seen = Seen::on(Path::Free, at::<HookWord>(owner).as_ref()?);
            (!seen.hooks().intersects(!hooks | Hooks::LARGE)).then(|| (&*at(owner), seen))
        }
    }

    /// `declined` is the block's cache, if that has no hook set but its fast path would not do.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), unless the pointer is one that gets checked.
    #[inline(never)]
    unsafe fn kfree_slow(&self, address: usize, declined: Option<Trusted<P, B>>, caller: Caller) {
        // SAFETY: the block is given up, and is an object of any cache that is taken on trust.
        unsafe {
            match declined.or_else(|| self.cache_on_trust(address, Hooks::CHEAP)) {
                Some((cache, seen)) => (cache.routes.free)(cache, GivenUp::new(address), seen, caller),
                None => self.free_any_block(address, caller.into()),
            }
        }
    }

    /// # Safety
    /// As for [`kfree_slow`](Self::kfree_slow).
    #[inline(never)]
    pub(super) unsafe fn free_any_block(&self, address: usize, origin: Origin) {
        // SAFETY: the address is that of the block which it leads to, and that is given up.
        unsafe {
            match self.block_at(address, origin) {
                // A hardened heap takes no pointer on trust, but this one has now been checked.
                Some(Block::Object(cache)) if cache.has(Hooks::HARDEN) && !cache.is_checked() && !origin.is_heap() => {
                    (cache.routes.free)(cache, GivenUp::new(address), cache.hooks_on(Path::Free), origin.into());
                }
                Some(Block::Object(cache)) => cache.release(address, origin),
                Some(Block::Large(large)) => self.free_large(large),
                None => {}
            }
        }
    }

    /// What a pointer leads to: nothing if it owns no memory, or has just been reported as bad.
    ///
    /// # Safety
    /// As for [`kfree_slow`](Self::kfree_slow).
    #[inline]
    unsafe fn block_at(&self, address: usize, origin: Origin) -> Option<Block<P, B>> {
        if address == 0 || address == ZERO_SIZE.get() {
            return None;
        }
        // SAFETY: above the floor, a pointer is into one of the platform's pages.
        unsafe {
            if let Some((cache, _)) = self.cache_on_trust(address, !Hooks::CHECKED) {
                return Some(Block::Object(cache));
            }
            let large =
                (address > self.kfree_floor.get()).then(|| self.large.starting_at(self.machine.page(address), address));
            large
                .flatten()
                .map(Block::Large)
                .or_else(|| Self::FINDS_BUGS.then(|| self.identify(address, None, origin))?)
        }
    }

    /// # Safety
    /// As for [`krealloc`](Self::krealloc).
    pub(crate) unsafe fn resize(&self, old: usize, request: &Request) -> Allocated {
        let Need { size, align } = request.need;
        // SAFETY: `old` is a live block of `usable` bytes, or owns nothing.
        unsafe {
            let in_place = Some(size).filter(|&size| size > 0 && old.is_multiple_of(align.max(1)));
            let (usable, stays) = match self.block_at(old, request.origin) {
                Some(Block::Object(cache)) => {
                    cache.resize_in_place(SlotRef::new(old - cache.owner.obj_offset), in_place, request.origin)?
                }
                Some(Block::Large(large)) => self.resize_large_in_place(large, in_place, request.flags),
                None if old == 0 || old == ZERO_SIZE.get() => (0, false),
                None => return Err(AllocError::BadPointer),
            };
            let kept = usable.min(size);
            if let Some(block) = NonZeroUsize::new(old).filter(|_| stays) {
                if request.flags.contains(AllocFlags::ZERO) || self.config().init_on_alloc {
                    at::<u8>(old + kept).write_bytes(0, self.ksize(at(old)).saturating_sub(kept));
                }
                return Ok(pointer(block));
            }
            let new = self.alloc_block(request.need, request.flags, request.origin)?;
            new.as_ptr().copy_from_nonoverlapping(at(old), kept);
            self.free_block(old, request.origin);
            Ok(new)
        }
    }
}
