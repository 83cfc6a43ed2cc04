//! Short runs through each back end, for an interpreter that looks for undefined behaviour:
//! `scripts/soak miri`. They pass as ordinary tests too.

#![cfg(not(loom))]

#[path = "heap/machine.rs"]
#[allow(dead_code, reason = "the other tests use the rest")]
mod machine;

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::{NonNull, slice_from_raw_parts_mut};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::Duration;

use allocator_api2::{boxed::Box as BoxIn, vec::Vec as VecIn};
use flagstone_slab::*;
use machine::*;

/// Makes a module of all the tests for each back end.
macro_rules! on_each {
    ($($module:ident: $backend:ident),*) => {$(
        mod $module {
            on_each!(@tests $backend: everyday_use, reports, hardening_and_two_nodes, running_out, arena, arena_over_a_source);
        }
    )*};
    (@tests $backend:ident: $($test:ident),*) => {$(
        #[test]
        fn $test() {
            super::$test::<flagstone_slab::$backend>();
        }
    )*};
}

on_each!(slab: Slab, slub: Slub, sheaves: Sheaves, tuned: Tuned, slob: Slob);

fn small() -> Plan {
    Plan { cpus: vec![0; 2], ..Plan::small(MIB) }
}

/// These share one heap, since starting it is most of an interpreter's work.
fn everyday_use<B: Backend>() {
    let heap = small().boot::<B>();
    for part in [caches, kmalloc, typed_caches, collections, two_threads, checks] {
        part(&heap);
    }
}

/// Fills and frees enough objects for several slabs, on two CPUs.
fn cycle<B: Backend>(heap: &Booted<B>, spec: Spec, count: usize) {
    let cache = heap.create(spec).unwrap();
    let mut objects = cache.take(count);
    let mut bulk = [NonNull::dangling(); 5];
    cache.alloc_bulk(KERNEL, &mut bulk).unwrap();
    objects.extend(bulk);
    assert_disjoint(&objects, cache.object_size());
    objects.iter().for_each(|&object| poke(object, 0, 0xc7, cache.object_size()));
    assert_eq!(cache.census().unwrap().live, count + 5);
    // SAFETY: the objects are live ones of this cache, and have just left the list.
    unsafe { cache.free_bulk(&objects.split_off(count)) };
    on(1, || cache.give(objects.split_off(count / 2)));
    cache.give(objects);
    cache.destroy().unwrap();
}

fn caches<B: Backend>(heap: &Booted<B>) {
    cycle(heap, Spec::new("small", 200).ctor(fill_ctor), 50);
    cycle(heap, Spec::new("large", 2048).flags(CacheFlags::NO_MERGE), 30);
    assert_eq!(heap.reap(Duration::from_secs(10)).is_ok(), ["slab", "tuned"].contains(&B::NAME));
}

fn kmalloc<B: Backend>(heap: &Booted<B>) {
    let mut block = heap.kzalloc(1, KERNEL).unwrap();
    for size in [24, 100, 3000, 20_000, 50] {
        // SAFETY: the block is live, and only the one that replaces it is used from here on.
        block = unsafe { heap.krealloc(block.as_ptr(), size, KERNEL) }.unwrap();
        assert_eq!(peek(block, 0, 1), [0]);
        poke(block, 1, 0x5a, size - 1);
    }
    heap.kfree(block);
}

fn checks<B: Backend>(heap: &Booted<B>) {
    let checks = if B::NAME == "slob" { CacheFlags::DEBUG - CacheFlags::POISON } else { CacheFlags::DEBUG };
    cycle(heap, Spec::new("checked", 600).flags(checks), 8);
}

fn reports<B: Backend>() {
    let heap = small().build::<B, 4096>();
    // A report shows the bytes around the damage, whether or not anybody has written them. To Miri
    // that is undefined behaviour, so all of the memory is written first.
    let memory = std::ptr::with_exposed_provenance_mut(heap.platform().frames.base());
    poke(NonNull::new(memory).unwrap(), 0, 0, MIB);
    heap.start().unwrap();
    let cache = heap.create(Spec::new("overflowed", 600).flags(CacheFlags::RED_ZONE)).unwrap();
    let object = cache.take(1)[0];
    poke(object, 600, 0, 1);
    cache.give([object]);
    assert!(heap.bug(BugKind::RedzoneOverwritten).to_string().contains("overflowed"));
    drop(cache);
    heap.abandon();
}

/// Checked kmalloc blocks have no header of SLOB's, so no other object is read in search of one.
#[test]
fn slob_leaves_other_objects_unread_when_it_checks_a_pointer() {
    let plan = small().and(|config| config.debug_rules = &[("kmalloc", CacheFlags::RED_ZONE)]);
    let heap = plan.boot::<Slob>();
    let cache = heap.cache("unwritten", 64);
    let objects = cache.take(2);
    // SAFETY: the cache stays, and nobody writes to its objects or frees them meanwhile.
    let checked = unsafe { heap.check_usercopy(objects[1].as_ptr(), 8) };
    assert!(matches!(checked, Err(Error::Unsupported(..))));
    cache.give(objects);
}

fn hardening_and_two_nodes<B: Backend>() {
    let plan = Plan { cpus: vec![0, 1], ..Plan::two_nodes(MIB / 2) };
    let heap = plan.and(|config| (config.harden, config.statistics) = (Some(5), true)).boot::<B>();
    GROUP.set(Some(Box::leak(Box::new(Group::new(usize::MAX)))));
    cycle(&heap, Spec::new("charged", 500).flags(CacheFlags::ACCOUNT), 30);
}

fn running_out<B: Backend>() {
    let heap = Plan { nodes: vec![MIB / 4], ..small() }.boot::<B>();
    heap.buddy().set_reserve(8);
    let cache = heap.cache("greedy", 4000);
    let (ordinary, privileged) = (cache.exhaust(KERNEL), cache.exhaust(AllocFlags::MEMALLOC));
    assert!(!ordinary.is_empty() && !privileged.is_empty());
    cache.give(ordinary.into_iter().chain(privileged));
}

fn typed_caches<B: Backend>(heap: &Booted<B>) {
    for flags in [CacheFlags::empty(), CacheFlags::RED_ZONE] {
        let typed = TypedCache::new(heap.heap, "typed", flags).unwrap();
        let mut boxes = ["one", "two"].map(|word| typed.alloc(word.to_string(), KERNEL).unwrap());
        boxes[0].push('!');
        assert_eq!(boxes.map(|boxed| CacheBox::into_inner(boxed).unwrap()), ["one!", "two"]);

        let constructed = ConstructedCache::<[Vec<u8>; 20], _, _>::new(heap.heap, "constructed", flags).unwrap();
        let mut lists = constructed.alloc(KERNEL).unwrap();
        lists[19].push(1);
        assert_eq!(lists.concat(), [1]);
    }
}

/// A `Box` narrows its pointer to the value, so the heap may not reach a header through that.
fn collections<B: Backend>(heap: &Booted<B>) {
    let mut numbers = VecIn::new_in(heap.heap);
    (0..300u32).for_each(|number| numbers.push(number));
    numbers.truncate(3);
    assert_eq!(*numbers.into_boxed_slice(), [0, 1, 2]);
    let cache = heap.cache("boxes", 64);
    assert_eq!(*BoxIn::new_in(7u8, &*cache), 7);
    drop(BoxIn::new_in((), &*cache));
}

/// Each CPU frees what the other allocates, while that goes on allocating.
fn two_threads<B: Backend>(heap: &Booted<B>) {
    let cache = TypedCache::new(heap.heap, "passed", CacheFlags::NO_MERGE).unwrap();
    let ((to_0, at_0), (to_1, at_1)) = (mpsc::channel(), mpsc::channel());
    std::thread::scope(|scope| {
        for (cpu, outbox, inbox) in [(0, to_1, at_0), (1, to_0, at_1)] {
            let cache = &cache;
            let work = move || {
                for round in 0..6 {
                    let boxes = [(); 6].map(|()| cache.alloc([round; 100], KERNEL).unwrap());
                    outbox.send(boxes).unwrap();
                    assert!(inbox.recv().unwrap().iter().all(|boxed| boxed[99] == round));
                }
                cache.shrink().unwrap();
            };
            scope.spawn(move || on(cpu, work));
        }
    });
}

fn arena<B: Backend>() {
    let memory =
        |bytes| slice_from_raw_parts_mut(Box::leak(Box::<[u8]>::new_uninit_slice(bytes)).as_mut_ptr().cast(), bytes);
    let layout = Layout::new::<[u64; 1000]>();
    // SAFETY: the arena and its memory are leaked, and each block is freed once, with its layout.
    unsafe {
        let arena = Box::leak(Box::new(Arena::<B>::new(memory(MIB / 8))));
        arena.add(memory(MIB / 8)).unwrap();
        let blocks: Vec<_> = std::iter::from_fn(|| NonNull::new(arena.alloc_zeroed(layout))).collect();
        assert!(blocks.len() * layout.size() > MIB / 8);
        blocks.into_iter().for_each(|block| arena.dealloc(block.as_ptr(), layout));
        assert_eq!(arena.heap().unwrap().validate(), Ok(0));
    }
}

/// Gives only small pieces, so that they come and go often. The interpreter sees any use of one that has gone.
struct Stingy(AtomicUsize);

// SAFETY: the memory is the system allocator's.
unsafe impl GlobalAlloc for Stingy {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the condition is the same.
        if layout.size() > 32 << 10 { std::ptr::null_mut() } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn dealloc(&self, piece: *mut u8, layout: Layout) {
        self.0.fetch_add(1, Relaxed);
        // SAFETY: the conditions are the same.
        unsafe { System.dealloc(piece, layout) }
    }
}

/// One thread's pieces go back while another asks what is in them.
fn arena_over_a_source<B: Backend>() {
    let source: &'static _ = Box::leak(Box::new(Stingy(AtomicUsize::new(0))));
    let mut config = Config::new();
    config.idle_bytes = 0;
    // SAFETY: the arena is leaked, its source does not use it, and the observer is the default.
    let arena: &'static _ = Box::leak(Box::new(unsafe { Arena::<B>::over(source).with_config(config) }));
    let heap = arena.heap().unwrap();
    let (sender, addresses) = mpsc::channel();
    let at_first = source.0.load(Relaxed);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            for size in [20_000, 4096, 30_000] {
                let layout = Layout::from_size_align(size, 8).unwrap();
                // SAFETY: each block is freed once, with its layout.
                unsafe {
                    for block in [(); 3].map(|()| arena.alloc(layout)) {
                        block.write(1);
                        sender.send(block.addr()).unwrap();
                        arena.dealloc(block, layout);
                    }
                }
                arena.trim();
            }
        });
        // SAFETY: the blocks are whole pages, so SLOB reads no object before them.
        addresses.iter().for_each(|address| _ = unsafe { heap.whatis(address) }.unwrap());
    });
    assert!(source.0.load(Relaxed) > at_first);
    assert_eq!(heap.validate(), Ok(0));
}
