//! An answer to the exercise: size classes that are powers of two, each with a list of its free slots.
//! `scripts/grade answer` grades it.

use std::alloc::Layout;

use flagstone_grade::{Allocator, PAGE_SIZE, Pages};

/// A free slot. Nobody else is using its bytes, so the list costs no memory.
struct FreeSlot {
    next: *mut FreeSlot,
}

#[derive(Default)]
struct SizeClasses {
    /// Entry n is the first free slot of 2ⁿ bytes, or null.
    free: [*mut FreeSlot; PAGE_SIZE.ilog2() as usize],
}

/// The size of the slot for a block, unless it needs whole pages. A slot is aligned to its own size, so one
/// that is as large as the alignment is aligned enough.
fn slot_size(layout: Layout) -> Option<usize> {
    let size = layout.size().max(layout.align()).max(size_of::<FreeSlot>()).next_power_of_two();
    (size < PAGE_SIZE).then_some(size)
}

impl SizeClasses {
    /// # Safety
    /// The slot has `size` bytes, is aligned to them, and is neither in use nor on a list.
    unsafe fn push(&mut self, slot: *mut u8, size: usize) {
        let first = &mut self.free[size.ilog2() as usize];
        // SAFETY: the slot is ours, and every class has room for a link.
        unsafe { slot.cast::<FreeSlot>().write(FreeSlot { next: *first }) };
        *first = slot.cast();
    }
}

// SAFETY: a page is cut into slots of one size, and each slot is either live or on that size's list.
unsafe impl Allocator for SizeClasses {
    fn alloc(&mut self, pages: &mut Pages, layout: Layout) -> *mut u8 {
        let Some(size) = slot_size(layout) else { return pages.alloc(layout.size().div_ceil(PAGE_SIZE)) };
        let class = size.ilog2() as usize;
        if self.free[class].is_null() {
            let page = pages.alloc(1);
            for offset in (0..PAGE_SIZE).step_by(size) {
                // SAFETY: the page is new, and the size divides it.
                unsafe { self.push(page.add(offset), size) };
            }
        }
        let slot = self.free[class];
        // SAFETY: the list is not empty, and `push` wrote a link in each of its slots.
        self.free[class] = unsafe { (*slot).next };
        slot.cast()
    }

    unsafe fn free(&mut self, pages: &mut Pages, block: *mut u8, layout: Layout) {
        match slot_size(layout) {
            // SAFETY: the layout is the same as in `alloc`, so the block is a slot of this size.
            Some(size) => unsafe { self.push(block, size) },
            // SAFETY: likewise, the block is just these pages.
            None => unsafe { pages.free(block, layout.size().div_ceil(PAGE_SIZE)) },
        }
    }
}

fn main() {
    flagstone_grade::grade::<SizeClasses>();
}
