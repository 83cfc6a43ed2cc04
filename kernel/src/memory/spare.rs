//! A spare heap of each kind, on the same pages and cores as the kernel's, for replays, benchmarks
//! and the self-tests that need settings of their own.

use flagstone_slab::{Config, Error};

use super::heaps::{BuiltIn, Heap, with_backend};
use crate::allocator::Allocator;

#[inline(never)]
pub fn heap_of(allocator: Allocator) -> &'static Heap {
    with_backend!(allocator, |B| B::spare_heap().as_any())
}

/// Starts a heap, lends it to `f`, and takes it apart. Also returns how many pages were leaked.
///
/// # Safety
/// Once `f` returns, nothing is left that uses the heap, one of its caches or one of its objects.
/// The observer keeps to its rule. Only the first core calls this.
pub unsafe fn lend<T>(
    allocator: Allocator,
    config: Config,
    f: impl FnOnce(&'static Heap) -> T,
) -> Result<(T, usize), Error> {
    let heap = heap_of(allocator);
    // SAFETY: the caller's promise; if the heap is in use already, `init` says so.
    unsafe {
        start(allocator, config)?;
        let result = heap.init_late().map(|()| f(heap));
        let leaked = heap.teardown();
        Ok((result?, leaked))
    }
}

/// # Safety
/// As for [`lend`].
#[inline(never)]
unsafe fn start(allocator: Allocator, config: Config) -> Result<(), Error> {
    // SAFETY: the caller's promise.
    unsafe { with_backend!(allocator, |B| B::spare_heap().init(config)) }
}
