//! What the heap tells the log, and the rules that choose each cache's checks.

use std::cell::RefCell;
use std::sync::Once;

use flagstone_slab::*;

use crate::machine::*;

on_all!(
    without_a_clock_each_of_the_first_failures_is_warned_of,
    a_request_that_may_wait_is_warned_of_where_its_caller_may_not,
    a_traced_cache_logs_each_call,
    marked_caches_alone_are_made_to_fail,
    checks_that_would_raise_the_order_can_be_dropped,
);

thread_local!(static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) });

/// What this thread logs while `f` runs.
fn logged(f: impl FnOnce()) -> Vec<String> {
    struct Logger;
    impl log::Log for Logger {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }

        fn log(&self, record: &log::Record) {
            LINES.with_borrow_mut(|lines| lines.push(record.args().to_string()));
        }

        fn flush(&self) {}
    }
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| log::set_logger(&Logger).map(|()| log::set_max_level(log::LevelFilter::Info)).unwrap());
    LINES.take();
    f();
    LINES.take()
}

fn without_a_clock_each_of_the_first_failures_is_warned_of<B: Backend>() {
    let heap = Plan::small(4 * MIB).boot::<B>();
    let warnings = |failures| logged(|| (0..failures).for_each(|_| _ = heap.kmalloc(5 * MIB, KERNEL).unwrap_err()));
    assert!(warnings(2).iter().filter(|line| line.starts_with("out of memory for 5242880 bytes")).count() == 2);
    assert_eq!(warnings(98).len(), 8 + 3);
}

fn a_request_that_may_wait_is_warned_of_where_its_caller_may_not<B: Backend>() {
    let heap = Plan::with(|config| config.debug = CacheFlags::RED_ZONE).boot::<B>();
    let warnings = |size, flags| logged(|| in_handler(|| heap.kfree(heap.kmalloc(size, flags).unwrap())));
    let line = line!() - 1;
    for size in [64, 5 * MIB] {
        assert_eq!(
            warnings(size, KERNEL),
            [format!("a KERNEL allocation may wait, but its caller may not: {}:{line}", file!())]
        );
        assert!(warnings(size, AllocFlags::ATOMIC).is_empty());
    }
    assert!(logged(|| in_handler(|| drop(allocator_api2::boxed::Box::new_in(7, heap.heap)))).is_empty());
}

fn a_traced_cache_logs_each_call<B: Backend>() {
    let heap = Plan::with(|config| config.debug_rules = &[("told", CacheFlags::TRACE)]).boot::<B>();
    let caches = [heap.cache("told", 64), heap.cache("silent", 64)];
    let mut objects = Vec::new();
    let lines = logged(|| {
        objects.extend(caches.iter().flat_map(|cache| cache.take(1)));
        caches.iter().zip(&objects).for_each(|(cache, &object)| cache.give([object]));
    });
    assert_eq!(lines, ["alloc", "free"].map(|call| format!("TRACE told {call} {:p}", objects[0])));
}

fn marked_caches_alone_are_made_to_fail<B: Backend>() {
    let heap = Plan::with(|config| config.debug_rules = &[("weak*", CacheFlags::FAILSLAB)]).boot::<B>();
    let older = [heap.cache("weak-1", 64), heap.cache("strong-1", 64)];
    heap.inject(Failures::Share { percent: 100, seed: 0 }, None);
    let newer = [heap.cache("weak-2", 64), heap.cache("strong-2", 64)];
    let fails = |cache: &Cache<Machine, B>| cache.alloc(KERNEL).map(|object| cache.give([object])).is_err();
    assert_eq!([older.each_ref().map(fails), newer.each_ref().map(fails)], [[true, false]; 2]);
}

fn checks_that_would_raise_the_order_can_be_dropped<B: Backend>() {
    let heap = Plan::with(|config| (config.debug, config.debug_keeps_order) = (CacheFlags::RED_ZONE, true)).boot::<B>();
    assert_eq!([3000, 4096].map(|size| heap.cache("sized", size).flags()), [CacheFlags::RED_ZONE, CacheFlags::empty()]);
}
