//! How much memory is free, once the heap has given back what it can.

use core::iter;

use flagstone_boot::layout::PAGE_SIZE;
use flagstone_slab::{AllocFlags, CacheInfo};

use super::heaps;
use super::{pages, reaper};
use crate::allocator::{Allocator, Features};

/// The number of free pages once the heap has given back all that it can.
pub fn settled_pages() -> usize {
    let _paused = reaper::pause();
    // A cache that is released by the first pass leaves its descriptor for the second.
    (0..2).for_each(|_| heaps::heap().shrink().expect("the caller is a thread"));
    pages::free_pages() + pages_kept_by_scatter()
}

/// Sheaves change hands, so the main one that a CPU keeps may by now be in another of kmalloc's slabs.
/// These are the pages that kmalloc would not need if its objects lay side by side.
fn pages_kept_by_scatter() -> usize {
    if heaps::chosen() != Allocator::Sheaves {
        return 0;
    }
    let spare = |class: CacheInfo| {
        class.pages.saturating_sub(class.active_objects.div_ceil(class.objects_per_slab) * class.pages_per_slab)
    };
    heaps::heap().caches().filter(|cache| cache.name().starts_with("kmalloc-")).map(|class| spare(class.info())).sum()
}

/// The number of free pages that a test should find again when it has freed everything. A size class
/// that is made when it is first used stays for good, so each is used first.
pub fn baseline() -> usize {
    let has_late_classes = heaps::chosen().has(Features::LATE_CLASSES);
    for flags in [AllocFlags::NOWAIT, AllocFlags::DMA].into_iter().filter(|_| has_late_classes) {
        let next_class = |size: &usize| Some(size + (size / 8).max(8)).filter(|&size| size <= 4 * PAGE_SIZE);
        for size in iter::successors(Some(8), next_class) {
            // SAFETY: the block has just been allocated.
            _ = heaps::heap().kmalloc(size, flags).map(|block| unsafe { heaps::heap().kfree(block.as_ptr()) });
        }
    }
    settled_pages()
}

/// Whether a megabyte can be had without the reserve.
pub fn has_room() -> bool {
    settled_pages() >= pages::zones().map(|zone| zone.marks.min).sum::<usize>() + 256
}
