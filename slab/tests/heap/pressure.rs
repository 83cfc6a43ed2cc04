//! Running out of memory, the reserve, and groups.

use std::ptr::NonNull;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    every_page_comes_back_after_exhaustion,
    the_last_objects_are_fetched_from_another_cpu,
    shrinkers_serve_only_those_who_may_wait,
    a_shrinker_is_asked_for_twice_as_much_each_time,
    shrinkers_at_one_address_are_told_apart,
    reserve_objects_stay_with_privileged_callers,
    a_privileged_request_gets_its_metadata_from_the_reserve_too,
    a_bulk_request_is_all_or_nothing,
    an_impossible_request_disturbs_nothing,
    atomic_requests_leave_three_eighths_of_the_reserve,
    groups_pay_until_their_objects_are_freed,
    kmalloc_is_charged_only_when_asked,
);

fn every_page_comes_back_after_exhaustion<B: Backend>() {
    let heap = Plan::small(8 * MIB).boot::<B>().with_all_classes();
    let cache = heap.create(Spec::new("all", 1024).ctor(fill_ctor)).unwrap();
    let before = heap.settled();
    for _ in 0..3 {
        let objects = cache.exhaust(KERNEL);
        assert!(heap.buddy().free_frames() <= 1);
        on(1, || cache.give(objects));
        assert_eq!(heap.settled(), before);
    }
}

fn the_last_objects_are_fetched_from_another_cpu<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    let cache = heap.cache("last", 256);
    let mut objects = cache.exhaust(KERNEL);
    let last = objects.swap_remove(100);
    on(1, || cache.give([last]));
    assert_eq!(cache.alloc(KERNEL), Ok(last));
    cache.give(objects.into_iter().chain([last]));
}

struct Hoard<B: Backend> {
    cache: Mutex<Option<CacheRef<Machine, B>>>,
    objects: Mutex<Vec<usize>>,
    calls: AtomicUsize,
}

impl<B: Backend> Shrinker for Hoard<B> {
    fn shrink(&self, _: ShrinkRequest) -> usize {
        assert!(!is_masked());
        self.calls.fetch_add(1, Relaxed);
        let cache = self.cache.lock().unwrap().clone().unwrap();
        // This fails, and must not come back here.
        assert_eq!(cache.alloc(KERNEL), Err(AllocError::OutOfMemory));
        let objects = std::mem::take(&mut *self.objects.lock().unwrap());
        cache.give(objects.iter().map(|&address| NonNull::new(address as *mut u8).unwrap()));
        objects.len()
    }
}

fn shrinkers_serve_only_those_who_may_wait<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    let (cache, other) = (heap.cache("hoard", 512), heap.cache("other", 5000));
    let objects = Mutex::new(cache.exhaust(KERNEL).iter().map(|object| object.addr().get()).collect());
    let hoard: &Hoard<B> =
        Box::leak(Box::new(Hoard { cache: Mutex::new(heap.find("hoard")), objects, calls: 0.into() }));
    heap.register_shrinker(hoard).unwrap();
    for flags in [AllocFlags::NOWAIT, AllocFlags::ATOMIC, KERNEL | AllocFlags::MEMALLOC] {
        assert_eq!(other.alloc(flags), Err(AllocError::OutOfMemory));
    }
    assert_eq!(in_handler(|| other.alloc(KERNEL)), Err(AllocError::OutOfMemory));
    assert_eq!(hoard.calls.load(Relaxed), 0);
    other.give(other.take(1));
    assert_eq!(hoard.calls.load(Relaxed), 1);

    heap.unregister_shrinker(hoard);
    other.give(other.exhaust(KERNEL));
    assert_eq!(hoard.calls.load(Relaxed), 1);
    assert_eq!((0..20).filter(|_| heap.register_shrinker(hoard).is_ok()).count(), 16);
    heap.unregister_shrinker(hoard);
    *hoard.cache.lock().unwrap() = None;
}

fn a_shrinker_is_asked_for_twice_as_much_each_time<B: Backend>() {
    struct Useless(Mutex<Vec<(usize, usize)>>);
    impl Shrinker for Useless {
        fn shrink(&self, request: ShrinkRequest) -> usize {
            self.0.lock().unwrap().push((request.bytes, request.node));
            1
        }
    }
    let heap = Plan::two_nodes(2 * MIB).boot::<B>();
    let (cache, shrinker) = (heap.cache("all", 3000), &*Box::leak(Box::new(Useless(Mutex::default()))));
    let objects = on(2, || cache.exhaust(KERNEL));
    heap.register_shrinker(shrinker).unwrap();
    assert_eq!(on(2, || cache.alloc(KERNEL)), Err(AllocError::OutOfMemory));
    assert_eq!(*shrinker.0.lock().unwrap(), (0..16).map(|round| (4096 << round, 1)).collect::<Vec<_>>());
    cache.give(objects);
}

fn shrinkers_at_one_address_are_told_apart<B: Backend>() {
    thread_local!(static CALLED: std::cell::Cell<u8> = const { std::cell::Cell::new(0) });
    struct Empty<const BIT: u8>;
    impl<const BIT: u8> Shrinker for Empty<BIT> {
        fn shrink(&self, _: ShrinkRequest) -> usize {
            CALLED.set(CALLED.get() | BIT);
            0
        }
    }
    static BOTH: (Empty<1>, Empty<2>) = (Empty, Empty);
    let heap = Plan::small(4 * MIB).boot::<B>();
    heap.register_shrinker(&BOTH.0).unwrap();
    heap.register_shrinker(&BOTH.1).unwrap();
    heap.unregister_shrinker(&BOTH.0);
    let cache = heap.cache("all", 4096);
    cache.give(cache.exhaust(KERNEL));
    assert_eq!(CALLED.get(), 2);
}

fn reserve_objects_stay_with_privileged_callers<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    heap.buddy().set_reserve(32);
    let (cache, filler) = (heap.cache("scarce", 128), heap.cache("filler", 4096));
    let (ballast, mut ordinary) = (filler.take(20), cache.exhaust(KERNEL));
    assert_eq!(heap.buddy().free_frames(), 32);

    let mut reserved: Vec<_> = [AllocFlags::ATOMIC, AllocFlags::MEMALLOC]
        .repeat(40)
        .into_iter()
        .map(|flags| cache.alloc(flags).unwrap())
        .collect();
    assert_eq!((cache.alloc(KERNEL), heap.buddy().free_frames()), (Err(AllocError::OutOfMemory), 29));
    cache.give(reserved.drain(..40));
    assert_eq!(cache.alloc(AllocFlags::NOWAIT), Err(AllocError::OutOfMemory));
    assert_eq!(heap.validate(), Ok(0));

    // Once ordinary pages can be had again, the reserve's slabs are everybody's.
    filler.give(ballast);
    ordinary.extend(cache.exhaust(KERNEL));
    assert!(ordinary.iter().any(|&object| std::ptr::eq(heap.frame(object), heap.frame(reserved[39]))));
    cache.give(ordinary.into_iter().chain(reserved));
}

fn a_privileged_request_gets_its_metadata_from_the_reserve_too<B: Backend>() {
    let heap = Plan::small(8 * MIB).boot::<B>();
    let cache = heap.create(Spec::new("paid", 512).ctor(fill_ctor).flags(CacheFlags::ACCOUNT)).unwrap();
    GROUP.set(Some(Box::leak(Box::new(Group::new(usize::MAX)))));
    heap.buddy().set_reserve(heap.buddy().total_frames());
    for flags in [AllocFlags::ATOMIC, AllocFlags::MEMALLOC] {
        cache.give((0..2000).map(|_| cache.alloc(flags).unwrap()).collect::<Vec<_>>());
    }
}

fn an_impossible_request_disturbs_nothing<B: Backend>() {
    struct Untouched;
    impl Shrinker for Untouched {
        fn shrink(&self, _: ShrinkRequest) -> usize {
            panic!("a shrinker was called");
        }
    }
    let heap = Plan::small(16 * MIB).boot::<B>();
    let cache = heap.cache("kept", 64);
    cache.give(cache.take(10));
    heap.register_shrinker(&Untouched).unwrap();
    let before = heap.pages();
    assert_eq!((heap.kmalloc(1200 * MIB, KERNEL), heap.pages()), (Err(AllocError::OutOfMemory), before));
}

fn atomic_requests_leave_three_eighths_of_the_reserve<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    heap.buddy().set_reserve(64);
    let cache = heap.cache("scarce", 128);
    let atomic = cache.exhaust(AllocFlags::ATOMIC);
    assert_eq!(heap.buddy().free_frames(), 24);
    let rest = cache.exhaust(AllocFlags::MEMALLOC);
    assert_eq!((rest.len(), heap.buddy().free_frames()), (24 * 32, 0));
    cache.give(atomic.into_iter().chain(rest));
}

fn a_bulk_request_is_all_or_nothing<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    let cache = heap.cache("bulk", 2000);
    assert_eq!(cache.alloc_bulk(KERNEL, &mut [NonNull::dangling(); 3000]), Err(AllocError::OutOfMemory));
    assert_eq!(cache.census().unwrap().live, 0);
}

fn groups_pay_until_their_objects_are_freed<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let [a, b] = [100 * 64, usize::MAX].map(|limit| &*Box::leak(Box::new(Group::new(limit))));
    let cache = heap.create(Spec::new("paid", 60).flags(CacheFlags::ACCOUNT)).unwrap();
    let mut objects = cache.take(5);
    for _ in 0..100 {
        for group in [a, b] {
            GROUP.set(Some(group));
            objects.extend(cache.take(1));
        }
    }
    GROUP.set(Some(a));
    assert_eq!(cache.alloc(KERNEL), Err(AllocError::OverLimit));
    assert_eq!((a.usage(), b.usage(), cache.census().unwrap().live), (6400, 6400, 205));
    a.set_limit(101 * 64);
    objects.extend(cache.take(1));
    on(3, || cache.give(objects));
    assert_eq!((a.usage(), a.peak(), b.usage(), b.peak()), (0, 6464, 0, 6400));
}

fn kmalloc_is_charged_only_when_asked<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let group = &*Box::leak(Box::new(Group::new(6 * MIB)));
    GROUP.set(Some(group));
    for size in [100, 3000, 5 * MIB / 2] {
        let free = heap.kmalloc(size, KERNEL).unwrap();
        assert_eq!(group.usage(), 0);
        let paid = heap.kmalloc(size, KERNEL | AllocFlags::ACCOUNT).unwrap();
        heap.kfree(free);
        assert!((size..2 * size).contains(&group.usage()));
        heap.kfree(paid);
    }
    assert_eq!(heap.kmalloc(7 * MIB, KERNEL | AllocFlags::ACCOUNT), Err(AllocError::OverLimit));
    group.set_limit(usize::MAX);
    assert_eq!(heap.kmalloc(99 * MIB, KERNEL | AllocFlags::ACCOUNT), Err(AllocError::OutOfMemory));
    assert_eq!(group.usage(), 0);
}

#[test]
fn running_out_at_the_end_of_time_is_still_an_error() {
    struct Late;
    impl Observer for Late {
        fn now(&self) -> std::time::Duration {
            std::time::Duration::MAX
        }
    }
    let (heap, mut config) = (Plan::small(4 * MIB).build::<Slub, 4096>(), Config::new());
    config.observer = &Late;
    // SAFETY: nobody else has the heap, and the observer does not use it.
    unsafe { heap.heap.init(config) }.unwrap();
    assert_eq!(heap.kmalloc(4 * MIB, KERNEL), Err(AllocError::OutOfMemory));
}
