//! Committing heap bugs, and reading the reports.

use std::cell::Cell;
use std::ptr::NonNull;
use std::rc::Rc;

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    one_byte_over_or_under_is_caught_at_the_free,
    the_slack_of_a_kmalloc_block_is_red_and_moves,
    validate_finds_an_overflow_once,
    a_smashed_header_is_caught,
    double_frees_are_caught_wherever_the_object_is,
    bad_pointers_are_refused,
    a_free_to_the_wrong_cache_is_caught,
    bulk_frees_are_checked_too,
    copies_keep_to_the_window,
    a_cache_in_use_names_an_owner,
    only_the_named_caches_are_debugged,
    leaks_name_the_guilty_site_alone,
    leaks_list_more_sites_than_one_walk_holds,
    injected_failures_come_when_asked,
    a_resize_in_place_can_be_made_to_fail,
    a_cache_in_use_lists_all_that_remain_by_site,
    the_name_of_a_class_of_linux_covers_its_sizes,
    whatis_tells_padding_and_red_zones_from_the_object,
);
on_all_with_slabs!(
    a_write_after_free_is_caught,
    hardening_catches_an_immediate_double_free,
    hardening_shuffles_slabs_by_the_seed,
    a_checked_object_is_zeroed_with_interrupts_on,
);

fn debugged<B: Backend>() -> Booted<B> {
    Plan::with(|config| config.debug = CacheFlags::DEBUG).boot()
}

fn line_of(track: Option<Track>) -> u32 {
    let location = track.unwrap().site.location().unwrap();
    assert_eq!(location.file(), file!());
    location.line()
}

fn a_checked_object_is_zeroed_with_interrupts_on<B: Backend>() {
    let heap = Plan::with(|config| config.debug = CacheFlags::RED_ZONE).boot::<B>();
    let cache = heap.cache("zeroed", 5000);
    let (object, neighbour) = (cache.take(1)[0], cache.take(1));
    poke(object, 0, 0x41, 5000);
    cache.give([object]);
    let last_seen = Rc::new(Cell::new(0));
    let seen = last_seen.clone();
    let zeroed = with_interrupts(move || seen.set(peek(object, 4000, 1)[0]), || cache.zalloc(KERNEL).unwrap());
    assert_eq!((zeroed, peek(zeroed, 0, 5000)), (object, vec![0; 5000]));
    assert_eq!(last_seen.get(), 0x41, "it was zeroed before the last masked section ended");
    cache.give([zeroed, neighbour[0]]);
}

fn one_byte_over_or_under_is_caught_at_the_free<B: Backend>() {
    let heap = debugged::<B>();
    for (size, offset) in [(64, 64), (61, 61), (64, -1), (5000, 5000)] {
        let cache = heap.cache("guarded", size);
        let (object, line) = (on(2, || cache.take(1)[0]), line!());
        let expected = peek(object, offset, 1)[0];
        poke(object, offset, 0x41, 1);
        cache.give([object]);
        let report = heap.bug(BugKind::RedzoneOverwritten);
        assert_eq!((report.object, report.offset, report.bytes), (object.addr().get(), offset, Some((expected, 0x41))));
        assert_eq!((line_of(report.allocated), report.allocated.unwrap().cpu), (line, 2));
        let text = report.to_string();
        assert!(text.starts_with("BUG guarded: redzone-overwritten\n") && text.contains(">41"), "{text}");

        let others = cache.take(100);
        assert!(!others.contains(&object));
        assert_eq!(heap.whatis(object.addr().get()).unwrap().place, Some(Place::SetAside));
        cache.give(others);
        cache.destroy().unwrap();
    }
}

#[test]
fn the_patterns_are_linuxs() {
    fn seen<B: Backend>() -> [Vec<u8>; 3] {
        let heap = debugged::<B>();
        let cache = heap.cache("patterns", 16);
        let object = cache.take(1)[0];
        let live = peek(object, 16, 8);
        cache.give([object]);
        [live, peek(object, -8, 8), peek(object, 13, 3)]
    }
    let words = [0xd841_56c5_6356_88c0_u64, 0x09f9_1102_9d74_e35b].map(|word| word.to_ne_bytes().to_vec());
    assert_eq!(seen::<Slab>(), [words[0].clone(), words[1].clone(), vec![0x6b, 0x6b, 0xa5]]);
    assert_eq!(seen::<Slub>(), [vec![0xcc; 8], vec![0xbb; 8], vec![0x6b, 0x6b, 0xa5]]);
}

fn the_slack_of_a_kmalloc_block_is_red_and_moves<B: Backend>() {
    let heap = debugged::<B>();
    let block = heap.kmalloc(40, KERNEL).unwrap();
    // SAFETY: the block is live.
    let block = unsafe {
        assert_eq!(heap.ksize(block.as_ptr()), 40);
        let grown = heap.krealloc(block.as_ptr(), 50, KERNEL).unwrap();
        assert_eq!((heap.ksize(grown.as_ptr()), grown == block), (50, !["slob", "tuned"].contains(&B::NAME)));
        poke(grown, 0, 1, 50);
        heap.krealloc(grown.as_ptr(), 45, KERNEL).unwrap()
    };
    assert_eq!(heap.validate(), Ok(0));
    poke(block, 45, 1, 1);
    heap.kfree(block);
    assert_eq!(heap.bug(BugKind::RedzoneOverwritten).offset, 45);
    heap.abandon();
}

fn validate_finds_an_overflow_once<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("checked", 100);
    let objects = cache.take(200);
    [7, 150].into_iter().for_each(|n| poke(objects[n], 100, 0, 1));
    assert_eq!((heap.validate(), heap.validate()), (Ok(2), Ok(0)));
    assert_eq!(heap.reports().iter().map(|report| report.offset).collect::<Vec<_>>(), [100, 100]);
    cache.give(objects);
    assert_eq!(cache.figure("set_aside"), 2);
}

fn a_smashed_header_is_caught<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("smashed", 64);
    let object = cache.take(1)[0];
    poke(object, -60, 0xff, 60);
    cache.give([object]);
    let report = heap.bug(BugKind::RedzoneOverwritten);
    assert!(report.allocated.is_none() && report.to_string().contains("header"));

    // With its size lost, a block must not be taken for larger than it is.
    let block = heap.kmalloc(24, KERNEL).unwrap();
    poke(block, -17, !peek(block, -17, 1)[0], 1);
    assert_eq!(heap.validate(), Ok(1));
    heap.bug(BugKind::RedzoneOverwritten);
    // SAFETY: the block is live.
    assert!(unsafe { heap.ksize(block.as_ptr()) } <= 32);
    drop(cache);
    heap.abandon();
}

fn a_write_after_free_is_caught<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("stale", 64);
    for by_validate in [false, true] {
        let object = cache.take(1)[0];
        let line = (cache.give([object]), line!()).1;
        poke(object, 63, 0x11, 1);
        if by_validate {
            assert_eq!(heap.validate(), Ok(1));
        }
        let others = cache.take(100);
        let report = heap.bug(BugKind::PoisonOverwritten);
        assert_eq!((report.offset, report.bytes, line_of(report.freed)), (63, Some((0xa5, 0x11)), line));
        assert!(!others.contains(&object));
        cache.give(others);
    }
}

fn double_frees_are_caught_wherever_the_object_is<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("twice", 64);
    for (cpu, between, shrink) in [(0, 0, false), (0, 5, false), (1, 0, false), (0, 300, true)] {
        let mut objects = cache.take(301);
        let object = objects.remove(0);
        let line = (cache.give([object]), line!()).1;
        cache.give(objects.drain(..between));
        shrink.then(|| cache.shrink());
        on(cpu, || cache.give([object]));
        let report = heap.bug(BugKind::DoubleFree);
        assert_eq!((&*report.cache, report.object, line_of(report.freed)), ("twice", object.addr().get(), line));
        cache.give(objects);
    }
    let block = heap.kmalloc(30, KERNEL).unwrap();
    heap.kfree(block);
    // SAFETY: the heap checks pointers.
    assert_eq!(unsafe { heap.krealloc(block.as_ptr(), 20, KERNEL) }, Err(AllocError::BadPointer));
    heap.bug(BugKind::DoubleFree);
}

fn bad_pointers_are_refused<B: Backend>() {
    let (heap, other) = (debugged::<B>(), Plan::default().boot::<B>());
    let blocks = [100, 9 * MIB].map(|size| heap.kmalloc(size, KERNEL).unwrap());
    for (block, offset) in [(blocks[0], 8), (blocks[0], 1), (blocks[1], 4096)] {
        heap.kfree(shifted(block, offset));
        let report = heap.bug(BugKind::InvalidFree);
        assert_eq!((report.object, report.offset), (block.addr().get(), offset as isize));
    }
    blocks.into_iter().for_each(|block| heap.kfree(block));
    let (foreign, mut local) = (other.kmalloc(8, KERNEL).unwrap(), 0u8);
    let unmapped = [8, usize::MAX].map(|address| NonNull::new(address as *mut u8).unwrap());
    for pointer in [foreign, NonNull::from(&mut local), shifted(blocks[1], 8)].into_iter().chain(unmapped) {
        heap.kfree(pointer);
        assert_eq!(heap.bug(BugKind::InvalidFree).object, pointer.addr().get());
    }
    other.kfree(foreign);
}

fn a_free_to_the_wrong_cache_is_caught<B: Backend>() {
    let heap = debugged::<B>();
    let (right, wrong) = (heap.cache("right", 64), heap.cache("wrong", 64));
    let object = right.take(1);
    wrong.give(object.clone());
    assert!(heap.bug(BugKind::WrongCache).to_string().contains("BUG right: wrong-cache"));
    right.give(object);
}

fn bulk_frees_are_checked_too<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("bulk", 64);
    let mut objects = [NonNull::dangling(); 8];
    cache.alloc_bulk(KERNEL, &mut objects).unwrap();
    poke(objects[5], 64, 0, 1);
    // SAFETY: they are live.
    unsafe { cache.free_bulk(&objects) };
    assert_eq!(heap.bug(BugKind::RedzoneOverwritten).object, objects[5].addr().get());
}

fn copies_keep_to_the_window<B: Backend>() {
    let heap = if B::NAME == "slob" { debugged::<B>() } else { Plan::default().boot() };
    let (open, closed) = (heap.create(Spec::new("open", 100).usercopy(16, 32)).unwrap(), heap.cache("closed", 100));
    let (object, private) = (open.take(1)[0], closed.take(1)[0]);
    let (block, large) = (heap.kmalloc(64, KERNEL).unwrap(), heap.kmalloc(8 * MIB, KERNEL).unwrap());
    // SAFETY: no cache is being destroyed.
    let check = |base, offset, len| unsafe { heap.check_usercopy(shifted(base, offset).as_ptr(), len) };
    for (base, offset, len) in
        [(object, 16, 32), (object, 47, 1), (block, 0, 64), (large, MIB, 7 * MIB), (NonNull::from(&0), 0, 1)]
    {
        assert_eq!(check(base, offset, len), Ok(()));
    }
    for (base, offset, len) in [
        (object, 15, 2),
        (object, 16, 33),
        (object, 20, usize::MAX),
        (private, 0, 1),
        (block, 1, 64),
        (large, MIB, 8 * MIB),
    ] {
        assert_eq!(check(base, offset, len), Err(Error::Usercopy));
        let report = heap.bug(BugKind::Usercopy);
        assert_eq!((report.object, report.offset), (base.addr().get(), offset as isize));
    }
    open.give([object]);
    closed.give([private]);
    [block, large].into_iter().for_each(|block| heap.kfree(block));
}

fn a_cache_in_use_names_an_owner<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("owned", 64);
    let (object, line) = (cache.take(1), line!());
    poke(object[0], 0, 0x5e, 64);
    let cache = cache.destroy().unwrap_err().value;
    let report = heap.bug(BugKind::ObjectsRemaining);
    assert_eq!(line_of(report.allocated), line);
    assert!(!report.to_string().contains("5e 5e"), "the holder's bytes were read: {report}");
    cache.give(object);
}

fn only_the_named_caches_are_debugged<B: Backend>() {
    let heap = Plan::with(|config| config.debug_rules = &[("net-*", CacheFlags::RED_ZONE)]).boot::<B>();
    let caches = [heap.cache("net-packet", 64), heap.cache("inode", 64)];
    assert_eq!(caches.each_ref().map(|cache| cache.flags()), [CacheFlags::RED_ZONE, CacheFlags::empty()]);
    assert_eq!(caches[1].info().size, 64);
    caches.iter().for_each(|cache| cache.give(cache.take(100)));
    heap.kfree(heap.kmalloc(100, KERNEL).unwrap());
}

fn leaks<B: Backend>(heap: &Booted<B>, since: Mark) -> Vec<(u32, usize, usize)> {
    let mut found = Vec::new();
    heap.leaks(since, |leak| found.push((leak.site.location().unwrap().line(), leak.objects, leak.bytes))).unwrap();
    found.sort();
    found
}

fn leaks_name_the_guilty_site_alone<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("leaky", 48);
    let (old, old_line) = (heap.kmalloc(8 * MIB, KERNEL).unwrap(), line!());
    let mark = heap.mark();
    let (leaked, line) = (cache.take(3), line!());
    cache.give(cache.take(50));
    assert_eq!(leaks(&heap, mark), [(line, 3, 144)]);
    assert_eq!(leaks(&heap, Mark::default()), [(old_line, 1, 8 * MIB), (line, 3, 144)]);
    cache.give(leaked);
    heap.kfree(old);
}

fn leaks_list_more_sites_than_one_walk_holds<B: Backend>() {
    struct Counter(std::sync::atomic::AtomicUsize);
    impl Observer for Counter {
        fn caller(&self) -> Option<usize> {
            Some(self.0.fetch_add(1, std::sync::atomic::Ordering::Relaxed) * 37 % 100)
        }
    }
    let heap = Plan::default().build::<B, 4096>();
    let mut config = Config::new();
    (config.debug, config.observer) = (CacheFlags::STORE_USER, Box::leak(Box::new(Counter(0.into()))));
    // SAFETY: nobody else has the heap, and the observer does not use it.
    unsafe { heap.heap.init(config) }.unwrap();
    let _boxes: Vec<_> = (0..200).map(|n| allocator_api2::boxed::Box::new_in([n; 5], heap.heap)).collect();
    let mut sites = Vec::new();
    heap.leaks(Mark::default(), |leak| sites.push((leak.site.to_string(), leak.objects))).unwrap();
    assert_eq!(sites, (0..100).map(|n| (format!("code at {n:#x}"), 2)).collect::<Vec<_>>());
}

fn injected_failures_come_when_asked<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let cache = heap.cache("flaky", 64);
    let tries =
        |count| (0..count).map(|_| cache.alloc(KERNEL).map(|object| cache.give([object])).is_err()).collect::<Vec<_>>();
    heap.inject(Failures::Nth(3), Some(&cache));
    heap.kfree(heap.kmalloc(8, KERNEL).unwrap());
    assert_eq!(tries(5), [false, false, true, false, false]);

    let share = |seed| (heap.inject(Failures::Share { percent: 25, seed }, None), tries(1000)).1;
    assert!((200..300).contains(&share(1).iter().filter(|&&failed| failed).count()));
    assert!(share(1) == share(1) && share(1) != share(2));
    heap.inject(Failures::Share { percent: 100, seed: 0 }, None);
    assert_eq!([8, 9 * MIB].map(|size| heap.kmalloc(size, KERNEL)), [Err(AllocError::Injected); 2]);
    assert_eq!(heap.cache("later", 8).alloc(KERNEL), Err(AllocError::Injected));
    heap.inject(Failures::Off, None);
    assert_eq!(tries(100), [false; 100]);
}

fn hardened<B: Backend>(seed: u64) -> Booted<B> {
    Plan::with(|config| config.harden = Some(seed)).boot()
}

fn hardening_catches_an_immediate_double_free<B: Backend>() {
    let heap = Plan::with(|config| (config.harden, config.init_on_free) = (Some(1), true)).boot::<B>();
    // On SLUB this one's links lie where the next one's objects would be zeroed.
    let _older = heap.create(Spec::new("older", 40).align(64)).unwrap();
    let cache = heap.cache("hard", 56);
    let objects = cache.take(200);
    for (cpu, object) in [(0, objects[199]), (1, objects[0])] {
        on(cpu, || cache.give([object, object]));
        heap.bug(BugKind::DoubleFree);
    }
    cache.give(objects[1..199].iter().copied());
}

fn hardening_shuffles_slabs_by_the_seed<B: Backend>() {
    let order = |seed| {
        let heap = hardened::<B>(seed);
        let cache = heap.cache("shuffled", 64);
        let objects = cache.take(64);
        assert_disjoint(&objects, 64);
        cache.give(objects.clone());
        objects.iter().map(|object| object.addr().get() % 4096).collect::<Vec<_>>()
    };
    assert!(order(1) == order(1) && order(1) != order(2));
    assert!(order(1).windows(2).filter(|pair| pair[0].abs_diff(pair[1]) == 64).count() < 16);
}

#[test]
fn slub_hides_its_links_and_survives_a_forged_one() {
    for (heap, links_show) in [(hardened::<Slub>(7), false), (debugged(), true)] {
        let cache = heap.cache("forged", 64);
        let objects = cache.take(3);
        cache.give(objects[..2].iter().copied());
        let (offset, skip) =
            (cache.figure("offset"), words(cache.show()).get("obj_offset").map_or(0, |n| n.parse().unwrap()));
        let link = (offset - skip) as isize;
        assert_eq!(
            peek(objects[1], link, size_of::<usize>()) == (objects[0].addr().get() - skip).to_ne_bytes(),
            links_show
        );
        poke(objects[1], link, 0x41, 8);
        assert_eq!(heap.validate(), Ok(1));
        heap.bug(BugKind::FreelistCorrupt);
        assert_disjoint(&cache.take(200), 64);
        assert_eq!(heap.bug(BugKind::FreelistCorrupt).object, objects[1].addr().get() + link as usize);
        std::mem::forget(cache);
        heap.abandon();
    }
}

#[test]
fn slab_survives_a_corrupt_free_list() {
    let heap = debugged::<Slab>();
    let cache = heap.cache("indices", 16);
    let object = cache.take(1)[0];
    assert_eq!(words(cache.show())["layout"], "on-slab");
    poke(object, 4095 - (object.addr().get() % 4096) as isize, 0xff, 1);
    assert_eq!(heap.validate(), Ok(1));
    heap.bug(BugKind::FreelistCorrupt);
    assert_disjoint(&cache.take(200), 16);
    heap.bug(BugKind::FreelistCorrupt);
    assert_eq!(heap.validate(), Ok(0));
    std::mem::forget(cache);
    heap.abandon();
}

#[test]
fn slob_survives_a_corrupt_free_block() {
    let heap = debugged::<Slob>();
    let cache = heap.cache("blocks", 64);
    let object = cache.take(1)[0];
    poke(object, 64 + 16, 0x41, 8);
    assert_disjoint(&cache.take(200), 64);
    assert_eq!(heap.bug(BugKind::FreelistCorrupt).object, object.addr().get() + 80);
    std::mem::forget(cache);
    heap.abandon();
}

fn a_resize_in_place_can_be_made_to_fail<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    for (size, larger) in [(97, 100), (5 * MIB - 100, 5 * MIB), (40 << 10, 44 << 10)] {
        let block = heap.kmalloc(size, KERNEL).unwrap();
        // SAFETY: the block is live, and stays so when the call fails.
        let grow = |block: NonNull<u8>| unsafe { heap.krealloc(block.as_ptr(), larger, KERNEL) };
        heap.inject(Failures::Nth(1), None);
        assert_eq!(grow(block), Err(AllocError::Injected), "{size}");
        // One call is one chance, whether the block stays or moves.
        heap.inject(Failures::Nth(2), None);
        let grown = grow(block).unwrap();
        assert_eq!(heap.kmalloc(8, KERNEL), Err(AllocError::Injected), "{size}");
        heap.kfree(grown);
    }
}

fn a_cache_in_use_lists_all_that_remain_by_site<B: Backend>() {
    let heap = debugged::<B>();
    let cache = heap.cache("leaky", 100);
    let (three, line) = (cache.take(3), line!());
    let many = cache.take(500);
    let refused = cache.destroy().unwrap_err();
    let report = heap.bug(BugKind::ObjectsRemaining).to_string();
    let listed = report.lines().find(|listed| listed.contains(&format!("    3 from {}:{line} at ", file!())));
    assert!(three.iter().all(|object| listed.unwrap().contains(&format!("{:p}", *object))), "{report}");
    assert!(
        report.contains(&format!("    500 from {}:{} at ", file!(), line + 1)) && report.lines().count() < 10,
        "{report}"
    );
    refused.value.give(three.into_iter().chain(many));
}

fn the_name_of_a_class_of_linux_covers_its_sizes<B: Backend>() {
    let cases: [(_, &[_]); 5] = [
        ("kmalloc-1k", &[513, 640, 1000, 1024]),
        ("kmalloc-1024", &[513, 1024]),
        ("kmalloc-96", &[65, 96]),
        ("kmalloc-8", &[1, 8]),
        ("kmalloc-*", &[8, 100, 4000]),
    ];
    for (name, sizes) in cases {
        let rules = vec![(name, CacheFlags::RED_ZONE), ("dentri,kmalloc-3k-", CacheFlags::DEBUG)].leak();
        let heap = Plan::with(|config| config.debug_rules = rules).boot::<B>();
        assert!(heap.unmatched_debug_names().eq(["dentri", "kmalloc-3k-"]), "{name}");
        for &size in sizes {
            let block = heap.kmalloc(size, KERNEL).unwrap();
            poke(block, size as isize, 0, 1);
            heap.kfree(block);
            heap.bug(BugKind::RedzoneOverwritten);
        }
        // SLOB has one class for all sizes.
        let other = heap.kmalloc(300, KERNEL).unwrap();
        let owner = heap.find(&heap.whatis(other.addr().get()).unwrap().cache.unwrap()).unwrap();
        assert_eq!(owner.flags().contains(CacheFlags::RED_ZONE), name == "kmalloc-*" || B::NAME == "slob", "{name}");
        heap.kfree(other);
        drop(owner);
        heap.abandon();
    }
}

fn whatis_tells_padding_and_red_zones_from_the_object<B: Backend>() {
    let words_at = |heap: &Booted<B>, object: NonNull<u8>, offset: isize| {
        let found = words(heap.whatis(object.addr().get().wrapping_add_signed(offset)).unwrap());
        format!("{} {}", found["kind"], found.get("past_end").map_or("-", String::as_str))
    };
    let heap = debugged::<B>();
    let block = heap.kmalloc(100, KERNEL).unwrap();
    let seen = [-17, -16, -1, 0, 99, 100, 110].map(|offset| words_at(&heap, block, offset));
    assert_eq!(seen, ["header -", "red-zone -", "red-zone -", "object -", "object -", "red-zone 0", "red-zone 10"]);
    heap.kfree(block);

    // SLOB keeps no record of where such an object starts.
    if B::NAME != "slob" {
        let heap = Plan::default().boot::<B>();
        let cache = heap.cache("a", 100);
        let object = cache.take(1);
        assert_eq!([99, 101].map(|offset| words_at(&heap, object[0], offset)), ["object -", "padding 1"]);
        cache.give(object);
    }
}
