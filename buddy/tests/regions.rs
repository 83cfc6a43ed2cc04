//! Memory that comes in many pieces, and at any time.

mod common;

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Release};

use common::{ANY, add, buddy_of, config, free, free_exact, in_pieces, region, take_all};
use flagstone_buddy::{Buddy, Error, State, Zone};
use proptest::prelude::*;

#[test]
fn a_node_that_starts_empty_serves_the_memory_that_it_gets_later() {
    for zone in [Zone::Dma, Zone::Normal] {
        let buddy = buddy_of(0..1024);
        buddy.set_reserve(16);
        let request = ANY.node(1).cpu(0);
        assert_eq!(buddy.alloc(0, request).unwrap_err(), Error::OutOfMemory);
        add(&buddy, 4096..8192, 1, zone);
        let blocks = [buddy.alloc(0, request), buddy.alloc(3, request), buddy.alloc_exact(2 * 1024, 1024, request)];
        assert_eq!(blocks.map(|block| block.unwrap().node()), [1; 3]);
        free(&buddy, blocks[0].unwrap(), Some(0)).unwrap();
        assert_eq!(take_all(&buddy, request).len(), 2048 - 8);
    }
}

#[test]
fn regions_that_touch_form_large_blocks_even_if_some_frames_were_taken_meanwhile() {
    let buddy = buddy_of(16..32);
    let early = buddy.alloc(1, ANY).unwrap();
    (2..=128).for_each(|n| add(&buddy, n * 16..n * 16 + 16, 0, Zone::Normal));
    let top = buddy.alloc(10, ANY).unwrap();
    assert_eq!((top.frame(), buddy.block(2047).unwrap().frame()), (1024, 1024));
    [top, early].into_iter().for_each(|block| free(&buddy, block, None).unwrap());
    assert_eq!(buddy.alloc_exact(2048, 1, ANY).unwrap().frame(), 16);
}

#[test]
fn a_cpus_batch_may_span_regions() {
    let buddy = in_pieces(0..32768, 3);
    let pages = [(); 40].map(|()| buddy.alloc(0, ANY.cpu(0)).unwrap());
    assert!(pages.iter().all(|&page| std::ptr::eq(page, buddy.page(page.frame()).unwrap())));
    pages.into_iter().for_each(|page| free(&buddy, page, Some(0)).unwrap());
    buddy.drain();
    assert_eq!((buddy.zones().next().unwrap().free_blocks[10], buddy.validate()), (32, Ok(())));
}

#[test]
fn a_reader_finds_every_earlier_region_while_others_are_added() {
    let (buddy, added) = (Buddy::new(), AtomicUsize::new(0));
    let first = |n: usize| n * 7919 % 2000 * 37;
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for n in 0..2000 {
                add(&buddy, first(n)..first(n) + 30, 0, Zone::Normal);
                added.store(n + 1, Release);
            }
        });
        while !writer.is_finished() {
            for frame in (0..added.load(Acquire)).map(|n| first(n) + 29) {
                assert_eq!(buddy.page(frame).unwrap().frame(), frame);
            }
        }
    });
    assert_eq!(buddy.free_frames(), 2000 * 30);
}

#[test]
fn a_zone_never_has_more_free_frames_than_frames() {
    let buddy = buddy_of(0..64);
    std::thread::scope(|scope| {
        let worker = scope.spawn(|| {
            for n in 0..100_000 {
                free(&buddy, buddy.alloc(0, ANY.cpu(n % 4)).unwrap(), Some((n + 1) % 4)).unwrap();
                buddy.drain();
            }
        });
        while !worker.is_finished() {
            assert!(buddy.zones().all(|zone| zone.free <= zone.managed));
        }
    });
}

#[test]
fn the_highest_frames_can_be_described_and_freed_as_a_run() {
    let end = (1u64 << 40).min(usize::MAX as u64) as usize;
    let buddy = buddy_of(end - 2048..end);
    let run = buddy.alloc_exact(1024, 1024, ANY).unwrap();
    assert_eq!(free_exact(&buddy, run, usize::MAX), Err(Error::BadLength(usize::MAX)));
    free_exact(&buddy, run, 1024).unwrap();
    assert_eq!(buddy.free_frames(), 2048);
}

#[test]
fn a_holder_may_write_the_whole_payload() {
    let buddy = buddy_of(0x1234..0x1235);
    let page = buddy.alloc(0, ANY).unwrap();
    // SAFETY: the test holds the page.
    unsafe { page.payload().write([u64::MAX; 7]) };
    assert_eq!((page.frame(), page.state()), (0x1234, State::Allocated(0)));
}

/// Frames in clusters of every width, at both ends of the range of frame numbers.
fn first_frame() -> impl Strategy<Value = usize> {
    let last = ((1u64 << 40) - 1).min(usize::MAX as u64) as usize - 200;
    (0..=last, 0..last.ilog2(), any::<bool>())
        .prop_map(move |(frame, shift, high)| if high { last - (frame >> shift) } else { frame >> shift })
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn scattered_regions_agree_with_a_map(pieces in prop::collection::vec((first_frame(), 1..200usize), 1..60)) {
        let buddy: Buddy = Buddy::new();
        let mut ends = BTreeMap::new();
        let has = |ends: &BTreeMap<_, _>, frame| ends.range(..=frame).next_back().is_some_and(|(_, &end)| frame < end);
        for &(first, len) in &pieces {
            let frames = first..first + len;
            let overlap = frames.clone().find(|&frame| has(&ends, frame));
            let added = buddy.add(region(frames.clone(), 0, Zone::Normal).unwrap());
            prop_assert_eq!(added.is_ok(), overlap.is_none());
            if let Err(error) = added {
                prop_assert!(matches!(error, Error::Overlap(frame) if frames.contains(&frame) && has(&ends, frame)));
            } else {
                ends.insert(first, frames.end);
            }
        }
        for (first, len) in pieces {
            for frame in [first.wrapping_sub(1), first, first + len - 1, first + len, usize::MAX] {
                prop_assert_eq!(buddy.page(frame).map(|page| page.frame()), has(&ends, frame).then_some(frame));
            }
        }
    }
}
