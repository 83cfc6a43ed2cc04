//! The blocks that each CPU keeps at hand.

mod common;

use common::{ANY, buddy_of, free, take_all};
use flagstone_buddy::{Buddy, Error, Page, State, Zone};

/// So many frames make a batch 7 pages, and a CPU's limit 28.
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
fn an_empty_list_takes_a_batch_and_at_least_two_blocks() {
    let buddy = buddy_of(0..FRAMES);
    (0..4).for_each(|order| _ = buddy.alloc(order, ANY.cpu(order.into())).unwrap());
    assert_eq!(parked(&buddy), [6, 2, 1, 1]);
}

#[test]
fn the_batch_follows_the_zones_size_and_the_limit_its_low_mark() {
    let tuning = |buddy: &Buddy| buddy.zones().map(|zone| (zone.cpu_batch, zone.cpu_limit)).next().unwrap();
    let sizes = [1, 12_287, 12_288, FRAMES, 300_000].map(|frames| tuning(&buddy_of(0..frames)));
    assert_eq!(sizes, [(1, 4), (1, 4), (3, 12), (7, 28), (63, 252)]);
    let buddy = buddy_of(0..FRAMES);
    buddy.set_reserve(800);
    assert_eq!(tuning(&buddy), (7, 1000 / 4));
}

#[test]
fn a_cpu_that_only_frees_gives_back_more_each_time_and_all_after_a_larger_block() {
    let buddy = buddy_of(0..FRAMES);
    let (pages, pair) = (blocks(&buddy, 0, 70), buddy.alloc(1, ANY).unwrap());
    let held = || buddy.cpu_frames(0, Zone::Normal, 0);
    let given_back = pages.into_iter().map(|page| {
        let before = held();
        free(&buddy, page, Some(0)).unwrap();
        before + 1 - held()
    });
    assert_eq!(given_back.filter(|&frames| frames > 0).collect::<Vec<_>>(), [7, 14, 21, 21]);
    free(&buddy, pair, Some(0)).unwrap();
    assert_eq!(held(), 0);
}

#[test]
fn only_a_request_that_drains_gets_a_page_from_a_cpus_list_when_the_zone_is_at_its_mark() {
    let buddy = buddy_of(0..64);
    buddy.set_reserve(10);
    let page = take_all(&buddy, ANY)[0];
    free(&buddy, page, Some(0)).unwrap();
    assert_eq!(buddy.alloc(0, ANY.cpu(0).without_draining()).unwrap_err(), Error::OutOfMemory);
    assert_eq!(page.state(), State::PerCpu);
    assert_eq!(take_all(&buddy, ANY.cpu(1)).len(), 1);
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
