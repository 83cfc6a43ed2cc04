//! What is SLOB's alone.

use std::alloc::Layout;
use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;
use crate::transcripts::play;

#[test]
fn slob_answers_as_linux_does() {
    let plan = Plan { dma: 32 * MIB, ..Plan::default() };
    assert_eq!(play::<Slob>(include_str!("recorded/slob-steps.txt"), plan), 2951);
}

#[test]
fn the_first_page_that_fits_may_be_on_any_node_unless_one_is_named() {
    // Tracing turns the fast path off, so that the search is tried too.
    for tracing in [false, true] {
        let heap = Plan::two_nodes(8 * MIB).boot::<Slob>();
        heap.set_tracing(tracing);
        let cache = heap.cache("placed", 1024);
        // The cache's descriptor may have begun a page, so go on to a new one.
        let mut earlier = cache.take(1);
        while !earlier.last().unwrap().addr().get().is_multiple_of(4096) {
            earlier.extend(cache.take(1));
        }
        let mut objects = earlier.split_off(earlier.len() - 1);
        // CPU 2 is on node 1. It fills node 0's page before it takes one of its own node's.
        objects.extend(on(2, || cache.take(4)));
        objects.extend(cache.take(1));
        objects.push(cache.alloc_node(KERNEL, 0).unwrap());
        objects.push(on(2, || cache.alloc(KERNEL | AllocFlags::THISNODE)).unwrap());
        let nodes: Vec<_> = objects.iter().map(|&object| heap.frame(object).node()).collect();
        assert_eq!(nodes, [0, 0, 0, 0, 1, 1, 0, 1]);
        cache.give(objects.into_iter().chain(earlier));
    }
}

#[test]
fn a_page_with_only_scraps_free_is_not_full() {
    for (size, large_and_full) in [(2046, [1, 0]), (2047, [0, 1])] {
        let heap = Plan::default().boot::<Slob>();
        let cache = heap.cache("halves", size);
        let halves = cache.take(2);
        assert_eq!(["pages_large", "pages_full"].map(|key| cache.figure(key)), large_and_full);
        cache.give(halves);
    }
}

#[test]
fn the_smallest_objects_are_zeroed_and_charged_one_by_one() {
    static PAYER: Group = Group::new(usize::MAX);
    let heap = Plan::with(|config| config.init_on_free = true).boot::<Slob>();
    let cache = heap.cache("tiny", 1);
    let row = cache.take(64);
    row.iter().for_each(|&object| poke(object, 0, 0x41, 1));
    cache.give(row.iter().copied().step_by(2));
    GROUP.set(Some(&PAYER));
    let charged: Vec<_> = (0..32).map(|_| cache.zalloc(KERNEL | AllocFlags::ACCOUNT).unwrap()).collect();
    GROUP.set(None);
    assert_eq!((charged[0], row[1]), (row[0], shifted(row[0], 8)));
    assert_eq!(row.iter().flat_map(|&object| peek(object, 0, 1)).collect::<Vec<_>>(), [0, 0x41].repeat(32));
    cache.give(row.into_iter().skip(1).step_by(2));
    assert_eq!((PAYER.usage(), heap.validate()), (32 * 8, Ok(0)));
    cache.give(charged);
    assert_eq!(PAYER.usage(), 0);
}

#[test]
fn caches_share_pages_by_first_fit_and_empty_pages_go_at_once() {
    let heap = Plan::default().boot::<Slob>();
    let (a, b) = (heap.cache("a", 32), heap.cache("b", 24));
    let before = heap.pages();
    let row = a.take(3);
    a.give([row[1]]);
    let (filling, after) = (b.take(1), b.take(1));
    assert_eq!((filling[0], after[0]), (row[1], shifted(row[2], 32)));
    assert_eq!([&a, &b].map(|cache| cache.info().active_objects), [2, 2]);
    a.give([row[2], row[0]]);
    b.give(after);
    assert_eq!(heap.pages(), before + 1);
    b.give(filling);
    assert_eq!(heap.pages(), before);
}

#[test]
fn free_neighbours_join_into_one_block() {
    let heap = Plan::default().boot::<Slob>();
    let (small, larger) = (heap.cache("small", 64), heap.cache("larger", 192));
    let row = small.take(5);
    small.give([row[1], row[3]]);
    assert!(heap.explain(|| small.give([row[2]])).starts_with("joined 2 free neighbours"));
    assert_eq!(larger.take(1), [row[1]]);
    larger.give([row[1]]);
    small.give([row[0], row[4]]);
}

#[test]
fn the_three_sizes_of_request_keep_to_their_own_pages() {
    let heap = Plan::default().boot::<Slob>();
    let caches = [248, 256, 1016, 1024].map(|size| heap.cache(&format!("of-{size}"), size));
    let objects = caches.each_ref().map(|cache| cache.take(1)[0]);
    let [small, medium, medium_too, large] = objects.map(|object| heap.frame(object).frame());
    assert!(small != medium && small != large && medium_too != large);
    assert_eq!(["pages_small", "pages_large"].map(|key| caches[0].figure(key)), [1, 1]);
    caches.iter().zip(objects).for_each(|(cache, object)| cache.give([object]));
}

#[test]
fn the_list_turns_to_the_last_page_that_fitted() {
    let heap = Plan::default().boot::<Slob>();
    let (small, larger) = (heap.cache("small", 64), heap.cache("larger", 128));
    let mut row = small.take(128);
    let (wide, narrow) = (row[0], row[64]);
    small.give([row.remove(64), row.remove(2), row.remove(1), row.remove(0)].into_iter().skip(1).chain([narrow]));
    assert_eq!(larger.take(1), [wide]);
    row.extend(small.take(1));
    assert_eq!(row.last(), Some(&shifted(wide, 128)));
    larger.give([wide]);
    small.give(row);
}

#[test]
fn the_constructor_runs_at_every_allocation() {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let heap = Plan::default().boot::<Slob>();
    let cache = heap.create(Spec::new("each", 200).ctor(|_| _ = CALLS.fetch_add(1, Relaxed))).unwrap();
    (0..50).for_each(|_| cache.give(cache.take(5)));
    assert_eq!(CALLS.load(Relaxed), 250);
}

#[test]
fn what_slob_lacks_is_said() {
    let heap = Plan::default().boot::<Slob>();
    let tuned = heap.cache("a", 8).set_policy(Policy::arrays(2, 1, 0));
    assert_eq!(tuned.unwrap_err().to_string(), "SLOB has no limit");
    assert_eq!(heap.reap(Duration::ZERO), Err(Error::Unsupported("SLOB", "reaper")));
    assert_eq!(
        heap.create(Spec::new("a", 8).flags(CacheFlags::POISON)).err(),
        Some(Error::Unsupported("SLOB", "poisoning"))
    );
}

#[test]
fn slob_holds_the_fewest_pages_after_boot() {
    let slob = Plan::default().boot::<Slob>().pages();
    assert!(slob < Plan::default().boot::<Slub>().pages() && slob < Plan::default().boot::<Slab>().pages());
}

#[test]
fn alignment_above_a_page_is_of_the_address_not_of_the_offset() {
    let heap = Plan::default().boot::<Slob>();
    let (small, aligned) = (heap.cache("small", 64), heap.create(Spec::new("aligned", 64).align(8192)).unwrap());
    let (holes, rest): (Vec<_>, Vec<_>) =
        small.take(64 * 4).into_iter().partition(|object| object.addr().get() % 4096 == 0);
    small.give(holes);
    let objects = aligned.take(4);
    assert!(objects.iter().all(|object| object.addr().get() % 8192 == 0));
    aligned.give(objects);
    small.give(rest);
}

/// What the model is asked for.
#[derive(Clone, Copy)]
struct Ask {
    /// With the header.
    size: usize,
    header: usize,
    align: usize,
}

impl Ask {
    fn kmalloc(size: usize) -> Self {
        Self { size: 8 + size, header: 8, align: if size.is_power_of_two() { size.max(8) } else { 8 } }
    }

    fn object(size: usize) -> Self {
        Self { size: size.next_multiple_of(2), header: 0, align: 8 }
    }

    fn list(self) -> usize {
        [256, 1024].partition_point(|&limit| limit <= self.size)
    }

    fn block_at(self, object: usize) -> Range<usize> {
        object - self.header..object - self.header + self.size.next_multiple_of(2)
    }

    fn block_in(self, hole: &Range<usize>) -> Option<Range<usize>> {
        let block = self.block_at((hole.start + self.header).next_multiple_of(self.align));
        (block.end <= hole.end).then_some(block)
    }
}

/// Linux's rules with no short cuts: it looks at every page of a list and at every hole of a page, and
/// a scrap of 2 bytes is a hole like any other.
#[derive(Default)]
struct PlainSearch<const PAGE: usize> {
    lists: [VecDeque<usize>; 3],
    /// Each page's free bytes, in address order.
    holes: HashMap<usize, Vec<Range<usize>>>,
}

impl<const PAGE: usize> PlainSearch<PAGE> {
    /// Where an object is put, if `new_page` is taken when one is needed.
    fn alloc(&mut self, ask: Ask, new_page: usize) -> usize {
        let list = &mut self.lists[ask.list()];
        let fits = |page: &usize| self.holes[page].iter().any(|hole| ask.block_in(hole).is_some());
        let skipped = list.iter().position(fits).unwrap_or_else(|| {
            let whole = new_page..new_page + PAGE;
            assert_eq!(self.holes.insert(new_page, vec![whole]), None, "a page with no room was used");
            list.push_front(new_page);
            0
        });
        let holes = self.holes.get_mut(&list[skipped]).unwrap();
        let (n, block) = holes.iter().enumerate().find_map(|(n, hole)| Some((n, ask.block_in(hole)?))).unwrap();
        let left = [holes[n].start..block.start, block.end..holes[n].end];
        holes.splice(n..=n, left.into_iter().filter(|hole| !hole.is_empty()));
        if holes.is_empty() {
            list.remove(skipped);
        } else {
            list.rotate_left(skipped);
        }
        block.start + ask.header
    }

    fn free(&mut self, ask: Ask, object: usize) {
        let page = object / PAGE * PAGE;
        let holes = self.holes.get_mut(&page).unwrap();
        if holes.is_empty() {
            self.lists[ask.list()].push_front(page);
        }
        holes.push(ask.block_at(object));
        holes.sort_by_key(|hole| hole.start);
        holes.dedup_by(|next, hole| (hole.end == next.start).then(|| hole.end = next.end).is_some());
        if holes[0].len() == PAGE {
            self.holes.remove(&page);
            self.lists.iter_mut().for_each(|list| list.retain(|&other| other != page));
        }
    }
}

/// Mixes kmalloc with some caches, in the DMA zone since its lists begin empty.
fn agrees_with_a_plain_search<const PAGE: usize>(statistics: bool, steps: usize) {
    let plan = Plan { dma: 32 * MIB, ..Plan::with(|config| config.statistics = statistics) };
    let heap = plan.boot_with_pages::<Slob, PAGE>();
    let caches = [1, 61, 64, 255, 512, 1022, 1023, PAGE / 2, PAGE - 2]
        .map(|size| heap.create(Spec::new(&format!("of-{size}"), size).flags(CacheFlags::DMA)).unwrap());
    let (mut plain, mut live, mut below) = (PlainSearch::<PAGE>::default(), Vec::new(), random(steps as u64));
    let at_boot = heap.pages();
    for step in 0..steps {
        // The heap grows and shrinks by turns.
        if live.is_empty() || below(100) < [80, 35][step / 1000 % 2] {
            let cache = caches.get(below(2 * caches.len()));
            let size = if below(3) == 0 { 1 << below(12) } else { [24, 120, 240, 600, 1010][below(5)] + below(9) };
            let (ask, object) = match cache {
                Some(cache) => (Ask::object(cache.object_size()), cache.take(1)[0]),
                None => (Ask::kmalloc(size), heap.kmalloc(size, KERNEL | AllocFlags::DMA).unwrap()),
            };
            assert_eq!(object.addr().get(), plain.alloc(ask, object.addr().get() / PAGE * PAGE), "step {step}");
            live.push((object, ask, cache));
        } else {
            let (object, ask, cache) = live.swap_remove(below(live.len()));
            cache.map_or_else(|| heap.kfree(object), |cache| cache.give([object]));
            plain.free(ask, object.addr().get());
        }
    }
    assert_eq!((heap.pages() - at_boot, heap.validate()), (plain.holes.len(), Ok(0)));
    let free_bytes = heap.find("dma-kmalloc").unwrap().census().unwrap().free_bytes;
    assert_eq!(free_bytes, plain.holes.values().flatten().map(Range::len).sum());
    for (object, _, cache) in live {
        cache.map_or_else(|| heap.kfree(object), |cache| cache.give([object]));
    }
}

#[test]
fn every_block_is_where_a_search_of_every_page_would_put_it() {
    // Statistics take a request another way through the front end.
    agrees_with_a_plain_search::<4096>(false, 20_000);
    agrees_with_a_plain_search::<4096>(true, 10_000);
    agrees_with_a_plain_search::<16384>(false, 5000);
    agrees_with_a_plain_search::<65536>(false, 5000);
}

#[test]
fn a_layout_gets_the_alignment_that_it_asks_for_and_no_more() {
    let heap = Plan::small(MIB).boot::<Slob>();
    let layout = Layout::new::<[u64; 8]>();
    let blocks: Vec<_> = std::iter::from_fn(|| heap.kmalloc_layout(layout, AllocFlags::NOWAIT).ok()).collect();
    assert_eq!(blocks.len(), 256 * (4096 / 72));
    blocks.into_iter().for_each(|block| heap.kfree(block));
}
