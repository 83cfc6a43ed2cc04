//! Who is blamed for a leak: with merging off, which is the default, and with it on.

use std::sync::Barrier;

use flagstone_slab::*;

use crate::machine::*;

on_all!(by_default_a_leak_is_blamed_on_its_own_cache);
on_all_with_slabs!(a_cache_that_is_being_destroyed_takes_no_alias, aliases_come_and_go_on_two_cpus_without_a_report);

fn by_default_a_leak_is_blamed_on_its_own_cache<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let (a, b) = (heap.cache("a", 200), heap.cache("b", 200));
    let leaked = a.take(1);
    assert_eq!((a.census().unwrap().live, b.census().unwrap().live), (1, 0));
    let refused = a.destroy().unwrap_err();
    assert_eq!((refused.error, &*heap.bug(BugKind::ObjectsRemaining).cache), (Error::InUse(1), "a"));
    b.destroy().unwrap();
    refused.value.give(leaked);
}

/// Another CPU makes a cache of the same size and allocates from it, at each moment of a destroy in turn.
fn a_cache_that_is_being_destroyed_takes_no_alias<B: Backend>() {
    for moment in 0.. {
        let heap = Plan::small(4 * MIB).and(|config| config.merge = true).boot::<B>();
        let first = heap.cache("first", 200);
        first.give(first.take(3));
        let rival = std::rc::Rc::new(std::cell::Cell::new(None));
        let (shared, made, mut wait) = (heap.heap, rival.clone(), Some(moment));
        let other_cpu = move || {
            if wait == Some(0) {
                let cache = outside_handler(|| shared.create(Spec::new("second", 200))).unwrap();
                made.set(Some((cache.take(5), cache)));
            }
            wait = wait.and_then(|left: usize| left.checked_sub(1));
        };
        assert!(with_interrupts(other_cpu, || first.destroy().is_ok()), "at moment {moment}");
        let Some((objects, second)) = rival.take() else { return };
        second.give(objects);
    }
}

fn aliases_come_and_go_on_two_cpus_without_a_report<B: Backend>() {
    let heap = Plan::merging().boot::<B>();
    let (shared, start) = (heap.heap, &Barrier::new(2));
    std::thread::scope(|scope| {
        for (cpu, name) in [(0, "left"), (1, "right")] {
            scope.spawn(move || {
                migrate(cpu);
                start.wait();
                for _ in 0..200 {
                    let cache = shared.create(Spec::new(name, 200)).unwrap();
                    cache.give(cache.take(100));
                    cache.destroy().unwrap();
                }
            });
        }
    });
}
