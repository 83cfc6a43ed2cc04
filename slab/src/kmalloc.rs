//! Blocks of any size, freed from the pointer alone.

use core::alloc::Layout;
use core::hint::cold_path;
use core::panic::Location;
use core::ptr::NonNull;

use crate::address::{ZERO_SIZE, align_up, at, pointer};
use crate::alloc::Request;
use crate::cache::hook;
use crate::classes::lookup;
use crate::debug::Origin;
use crate::page::Page;
use crate::sync::Relaxed;
use crate::{AllocError, AllocFlags, Backend, Heap, KmemCache, Platform};

/// What a pointer from the heap leads to.
pub(crate) enum Block<P: Platform, B: Backend> {
    Object(&'static KmemCache<P, B>),
    /// Whole pages, the first of which has this descriptor.
    Large(&'static Page),
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Allocates `size` bytes, aligned to 8, or to `size` if that is a power of two. A size of 0
    /// gives a pointer that owns no memory, and may be freed.
    #[inline(always)]
    #[track_caller]
    pub fn kmalloc(&self, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.allocate_block(size, 1, flags, Origin::Source(Location::caller()))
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
        self.allocate_block(layout.size(), layout.align(), flags, Origin::Source(Location::caller()))
    }

    /// Allocates a block from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from the
    /// nearest node that has memory.
    #[track_caller]
    pub fn kmalloc_node(&self, layout: Layout, flags: AllocFlags, node: usize) -> Result<NonNull<u8>, AllocError> {
        let request = Request::new(layout, flags, Some(node), Origin::Source(Location::caller()));
        // SAFETY: a block's address is not 0.
        self.serve(&request).map(|block| unsafe { pointer(block) })
    }

    /// Makes a block hold `size` bytes, in place if it has the room. Null is allocated afresh,
    /// and a size of 0 frees. If it fails, the old block is intact.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), except that the block stays the caller's on failure.
    #[track_caller]
    pub unsafe fn krealloc(&self, block: *mut u8, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        let request = Request { size, align: 1, flags, node: None, origin: Origin::Source(Location::caller()) };
        // SAFETY: the caller's promise.
        unsafe { self.resize(block.addr(), &request) }
    }

    /// Frees a block. Null is ignored.
    ///
    /// # Safety
    /// The block came from this heap's kmalloc, and is not used again. On SLAB and SLUB it may
    /// also be an object of a cache that outlives the call.
    #[inline(always)]
    #[track_caller]
    pub unsafe fn kfree(&self, block: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { self.release_block(block.addr(), Origin::Source(Location::caller())) }
    }

    /// How many bytes of a block may be used. With red zones, that is what was asked for.
    ///
    /// # Safety
    /// The block is one that [`kfree`](Self::kfree) could be given.
    pub unsafe fn ksize(&self, block: *const u8) -> usize {
        // SAFETY: the caller's promise.
        unsafe {
            match self.block(block.addr(), Origin::Heap) {
                Some(Block::Object(cache)) => cache.usable(block.addr()),
                Some(Block::Large(page)) => Self::large_size(page),
                None => 0,
            }
        }
    }

    /// The cache for a block, if it is not empty and not large.
    #[doc(alias = "kmalloc_slab")]
    #[inline(always)]
    pub(crate) fn class(&self, size: usize, align: usize, dma: bool) -> Option<&'static KmemCache<P, B>> {
        // A `Layout` promises that this does not overflow, and other callers ask for no alignment.
        let padded = if align == 1 { size } else { align_up(size, align) };
        let index = if B::HAS_SLABS {
            lookup(padded, &B::SIZE_INDEX)?
        } else if (1..=B::kmalloc_max::<P>()).contains(&padded) {
            0
        } else {
            return None;
        };
        self.kmalloc_caches[usize::from(dma)].get(index)?.get()
    }

    #[inline(always)]
    pub(crate) fn allocate_block(
        &self,
        size: usize,
        align: usize,
        flags: AllocFlags,
        origin: Origin,
    ) -> Result<NonNull<u8>, AllocError> {
        let class = self.class(size, align, false).filter(|_| !flags.contains(AllocFlags::DMA));
        if let Some(cache) = class
            && let Some(block) = cache.try_alloc(size, align, flags)
        {
            return Ok(block);
        }
        // One call, and not one for each way of failing, lets the fast path do without a frame.
        cold_path();
        self.kmalloc_slow(size, align, flags, origin, class)
    }

    #[inline(never)]
    fn kmalloc_slow(
        &self,
        size: usize,
        align: usize,
        flags: AllocFlags,
        origin: Origin,
        class: Option<&KmemCache<P, B>>,
    ) -> Result<NonNull<u8>, AllocError> {
        let block = class.and_then(
            #[inline(always)]
            |cache| cache.try_refill(size, align, flags),
        );
        let block = block.map_or_else(|| self.serve(&Request { size, align, flags, node: None, origin }), Ok)?;
        // SAFETY: a block's address is not 0.
        Ok(unsafe { pointer(block) })
    }

    /// Allocates one of the heap's own structures.
    pub(crate) fn alloc_metadata(
        &self,
        layout: Layout,
        flags: AllocFlags,
        node: Option<usize>,
    ) -> Result<usize, AllocError> {
        self.serve(&Request::for_heap(layout, flags, node))
    }

    #[inline]
    fn serve(&self, request: &Request) -> Result<usize, AllocError> {
        let dma = request.flags.contains(AllocFlags::DMA);
        match self.class(request.size, request.align, dma) {
            Some(cache) => cache.serve(request),
            None => self.serve_without_class(request),
        }
    }

    #[inline(never)]
    fn serve_without_class(&self, request: &Request) -> Result<usize, AllocError> {
        match request.size {
            0 if request.align <= ZERO_SIZE => Ok(ZERO_SIZE),
            0 => self.serve(&Request { size: 1, ..*request }),
            _ => self.alloc_large(request),
        }
    }

    /// # Safety
    /// As for [`kfree`](Self::kfree).
    #[inline(always)]
    pub(crate) unsafe fn release_block(&self, address: usize, origin: Origin) {
        let mut plain = None;
        // SAFETY: the caller's promise. A page with an owner is a slab of that cache.
        unsafe {
            if address > self.kfree_floor.get() {
                plain = at::<KmemCache<P, B>>(self.page(address).slab_cache.get())
                    .as_ref()
                    .filter(|cache| cache.is_plain());
            }
            if !plain.is_some_and(|cache| B::try_free(cache, address)) {
                cold_path();
                self.kfree_slow(address, plain, origin);
            }
        }
    }

    /// `declined` is the block's cache, if that had no hook set but its fast path would not do.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), unless pointers are being checked.
    #[inline(never)]
    unsafe fn kfree_slow(&self, address: usize, declined: Option<&KmemCache<P, B>>, origin: Origin) {
        // SAFETY: the caller's promise.
        unsafe { declined.map_or_else(|| self.kfree_with_hooks(address, origin), |cache| B::free(cache, address)) }
    }

    /// # Safety
    /// As for [`kfree_slow`](Self::kfree_slow).
    #[inline(never)]
    unsafe fn kfree_with_hooks(&self, address: usize, origin: Origin) {
        // SAFETY: the caller's promise, or the check in `block`.
        unsafe {
            match self.block(address, origin) {
                Some(Block::Object(cache)) if cache.try_free_local(address) => {}
                Some(Block::Object(cache)) => cache.release(address, origin),
                Some(Block::Large(page)) => self.free_large(page),
                None => {}
            }
        }
    }

    /// What a pointer leads to: nothing if it owns no memory, or has just been reported as bad.
    ///
    /// # Safety
    /// As for [`kfree`](Self::kfree), unless pointers are being checked.
    unsafe fn block(&self, address: usize, origin: Origin) -> Option<Block<P, B>> {
        // SAFETY: the caller's promise.
        unsafe {
            if address == 0 || address == ZERO_SIZE {
                None
            } else if address <= self.kfree_floor.get() {
                self.identify(address, None, origin)
            } else {
                let page = self.page(address);
                Some(at::<KmemCache<P, B>>(page.slab_cache.get()).as_ref().map_or(Block::Large(page), Block::Object))
            }
        }
    }

    /// # Safety
    /// As for [`krealloc`](Self::krealloc).
    pub(crate) unsafe fn resize(&self, old: usize, request: &Request) -> Result<NonNull<u8>, AllocError> {
        // SAFETY: the caller's promise: `old` is a live block of `usable` bytes, or owns nothing.
        unsafe {
            let (usable, stays) = match self.block(old, request.origin) {
                Some(Block::Object(cache)) if cache.has(hook::DEBUG) => cache.check_resize(old, request)?,
                Some(Block::Object(cache)) => (cache.usable(old), false),
                Some(Block::Large(page)) => (Self::large_size(page), false),
                None if old == 0 || old == ZERO_SIZE => (0, false),
                None => return Err(AllocError::BadPointer),
            };
            if stays || (1..=usable).contains(&request.size) && old.is_multiple_of(request.align) {
                if request.flags.contains(AllocFlags::ZERO) || self.has(hook::INIT_ON_ALLOC) {
                    let (kept, now) = (usable.min(request.size), self.ksize(at(old)));
                    at::<u8>(old + kept).write_bytes(0, now.saturating_sub(kept));
                }
                return Ok(pointer(old));
            }
            let new = self.serve(request)?;
            at::<u8>(new).copy_from_nonoverlapping(at(old), usable.min(request.size));
            self.release_block(old, request.origin);
            Ok(pointer(new))
        }
    }
}
