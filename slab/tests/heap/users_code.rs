//! Safe code that the heap calls, and that panics, allocates or takes locks where it might not be expected to.

use std::any::TypeId;
use std::cell::Cell;
use std::fmt::{self, Write};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::slice_from_raw_parts_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    a_processor_may_panic_at_any_moment,
    no_caller_runs_under_a_lock_while_it_looks_inside,
    an_allocation_that_is_short_of_memory_runs_no_destructor,
    a_constructor_that_panics_in_a_bulk_allocation_loses_nothing,
    a_destructor_that_panics_loses_no_page,
);
on_all_with_slabs!(reclaim_reaches_a_destroyed_cache_that_was_still_pinned);

thread_local! {
    /// How many more times [`burn`] is called before it panics.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
}

fn burn() {
    if FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1))) == Some(0) {
        resume_unwind(Box::new("the fuse has burnt down"));
    }
}

/// A sink that runs a closure at each write.
struct Meddler<F>(F);

impl<F: Fn()> Write for Meddler<F> {
    fn write_str(&mut self, _: &str) -> fmt::Result {
        self.0();
        Ok(())
    }
}

struct Faulty;

impl Processor for Faulty {
    fn number() -> usize {
        0
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        burn();
        let result = f();
        burn();
        result
    }
}

fn a_processor_may_panic_at_any_moment<B: Backend>() {
    let memory = vec![0u8; MIB].leak().as_mut_ptr();
    for moment in 0.. {
        let mut config = Config::new();
        (config.merge, config.init_on_free) = (true, true);
        // SAFETY: the arena before this one is not used again, and this one outlives its handles.
        let arena = Box::new(unsafe {
            Arena::<B, PerCpu<Faulty, 1>>::new(slice_from_raw_parts_mut(memory, MIB)).with_config(config)
        });
        let heap = arena.heap().unwrap();
        FUSE.set(Some(moment));
        let ended = catch_unwind(AssertUnwindSafe(|| {
            let first = heap.create(Spec::new("first", 200)).unwrap();
            let second = heap.create(Spec::new("second", 200)).unwrap();
            first.give(first.take(2));
            drop(first);
            drop(second);
        }));
        FUSE.set(None);
        // Whatever name is left leads to a cache that is still there.
        for cache in ["first", "second"].into_iter().filter_map(|name| heap.find(name)) {
            assert!(heap.caches().any(|listed| std::ptr::eq(&*listed, &*cache)), "at moment {moment}");
            cache.give(cache.take(30));
        }
        assert_eq!(heap.validate(), Ok(0), "at moment {moment}");
        if ended.is_ok() {
            return assert!(moment > 20 && heap.find("second").is_none());
        }
    }
}

fn no_caller_runs_under_a_lock_while_it_looks_inside<B: Backend>() {
    struct Asked<F>(F);
    impl<F: Fn() + Sync> Shrinker for Asked<F> {
        fn shrink(&self, _: ShrinkRequest) -> usize {
            0
        }

        fn shrinker_type(&self) -> TypeId {
            self.0();
            TypeId::of::<()>()
        }
    }

    for debug in [CacheFlags::empty(), CacheFlags::STORE_USER] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        let cache = heap.cache("watched", 1000);
        let kept: Vec<_> = cache.take(100);
        // The machine fails the test if the heap is entered from inside one of its masked sections.
        let meddle = || cache.give(cache.take(2));
        let mut hints = kept.iter().map(|object| object.addr().get()).inspect(|_| meddle());
        cache.snapshot(&mut Box::default(), &[], &mut hints).unwrap();
        heap.leaks(Mark::default(), |_| meddle()).unwrap();
        write!(Meddler(meddle), "{}{}", cache.show(), cache.map().unwrap()).unwrap();
        let shared = heap.heap;
        let shrinker = Box::leak(Box::new(Asked(move || assert!(shared.find("watched").is_some()))));
        heap.register_shrinker(shrinker).unwrap();
        heap.unregister_shrinker(shrinker);
        cache.give(kept);
    }
}

fn an_allocation_that_is_short_of_memory_runs_no_destructor<B: Backend>() {
    thread_local!(static DROPPED: AtomicUsize = const { AtomicUsize::new(0) });
    #[derive(Default)]
    struct TakesLock(#[expect(dead_code, reason = "it only has a size")] [u64; 30]);
    impl Drop for TakesLock {
        fn drop(&mut self) {
            DROPPED.with(|dropped| dropped.fetch_add(1, Relaxed));
        }
    }
    let dropped = || DROPPED.with(|dropped| dropped.swap(0, Relaxed));

    let heap = Plan::small(4 * MIB).boot::<B>();
    let constructed = ConstructedCache::<TakesLock, _, B>::new(heap.heap, "locks", CacheFlags::empty()).unwrap();
    drop(Vec::from_iter((0..50).map(|_| constructed.alloc(KERNEL).unwrap())));
    let before = dropped();
    let hog = heap.cache("hog", 3000);
    hog.give(hog.exhaust(KERNEL));
    assert_eq!(dropped(), 0);
    heap.shrink().unwrap();
    assert!(before + dropped() >= 50);
}

fn a_constructor_that_panics_in_a_bulk_allocation_loses_nothing<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    let cache = heap.create(Spec::new("fragile", 1000).ctor(|_| burn())).unwrap();
    FUSE.set(Some(150));
    assert!(catch_unwind(AssertUnwindSafe(|| cache.prefill(200, KERNEL).map(drop))).is_err());
    assert_eq!(cache.census().unwrap().live, 0);
}

/// One destructor panics: while objects are freed, while the cache is shrunk, or while it is destroyed.
fn a_destructor_that_panics_loses_no_page<B: Backend>() {
    thread_local!(static ALIVE: Cell<usize> = const { Cell::new(0) });
    struct Fragile(#[expect(dead_code, reason = "it only has a size")] [u64; 100]);
    impl Drop for Fragile {
        fn drop(&mut self) {
            ALIVE.set(ALIVE.get() - 1);
            burn();
        }
    }
    let make = || {
        ALIVE.set(ALIVE.get() + 1);
        Fragile([0; 100])
    };

    for (moment, shrinks) in (0..200).step_by(13).flat_map(|moment| [(moment, false), (moment, true)]) {
        let heap = Plan::small(4 * MIB).boot::<B>();
        let ended = catch_unwind(AssertUnwindSafe(|| {
            let cache = ConstructedCache::with_ctor(heap.heap, "fragile", CacheFlags::empty(), make).unwrap();
            let boxes = Vec::from_iter((0..200).map(|_| cache.alloc(KERNEL).unwrap()));
            FUSE.set(Some(moment));
            drop(boxes);
            if shrinks {
                cache.shrink().unwrap();
            }
        }));
        heap.shrink().unwrap();
        // Dropping the heap checks that every page is back.
        assert_eq!((ended.is_err(), ALIVE.get()), (true, 0), "at moment {moment}");
    }
}

/// What keeps the cache is a handle that somebody has found, or else a walk that has ended since.
fn reclaim_reaches_a_destroyed_cache_that_was_still_pinned<B: Backend>() {
    for by_walk in [false, true] {
        let heap = Plan::small(4 * MIB).boot::<B>();
        let (hog, cache) = (heap.cache("hog", 4096), heap.cache("doomed", 4096));
        let room = || {
            let objects = hog.exhaust(KERNEL);
            let count = objects.len();
            hog.give(objects);
            count
        };
        let before = room();
        heap.shrink().unwrap();
        (0..4).for_each(|cpu| on(cpu, || cache.give(cache.take(100))));

        let found = heap.find("doomed").filter(|_| !by_walk);
        let (owner, writes) = (Cell::new(Some(cache)), Cell::new(0));
        // The heading takes fewer writes, and the newest cache's line comes first and takes more.
        let destroy = || drop((writes.replace(writes.get() + 1) == 12).then(|| owner.take()));
        write!(Meddler(destroy), "{}", heap.slabinfo()).unwrap();
        let after = room();
        assert!(after + 8 >= before, "room for {after} objects of {before}");
        assert!(heap.caches().all(|cache| cache.name() != "doomed") && !heap.slabinfo().to_string().contains("doomed"));
        drop(found);
    }
}
