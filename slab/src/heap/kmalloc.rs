//! Blocks of any size: an object of the smallest class that holds one, or else whole pages.

use core::alloc::Layout;
use core::hint::cold_path;
use core::num::NonZeroUsize;
use core::panic::Location;
use core::ptr::NonNull;

use super::Heap;
use super::alloc::{Allocated, Request};
use super::cache::KmemCache;
use super::free::GivenUp;
use super::routes::{Answer, no_tail_call};
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::backend::classes::SizeClasses;
use crate::backend::context::OwnMemory;
use crate::backend::contract::{Backend, Need, Setup};
use crate::raw::own_block::OwnBlock;

/// The address of every block of no bytes.
#[doc(alias = "ZERO_SIZE_PTR")]
pub(super) const ZERO_SIZE: NonZeroUsize = NonZeroUsize::new(16).unwrap();

impl<P: Platform, B: Backend> Heap<P, B> {
    /// Allocates `size` bytes, aligned to 8, or to `size` if that is a power of two. A size of 0
    /// gives a pointer that owns no memory, and may be freed.
    #[inline(always)]
    #[track_caller]
    pub fn kmalloc(&self, size: usize, flags: AllocFlags) -> Result<NonNull<u8>, AllocError> {
        self.alloc_block(Need { size, align: Need::NATURAL }, flags, Origin::Source(Location::caller()))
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
        self.alloc_block(layout.into(), flags, Origin::Source(Location::caller()))
    }

    /// Allocates a block from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from the
    /// nearest node that has memory.
    #[track_caller]
    pub fn kmalloc_node(&self, layout: Layout, flags: AllocFlags, node: usize) -> Result<NonNull<u8>, AllocError> {
        self.serve(&Request {
            need: layout.into(),
            flags,
            node: Some(node),
            origin: Origin::Source(Location::caller()),
        })
    }

    /// Whether a block that is shrunk to this gives its spare pages back without moving.
    pub(crate) fn shrinks_in_place(need: Need) -> bool {
        Self::CUTS_EXACTLY && B::Cache::<P>::CLASSES.class_of(need.padded_size()).is_none()
    }

    /// The fast path.
    #[inline(always)]
    pub(crate) fn alloc_block(&self, need: Need, flags: AllocFlags, origin: Origin) -> Allocated {
        let class = self.kmalloc_caches.find(need, false).filter(|_| !flags.contains(AllocFlags::DMA));
        if let Some(cache) = class
            && let Some(block) = cache.try_alloc(need, flags)
        {
            return Ok(block);
        }
        // One call, and not one for each way of failing, lets the fast path do without a frame.
        cold_path();
        let answer = self.kmalloc_slow(need, flags, origin, class);
        no_tail_call();
        answer.into()
    }

    #[inline(never)]
    fn kmalloc_slow(&self, need: Need, flags: AllocFlags, origin: Origin, class: Option<&KmemCache<P, B>>) -> Answer {
        if let Some(cache) = class
            && let Some(block) = cache.try_alloc_with_options(need, flags)
        {
            return Ok(block).into();
        }
        self.kmalloc_refill(need, flags, origin, class)
    }

    #[inline(never)]
    fn kmalloc_refill(&self, need: Need, flags: AllocFlags, origin: Origin, class: Option<&KmemCache<P, B>>) -> Answer {
        if let Some(cache) = class
            && let Some(block) = cache.try_refill(need, flags)
        {
            return Ok(block).into();
        }
        self.serve(&Request::new(need, flags, origin)).into()
    }

    /// Serves any request.
    #[inline(never)]
    pub(super) fn serve(&self, request: &Request) -> Allocated {
        let need = request.need;
        if let Some(cache) = self.kmalloc_caches.find(need, request.flags.contains(AllocFlags::DMA)) {
            return cache.serve(request);
        }
        match need.size {
            0 if need.align <= ZERO_SIZE.get() => Ok(NonNull::without_provenance(ZERO_SIZE)),
            0 => self.serve(&Request { need: Need { size: 1, ..need }, ..*request }),
            _ if <B::Cache<P> as Setup>::Classes::MADE_ON_DEMAND
                && let Some(cache) = self.late_class(request)? =>
            {
                cache.serve(request)
            }
            _ => self.alloc_large(request),
        }
    }
}

impl<P: Platform, B: Backend> OwnMemory for Heap<P, B> {
    fn alloc_own(&self, layout: Layout, flags: AllocFlags, node: Option<usize>) -> Result<OwnBlock, AllocError> {
        let block = self.serve(&Request::own(layout.into(), flags, node))?;
        // SAFETY: the block is new, and kmalloc honours a layout.
        unsafe { OwnBlock::claim(block.addr().get(), layout.size()) }.ok_or(AllocError::OutOfMemory)
    }

    fn make_room(&self, pages: usize) {
        self.keep_under_ceiling(pages);
        self.raise_ceiling(pages);
    }

    fn free_own(&self, block: OwnBlock) {
        self.kfree_with_checks(GivenUp::of_own(block), Origin::Heap);
    }
}
