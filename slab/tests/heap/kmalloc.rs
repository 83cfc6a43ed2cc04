//! Blocks of any size.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::{NonNull, null_mut};

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    every_size_is_served_and_powers_of_two_are_aligned,
    every_layout_is_honoured,
    impossible_sizes_are_errors,
    nothing_is_a_pointer_that_may_be_freed,
    krealloc_keeps_contents_and_survives_failure,
    krealloc_stays_where_it_has_room_and_else_takes_all_of_that_along,
    a_large_request_that_fails_is_explained_so,
    a_zeroed_block_that_shrinks_and_grows_again_has_zeros_there,
    realloc_keeps_alignment_and_gives_memory_back,
    blocks_above_the_top_order_are_runs,
    tiny_blocks_aligned_to_a_page_cost_a_page,
    dma_requests_get_dma_memory,
);
on_all_with_slabs!(a_block_grows_in_place_within_its_class);

fn ksize<B: Backend>(heap: &Booted<B>, block: NonNull<u8>) -> usize {
    // SAFETY: the tests pass live blocks.
    unsafe { heap.ksize(block.as_ptr()) }
}

fn krealloc<B: Backend>(
    heap: &Booted<B>,
    block: NonNull<u8>,
    size: usize,
    flags: AllocFlags,
) -> Result<NonNull<u8>, AllocError> {
    // SAFETY: the tests pass live blocks.
    unsafe { heap.krealloc(block.as_ptr(), size, flags) }
}

fn every_size_is_served_and_powers_of_two_are_aligned<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::DEBUG] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        for size in (1..300).chain(4080..4100).chain((8..=22).flat_map(|n| [(1 << n) - 1, 1 << n, (1 << n) + 1])) {
            let blocks = [heap.kmalloc(size, KERNEL).unwrap(), heap.kzalloc(size, KERNEL).unwrap()];
            assert!(peek(blocks[1], 0, size).iter().all(|&byte| byte == 0));
            for block in blocks {
                assert_eq!(block.addr().get() % if size.is_power_of_two() { size.max(8) } else { 8 }, 0, "{size}");
                assert!((size..2 * size.max(32)).contains(&ksize(&heap, block)), "{size}");
                poke(block, 0, 0xff, ksize(&heap, block));
                heap.kfree(block);
            }
            heap.shrink().unwrap();
        }
    }
}

fn every_layout_is_honoured<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::RED_ZONE] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        for (size, align) in
            [(96, 64), (96, 32), (65, 16), (192, 128), (130, 64), (32, 4096), (1, 8192), (0, 64), (3000, 1024)]
        {
            let layout = Layout::from_size_align(size, align).unwrap();
            let blocks: Vec<_> = (0..150).map(|_| heap.kmalloc_layout(layout, KERNEL).unwrap()).collect();
            assert!(blocks.iter().all(|block| block.addr().get() % align == 0), "{layout:?}");
            assert_disjoint(&blocks, size);
            blocks.into_iter().for_each(|block| heap.kfree(block));
        }
    }
}

fn impossible_sizes_are_errors<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    assert_eq!(heap.kmalloc(usize::MAX, KERNEL), Err(AllocError::TooLarge));
    assert_eq!(heap.kcalloc(usize::MAX / 2, 3, KERNEL), Err(AllocError::TooLarge));
    let layout = Layout::from_size_align(isize::MAX as usize, 1).unwrap();
    assert_eq!(heap.kmalloc_layout(layout, KERNEL), Err(AllocError::TooLarge));
    assert_eq!(
        heap.kmalloc_layout(Layout::from_size_align(8, 1 << (usize::BITS - 2)).unwrap(), KERNEL),
        Err(AllocError::OutOfMemory)
    );
    assert_eq!(heap.kmalloc(65 * MIB, KERNEL), Err(AllocError::OutOfMemory));
    assert_eq!(heap.kmalloc(8, KERNEL | AllocFlags::DMA), Err(AllocError::NotDma));
}

fn nothing_is_a_pointer_that_may_be_freed<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::RED_ZONE] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        let (before, nothing) = (heap.pages(), heap.kcalloc(0, 8, KERNEL).unwrap());
        assert_eq!((ksize(&heap, nothing), heap.pages()), (0, before));
        heap.kfree(nothing);
        // SAFETY: null may be freed and resized.
        let fresh = unsafe {
            heap.heap.kfree(null_mut());
            heap.krealloc(null_mut(), 40, KERNEL).unwrap()
        };
        assert_eq!(krealloc(&heap, fresh, 0, KERNEL), Ok(nothing));
    }
}

fn krealloc_keeps_contents_and_survives_failure<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::DEBUG] {
        let heap = Plan::with(|config| config.debug = debug).boot::<B>();
        let mut block = heap.kzalloc(20, KERNEL).unwrap();
        poke(block, 0, 0x5a, 20);
        for size in [30, 129, 5000, 100_000, 5 * MIB] {
            block = krealloc(&heap, block, size, KERNEL | AllocFlags::ZERO).unwrap();
            assert!(peek(block, 20, size - 20).iter().all(|&byte| byte == 0), "{size}");
            assert_eq!(krealloc(&heap, block, 100 * MIB, KERNEL), Err(AllocError::OutOfMemory));
            assert_eq!(peek(block, 0, 20), [0x5a; 20]);
        }
        heap.kfree(block);
    }
}

fn krealloc_stays_where_it_has_room_and_else_takes_all_of_that_along<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let block = heap.kmalloc(100, KERNEL).unwrap();
    // SAFETY: the block is live.
    let room = unsafe { heap.ksize(block.as_ptr()) };
    assert_eq!([1, room].map(|size| krealloc(&heap, block, size, KERNEL)), [Ok(block); 2]);
    poke(block, 0, 0x5a, room);
    let moved = krealloc(&heap, block, room + 1, KERNEL).unwrap();
    assert!(moved != block && peek(moved, 0, room) == vec![0x5a; room]);
    heap.kfree(moved);
}

fn a_large_request_that_fails_is_explained_so<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    let steps = heap.explain(|| assert!(heap.kmalloc(8 * MIB, AllocFlags::NOWAIT).is_err()));
    assert!(steps.ends_with("failed"), "{steps}");
}

fn a_zeroed_block_that_shrinks_and_grows_again_has_zeros_there<B: Backend>() {
    for (debug, init_on_alloc) in [CacheFlags::empty(), CacheFlags::STORE_USER, CacheFlags::DEBUG]
        .map(|debug| [(debug, false), (debug, true)])
        .concat()
    {
        let heap = Plan::with(|config| (config.debug, config.init_on_alloc) = (debug, init_on_alloc)).boot::<B>();
        let flags = if init_on_alloc { KERNEL } else { KERNEL | AllocFlags::ZERO };
        for (size, less) in [(120, 70), (100_000, 70_000), (7 * MIB, 5 * MIB)] {
            let block = heap.kmalloc(size, flags).unwrap();
            poke(block, 0, 0x5a, size);
            let block = krealloc(&heap, krealloc(&heap, block, less, flags).unwrap(), size, flags).unwrap();
            assert!(peek(block, 0, size) == [vec![0x5a; less], vec![0; size - less]].concat(), "{size} {debug:?}");
            heap.kfree(block);
        }
    }
}

fn a_block_grows_in_place_within_its_class<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let block = heap.kmalloc(if B::NAME == "tuned" { 57 } else { 40 }, KERNEL).unwrap();
    assert_eq!((ksize(&heap, block), krealloc(&heap, block, 62, KERNEL)), (64, Ok(block)));
    heap.kfree(block);
}

fn realloc_keeps_alignment_and_gives_memory_back<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let (before, mut layout) = (heap.settled(), Layout::from_size_align(64, 128).unwrap());
    // SAFETY: each call is given the block and the layout that the last one left.
    unsafe {
        let mut block = heap.alloc_zeroed(layout);
        block.write_bytes(0x77, 8);
        for size in [129, 5000, 3 * MIB, 8] {
            block = heap.realloc(block, layout, size);
            layout = Layout::from_size_align(size, 128).unwrap();
            assert_eq!((block.addr() % 128, block.cast::<[u8; 8]>().read()), (0, [0x77; 8]));
        }
        assert!(before - heap.settled() <= 1);
        assert!(heap.realloc(block, layout, 1 << (usize::BITS - 2)).is_null());
        heap.dealloc(block, layout);
    }
}

fn blocks_above_the_top_order_are_runs<B: Backend>() {
    let heap = Plan::small(80 * MIB).boot::<B>();
    let (before, block) = (heap.pages(), heap.kmalloc(64 * MIB - 5, KERNEL).unwrap());
    assert_eq!((ksize(&heap, block), heap.pages() - before), (64 * MIB, 16384));
    assert_eq!(heap.whatis(block.addr().get() + 63 * MIB).unwrap().object, Some(block.addr().get()));
    heap.kfree(block);
}

fn tiny_blocks_aligned_to_a_page_cost_a_page<B: Backend>() {
    let heap = Plan::small(128 * MIB).boot::<B>().with_all_classes();
    let cost = |size, align| {
        let layout = Layout::from_size_align(size, align).unwrap();
        let (before, mut blocks) = (heap.settled(), Vec::new());
        let steps = heap.explain(|| blocks.extend((0..16_384).map(|_| heap.kmalloc_layout(layout, KERNEL).unwrap())));
        let pages = before - heap.buddy().free_frames();
        blocks.into_iter().for_each(|block| heap.kfree(block));
        (pages, steps)
    };
    let (tiny, whole) = (cost(1, 4096), cost(4096, 1));
    assert_eq!(tiny.0, whole.0);
    // Tuned's steps depend on what it has done before.
    assert!(B::NAME == "tuned" || tiny.1 == whole.1);
}

fn dma_requests_get_dma_memory<B: Backend>() {
    let heap = Plan { dma: 8 * MIB, ..Plan::default() }.boot::<B>();
    let zone = |block| heap.frame(block).zone();
    for size in [8, 3000, 100_000] {
        let blocks = [KERNEL, KERNEL | AllocFlags::DMA].map(|flags| heap.kmalloc(size, flags).unwrap());
        assert_eq!(blocks.map(zone), [flagstone_buddy::Zone::Normal, flagstone_buddy::Zone::Dma]);
        blocks.into_iter().for_each(|block| heap.kfree(block));
    }
    let cache = heap.create(Spec::new("dma", 1000).flags(CacheFlags::DMA)).unwrap();
    let objects = cache.exhaust(KERNEL);
    assert!(objects.len() > 7000 && objects.iter().all(|&object| zone(object) == flagstone_buddy::Zone::Dma));
    cache.give(objects);
    assert_eq!(heap.cache("plain", 8).alloc(KERNEL | AllocFlags::DMA), Err(AllocError::NotDma));
}
