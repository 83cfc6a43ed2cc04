//! Sheaves that are lent with objects in them.

use std::iter;
use std::sync::atomic::Ordering::Relaxed;

use flagstone_slab::*;

use crate::machine::*;

on_all!(so_many_allocations_cannot_fail, what_is_left_goes_back, a_sheaf_that_cannot_be_filled_takes_nothing);

fn so_many_allocations_cannot_fail<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::RED_ZONE] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        let cache = heap.cache("nodes", 256);
        let mut sheaf = cache.prefill(500, KERNEL | AllocFlags::ZERO).unwrap();
        heap.shrink().unwrap();
        heap.platform().fail_from.store(0, Relaxed);
        let objects = in_handler(|| on(1, || Vec::from_iter(iter::from_fn(|| sheaf.alloc()))));
        assert_eq!((objects.len(), sheaf.left()), (500, 0));
        assert_disjoint(&objects, 256);
        assert!(objects.iter().all(|&object| peek(object, 0, 256) == [0; 256]));
        cache.give(objects);
    }
}

fn what_is_left_goes_back<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = heap.cache("nodes", 256);
    let mut sheaf = cache.prefill(10, KERNEL).unwrap();
    let taken = sheaf.alloc().unwrap();
    assert_eq!((sheaf.left(), cache.census().unwrap().live), (9, 10));
    drop(sheaf);
    assert_eq!(cache.census().unwrap().live, 1);
    cache.give([taken]);
    assert_eq!(cache.prefill(0, KERNEL).unwrap().alloc(), None);
}

fn a_sheaf_that_cannot_be_filled_takes_nothing<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>().with_all_classes();
    let cache = heap.cache("nodes", 4096);
    let before = heap.settled();
    assert_eq!(cache.prefill(2000, KERNEL).err(), Some(AllocError::OutOfMemory));
    assert_eq!(cache.prefill(usize::MAX, KERNEL).err(), Some(AllocError::TooLarge));
    assert_eq!(heap.settled(), before);
}
