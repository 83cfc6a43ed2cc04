//! Real threads as CPUs.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use flagstone_slab::*;

use crate::machine::*;

on_all!(objects_cross_cpus_while_caches_come_and_go, a_name_is_given_to_one_of_those_who_race_for_it);

fn objects_cross_cpus_while_caches_come_and_go<B: Backend>() {
    let debugged = Plan::two_nodes(32 * MIB).and(|config| config.debug = CacheFlags::DEBUG);
    for plan in [Plan::default(), Plan::two_nodes(32 * MIB), debugged] {
        let heap = plan.boot::<B>();
        let cache = TypedCache::new(heap.heap, "passed", CacheFlags::empty()).unwrap();
        let (mailbox, running) = (Mutex::new(Vec::new()), AtomicUsize::new(3));
        let worker = |cpu: usize| {
            for round in 0..400 {
                let made: Vec<_> =
                    (0..1 + round * 7 % 150).map(|n| cache.alloc([cpu + n; 12], KERNEL).unwrap()).collect();
                let received = std::mem::replace(&mut *mailbox.lock().unwrap(), made);
                assert!(received.iter().enumerate().all(|(n, object)| **object == [received[0][0] + n; 12]));
            }
            running.fetch_sub(1, Relaxed);
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (1..4).map(|cpu| scope.spawn(move || on(cpu, || worker(cpu)))).collect();
            for round in (0..).take_while(|_| !workers.iter().all(|worker| worker.is_finished())) {
                let other = heap.cache("brief", 90 + round % 20);
                other.give(other.take(50));
                _ = cache.set_policy(Policy::arrays(1 + round % 90, 1 + round % 90 / 2, round % 3));
                _ = heap.reap(Duration::from_secs(round as u64));
                assert_eq!((cache.shrink(), heap.validate()), (Ok(()), Ok(0)));
                other.destroy().unwrap();
            }
        });
        drop(mailbox);
        assert_eq!((running.into_inner(), cache.census().unwrap().live), (0, 0));
    }
}

fn a_name_is_given_to_one_of_those_who_race_for_it<B: Backend>() {
    let heap = Plan::default().boot::<B>();
    let holders = AtomicUsize::new(0);
    let race = |cpu: usize| {
        for _ in 0..500 {
            let _alias = heap.cache(&format!("own-{cpu}"), 64);
            match heap.create(Spec::new("prize", 64 + cpu % 2 * 8)) {
                Ok(cache) => {
                    assert_eq!(holders.fetch_add(1, Relaxed), 0);
                    cache.give(cache.take(3));
                    holders.fetch_sub(1, Relaxed);
                }
                Err(error) => assert_eq!(error, Error::DuplicateName),
            }
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|cpu| _ = scope.spawn(move || on(cpu, || race(cpu)))));
}

#[test]
fn a_cpu_that_waits_for_a_node_s_lock_is_counted() {
    /// Keeps a refill in the middle, where it has the lock.
    struct Staller {
        has_stalled: AtomicBool,
        may_go_on: AtomicBool,
    }
    impl Observer for Staller {
        fn step(&self, step: Step) {
            if step.to_string() == "shared array empty" {
                self.has_stalled.store(true, Relaxed);
                wait_until(|| self.may_go_on.load(Relaxed));
            }
        }
    }
    fn wait_until(is_done: impl Fn() -> bool) {
        while !is_done() {
            std::thread::yield_now();
        }
    }
    static STALLER: Staller = Staller { has_stalled: AtomicBool::new(false), may_go_on: AtomicBool::new(false) };

    assert_eq!(Plan::default().boot::<Slab>().cache("uncounted", 200).lock_counts(), None);
    let (heap, mut config) = (Plan::default().build::<Slab, 4096>(), Config::new());
    (config.statistics, config.observer) = (true, &STALLER);
    // SAFETY: no other thread has the heap yet, and the observer does not use it.
    unsafe { heap.heap.init(config) }.and_then(|()| heap.init_late()).unwrap();
    let cache = heap.cache("contended", 200);
    let counts = || cache.lock_counts().unwrap();
    cache.reset_lock_counts();
    heap.set_tracing(true);
    std::thread::scope(|scope| {
        scope.spawn(|| cache.give(cache.take(1)));
        wait_until(|| STALLER.has_stalled.load(Relaxed));
        let alone = counts();
        let second = scope.spawn(|| on(1, || cache.give(cache.take(1))));
        wait_until(|| counts().contentions > 0 && counts().acquisitions > 1 || second.is_finished());
        let together = counts();
        STALLER.may_go_on.store(true, Relaxed);
        assert_eq!([alone, together].map(|counts| (counts.acquisitions, counts.contentions)), [(1, 0), (2, 1)]);
    });
}
