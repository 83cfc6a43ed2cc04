//! Hearing the allocator's steps, and reading its lists.

mod common;

use std::cell::RefCell;

use common::{ANY, add, free, free_exact, with_cpus_and};
use flagstone_buddy::Event::{self, Claim, CpuPut, CpuTake, Merge, Put, Refill, Spill, Split, Steal, Take};
use flagstone_buddy::MigrateType::{Movable, Unmovable};
use flagstone_buddy::{Buddy, CpuPages, Zone};

thread_local!(static HEARD: RefCell<Vec<Event>> = const { RefCell::new(Vec::new()) });

fn hear(event: Event) {
    HEARD.with_borrow_mut(|heard| heard.push(event));
}

fn watch(buddy: &Buddy, on: bool) {
    // SAFETY: `hear` only notes the event.
    unsafe { buddy.watch(on.then_some(hear)) };
}

fn buddy_of(frames: std::ops::Range<usize>) -> Buddy {
    with_cpus_and(Buddy::ungrouped(), frames)
}

fn watched(frames: std::ops::Range<usize>) -> Buddy {
    let buddy = buddy_of(frames);
    watch(&buddy, true);
    buddy
}

fn list(buddy: &Buddy, cpu: Option<usize>, order: u8) -> Vec<usize> {
    let mut frames = vec![0; buddy.free_list(0, Zone::Normal, cpu, order, Unmovable, &mut [])];
    buddy.free_list(0, Zone::Normal, cpu, order, Unmovable, &mut frames);
    frames
}

#[test]
fn each_split_and_merge_names_the_buddy() {
    let buddy = watched(8..16);
    let [low, high] = [(); 2].map(|()| buddy.alloc(1, ANY).unwrap());
    let splits = [Split { frame: 8, buddy: 12, order: 2 }, Split { frame: 8, buddy: 10, order: 1 }];
    assert_eq!(HEARD.take(), [Take { frame: 8, order: 3 }, splits[0], splits[1], Take { frame: 10, order: 1 }]);
    [low, high].into_iter().for_each(|block| free(&buddy, block, None).unwrap());
    let merges = [Merge { frame: 10, buddy: 8, order: 1 }, Merge { frame: 8, buddy: 12, order: 2 }];
    assert_eq!(HEARD.take(), [Put { frame: 8, order: 1 }, merges[0], merges[1], Put { frame: 8, order: 3 }]);
}

#[test]
fn each_use_of_a_cpus_list_is_heard_until_the_watcher_goes() {
    let buddy = watched(5..7);
    let pair = || free(&buddy, buddy.alloc(0, ANY.cpu(1)).unwrap(), Some(1)).unwrap();
    let (taken, kept) = (CpuTake { frame: 5, order: 0 }, CpuPut { frame: 5, order: 0 });
    (0..2).for_each(|_| pair());
    assert_eq!(HEARD.take(), [Take { frame: 5, order: 0 }, Refill { blocks: 1, order: 0 }, taken, kept, taken, kept]);
    buddy.drain();
    assert_eq!(HEARD.take(), [Put { frame: 5, order: 0 }, Spill { frames: 1 }]);
    watch(&buddy, false);
    pair();
    assert!((0..100).any(|_| buddy.alloc_cached(0, ANY.cpu(1)).is_some()) && HEARD.take().is_empty());
}

#[test]
fn a_watcher_that_comes_before_the_cpus_hears_their_lists() {
    let buddy = Buddy::new();
    watch(&buddy, true);
    buddy.set_cpus(Box::leak(Box::new([CpuPages::new()]))).unwrap();
    add(&buddy, 5..6, 0, Zone::Normal);
    free(&buddy, buddy.alloc(0, ANY).unwrap(), Some(0)).unwrap();
    assert_eq!(HEARD.take().last(), Some(&CpuPut { frame: 5, order: 0 }));
}

#[test]
fn an_exact_run_takes_blocks_and_puts_the_rest_back() {
    let buddy = watched(2..8);
    let run = buddy.alloc_exact(4, 1, ANY).unwrap();
    assert_eq!(HEARD.take(), [Take { frame: 2, order: 1 }, Take { frame: 4, order: 2 }, Put { frame: 6, order: 1 }]);
    free_exact(&buddy, run, 4).unwrap();
    let merge = Merge { frame: 4, buddy: 6, order: 1 };
    assert_eq!(HEARD.take(), [Put { frame: 2, order: 1 }, merge, Put { frame: 4, order: 2 }]);
}

#[test]
fn watching_does_not_change_which_frames_are_given() {
    let frames = |buddy: Buddy| {
        let mut held = Vec::new();
        let step = |n: usize| {
            held.push(buddy.alloc((n % 5) as u8, ANY.cpu(n % 3)).unwrap());
            let frame = held[held.len() - 1].frame();
            if n % 100 == 99 {
                held.drain(10..).for_each(|block| free(&buddy, block, Some(n % 2)).unwrap());
            }
            frame
        };
        (0..1000).map(step).collect::<Vec<_>>()
    };
    assert_eq!(frames(watched(0..32768)), frames(buddy_of(0..32768)));
}

#[test]
fn the_lists_are_read_in_the_order_of_their_use() {
    let buddy = buddy_of(0..16);
    let pages = [(); 8].map(|()| buddy.alloc(0, ANY).unwrap());
    for (n, cpu) in [(1, None), (5, None), (3, Some(2)), (6, Some(2))] {
        free(&buddy, pages[n], cpu).unwrap();
    }
    assert_eq!([list(&buddy, None, 0), list(&buddy, None, 3), list(&buddy, Some(2), 0)], [&[5, 1][..], &[8], &[6, 3]]);
    for (cpu, order) in [(Some(1), 0), (Some(4), 0), (Some(2), 4), (None, 11)] {
        assert_eq!(list(&buddy, cpu, order), []);
    }
    assert_eq!(buddy.free_list(8, Zone::Normal, None, 0, Unmovable, &mut [0]), 0);
}

#[test]
fn a_steal_says_what_moved_and_whether_the_pageblock_changed_type() {
    let heard = |frames| {
        let buddy = common::buddy_of(frames);
        watch(&buddy, true);
        buddy.alloc(9, ANY).unwrap();
        buddy.alloc(0, ANY.migrate_type(Movable)).unwrap();
        HEARD.take().into_iter().filter(|event| matches!(event, Steal { .. } | Claim { .. })).collect::<Vec<_>>()
    };
    let (from, to) = (Movable, Unmovable);
    let first = [Steal { frame: 1024, frames: 600, from, to }, Claim { frame: 1024, from, to }];
    assert_eq!(heard(1024..1624), [first[0], first[1], Steal { frame: 1536, frames: 88, from: to, to: from }]);
}
