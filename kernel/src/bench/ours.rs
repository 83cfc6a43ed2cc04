//! Our allocators as subjects, and the workloads that only they can run.
//!
//! Each allocator's quiet path is inlined into the methods of [`OurHeap`] and [`OurCache`], as it would be into a
//! kernel's own functions. The workloads call those through a `&dyn`, and so are compiled once. That takes no
//! more instructions than a direct call, since a loop keeps the method's address in a register.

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

/// The calls on a cache that are measured.
pub trait OurCache: Sync {
    fn alloc(&self) -> *mut u8;
    fn alloc_bulk(&self, objects: &mut [NonNull<u8>]) -> bool;

    /// # Safety
    /// The object is a live one of the cache.
    unsafe fn free(&self, object: *mut u8);

    /// # Safety
    /// The objects are live ones of the cache.
    unsafe fn free_bulk(&self, objects: &[NonNull<u8>]);
}

impl<B: Backend> OurCache for KmemCache<B> {
    fn alloc(&self) -> *mut u8 {
        self.alloc(AllocFlags::KERNEL).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    fn alloc_bulk(&self, objects: &mut [NonNull<u8>]) -> bool {
        self.alloc_bulk(AllocFlags::KERNEL, objects).is_ok()
    }

    unsafe fn free(&self, object: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { self.free(NonNull::new_unchecked(object)) };
        no_tail_call();
    }

    unsafe fn free_bulk(&self, objects: &[NonNull<u8>]) {
        // SAFETY: the caller's promise.
        unsafe { self.free_bulk(objects) }
    }
}

/// The calls on a heap that are measured.
pub trait OurHeap: Sync {
    /// Lends `f` a new cache for objects of this size, if one can be made.
    fn lend_cache(&'static self, size: usize, f: &mut dyn FnMut(&(dyn OurCache + 'static)));

    fn kmalloc(&self, size: usize) -> *mut u8;
    fn kzalloc(&self, size: usize) -> *mut u8;

    /// # Safety
    /// The block is null, or is live.
    unsafe fn kfree(&self, block: *mut u8);

    /// # Safety
    /// The layout is not empty.
    unsafe fn alloc_layout(&self, layout: Layout) -> *mut u8;

    /// # Safety
    /// The block is live, and has that layout.
    unsafe fn free_layout(&self, block: *mut u8, layout: Layout);
}

impl<B: Backend> OurHeap for Heap<B> {
    fn lend_cache(&'static self, size: usize, f: &mut dyn FnMut(&(dyn OurCache + 'static))) {
        if let Ok(cache) = self.create(Spec::new("bench", size)) {
            f(&*cache);
        }
    }

    fn kmalloc(&self, size: usize) -> *mut u8 {
        self.kmalloc(size, AllocFlags::KERNEL).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    fn kzalloc(&self, size: usize) -> *mut u8 {
        self.kzalloc(size, AllocFlags::KERNEL).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    unsafe fn kfree(&self, block: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { self.kfree(block) };
        no_tail_call();
    }

    unsafe fn alloc_layout(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.alloc(layout) }
    }

    unsafe fn free_layout(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.dealloc(block, layout) };
        no_tail_call();
    }
}

impl Subject for dyn OurHeap {
    type Cache = dyn OurCache;

    fn with_cache(&self, size: usize, mut f: impl FnMut(&Self::Cache) -> Measured) -> Option<Measured> {
        // SAFETY: the kernel's heaps are all statics.
        let heap: &'static Self = unsafe { &*ptr::from_ref(self) };
        let mut measured = None;
        heap.lend_cache(size, &mut |cache| measured = Some(f(cache)));
        measured
    }

    #[inline(always)]
    fn alloc(cache: &Self::Cache) -> *mut u8 {
        cache.alloc()
    }

    #[inline(always)]
    fn kmalloc(&self, size: usize) -> *mut u8 {
        OurHeap::kmalloc(self, size)
    }

    #[inline(always)]
    unsafe fn free(cache: &Self::Cache, object: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { cache.free(object) }
    }

    #[inline(always)]
    unsafe fn kfree(&self, block: *mut u8, _: usize) {
        // SAFETY: the caller's promise.
        unsafe { OurHeap::kfree(self, block) }
    }
}

#[inline(never)]
pub fn kzalloc_pair(heap: &dyn OurHeap) -> Measured {
    let size = black_box(100);
    // SAFETY: the block has just been allocated.
    second(200_000, || timed(|| (0..200_000).for_each(|_| unsafe { heap.kfree(heap.kzalloc(size)) })))
}

#[inline(never)]
pub fn layout_pair(heap: &dyn OurHeap) -> Measured {
    let layout = black_box(Layout::new::<[u64; 8]>());
    // SAFETY: the layout is not empty, and the block has just been allocated.
    let pair = |_| unsafe { heap.free_layout(heap.alloc_layout(layout), layout) };
    second(200_000, || timed(|| (0..200_000).for_each(pair)))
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
pub fn bulk(cache: &(dyn OurCache + 'static)) -> Measured {
    let mut objects = [NonNull::dangling(); 16];
    let objects = black_box(&mut objects[..]);
    // SAFETY: they have just been allocated.
    let mut round = || cache.alloc_bulk(objects).then(|| unsafe { cache.free_bulk(objects) });
    second(160_000, || timed(|| (0..10_000).for_each(|_| _ = round())))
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
