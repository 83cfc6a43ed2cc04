//! A spare heap of each kind, on the same pages and cores as the kernel's, for replays, benchmarks
//! and the self-tests that need settings of their own.

use flagstone_slab::{Backend, Config, Error, Slab, Slob, Slub};

use super::{Heap, Virt};

pub trait Spare: Backend {
    fn heap() -> &'static Heap<Self>;
}

macro_rules! spare {
    ($($backend:ty),*) => {$(
        impl Spare for $backend {
            fn heap() -> &'static Heap<Self> {
                static HEAP: Heap<$backend> = Heap::new(Virt);
                &HEAP
            }
        }
    )*};
}

spare!(Slab, Slub, Slob);

/// Starts a heap, lends it to `f`, and takes it apart. Also returns how many pages were leaked.
///
/// # Safety
/// Once `f` returns, nothing is left that uses the heap, one of its caches or one of its objects.
/// The observer keeps to its rule. Only the first core calls this.
pub unsafe fn with_heap<B: Spare, T>(
    config: Config,
    f: impl FnOnce(&'static Heap<B>) -> T,
) -> Result<(T, usize), Error> {
    let heap = B::heap();
    // SAFETY: the caller's promise; if the heap is in use already, `init` says so.
    unsafe {
        heap.init(config)?;
        let result = heap.init_late().map(|()| f(heap));
        let leaked = heap.teardown();
        Ok((result?, leaked))
    }
}
