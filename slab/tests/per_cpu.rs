//! The per-CPU arena, in a kernel that never unmasks interrupts. Threads are its CPUs.

#![cfg(all(feature = "buddy", not(loom)))]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{iter, thread};

use flagstone_slab::*;

const KERNEL: AllocFlags = AllocFlags::KERNEL;
const MIB: usize = 1 << 20;

/// Makes a test for each back end out of each generic function.
macro_rules! on_all {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            on_all!(@each $test slab: Slab, slub: Slub, sheaves: Sheaves, tuned: Tuned, slob: Slob);
        }
    )*};
    (@each $test:ident $($name:ident: $backend:ident),*) => {$(
        #[test]
        fn $name() {
            super::$test::<flagstone_slab::$backend>();
        }
    )*};
}

on_all!(
    masked_cpus_reclaim_shrink_validate_and_destroy_at_once,
    large_pages_are_served_whole,
    the_smallest_arenas_serve_a_block_or_say_what_they_need,
    settings_can_be_given_until_the_first_block,
    a_heap_without_extras_works_and_refuses_them,
    usage_follows_every_byte,
    a_cpu_that_goes_offline_keeps_nothing,
    an_unused_cpu_costs_a_line_or_two_in_each_cache,
);

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    static MASKED: Cell<bool> = const { Cell::new(false) };
}

struct Core<const PAGE: usize = 4096, const SMALL: bool = false>;

impl<const PAGE: usize, const SMALL: bool> Processor for Core<PAGE, SMALL> {
    const PAGE_SIZE: usize = PAGE;
    const WITHOUT: Extras = if SMALL { Extras::all() } else { Extras::empty() };

    fn number() -> usize {
        assert!(MASKED.get(), "a thread that can be preempted may be on another CPU by now");
        CPU.get()
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        let before = MASKED.replace(true);
        let result = f();
        MASKED.set(before);
        result
    }

    fn relax() {
        thread::yield_now();
    }
}

/// Three CPUs, so that numbers wrap by a division.
type Board = PerCpu<Core, 3>;
type Small = PerCpu<Core<65536, true>, 1>;

fn memory(bytes: usize) -> *mut [u8] {
    vec![0xab_u8; bytes].leak()
}

fn heap<B: Backend, P: ArenaPlatform>(bytes: usize) -> &'static Heap<P, B> {
    // SAFETY: the arena and the memory are leaked.
    Box::leak(Box::new(unsafe { Arena::new(memory(bytes)) })).heap().unwrap()
}

/// Holds every object that it is given, until the heap asks for them.
struct Hoard<B: Backend> {
    boxes: Mutex<Vec<CacheBox<'static, [u64; 64], Board, B>>>,
    calls: AtomicUsize,
}

impl<B: Backend> Shrinker for Hoard<B> {
    fn shrink(&self, _: ShrinkRequest) -> usize {
        self.calls.fetch_add(1, Relaxed);
        std::mem::take(&mut *self.boxes.lock().unwrap()).len()
    }
}

fn masked_cpus_reclaim_shrink_validate_and_destroy_at_once<B: Backend>() {
    let heap = heap::<B, Board>(MIB);
    let cache: &'static _ = Box::leak(Box::new(TypedCache::new(heap, "hoarded", CacheFlags::NO_MERGE).unwrap()));
    let hoard: &'static _ = Box::leak(Box::new(Hoard::<B> { boxes: Mutex::default(), calls: AtomicUsize::new(0) }));
    heap.register_shrinker(hoard).unwrap();
    let work = |cpu: usize| {
        CPU.set(cpu);
        MASKED.set(true);
        for round in 0..4 {
            let own = TypedCache::new(heap, &format!("own-{cpu}"), CacheFlags::NO_MERGE);
            for stamp in (0..600).map(|n| (cpu << 20 | round << 10 | n) as u64) {
                // While one CPU runs the shrinker, the others may go without.
                let Ok(boxed) = cache.alloc([stamp; 64], KERNEL) else { continue };
                drop(own.as_ref().map(|own| own.alloc(stamp, KERNEL)));
                assert_eq!(*boxed, [stamp; 64]);
                hoard.boxes.lock().unwrap().push(boxed);
            }
            assert_eq!((heap.shrink(), heap.validate()), (Ok(()), Ok(0)));
        }
    };
    // The fourth thread shares the first one's number.
    thread::scope(|scope| (0..4).for_each(|cpu| drop(scope.spawn(move || work(cpu)))));
    MASKED.set(true);
    assert!(hoard.calls.load(Relaxed) > 0, "1 MiB cannot have held 9,600 objects of 512 bytes");
    hoard.boxes.lock().unwrap().clear();
    heap.shrink().unwrap();
    assert_eq!((cache.census().unwrap().live, cache.info().pages), (0, 0));

    let raw = heap.create(Spec::new("raw", 40).flags(CacheFlags::NO_MERGE)).unwrap();
    CPU.set(1);
    // SAFETY: the object has just been allocated.
    unsafe { raw.free(raw.alloc(KERNEL).unwrap()) };
    CPU.set(2);
    raw.destroy().unwrap();
    assert!(heap.find("raw").is_none() && heap.find("own-0").is_none());
}

fn large_pages_are_served_whole<B: Backend>() {
    fn check<B: Backend, P: ArenaPlatform>(page: usize) {
        let heap = heap::<B, P>(64 * page);
        let before = heap.pages();
        let block = heap.kmalloc(4 * page, KERNEL).unwrap();
        assert_eq!((block.addr().get() % (4 * page), heap.pages() - before >= 4), (0, true));
        let rest: Vec<_> = iter::from_fn(|| heap.kzalloc(page, KERNEL).ok()).collect();
        assert!((32..60).contains(&rest.len()) && heap.pages() < 64, "{} {}", rest.len(), heap.pages());
        assert_eq!(heap.validate(), Ok(0));
    }
    check::<B, PerCpu<Core<16384>, 2>>(16384);
    check::<B, Small>(65536);
    check::<B, OneLock<16384>>(16384);
    check::<B, OneLock<65536>>(65536);
}

fn the_smallest_arenas_serve_a_block_or_say_what_they_need<B: Backend>() {
    fn check<B: Backend, P: ArenaPlatform>(pages: usize) -> bool {
        // SAFETY: the arena and the memory are leaked.
        let start = |bytes| Box::leak(Box::new(unsafe { Arena::<B, P>::new(memory(bytes)) })).heap();
        let heap = match start(pages * 4096) {
            Err(Error::TooLittleMemory(enough)) => {
                assert!(enough > pages * 4096 && enough <= 64 * 4096, "{enough} bytes, after {pages} pages");
                start(enough).unwrap().kmalloc(8, KERNEL).unwrap();
                return false;
            }
            heap => heap.unwrap(),
        };
        heap.kmalloc(8, KERNEL).is_ok() || panic!("{pages} pages start, and then serve nothing")
    }
    let served = Vec::from_iter((3..=40).map(check::<B, Board>));
    assert_eq!(served.last(), Some(&true));
}

fn settings_can_be_given_until_the_first_block<B: Backend>() {
    // SAFETY: the arena and the memory are leaked.
    let arena = Box::leak(Box::new(unsafe { Arena::<B, Board>::new(memory(MIB)) }));
    let mut config = Config::new();
    config.debug = CacheFlags::RED_ZONE;
    // SAFETY: the observer is the default, and the layout is not empty.
    unsafe {
        arena.configure(config).unwrap();
        let block = arena.alloc(Layout::new::<[u8; 41]>());
        assert_eq!(arena.heap().unwrap().ksize(block), 41, "only a checked block knows its size");
        assert_eq!(arena.configure(Config::new()), Err(Error::AlreadyStarted));
    }
}

fn a_heap_without_extras_works_and_refuses_them<B: Backend>() {
    let start_with = |change: fn(&mut Config)| {
        let mut config = Config::new();
        change(&mut config);
        // SAFETY: the arena and the memory are leaked, and the observer is the default.
        Box::leak(Box::new(unsafe { Arena::<B, Small>::new(memory(4 * MIB)).with_config(config) })).heap()
    };
    let lacks = |extra| Some(Error::Unsupported("this build", extra));
    assert_eq!(start_with(|config| config.debug = CacheFlags::RED_ZONE).err(), lacks("debugging"));
    assert_eq!(start_with(|config| config.statistics = true).err(), lacks("debugging"));
    assert_eq!(start_with(|config| config.harden = Some(1)).err(), lacks("hardening"));
    assert_eq!(start_with(|config| config.init_on_free = true).err(), lacks("hardening"));

    let heap = start_with(|_| ()).unwrap();
    assert_eq!(heap.create(Spec::new("checked", 8).flags(CacheFlags::STORE_USER)).err(), lacks("debugging"));
    heap.inject(Failures::Nth(1), None);
    let cache = ConstructedCache::<Vec<usize>, _, _>::new(heap, "list", CacheFlags::ACCOUNT).unwrap();
    let mut lists: Vec<_> = (0..5000).map(|_| cache.alloc(KERNEL).unwrap()).collect();
    lists.iter_mut().enumerate().for_each(|(n, list)| list.push(n));
    assert!(lists.iter().enumerate().all(|(n, list)| **list == [n]));
    drop(lists);
    heap.shrink().unwrap();
    assert_eq!((cache.info().pages, heap.validate()), (0, Ok(0)));
}

fn usage_follows_every_byte<B: Backend>() {
    let heap = heap::<B, Board>(4 * MIB);
    let cache = TypedCache::new(heap, "counted", CacheFlags::NO_MERGE).unwrap();
    let before = heap.usage().unwrap();
    let total = heap.platform().node_pages(0) * 4096;
    let boxes: Vec<_> = (0..1024).map(|_| cache.alloc([0u8; 256], KERNEL).unwrap()).collect();
    let large = heap.kmalloc(MIB, KERNEL).unwrap();
    let full = heap.usage().unwrap();
    // A slab's bookkeeping is in use too.
    assert!((0..MIB / 32).contains(&(full.used - before.used - MIB - MIB / 4)), "{before:?} {full:?}");
    CPU.set(1);
    drop(boxes);
    // SAFETY: the block is live.
    unsafe { heap.kfree(large.as_ptr()) };
    let after = heap.usage().unwrap();
    assert!(after.used.abs_diff(before.used) < MIB / 32, "{before:?} {after:?}");
    assert_eq!([before, full, after].map(|usage| usage.used + usage.free), [total; 3]);
}

fn a_cpu_that_goes_offline_keeps_nothing<B: Backend>() {
    let heap = heap::<B, Board>(4 * MIB);
    let cache = heap.create(Spec::new("hot", 64).flags(CacheFlags::NO_MERGE)).unwrap();
    let pair_on = |cpu| {
        CPU.set(cpu);
        let object = cache.alloc(KERNEL).unwrap();
        // SAFETY: the object has just been allocated.
        unsafe { cache.free(object) };
        object.addr().get()
    };
    // SAFETY: no other thread uses the heap.
    let holder = |object| match unsafe { heap.whatis(object) }.unwrap().and_then(|found| found.place) {
        Some(Place::Cpu { cpu, .. } | Place::Frozen { cpu }) => Some(cpu),
        _ => None,
    };
    let has_stocks = B::NAME != "slob";
    for _ in 0..2 {
        let object = pair_on(2);
        assert_eq!(holder(object), has_stocks.then_some(2));
        CPU.set(0);
        assert_eq!((heap.take_offline(2), holder(object), heap.validate()), (Ok(()), None, Ok(0)));
    }
    assert_eq!(heap.take_offline(3), Err(Error::BadCpu(3)));
}

fn an_unused_cpu_costs_a_line_or_two_in_each_cache<B: Backend>() {
    let few = heap::<B, Board>(4 * MIB);
    let many = heap::<B, PerCpu<Core, 67>>(4 * MIB);
    let names = Vec::from_iter((0..40).map(|n| format!("cache-{n}")));
    let specs = names.iter().map(|name| Spec::new(name, 64).flags(CacheFlags::NO_MERGE));
    let _caches = Vec::from_iter(specs.map(|spec| (few.create(spec).unwrap(), many.create(spec).unwrap())));
    let each = (many.usage().unwrap().used - few.usage().unwrap().used) / 64 / many.caches().count();
    assert!(each <= 160, "{each} bytes");
}

#[test]
fn slab_gives_an_array_to_a_cpu_that_allocates_or_only_frees() {
    let heap = heap::<Slab, Board>(4 * MIB);
    let cache = TypedCache::new(heap, "handed", CacheFlags::NO_MERGE).unwrap();
    let parked = || cache.census().unwrap().parked_bytes / cache.info().size;
    cache.set_policy(Policy::arrays(100, 10, 0)).unwrap();
    let boxes: Vec<_> = (0..55u64).map(|n| cache.alloc(n, KERNEL).unwrap()).collect();
    assert_eq!(parked(), 5);
    CPU.set(1);
    drop(boxes);
    assert_eq!(parked(), 60 - 1, "only the one object in the first array went back to its slab");
    CPU.set(0);
    let before = heap.usage().unwrap().used;
    heap.take_offline(1).unwrap();
    assert_eq!(parked(), 5);
    assert!(before - heap.usage().unwrap().used >= 100 * size_of::<usize>());

    drop(cache);
    // SAFETY: no handle is left, and the heap is not used again.
    assert_eq!(unsafe { heap.teardown() }, 0);
}
