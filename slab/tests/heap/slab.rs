//! What is SLAB's alone.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

fn avail(cache: &KmemCache<Machine, Slab>) -> String {
    words(cache.show())["avail"].clone()
}

#[test]
fn boot_arrays_hold_one_object_until_the_late_start() {
    let heap = Plan::default().build::<Slab, 4096>();
    heap.start().unwrap();
    let early = heap.cache("early", 64);
    let limits = || heap.caches().map(|cache| cache.figure("limit")).collect::<Vec<_>>();
    early.give(early.take(100));
    assert!(limits().iter().all(|&limit| limit == 1));
    heap.init_late().unwrap();
    assert_eq!((early.figure("limit"), heap.find("kmem_cache").unwrap().figure("limit")), (120, 54));
    assert_eq!(heap.find("kmem_cache").unwrap().census().unwrap().live, limits().len() - 1);
    assert_eq!(&*heap.caches().last().unwrap().name(), "kmem_cache");
}

#[test]
fn slabs_cycle_through_the_colours() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("coloured", 1280);
    assert_eq!(["num", "colour", "colour_off"].map(|key| cache.figure(key)), [3, 4, 64]);
    let objects = cache.take(3 * 9);
    let first = |slab: &[std::ptr::NonNull<u8>]| slab.iter().map(|object| object.addr().get() % 4096).min().unwrap();
    assert_eq!(objects.chunks(3).map(first).collect::<Vec<_>>(), [64, 128, 192, 0, 64, 128, 192, 0, 64]);
    cache.give(objects);
}

#[test]
fn constructors_run_once_when_the_slab_is_made() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.create(Spec::new("once", 200).ctor(|_| _ = CALLS.fetch_add(1, Relaxed))).unwrap();
    (0..50).for_each(|_| cache.give(cache.take(5)));
    assert_eq!(CALLS.load(Relaxed), cache.figure("num"));
}

#[test]
fn small_machines_and_slab_max_order_change_the_order() {
    let order = |plan: Plan| plan.boot::<Slab>().cache("order", 2500).figure("gfporder");
    assert_eq!([Plan::small(32 * MIB), Plan::small(36 * MIB)].map(order), [0, 1]);
    assert_eq!(order(Plan::with(|config| config.slab_max_order = Some(0))), 0);
}

#[test]
fn the_reaper_spares_what_was_touched_and_takes_a_fifth_of_the_rest() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("idle", 64);
    cache.give(cache.take(3000));
    let (mut now, parked) = (Duration::ZERO, avail(&cache).split(',').next().unwrap().parse::<usize>().unwrap());
    let mut round = || {
        now += Duration::from_secs(2);
        (0..4).for_each(|cpu| on(cpu, || heap.reap(now).unwrap()));
        (avail(&cache), cache.figure("shared_avail"))
    };
    // The shared array was never taken from, and is reaped every other round.
    assert_eq!(round(), (format!("{parked},0,0,0"), 480 - 96));
    assert_eq!(round(), (format!("{},0,0,0", parked - 24), 480 - 96));
    assert_eq!(round(), (format!("{},0,0,0", parked - 48), 480 - 192));
    cache.give(cache.take(1));
    assert_eq!(round().0, format!("{},0,0,0", parked - 48));
    (0..40).for_each(|_| _ = round());
    assert_eq!(cache.info().slabs, 0);
}

#[test]
fn the_reaper_waits_a_round_after_the_free_list_was_used() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("touched", 4096);
    cache.set_policy(Policy::arrays(4, 4, 0)).unwrap();
    cache.give(cache.take(16));
    let held = cache.take(5);
    let (limit, free) = (words(cache.show())["free_limit"].clone(), cache.figure("slabs_free"));
    assert_eq!((&*limit, free), ("21", 8));
    let after = |seconds| on(1, || heap.reap(Duration::from_secs(seconds))).map(|()| cache.figure("slabs_free"));
    assert_eq!([2, 4, 6, 10].map(after), [8, 8, 3, 0].map(Ok));
    cache.give(held);
}

#[test]
fn alien_arrays_hold_twelve_then_go_to_the_home_shared_array() {
    let heap = Plan::two_nodes(16 * MIB).and(|config| config.statistics = true).boot::<Slab>();
    let cache = heap.cache("alien", 128);
    let mut objects = cache.take(40);
    let aliens = || {
        words(cache.show().to_string().lines().find(|line| line.starts_with("node=1")).unwrap())["alien_avail"].clone()
    };
    on(2, || cache.give(objects.drain(..12)));
    assert_eq!((&*aliens(), cache.figure("shared_avail")), ("12", 0));
    on(3, || cache.give(objects.drain(..1)));
    assert_eq!((&*aliens(), cache.figure("shared_avail")), ("1", 12));
    assert_eq!(["node_frees", "node_overflow"].map(|key| cache.figure(key)), [13, 1]);
    on(2, || heap.reap(Duration::ZERO).unwrap());
    assert_eq!((&*aliens(), cache.figure("shared_avail")), ("0", 13));
    cache.give(objects);
}

#[test]
fn a_node_without_cpus_is_reaped_too() {
    let heap = Plan { nodes: vec![8 * MIB; 3], ..Plan::default() }.boot::<Slab>();
    let cache = heap.cache("far", 256);
    cache.give((0..500).map(|n| cache.alloc_node(KERNEL, 1 + n % 2).unwrap()).collect::<Vec<_>>());
    (0..100).for_each(|round| heap.reap(Duration::from_secs(2 * round)).unwrap());
    assert_eq!(cache.info().slabs, 0);
}

#[test]
fn tuning_takes_effect_and_bad_values_are_refused() {
    let heap = Plan::default().boot::<Slab>();
    let cache = heap.cache("tuned", 64);
    let objects = cache.take(100);
    for (limit, batchcount, shared) in [(0, 0, 0), (4, 0, 0), (4, 5, 0), (usize::MAX, 1, 0), (8, 4, usize::MAX)] {
        assert!(matches!(cache.set_policy(Policy::arrays(limit, batchcount, shared)), Err(Error::BadTunables(_))));
        assert_eq!(cache.info().policy, Policy::arrays(120, 60, 8));
    }
    cache.set_policy(Policy::arrays(10, 3, 2)).unwrap();
    cache.give(objects);
    assert_eq!(
        (&*avail(&cache), cache.figure("shared_avail"), cache.figure("free_limit")),
        ("10,0,0,0", 6, 5 * 3 + 64)
    );
    heap.find("kmalloc-1k").unwrap().set_policy(Policy::arrays(128, 1, 128)).unwrap();
}

#[test]
fn statistics_count_what_linux_counts() {
    let heap = Plan::with(|config| config.statistics = true).boot::<Slab>();
    let cache = heap.cache("counted", 64);
    cache.give(cache.take(130));
    let s = cache.info().statistics.unwrap();
    // Refills of 16, 48, 60, 4 and 60.
    assert_eq!(
        (s.allochit, s.allocmiss, s.num_allocations, s.num_active, s.high_mark, s.grown),
        (125, 5, 188, 188, 188, 3)
    );
    assert_eq!((s.freehit, s.freemiss), (128, 2));
    cache.shrink().unwrap();
    heap.inject(Failures::Nth(1), Some(&cache));
    cache.alloc(KERNEL).unwrap_err();
    let s = cache.info().statistics.unwrap();
    assert_eq!((s.num_active, s.high_mark, s.reaped, s.max_freeable, s.errors), (0, 188, 0, 3, 1));

    // Only what the reaper releases counts as reaped.
    cache.give(cache.take(130));
    let before = cache.info().slabs;
    (1..200).for_each(|round| heap.reap(Duration::from_secs(2 * round)).unwrap());
    assert_eq!((cache.info().statistics.unwrap().reaped, cache.info().slabs), (before, 0));
}

#[test]
fn an_off_slab_cache_grows_or_fails_cleanly_on_the_last_page() {
    let heap = Plan::small(4 * MIB).boot::<Slab>();
    let (cache, filler) = (heap.create(Spec::new("off", 512).ctor(fill_ctor)).unwrap(), heap.cache("filler", 4096));
    assert_eq!(words(cache.show())["freelist_cache"], "kmalloc-32");
    let (mut pages, lists) = (filler.exhaust(KERNEL), heap.find("kmalloc-32").unwrap().exhaust(KERNEL));
    filler.give(pages.pop());
    assert_eq!((heap.settled(), cache.alloc(KERNEL), heap.settled()), (1, Err(AllocError::OutOfMemory), 1));
    filler.give(pages.pop());
    cache.give(cache.take(1));
    filler.give(pages);
    lists.into_iter().for_each(|list| heap.kfree(list));
}

#[test]
fn with_init_on_free_no_free_object_holds_the_free_list() {
    let heap = Plan::with(|config| config.init_on_free = true).boot::<Slab>();
    let cache = heap.cache("wiped", 256);
    assert!(heap.caches().all(|cache| words(cache.show())["layout"] != "objfreelist"));
    let objects = cache.take(cache.figure("num"));
    cache.give(objects[1..].iter().copied());
    cache.shrink().unwrap();
    assert!(objects[1..].iter().all(|&object| peek(object, 0, 256) == [0; 256]));
    cache.give([objects[0]]);
}

#[test]
fn a_full_node_uses_the_slabs_of_every_other_before_it_makes_one_there() {
    let heap = Plan { nodes: vec![4 * MIB; 3], ..Plan::default() }.boot::<Slab>();
    let cache = heap.cache("far", 1024);
    let mut objects = cache.exhaust(AllocFlags::NOWAIT | AllocFlags::THISNODE);
    objects.push(cache.alloc_node(KERNEL, 2).unwrap());
    let others = cache.take(4);
    assert_eq!(others.iter().map(|&object| heap.frame(object).node()).collect::<Vec<_>>(), [2, 2, 2, 1]);
    cache.give(objects.into_iter().chain(others));
}
