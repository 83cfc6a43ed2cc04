//! The ready-made platform.

use std::ptr::slice_from_raw_parts_mut;

use flagstone_slab::*;

use crate::machine::{KERNEL, MIB, Objects};

on_all!(
    memory_can_be_added_after_it_has_run_out,
    unusable_memory_is_refused_and_left_alone,
    a_small_arena_reaches_full_speed_when_it_grows
);

/// Page-aligned memory, filled with a pattern.
fn memory(bytes: usize) -> *mut u8 {
    let memory = vec![0xab_u8; bytes + 4096].leak().as_mut_ptr();
    memory.wrapping_add(memory.align_offset(4096))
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
    assert!(first > 200 && objects.len() == first + 251, "{first} {}", objects.len());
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
