//! Machines with several nodes.

use std::alloc::Layout;

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    memory_is_local_then_nearest,
    a_named_node_is_honoured,
    nodes_may_lack_memory_or_cpus,
    a_heap_comes_apart_from_any_node,
);

// On SLUB they do: a CPU takes over any full slab that it frees to. SLOB takes the first page that fits, on any node.
on!([slab: Slab, sheaves: Sheaves, tuned: Tuned] remote_frees_never_come_back_as_local_objects);

fn memory_is_local_then_nearest<B: Backend>() {
    let heap = Plan { cpus: vec![0, 1, 2, 3], nodes: vec![4 * MIB; 4], ..Plan::default() }
        .and(|config| config.slub_max_order = 0)
        .boot::<B>();
    // With slabs of one page, SLUB has no smaller ones to come back for.
    let cache = heap.cache("spread", 4096);
    let objects = on(2, || cache.exhaust(AllocFlags::NOWAIT));
    let mut order: Vec<_> = objects.iter().map(|&object| heap.frame(object).node()).collect();
    order.dedup();
    assert_eq!(order, [2, 3, 1, 0]);
    cache.give(objects);
}

fn a_named_node_is_honoured<B: Backend>() {
    let heap = Plan::two_nodes(8 * MIB).boot::<B>();
    let (cache, only) = (heap.cache("placed", 512), KERNEL | AllocFlags::THISNODE);
    for size in [100, 100_000] {
        let block = heap.kmalloc_node(Layout::array::<u8>(size).unwrap(), KERNEL, 1).unwrap();
        assert_eq!((heap.frame(block).node(), heap.whatis(block.addr().get()).unwrap().node), (1, 1));
        heap.kfree(block);
    }
    let mut objects: Vec<_> = std::iter::from_fn(|| cache.alloc_node(only, 1).ok()).collect();
    assert!(objects.len() > 15_000 && objects.iter().all(|&object| heap.frame(object).node() == 1));
    assert_eq!(on(2, || cache.alloc(only)), Err(AllocError::OutOfMemory));
    objects.push(cache.alloc_node(KERNEL, 1).unwrap());
    assert_eq!(heap.frame(objects[objects.len() - 1]).node(), 0);
    assert_eq!(cache.alloc_node(KERNEL, 2), Err(AllocError::BadNode));
    cache.give(objects);
}

fn remote_frees_never_come_back_as_local_objects<B: Backend>() {
    for alien_arrays in [true, false] {
        let heap = Plan::two_nodes(16 * MIB).and(|config| config.alien_arrays = alien_arrays).boot::<B>();
        let cache = heap.cache("crossing", 128);
        if B::NAME == "sheaves" {
            let mut stay_home = Policy::default();
            stay_home.remote_node_defrag_ratio = Some(0);
            cache.set_policy(stay_home).unwrap();
        }
        let far = cache.take(2000);
        on(2, || cache.give(far.iter().copied().step_by(2)));
        let near = on(2, || cache.take(3000));
        assert!(near.iter().all(|&object| heap.frame(object).node() == 1));
        assert_eq!(heap.validate(), Ok(0));
        cache.give(far.into_iter().skip(1).step_by(2).chain(near));
    }
}

fn nodes_may_lack_memory_or_cpus<B: Backend>() {
    let heap = Plan { cpus: vec![0, 0, 1, 1], nodes: vec![0, 8 * MIB, 0, 8 * MIB], ..Plan::default() }.boot::<B>();
    let cache = heap.cache("odd", 64);
    let objects =
        [cache.alloc(KERNEL), cache.alloc_node(KERNEL, 0), cache.alloc_node(KERNEL, 2), cache.alloc_node(KERNEL, 3)];
    // SLAB uses the slab that node 1 has, before it makes one on the node that is next in line.
    let for_node_2 = if B::NAME == "slab" { 1 } else { 3 };
    assert_eq!(objects.map(|object| heap.frame(object.unwrap()).node()), [1, 1, for_node_2, 3]);
    assert_eq!(cache.alloc_node(KERNEL | AllocFlags::THISNODE, 0), Err(AllocError::OutOfMemory));
    cache.give(objects.into_iter().flatten());
}

fn a_heap_comes_apart_from_any_node<B: Backend>() {
    for (nodes, node) in (2..=8).flat_map(|nodes| [(nodes, 0), (nodes, nodes - 1)]) {
        let heap = Plan { cpus: vec![node, 1], nodes: vec![4 * MIB; nodes], ..Plan::default() }.boot::<B>();
        // SAFETY: nothing else uses the heap.
        assert_eq!(unsafe { heap.teardown() }, 0, "{nodes} nodes, from node {node}");
    }
}

#[test]
fn a_descriptor_has_a_link_for_each_node_and_no_more() {
    let size = |nodes| {
        let heap = Plan { nodes: vec![4 * MIB; nodes], ..Plan::default() }.boot::<Slab>();
        heap.find("kmem_cache").unwrap().object_size()
    };
    assert_eq!(size(8) - size(1), 7 * size_of::<usize>());
}

on_all!(a_node_that_gets_its_memory_late_serves_requests_for_it);

fn a_node_that_gets_its_memory_late_serves_requests_for_it<B: Backend>() {
    let heap = Plan { late_nodes: vec![1], ..Plan::two_nodes(16 * MIB) }.boot::<B>();
    let node_given = || {
        let block = heap.kmalloc_node(std::alloc::Layout::new::<[u64; 8]>(), KERNEL, 1).unwrap();
        let node = heap.whatis(block.addr().get()).unwrap().node;
        heap.kfree(block);
        node
    };
    assert_eq!(node_given(), 0);
    heap.buddy().release(4096..8192).unwrap();
    assert_eq!(node_given(), 1);
}
