//! Rust's global allocator.

use core::alloc::{GlobalAlloc, Layout};

use flagstone_boot::layout::IMAGE;

use super::early;
use super::heaps;

/// kmalloc, or the early heap until there is one.
struct Global;

#[global_allocator]
static GLOBAL: Global = Global;

// SAFETY: both heaps honour layouts. Early blocks lie in the image, above all others.
unsafe impl GlobalAlloc for Global {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if !heaps::is_chosen() {
            return early::alloc(layout);
        }
        // SAFETY: the caller's promise.
        unsafe { heaps::heap().alloc(layout) }
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { if block.addr() >= IMAGE { early::free(block, layout) } else { heaps::heap().dealloc(block, layout) } }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe {
            if block.addr() < IMAGE {
                return heaps::heap().realloc(block, layout, size);
            }
            let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !new.is_null() {
                new.copy_from_nonoverlapping(block, size.min(layout.size()));
                early::free(block, layout);
            }
            new
        }
    }
}
