//! Migrate types, beyond what the recordings show.

mod common;

use common::{ANY, add, buddy_of, free, in_pieces, with_cpus_and};
use flagstone_buddy::MigrateType::{self, Movable, Reclaimable, Unmovable};
use flagstone_buddy::{Buddy, Zone};

/// How many pageblocks each type has.
fn pageblocks(buddy: &Buddy) -> [usize; 3] {
    buddy.validate().unwrap();
    MigrateType::ALL.map(|migrate_type| buddy.type_info(0, Zone::Normal, migrate_type).pageblocks)
}

#[test]
fn grouping_keeps_large_blocks_free_when_lasting_pages_come_between_others() {
    let top_blocks = [Buddy::new(), Buddy::ungrouped()].map(|buddy| {
        let buddy = with_cpus_and(buddy, 0..8192);
        let mut passing = Vec::new();
        for _ in 0..80 {
            buddy.alloc(0, ANY).unwrap();
            passing.extend((0..99).map(|_| buddy.alloc(0, ANY.migrate_type(Movable)).unwrap()));
        }
        passing.into_iter().for_each(|page| free(&buddy, page, None).unwrap());
        buddy.zones().next().unwrap().free_blocks[10]
    });
    assert_eq!(top_blocks, [7, 0]);
}

#[test]
fn an_ungrouped_allocator_serves_every_type_from_the_same_lists() {
    let buddy = with_cpus_and(Buddy::ungrouped(), 0..4096);
    let blocks = MigrateType::ALL.map(|migrate_type| buddy.alloc(0, ANY.cpu(0).migrate_type(migrate_type)).unwrap());
    let run = buddy.alloc_exact(5, 1, ANY.migrate_type(Reclaimable)).unwrap();
    assert_eq!((blocks.map(|block| block.frame()), run.frame()), ([0, 1, 2], 3));
    assert_eq!(pageblocks(&buddy), [4, 0, 0]);
}

#[test]
fn runs_stay_in_their_types_pageblock_until_it_is_full() {
    let buddy = buddy_of(0..8192);
    let start = |len, migrate_type| buddy.alloc_exact(len, 1, ANY.migrate_type(migrate_type)).unwrap().frame();
    assert_eq!([start(100, Unmovable), start(900, Unmovable), start(24, Unmovable)], [0, 100, 1000]);
    assert_eq!([start(3, Reclaimable), start(3, Reclaimable)], [1024, 1027]);
    assert_eq!(pageblocks(&buddy), [1, 6, 1]);
}

#[test]
fn a_long_run_steals_only_the_pageblocks_that_it_shares() {
    let buddy = buddy_of(0..8192);
    buddy.alloc_exact(4100, 1, ANY).unwrap();
    assert_eq!(pageblocks(&buddy), [2, 6, 0]);
    assert_eq!(buddy.alloc(0, ANY).unwrap().frame(), 4100);
}

#[test]
fn a_pageblock_that_regions_share_is_stolen_whole_and_counted_once() {
    let buddy = in_pieces(0..2048, 100);
    let page = buddy.alloc(0, ANY.migrate_type(Reclaimable)).unwrap();
    assert_eq!(pageblocks(&buddy), [0, 1, 1]);
    assert!((0..1024).all(|n| buddy.page(page.frame() + n).unwrap().pageblock_type() == Reclaimable));
}

#[test]
fn a_steal_leaves_alone_the_part_of_its_pageblock_that_is_another_zones() {
    let buddy = buddy_of(0..600);
    add(&buddy, 600..1024, 1, Zone::Normal);
    buddy.alloc(0, ANY).unwrap();
    assert_eq!(pageblocks(&buddy), [1, 0, 0]);
    let other = buddy.type_info(1, Zone::Normal, Movable);
    assert_eq!((other.pageblocks, other.free_blocks.iter().sum::<usize>()), (1, 4));
}
