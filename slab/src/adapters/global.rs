//! A heap as Rust's global allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::unwind::no_unwind;
use crate::backend::contract::Need;
use crate::entry::backend::Backend;
use crate::entry::heap::Heap;
use crate::heap::request::Allocated;

pub(super) const FLAGS: AllocFlags = AllocFlags::KERNEL.union(AllocFlags::IMPLIED);

/// Rust's interfaces have no flags, so every request is [`KERNEL`](AllocFlags::KERNEL): it reclaims,
/// [shrinkers](crate::Shrinker) included, if the caller may wait, and never has the reserve.
// SAFETY: kmalloc honours the layout, and a block stays valid until it is freed. The heap does
// not unwind, unless a shrinker, destructor or observer that it calls does; `no_unwind` stops that.
unsafe impl<P: Platform, B: Backend> GlobalAlloc for Heap<P, B> {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.alloc_or_null(layout)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        no_unwind(|| self.alloc_block(layout.into(), FLAGS | AllocFlags::ZERO, None))
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: a block from `alloc` is a live one of kmalloc's, and is not used again.
        no_unwind(
            #[inline(always)]
            || unsafe { self.free_block(block.addr(), Some(layout), None) },
        );
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let new = Need { size, align: layout.align() };
        // SAFETY: the block is a live one of kmalloc's, which fits the layout.
        no_unwind(|| unsafe {
            self.any.check_layout(block.addr(), layout);
            self.resize_tightly(block.addr(), layout.size(), new, FLAGS)
        })
        .map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// [`GlobalAlloc::alloc`], for any layout.
    #[inline(always)]
    pub(super) fn alloc_or_null(&self, layout: Layout) -> *mut u8 {
        no_unwind(
            #[inline(always)]
            || self.alloc_block(layout.into(), FLAGS, None).map_or(ptr::null_mut(), NonNull::as_ptr),
        )
    }

    /// krealloc never moves a block to make it smaller, but `shrink_to_fit` is expected to.
    ///
    /// # Safety
    /// The block is a live one of kmalloc's that has `size` bytes, and is given up unless this fails.
    #[inline]
    pub(super) unsafe fn resize_tightly(&self, block: usize, size: usize, new: Need, flags: AllocFlags) -> Allocated {
        // SAFETY: the block is live, and has more bytes than the smaller one.
        unsafe {
            // It is not worth reclaiming for, or a part of the reserve.
            if new.size < size / 2
                && !self.any.shrinks_in_place(block, new)
                && let Ok(smaller) = self.move_block(block, new.size, new, flags - flags.for_metadata(), None)
            {
                return Ok(smaller);
            }
            self.resize(block, size, new, flags, None)
        }
    }
}
