//! The blocks that each CPU keeps at hand.

mod common;

use common::{ANY, buddy_of, free};
use flagstone_buddy::{Buddy, Page, State};

/// So many frames make a batch 8 pages, and a CPU's limit 32.
const FRAMES: usize = 8 * 4096;

/// How many blocks of each order are on CPUs' lists.
fn parked(buddy: &Buddy) -> [usize; 4] {
    buddy.validate().unwrap();
    let parked = || (0..FRAMES).filter_map(|frame| buddy.page(frame)).filter(|page| page.state() == State::PerCpu);
    [0, 1, 2, 3].map(|order| parked().filter(|page| page.order() == Some(order)).count())
}

/// The quick calls may fail for no reason, on a machine whose compare-and-swap does.
fn tries() -> std::ops::Range<u32> {
    0..100
}

fn blocks(buddy: &Buddy, order: u8, count: usize) -> Vec<&'static Page> {
    (0..count).map(|_| buddy.alloc(order, ANY).unwrap()).collect()
}

#[test]
fn a_cpu_keeps_blocks_up_to_order_three() {
    let buddy = buddy_of(0..FRAMES);
    for order in 0..=4 {
        let block = buddy.alloc(order, ANY).unwrap();
        free(&buddy, block, Some(1)).unwrap();
    }
    assert_eq!((parked(&buddy), buddy.free_frames()), ([1; 4], FRAMES));
    let found = |cpu| {
        [0, 1, 2, 3, 4].map(|order| tries().find_map(|_| buddy.alloc_cached(order, ANY.cpu(cpu))).map(Page::state))
    };
    assert_eq!(found(0), [None; 5]);
    assert_eq!(found(1), [0, 1, 2, 3, 4].map(|order| (order < 4).then_some(State::Allocated(order))));
}

#[test]
fn an_empty_stack_takes_a_batch_of_pages_or_two_of_larger_blocks() {
    let buddy = buddy_of(0..FRAMES);
    (0..4).for_each(|order| _ = buddy.alloc(order, ANY.cpu(order.into())).unwrap());
    assert_eq!(parked(&buddy), [7, 7, 3, 1]);
}

#[test]
fn an_order_that_is_no_longer_used_makes_way() {
    let buddy = buddy_of(0..FRAMES);
    let (pages, large) = (blocks(&buddy, 0, 32), blocks(&buddy, 2, 20));
    pages.into_iter().for_each(|page| free(&buddy, page, Some(0)).unwrap());
    assert_eq!(parked(&buddy), [32, 0, 0, 0]);
    large.into_iter().for_each(|block| free(&buddy, block, Some(0)).unwrap());
    assert!(matches!(parked(&buddy), [0, 0, 4..=8, 0]), "{:?}", parked(&buddy));
}

#[test]
fn the_quick_free_refuses_a_wrong_order_a_cpu_without_lists_and_a_double_free() {
    let buddy = buddy_of(0..FRAMES);
    let block = buddy.alloc(1, ANY).unwrap();
    // SAFETY: the block is this allocator's, and no payload is in use.
    let freed = [(0, 0), (1, 4), (1, 0), (1, 0)]
        .map(|(order, cpu)| tries().any(|_| unsafe { buddy.free_cached(block, order, cpu) }));
    assert_eq!((freed, parked(&buddy)), ([false, false, true, false], [0, 1, 0, 0]));
}

#[test]
fn a_cpu_that_goes_offline_gives_its_blocks_back_and_others_keep_theirs() {
    let buddy = buddy_of(0..FRAMES);
    for (order, cpu) in [(0, 1), (1, 2), (3, 1)] {
        free(&buddy, buddy.alloc(order, ANY).unwrap(), Some(cpu)).unwrap();
    }
    [1, 4, usize::MAX].into_iter().for_each(|cpu| buddy.drain_cpu(cpu));
    assert_eq!((parked(&buddy), buddy.free_frames()), ([0, 1, 0, 0], FRAMES));
}
