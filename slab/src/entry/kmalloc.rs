//! Blocks of any size. The quiet path finds a block's cache, and goes on as for any of its objects.

use core::alloc::Layout;
use core::hint::cold_path;
use core::panic::Location;
use core::ptr::NonNull;

use super::backend::Backend;
use super::cache::KmemCache;
use super::heap::Heap;
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::{Caller, Origin};
use crate::backend::context::Context;
use crate::backend::contract::{Allocate, FindSlots, Need};
use crate::backend::hooks::Hooks;
use crate::heap::kmalloc::Resized;
use crate::heap::ownership::Ownership;
use crate::heap::request::{Allocated, Request};
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;
use crate::raw::page::Page;
use crate::raw::slot::SlotRef;

/// Allocating a block.
impl<P: Platform, B: Backend> Heap<P, B> {
    /// Allocates `size` bytes, aligned to 8, or to `size` if that is a power of two. A size of 0
    /// gives a pointer that owns no memory, and may be freed.
    #[inline(always)]
    #[track_caller]
    pub fn kmalloc(&self, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.alloc_block(Need { size, align: Need::NATURAL }, flags, Some(Location::caller()))
    }

    /// Allocates `size` bytes of zeros.
    #[inline]
    #[track_caller]
    pub fn kzalloc(&self, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.kmalloc(size, flags | AllocFlags::ZERO)
    }

    /// Allocates an array of zeros, unless its size overflows.
    #[inline]
    #[track_caller]
    pub fn kcalloc(&self, count: usize, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.kzalloc(count.checked_mul(size).ok_or(AllocError::TooLarge)?, flags)
    }

    /// Allocates a block with any alignment.
    #[inline(always)]
    #[track_caller]
    pub fn kmalloc_layout(&self, layout: Layout, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.alloc_block(layout.into(), flags, Some(Location::caller()))
    }

    /// Allocates a block from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from
    /// another if that has no memory.
    #[track_caller]
    pub fn kmalloc_node(&self, layout: Layout, flags: AllocFlags, node: usize) -> Result<NonNull<u8>, AllocError> {
        let origin = Origin::Source(Location::caller());
        self.any.serve_block(&Request { need: layout.into(), flags, node: Some(node), origin })
    }

    #[inline(always)]
    pub(crate) fn alloc_block(&self, need: Need, flags: AllocFlags, caller: Caller) -> Allocated {
        let class = B::kmalloc_cache(&self.any, need);
        // SAFETY: it is one of this heap's caches.
        let class = class.filter(|_| !flags.contains(AllocFlags::DMA)).map(|cache| unsafe { KmemCache::of(cache) });
        let block = if let Some(cache) = class
            && let Some(cx) = cache.quiet_for(flags)
            && let Some(slot) = cache.backend().try_alloc(cx, need)
        {
            cache.hand_out(cx, slot, flags)
        } else {
            cold_path();
            self.alloc_block_slowly(need, flags, caller, class)?
        };
        Ok(block)
    }

    #[inline(never)]
    fn alloc_block_slowly(
        &self,
        need: Need,
        flags: AllocFlags,
        caller: Caller,
        class: Option<&KmemCache<P, B>>,
    ) -> Allocated {
        // Only Rust's own interfaces name no caller. A logger may then allocate here too, and so is told of no failure.
        if caller.is_none() && !self.any.is_global.get() {
            self.any.is_global.set(true);
        }
        match class {
            Some(cache) => cache.alloc_slowly(need, flags, caller),
            None => self.any.serve_block(&Request::new(need, flags, caller)),
        }
    }
}

/// Freeing, measuring and resizing a block, from its pointer alone.
impl<P: Platform, B: Backend> Heap<P, B> {
    /// Frees a block. Null is ignored.
    ///
    /// # Safety
    /// The block came from this heap's kmalloc, and is not used again. On every allocator but SLOB
    /// it may also be an object of a cache that outlives the call.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn kfree(&self, block: *mut u8) {
        // SAFETY: the conditions are the same.
        unsafe { self.free_block(block.addr(), None, Some(Location::caller())) }
    }

    /// A `layout` is what the caller says that the block has. Only the watched path looks at it.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree).
    #[inline(always)]
    pub(crate) unsafe fn free_block(&self, block: usize, layout: Option<Layout>, caller: Caller) {
        // SAFETY: the conditions are the same, and that is the block's page.
        unsafe { self.free_block_in(self.any.trusted_page(block), block, layout, caller) }
    }

    /// # Safety
    /// As for [`kfree`](Self::kfree), and a `page` is the block's.
    #[inline(always)]
    pub(crate) unsafe fn free_block_in(
        &self,
        page: Option<&Page>,
        block: usize,
        layout: Option<Layout>,
        caller: Caller,
    ) {
        // SAFETY: the block is given up, and its page names one of this heap's caches.
        unsafe {
            let owner = page.and_then(|page| Ownership::of(page));
            if let Some(cache) = owner.and_then(|owner| owner.cache_with(Hooks::empty()))
                && KmemCache::<P, B>::of(cache).try_free_quietly(block)
            {
                return;
            }
            cold_path();
            self.free_block_slowly(block, layout, owner, caller);
        }
    }

    /// # Safety
    /// As for [`kfree`](Self::kfree), and an `owner` is the block's.
    #[inline(never)]
    unsafe fn free_block_slowly(&self, block: usize, layout: Option<Layout>, owner: Option<Ownership>, caller: Caller) {
        // SAFETY: the block is given up, and its page names one of this heap's caches.
        unsafe {
            // A hardened heap checks the pointer, which only the watched path does.
            match owner.and_then(|owner| owner.cache_with(Hooks::CHEAP - Hooks::HARDEN)) {
                Some(cache) => KmemCache::<P, B>::of(cache).free_slowly(block, caller),
                None => {
                    layout.inspect(|&layout| self.any.check_layout(block, layout));
                    self.any.take_block_back(block, caller.into());
                }
            }
        }
    }

    /// How many bytes of a block may be used. With red zones, that is what was asked for.
    ///
    /// # Safety
    /// The block is one that [`kfree`](Self::kfree) could be given.
    pub unsafe fn ksize(&self, block: *const u8) -> usize {
        // SAFETY: the condition is the same.
        unsafe { self.any.ksize(block.addr()) }
    }

    /// Makes a block hold `size` bytes, in place if it has the room. Null is allocated afresh,
    /// and a size of 0 frees. If it fails, the old block is intact.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), except that the block stays the caller's on failure.
    #[track_caller]
    pub unsafe fn krealloc(&self, block: *mut u8, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        // SAFETY: the conditions are the same.
        unsafe {
            self.resize(block.addr(), usize::MAX, Need { size, align: Need::NATURAL }, flags, Some(Location::caller()))
        }
    }

    /// Only the first `used` bytes of a block that moves need go with it.
    ///
    /// # Safety
    /// As for [`krealloc`](Self::krealloc).
    #[inline]
    pub(crate) unsafe fn resize(
        &self,
        block: usize,
        used: usize,
        need: Need,
        flags: AllocFlags,
        caller: Caller,
    ) -> Allocated {
        // SAFETY: the block is live or empty, has the bytes that are kept, and is given up unless this fails.
        unsafe {
            let resized = match self.quiet_room(block).filter(|_| flags.are_plain()) {
                Some(room) if need.size <= room && need.may_stay_at(block) => Resized::InPlace,
                Some(room) => Resized::MustMove { flags, kept: room.min(used).min(need.size) },
                None => self.any.resize_in_place(block, &Request::new(need, flags, caller))?,
            };
            match resized {
                Resized::InPlace => Ok(NonNull::new_unchecked(at(block))),
                Resized::MustMove { flags, kept } => self.move_block(block, kept, need, flags, caller),
            }
        }
    }

    /// How many bytes a block has room for, if it is an object of a cache that has no hook set.
    ///
    /// # Safety
    /// As for [`ksize`](Self::ksize).
    #[inline]
    unsafe fn quiet_room(&self, block: usize) -> Option<usize> {
        // SAFETY: the block is live, its page names one of this heap's caches, and without hooks an object is its slot.
        unsafe {
            let cache =
                KmemCache::<P, B>::of(Ownership::of(self.any.trusted_page(block)?)?.cache_with(Hooks::empty())?);
            let cx = Context::new(&cache.any.owner, Hooks::empty());
            cache.any.owner.hooks.on_alloc().is_empty().then(|| cache.backend().extent(cx, SlotRef::new(block)).room)
        }
    }

    /// Allocates a new block, copies the first `kept` bytes of the old one, and frees that.
    ///
    /// # Safety
    /// As for [`krealloc`](Self::krealloc), and both blocks have so many bytes.
    pub(crate) unsafe fn move_block(
        &self,
        old: usize,
        kept: usize,
        need: Need,
        flags: AllocFlags,
        caller: Caller,
    ) -> Allocated {
        let new = self.alloc_block(need, flags, caller)?;
        // SAFETY: both have so many bytes, and the old block is given up.
        unsafe {
            new.as_ptr().copy_from_nonoverlapping(at(old), kept);
            self.free_block(old, None, caller);
        }
        Ok(new)
    }
}
