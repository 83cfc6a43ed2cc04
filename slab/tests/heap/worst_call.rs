//! No call of Tuned's takes more steps among more objects or caches. One that may, since it would fail, lets
//! interrupts in as it goes.

use std::cell::Cell;
use std::ptr::NonNull;
use std::rc::Rc;

use flagstone_slab::*;

use crate::machine::*;

/// No call takes more, unless it would otherwise fail.
const MOST_STEPS: usize = 200;

/// Keeps the most [steps](STEPS) that any one call has taken.
struct Meter<'a> {
    heap: &'a Booted<Tuned>,
    worst: usize,
}

impl Meter<'_> {
    fn call<T>(&mut self, call: impl FnOnce(&Booted<Tuned>) -> T) -> T {
        let before = STEPS.get();
        let result = call(self.heap);
        self.worst = self.worst.max(STEPS.get() - before);
        result
    }

    fn take(&mut self, count: usize, size: usize) -> Vec<NonNull<u8>> {
        Vec::from_iter((0..count).map(|_| self.call(|heap| heap.kmalloc(size, AllocFlags::ATOMIC).unwrap())))
    }

    fn give(&mut self, blocks: Vec<NonNull<u8>>) {
        blocks.into_iter().for_each(|block| self.call(|heap| heap.kfree(block)));
    }
}

#[track_caller]
fn assert_bounded(heap: &Booted<Tuned>, work: impl FnOnce(&mut Meter)) {
    let mut meter = Meter { heap, worst: 0 };
    work(&mut meter);
    assert!((2..=MOST_STEPS).contains(&meter.worst), "a call took {} steps", meter.worst);
}

/// Caches that have each had a burst of so many objects.
fn caches(heap: &Booted<Tuned>, count: usize, burst: usize) -> Vec<Cache<Machine, Tuned>> {
    let caches = Vec::from_iter((0..count).map(|n| heap.cache(&format!("other-{n}"), 512)));
    let bursts = Vec::from_iter(caches.iter().map(|cache| cache.take(burst)));
    caches.iter().zip(bursts).for_each(|(cache, objects)| cache.give(objects));
    caches
}

#[test]
fn another_size_follows_a_freed_burst_piece_by_piece() {
    for (size, is_shuffled) in [(64, false), (64, true), (4096, false), (4096, true)] {
        let heap = Plan::small(32 * MIB).boot();
        assert_bounded(&heap, |meter| {
            let blocks = meter.take(4 * MIB / size, size);
            meter.give(if is_shuffled { shuffled(blocks, 1) } else { blocks });
            let blocks = [meter.take(1, 8 * MIB), meter.take(4000, 1000)].concat();
            meter.give(blocks);
        });
    }
}

#[test]
fn hoards_of_all_memory_count_as_memory_at_hand() {
    let heap = Plan::small(8 * MIB).boot::<Tuned>().with_all_classes();
    let cache = heap.cache("burst", 256);
    let objects = cache.exhaust(AllocFlags::NOWAIT);
    on(1, || cache.give(objects));
    assert_bounded(&heap, |meter| {
        let blocks = meter.take(6000, 1000);
        meter.give(blocks);
    });
}

#[test]
fn a_request_that_falls_back_from_a_full_node_walks_no_caches() {
    let heap = Plan::two_nodes(4 * MIB).boot::<Tuned>().with_all_classes();
    let _idle = caches(&heap, 500, 0);
    let filler = heap.cache("filler", 4096);
    let held = filler.exhaust(AllocFlags::NOWAIT | AllocFlags::THISNODE);
    assert_bounded(&heap, |meter| {
        let blocks = [meter.take(500, 1000), meter.take(10, 40_000)].concat();
        assert_eq!(blocks.last().map(|&block| heap.frame(block).node()), Some(1));
        meter.give(blocks);
    });
    filler.give(held);
}

#[test]
fn bursts_cost_no_more_beside_many_caches_whether_those_are_idle_or_have_hoards() {
    for burst in [0, 40] {
        let heap = Plan::small(32 * MIB).boot();
        let _others = caches(&heap, 500, burst);
        assert_bounded(&heap, |meter| {
            for size in [64, 256, 1024, 4096].repeat(5) {
                let blocks = meter.take(200, size);
                meter.give(blocks);
            }
        });
    }
}

/// In so small a heap the larger classes have smaller sheaves, whose own classes are not made yet.
#[test]
fn no_call_makes_two_classes() {
    let heap = Plan::small(2 * MIB).boot::<Tuned>();
    for size in [16384, 8192, 4096, 3000, 1000, 100, 8].repeat(2) {
        let before = heap.caches().count();
        let block = heap.kmalloc(size, AllocFlags::ATOMIC).unwrap();
        assert!(heap.caches().count() <= before + 1, "{size} bytes");
        heap.kfree(block);
    }
}

/// The steps within the page allocator are counted by its own tests.
#[test]
fn runs_go_back_into_gaps_that_lie_among_smaller_ones() {
    let heap = Plan::small(64 * MIB).boot::<Tuned>();
    let take = |pages: &usize| heap.kmalloc(pages * 4096, AllocFlags::NOWAIT).ok();
    let runs = Vec::from_iter([7, 5, 5, 5].iter().cycle().map_while(take));
    runs.iter().step_by(2).for_each(|&run| heap.kfree(run));
    assert_bounded(&heap, |meter| {
        let sevens = meter.take(runs.len() / 4 - 2, 7 * 4096);
        meter.give(sevens);
    });
    runs.iter().skip(1).step_by(2).for_each(|&run| heap.kfree(run));
}

/// How often an interrupt could have come during some work.
fn chances_for_interrupts(work: impl FnOnce()) -> usize {
    let chances = Rc::new(Cell::new(0));
    let counted = chances.clone();
    with_interrupts(move || counted.set(counted.get() + 1), work);
    chances.get()
}

#[test]
fn a_long_search_for_the_one_gap_that_fits_lets_interrupts_in() {
    let heap = Plan::small(64 * MIB).boot::<Tuned>();
    let take = |pages: usize| heap.kmalloc(pages * 4096, AllocFlags::NOWAIT).ok();
    let mut runs = Vec::from_iter(std::iter::from_fn(|| take(5)));
    // A gap of three runs comes in the middle of 1,000 gaps of one.
    let (mut freed, mut kept) = (Vec::new(), runs.split_off(2004));
    for (n, run) in runs.into_iter().enumerate() {
        if n % 2 == 1 || n == 1000 { freed.push(run) } else { kept.push(run) }
    }
    freed.into_iter().for_each(|run| heap.kfree(run));
    kept.extend([take(14).expect("one gap fits")]);
    let chances = chances_for_interrupts(|| assert_eq!(take(14), None));
    assert!(chances > 100, "{chances}");
    kept.into_iter().for_each(|run| heap.kfree(run));
}

#[test]
fn a_request_that_fails_lets_interrupts_in_between_the_caches_that_it_passes_by() {
    let heap = Plan::small(8 * MIB).boot::<Tuned>();
    let checked = |n| heap.create(Spec::new(&format!("checked-{n}"), 64).flags(CacheFlags::RED_ZONE)).unwrap();
    let _checked = Vec::from_iter((0..500).map(checked));
    let filler = heap.cache("filler", 4096);
    let held = filler.exhaust(AllocFlags::NOWAIT);
    let chances = chances_for_interrupts(|| assert!(filler.alloc(AllocFlags::NOWAIT).is_err()));
    assert!(chances > 500, "{chances}");
    filler.give(held);
}

#[test]
fn a_shrink_lets_interrupts_in_as_it_goes_through_the_partial_slabs() {
    let heap = Plan::small(32 * MIB).boot::<Tuned>();
    let cache = heap.cache("sparse", 512);
    let objects = cache.take(2000 * cache.info().objects_per_slab);
    cache.give(objects.iter().copied().step_by(2));
    let chances = chances_for_interrupts(|| cache.shrink().unwrap());
    assert!(chances > 200, "{chances}");
    cache.give(objects.into_iter().skip(1).step_by(2));
}
