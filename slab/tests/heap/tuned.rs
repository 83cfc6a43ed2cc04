//! What Tuned promises beyond the other allocators.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

const PAGE: usize = 4096;

fn boot(bytes: usize) -> Booted<Tuned> {
    Plan::small(bytes).boot()
}

fn ksize(heap: &Booted<Tuned>, block: NonNull<u8>) -> usize {
    // SAFETY: the block is live.
    unsafe { heap.ksize(block.as_ptr()) }
}

fn krealloc(heap: &Booted<Tuned>, block: NonNull<u8>, size: usize, flags: AllocFlags) -> NonNull<u8> {
    // SAFETY: the block is live, and the tests go on with the new one.
    unsafe { heap.krealloc(block.as_ptr(), size, flags) }.unwrap()
}

#[test]
fn classes_are_fine_and_are_made_when_first_used() {
    let heap = boot(16 * MIB);
    for (size, class, name) in [(100, 112, "kmalloc-112"), (1100, 1280, "kmalloc-1280"), (9000, 10240, "kmalloc-10k")] {
        assert!(heap.find(name).is_none());
        let block = in_handler(|| heap.kmalloc(size, AllocFlags::ATOMIC)).unwrap();
        assert_eq!((ksize(&heap, block), heap.find(name).unwrap().object_size()), (class, class));
        heap.kfree(block);
    }
}

/// A loan takes the slow path every time, so it is only for a heap that is too small for a fast one.
#[test]
fn only_a_heap_without_sheaves_lends_from_a_larger_class() {
    for (pages, is_lent) in [(32, true), (128, false)] {
        let heap = boot(pages * PAGE);
        let larger = heap.kmalloc(128, KERNEL).unwrap();
        assert!(heap.find("kmalloc-32").is_none(), "the heap's own structures must not have made the class");
        let block = heap.kmalloc(30, KERNEL).unwrap();
        assert_eq!(ksize(&heap, block) > 32, is_lent, "in {pages} pages");
        [larger, block].into_iter().for_each(|block| heap.kfree(block));
    }
}

/// The cache's sheaf is a block of a class that is newer than the cache, and so is closed before it.
#[test]
fn teardown_takes_back_the_sheaves_of_a_destroyed_cache_whose_handle_was_forgotten() {
    let heap = boot(4 * MIB);
    let cache = heap.cache("pinned", 64);
    cache.give(cache.take(100));
    std::mem::forget(heap.find("pinned").unwrap());
    drop(cache);
    assert!(heap.find("pinned").is_none());
    // This tears the heap down, and checks that every page has come back.
    drop(heap);
}

#[test]
fn slabs_are_small_unless_memory_is_ample_or_more_objects_are_asked_for() {
    for (mebibytes, objects, order) in [(4, 0, 0), (16, 0, 1), (4, 16, 2), (16, 1000, 3)] {
        let heap = Plan::small(mebibytes * MIB).and(|config| config.slub_min_objects = objects).boot::<Tuned>();
        assert_eq!(heap.cache("a", 1024).figure("order"), order);
    }
}

#[test]
fn a_class_that_an_interrupt_makes_meanwhile_is_made_once() {
    for nth in 0..60 {
        let heap = boot(4 * MIB);
        let (inner, mut countdown) = (heap.heap, nth);
        let handler = move || {
            countdown -= 1;
            if countdown == 0 {
                // SAFETY: the block has just been allocated.
                unsafe { inner.kfree(inner.kmalloc(700, AllocFlags::ATOMIC).unwrap().as_ptr()) };
            }
        };
        heap.kfree(with_interrupts(handler, || heap.kmalloc(700, KERNEL)).unwrap());
        assert_eq!(heap.caches().filter(|cache| cache.object_size() == 768).count(), 1);
    }
}

#[test]
fn a_cache_that_has_taken_a_class_name_is_not_that_class() {
    let heap = boot(4 * MIB);
    let _impostor = heap.cache("kmalloc-768", 8);
    let block = heap.kmalloc(700, KERNEL).unwrap();
    assert_eq!(ksize(&heap, block), 768);
    heap.kfree(block);
}

#[test]
fn a_large_block_has_exactly_its_pages_and_is_resized_in_place() {
    let heap = boot(16 * MIB);
    let before = heap.pages();
    let block = heap.kmalloc(33_000, KERNEL).unwrap();
    poke(block, 0, 7, 33_000);
    for size in [33_000, 3 * MIB + 1, 17_000, 3 * MIB + MIB / 2] {
        assert_eq!(krealloc(&heap, block, size, KERNEL), block);
        assert_eq!((heap.pages() - before, ksize(&heap, block)), (size.div_ceil(PAGE), size.next_multiple_of(PAGE)));
        let found = |offset| heap.whatis(block.addr().get() + offset).and_then(|found| found.object);
        assert!((0..size).step_by(PAGE).all(|offset| found(offset) == Some(block.addr().get())));
        assert_ne!(found(size.next_multiple_of(PAGE)), Some(block.addr().get()));
    }
    assert_eq!(peek(block, 0, 17_000), [7; 17_000]);
    heap.kfree(block);
}

#[test]
fn a_large_block_moves_if_the_pages_after_it_are_taken() {
    let heap = boot(16 * MIB);
    let layout = Layout::from_size_align(MIB, 8).unwrap();
    // SAFETY: each block is live, and is given with its layout.
    unsafe {
        let mut blocks = [(); 4].map(|()| heap.alloc(layout));
        let hemmed_in = (0..4).find(|&n| blocks.contains(&blocks[n].add(MIB))).unwrap();
        let old = blocks[hemmed_in];
        old.write_bytes(9, MIB);
        let moved = heap.realloc(old, layout, 2 * MIB);
        assert!(moved != old && moved.add(MIB - 1).read() == 9);
        blocks[hemmed_in] = heap.realloc(moved, Layout::from_size_align(2 * MIB, 8).unwrap(), 20_000);
        assert_eq!((blocks[hemmed_in], heap.ksize(moved)), (moved, 5 * PAGE));
        blocks.into_iter().for_each(|block| heap.heap.kfree(block));
    }
}

#[test]
fn a_group_pays_for_what_a_block_gains_and_is_repaid_what_it_loses() {
    static PAYER: Group = Group::new(20 * PAGE);
    let heap = boot(16 * MIB);
    GROUP.set(Some(&PAYER));
    let flags = KERNEL | AllocFlags::ACCOUNT;
    let block = heap.kmalloc(10 * PAGE, flags).unwrap();
    for pages in [19, 5] {
        assert_eq!((krealloc(&heap, block, pages * PAGE, flags), PAYER.usage()), (block, pages * PAGE));
    }
    // SAFETY: the block is live, and stays so when this fails.
    assert_eq!(unsafe { heap.krealloc(block.as_ptr(), 21 * PAGE, flags) }, Err(AllocError::OverLimit));
    heap.platform().fail_from.store(0, Relaxed);
    // SAFETY: likewise.
    assert_eq!(unsafe { heap.krealloc(block.as_ptr(), 9 * PAGE, flags) }, Err(AllocError::OutOfMemory));
    assert_eq!(PAYER.usage(), 5 * PAGE);
    heap.kfree(block);
    assert_eq!(PAYER.usage(), 0);
}

#[test]
fn a_block_grows_in_place_only_if_it_is_what_the_flags_ask_for() {
    static PAYER: Group = Group::new(20 * PAGE);
    let heap = Plan { dma: 4 * MIB, ..Plan::two_nodes(16 * MIB) }.boot::<Tuned>();
    GROUP.set(Some(&PAYER));
    let grown = |cpu, first, then| {
        let block = heap.kmalloc(9 * PAGE, KERNEL | first).unwrap();
        let grown = on(cpu, || krealloc(&heap, block, 10 * PAGE, KERNEL | then));
        let frame = heap.frame(grown);
        let seen = (grown == block, frame.frame() < 4 * MIB / PAGE, frame.node(), PAYER.usage() / PAGE);
        heap.kfree(grown);
        seen
    };
    let (plain, dma) = (AllocFlags::empty(), AllocFlags::DMA);
    let asked = [grown(0, plain, dma), grown(0, plain, AllocFlags::ACCOUNT), grown(2, plain, AllocFlags::THISNODE)];
    assert_eq!(asked, [(false, true, 0, 0), (false, false, 0, 10), (false, false, 1, 0)]);
    assert_eq!([grown(0, dma, dma), grown(0, dma, plain)], [(true, true, 0, 0); 2]);
    assert_eq!([grown(2, plain, plain), grown(1, plain, AllocFlags::THISNODE)], [(true, false, 0, 0); 2]);
}

#[test]
fn pages_that_a_block_gains_or_loses_are_zeroed_when_that_is_asked() {
    let heap = Plan::small(16 * MIB).and(|config| config.init_on_free = true).boot::<Tuned>();
    let block = heap.kmalloc(MIB, KERNEL).unwrap();
    poke(block, 0, 7, MIB);
    assert_eq!(krealloc(&heap, block, 5 * PAGE, KERNEL), block);
    assert!(peek(block, 5 * PAGE as isize, MIB - 5 * PAGE).iter().all(|&byte| byte == 0));
    poke(block, 5 * PAGE as isize, 8, PAGE);
    assert_eq!(krealloc(&heap, block, 6 * PAGE, KERNEL | AllocFlags::ZERO), block);
    assert_eq!(peek(block, 5 * PAGE as isize - 1, PAGE + 1), [&[7][..], &[0; PAGE]].concat());
    heap.kfree(block);
}

#[test]
fn a_freed_burst_serves_the_next_without_a_slab_even_on_another_cpu() {
    let heap = boot(16 * MIB);
    let cache = heap.cache("burst", 256);
    let round = || {
        let objects = cache.take(5000);
        on(1, || cache.give(objects));
    };
    (0..2).for_each(|_| round());
    let steps = heap.explain(round);
    assert!(steps.contains("turned to cpu1's hoard") && !steps.contains("released"), "{steps}");
    assert!(steps.matches("grew a slab").count() < 10);
}

#[test]
fn a_caller_that_moves_to_another_node_takes_no_hoard_with_it() {
    for nth in 1..30 {
        let heap = Plan::two_nodes(8 * MIB).boot::<Tuned>();
        let cache = heap.cache("burst", 4096);
        on(2, || cache.give(cache.take(1)));
        let held = on(2, || cache.take(1));
        on(1, || cache.give(cache.take(300)));
        let mut countdown = nth;
        let handler = move || {
            countdown -= 1;
            if countdown == 0 {
                migrate(2);
            }
        };
        let object = on(0, || with_interrupts(handler, || cache.take(1)));
        assert!(words(cache.show())["hoard"].ends_with(",0,0"), "{}", cache.show());
        cache.give(held.into_iter().chain(object));
    }
}

#[test]
fn a_burst_of_another_size_takes_the_memory_over() {
    for (first, second, freer) in [(64, 1000, 0), (4096, 48, 1), (192, 40_000, 0), (2048, 256, 1)] {
        let peak_of = |sizes: &[usize]| {
            let heap = boot(64 * MIB);
            let peaks = sizes.iter().map(|&size| {
                let blocks =
                    Vec::from_iter((0..16 * MIB / size).map(|_| heap.kmalloc(size, AllocFlags::NOWAIT).unwrap()));
                let peak = heap.pages();
                on(freer, || shuffled(blocks, 1).into_iter().for_each(|block| heap.kfree(block)));
                peak
            });
            peaks.max().unwrap()
        };
        let (both, alone) = (peak_of(&[first, second]), peak_of(&[first]).max(peak_of(&[second])));
        // Each object in another CPU's main sheaf can keep a slab.
        assert!(both * 100 <= alone * 110, "{both} pages against {alone}, for {first} and then {second} bytes");
    }
}

#[test]
fn work_that_repeats_stops_calling_hoards_in() {
    let heap = boot(16 * MIB);
    let double = || {
        heap.kfree(
            (4..=20).fold(heap.kmalloc(8, KERNEL).unwrap(), |block, bits| krealloc(&heap, block, 1 << bits, KERNEL)),
        )
    };
    (0..3).for_each(|_| double());
    let steps = heap.explain(double);
    assert!(!steps.contains("call in") && !steps.contains("grew"), "{steps}");
}

#[test]
fn hoards_come_back_before_a_request_that_cannot_wait_fails() {
    let heap = boot(8 * MIB);
    let (first, second) = (heap.cache("first", 128), heap.cache("second", 2048));
    let objects = first.exhaust(AllocFlags::NOWAIT);
    let bytes = objects.len() * 128;
    on(1, || first.give(objects));
    let objects = in_handler(|| second.exhaust(AllocFlags::NOWAIT));
    assert!(objects.len() * 2048 > bytes - 10 * PAGE);
    second.give(objects);
}

/// Has a hoard of all memory called in, while another CPU keeps looking at its cache.
fn while_a_hoard_is_called_in(mut look: impl FnMut(&Heap<Machine, Tuned>, Census) + 'static) {
    let heap = boot(4 * MIB);
    let cache = heap.cache("burst", 2048);
    let objects = cache.exhaust(AllocFlags::NOWAIT);
    on(1, || cache.give(objects));
    let (inner, burst) = (heap.heap, heap.find("burst").unwrap());
    let handler = move || on(2, || look(inner, outside_handler(|| burst.census()).unwrap()));
    heap.kfree(with_interrupts(handler, || heap.kmalloc(MIB, AllocFlags::NOWAIT)).unwrap());
}

#[test]
fn objects_on_their_way_out_of_a_hoard_do_not_count_as_live() {
    while_a_hoard_is_called_in(|_, census| assert_eq!(census.live, 0));
}

#[test]
fn a_hoard_that_one_request_is_calling_in_is_not_kept_from_another() {
    while_a_hoard_is_called_in(|heap, census| {
        if census.parked_bytes < MIB / 8 {
            // SAFETY: the block has just been allocated.
            unsafe { heap.kfree(heap.kmalloc(MIB / 2, AllocFlags::NOWAIT).unwrap().as_ptr()) };
        }
    });
}

#[test]
fn three_idle_rounds_of_reaping_give_everything_back() {
    let heap = boot(16 * MIB).with_all_classes();
    let cache = heap.cache("burst", 200);
    let before = heap.settled();
    let objects = cache.take(20_000);
    on(2, || cache.give(shuffled(objects, 2)));
    assert!(heap.buddy().free_frames() < before - 900);
    for round in 0..3 {
        (0..4).for_each(|cpu| on(cpu, || heap.reap(Duration::from_secs(2 * round)).unwrap()));
    }
    assert_eq!(heap.buddy().free_frames(), before);
}

#[test]
fn the_reaper_leaves_what_each_round_needs_and_takes_the_rest() {
    let heap = boot(16 * MIB);
    let cache = heap.cache("steady", 256);
    cache.give(cache.take(20_000));
    for round in 0..4 {
        cache.give(cache.take(1000));
        heap.reap(Duration::from_secs(2 * round)).unwrap();
    }
    assert!((1000..1250).contains(&(cache.census().unwrap().parked_bytes / 256)));
}

#[test]
fn a_hoarded_slab_comes_back_in_order_unless_the_cache_is_hardened() {
    for harden in [None, Some(7)] {
        let heap = Plan::with(|config| config.harden = harden).boot::<Tuned>();
        let cache = heap.cache("burst", 64);
        let objects = shuffled(cache.take(5000), 3);
        cache.give(objects.clone());
        let is_hoarded =
            |object: &NonNull<u8>| heap.whatis(object.addr().get()).unwrap().place == Some(Place::Hoard { cpu: 0 });
        assert!(objects[..50].iter().any(is_hoarded));
        cache.give(cache.take(5000));
        let again = cache.take(5000);
        assert_disjoint(&again, 64);
        let in_order = again.windows(2).filter(|pair| pair[1] == shifted(pair[0], 64)).count();
        assert!(if harden.is_some() { in_order < 500 } else { in_order > 4000 }, "{in_order} follow their neighbours");
        cache.give(again);
    }
}

thread_local!(static DROPS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

#[derive(Default)]
struct Counted(#[expect(dead_code, reason = "it gives the objects a size")] [u64; 16]);

impl Drop for Counted {
    fn drop(&mut self) {
        DROPS.set(DROPS.get() + 1);
    }
}

#[test]
fn no_destructor_runs_inside_an_allocation_from_another_cache() {
    let heap = boot(16 * MIB);
    let constructed = ConstructedCache::<Counted, _, _>::new(heap.heap, "kept", CacheFlags::empty()).unwrap();
    drop(Vec::from_iter((0..5000).map(|_| constructed.alloc(KERNEL).unwrap())));
    let dropped = DROPS.get();
    heap.kfree(heap.kmalloc(8 * MIB, KERNEL).unwrap());
    assert!(dropped > 4500 && DROPS.get() == dropped);
}

#[test]
fn an_allocation_is_not_left_to_release_a_cache_that_has_a_destructor() {
    for nth in 1..40 {
        let heap = boot(4 * MIB);
        let constructed = ConstructedCache::<Counted, _, _>::new(heap.heap, "kept", CacheFlags::empty()).unwrap();
        drop(constructed.alloc(KERNEL).unwrap());
        let (mut owner, mut countdown) = (Some(constructed), nth);
        let handler = move || {
            countdown -= 1;
            if countdown == 0 {
                let before = DROPS.get();
                on(1, || outside_handler(|| drop(owner.take())));
                assert!(DROPS.get() > before, "its owner did not release it");
            }
        };
        heap.kfree(with_interrupts(handler, || heap.kmalloc(MIB, AllocFlags::NOWAIT)).unwrap());
    }
}

#[test]
fn half_of_a_64_kib_arena_can_be_filled() {
    #[repr(align(4096))]
    struct Memory(#[expect(dead_code, reason = "the arena uses it")] [u8; 64 << 10]);
    let filled = (1..=40).map(|seed| {
        let memory = std::ptr::slice_from_raw_parts_mut(Box::into_raw(Box::new(Memory([0; _]))).cast(), 64 << 10);
        // SAFETY: the arena and its memory are leaked.
        let heap = Box::leak(Box::new(unsafe { Arena::<Tuned>::new(memory) })).heap().unwrap();
        let mut dice = random(seed);
        let sizes = std::iter::repeat_with(|| 8 + dice(2041));
        sizes.take_while(|&size| heap.kmalloc(size, KERNEL).is_ok()).sum::<usize>()
    });
    assert!(filled.sum::<usize>() / 40 >= 32 << 10);
}
