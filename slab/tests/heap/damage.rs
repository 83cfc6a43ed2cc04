//! Damage to the bytes around checked objects: what is reported, who is blamed, and that the heap
//! goes on.

use std::collections::{BTreeMap, BTreeSet};
use std::ptr::NonNull;

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    random_damage_is_reported_and_blamed_on_the_damaged_alone,
    any_one_byte_in_front_of_an_object_is_reported_with_its_offset_and_owner,
    an_overflow_into_the_neighbour_blames_those_two_alone,
    a_long_underflow_is_reported_with_what_is_left_and_the_neighbour,
    a_large_block_that_is_freed_twice_is_a_double_free,
    a_stale_pointer_of_a_destroyed_cache_names_no_cache,
);
on_all_with_slabs!(a_slab_is_checked_as_it_is_released);

/// How many bytes of margin, header and red zone are checked in front of every object.
const FRONT: isize = 96;
const RED_ZONE: isize = 16;

fn checked<B: Backend>(heap: &Booted<B>, name: &str, size: usize) -> Cache<Machine, B> {
    let checks = if B::NAME == "slob" { CacheFlags::DEBUG - CacheFlags::POISON } else { CacheFlags::DEBUG };
    heap.create(Spec::new(name, size).flags(checks)).unwrap()
}

fn flip(object: NonNull<u8>, offset: isize, bits: u8) {
    poke(object, offset, peek(object, offset, 1)[0] ^ bits, 1);
}

fn blamed(reports: &[Report]) -> BTreeSet<usize> {
    reports.iter().filter(|report| report.kind != BugKind::FreelistCorrupt).map(|report| report.object).collect()
}

fn random_damage_is_reported_and_blamed_on_the_damaged_alone<B: Backend>() {
    let seeds: u64 = std::env::var("DAMAGE_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        let mut below = random(seed);
        let heap = Plan::small(8 * MIB).boot::<B>();
        let size = [8, 24, 61, 64, 200, 1000, 5000][below(7)];
        let cache = checked(&heap, "damaged", size);
        let objects = cache.take(60);
        let (freed, live): (Vec<_>, Vec<_>) = objects.iter().partition(|_| below(3) == 0);
        on(below(4), || cache.give(freed.iter().copied()));

        // Only the cache's own pages are damaged: what lies beyond them, no check could cover.
        let mut flips = BTreeMap::new();
        for _ in 0..1 + below(12) {
            let start = objects[below(60)].addr().get() - 300 + below(size + 600);
            for address in start..start + [1, 1, 8, 40][below(4)] {
                if heap.whatis(address).is_some_and(|found| found.cache.is_some_and(|name| name == "damaged")) {
                    flips.insert(address, (1 + below(255) as u8, heap.whatis(address).unwrap().object));
                }
            }
        }
        let is_flipped = |object: NonNull<u8>, offsets: std::ops::Range<isize>| {
            offsets.into_iter().any(|offset| flips.contains_key(&object.addr().get().wrapping_add_signed(offset)))
        };
        let end = size as isize;
        let must_be_found = |&&object: &&NonNull<u8>| match live.contains(&object) {
            true => is_flipped(object, -FRONT..0) || is_flipped(object, end..end + RED_ZONE),
            // SLOB's free blocks are no longer objects.
            false => B::NAME != "slob" && is_flipped(object, -FRONT..end + RED_ZONE),
        };
        let must: BTreeSet<_> = objects.iter().filter(must_be_found).map(|object| object.addr().get()).collect();
        let may: BTreeSet<_> = flips.values().filter_map(|&(_, object)| object).collect();
        flips.iter().for_each(|(&address, &(bits, _))| flip(NonNull::new(address as *mut u8).unwrap(), 0, bits));

        if below(2) == 0 {
            heap.validate().unwrap();
        }
        let more = cache.take(below(2) * 100);
        assert_disjoint(&[&more[..], &live[..]].concat(), size);
        cache.give(more.into_iter().chain(live.iter().copied()));
        cache.destroy().unwrap_or_else(|refused| panic!("seed {seed}: {refused}"));
        let found = blamed(&heap.reports());
        assert!(must.is_subset(&found), "seed {seed}: missed {:x?}", must.difference(&found));
        assert!(found.is_subset(&may), "seed {seed}: wrongly blamed {:x?}", found.difference(&may));
    }
}

fn any_one_byte_in_front_of_an_object_is_reported_with_its_offset_and_owner<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = checked(&heap, "a", 64);
    // On SLOB, the margin is long enough to reach 100 bytes before the object.
    for offset in if B::NAME == "slob" { -FRONT - 16..0 } else { -FRONT..0 } {
        let object = cache.take(1)[0];
        let expected = peek(object, offset, 1)[0];
        flip(object, offset, 0x41);
        heap.kfree(object);
        let report = heap.bug(BugKind::RedzoneOverwritten);
        assert_eq!((report.object, report.offset), (object.addr().get(), offset));
        assert_eq!(report.bytes, Some((expected, expected ^ 0x41)));
        assert_eq!(report.allocated.unwrap().site.location().unwrap().file(), file!());
    }
}

fn an_overflow_into_the_neighbour_blames_those_two_alone<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = checked(&heap, "a", 64);
    let mut objects = cache.take(8);
    objects.sort();
    poke(objects[0], 64, 0x41, 17);
    cache.give(objects.iter().copied());
    cache.destroy().unwrap();
    let found = blamed(&heap.reports());
    let [first, second] = [0, 1].map(|n| objects[n].addr().get());
    assert!(found == [first].into() || found == [first, second].into(), "{found:x?}");
}

fn a_long_underflow_is_reported_with_what_is_left_and_the_neighbour<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = checked(&heap, "a", 64);
    let mut objects = cache.take(2);
    objects.sort();
    poke(objects[1], -24, 0x41, 24);
    cache.give(objects.iter().rev().copied());
    let report = heap.bug(BugKind::RedzoneOverwritten);
    assert_eq!((report.offset, report.bytes.unwrap().1, report.allocated.is_some()), (-RED_ZONE, 0x41, true));
    let text = report.to_string();
    assert!(
        text.contains("header") && text.contains(&format!("overflowed: {:p}, from {}", objects[0], file!())),
        "{text}"
    );
}

fn a_slab_is_checked_as_it_is_released<B: Backend>() {
    for by_shrinking in [true, false] {
        let heap = Plan::default().boot::<B>();
        let cache = checked(&heap, "a", 64);
        let object = cache.take(1)[0];
        cache.give([object]);
        poke(object, 0, 0x41, 1);
        if by_shrinking {
            cache.shrink().unwrap()
        } else {
            cache.destroy().unwrap()
        }
        let report = heap.bug(BugKind::PoisonOverwritten);
        assert_eq!((&*report.cache, report.object, report.bytes), ("a", object.addr().get(), Some((0x6b, 0x41))));
    }
}

fn a_large_block_that_is_freed_twice_is_a_double_free<B: Backend>() {
    let heap = Plan::with(|config| config.debug = CacheFlags::DEBUG).boot::<B>();
    let block = heap.kmalloc(5 * MIB, KERNEL).unwrap();
    heap.kfree(block);
    heap.kfree(block);
    assert_eq!(heap.bug(BugKind::DoubleFree).object, block.addr().get());
}

fn a_stale_pointer_of_a_destroyed_cache_names_no_cache<B: Backend>() {
    let heap = Plan::with(|config| config.debug = CacheFlags::DEBUG).boot::<B>();
    let old = heap.cache("old", 64);
    let stale = old.take(3);
    old.give(stale.iter().copied());
    old.destroy().unwrap();
    let new = heap.cache("new", 64);
    let expect_no_name = |pointer| {
        heap.kfree(pointer);
        assert_eq!(heap.bug(BugKind::InvalidFree).cache, "kmalloc");
    };
    expect_no_name(stale[1]);
    // The new cache may now have the old one's page, but has not handed that object out.
    let object = new.take(1)[0];
    expect_no_name(stale[1]);
    new.give([object]);
}
