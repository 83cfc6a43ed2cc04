//! Other Rust allocators as subjects, each behind one spin lock that masks interrupts.

use alloc::vec;
use core::alloc::Layout;
use core::hint::black_box;
use core::ptr::{self, NonNull};

use flagstone_boot::cpu;
use flagstone_boot::cpu::Mutex;
use flagstone_boot::layout::PAGE_SIZE;
use flagstone_slab::{AllocError, AllocFlags};

use super::workloads::{self, Measured, Subject};
use super::{Bench, Workload};
use crate::memory::heaps;

const ARENA: usize = 128 << 20;

/// What the four have in common.
trait Peer: Send + Sized {
    const NAME: &str;

    /// # Safety
    /// The `ARENA` bytes at `memory` are the allocator's for as long as it lasts.
    unsafe fn over(memory: NonNull<u8>) -> Self;
    fn take(&mut self, layout: Layout) -> Option<NonNull<u8>>;

    /// # Safety
    /// The block is live, and has that layout.
    unsafe fn give(&mut self, block: NonNull<u8>, layout: Layout);
}

macro_rules! peer {
    ($name:literal, $type:ty, $new:expr, |$this:ident, $memory:ident, $block:ident, $layout:ident| $over:expr, $take:expr, $give:expr) => {
        impl Peer for $type {
            const NAME: &str = $name;

            unsafe fn over($memory: NonNull<u8>) -> Self {
                let mut $this = $new;
                // SAFETY: the caller's promise.
                _ = unsafe { $over };
                $this
            }

            #[inline(always)]
            fn take(&mut self, $layout: Layout) -> Option<NonNull<u8>> {
                let $this = self;
                $take
            }

            #[inline(always)]
            unsafe fn give(&mut self, $block: NonNull<u8>, $layout: Layout) {
                let $this = self;
                // SAFETY: the caller's promise.
                unsafe { $give }
            }
        }
    };
}

type Talc = talc::base::Talc<talc::source::Manual, talc::DefaultBinning>;
type Rlsf = rlsf::Tlsf<'static, u32, u32, 24, 32>;
type BuddySystem = buddy_system_allocator::Heap<32>;
type LinkedList = linked_list_allocator::Heap;

peer!(
    "talc",
    Talc,
    Talc::new(talc::source::Manual),
    |heap, memory, block, layout| heap.claim(memory.as_ptr(), ARENA),
    // SAFETY: no workload asks for 0 bytes.
    unsafe { heap.allocate(layout) },
    heap.deallocate(block.as_ptr(), layout)
);
peer!(
    "rlsf",
    Rlsf,
    Rlsf::new(),
    |heap, memory, block, layout| heap.insert_free_block_ptr(NonNull::slice_from_raw_parts(memory, ARENA)),
    heap.allocate(layout),
    heap.deallocate(block, layout.align())
);
peer!(
    "buddy_system_allocator",
    BuddySystem,
    BuddySystem::new(),
    |heap, memory, block, layout| heap.init(memory.expose_provenance().get(), ARENA),
    heap.alloc(layout).ok(),
    heap.dealloc(block, layout)
);
peer!(
    "linked_list_allocator",
    LinkedList,
    LinkedList::empty(),
    |heap, memory, block, layout| heap.init(memory.as_ptr(), ARENA),
    heap.allocate_first_fit(layout).ok(),
    heap.deallocate(block, layout)
);

struct Locked<P>(Mutex<P>);

/// A peer has no caches, so this stands for one: the allocator and a size.
struct OneSize<P>(*const Locked<P>, usize);

// SAFETY: the pointer is a shared reference in all but name.
unsafe impl<P: Peer> Sync for OneSize<P> {}

impl<P: Peer> Locked<P> {
    #[inline(always)]
    fn layout(size: usize) -> Layout {
        // SAFETY: the workloads' sizes are small.
        unsafe { Layout::from_size_align_unchecked(size, 8) }
    }
}

impl<P: Peer> Subject for Locked<P> {
    type Cache = OneSize<P>;

    fn with_cache(&self, size: usize, mut f: impl FnMut(&Self::Cache) -> Measured) -> Option<Measured> {
        Some(f(black_box(&OneSize(self, size))))
    }

    #[inline(always)]
    fn alloc(cache: &Self::Cache) -> *mut u8 {
        // SAFETY: a cache lasts only as long as `with_cache` borrows the allocator.
        unsafe { &*cache.0 }.kmalloc(cache.1)
    }

    #[inline(never)]
    fn kmalloc(&self, size: usize) -> *mut u8 {
        cpu::masked(|| self.0.lock().take(Self::layout(size))).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn free(cache: &Self::Cache, object: *mut u8) {
        // SAFETY: the caller's promise, and as in `alloc`.
        unsafe { (*cache.0).kfree(object, cache.1) }
    }

    #[inline(never)]
    unsafe fn kfree(&self, block: *mut u8, size: usize) {
        if let Some(block) = NonNull::new(block) {
            // SAFETY: the caller's promise.
            cpu::masked(|| unsafe { self.0.lock().give(block, Self::layout(size)) });
        }
    }
}

fn run_one<P: Peer>(bench: &Bench, arena: NonNull<u8>) {
    for (name, workload) in bench.chosen() {
        // SAFETY: the allocator before this one has gone.
        let peer = Locked(Mutex::new(unsafe { P::over(arena) }));
        if let Workload::Memory = workload {
            // A peer holds its whole arena, so count the pages that it has ever handed out.
            let (mut used, mut pages) = (vec![false; ARENA / PAGE_SIZE], 0);
            let peak = workloads::churn_memory(&peer, |block, size| {
                let offset = block.addr() - arena.addr().get();
                let touched = &mut used[offset / PAGE_SIZE..(offset + size).div_ceil(PAGE_SIZE)];
                pages += touched.iter_mut().map(|used| usize::from(!core::mem::replace(used, true))).sum::<usize>();
                pages
            });
            bench.print_memory(P::NAME, peak);
        } else if let Some(measured) = workload.run(&peer) {
            bench.print(P::NAME, name, measured);
        }
    }
}

pub fn run(bench: &Bench) -> Result<(), AllocError> {
    let layout = Layout::from_size_align(ARENA, ARENA).map_err(|_| AllocError::TooLarge)?;
    let arena = heaps::heap().kmalloc_layout(layout, AllocFlags::KERNEL)?;
    run_one::<Talc>(bench, arena);
    run_one::<Rlsf>(bench, arena);
    run_one::<BuddySystem>(bench, arena);
    run_one::<LinkedList>(bench, arena);
    // SAFETY: the allocators have all gone.
    unsafe { heaps::heap().kfree(arena.as_ptr()) };
    Ok(())
}
