//! The ready-made platform.

use std::ptr::slice_from_raw_parts_mut;

use flagstone_slab::*;

use crate::machine::{KERNEL, MIB, Objects};

on_all!(
    memory_can_be_added_after_it_has_run_out,
    unusable_memory_is_refused_and_left_alone,
    a_small_arena_reaches_full_speed_when_it_grows,
    ranges_that_touch_are_one,
    sizes_that_a_burst_first_used_do_not_part_the_memory,
);

/// Page-aligned memory, filled with a pattern.
fn memory(bytes: usize) -> *mut u8 {
    let memory = vec![0xab_u8; bytes + 4096].leak().as_mut_ptr();
    memory.wrapping_add(memory.align_offset(4096))
}

/// Memory that is aligned as the largest block is, and that costs nothing until it is used.
fn aligned_memory(bytes: usize) -> *mut u8 {
    let memory = vec![0_u8; bytes + 4 * MIB].leak().as_mut_ptr();
    memory.wrapping_add(memory.align_offset(4 * MIB))
}

fn arena<B: Backend>(start: *mut u8, bytes: usize) -> &'static Arena<B> {
    // SAFETY: the arena and the memory are leaked.
    Box::leak(Box::new(unsafe { Arena::new(slice_from_raw_parts_mut(start, bytes)) }))
}

fn memory_can_be_added_after_it_has_run_out<B: Backend>() {
    let start = memory(3 * MIB);
    let arena = arena::<B>(start.wrapping_add(2 * MIB + 0x180), MIB - 0x200);
    let cache = arena.heap().unwrap().create(Spec::new("page", 4096)).unwrap();
    let mut objects = cache.exhaust(KERNEL);
    let first = objects.len();
    // SAFETY: the memory is leaked.
    unsafe { arena.add(slice_from_raw_parts_mut(start, MIB)) }.unwrap();
    objects.extend(cache.exhaust(KERNEL));
    // With 32-bit pointers, Tuned can now afford the room for its classes' descriptors.
    let room = if B::NAME == "tuned" && usize::BITS == 32 { 6 } else { 0 };
    assert!(first > 200 && objects.len() == first + 251 - room, "{first} {}", objects.len());
    objects.iter().for_each(|&object| crate::machine::poke(object, 0, 0, 4096));
    for untouched in [MIB..2 * MIB + 4096, 3 * MIB - 4096..3 * MIB] {
        // SAFETY: the bytes are in the allocation.
        assert!(untouched.into_iter().all(|offset| unsafe { *start.add(offset) } == 0xab));
    }
    cache.give(objects);
}

fn unusable_memory_is_refused_and_left_alone<B: Backend>() {
    let start = memory(2 * MIB);
    let arena = arena::<B>(start, 0);
    // SAFETY: the memory is leaked, and what overlaps is refused.
    let add = |offset, bytes| unsafe { arena.add(slice_from_raw_parts_mut(start.add(offset), bytes)) };
    for bytes in [0, 1, 4095, 4096] {
        assert_eq!(add(0, bytes), Err(Error::BadMemory));
    }
    let unstarted = arena.heap().and_then(|heap| Ok(heap.kmalloc(8, KERNEL)?));
    assert_eq!(unstarted.err(), Some(AllocError::OutOfMemory.into()));
    assert_eq!((add(MIB, MIB), add(0, MIB + 4096)), (Ok(()), Err(Error::BadMemory)));
    // SAFETY: the bytes are in the allocation.
    assert!((0..MIB).all(|offset| unsafe { *start.add(offset) } == 0xab));
    arena.heap().unwrap().kmalloc(8, KERNEL).unwrap();
}

fn a_small_arena_reaches_full_speed_when_it_grows<B: Backend>() {
    assert_eq!(arena::<B>(memory(MIB), 64 << 10).heap().unwrap().state(), SlabState::Full);
    // SAFETY: the arena and the memory are leaked.
    unsafe {
        let arena = Box::leak(Box::new(Arena::<B>::empty()));
        arena.add(slice_from_raw_parts_mut(memory(MIB), 32 << 10)).unwrap();
        let heap = arena.heap().unwrap();
        arena.add(slice_from_raw_parts_mut(memory(MIB), MIB)).unwrap();
        assert_eq!(heap.state(), SlabState::Full);
    }
}

fn ranges_that_touch_are_one<B: Backend>() {
    const RANGE: usize = 64 << 10;
    let upwards = Vec::from_iter(0..128);
    let downwards = Vec::from_iter((0..128).rev());
    let gaps_last = Vec::from_iter((0..128).step_by(2).chain((1..128).step_by(2)));
    for order in [upwards, downwards, gaps_last] {
        let start = aligned_memory(8 * MIB);
        let arena = arena::<B>(start, 0);
        for (added, range) in (1..).zip(order) {
            // SAFETY: the memory is leaked.
            unsafe { arena.add(slice_from_raw_parts_mut(start.add(range * RANGE), RANGE)) }.unwrap();
            if added < 5 {
                arena.heap().unwrap().kmalloc(100 * added, KERNEL).unwrap();
            }
        }
        let heap = arena.heap().unwrap();
        crate::machine::poke(heap.kmalloc(4 * MIB, KERNEL).unwrap(), 0, 0xff, 4 * MIB);
        assert_eq!(heap.validate(), Ok(0));
    }
}

fn sizes_that_a_burst_first_used_do_not_part_the_memory<B: Backend>() {
    let heap = arena::<B>(aligned_memory(64 * MIB), 64 * MIB).heap().unwrap();
    let mut blocks = Vec::new();
    for size in std::iter::successors(Some(200), |size| Some(size * 5 / 4)).take(20) {
        blocks.extend((0..20).map(|_| heap.kmalloc(128 << 10, KERNEL).unwrap()));
        blocks.extend((0..100).map(|_| heap.kmalloc(128, KERNEL).unwrap()));
        blocks.push(heap.kmalloc(size, KERNEL).unwrap());
    }
    // SAFETY: each block is live.
    blocks.into_iter().for_each(|block| unsafe { heap.kfree(block.as_ptr()) });
    heap.shrink().unwrap();
    heap.kmalloc(48 * MIB, KERNEL).unwrap();
}

#[test]
fn a_tuned_heap_that_has_grown_is_like_one_that_began_so() {
    let looks = |first: usize, then: usize| {
        let arena = arena::<Tuned>(aligned_memory(first), first);
        let heap = arena.heap().unwrap();
        let cache = heap.create(Spec::new("early", 600)).unwrap();
        // SAFETY: the block has just been allocated.
        let rounded =
            || [520, 72, 5000].map(|size| unsafe { heap.ksize(heap.kmalloc(size, KERNEL).unwrap().as_ptr()) });
        let before = rounded();
        heap.kmalloc(128, KERNEL).unwrap();
        // SAFETY: the memory is leaked.
        unsafe { arena.add(slice_from_raw_parts_mut(aligned_memory(then), then)) }.unwrap();
        let policies = [cache.info().policy, heap.find("kmalloc-128").unwrap().info().policy];
        (before, (rounded(), policies.map(|policy| (policy.sheaf_capacity, policy.min_partial))))
    };
    let (_, began_large) = looks(64 * MIB, MIB);
    assert_eq!(began_large, ([640, 80, 5120], [(Some(124), Some(0)); 2]));
    assert_eq!(looks(MIB / 2, 64 * MIB), ([1024, 128, 8192], began_large));
    assert_eq!(looks(MIB / 8, 64 * MIB).1, began_large);
}
