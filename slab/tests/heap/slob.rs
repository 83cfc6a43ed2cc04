//! What is SLOB's alone.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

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

/// First fit with no short cuts: it looks at every page of a list, and at every hole of a page.
#[derive(Default)]
struct PlainSearch {
    lists: [VecDeque<usize>; 3],
    /// Each page's free bytes, in address order.
    holes: HashMap<usize, Vec<Range<usize>>>,
}

impl PlainSearch {
    fn bytes(size: usize) -> usize {
        (8 + size).next_multiple_of(8)
    }

    fn list(&mut self, size: usize) -> &mut VecDeque<usize> {
        &mut self.lists[[256, 1024].partition_point(|&limit| limit <= Self::bytes(size))]
    }

    /// Where kmalloc puts a block, if it takes `new_page` when it needs one.
    fn alloc(&mut self, size: usize, new_page: usize) -> usize {
        let align = if size.is_power_of_two() { size } else { 1 };
        let block_in = |hole: &Range<usize>| {
            let start = (hole.start + 8).next_multiple_of(align) - 8;
            Some(start..start + Self::bytes(size)).filter(|block| block.end <= hole.end)
        };
        let mut list = std::mem::take(self.list(size));
        match list.iter().position(|page| self.holes[page].iter().any(|hole| block_in(hole).is_some())) {
            Some(skipped) => list.rotate_left(skipped),
            None => {
                let whole = new_page..new_page + 4096;
                assert_eq!(self.holes.insert(new_page, vec![whole]), None, "a page with no room was used");
                list.push_front(new_page);
            }
        }
        let holes = self.holes.get_mut(&list[0]).unwrap();
        let (n, block) = holes.iter().enumerate().find_map(|(n, hole)| Some((n, block_in(hole)?))).unwrap();
        let left = [holes[n].start..block.start, block.end..holes[n].end];
        holes.splice(n..=n, left.into_iter().filter(|hole| !hole.is_empty()));
        if holes.is_empty() {
            list.pop_front();
        }
        *self.list(size) = list;
        block.start + 8
    }

    fn free(&mut self, address: usize, size: usize) {
        let page = address / 4096 * 4096;
        if self.holes[&page].is_empty() {
            self.list(size).push_front(page);
        }
        let holes = self.holes.get_mut(&page).unwrap();
        holes.push(address - 8..address - 8 + Self::bytes(size));
        holes.sort_by_key(|hole| hole.start);
        holes.dedup_by(|next, hole| (hole.end == next.start).then(|| hole.end = next.end).is_some());
        if holes[0].len() == 4096 {
            self.holes.remove(&page);
            self.lists.iter_mut().for_each(|list| list.retain(|&other| other != page));
        }
    }
}

#[test]
fn every_block_is_where_a_search_of_every_page_would_put_it() {
    // Without a hook the fast path is tried first, and with one it is not.
    for statistics in [false, true] {
        let heap = Plan::with(|config| config.statistics = statistics).boot::<Slob>();
        let at_boot = heap.pages();
        let (mut plain, mut live, mut x) = (PlainSearch::default(), Vec::new(), 1u64);
        let mut below = |bound: usize| {
            x = x.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (x >> 33) as usize % bound
        };
        for step in 0..40_000 {
            // The heap grows and shrinks by turns.
            if live.is_empty() || below(100) < [80, 45][step / 2000 % 2] {
                let size = if below(3) == 0 { 8 << below(9) } else { [24, 120, 184, 600, 1100][below(5)] + below(9) };
                let block = heap.kmalloc(size, KERNEL).unwrap();
                assert_eq!(block.addr().get(), plain.alloc(size, block.addr().get() / 4096 * 4096), "step {step}");
                live.push((block, size));
            } else {
                let (block, size) = live.swap_remove(below(live.len()));
                heap.kfree(block);
                plain.free(block.addr().get(), size);
            }
        }
        assert_eq!((heap.pages() - at_boot, heap.validate()), (plain.holes.len(), Ok(0)));
        live.into_iter().for_each(|(block, _)| heap.kfree(block));
    }
}

#[test]
fn a_layout_gets_the_alignment_that_it_asks_for_and_no_more() {
    let heap = Plan::small(MIB).boot::<Slob>();
    let layout = std::alloc::Layout::new::<[u64; 8]>();
    let blocks: Vec<_> = std::iter::from_fn(|| heap.kmalloc_layout(layout, AllocFlags::NOWAIT).ok()).collect();
    assert_eq!(blocks.len(), 256 * (4096 / 72));
    blocks.into_iter().for_each(|block| heap.kfree(block));
}
