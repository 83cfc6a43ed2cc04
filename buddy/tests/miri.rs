//! Short runs through all of the unsafe code, for an interpreter that looks for undefined
//! behaviour: `scripts/soak miri`. They pass as ordinary tests too.

mod common;

use common::{ANY, add, buddy_of, free, free_exact, in_pieces, resize, take_all};
use flagstone_buddy::{Buddy, CpuPages, MigrateType, Region, State, Zone};

#[test]
fn blocks_split_and_merge_while_their_holders_use_the_payloads() {
    let buddy = buddy_of(3..67);
    let blocks = [0, 3, 1, 0, 2, 4].map(|order| buddy.alloc(order, ANY.cpu(0)).unwrap());
    // SAFETY: the test holds the blocks.
    blocks.iter().for_each(|block| unsafe { block.payload().write([u64::MAX; 7]) });
    for (cpu, block) in blocks.into_iter().enumerate() {
        assert!(matches!(block.state(), State::Allocated(_)));
        free(&buddy, block, Some(cpu)).unwrap();
        buddy.validate().unwrap();
    }
    buddy.drain();
    assert_eq!(buddy.alloc(5, ANY).unwrap().frame(), 32);
}

#[test]
fn regions_whose_descriptors_touch_stay_apart() {
    let buddy: Buddy = Buddy::new();
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new()]))).unwrap();
    for (n, descriptors) in Box::leak(Box::new_uninit_slice(20)).chunks_mut(2).enumerate() {
        let first = n * n * 50;
        buddy.add(Box::leak(Box::new(Region::new(first, descriptors, 0, Zone::Normal).unwrap()))).unwrap();
        buddy.release(first..first + 2).unwrap();
    }
    let mut pages = take_all(&buddy, ANY);
    pages.sort_by_key(|page| page.frame());
    pages.into_iter().for_each(|page| free(&buddy, buddy.page(page.frame()).unwrap(), Some(0)).unwrap());
    buddy.drain();
    assert_eq!(buddy.zones().next().unwrap().free_blocks[..3], [0, 10, 0]);
}

#[test]
fn blocks_runs_and_steals_span_regions_that_touch() {
    let buddy = in_pieces(0..64, 5);
    let blocks = MigrateType::ALL.map(|migrate_type| buddy.alloc(3, ANY.cpu(0).migrate_type(migrate_type)).unwrap());
    blocks.into_iter().for_each(|block| free(&buddy, block, Some(0)).unwrap());
    let run = buddy.alloc_exact(63, 1, ANY).unwrap();
    free_exact(&buddy, run, 63).unwrap();
    assert_eq!((buddy.alloc(6, ANY).unwrap().frame(), buddy.validate()), (0, Ok(())));
}

#[test]
fn an_exact_run_grows_and_shrinks_while_its_holder_uses_the_payloads() {
    let buddy = buddy_of(3..67);
    let (run, mut len) = (buddy.alloc_exact(5, 2, ANY).unwrap(), 5);
    for new_len in [63, 1, 20] {
        resize(&buddy, run, len, new_len, ANY).unwrap();
        len = new_len;
        // SAFETY: the test holds the run.
        (4..4 + len).for_each(|frame| unsafe { buddy.page(frame).unwrap().payload().write([u64::MAX; 7]) });
        buddy.validate().unwrap();
    }
    free_exact(&buddy, run, len).unwrap();
    assert_eq!((buddy.free_frames(), buddy.validate()), (64, Ok(())));
}

#[test]
fn threads_share_few_frames_while_more_are_added() {
    let buddy = buddy_of(0..8);
    std::thread::scope(|scope| {
        for cpu in 0..3 {
            let buddy = &buddy;
            scope.spawn(move || {
                for round in 0..30 {
                    let Ok(block) = buddy.alloc(round as u8 % 3, ANY.cpu(cpu)) else { continue };
                    // SAFETY: this thread holds the block.
                    unsafe { block.payload().write([cpu as u64; 7]) };
                    free(buddy, buddy.page(block.frame()).unwrap(), Some(round % 2)).unwrap();
                }
            });
        }
        (1..4).for_each(|n| add(&buddy, n * 100..n * 100 + 4, 0, Zone::Normal));
    });
    assert_eq!((buddy.free_frames(), buddy.validate()), (20, Ok(())));
}
