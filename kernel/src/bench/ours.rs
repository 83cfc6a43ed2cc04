//! Our allocators as subjects, and the workloads that only they can run.

use alloc::vec;
use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::hint::black_box;
use core::ptr::{self, NonNull};
use core::time::Duration;

use flagstone_slab::{AllocFlags, Backend, Error, Spec};

use super::workloads::{Measured, Subject, second, timed};
use crate::memory::heaps::{Heap, KmemCache};
use crate::memory::pages;

/// No instruction. With frame pointers on, a function that ends in a tail call makes a frame even
/// on its fast path, which a caller that inlines the allocator would not pay for.
#[inline(always)]
fn no_tail_call() {
    // SAFETY: it is empty.
    unsafe { core::arch::asm!("", options(nomem, nostack, preserves_flags)) };
}

impl<B: Backend> Subject for Heap<B> {
    type Cache = KmemCache<B>;

    fn with_cache<T>(&self, size: usize, f: impl FnOnce(&Self::Cache) -> T) -> Option<T> {
        // SAFETY: the kernel's heaps are all statics.
        let heap: &'static Self = unsafe { &*ptr::from_ref(self) };
        Some(f(&*heap.create(Spec::new("bench", size)).ok()?))
    }

    #[inline(never)]
    fn alloc(cache: &Self::Cache) -> *mut u8 {
        cache.alloc(AllocFlags::KERNEL).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(never)]
    fn kmalloc(&self, size: usize) -> *mut u8 {
        Heap::kmalloc(self, size, AllocFlags::KERNEL).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(never)]
    unsafe fn free(cache: &Self::Cache, object: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { cache.free(NonNull::new_unchecked(object)) };
        no_tail_call();
    }

    #[inline(always)]
    unsafe fn kfree(&self, block: *mut u8, _: usize) {
        /// # Safety
        /// As for the heap's own.
        #[inline(never)]
        unsafe fn untold<B: Backend>(heap: &Heap<B>, block: *mut u8) {
            // SAFETY: the caller's promise.
            unsafe { Heap::kfree(heap, block) };
            no_tail_call();
        }
        // SAFETY: the caller's promise.
        unsafe { untold(self, block) }
    }
}

#[inline(never)]
pub fn kzalloc_pair<B: Backend>(heap: &Heap<B>) -> Measured {
    #[inline(never)]
    fn kzalloc<B: Backend>(heap: &Heap<B>, size: usize) -> *mut u8 {
        heap.kzalloc(size, AllocFlags::KERNEL).map_or(ptr::null_mut(), NonNull::as_ptr)
    }
    let (heap, size) = (black_box(heap), black_box(100));
    // SAFETY: the block has just been allocated.
    second(200_000, || timed(|| (0..200_000).for_each(|_| unsafe { Subject::kfree(heap, kzalloc(heap, size), size) })))
}

#[inline(never)]
pub fn layout_pair<B: Backend>(heap: &Heap<B>) -> Measured {
    /// # Safety
    /// The layout is not empty.
    #[inline(never)]
    unsafe fn alloc<B: Backend>(heap: &Heap<B>, layout: Layout) -> *mut u8 {
        // SAFETY: the layout is not empty.
        unsafe { GlobalAlloc::alloc(heap, layout) }
    }
    /// # Safety
    /// The block is live, and has that layout.
    #[inline(never)]
    unsafe fn dealloc<B: Backend>(heap: &Heap<B>, block: *mut u8, layout: Layout) {
        // SAFETY: the block is live, and has that layout.
        unsafe { heap.dealloc(block, layout) };
        no_tail_call();
    }
    let (heap, layout) = (black_box(heap), black_box(Layout::new::<[u64; 8]>()));
    // SAFETY: the layout is not empty, and the block has just been allocated.
    second(200_000, || timed(|| (0..200_000).for_each(|_| unsafe { dealloc(heap, alloc(heap, layout), layout) })))
}

/// The pages that a heap holds at each stage of two bursts of the same bytes but different sizes.
pub struct Burst {
    first_peak: usize,
    kept: usize,
    second_peak: usize,
    reaped: usize,
}

impl fmt::Display for Burst {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { first_peak, kept, second_peak, reaped } = self;
        write!(f, "first_peak={first_peak} kept={kept} second_peak={second_peak} reaped={reaped}")
    }
}

pub fn burst(heap: &'static Heap) -> Result<Burst, Error> {
    const BYTES: usize = 8 << 20;
    let caches = [heap.create(Spec::new("first", 256))?, heap.create(Spec::new("second", 1024))?];
    let peak_of_burst = |cache: &KmemCache| {
        let mut objects = vec![NonNull::dangling(); BYTES / cache.object_size()];
        cache.alloc_bulk(AllocFlags::KERNEL, &mut objects)?;
        let peak = heap.pages();
        // SAFETY: they have just been allocated.
        unsafe { cache.free_bulk(&objects) };
        Ok::<_, Error>(peak)
    };
    let first_peak = peak_of_burst(&caches[0])?;
    let kept = heap.pages();
    let second_peak = peak_of_burst(&caches[1])?;
    // An allocator that has no reaper refuses, and keeps what it has.
    (1..=3).for_each(|round| _ = heap.reap(Duration::from_secs(2 * round)));
    Ok(Burst { first_peak, kept, second_peak, reaped: heap.pages() })
}

#[inline(never)]
pub fn bulk<B: Backend>(heap: &Heap<B>) -> Option<Measured> {
    #[inline(never)]
    fn alloc<B: Backend>(cache: &KmemCache<B>, objects: &mut [NonNull<u8>]) -> bool {
        cache.alloc_bulk(AllocFlags::KERNEL, objects).is_ok()
    }
    /// # Safety
    /// The objects are live ones of the cache.
    #[inline(never)]
    unsafe fn free<B: Backend>(cache: &KmemCache<B>, objects: &[NonNull<u8>]) {
        // SAFETY: the caller's promise.
        unsafe { cache.free_bulk(objects) }
    }
    heap.with_cache(64, |cache| {
        let mut objects = [NonNull::dangling(); 16];
        let (cache, objects) = (black_box(cache), black_box(&mut objects[..]));
        // SAFETY: they have just been allocated.
        let mut round = || alloc(cache, objects).then(|| unsafe { free(cache, objects) });
        second(160_000, || timed(|| (0..10_000).for_each(|_| _ = round())))
    })
}

#[inline(never)]
pub fn page_pair() -> Measured {
    #[inline(never)]
    fn alloc() -> Option<NonNull<u8>> {
        pages::alloc_page(false)
    }
    /// # Safety
    /// The page is live.
    #[inline(never)]
    unsafe fn free(page: NonNull<u8>) {
        // SAFETY: the caller's promise.
        unsafe { pages::free_page(page) };
        no_tail_call();
    }
    // SAFETY: the page has just been allocated.
    second(50_000, || timed(|| (0..50_000).for_each(|_| _ = alloc().map(|page| unsafe { free(page) }))))
}
