//! Runs of exactly the frames that were asked for.

mod common;

use std::ops::Range;

use common::{ANY, EMERGENCY, add, buddy_of, config, free, free_exact, in_pieces, resize, search_all, take_all};
use flagstone_buddy::{Buddy, Error, MigrateType, Page, State, Zone};
use proptest::prelude::*;

/// An allocator of 4,096 frames in which only these are free.
fn with_gaps(gaps: &[Range<usize>]) -> Buddy {
    let buddy = buddy_of(0..4096);
    take_all(&buddy, ANY);
    gaps.iter().cloned().flatten().for_each(|frame| free(&buddy, buddy.page(frame).unwrap(), None).unwrap());
    buddy
}

#[test]
fn a_whole_region_is_one_run_at_any_alignment() {
    for (first, len) in (0..300).map(|first| (first, 251)).chain([(1, 5000), (1023, 40 * 1024 + 2)]) {
        let buddy = buddy_of(first..first + len);
        let before: Vec<_> = buddy.zones().collect();
        assert_eq!(buddy.alloc_exact(len + 1, 1, ANY).unwrap_err(), Error::OutOfMemory);
        let run = buddy.alloc_exact(len, 1, ANY).unwrap();
        assert_eq!((run.frame(), run.state(), buddy.free_frames()), (first, State::Run, 0));
        free_exact(&buddy, run, len).unwrap();
        assert_eq!(buddy.zones().collect::<Vec<_>>(), before);
    }
}

#[test]
fn runs_of_one_length_leave_less_than_one_more() {
    for len in [3, 9, 100, 700, 1500] {
        let buddy = buddy_of(65..4096);
        while buddy.alloc_exact(len, 1, ANY).is_ok() {}
        assert_eq!(buddy.free_frames(), (4096 - 65) % len, "runs of {len}");
    }
}

#[test]
fn a_run_takes_the_low_end_of_the_smallest_gap() {
    let buddy = with_gaps(&[3..12, 21..28, 35..41, 67..77, 1000..3000]);
    let starts = [7, 9, 5, 11, 10].map(|len| buddy.alloc_exact(len, 1, ANY).unwrap().frame());
    assert_eq!(starts, [21, 3, 35, 1000, 67]);
}

#[test]
fn the_one_gap_that_fits_is_found_behind_many_that_do_not_by_asking_again() {
    let gaps: Vec<_> = std::iter::once(1..7).chain((1..200).map(|n| 8 * n..8 * n + 2)).collect();
    for request in MigrateType::ALL.map(|migrate_type| ANY.migrate_type(migrate_type).without_draining()) {
        let buddy = with_gaps(&gaps);
        assert_eq!(buddy.alloc_exact(6, 1, request).unwrap_err(), Error::SearchUnfinished(12));
        assert_eq!(search_all(&buddy, 6, 1, request).unwrap().frame(), 1);
    }
}

#[test]
fn a_run_takes_frames_from_cpus_lists_but_does_not_cross_into_another_zone() {
    let buddy = buddy_of(6..12);
    add(&buddy, 0..6, 0, Zone::Dma);
    add(&buddy, 12..18, 1, Zone::Normal);
    assert_eq!(buddy.alloc_exact(7, 1, ANY).unwrap_err(), Error::OutOfMemory);
    free(&buddy, buddy.alloc(0, ANY).unwrap(), Some(0)).unwrap();
    for start in [0, 6] {
        let run = buddy.alloc_exact(6, 1, ANY).unwrap();
        assert_eq!(resize(&buddy, run, 6, 7, ANY), Err(Error::NotFree(start + 6)));
    }
}

#[test]
fn a_run_of_many_top_blocks_is_aligned_and_steps_over_blocks_in_use() {
    let buddy = buddy_of(1024..9 * 1024);
    let starts = [(1024, 2048), (3072, 1024)].map(|(len, align)| buddy.alloc_exact(len, align, ANY).unwrap().frame());
    assert_eq!(starts, [2048, 3072]);
    assert_eq!(buddy.alloc_exact(4096, 1, ANY).unwrap_err(), Error::OutOfMemory);
}

#[test]
fn a_buffer_doubles_in_place_beside_small_blocks() {
    let buddy = buddy_of(515..32768);
    (0..20).for_each(|n| _ = buddy.alloc(n % 3, ANY.cpu(0)).unwrap());
    let run = buddy.alloc_exact(4, 1, ANY).unwrap();
    (2..8).for_each(|order| resize(&buddy, run, 1 << order, 2 << order, ANY).unwrap());
    assert_eq!(buddy.block(run.frame() + 255).unwrap().frame(), run.frame());
}

#[test]
fn bad_requests_name_their_cause_and_change_nothing() {
    let buddy = buddy_of(0..64);
    let (run, block) = (buddy.alloc_exact(5, 1, ANY).unwrap(), buddy.alloc(3, ANY).unwrap());
    let before: Vec<_> = buddy.zones().collect();
    for (len, align) in [(0, 1), (1, 0), (1, 3)] {
        assert_eq!(buddy.alloc_exact(len, align, ANY).unwrap_err(), Error::BadRange);
    }
    for (len, align) in [(usize::MAX, 1), (1, 1 << (usize::BITS - 1))] {
        assert_eq!(buddy.alloc_exact(len, align, ANY).unwrap_err(), Error::OutOfMemory);
    }
    assert_eq!(buddy.alloc_exact(1, 1, ANY.node(8)).unwrap_err(), Error::BadNode(8));
    for len in [0, 1, 4, 6, usize::MAX] {
        assert_eq!(free_exact(&buddy, run, len), Err(Error::BadLength(len)));
        assert_eq!(resize(&buddy, run, len, 2, ANY), Err(Error::BadLength(len)));
    }
    assert_eq!(resize(&buddy, run, 5, 0, ANY), Err(Error::BadRange));
    assert_eq!(resize(&buddy, run, 5, usize::MAX, ANY), Err(Error::NotFree(8)));
    assert_eq!(free(&buddy, run, Some(0)), Err(Error::NotAllocated(0)));
    assert_eq!(free_exact(&buddy, block, 8), Err(Error::NotAllocated(8)));
    assert_eq!(buddy.zones().collect::<Vec<_>>(), before);
    free_exact(&buddy, run, 5).unwrap();
    assert_eq!(free_exact(&buddy, run, 5), Err(Error::NotAllocated(0)));
}

#[test]
fn a_run_leaves_the_reserve_and_the_dma_zones_share() {
    let buddy = buddy_of(1024..2048);
    add(&buddy, 0..1024, 0, Zone::Dma);
    buddy.set_reserve(20);
    buddy.alloc_exact(1014, 1, ANY).unwrap();
    assert_eq!(buddy.alloc_exact(1011, 1, ANY).unwrap_err(), Error::OutOfMemory);
    let (run, mut len) = (buddy.alloc_exact(1000, 1, ANY).unwrap(), 1000);
    let lengths = [ANY, ANY.zone(Zone::Dma), EMERGENCY].map(|request| {
        while resize(&buddy, run, len, len + 1, request).is_ok() {
            len += 1;
        }
        len
    });
    assert_eq!(lengths, [1010, 1014, 1024]);
    assert_eq!(resize(&buddy, run, 1024, 1, ANY), Ok(()));
}

/// What is held, and its length if it is a run.
type Held = (&'static Page, Option<usize>);

fn frames_of((first, len): Held) -> Range<usize> {
    first.frame()..first.frame() + len.unwrap_or_else(|| 1 << first.order().unwrap())
}

fn give_up(buddy: &Buddy, (first, len): Held) {
    len.map_or_else(|| free(buddy, first, None), |len| free_exact(buddy, first, len)).unwrap();
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn runs_and_blocks_agree_with_a_map_of_free_frames(
        first in 0..3000usize,
        len in 1..5000usize,
        piece in 1..6000usize,
        steps in prop::collection::vec((0..6u8, 1..3000usize, 0..10u32, any::<usize>()), 1..80),
    ) {
        let buddy = in_pieces(first..first + len, piece);
        let start: Vec<_> = buddy.zones().collect();
        let mut is_free: Vec<_> = (0..first + len + 3000).map(|frame| (first..first + len).contains(&frame)).collect();
        let mut held: Vec<Held> = Vec::new();
        for (what, size, shift, pick) in steps {
            let (size, which) = ((size >> shift).max(1), pick % held.len().max(1));
            let (mut new, request) = (None, ANY.migrate_type(MigrateType::ALL[pick / 7 % 3]));
            match (what, held.get(which).copied()) {
                (0, _) => new = buddy.alloc(shift as u8 % 4, request).ok().map(|block| (block, None)),
                (1, Some(old)) => {
                    is_free[frames_of(old)].fill(true);
                    give_up(&buddy, held.swap_remove(which));
                }
                (2 | 3, Some(old @ (run, Some(len)))) => {
                    let obstacle = (run.frame() + len..run.frame() + size).find(|&frame| !is_free[frame]);
                    prop_assert_eq!(resize(&buddy, run, len, size, ANY).err(), obstacle.map(Error::NotFree));
                    if obstacle.is_none() {
                        is_free[frames_of(old)].fill(true);
                        new = Some((held.swap_remove(which).0, Some(size)));
                    }
                }
                _ => {
                    let align = if pick % 3 == 0 { 1 << (pick % 13) } else { 1 };
                    new = search_all(&buddy, size, align, request).map(|run| (run, Some(size)));
                    let mut gap = 0;
                    let fits = (0..is_free.len()).rev().any(|frame| {
                        gap = if is_free[frame] { gap + 1 } else { 0 };
                        gap >= size && frame % align == 0
                    });
                    prop_assert_eq!(new.map(|(run, _)| run.frame() % align), fits.then_some(0));
                }
            }
            if let Some(new) = new {
                let frames = frames_of(new);
                prop_assert!(!is_free[frames.clone()].contains(&false));
                for frame in [frames.start + pick % frames.len(), frames.end - 1] {
                    prop_assert_eq!(buddy.block(frame).unwrap().frame(), frames.start);
                }
                is_free[frames].fill(false);
                held.push(new);
            }
            buddy.validate().unwrap();
            prop_assert_eq!(buddy.free_frames(), len - held.iter().map(|&held| frames_of(held).len()).sum::<usize>());
        }
        held.into_iter().for_each(|held| give_up(&buddy, held));
        prop_assert_eq!(buddy.zones().collect::<Vec<_>>(), start);
    }
}
