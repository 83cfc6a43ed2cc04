//! The high-water marks, and the sampled profile of who holds memory.

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    the_marks_stay_where_a_burst_left_them,
    the_profile_tells_sites_apart_and_forgets_what_is_freed,
    a_period_of_one_byte_counts_everything_exactly,
    a_cache_that_stores_users_is_counted_and_not_estimated,
    samples_come_and_go_on_many_cpus_and_in_handlers,
    a_heap_that_has_no_pages_for_its_profile_does_not_start,
);
on_all_with_slabs!(the_live_mark_leaves_out_the_free_objects_of_slabs_and_never_drifts);

fn leaks<B: Backend>(heap: &Booted<B>, since: Mark) -> Vec<Leak> {
    let mut found = Vec::new();
    heap.leaks(since, |leak| found.push(leak)).unwrap();
    found.sort_by_key(|leak| leak.site.location().unwrap().line());
    found
}

fn the_marks_stay_where_a_burst_left_them<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = heap.cache("burst", 512);
    let objects = cache.take(8192);
    let pages = heap.pages();
    cache.give(objects);
    heap.shrink().unwrap();
    let HighWater { held, live, .. } = heap.high_water();
    assert!(heap.pages() < pages / 4 && (pages * 4096..pages * 4200).contains(&held), "{held} for {pages} pages");
    assert!((4 * MIB..=held).contains(&live), "{live}");
}

fn the_live_mark_leaves_out_the_free_objects_of_slabs_and_never_drifts<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::CONSISTENCY_CHECKS] {
        let heap = Plan::two_nodes(16 * MIB).and(|config| config.debug = debug).boot::<B>();
        let cache = heap.cache("churned", 200);
        let (mut objects, mut below) = (Vec::new(), random(1));
        for round in 0..12 {
            objects.extend(on(round % 4, || cache.take(1500)));
            objects.push(cache.alloc_node(KERNEL, 1).unwrap());
            on(below(4), || (0..1300).for_each(|_| cache.give([objects.swap_remove(below(objects.len()))])));
            if round % 5 == 0 {
                heap.shrink().unwrap();
            }
        }
        // This takes the mark above all that came before, so the mark is what is live now.
        let blocks = [0, 1].map(|cpu| on(2 * cpu, || heap.kmalloc(4 * MIB, KERNEL).unwrap()));
        let idle = |info: CacheInfo| (info.total_objects - info.active_objects) * info.size;
        let idle: usize = heap.caches().map(|cache| idle(cache.info())).sum();
        assert!(idle > 0);
        assert_eq!(heap.high_water().live, heap.pages() * 4096 - idle);
        blocks.into_iter().for_each(|block| heap.kfree(block));
        cache.give(objects);
    }
}

fn the_profile_tells_sites_apart_and_forgets_what_is_freed<B: Backend>() {
    let heap = Plan::with(|config| config.profile = 4096).boot::<B>();
    let cache = heap.cache("inode", 96);
    let (mut objects, mut blocks) = (Vec::new(), Vec::new());
    // A round has as many bytes as a period, so gaps that did not vary would find only one of the sites.
    for _ in 0..2000 {
        objects.push(cache.alloc(KERNEL).unwrap());
        blocks.push(heap.kmalloc(1000, KERNEL).unwrap());
        heap.kfree(heap.kmalloc(3000, KERNEL).unwrap());
    }
    let mark = heap.mark();
    let large = heap.kmalloc(5 * MIB, KERNEL).unwrap();
    let found = leaks(&heap, Mark::default());
    assert_eq!((found.len(), &*found[0].cache), (3, "inode"));
    for (leak, (objects, size, percent)) in found.iter().zip([(2000, 96, 40), (2000, 1000, 12), (1, 5 * MIB, 1)]) {
        assert!(leak.bytes.abs_diff(objects * size) * 100 <= objects * size * percent, "{leak:?}");
        assert!(leak.objects.abs_diff(objects) * 100 <= objects * percent, "{leak:?}");
        assert!(leak.samples.unwrap() <= objects.div_ceil(3), "{leak:?}");
    }
    assert_eq!(leaks(&heap, mark).len(), 1);
    // SAFETY: they are live.
    on(1, || unsafe { cache.free_bulk(&objects) });
    blocks.into_iter().chain([large]).for_each(|block| heap.kfree(block));
    assert!(leaks(&heap, Mark::default()).is_empty());
}

fn a_period_of_one_byte_counts_everything_exactly<B: Backend>() {
    let heap = Plan::with(|config| config.profile = 1).boot::<B>();
    let cache = heap.cache("a", 72);
    let figures = || leaks(&heap, Mark::default()).iter().map(|leak| (leak.objects, leak.bytes)).collect::<Vec<_>>();
    let objects = cache.take(700);
    assert_eq!(figures(), [(700, 700 * 72)]);
    cache.give(objects);
    for (size, new_size) in [(100, 90), (100, 5000), (5 * MIB, 5 * MIB - 9000)] {
        // SAFETY: the block is live.
        let block = unsafe { heap.krealloc(heap.kmalloc(size, KERNEL).unwrap().as_ptr(), new_size, KERNEL) }.unwrap();
        assert_eq!(figures(), [(1, new_size)]);
        heap.kfree(block);
    }
}

fn a_cache_that_stores_users_is_counted_and_not_estimated<B: Backend>() {
    let heap = Plan::with(|config| config.profile = 64).boot::<B>();
    let cache = heap.create(Spec::new("a", 40).flags(CacheFlags::STORE_USER)).unwrap();
    let objects = cache.take(33);
    let [leak] = leaks(&heap, Mark::default())[..] else { panic!() };
    assert_eq!((leak.objects, leak.bytes, leak.samples), (33, 33 * 40, None));
    cache.give(objects);
}

fn samples_come_and_go_on_many_cpus_and_in_handlers<B: Backend>() {
    let booted = Plan::with(|config| config.profile = 300).boot::<B>();
    let heap = booted.heap;
    // SAFETY: the block is live.
    let pair = move || unsafe { heap.kfree(heap.kmalloc(100, AllocFlags::ATOMIC).unwrap().as_ptr()) };
    let work = |cpu| {
        let blocks: Vec<_> = (1..400).map(|size| on(cpu, || heap.kmalloc(size, KERNEL).unwrap())).collect();
        on(3 - cpu, || blocks.into_iter().for_each(|block| booted.kfree(block)));
    };
    std::thread::scope(|scope| (0..4).for_each(|cpu| _ = scope.spawn(move || with_interrupts(pair, || work(cpu)))));
    assert!(leaks(&booted, Mark::default()).is_empty());
}

fn a_heap_that_has_no_pages_for_its_profile_does_not_start<B: Backend>() {
    let heap = Plan::with(|config| config.profile = 4096).build::<B, 4096>();
    for pages in 0..2 {
        heap.platform().fail_from.store(pages, std::sync::atomic::Ordering::Relaxed);
        assert_eq!(heap.start(), Err(AllocError::OutOfMemory.into()));
        assert_eq!(heap.buddy().free_frames(), heap.buddy().total_frames());
    }
    heap.platform().fail_from.store(usize::MAX, std::sync::atomic::Ordering::Relaxed);
    heap.start().unwrap();
}
