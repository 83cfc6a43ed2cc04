//! The allocator's behaviour, through its public API.

mod common;

use std::collections::BTreeSet;

use common::{ANY, EMERGENCY, add, buddy_of, config, free, in_pieces, region, take_all};
use flagstone_buddy::{Buddy, Error, MAX_ORDER, MigrateType, Page, State, Zone};
use proptest::prelude::*;

fn free_blocks(buddy: &Buddy) -> Vec<[usize; 11]> {
    buddy.validate().unwrap();
    buddy.zones().map(|zone| zone.free_blocks).collect()
}

#[test]
fn one_page_splits_a_block_and_its_free_merges_it_again() {
    let buddy = buddy_of(1024..2048);
    let page = buddy.alloc(0, ANY).unwrap();
    assert_eq!(free_blocks(&buddy), [[1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0]]);
    free(&buddy, page, None).unwrap();
    assert_eq!(free_blocks(&buddy), [[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]]);
}

#[test]
fn blocks_are_aligned_by_absolute_frame_number() {
    let buddy = buddy_of(3..21);
    assert_eq!(free_blocks(&buddy), [[2, 0, 2, 1, 0, 0, 0, 0, 0, 0, 0]]);
    assert_eq!(buddy.alloc(3, ANY).unwrap().frame(), 8);
    assert_eq!(buddy.block(13).unwrap().state(), State::Allocated(3));
    assert_eq!(buddy.alloc(3, ANY).unwrap_err(), Error::OutOfMemory);
}

#[test]
#[cfg(target_pointer_width = "64")]
fn frame_numbers_keep_all_forty_bits() {
    let first = (1 << 40) - 8;
    assert_eq!(buddy_of(first..first + 8).alloc(3, ANY).unwrap().frame(), first);
    assert_eq!(region(first..first + 9, 0, Zone::Normal).err(), Some(Error::BadRange));
}

#[test]
fn the_last_page_can_be_taken_and_top_blocks_do_not_merge() {
    let buddy = buddy_of(0..2048);
    let pages = take_all(&buddy, ANY);
    assert_eq!((pages.len(), buddy.free_frames()), (2048, 0));
    let (even, odd): (Vec<_>, Vec<_>) = pages.into_iter().partition(|page| page.frame() % 2 == 0);
    even.into_iter().for_each(|page| free(&buddy, page, None).unwrap());
    assert_eq!(free_blocks(&buddy)[0][0], 1024);
    odd.into_iter().for_each(|page| free(&buddy, page, None).unwrap());
    assert_eq!(free_blocks(&buddy), [[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2]]);
}

#[test]
fn a_region_added_after_memory_ran_out_is_used_and_the_hole_is_not() {
    let buddy = buddy_of(0..4);
    let mut pages = take_all(&buddy, ANY);
    add(&buddy, 6..8, 0, Zone::Normal);
    pages.extend(take_all(&buddy, ANY));
    assert_eq!(pages.iter().map(|page| page.frame()).collect::<Vec<_>>(), [0, 1, 2, 3, 6, 7]);
    pages.into_iter().for_each(|page| free(&buddy, page, None).unwrap());
    assert_eq!(free_blocks(&buddy), [[0, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0]]);
}

#[test]
fn nothing_merges_across_the_edge_of_a_zone_or_node() {
    let buddy = Buddy::new();
    add(&buddy, 0..4, 0, Zone::Dma);
    add(&buddy, 4..8, 0, Zone::Normal);
    add(&buddy, 8..16, 1, Zone::Normal);
    assert_eq!(buddy.alloc(3, ANY).unwrap_err(), Error::OutOfMemory);
    let zones = [(); 2].map(|()| buddy.alloc(2, ANY).unwrap().zone());
    assert_eq!(zones, [Zone::Normal, Zone::Dma]);
    let on_node_1 = ANY.node(1);
    assert!(buddy.alloc(0, on_node_1.zone(Zone::Dma)).is_err());
    assert_eq!(buddy.alloc(3, on_node_1).unwrap().node(), 1);
}

#[test]
fn bad_requests_name_their_cause_and_change_nothing() {
    let buddy = buddy_of(16..32);
    buddy.add(region(32..40, 0, Zone::Normal).unwrap()).unwrap();
    let before = free_blocks(&buddy);
    assert_eq!(region(5..5, 0, Zone::Normal).err(), Some(Error::BadRange));
    assert_eq!(region(0..1, 8, Zone::Normal).err(), Some(Error::BadNode(8)));
    assert_eq!(buddy.add(region(8..17, 0, Zone::Normal).unwrap()), Err(Error::Overlap(16)));
    assert_eq!(buddy.release(31..40), Err(Error::NotReserved(31)));
    assert_eq!(buddy.release(32..41), Err(Error::NotReserved(40)));
    assert_eq!(buddy.alloc(11, ANY).unwrap_err(), Error::BadOrder(11));
    assert_eq!(buddy.alloc(0, ANY.node(8)).unwrap_err(), Error::BadNode(8));
    assert_eq!(buddy.set_cpus(&mut []), Err(Error::CpusAlreadySet));
    assert_eq!(free(&buddy, buddy.page(16).unwrap(), None), Err(Error::NotAllocated(16)));
    assert_eq!(free_blocks(&buddy), before);
}

#[test]
fn a_cpu_gets_its_last_page_back_and_others_can_still_have_it() {
    let buddy = buddy_of(0..8);
    let page = buddy.alloc(0, ANY.cpu(1)).unwrap();
    free(&buddy, page, Some(1)).unwrap();
    assert_eq!((page.state(), buddy.free_frames()), (State::PerCpu, 8));
    assert_eq!(free(&buddy, page, Some(1)), Err(Error::NotAllocated(page.frame())));
    assert_eq!(buddy.alloc(0, ANY.cpu(1)).unwrap().frame(), page.frame());
    free(&buddy, page, Some(1)).unwrap();
    assert_eq!(buddy.alloc(3, ANY.cpu(0)).unwrap().frame(), 0);
}

#[test]
fn the_reserve_serves_only_those_who_may_use_it_and_is_mended_first() {
    let buddy = buddy_of(0..64);
    buddy.set_reserve(10);
    let mut pages = take_all(&buddy, ANY.cpu(0));
    assert_eq!(pages.len(), 54);
    assert_eq!(take_all(&buddy, EMERGENCY.cpu(0)).len(), 10);
    pages.drain(..11).for_each(|page| free(&buddy, page, Some(0)).unwrap());
    assert_eq!(take_all(&buddy, ANY.cpu(0)).len(), 1);
}

#[test]
fn validate_notices_a_write_to_a_free_descriptor() {
    let buddy = buddy_of(0..2048);
    // SAFETY: clearing the links leaves them valid as values, and nothing but `validate` follows.
    unsafe { buddy.page(0).unwrap().payload().write([0; 7]) };
    assert!(matches!(buddy.validate(), Err(Error::Corrupt(_))));
}

#[test]
fn threads_lose_no_page() {
    let buddy = buddy_of(0..16384);
    std::thread::scope(|scope| {
        for cpu in 0..4 {
            let buddy = &buddy;
            scope.spawn(move || {
                for round in 0..200 {
                    let blocks: Vec<_> = (0..100).map(|n| buddy.alloc(n % 3, ANY.cpu(cpu)).unwrap()).collect();
                    blocks.into_iter().for_each(|block| free(buddy, block, Some(round % 4)).unwrap());
                }
            });
        }
    });
    buddy.drain();
    assert_eq!(free_blocks(&buddy), [[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 16]]);
}

#[test]
fn cpus_that_run_short_together_both_find_the_pages_on_a_third_ones_list() {
    let buddy = buddy_of(0..3);
    let take_turns = |cpu| {
        for _ in 0..100_000 {
            free(&buddy, buddy.alloc(0, ANY.cpu(cpu)).unwrap(), Some(2)).unwrap();
        }
    };
    std::thread::scope(|scope| _ = [0, 1].map(|cpu| scope.spawn(move || take_turns(cpu))));
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn random_operations_agree_with_a_set_of_free_frames(
        first in 0..3000usize,
        len in 1..3000usize,
        piece in 1..4000usize,
        steps in prop::collection::vec((any::<bool>(), 0..=MAX_ORDER, 0..5usize, any::<usize>()), 1..120),
    ) {
        let buddy = in_pieces(first..first + len, piece);
        let start = free_blocks(&buddy);
        let mut model: BTreeSet<usize> = (first..first + len).collect();
        let mut held = Vec::new();
        for (allocate, order, cpu, pick) in steps {
            let order = if pick % 2 == 0 { order % 4 } else { order };
            let frames = |start: usize| start..start + (1 << order);
            if allocate || held.is_empty() {
                if let Ok(block) = buddy.alloc(order, ANY.cpu(cpu).migrate_type(MigrateType::ALL[pick % 3])) {
                    prop_assert_eq!(block.frame() % (1 << order), 0);
                    prop_assert!(frames(block.frame()).all(|frame| model.remove(&frame)));
                    held.push((block, frames(block.frame())));
                } else {
                    let mut starts = model.iter().filter(|&start| start % (1 << order) == 0);
                    prop_assert!(!starts.any(|&start| frames(start).all(|frame| model.contains(&frame))));
                }
            } else {
                let (block, frames) = held.swap_remove(pick % held.len());
                free(&buddy, block, Some(cpu)).unwrap();
                model.extend(frames);
            }
            buddy.validate().unwrap();
            prop_assert_eq!(buddy.free_frames(), model.len());
        }
        held.into_iter().for_each(|(block, _)| free(&buddy, block, None).unwrap());
        buddy.drain();
        prop_assert_eq!(free_blocks(&buddy), start);
    }
}

#[test]
fn a_frame_is_reserved_until_it_is_released() {
    let buddy: Buddy = Buddy::new();
    buddy.add(region(0..4, 0, Zone::Normal).unwrap()).unwrap();
    buddy.release(2..4).unwrap();
    let states = [0, 1, 2, 3].map(|frame| buddy.page(frame).unwrap().state());
    assert_eq!(states, [State::Reserved, State::Reserved, State::Free(1), State::Inside]);
}

#[test]
fn validate_notices_a_page_in_use_on_a_cpus_list() {
    let buddy = buddy_of(0..2048);
    let [used, below, top] = [(); 3].map(|()| buddy.alloc(0, ANY).unwrap());
    [below, top].into_iter().for_each(|page| free(&buddy, page, Some(0)).unwrap());
    // SAFETY: the link is to a descriptor of the same zone, and nothing but `validate` follows.
    unsafe {
        used.payload().write([0; 7]);
        top.payload().cast::<u64>().add(5).cast::<&Page>().write(used);
    }
    assert!(matches!(buddy.validate(), Err(Error::Corrupt(_))));
}
