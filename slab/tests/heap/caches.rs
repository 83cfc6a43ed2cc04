//! Making, using, merging and destroying named caches.

use std::ptr::NonNull;

use flagstone_buddy::MigrateType::{Reclaimable, Unmovable};
use flagstone_slab::*;

use crate::machine::*;

on_all!(
    bad_arguments_are_named_and_change_nothing,
    a_heap_that_has_not_started_serves_nothing,
    objects_of_awkward_sizes_do_not_overlap,
    every_alignment_holds_with_colours_and_red_zones,
    a_cache_in_use_is_not_destroyed,
    a_dropped_cache_with_live_objects_stays_for_good,
    a_borrowed_cache_outlives_its_destruction,
    objects_are_constructed_and_cannot_be_zeroed,
    zeroing_covers_the_whole_object,
    bulk_requests_give_distinct_objects,
    the_same_workload_levels_off,
    waiting_is_refused_in_a_handler,
    larger_pages_work,
    more_cpus_than_the_static_area_holds_work,
    only_a_reclaimable_cache_s_own_pages_are_reclaimable,
);
on_all_with_slabs!(
    statistics_add_up_across_cpus,
    compatible_caches_merge_and_outlive_each_other,
    caches_that_differ_do_not_merge
);

fn bad_arguments_are_named_and_change_nothing<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let _taken = heap.cache("taken", 8);
    let (before, long) = (heap.slabinfo().to_string(), "x".repeat(61));
    let cases = [
        (Spec::new("", 8), Error::BadName),
        (Spec::new("two words", 8), Error::BadName),
        (Spec::new("bell\x07", 8), Error::BadName),
        (Spec::new(&long, 8), Error::BadName),
        (Spec::new("taken", 64), Error::DuplicateName),
        (Spec::new("kmem_cache", 64), Error::DuplicateName),
        (Spec::new("a", 0), Error::BadSize(0)),
        (Spec::new("a", 4 * MIB + 1), Error::BadSize(4 * MIB + 1)),
        (Spec::new("a", usize::MAX), Error::BadSize(usize::MAX)),
        (Spec::new("a", 4 * MIB).flags(CacheFlags::RED_ZONE), Error::BadSize(4 * MIB)),
        (Spec::new("a", 8).align(24), Error::BadAlign(24)),
        (Spec::new("a", 8).align(1 << 30), Error::BadAlign(1 << 30)),
        (Spec::new("a", 64).usercopy(60, 5), Error::BadWindow),
        (Spec::new("a", 64).usercopy(1, usize::MAX), Error::BadWindow),
        (Spec::new("a", 64).flags(CacheFlags::DMA), Error::Unsupported("the platform", "DMA zone")),
    ];
    for (spec, error) in cases {
        assert_eq!(heap.create(spec).err(), Some(error), "{spec:?}");
    }
    assert_eq!(heap.slabinfo().to_string(), before);
    assert_eq!(heap.start(), Err(Error::AlreadyStarted));
    let largest = heap.create(Spec::new(&long[1..], 4 * MIB)).unwrap();
    largest.give(largest.take(2));
}

fn a_heap_that_has_not_started_serves_nothing<B: Backend>() {
    let heap = Plan::default().build::<B, 4096>();
    assert_eq!(heap.kmalloc(8, KERNEL), Err(AllocError::NotStarted));
    assert_eq!(heap.create(Spec::new("a", 8)).err(), Some(AllocError::NotStarted.into()));
    assert_eq!(heap.init_late(), Err(AllocError::NotStarted.into()));
    assert_eq!((heap.state(), heap.start(), heap.state()), (SlabState::Down, Ok(()), SlabState::Up));
    assert_eq!((heap.init_late(), heap.state()), (Ok(()), SlabState::Full));
    let strays = Plan { cpus: vec![0, 1], ..Plan::default() }.build::<B, 4096>();
    assert_eq!(strays.start(), Err(Error::BadPlatform));
}

fn only_a_reclaimable_cache_s_own_pages_are_reclaimable<B: Backend>() {
    let heap = Plan::merging().boot::<B>();
    for (size, checks) in [(200, CacheFlags::empty()), (200, CacheFlags::RED_ZONE), (6000, CacheFlags::empty())] {
        // SLOB puts the small objects of all caches that have no checks in the same pages.
        let shares_pages = B::NAME == "slob" && size == 200 && checks.is_empty();
        let plain = heap.create(Spec::new("plain", size).flags(checks)).unwrap();
        let inodes = heap.create(Spec::new("inodes", size).flags(checks | CacheFlags::RECLAIM_ACCOUNT)).unwrap();
        for (cache, expected) in [(inodes, if shares_pages { Unmovable } else { Reclaimable }), (plain, Unmovable)] {
            let objects = cache.take(300);
            assert!(objects.iter().all(|&object| heap.frame(object).pageblock_type() == expected), "{}", cache.show());
            cache.give(objects);
        }
    }
}

fn objects_of_awkward_sizes_do_not_overlap<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    for size in [1, 9, 24, 4088, 4095, 4097, 70_000] {
        let cache = heap.cache("awkward", size);
        let objects = cache.take(if size < 100 { 1500 } else { 40 });
        assert_disjoint(&objects, size);
        for &object in &objects {
            poke(object, 0, 0xee, size);
            let slab = heap.whatis(object.addr().get()).unwrap().slab;
            assert!(slab.contains(&(object.addr().get() + size - 1)));
        }
        cache.give(objects);
    }
}

fn every_alignment_holds_with_colours_and_red_zones<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    for (size, align) in [(96, 64), (192, 128), (32, 4096), (1, 8192), (700, 16), (5000, 256)] {
        for flags in [CacheFlags::empty(), CacheFlags::RED_ZONE | CacheFlags::STORE_USER] {
            let cache = heap.create(Spec::new("aligned", size).align(align).flags(flags)).unwrap();
            let objects = cache.take(200);
            assert!(objects.iter().all(|object| object.addr().get() % align == 0), "{size} {align} {flags:?}");
            cache.give(objects);
        }
    }
}

fn a_cache_in_use_is_not_destroyed<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let (before, cache) = (heap.settled(), heap.cache("busy", 200));
    let objects = cache.take(50);
    on(2, || cache.give(objects[3..].iter().copied()));
    let shown = cache.show().to_string();
    let Refused { value: cache, error } = cache.destroy().unwrap_err();
    assert_eq!((error, cache.show().to_string()), (Error::InUse(3), shown));
    assert!(heap.bug(BugKind::ObjectsRemaining).to_string().starts_with("BUG busy: objects-remaining\n  3 objects"));
    cache.give(objects[..3].iter().copied());
    cache.destroy().unwrap();
    assert!(heap.find("busy").is_none());
    assert_eq!(heap.settled(), before);
}

fn a_dropped_cache_with_live_objects_stays_for_good<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let object = heap.cache("dropped", 64).take(1);
    heap.bug(BugKind::ObjectsRemaining);
    heap.find("dropped").unwrap().give(object);
}

fn a_borrowed_cache_outlives_its_destruction<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let before = heap.settled();
    let (cache, borrowed) = (heap.cache("brief", 64), heap.find("brief").unwrap());
    cache.destroy().unwrap();
    assert!(heap.caches().all(|cache| &*cache.name() != "brief"));
    borrowed.clone().give(borrowed.take(100));
    in_handler(|| drop(borrowed));
    assert_eq!(heap.settled(), before);
}

fn objects_are_constructed_and_cannot_be_zeroed<B: Backend>() {
    let heap = Plan::with(|config| (config.init_on_alloc, config.init_on_free) = (true, true)).boot::<B>();
    let cache = heap.create(Spec::new("made", 40).ctor(fill_ctor)).unwrap();
    for _ in 0..2 {
        let objects = cache.take(300);
        assert!(objects.iter().all(|&object| peek(object, 0, 40) == [0xc7; 40]));
        cache.give(objects);
    }
    assert_eq!(cache.zalloc(KERNEL), Err(AllocError::Constructed));
}

fn zeroing_covers_the_whole_object<B: Backend>() {
    for (on_alloc, on_free) in [(false, false), (true, false), (false, true)] {
        let heap = Plan::with(|config| (config.init_on_alloc, config.init_on_free) = (on_alloc, on_free)).boot::<B>();
        let cache = heap.cache("zero", 100);
        let objects = cache.take(2);
        poke(objects[1], 0, 0xff, 100);
        cache.give([objects[1]]);
        // The allocator keeps a word of its own in a free object.
        assert_eq!(peek(objects[1], 0, 100).iter().filter(|&&byte| byte == 0xff).count() <= 8, on_free);
        let again = if on_alloc { cache.alloc(KERNEL) } else { cache.zalloc(KERNEL) }.unwrap();
        assert_eq!((again, peek(again, 0, 100)), (objects[1], vec![0; 100]));
        cache.give(objects);

        // kzalloc clears all that krealloc may later grow into, and not a neighbour's byte.
        let blocks = [100; 3].map(|size| heap.kmalloc(size, KERNEL).unwrap());
        // SAFETY: the block is live.
        let usable = unsafe { heap.ksize(blocks[1].as_ptr()) };
        blocks.into_iter().for_each(|block| poke(block, 0, 0xff, usable));
        heap.kfree(blocks[1]);
        assert_eq!(heap.kzalloc(100, KERNEL), Ok(blocks[1]));
        assert_eq!(blocks.map(|block| peek(block, 0, usable)), [0xff, 0, 0xff].map(|byte| vec![byte; usable]));
        blocks.into_iter().for_each(|block| heap.kfree(block));
    }
}

fn bulk_requests_give_distinct_objects<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = heap.cache("bulk", 72);
    for count in [0, 1, 16, 16, 121, 1000, 3] {
        let mut objects = vec![NonNull::dangling(); count];
        cache.alloc_bulk(KERNEL, &mut objects).unwrap();
        assert_disjoint(&objects, 72);
        assert_eq!(cache.census().unwrap().live, count);
        // SAFETY: they have just been allocated.
        unsafe { cache.free_bulk(&objects) };
        assert_eq!(cache.census().unwrap().live, 0);
    }
}

fn the_same_workload_levels_off<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = heap.cache("again", 300);
    let peaks: Vec<_> = (0..100)
        .map(|round| {
            let objects = on(round % 4, || cache.take(2000));
            let peak = heap.pages();
            on((round + 1) % 4, || cache.give(objects));
            peak
        })
        .collect();
    assert!(peaks[50..].iter().max() <= peaks[..50].iter().max(), "{peaks:?}");
}

fn waiting_is_refused_in_a_handler<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = heap.cache("irq", 64);
    in_handler(|| {
        assert_eq!((cache.shrink(), heap.shrink()), (Err(Error::MayNotWait), Err(Error::MayNotWait)));
        assert_eq!(heap.validate(), Err(Error::MayNotWait));
        cache.give(cache.take(500));
    });
}

fn larger_pages_work<B: Backend>() {
    fn exercise<B: Backend, const PAGE: usize>(debug: CacheFlags) {
        let heap = Plan::small(128 * MIB).and(|config| config.debug = debug).boot_with_pages::<B, PAGE>();
        for (size, constructed) in [(8, false), (16, true), (200, false), (PAGE / 4, true), (PAGE + 1, false)] {
            let spec = Spec::new("wide", size);
            let cache = heap.create(if constructed { spec.ctor(fill_ctor) } else { spec }).unwrap();
            let objects = cache.take(3 * PAGE / size + 2);
            assert_disjoint(&objects, size);
            if B::NAME == "slab" && size <= 16 && debug.is_empty() {
                assert!(cache.figure("num") > 255);
                assert_eq!(cache.figure("freelist_size"), 2 * cache.figure("num"));
            }
            cache.give(objects.iter().copied().step_by(2));
            assert_eq!((cache.shrink(), heap.validate()), (Ok(()), Ok(0)));
            cache.give(objects.into_iter().skip(1).step_by(2));
            heap.kfree(heap.kzalloc(size * 5, KERNEL).unwrap());
        }
    }
    exercise::<B, 16384>(CacheFlags::empty());
    exercise::<B, 65536>(CacheFlags::empty());
    exercise::<B, 65536>(CacheFlags::RED_ZONE);
}

fn more_cpus_than_the_static_area_holds_work<B: Backend>() {
    let heap = Plan { cpus: vec![0; 300], ..Plan::default() }.boot::<B>();
    let cache = heap.cache("many", 64);
    let objects = on(299, || cache.take(100));
    on(150, || cache.give(objects));
    assert_eq!(cache.census().unwrap().live, 0);
}

fn compatible_caches_merge_and_outlive_each_other<B: Backend>() {
    let heap = Plan::merging().boot::<B>();
    let [a, b, c] = [("a", 97), ("b", 104), ("c", 100)].map(|(name, size)| heap.cache(name, size));
    let shown = words(c.show());
    assert_eq!(["name", "aliases", "refcount", "object_size"].map(|key| &*shown[key]), ["a", "b,c", "3", "104"]);
    assert_eq!(heap.create(Spec::new("b", 8)).err(), Some(Error::DuplicateName));
    let objects = c.take(10);
    a.destroy().unwrap();
    assert!(heap.find("a").is_none());
    assert_eq!(&*heap.find("c").unwrap().name(), "b");
    b.destroy().unwrap();
    assert_eq!((&*words(c.show())["name"], c.figure("refcount")), ("c", 1));
    c.give(objects);
}

fn caches_that_differ_do_not_merge<B: Backend>() {
    let heap = Plan { dma: 8 * MIB, ..Plan::merging() }.boot::<B>();
    let (first, like) = (heap.cache("first", 104), Spec::new("other", 104));
    let flagged =
        [CacheFlags::DMA, CacheFlags::RECLAIM_ACCOUNT, CacheFlags::ACCOUNT, CacheFlags::NO_MERGE, CacheFlags::POISON];
    let others =
        [like.ctor(fill_ctor), like.usercopy(0, 8), like.align(16), Spec::new("other", 96), Spec::new("other", 105)];
    for spec in others.into_iter().chain(flagged.map(|flag| like.flags(flag))).chain([Spec::new("other", 128)]) {
        assert_eq!((heap.create(spec).unwrap().figure("refcount"), first.figure("refcount")), (1, 1), "{spec:?}");
    }
    let unmerged = Plan::default().boot::<B>();
    assert_eq!(
        ["a", "b"].map(|name| unmerged.cache(name, 104)).each_ref().map(|cache| cache.figure("refcount")),
        [1, 1]
    );
}

#[test]
fn an_alias_may_use_the_padding_of_an_older_cache() {
    let heap = Plan::merging().boot::<Slub>();
    let [older, alias] =
        [("older", 40), ("alias", 64)].map(|(name, size)| heap.create(Spec::new(name, size).align(64)));
    assert_eq!((alias.unwrap().info().refcount, older.unwrap().object_size()), (2, 64));
}

#[test]
fn a_destroyed_cache_that_is_still_borrowed_does_not_stand_in_the_way_of_a_merge() {
    let heap = Plan::merging().boot::<Slab>();
    let (_older, aligned) = (heap.cache("older", 64), heap.create(Spec::new("aligned", 64).align(64)).unwrap());
    let _borrowed = heap.find("aligned");
    aligned.destroy().unwrap();
    assert_eq!(heap.cache("alias", 64).info().name, "older");
}

on_all!(a_cache_that_comes_back_does_not_take_anothers_name, only_checked_caches_have_their_pointers_checked);

fn a_cache_that_comes_back_does_not_take_anothers_name<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let first = heap.cache("x", 64);
    let borrowed = heap.find("x").unwrap();
    first.destroy().unwrap();
    let _second = heap.cache("x", 128);
    let object = borrowed.take(1);
    drop(borrowed);
    heap.bug(BugKind::ObjectsRemaining);
    assert_eq!(heap.find("x").unwrap().object_size(), 128);
    heap.find("x~2").unwrap().give(object);
}

fn only_checked_caches_have_their_pointers_checked<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let _checked = heap.create(Spec::new("checked", 64).flags(CacheFlags::RED_ZONE)).unwrap();
    let blocks = [64, 5 * MIB].map(|size| heap.kmalloc(size, KERNEL).unwrap());
    let before = PROBES.get();
    blocks.into_iter().for_each(|block| heap.kfree(block));
    assert_eq!(PROBES.get(), before);
}

#[test]
fn a_cache_that_is_made_while_the_heap_comes_to_full_speed_gets_there_too() {
    // `init_late` runs before each masked section of `create` in turn.
    for turn in 0.. {
        let heap = Plan::small(8 * MIB).build::<Slab, 4096>();
        heap.start().unwrap();
        let (late, mut sections) = (heap.heap, 0);
        let other_cpu = move || {
            if sections == turn {
                on(1, || outside_handler(|| late.init_late().unwrap()));
            }
            sections += 1;
        };
        let cache = with_interrupts(other_cpu, || heap.cache("raced", 64));
        if heap.state() != SlabState::Full {
            assert!(turn > 4);
            break;
        }
        assert_eq!(cache.info().policy.limit, Some(120), "at section {turn}");
    }
}

fn statistics_add_up_across_cpus<B: Backend>() {
    let heap = Plan::with(|config| config.statistics = true).boot::<B>();
    let cache = heap.cache("counted", 64);
    let (mut live, mut dice) = (Vec::new(), random(3));
    let (mut allocations, mut most) = (0, 0);
    for _ in 0..5000 {
        if live.is_empty() || dice(100) < 52 {
            live.extend(on(dice(3), || cache.take(1)));
            allocations += 1;
            most = most.max(live.len());
        } else {
            let object = live.swap_remove(dice(live.len()));
            on(dice(3), || cache.give(vec![object]));
        }
    }
    let s = cache.info().statistics.unwrap();
    assert_eq!((s.allochit + s.allocmiss, s.freehit + s.freemiss), (allocations, allocations - live.len()));
    assert!(s.num_active >= live.len() && s.high_mark >= most.max(s.num_active));
    if B::NAME == "slub" {
        assert_eq!((s.num_allocations, s.num_active, s.high_mark), (allocations, live.len(), most));
    }
    cache.give(live);
    cache.shrink().unwrap();
    assert_eq!(cache.info().statistics.unwrap().num_active, 0);
}
