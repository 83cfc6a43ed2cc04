//! An arena as Rust's global allocator.

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

use super::{Arena, ArenaPlatform};
use crate::api::unwind::no_unwind;
use crate::entry::backend::Backend;

// SAFETY: every call goes to the heap, which has started if there is a block to pass.
unsafe impl<B: Backend, P: ArenaPlatform> GlobalAlloc for Arena<B, P> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if self.started.is_completed() { self.heap.alloc_or_null(layout) } else { self.start_and_alloc(layout) }
    }

    /// This is the heap's own, but finds the descriptor without a call.
    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let (frames, address) = (self.heap.platform().frames(), block.addr());
        // SAFETY: the block is from the heap's `alloc`, and is not used again. So the arena has memory, and the
        // block keeps its piece. A pointer that is to be checked may be a stray one, and is not followed here.
        unsafe {
            let page = match frames.page_in_first_range(address) {
                Some(page) => page,
                None if self.heap.any.trusts(address)
                    && let Some(page) = frames.pieces.page(address) =>
                {
                    page
                }
                None => return self.dealloc_slowly(address, layout),
            };
            no_unwind(
                #[inline(always)]
                || self.heap.free_block_in(Some(page.payload().cast().as_ref()), address, Some(layout), None),
            );
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block is a live one from the heap's `alloc`, and fits the layout.
        unsafe { self.heap.realloc(block, layout, size) }
    }
}

/// These are apart, so that the fast paths need no frame for their sake.
impl<B: Backend, P: ArenaPlatform> Arena<B, P> {
    #[cold]
    #[inline(never)]
    fn start_and_alloc(&self, layout: Layout) -> *mut u8 {
        no_unwind(|| self.start_once()).map_or(ptr::null_mut(), |()| self.heap.alloc_or_null(layout))
    }

    /// # Safety
    /// As for [`Heap::kfree`](crate::Heap::kfree).
    #[cold]
    #[inline(never)]
    unsafe fn dealloc_slowly(&self, block: usize, layout: Layout) {
        // SAFETY: the condition is the same.
        no_unwind(|| unsafe { self.heap.free_block(block, Some(layout), None) });
    }
}
