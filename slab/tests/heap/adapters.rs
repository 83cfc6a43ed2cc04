//! Heaps and caches as the allocators of `allocator-api2`'s collections.

use std::alloc::Layout;
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use allocator_api2::boxed::Box;
use allocator_api2::vec::Vec;
use flagstone_slab::*;

use crate::machine::*;

on_all!(
    an_empty_layout_owns_no_memory,
    shrinking_never_fails,
    a_block_grows_in_place_where_it_fits,
    a_block_moves_to_get_a_larger_alignment,
    growing_with_zeros_clears_only_the_new_bytes,
    an_allocator_keeps_its_flags_as_a_block_grows_and_shrinks,
);

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// Runs `test` on a heap and on a cache of 128 bytes, with and without checks.
fn with_each_allocator<B: Backend>(test: impl Fn(&Booted<B>, &dyn Allocator)) {
    for debug in [CacheFlags::empty(), CacheFlags::DEBUG] {
        let heap = Plan::small(4 * MIB).and(|config| config.debug = debug).boot::<B>();
        let cache = heap.create(Spec::new("adapted", 128).align(16)).unwrap();
        test(&heap, heap.heap);
        test(&heap, &*cache);
        let object = cache.take(1);
        assert!(heap.whatis(object[0].addr().get()).is_some(), "the cache hands out what is not its own");
        cache.give(object);
    }
}

fn an_empty_layout_owns_no_memory<B: Backend>() {
    #[repr(align(64))]
    struct Wide(#[expect(dead_code, reason = "it gives the type a size")] u8);
    with_each_allocator::<B>(|heap, allocator| {
        let before = heap.slabinfo().to_string();
        drop(Box::new_in((), allocator));
        drop(Vec::<Wide, _>::new_in(allocator).into_boxed_slice());
        for empty in [1, 8, 64, 8192].map(|align| layout(0, align)) {
            for block in [allocator.allocate(empty), allocator.allocate_zeroed(empty)] {
                assert_eq!(block.unwrap().addr().get() % empty.align(), 0);
            }
        }
        assert_eq!(heap.slabinfo().to_string(), before);

        let (empty, full) = (layout(0, 16), layout(100, 16));
        // SAFETY: each call is given the block and the layout that the last one left.
        unsafe {
            let block = allocator.grow(empty.dangling_ptr(), empty, empty).unwrap().cast();
            let block = allocator.grow(block, empty, full).unwrap().cast();
            poke(block, 0, 0x5a, 100);
            let block = allocator.shrink(block, full, empty).unwrap().cast();
            allocator.deallocate(block, empty);
        }
    });
}

fn shrinking_never_fails<B: Backend>() {
    with_each_allocator::<B>(|heap, allocator| {
        let mut bytes = Vec::with_capacity_in(128, allocator);
        bytes.extend_from_slice(b"kept");
        let mut ballast = std::vec::Vec::new();
        for size in [4096, 1024, 128, 32, 8, 4] {
            ballast.extend(std::iter::from_fn(|| heap.kmalloc(size, KERNEL).ok()));
        }
        ballast.extend(std::iter::from_fn(|| allocator.allocate(layout(4, 1)).ok().map(NonNull::cast)));
        bytes.shrink_to_fit();
        assert_eq!((&bytes[..], bytes.capacity()), (&b"kept"[..], 4));
        ballast.into_iter().rev().for_each(|block| match heap.whatis(block.addr().get()).unwrap() {
            // SLOB cannot find a named cache's object from its address.
            // SAFETY: the block came from the allocator.
            found if found.object != Some(block.addr().get()) => unsafe { allocator.deallocate(block, layout(4, 1)) },
            _ => heap.kfree(block),
        });
    });
}

fn a_block_grows_in_place_where_it_fits<B: Backend>() {
    with_each_allocator::<B>(|_, allocator| {
        let (old, new) = (layout(120, 8), layout(100, 8));
        // SAFETY: each call is given the block and the layout that the last one left.
        unsafe {
            let block = allocator.allocate(old).unwrap().cast::<u8>();
            assert_eq!(allocator.shrink(block, old, new).unwrap().cast(), block);
            assert_eq!(allocator.grow(block, new, old).unwrap().cast(), block);
            poke(block, 0, 0x5a, 120);
            allocator.deallocate(block, old);
        }
    });
}

fn a_block_moves_to_get_a_larger_alignment<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let old = layout(72, 8);
    for new in [layout(40, 1024), layout(80, 1024)] {
        let blocks = [(); 2].map(|()| heap.allocate(old).unwrap().cast::<u8>());
        for block in blocks {
            poke(block, 0, 0x5a, 72);
            // SAFETY: each call is given the block and the layout that the last one left.
            unsafe {
                let allocator: &dyn Allocator = heap.heap;
                let moved =
                    if new.size() < 72 { allocator.shrink(block, old, new) } else { allocator.grow(block, old, new) };
                let moved = moved.unwrap().cast::<u8>();
                assert_eq!((moved.addr().get() % 1024, peek(moved, 0, 40)), (0, vec![0x5a; 40]));
                allocator.deallocate(moved, new);
            }
        }
    }
}

fn growing_with_zeros_clears_only_the_new_bytes<B: Backend>() {
    with_each_allocator::<B>(|_, allocator| {
        let (small, large) = (layout(70, 8), layout(120, 8));
        // SAFETY: each call is given the block and the layout that the last one left.
        unsafe {
            let block = allocator.allocate(large).unwrap().cast::<u8>();
            poke(block, 0, 0x5a, 120);
            let block = allocator.shrink(block, large, small).unwrap().cast();
            let block = allocator.grow_zeroed(block, small, large).unwrap().cast();
            assert_eq!(peek(block, 0, 120), [vec![0x5a; 70], vec![0; 50]].concat());
            allocator.deallocate(block, large);
        }
    });
}

fn an_allocator_keeps_its_flags_as_a_block_grows_and_shrinks<B: Backend>() {
    let heap = Plan { dma: 8 * MIB, ..Plan::default() }.boot::<B>();
    let mut bytes = Vec::new_in(heap.with_flags(KERNEL | AllocFlags::DMA));
    for len in [10, 3000, 100_000, 20] {
        bytes.resize(len, 0x5a_u8);
        bytes.shrink_to_fit();
        assert_eq!(heap.frame(NonNull::from(&bytes[0])).zone(), flagstone_buddy::Zone::Dma, "{len} bytes");
    }
    assert_eq!(bytes[..], [0x5a; 20]);

    let cache = heap.cache("flagged", 64);
    drop(Box::new_in([0xff_u8; 64], &*cache));
    let zeroing = cache.with_flags(KERNEL | AllocFlags::ZERO);
    let object = zeroing.allocate(layout(64, 8)).unwrap().cast();
    assert_eq!(peek(object, 0, 64), [0; 64]);
    cache.give([object]);
}
