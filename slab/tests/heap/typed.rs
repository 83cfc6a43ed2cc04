//! The safe API, misused as far as safe code can.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use allocator_api2::{boxed::Box as BoxIn, vec::Vec as VecIn};
use flagstone_slab::*;

use crate::machine::*;

on_all!(
    a_box_owns_its_value,
    a_forgotten_box_keeps_its_memory,
    constructed_objects_are_dropped_once,
    a_panicking_constructor_loses_nothing,
    a_panicking_destructor_still_frees,
    collections_can_use_a_heap_or_a_cache,
    an_object_is_filled_in_and_pinned_where_it_is,
    typed_objects_come_from_the_node_that_is_named,
    a_constructor_needs_no_default,
);
on_all_with_slabs!(a_constructed_object_keeps_its_state);

const NONE: CacheFlags = CacheFlags::empty();

thread_local! {
    static ALIVE: Cell<usize> = const { Cell::new(0) };
    static ALLOWED: Cell<usize> = const { Cell::new(usize::MAX) };
}

struct Counted(Vec<u8>);

impl Default for Counted {
    fn default() -> Self {
        ALLOWED.set(ALLOWED.get().checked_sub(1).expect("this constructor panics on purpose"));
        ALIVE.set(ALIVE.get() + 1);
        Self(vec![1, 2, 3])
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        assert!(!is_masked(), "destructors run with no lock held");
        ALIVE.set(ALIVE.get() - 1);
    }
}

fn a_box_owns_its_value<B: Backend>() {
    #[repr(align(256))]
    #[derive(Debug)]
    struct Wide(Arc<u32>);
    let (heap, shared) = (Plan::default().boot::<B>(), Arc::new(7));
    let cache = TypedCache::new(heap.heap, "wide", NONE).unwrap();
    let [a, b] = [(); 2].map(|()| cache.alloc(Wide(shared.clone()), KERNEL).unwrap());
    assert_eq!((*a.0, std::ptr::from_ref(&*a).addr() % 256, Arc::strong_count(&shared)), (7, 0, 3));
    std::thread::scope(|scope| _ = scope.spawn(|| on(1, || drop(a))));
    let raw = CacheBox::into_raw(b);
    assert_eq!((Arc::strong_count(&shared), cache.census().unwrap().live), (2, 1));
    // SAFETY: it has just come out of a box of this cache.
    let b = unsafe { cache.box_from_raw(raw) };
    assert_eq!(format!("{b:?}"), "Wide(7)");
    assert_eq!(TypedCache::<Wide, _, _>::new(heap.heap, "alias", NONE).unwrap().name(), "alias");
    let value = CacheBox::into_inner(b).unwrap();
    assert_eq!((Arc::strong_count(&shared), cache.census().unwrap().live), (2, 0));
    heap.inject(Failures::Nth(1), None);
    let Refused { value, error } = cache.alloc(value, KERNEL).unwrap_err();
    assert_eq!((*value.0, error), (7, AllocError::Injected));
    drop(TypedCache::new(heap.heap, "unit", NONE).unwrap().alloc((), KERNEL).unwrap());
}

fn a_forgotten_box_keeps_its_memory<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = TypedCache::new(heap.heap, "forgotten", NONE).unwrap();
    let boxed = cache.alloc([9u8; 100], KERNEL).unwrap();
    let address = std::ptr::from_ref(&*boxed).addr();
    std::mem::forget(boxed);
    drop(cache);
    heap.bug(BugKind::ObjectsRemaining);
    assert_eq!(heap.whatis(address).unwrap().place, Some(Place::Live));
    heap.abandon();
}

fn constructed_objects_are_dropped_once<B: Backend>() {
    for debug in [NONE, CacheFlags::POISON, CacheFlags::DEBUG] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        let cache = ConstructedCache::<Counted, _, _>::new(heap.heap, "counted", NONE).unwrap();
        let mut boxes: Vec<_> = (0..2000).map(|_| cache.alloc(KERNEL).unwrap()).collect();
        assert!(boxes.iter().all(|boxed| boxed.0 == [1, 2, 3]));
        assert!(CacheBox::into_inner(boxes.pop().unwrap()).is_err());
        drop(boxes);
        assert_eq!(ALIVE.get(), cache.info().total_objects);
        drop(cache);
        assert_eq!(ALIVE.get(), 0);
    }
}

fn a_constructed_object_keeps_its_state<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = ConstructedCache::<Counted, _, _>::new(heap.heap, "kept", NONE).unwrap();
    cache.alloc(KERNEL).unwrap().0.push(4);
    assert_eq!(cache.alloc(KERNEL).unwrap().0, [1, 2, 3, 4]);
}

fn a_panicking_constructor_loses_nothing<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = ConstructedCache::<[Counted; 16], _, _>::new(heap.heap, "fragile", NONE).unwrap();
    let before = heap.settled();
    ALLOWED.set(if B::NAME == "slob" { 5 } else { 40 });
    assert!(catch_unwind(AssertUnwindSafe(|| cache.alloc(KERNEL).map(drop))).is_err());
    assert_eq!((ALIVE.get(), heap.settled()), (0, before));
    ALLOWED.set(usize::MAX);
    cache.alloc(KERNEL).unwrap();
}

fn a_panicking_destructor_still_frees<B: Backend>() {
    #[derive(Debug)]
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("this destructor panics on purpose");
        }
    }
    let heap = Plan::default().boot::<B>();
    let cache = TypedCache::new(heap.heap, "bomb", NONE).unwrap();
    let boxed = cache.alloc(Bomb, KERNEL).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| drop(boxed))).is_err());
    assert_eq!(cache.census().unwrap().live, 0);
}

fn collections_can_use_a_heap_or_a_cache<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let mut numbers = VecIn::new_in(heap.heap);
    numbers.extend(0..100_000u64);
    assert_eq!(numbers.iter().sum::<u64>(), 4_999_950_000);

    let (cache, constructed) = (heap.cache("pairs", 16), heap.create(Spec::new("made", 16).ctor(fill_ctor)).unwrap());
    let pair = BoxIn::new_in([1u64, 2], &*cache);
    assert_eq!((*pair, cache.census().unwrap().live), ([1, 2], 1));
    assert!(BoxIn::try_new_in([0u64; 3], &*cache).is_err());
    let (odd, aligned) = (heap.cache("odd", 24), heap.create(Spec::new("aligned", 16).align(16)).unwrap());
    assert!(BoxIn::try_new_in(0u128, &*odd).is_err() && BoxIn::try_new_in(0u128, &*aligned).is_ok());
    assert!(BoxIn::try_new_in(0u8, &*constructed).is_err());
}

fn an_object_is_filled_in_and_pinned_where_it_is<B: Backend>() {
    let (heap, shared) = (Plan::default().boot::<B>(), Arc::new(7));
    let cache = TypedCache::<Arc<u32>, _, _>::new(heap.heap, "placed", NONE).unwrap();
    drop(cache.alloc_uninit(KERNEL).unwrap());
    let empty = cache.alloc_uninit(KERNEL).unwrap();
    let address = empty.as_ptr();
    let pinned = CacheBox::into_pin(CacheBox::write(empty, shared.clone())).unwrap();
    assert_eq!((&raw const *pinned, Arc::strong_count(&shared), cache.census().unwrap().live), (address, 2, 1));
    drop(pinned);
    assert_eq!((Arc::strong_count(&shared), cache.census().unwrap().live), (1, 0));
}

fn typed_objects_come_from_the_node_that_is_named<B: Backend>() {
    let heap = Plan::two_nodes(8 * MIB).boot::<B>();
    let plain = TypedCache::<u64, _, _>::new(heap.heap, "plain", NONE).unwrap();
    let constructed = ConstructedCache::<u64, _, _>::new(heap.heap, "constructed", NONE).unwrap();
    let node_of = |object: *const u64| heap.whatis(object.addr()).unwrap().node;
    for node in [1, 0] {
        assert_eq!(node_of(plain.alloc_uninit_on(KERNEL, node).unwrap().as_ptr()), node);
        assert_eq!(node_of(&*constructed.alloc_on(KERNEL, node).unwrap()), node);
    }
    assert_eq!(plain.alloc_uninit_on(KERNEL, 2).err(), Some(AllocError::BadNode));
}

fn a_constructor_needs_no_default<B: Backend>() {
    struct Numbered(u32, #[expect(dead_code, reason = "it is counted")] Counted);
    let heap = Plan::default().boot::<B>();
    let cache = ConstructedCache::with_ctor(heap.heap, "numbered", NONE, || Numbered(7, Counted::default())).unwrap();
    let boxed = cache.alloc(KERNEL).unwrap();
    assert_eq!((boxed.0, ALIVE.get()), (7, cache.info().total_objects));
    assert!(CacheBox::into_pin(boxed).is_err(), "its next holder could move it");
    drop(cache);
    assert_eq!(ALIVE.get(), 0);
}

/// A handler makes the first use at each point of another first use in turn.
#[test]
fn a_static_cache_can_be_first_used_in_a_handler_that_interrupts_its_making() {
    thread_local!(static HEAP: Cell<Option<&'static Heap<Machine, Slub>>> = const { Cell::new(None) });
    let declare = |name, flags| -> &'static StaticCache<[u64; 5], _, _> {
        Box::leak(Box::new(StaticCache::new(|| HEAP.get().ok_or(AllocError::NotStarted.into()), name, flags)))
    };
    let early = declare("early", NONE);
    let refused = early.alloc([1; 5], KERNEL).unwrap_err();
    assert_eq!((refused.value, refused.error), ([1; 5], AllocError::NotStarted.into()));
    let heap = Plan::default().boot::<Slub>();
    HEAP.set(Some(heap.heap));
    assert_eq!(*early.alloc([2; 5], KERNEL).unwrap(), [2; 5]);
    let twin = declare("early", NONE);
    assert_eq!([twin.get().err(), twin.get().err()], [Some(Error::DuplicateName); 2]);

    for (point, flags) in (0..60).flat_map(|point| [(point, NONE), (point, CacheFlags::NO_MERGE)]) {
        let name = &*format!("raced-{point}-{}", flags.bits()).leak();
        let (cache, mut points) = (declare(name, flags), 0..);
        let handler = move || {
            if points.next() == Some(point) {
                CacheBox::leak(cache.alloc([3; 5], AllocFlags::ATOMIC).unwrap());
            }
        };
        assert_eq!(*with_interrupts(handler, || cache.alloc([4; 5], KERNEL)).unwrap(), [4; 5]);
        assert_eq!(cache.get().unwrap().name(), name);
        assert!(std::ptr::eq(&*heap.find(name).unwrap(), &***cache.get().unwrap()));
    }
    assert_eq!(heap.validate(), Ok(0));
    heap.abandon();
}
