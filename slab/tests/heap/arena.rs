//! The ready-made platform.

use std::cell::Cell;
use std::process::Command;
use std::ptr::slice_from_raw_parts_mut;

use allocator_api2::{alloc::Allocator, boxed::Box as BoxIn};
use flagstone_slab::*;

use crate::machine::{KERNEL, MIB, Objects};

on_all!(
    memory_can_be_added_after_it_has_run_out,
    unusable_memory_is_refused_and_left_alone,
    a_small_arena_reaches_full_speed_when_it_grows,
    the_hook_masks_every_use
);

/// Page-aligned memory, filled with a pattern.
fn memory(bytes: usize) -> *mut u8 {
    let memory = vec![0xab_u8; bytes + 4096].leak().as_mut_ptr();
    memory.wrapping_add(memory.align_offset(4096))
}

fn arena<B: Backend>(start: *mut u8, bytes: usize, mask: fn(&mut dyn FnMut())) -> &'static Arena<B> {
    // SAFETY: the arena and the memory are leaked.
    Box::leak(Box::new(unsafe { Arena::new(slice_from_raw_parts_mut(start, bytes)) }.masking(mask)))
}

fn memory_can_be_added_after_it_has_run_out<B: Backend>() {
    let start = memory(3 * MIB);
    let arena = arena::<B>(start.wrapping_add(2 * MIB + 0x180), MIB - 0x200, |f| f());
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
    let arena = arena::<B>(start, 0, |f| f());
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
    assert_eq!(arena::<B>(memory(MIB), 64 << 10, |f| f()).heap().unwrap().state(), SlabState::Full);
    // SAFETY: the arena and the memory are leaked.
    unsafe {
        let arena = Box::leak(Box::new(Arena::<B>::empty()));
        arena.add(slice_from_raw_parts_mut(memory(MIB), 32 << 10)).unwrap();
        let heap = arena.heap().unwrap();
        // With 32-bit pointers, SLAB's arrays are small enough to fit.
        assert_eq!(heap.state() == SlabState::Up, B::NAME == "slab" && usize::BITS == 64);
        arena.add(slice_from_raw_parts_mut(memory(MIB), MIB)).unwrap();
        assert_eq!(heap.state(), SlabState::Full);
    }
}

fn the_hook_masks_every_use<B: Backend>() {
    thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
    let mask = |f: &mut dyn FnMut()| {
        DEPTH.set(DEPTH.get() + 1);
        f();
        DEPTH.set(DEPTH.get() - 1);
    };
    let heap = arena::<B>(memory(MIB), MIB, mask).heap().unwrap();
    assert_eq!((heap.platform().masked(|_| DEPTH.get()), DEPTH.get()), (1, 0));
}

/// A collection whose `deallocate` unwound would keep a block that is free.
#[test]
fn a_hook_that_panics_in_a_collections_free_aborts() {
    const NAME: &str = "arena::a_hook_that_panics_in_a_collections_free_aborts";
    thread_local!(static ARMED: Cell<bool> = const { Cell::new(false) });
    let Ok(allocator) = std::env::var("FREE_TO") else {
        for allocator in ["heap", "cache"] {
            let child = Command::new(std::env::current_exe().unwrap()).arg(NAME).env("FREE_TO", allocator).output();
            assert_eq!(child.unwrap().status.code(), None, "{allocator}");
        }
        return;
    };
    let hook = |f: &mut dyn FnMut()| {
        f();
        assert!(!ARMED.replace(false));
    };
    let heap = arena::<Slab>(memory(MIB), MIB, hook).heap().unwrap();
    let cache = heap.create(Spec::new("bytes", 8)).unwrap();
    let boxed = BoxIn::new_in(0u8, if allocator == "heap" { heap as &dyn Allocator } else { &*cache });
    ARMED.set(true);
    drop(boxed);
}
