//! Your own allocator. Edit this file, and run `make grade`.
//!
//! It starts as one that works but is naive: every block, however small, gets whole pages.
//!
//! - `pages.alloc(count)` gives `count` pages of `PAGE_SIZE` bytes in a row, and never null. They are aligned to
//!   their size, rounded up to a power of two, and hold rubbish. `pages.free(start, count)` gives the same ones back.
//! - A block needs `layout.size()` bytes, at least 1, at a multiple of `layout.align()`, which is from 8 to 4096.
//! - Keep your records in `Mine`, which may be as large as a page, or in your pages. A free block is yours to write
//!   in. `Box`, `Vec` and `static mut` are refused, since their memory would not be counted.
//! - You may keep pages that hold no live block, as long as you use them again.
//! - There is one thread, and `eprintln!` works. `make grade TRACE=holes` runs just that workload.

use std::alloc::Layout;

use flagstone_grade::{Allocator, PAGE_SIZE, Pages};

/// What the allocator remembers between calls. Each run starts with `Mine::default()`, where a pointer is null.
#[derive(Default)]
struct Mine {}

// SAFETY: each block has pages of its own, which are large enough and aligned enough.
unsafe impl Allocator for Mine {
    fn alloc(&mut self, pages: &mut Pages, layout: Layout) -> *mut u8 {
        pages.alloc(layout.size().div_ceil(PAGE_SIZE))
    }

    /// `layout` is the one that `alloc` was given for this block.
    unsafe fn free(&mut self, pages: &mut Pages, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` took just these pages for the block, and nothing else is in them.
        unsafe { pages.free(block, layout.size().div_ceil(PAGE_SIZE)) }
    }
}

fn main() {
    flagstone_grade::grade::<Mine>();
}
