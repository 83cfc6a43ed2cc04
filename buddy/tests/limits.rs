//! What each kind of request must leave for the others.

mod common;

use common::{ANY, ATOMIC, EMERGENCY, add, buddy_of, free, take_all};
use flagstone_buddy::{Buddy, Error, Request, State, Zone};

const DMA: Request = ANY.zone(Zone::Dma);

/// 4,096 frames of DMA memory, under 8,192 others.
fn two_zones() -> Buddy {
    let buddy = buddy_of(4096..3 * 4096);
    add(&buddy, 0..4096, 0, Zone::Dma);
    buddy
}

#[test]
fn an_atomic_request_leaves_three_eighths_of_the_reserve() {
    let buddy = buddy_of(0..1024);
    buddy.set_reserve(64);
    let taken = [ANY, ATOMIC, EMERGENCY].map(|request| take_all(&buddy, request.cpu(0)).len());
    assert_eq!(taken, [960, 40, 24]);
}

#[test]
fn an_atomic_request_never_takes_the_last_frame_of_a_small_reserve() {
    for reserve in 1..20 {
        let buddy = buddy_of(0..32);
        buddy.set_reserve(reserve);
        take_all(&buddy, ATOMIC);
        assert!(8 * take_all(&buddy, EMERGENCY).len() >= 3 * reserve, "a reserve of {reserve}");
    }
}

#[test]
fn blocks_and_runs_keep_to_the_atomic_limit() {
    let buddy = buddy_of(0..8 * 1024);
    buddy.set_reserve(8 * 1024);
    assert_eq!(buddy.alloc_exact(6 * 1024, 1024, ATOMIC).unwrap_err(), Error::OutOfMemory);
    buddy.alloc_exact(4 * 1024, 1024, ATOMIC).unwrap();
    buddy.alloc(10, ATOMIC).unwrap();
    assert_eq!(buddy.alloc(1, ATOMIC).unwrap_err(), Error::OutOfMemory);
    buddy.alloc_exact(3 * 1024, 1024, EMERGENCY).unwrap();
}

#[test]
fn requests_for_any_zone_leave_the_dma_zone_a_share_of_the_memory_above_it() {
    for request in [ANY, ANY.cpu(0), ATOMIC] {
        let buddy = two_zones();
        assert_eq!(take_all(&buddy, request).len(), 3 * 4096 - 32);
        assert_eq!(take_all(&buddy, DMA).len(), 8192 / 256);
    }
    assert_eq!(take_all(&two_zones(), EMERGENCY).len(), 3 * 4096);
}

#[test]
fn the_dma_zones_share_comes_on_top_of_its_reserve() {
    let buddy = two_zones();
    buddy.set_reserve(3 * 64);
    assert_eq!(
        buddy.zones().map(|zone| (zone.marks.min, zone.lowmem_reserve)).collect::<Vec<_>>(),
        [(64, 32), (128, 0)]
    );
    let taken = [ANY, ATOMIC, DMA, EMERGENCY].map(|request| take_all(&buddy, request).len());
    assert_eq!(taken, [3 * (4096 - 64) - 32, 3 * 40, 0, 3 * 24 + 32]);
}

#[test]
fn blocks_and_runs_leave_the_dma_zone_its_share() {
    let buddy = two_zones();
    buddy.alloc_exact(8 * 1024, 1024, ANY).unwrap();
    assert_eq!(buddy.alloc_exact(4 * 1024, 1024, ANY).unwrap_err(), Error::OutOfMemory);
    buddy.alloc_exact(3 * 1024, 1024, ANY).unwrap();
    assert_eq!(buddy.alloc(10, ANY).unwrap_err(), Error::OutOfMemory);
    buddy.alloc(10, DMA).unwrap();
}

#[test]
fn a_dma_page_on_a_cpus_list_is_no_way_around_the_share() {
    let buddy = two_zones();
    take_all(&buddy, ANY);
    free(&buddy, buddy.alloc(0, DMA.cpu(0)).unwrap(), Some(0)).unwrap();
    assert_eq!(buddy.alloc(0, ANY.cpu(0)).unwrap_err(), Error::OutOfMemory);
}

#[test]
fn the_share_follows_the_memory_of_the_same_node() {
    let buddy = Buddy::new();
    add(&buddy, 0..64, 0, Zone::Dma);
    add(&buddy, 1024..2048, 1, Zone::Normal);
    let pages = take_all(&buddy, ANY);
    assert_eq!(pages.len(), 64);
    pages.into_iter().for_each(|page| free(&buddy, page, None).unwrap());
    add(&buddy, 2048..3072, 0, Zone::Normal);
    assert_eq!(take_all(&buddy, ANY).len(), 1024 + 60);
}

#[test]
fn the_largest_reserve_overflows_nothing() {
    let buddy = two_zones();
    buddy.set_reserve(usize::MAX);
    assert_eq!([ANY, ATOMIC, EMERGENCY].map(|request| buddy.alloc(0, request).is_ok()), [false, false, true]);
}

#[test]
fn a_run_that_no_zone_could_hold_leaves_the_cpus_lists_alone() {
    let buddy = buddy_of(0..2048);
    let page = buddy.alloc(0, ANY.cpu(0)).unwrap();
    free(&buddy, page, Some(0)).unwrap();
    assert_eq!(buddy.alloc_exact(3 * 1024, 1024, ANY).unwrap_err(), Error::OutOfMemory);
    assert_eq!(page.state(), State::PerCpu);
}

#[test]
fn a_node_has_the_frames_of_both_its_zones() {
    let buddy = two_zones();
    add(&buddy, 0x8000..0x8010, 1, Zone::Normal);
    assert_eq!([0, 1, 2, 99].map(|node| buddy.node_frames(node)), [3 * 4096, 16, 0, 0]);
}
