//! How much memory is free, once the heap has given back what it can.

use super::heaps::with_heap;
use super::{pages, reaper};

/// The number of free pages once the heap has given back all that it can.
pub fn settled_pages() -> usize {
    let _paused = reaper::pause();
    // A cache that is released by the first pass leaves its descriptor for the second.
    (0..2).for_each(|_| with_heap!(|heap| heap.shrink()).expect("the caller is a thread"));
    pages::free_pages()
}

/// Whether a megabyte can be had without the reserve.
pub fn has_room() -> bool {
    settled_pages() >= pages::zones().map(|zone| zone.reserve).sum::<usize>() + 256
}
