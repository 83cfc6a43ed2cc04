//! What is SLUB's alone.

use flagstone_slab::*;

use crate::machine::*;

#[test]
fn a_free_into_a_full_slab_gives_it_to_the_freeing_cpu() {
    let heap = Plan::default().boot::<Slub>();
    let cache = heap.cache("full", 64);
    let objects = cache.take(64 * 10 + 1);
    let one_each: Vec<_> = objects.iter().copied().step_by(64).take(5).collect();
    let partial = || (words(cache.show())["frozen_partial"].clone(), cache.figure("nr_partial"));
    assert_eq!(cache.figure("cpu_partial_slabs"), 4);
    on(1, || cache.give(one_each[..4].iter().copied()));
    assert_eq!(partial(), ("0,4,0,0".into(), 0));
    on(1, || cache.give([one_each[4]]));
    assert_eq!(partial(), ("0,1,0,0".into(), 4));

    let mut again = on(1, || cache.take(5));
    again.sort();
    assert_eq!((again, cache.info().slabs), (one_each, 11));
    cache.give(objects);
}

#[test]
fn a_remote_free_takes_no_lock_unless_the_slab_changes_list() {
    let heap = Plan::default().boot::<Slub>();
    let cache = heap.cache("remote", 64);
    let objects = cache.take(3);
    let free = |n: usize| on(1, || heap.explain(|| cache.give([objects[n]])));
    assert!(free(0).contains("compare-and-swap"));
    cache.shrink().unwrap();
    assert!(free(1).contains("compare-and-swap"));
    assert!(free(2).contains("under the node's lock"));
}

#[test]
fn a_node_keeps_min_partial_empty_slabs() {
    let heap = Plan::default().boot::<Slub>();
    let cache = heap.cache("kept", 64);
    cache.give(cache.take(64 * 50));
    assert_eq!(cache.figure("nr_partial"), cache.figure("min_partial"));
    assert!(cache.figure("nr_slabs") <= 1 + 4 + 5);
}

#[test]
fn fragmented_memory_gives_slabs_of_the_minimum_order() {
    let heap = Plan::small(4 * MIB).boot::<Slub>();
    let cache = heap.cache("wide", 1024);
    let request = flagstone_buddy::Request::default();
    let pages: Vec<_> = std::iter::from_fn(|| heap.buddy().alloc(0, request).ok()).collect();
    let free = |odd| {
        for page in pages.iter().filter(|page| page.frame() % 2 == odd) {
            // SAFETY: each page is freed once.
            unsafe { heap.buddy().free(page, None) }.unwrap();
        }
    };
    free(0);
    let objects = cache.take(9);
    assert_eq!(["order", "nr_slabs", "total_objects"].map(|key| cache.figure(key)), [2, 3, 12]);
    assert_eq!(cache.info().pages, 3);
    free(1);
    cache.give(objects);
}

#[test]
fn the_three_parameters_steer_the_order() {
    let order = |size, change: fn(&mut Config)| Plan::with(change).boot::<Slub>().cache("order", size).figure("order");
    assert_eq!(order(1024, |config| config.slub_max_order = 0), 0);
    assert_eq!(order(9000, |config| config.slub_max_order = 0), 2);
    assert_eq!(order(64, |config| config.slub_min_order = 2), 2);
    assert_eq!(order(64, |config| config.slub_min_objects = 500), 3);
    // No slab may hold more than 32,767 objects.
    assert_eq!(order(8, |config| (config.slub_min_order, config.slub_max_order) = (7, 200)), 5);
}

#[test]
fn a_slab_of_the_preferred_order_on_any_node_comes_before_a_smaller_one() {
    let heap = Plan::two_nodes(4 * MIB).boot::<Slub>();
    let cache = heap.cache("wide", 1024);
    let pages = heap.cache("pages", 4096);
    let mut kept: Vec<_> = std::iter::from_fn(|| pages.alloc_node(KERNEL | AllocFlags::THISNODE, 0).ok()).collect();
    // Node 0 gets one page back.
    let small = kept.iter().position(|object| heap.whatis(object.addr().get()).unwrap().slab.len() == 4096).unwrap();
    pages.give([kept.remove(small)]);
    pages.shrink().unwrap();
    let objects = [KERNEL, KERNEL | AllocFlags::THISNODE].map(|flags| cache.alloc(flags).unwrap());
    let slabs = objects.map(|object| heap.whatis(object.addr().get()).unwrap());
    assert_eq!(slabs.map(|found| (found.node, found.slab.len())), [(1, 4 * 4096), (0, 4096)]);
    cache.give(objects);
    pages.give(kept);
}

#[test]
fn requests_for_a_node_without_memory_share_their_slabs() {
    let heap = Plan { late_nodes: vec![1], ..Plan::two_nodes(16 * MIB) }.boot::<Slub>();
    let cache = heap.cache("elsewhere", 64);
    let objects: Vec<_> = (0..128).map(|_| cache.alloc_node(KERNEL, 1).unwrap()).collect();
    assert_eq!(cache.info().slabs, 2);
    cache.give(objects);
    heap.buddy().release(4096..8192).unwrap();
}

#[test]
fn a_node_with_many_partial_slabs_feeds_another_as_often_as_the_ratio_says() {
    for flags in [CacheFlags::empty(), CacheFlags::RED_ZONE] {
        for (ratio, node) in [(100, 0), (0, 1)] {
            let heap = Plan::two_nodes(16 * MIB).boot::<Slub>();
            let cache = heap.create(Spec::new("crossing", 128).flags(flags)).unwrap();
            let mut policy = Policy::default();
            policy.remote_node_defrag_ratio = Some(ratio);
            cache.set_policy(policy).unwrap();
            assert_eq!(cache.figure("remote_node_defrag_ratio"), ratio);
            let far = cache.take(2000);
            cache.give(far.iter().copied().step_by(2));
            let any = on(2, || cache.alloc(KERNEL)).unwrap();
            let named = on(2, || cache.alloc_node(KERNEL, 1)).unwrap();
            assert_eq!([any, named].map(|object| heap.frame(object).node()), [node, 1]);
            cache.give(far.into_iter().skip(1).step_by(2).chain([any, named]));
        }
    }
}
