//! What the transcripts do not show of SLUB with sheaves.

use std::sync::atomic::Ordering::Relaxed;

use flagstone_slab::*;

use crate::machine::*;

fn policy(change: impl FnOnce(&mut Policy)) -> Policy {
    let mut policy = Policy::default();
    change(&mut policy);
    policy
}

#[test]
fn kmalloc_has_its_sheaves_before_the_late_start_and_some_caches_get_none() {
    let heap = Plan::default().build::<Sheaves, 4096>();
    heap.start().unwrap();
    let block = heap.kmalloc(64, KERNEL).unwrap();
    let steps = on(3, || heap.explain(|| heap.kfree(block)));
    assert!(steps.contains("cpu3 main sheaf") && !steps.contains("asked kmalloc"), "{steps}");
    let _checked = heap.create(Spec::new("checked", 64).flags(CacheFlags::RED_ZONE).sheaf_capacity(100)).unwrap();
    let capacity = |name| heap.find(name).unwrap().figure("sheaf_capacity");
    assert_eq!(["kmalloc-64", "kmem_cache", "kmem_cache_node", "checked"].map(capacity), [60, 0, 0, 0]);
}

#[test]
fn each_cpu_has_a_main_sheaf_for_as_long_as_the_cache_lives() {
    let heap = Plan::default().boot::<Sheaves>();
    let class = heap.find(&format!("kmalloc-{}", 64 * size_of::<usize>())).unwrap();
    let before = class.census().unwrap().live;
    let sheaves = || class.census().unwrap().live - before;
    let cache = heap.cache("mains", 64);
    assert_eq!(sheaves(), 4);
    cache.give(cache.take(1000));
    assert!(sheaves() > 4);
    cache.shrink().unwrap();
    assert_eq!((sheaves(), cache.info().slabs), (4, 0));
    cache.destroy().unwrap();
    assert_eq!(sheaves(), 0);
}

#[test]
fn a_creator_can_ask_for_a_larger_sheaf() {
    let heap = Plan::default().boot::<Sheaves>();
    let asking = |name, objects| heap.create(Spec::new(name, 256).sheaf_capacity(objects));
    let caches = [asking("plain", 0), asking("fewer", 5), asking("more", 100)].map(Result::unwrap);
    assert_eq!(caches.each_ref().map(|cache| cache.figure("sheaf_capacity")), [28, 28, 100]);
    let object = caches[2].take(1);
    assert_eq!(words(caches[2].show())["avail"], "99,0,0,0");
    caches[2].give(object);
    assert!(matches!(asking("vast", 4097), Err(Error::BadTunables(_))));
}

#[test]
fn a_free_needs_no_memory_for_a_sheaf() {
    let heap = Plan::small(4 * MIB).boot::<Sheaves>();
    let cache = heap.cache("plenty", 64);
    let mut objects = cache.take(3000);
    heap.platform().fail_from.store(0, Relaxed);
    let sheaves = heap.find(&format!("kmalloc-{}", 64 * size_of::<usize>())).unwrap();
    let ballast = sheaves.exhaust(AllocFlags::NOWAIT);
    // One CPU has a spare sheaf, and the other has only its main one.
    let steps = heap.explain(|| (0..2).for_each(|cpu| on(cpu, || cache.give(objects.drain(..1500)))));
    assert!(steps.contains("no memory for a sheaf; emptied cpu0 main sheaf"), "{steps}");
    assert_eq!((cache.census().unwrap().live, heap.validate()), (0, Ok(0)));
    sheaves.give(ballast);
}

#[test]
fn an_object_of_the_reserve_passes_by_a_sheaf_that_has_room() {
    let heap = Plan::small(4 * MIB).boot::<Sheaves>();
    heap.buddy().set_reserve(32);
    let cache = heap.cache("scarce", 1024);
    let mut objects = cache.exhaust(AllocFlags::NOWAIT);
    let reserved = cache.alloc(AllocFlags::MEMALLOC).unwrap();
    cache.give([objects.pop().unwrap(), reserved]);
    assert_eq!(words(cache.show())["avail"], "1,0,0,0");
    cache.give(objects);
}

#[test]
fn whatis_and_map_name_the_spare_and_the_barn() {
    let heap = Plan::default().boot::<Sheaves>();
    let cache = heap.cache("large", 4096);
    let objects = cache.take(12);
    on(1, || cache.give(objects.clone()));
    let places = [0, 4, 8].map(|n| heap.whatis(objects[n].addr().get()).unwrap().place.unwrap());
    assert_eq!(places, [Place::Spare { cpu: 1 }, Place::Barn { node: 0 }, Place::Cpu { cpu: 1, depth: 3 }]);
    let map = cache.map().unwrap().to_string();
    for stock in ["cpu1 main sheaf      oooo 4", "cpu1 spare sheaf     oooo 4", "node 0 barn          oooo 4"] {
        assert!(map.contains(stock), "{map}");
    }
}

#[test]
fn the_capacity_can_be_changed_while_objects_are_parked() {
    let heap = Plan::default().boot::<Sheaves>();
    let cache = heap.cache("tuned", 64);
    for (capacity, avail) in [(7, 6), (0, 0), (200, 199)] {
        cache.give(cache.take(500));
        cache.set_policy(policy(|policy| policy.sheaf_capacity = Some(capacity))).unwrap();
        assert_eq!(cache.census().unwrap().parked_bytes, 0);
        let object = cache.take(1);
        assert_eq!(words(cache.show())["avail"], format!("{avail},0,0,0"));
        cache.give(object);
    }
    let bad = policy(|policy| (policy.min_partial, policy.remote_node_defrag_ratio) = (Some(1), Some(101)));
    assert!(matches!(cache.set_policy(bad), Err(Error::BadTunables(_))));
    assert_eq!(cache.figure("min_partial"), 5);
}

#[test]
fn a_node_with_many_partial_slabs_feeds_another_as_often_as_the_ratio_says() {
    for (ratio, node) in [(100, 0), (0, 1)] {
        let heap = Plan::two_nodes(16 * MIB).boot::<Sheaves>();
        let cache = heap.cache("crossing", 128);
        cache.set_policy(policy(|policy| policy.remote_node_defrag_ratio = Some(ratio))).unwrap();
        let far = cache.take(2000);
        on(2, || cache.give(far.iter().copied().step_by(2)));
        let any = on(2, || cache.alloc(KERNEL)).unwrap();
        let named = on(2, || cache.alloc_node(KERNEL, 1)).unwrap();
        assert_eq!([any, named].map(|object| heap.frame(object).node()), [node, 1]);
        cache.give(far.into_iter().skip(1).step_by(2).chain([any, named]));
    }
}
