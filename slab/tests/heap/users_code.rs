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
);

thread_local! {
    /// How many more times the processor is entered or left before it panics.
    static FUSE: Cell<Option<usize>> = const { Cell::new(None) };
}

struct Faulty;

impl Processor for Faulty {
    fn number() -> usize {
        0
    }

    fn masked<T>(f: impl FnOnce() -> T) -> T {
        let burn = || {
            if FUSE.replace(FUSE.get().and_then(|left| left.checked_sub(1))) == Some(0) {
                resume_unwind(Box::new("the fuse has burnt down"));
            }
        };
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
    struct Meddler<F>(F);
    impl<F: Fn()> Write for Meddler<F> {
        fn write_str(&mut self, _: &str) -> fmt::Result {
            self.0();
            Ok(())
        }
    }
    impl<F: Fn() + Sync> Shrinker for Meddler<F> {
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
        let shrinker = Box::leak(Box::new(Meddler(move || assert!(shared.find("watched").is_some()))));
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
