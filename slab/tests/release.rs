//! A program written against release 0.1.0. If it needs a change, so do the programs of users.
//!
//! It implements each trait with only the methods that were required then, and builds and takes
//! apart each type that is exhaustive. `scripts/soak release` checks the rest of the API.

#![cfg(all(feature = "buddy", not(loom)))]

use std::alloc::Layout;
use std::ptr::{self, NonNull};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_buddy::{Buddy, CpuPages, Region, Relax, Request, Spin, Zone};
use flagstone_slab::{
    AllocError, AllocFlags, Backend, BuddyPages, CacheFlags, Config, Cpus, Heap, Observer, PageDescriptor, PageRequest,
    Pages, Platform, Refused, ShrinkRequest, Shrinker, Slab, Slob, Slub, Spec, Tunables, TypedCache,
};

const PAGE: usize = 4096;
const PAGES: usize = 1024;

/// One CPU, and memory that `M` manages.
struct Board<M> {
    cpu: Mutex<()>,
    base: usize,
    memory: M,
}

/// A page allocator of a user's own: a flag and a descriptor for each page.
struct Bitmap {
    used: Mutex<Vec<bool>>,
    descriptors: Vec<PageDescriptor>,
}

enum Yield {}

impl Relax for Yield {
    fn relax() {
        std::thread::yield_now();
    }
}

// SAFETY: there is one CPU number, and the lock keeps its closures apart.
unsafe impl<M: Sync + 'static> Cpus for Board<M> {
    fn cpu_count(&self) -> usize {
        1
    }

    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        let _cpu = self.cpu.lock().unwrap();
        f(0)
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn on_cpu(&self, _: usize, f: &mut (dyn FnMut() + Send)) {
        self.masked(|_| f());
    }
}

// SAFETY: a block is a run of pages that were not marked as used, at a multiple of its size from
// an aligned base. The descriptors start as zeros, and never move.
unsafe impl Pages for Board<Bitmap> {
    fn alloc_pages(&self, order: u8, request: PageRequest) -> Option<NonNull<u8>> {
        let PageRequest { cpu, node, dma, reserve: _, .. } = request;
        assert_eq!((cpu, node, dma), (0, 0, false));
        let mut used = self.memory.used.lock().unwrap();
        let (index, block) = used.chunks_mut(1 << order).enumerate().find(|(_, block)| !block.contains(&true))?;
        block.fill(true);
        NonNull::new(ptr::with_exposed_provenance_mut(self.base + (index << order) * PAGE))
    }

    unsafe fn free_pages(&self, block: NonNull<u8>, order: u8, _: usize) {
        let first = (block.addr().get() - self.base) / PAGE;
        assert_eq!(first % (1 << order), 0);
        for used in &mut self.memory.used.lock().unwrap()[first..][..1 << order] {
            assert!(std::mem::replace(used, false), "a free page was freed");
        }
    }

    fn contains(&self, address: usize) -> bool {
        (self.base..self.base + PAGES * PAGE).contains(&address)
    }

    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor> {
        NonNull::from(&self.memory.descriptors[(address - self.base) / PAGE])
    }

    fn node_pages(&self, _: usize) -> usize {
        PAGES
    }
}

// SAFETY: the frames are the memory at `base`, which is aligned to the largest block.
unsafe impl BuddyPages for Board<Buddy<Yield>> {
    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.memory
    }

    fn base(&self) -> usize {
        self.base
    }
}

struct Silent;

impl Observer for Silent {}

/// Frees nothing, and counts how often it is asked to.
#[derive(Default)]
struct Miser(AtomicUsize);

impl Shrinker for Miser {
    fn shrink(&self, ShrinkRequest { bytes, node, .. }: ShrinkRequest) -> usize {
        assert!(bytes > 0 && node == 0);
        self.0.fetch_add(1, Relaxed);
        0
    }
}

fn board<M>(memory: M) -> Board<M> {
    // SAFETY: the size is not 0.
    let base = unsafe { std::alloc::alloc(Layout::from_size_align(PAGES * PAGE, PAGES * PAGE).unwrap()) };
    Board { cpu: Mutex::new(()), base: base.expose_provenance(), memory }
}

fn with_own_pages() -> Board<Bitmap> {
    let descriptors = (0..PAGES).map(|_| PageDescriptor::new()).collect();
    board(Bitmap { used: Mutex::new(vec![false; PAGES]), descriptors })
}

fn with_buddy() -> Board<Buddy<Yield>> {
    let buddy = Buddy::new();
    let region = Region::new(0, Box::leak(Box::new_uninit_slice(PAGES)), 0, Zone::Normal).unwrap();
    buddy.add(Box::leak(Box::new(region))).unwrap();
    buddy.release(0..PAGES).unwrap();
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new()]))).unwrap();
    board(buddy)
}

/// Starts a heap, uses it until it is full, and takes it apart.
fn live_a_life<P: Platform, B: Backend>(platform: P) {
    let heap: &'static Heap<P, B> = Box::leak(Box::new(Heap::new(platform)));
    let mut config = Config::new();
    config.observer = &Silent;
    // SAFETY: nobody else has the heap, and the observer does not use it.
    unsafe { heap.init(config) }.unwrap();
    heap.init_late().unwrap();

    let cache = heap.create(Spec::new("raw", 100).flags(CacheFlags::NO_MERGE)).unwrap();
    let tunables = Tunables { limit: 10, batchcount: 5, shared: 2 };
    assert_eq!(cache.tune(tunables).is_ok(), B::NAME == "slab");
    if let Some(Tunables { limit, batchcount, shared }) = cache.info().tunables {
        assert_eq!([limit, batchcount, shared], [10, 5, 2]);
    }
    let object = cache.alloc(AllocFlags::ATOMIC).unwrap();
    let Refused { value: cache, error: _ } = cache.destroy().unwrap_err();
    // SAFETY: the object is a live one of this cache.
    unsafe { cache.free(object) };
    cache.destroy().unwrap();

    for size in [1, 100, 5000, 33_000, 1 << 20] {
        let block = heap.kmalloc(size, AllocFlags::KERNEL).unwrap();
        // SAFETY: the block is live and has that size, and then so has the one that replaces it.
        unsafe {
            block.write_bytes(0x5a, size);
            let block = heap.krealloc(block.as_ptr(), size + 5000, AllocFlags::KERNEL).unwrap_or(block);
            assert_eq!(block.add(size - 1).read(), 0x5a);
            heap.kfree(block.as_ptr());
        }
    }

    let miser: &'static Miser = Box::leak(Box::default());
    heap.register_shrinker(miser).unwrap();
    let typed = TypedCache::new(heap, "typed", CacheFlags::empty()).unwrap();
    let boxes: Vec<_> = std::iter::from_fn(|| typed.alloc([1u8; 2000], AllocFlags::KERNEL).ok()).collect();
    assert!(boxes.len() > PAGES && miser.0.load(Relaxed) > 0);
    let Refused { value, error } = typed.alloc([2; 2000], AllocFlags::KERNEL).unwrap_err();
    assert_eq!((value, error), ([2; 2000], AllocError::OutOfMemory));
    drop(boxes);
    drop(typed);

    assert_eq!(heap.validate(), Ok(0));
    // SAFETY: the caches have been dropped, and the heap is not used again.
    assert_eq!(unsafe { heap.teardown() }, 0);
}

#[test]
fn a_platform_with_its_own_page_allocator_still_works() {
    live_a_life::<_, Slab>(with_own_pages());
    live_a_life::<_, Slub>(with_own_pages());
    live_a_life::<_, Slob>(with_own_pages());
}

#[test]
fn a_platform_on_buddy_still_works() {
    live_a_life::<_, Slab>(with_buddy());
    live_a_life::<_, Slub>(with_buddy());
    live_a_life::<_, Slob>(with_buddy());
}

#[test]
fn the_reserve_switch_alone_still_opens_all_of_the_reserve() {
    let buddy = with_buddy().memory;
    buddy.set_reserve(PAGES);
    assert!(buddy.alloc(0, Request::new()).is_err());
    assert_eq!(
        buddy
            .alloc(flagstone_buddy::MAX_ORDER, Request::new().priority(flagstone_buddy::Priority::Emergency))
            .unwrap()
            .frame(),
        0
    );
}

// The exhaustive enums have no variants.
const _: fn(Slab) = |backend| match backend {};
const _: fn(Slub) = |backend| match backend {};
const _: fn(Slob) = |backend| match backend {};
const _: fn(Spin) = |relax| match relax {};

#[test]
fn the_plain_values_are_as_they_were() {
    let refused = Refused { value: 7, error: AllocError::OutOfMemory };
    assert_eq!(refused.to_string(), AllocError::OutOfMemory.to_string());
    assert_eq!([Slab::NAME, Slub::NAME, Slob::NAME], ["slab", "slub", "slob"]);
    assert_eq!((size_of::<PageDescriptor>(), size_of::<flagstone_buddy::Page>()), (56, 64));
}
