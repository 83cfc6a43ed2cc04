//! Guard pages, with `mprotect` for page tables and `SIGSEGV` for faults. The cases are those that Linux's own
//! test of KFENCE covers, but for RCU and reads that must not fault, which the heap does not have.

use std::alloc::Layout;
use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_slab::*;

use crate::layouts;
use crate::machine::*;

on_all!(
    an_access_over_either_edge_is_caught_at_once,
    a_write_on_the_other_side_is_caught_by_the_free_or_by_validate,
    an_access_after_free_is_caught_and_a_freed_page_is_the_last_to_be_used,
    bad_frees_are_reported_and_change_nothing,
    a_guarded_object_keeps_its_cache_and_is_known_to_inspection,
    constructors_destructors_and_zeroing_are_heeded,
    krealloc_moves_a_block_that_grows_and_the_layout_is_checked,
    one_in_so_many_of_the_named_caches_is_guarded_while_the_pool_lasts,
    objects_come_and_go_on_many_cpus_and_in_handlers,
    a_heap_that_cannot_have_its_pool_does_not_start,
);

const PAGE: isize = 4096;

type Handler = Box<dyn Fn(usize) -> bool>;

thread_local! {
    /// What this thread's faults go to.
    static HANDLER: RefCell<Option<Handler>> = const { RefCell::new(None) };
    static UNMAPS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) };
}

fn set_mapped(page: NonNull<u8>, mapped: bool) -> bool {
    assert!(is_masked());
    let rights = if mapped { libc::PROT_READ | libc::PROT_WRITE } else { libc::PROT_NONE };
    let may = mapped || UNMAPS_LEFT.replace(UNMAPS_LEFT.get().saturating_sub(1)) > 0;
    // SAFETY: the page is one of the pool's.
    may && unsafe { libc::mprotect(page.as_ptr().cast(), PAGE as usize, rights) == 0 }
}

extern "C" fn on_fault(_: i32, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: Linux passes it to a handler that has `SA_SIGINFO`.
    let address = unsafe { (*info).si_addr() }.addr();
    if !HANDLER.with_borrow(|handler| handler.as_ref().is_some_and(|handler| handler(address))) {
        // SAFETY: the instruction faults again, and that ends the program.
        unsafe { libc::signal(libc::SIGSEGV, libc::SIG_DFL) };
    }
}

fn plan(change: impl FnOnce(&mut GuardPages)) -> Plan {
    // SAFETY: `mprotect` changes one page for every thread.
    let mut guard = unsafe { GuardPages::new(1, set_mapped) };
    change(&mut guard);
    Plan::with(|config| config.guard = Some(guard))
}

/// A heap in which everything is guarded.
fn boot<B: Backend>() -> Booted<B> {
    plan(|_| ()).boot()
}

/// Makes a real access, and returns the report of it if there is one.
fn touch<B: Backend>(heap: &Booted<B>, object: NonNull<u8>, offset: isize, access: Access) -> Option<Report> {
    let faults_to = heap.heap;
    HANDLER.set(Some(Box::new(move |address| in_handler(|| faults_to.guard_fault(address, access, [0x1110, 0x2220])))));
    let byte = ptr::with_exposed_provenance_mut::<u8>(object.addr().get().wrapping_add_signed(offset));
    // SAFETY: the action has a handler of the form that its flags say, and the byte is in the machine's memory.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (on_fault as *const () as usize, libc::SA_SIGINFO);
        libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
        if access == Access::Write { byte.write_volatile(0x41) } else { _ = byte.read_volatile() }
    }
    HANDLER.set(None);
    let mut reports = heap.reports();
    assert!(reports.len() <= 1, "{reports:#?}");
    reports.pop()
}

/// A block of kmalloc's, or an object of a cache, that lies against one edge of its page.
fn against<B: Backend>(heap: &Booted<B>, edge: &str, alloc: impl Fn() -> NonNull<u8>) -> NonNull<u8> {
    let is_there = |object: &NonNull<u8>| {
        let is_there = words(heap.whatis(object.addr().get()).unwrap())["guarded"] == edge;
        (!is_there).then(|| heap.kfree(*object)).is_none()
    };
    std::iter::repeat_with(alloc).take(64).find(is_there).unwrap()
}

fn an_access_over_either_edge_is_caught_at_once<B: Backend>() {
    let heap = boot::<B>();
    let cache = heap.cache("a", 32);
    let allocators: [&dyn Fn() -> _; 2] = [&|| heap.kmalloc(32, KERNEL).unwrap(), &|| cache.alloc(KERNEL).unwrap()];
    let edges = [("left", -1, "1 bytes before"), ("right", 32, "0 bytes after the end of")];
    for (access, kind) in [(Access::Read, BugKind::OutOfBoundsRead), (Access::Write, BugKind::OutOfBoundsWrite)] {
        for (alloc, (edge, offset, distance)) in
            allocators.into_iter().flat_map(|alloc| edges.map(|edge| (alloc, edge)))
        {
            let object = on(2, || against(&heap, edge, alloc));
            assert!([0, 31].into_iter().all(|inside| touch(&heap, object, inside, access).is_none()));
            let report = touch(&heap, object, offset, access).unwrap();
            assert_eq!((report.kind, report.object, report.offset), (kind, object.addr().get(), offset));
            assert!(report.allocated.is_some_and(|track| track.cpu == 2) && report.freed.is_none());
            let text = report.to_string();
            assert!(text.contains(&format!("{distance} an object of 32\n  allocated by {}", file!())), "{text}");
            assert!(text.ends_with("backtrace:\n    code at 0x1110\n    code at 0x2220"), "{text}");
            assert!(touch(&heap, object, offset, access).is_none(), "the page was left unmapped");
            heap.kfree(object);
            assert!(touch(&heap, object, offset, access).is_some(), "the page was left mapped");
        }
    }
}

fn a_write_on_the_other_side_is_caught_by_the_free_or_by_validate<B: Backend>() {
    let heap = boot::<B>();
    // Alignment leaves 7 bytes between the last of these and its guard page.
    for (edge, size, offset) in [("left", 32, 32), ("right", 32, -1), ("left", 8, PAGE - 1), ("right", 73, 73)] {
        let block = against(&heap, edge, || heap.kmalloc(size, KERNEL).unwrap());
        assert!(touch(&heap, block, offset, Access::Read).is_none());
        for find in [&(|| assert_eq!(heap.validate(), Ok(1))) as &dyn Fn(), &|| heap.kfree(block)] {
            assert!(touch(&heap, block, offset, Access::Write).is_none());
            find();
            let report = heap.bug(BugKind::RedzoneOverwritten);
            assert_eq!((report.offset, report.bytes), (offset, Some((0xcc, 0x41))));
        }
    }
    let block = against(&heap, "right", || heap.kmalloc(73, KERNEL).unwrap());
    assert_eq!(touch(&heap, block, 80, Access::Read).unwrap().kind, BugKind::OutOfBoundsRead);
    heap.kfree(block);
    let aligned = Layout::from_size_align(100, 256).unwrap();
    let block = against(&heap, "right", || heap.kmalloc_layout(aligned, KERNEL).unwrap());
    assert_eq!(block.addr().get() % 4096, 4096 - 256);
    heap.kfree(block);
}

fn an_access_after_free_is_caught_and_a_freed_page_is_the_last_to_be_used<B: Backend>() {
    let heap = plan(|guard| guard.objects = 8).boot::<B>();
    let cache = heap.cache("a", 64);
    let page = |object: NonNull<u8>| object.addr().get() / 4096;
    let first = cache.alloc(KERNEL).unwrap();
    let stray = touch(&heap, first, 8 * PAGE, Access::Read).unwrap();
    assert!(stray.kind == BugKind::OutOfBoundsRead && stray.to_string().contains("near no object"), "{stray}");
    assert!(!heap.guard_fault(ptr::from_ref(&heap).addr(), Access::Read, []));
    cache.give([first]);
    for (access, kind) in [(Access::Read, BugKind::UseAfterFreeRead), (Access::Write, BugKind::UseAfterFreeWrite)] {
        let stale = cache.alloc(KERNEL).unwrap();
        on(3, || cache.give([stale]));
        let others = cache.take(7);
        assert!(others.iter().all(|&other| heap.is_guarded(other.addr().get()) && page(other) != page(stale)));
        let report = touch(&heap, stale, 5, access).unwrap();
        assert_eq!((report.kind, &*report.cache, report.offset, report.freed.unwrap().cpu), (kind, "a", 5, 3));
        let last = cache.alloc(KERNEL).unwrap();
        assert_eq!(page(last), page(stale));
        cache.give(others.into_iter().chain([last]));
    }
    let stale = cache.alloc(KERNEL).unwrap();
    cache.give([stale]);
    cache.destroy().unwrap();
    assert_eq!(&*touch(&heap, stale, 0, Access::Read).unwrap().cache, "a");
}

fn bad_frees_are_reported_and_change_nothing<B: Backend>() {
    for debug in [CacheFlags::empty(), CacheFlags::RED_ZONE] {
        let heap = plan(|_| ()).and(|config| config.debug = debug).boot::<B>();
        let [cache, other] = ["a", "b"].map(|name| heap.cache(name, 64));
        let frees: [&dyn Fn(NonNull<u8>); 2] = [&|object| cache.give([object]), &|object| heap.kfree(object)];
        for free in frees {
            let object = cache.alloc(KERNEL).unwrap();
            for offset in [1, PAGE as usize] {
                free(shifted(object, offset));
                heap.bug(BugKind::InvalidFree);
            }
            other.give([object]);
            assert_eq!(&*heap.bug(BugKind::WrongCache).cache, "a");
            assert!(touch(&heap, object, 0, Access::Write).is_none());
            free(object);
            let newer = cache.take(3);
            free(object);
            assert!(heap.bug(BugKind::DoubleFree).freed.is_some());
            assert_eq!(cache.census().unwrap().live, 3);
            cache.give(newer);
        }
    }
}

fn a_guarded_object_keeps_its_cache_and_is_known_to_inspection<B: Backend>() {
    let heap = boot::<B>();
    let cache = heap.create(Spec::new("a", 64).usercopy(8, 16).flags(CacheFlags::STORE_USER)).unwrap();
    let object = against(&heap, "left", || cache.alloc(KERNEL).unwrap());
    cache.shrink().unwrap();
    let kinds = [0, 64, -1].map(|offset| words(heap.whatis(object.addr().get().wrapping_add_signed(offset)).unwrap()));
    assert_eq!(kinds.map(|words| words["kind"].clone()), ["object", "red-zone", "guard-page"]);
    // SAFETY: the cache stays.
    let copies = [16, 17].map(|len| unsafe { heap.check_usercopy(shifted(object, 8).as_ptr(), len) });
    assert_eq!((copies, heap.bug(BugKind::Usercopy).offset), ([Ok(()), Err(Error::Usercopy)], 8));
    let mut leaks = Vec::new();
    heap.leaks(Mark::default(), |leak| leaks.push((leak.objects, leak.bytes))).unwrap();
    assert_eq!(leaks, [(1, 64)]);
    let Refused { value: cache, error } = cache.destroy().unwrap_err();
    assert_eq!((error, heap.bug(BugKind::ObjectsRemaining).object), (Error::InUse(1), object.addr().get()));
    drop(cache);
    heap.bug(BugKind::ObjectsRemaining);
    heap.find("a").unwrap().give([object]);
}

fn constructors_destructors_and_zeroing_are_heeded<B: Backend>() {
    thread_local!(static ALIVE: Cell<isize> = const { Cell::new(0) });
    struct Counted([u8; 40]);
    impl Default for Counted {
        fn default() -> Self {
            assert!(ALIVE.get() < 1, "a constructor panics");
            ALIVE.set(1);
            Self([7; 40])
        }
    }
    impl Drop for Counted {
        fn drop(&mut self) {
            ALIVE.set(ALIVE.get() - 1);
        }
    }
    let heap = plan(|_| ()).and(|config| config.init_on_free = true).boot::<B>();
    let counted = ConstructedCache::<Counted, _, _>::new(heap.heap, "counted", CacheFlags::empty()).unwrap();
    let object = counted.alloc(KERNEL).unwrap();
    assert!(object.0 == [7; 40] && heap.is_guarded(ptr::from_ref(&*object).addr()));
    assert!(catch_unwind(AssertUnwindSafe(|| counted.alloc(KERNEL).is_ok())).is_err());
    drop(object);
    assert_eq!((ALIVE.get(), counted.census().unwrap().live), (0, 0));

    let block = heap.kzalloc(999, KERNEL).unwrap();
    assert_eq!(peek(block, 0, 999), [0; 999]);
    poke(block, 0, 0x41, 999);
    heap.kfree(block);
    assert!(touch(&heap, block, 0, Access::Read).is_some() && peek(block, 0, 999) == [0; 999]);

    let heap = plan(|_| ()).and(|config| config.init_on_alloc = true).boot::<B>();
    let block = heap.kmalloc(50, KERNEL).unwrap();
    assert_eq!(peek(block, 0, 50), [0; 50]);
    heap.kfree(block);
}

fn krealloc_moves_a_block_that_grows_and_the_layout_is_checked<B: Backend>() {
    let heap = boot::<B>();
    let old = heap.kmalloc(33, KERNEL).unwrap();
    poke(old, 0, 0x17, 33);
    // SAFETY: each block is live until it is resized.
    let new = unsafe {
        assert_eq!((heap.ksize(old.as_ptr()), heap.krealloc(old.as_ptr(), 20, KERNEL)), (33, Ok(old)));
        heap.krealloc(old.as_ptr(), 21, KERNEL).unwrap()
    };
    assert_eq!(peek(new, 0, 20), [0x17; 20]);
    assert_eq!(touch(&heap, old, 0, Access::Read).unwrap().kind, BugKind::UseAfterFreeRead);
    heap.kfree(new);
    layouts::commit_wrong_layouts(&heap, &[100, 2048]);
    layouts::resize_rightly(&heap);
}

fn one_in_so_many_of_the_named_caches_is_guarded_while_the_pool_lasts<B: Backend>() {
    let named = |guard: &mut GuardPages| (guard.one_in, guard.objects, guard.caches) = (10, 120, "no*,yes,typo");
    let heap = Plan { dma: 4 * MIB, ..plan(named) }.and(|config| config.merge = true).boot::<B>();
    let [other, cache] = ["other", "yes"].map(|name| heap.cache(name, 64));
    let unfit = [Spec::new("no-dma", 64).flags(CacheFlags::DMA), Spec::new("no-room", 4097)]
        .map(|spec| heap.create(spec).unwrap());
    assert_eq!(heap.unmatched_debug_names().collect::<Vec<_>>(), ["typo"]);
    let guarded =
        |objects: &[NonNull<u8>]| objects.iter().filter(|object| heap.is_guarded(object.addr().get())).count();
    let on_node = (0..50).map(|_| cache.alloc_node(KERNEL, 0).unwrap()).collect();
    for (cache, objects) in
        [(&other, other.take(50)), (&unfit[0], unfit[0].take(50)), (&unfit[1], unfit[1].take(50)), (&cache, on_node)]
    {
        assert_eq!(guarded(&objects), 0, "{cache:?}");
        cache.give(objects);
    }
    let mut objects = vec![NonNull::dangling(); 2000];
    cache.alloc_bulk(KERNEL, &mut objects).unwrap();
    assert!((88..=112).contains(&guarded(&objects[..1000])), "{}", guarded(&objects[..1000]));
    assert_eq!((guarded(&objects), cache.census().unwrap().live), (120, 2000));
    assert_disjoint(&objects, 64);
    // SAFETY: they are live.
    unsafe { cache.free_bulk(&objects) };
    assert_eq!(cache.census().unwrap().live, 0);
}

fn objects_come_and_go_on_many_cpus_and_in_handlers<B: Backend>() {
    static GUARDED: AtomicUsize = AtomicUsize::new(0);
    let booted = plan(|guard| (guard.one_in, guard.objects) = (3, 16)).and(|config| config.profile = 500).boot::<B>();
    let heap = booted.heap;
    let pair = move || {
        let block = heap.kmalloc(100, AllocFlags::ATOMIC).unwrap();
        GUARDED.fetch_add(heap.is_guarded(block.addr().get()).into(), Relaxed);
        poke(block, 0, 0x41, 100);
        // SAFETY: the block is live.
        unsafe { heap.kfree(block.as_ptr()) };
    };
    let work = |cpu: usize| {
        for size in 1..40 {
            let block = on(cpu, || heap.kmalloc(size, KERNEL).unwrap());
            poke(block, 0, cpu as u8, size);
            std::thread::yield_now();
            assert_eq!(peek(block, 0, size), vec![cpu as u8; size]);
            on(3 - cpu, || booted.kfree(block));
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|cpu| _ = scope.spawn(move || with_interrupts(pair, || work(cpu)))));
    assert!(GUARDED.load(Relaxed) > 0);
}

fn a_heap_that_cannot_have_its_pool_does_not_start<B: Backend>() {
    let heap = plan(|_| ()).build::<B, 4096>();
    for pages in 0..5 {
        heap.platform().fail_from.store(pages, Relaxed);
        assert_eq!(heap.start(), Err(AllocError::OutOfMemory.into()));
        assert_eq!(heap.buddy().free_frames(), heap.buddy().total_frames());
    }
    heap.platform().fail_from.store(usize::MAX, Relaxed);
    UNMAPS_LEFT.set(100);
    assert!(matches!(heap.start(), Err(Error::Unsupported("the platform", _))));
    UNMAPS_LEFT.set(usize::MAX);
    heap.start().unwrap();
    let huge = plan(|guard| guard.objects = usize::MAX).build::<B, 4096>();
    assert_eq!(huge.start(), Err(AllocError::TooLarge.into()));
    huge.abandon();
}
