//! A block that is given back with another layout than it has, and the red zone of a large one.

use std::alloc::{GlobalAlloc, Layout};
use std::ptr::NonNull;

use allocator_api2::alloc::Allocator;
use flagstone_slab::*;

use crate::machine::*;

on_all!(
    a_wrong_layout_is_reported_and_the_block_is_freed,
    a_resized_block_has_its_new_layout,
    the_slack_of_a_large_block_is_a_red_zone
);

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// For a heap that knows the layouts of blocks of these sizes.
pub fn commit_wrong_layouts<B: Backend>(heap: &Booted<B>, sizes: &[usize]) {
    for &size in sizes {
        // SAFETY: the blocks are live, and the heap has been told to catch a wrong layout.
        unsafe {
            for (given, text) in [(layout(size - 1, 8), size - 1), (layout(size, 4), size)] {
                let block = heap.alloc(layout(size, 8));
                heap.dealloc(block, given);
                let report = heap.bug(BugKind::WrongLayout);
                let expected = format!("it has size={size} align=8, and was given back with size={text}");
                assert!(report.object == block.addr() && report.to_string().contains(&expected), "{report}");
            }
            let block = heap.realloc(heap.alloc(layout(size, 8)), layout(size + 1, 8), size + 2);
            heap.bug(BugKind::WrongLayout);
            heap.dealloc(block, layout(size + 2, 8));
            heap.deallocate(heap.allocate(layout(size, 8)).unwrap().cast(), layout(1, 8));
            heap.bug(BugKind::WrongLayout);
            // Plain kmalloc names no alignment.
            heap.dealloc(heap.kmalloc(size, KERNEL).unwrap().as_ptr(), layout(size, 2));
        }
    }
}

/// No report may come of this.
pub fn resize_rightly<B: Backend>(heap: &Booted<B>) {
    let steps =
        [(100, 8), (90, 8), (96, 4), (9, 1), (50_000, 16), (49_000, 8), (200_000, 8), (5000, 8), (3, 1), (2, 1)];
    let mut old = layout(120, 8);
    let mut block = heap.allocate(old).unwrap().cast();
    for new in steps.map(|(size, align)| layout(size, align)) {
        let shrinks = new.size() < old.size();
        heap.inject(if shrinks { Failures::Share { percent: 100, seed: 0 } } else { Failures::Off }, None);
        // SAFETY: the block is live, and has the old layout.
        let resized =
            unsafe { if shrinks { Allocator::shrink(heap.heap, block, old, new) } else { heap.grow(block, old, new) } };
        (block, old) = (resized.unwrap().cast(), new);
        poke(block, 0, 0x41, new.size());
    }
    // SAFETY: likewise.
    unsafe { heap.deallocate(block, old) };
}

fn a_wrong_layout_is_reported_and_the_block_is_freed<B: Backend>() {
    for checks in [CacheFlags::CONSISTENCY_CHECKS, CacheFlags::RED_ZONE] {
        commit_wrong_layouts(&Plan::with(|config| config.debug = checks).boot::<B>(), &[100, 4090, 20_000, 65_536]);
    }
}

fn a_resized_block_has_its_new_layout<B: Backend>() {
    resize_rightly(&Plan::with(|config| config.debug = CacheFlags::RED_ZONE).boot::<B>());
}

fn the_slack_of_a_large_block_is_a_red_zone<B: Backend>() {
    let heap = Plan::with(|config| config.debug = CacheFlags::RED_ZONE | CacheFlags::STORE_USER).boot::<B>();
    // Only so much is a large block on SLAB too.
    let size = if B::NAME == "slab" { 8 * MIB - 999 } else { 20_001 };
    let overflow = |block: NonNull<u8>, offset: usize, find: &dyn Fn()| {
        poke(block, offset as isize, 0x41, 1);
        find();
        let report = heap.bug(BugKind::RedzoneOverwritten);
        assert_eq!(
            (report.object, report.offset, report.bytes),
            (block.addr().get(), offset as isize, Some((0xcc, 0x41)))
        );
        assert!(report.to_string().contains(concat!("allocated by ", file!())), "{report}");
    };
    let block = heap.kzalloc(size, KERNEL).unwrap();
    // SAFETY: the block is live.
    unsafe {
        assert_eq!(heap.ksize(block.as_ptr()), size);
        assert_eq!(words(heap.whatis(block.addr().get() + size).unwrap())["kind"], "red-zone");
        overflow(block, size + 400, &|| assert_eq!(heap.validate(), Ok(1)));
        overflow(block, size, &|| {
            assert_eq!(heap.krealloc(block.as_ptr(), size + 50, KERNEL | AllocFlags::ZERO), Ok(block))
        });
    }
    assert_eq!(peek(block, size as isize, 51), [[0; 50].as_slice(), &[0xcc]].concat());
    overflow(block, size + 50, &|| heap.kfree(block));
}
