//! The allocators that the learner's is scored beside: the naive one, and our five.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr;

use flagstone::allocator::Allocator as Kind;
use flagstone_slab::{Arena, Backend, Sheaves, Slab, Slob, Slub, Tuned};

use crate::{Allocator, PAGE_SIZE, Pages, memory};

/// What `mine.rs` is at first, kept here so that there is still something to beat after that is edited.
pub struct Naive;

// SAFETY: each block has pages of its own, which are large enough and aligned enough.
unsafe impl Allocator for Naive {
    fn alloc(&mut self, pages: &mut Pages, layout: Layout) -> *mut u8 {
        pages.alloc(layout.size().div_ceil(PAGE_SIZE))
    }

    unsafe fn free(&mut self, pages: &mut Pages, block: *mut u8, layout: Layout) {
        // SAFETY: `alloc` took just these pages for the block, and nothing else is in them.
        unsafe { pages.free(block, layout.size().div_ceil(PAGE_SIZE)) }
    }
}

/// Starts one of ours, with so many bytes of the grader's memory. That has buddy for its pages, and not [`Pages`].
///
/// # Safety
/// No other allocator uses the grader's memory until this one is dropped.
pub unsafe fn ours(kind: Kind, bytes: usize) -> Box<dyn Allocator> {
    let start: unsafe fn(*mut [u8]) -> Box<dyn Allocator> = match kind {
        Kind::Slab => arena::<Slab>,
        Kind::Slub => arena::<Slub>,
        Kind::Slob => arena::<Slob>,
        Kind::Sheaves => arena::<Sheaves>,
        Kind::Tuned => arena::<Tuned>,
    };
    // SAFETY: the bytes are in the grader's memory, of which the caller lends all.
    unsafe { start(ptr::slice_from_raw_parts_mut(memory::start(), bytes.min(memory::SIZE))) }
}

/// # Safety
/// Nothing else uses the memory until the result is dropped.
unsafe fn arena<B: Backend>(memory: *mut [u8]) -> Box<dyn Allocator> {
    // SAFETY: the arena is leaked, so it never moves, and only the result can reach it and its memory.
    let arena: &'static Arena<B> = Box::leak(Box::new(unsafe { Arena::new(memory) }));
    // It starts here, so that the bootstrap is not timed.
    arena.heap().expect("the memory is enough to start in");
    Box::new(arena)
}

// SAFETY: `GlobalAlloc` promises the same of its blocks.
unsafe impl<B: Backend> Allocator for &'static Arena<B> {
    fn alloc(&mut self, _: &mut Pages, layout: Layout) -> *mut u8 {
        // SAFETY: no workload asks for 0 bytes.
        unsafe { GlobalAlloc::alloc(*self, layout) }
    }

    unsafe fn free(&mut self, _: &mut Pages, block: *mut u8, layout: Layout) {
        // SAFETY: the conditions are the caller's.
        unsafe { self.dealloc(block, layout) }
    }

    fn pages_held(&self, _: &Pages) -> usize {
        self.heap().expect("it has started").pages()
    }
}
