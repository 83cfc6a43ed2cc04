//! Freeing, measuring and resizing a block, from its pointer alone.

use core::hint::cold_path;
use core::marker::PhantomData;
use core::num::NonZeroUsize;
use core::panic::Location;
use core::ptr::NonNull;

use super::Heap;
use super::alloc::{Allocated, Request};
use super::cache::KmemCache;
use super::free::{BlockRef, GivenUp, Returned};
use super::kmalloc::ZERO_SIZE;
use super::large::{LargeBlock, OwnLarge};
use super::routes::no_tail_call;
use super::sinks::{Path, Seen};
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::{Caller, Origin};
use crate::backend::contract::{Backend, Need};
use crate::backend::hooks::{HookWord, Hooks};
use crate::raw::cell::PlainAccess;
use crate::raw::machine::InPage;
use crate::raw::memory::{at, pointer};
use crate::raw::page::Page;
use crate::raw::slot::SlotRef;

/// What a pointer from the heap leads to.
pub(super) enum Block<P: Platform, B: Backend> {
    Object(&'static KmemCache<P, B>),
    Large(&'static LargeBlock),
}

/// The cache that a block's page names, and its hooks.
type Trusted<P, B> = (&'static KmemCache<P, B>, Seen);

/// The descriptor of the page that a [`BlockRef`] points into.
///
/// Invariant: the block keeps the page's owner while this lives.
struct BlockPage<'a>(&'static Page, PhantomData<BlockRef<'a>>);

impl BlockPage<'_> {
    /// The page's cache, if that has no hooks but these.
    #[inline(always)]
    fn cache<P: Platform, B: Backend>(self, hooks: Hooks) -> Option<Trusted<P, B>> {
        let owner = self.0.owner();
        // SAFETY: by the invariant the owner stays. Every owner starts with its hooks, and one that
        // lacks `LARGE` is a cache.
        unsafe {
            let seen = Seen::on(Path::Free, at::<HookWord>(owner).as_ref()?);
            (!seen.hooks().intersects(!hooks | Hooks::LARGE)).then(|| (&*at(owner), seen))
        }
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Frees a block. Null is ignored.
    ///
    /// # Safety
    /// The block came from this heap's kmalloc, and is not used again. On every allocator but SLOB
    /// it may also be an object of a cache that outlives the call.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn kfree(&self, block: *mut u8) {
        // SAFETY: the block is null, or a live one that is not used again, which is the invariant.
        let block = unsafe { GivenUp::new(block.addr()) };
        self.free_block(block, Origin::Source(Location::caller()));
    }

    /// How many bytes of a block may be used. With red zones, that is what was asked for.
    ///
    /// # Safety
    /// The block is one that [`kfree`](Self::kfree) could be given.
    pub unsafe fn ksize(&self, block: *const u8) -> usize {
        // SAFETY: the block is live, and so is an object of the cache that it leads to.
        unsafe {
            match self.block_at(BlockRef::new(block.addr()), Origin::Heap) {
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
    #[inline(always)]
    pub(crate) fn free_block(&self, block: GivenUp, origin: Origin) {
        let plain = self.cache_on_trust(block.borrow(), Hooks::empty());
        self.free_found(block, plain, origin);
    }

    /// The same for a caller who knows that the pointer is into a page, which spares a test.
    #[cfg(feature = "buddy")]
    #[inline(always)]
    pub(crate) fn free_contained_block(&self, block: GivenUp, address: InPage, origin: Origin) {
        assert!(address.get() == block.borrow().address());
        let plain = BlockPage(self.machine.page(address), PhantomData).cache(Hooks::empty());
        self.free_found(block, plain, origin);
    }

    /// `plain` is the cache of the block's page, if that has no hooks.
    #[inline(always)]
    fn free_found(&self, block: GivenUp, plain: Option<Trusted<P, B>>, origin: Origin) {
        let freed = match plain {
            Some((cache, seen)) => cache.try_free(seen, block),
            None => Err(block),
        };
        let Err(block) = freed else { return };
        // One call, and not one for each way of failing, lets the fast path do without a frame.
        cold_path();
        self.kfree_slow(block, plain, origin.into());
        no_tail_call();
    }

    /// What `find` makes of a block's page, if its pointer need not be checked. An optional page
    /// would cost the fast path a test.
    #[inline(always)]
    fn on_trust<T>(&self, block: BlockRef, find: impl FnOnce(BlockPage) -> Option<T>) -> Option<T> {
        if block.address() <= self.kfree_floor.get() {
            return None;
        }
        // SAFETY: above the floor, by its invariant the pointer is into one of the platform's pages.
        let page = self.machine.page(unsafe { InPage::new(block.address()) });
        find(BlockPage(page, PhantomData))
    }

    /// The cache of a block, if its pointer need not be checked and it has no hooks but these.
    #[inline(always)]
    fn cache_on_trust(&self, block: BlockRef, hooks: Hooks) -> Option<Trusted<P, B>> {
        self.on_trust(
            block,
            #[inline(always)]
            |page| page.cache(hooks),
        )
    }

    /// `declined` is the block's cache, if that has no hook set but its fast path would not do.
    #[inline(never)]
    fn kfree_slow(&self, block: GivenUp, declined: Option<Trusted<P, B>>, caller: Caller) {
        match declined.or_else(|| self.cache_on_trust(block.borrow(), Hooks::CHEAP)) {
            Some((cache, seen)) => (cache.routes.free)(cache, block, seen, caller),
            None => self.kfree_with_checks(block, caller.into()),
        }
    }

    /// Frees any block, whatever hooks are set.
    #[inline(never)]
    pub(super) fn kfree_with_checks(&self, block: GivenUp, origin: Origin) {
        // SAFETY: `block_at` gives only the object or large block that starts at the address, and by
        // the invariant of `GivenUp` nobody else has that.
        unsafe {
            match self.block_at(block.borrow(), origin) {
                // A hardened heap takes no pointer on trust, but this one has now been checked.
                Some(Block::Object(cache)) if cache.has(Hooks::HARDEN) && !cache.is_checked() && !origin.is_heap() => {
                    (cache.routes.free)(cache, block, cache.hooks_on(Path::Free), origin.into());
                }
                Some(Block::Object(cache)) => cache.free_any(Returned::claim(block.borrow().address()), origin),
                Some(Block::Large(large)) => self.free_large(OwnLarge::claim(large)),
                None => {}
            }
        }
    }

    /// What a pointer leads to: nothing if it owns no memory, or has just been reported as bad.
    #[inline]
    fn block_at(&self, block: BlockRef, origin: Origin) -> Option<Block<P, B>> {
        let address = block.address();
        if address == 0 || address == ZERO_SIZE.get() {
            return None;
        }
        if let Some((cache, _)) = self.cache_on_trust(block, !Hooks::CHECKED) {
            return Some(Block::Object(cache));
        }
        let large = self.on_trust(block, |page| self.large.starting_at(page.0, address));
        large.map(Block::Large).or_else(|| Self::FINDS_BUGS.then(|| self.identify(block, None, origin))?)
    }

    /// # Safety
    /// As for [`krealloc`](Self::krealloc).
    pub(crate) unsafe fn resize(&self, old: usize, request: &Request) -> Allocated {
        let Need { size, align } = request.need;
        // SAFETY: `old` is a live block of `usable` bytes, or owns nothing.
        unsafe {
            let in_place = Some(size).filter(|&size| size > 0 && old.is_multiple_of(align.max(1)));
            let (usable, stays) = match self.block_at(BlockRef::new(old), request.origin) {
                Some(Block::Object(cache)) => {
                    cache.resize_in_place(SlotRef::new(old - cache.owner.obj_offset), in_place, request.origin)?
                }
                Some(Block::Large(large)) => {
                    self.resize_large_in_place(OwnLarge::claim(large), in_place, request.flags)
                }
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
            self.free_block(GivenUp::new(old), request.origin);
            Ok(new)
        }
    }
}
