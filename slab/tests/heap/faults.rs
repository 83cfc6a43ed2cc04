//! The page allocator failing at every point where it is asked.

use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;

use flagstone_slab::*;

use crate::machine::*;

on_all!(bootstrap_fails_cleanly_anywhere, every_operation_fails_cleanly_anywhere);

const OUT_OF_MEMORY: Error = Error::Alloc(AllocError::OutOfMemory);

fn plans() -> [Plan; 2] {
    let debugged = Plan::two_nodes(8 * MIB).and(|config| config.debug = CacheFlags::RED_ZONE);
    [Plan { dma: 4 * MIB, ..Plan::small(16 * MIB) }, debugged]
}

/// Runs `attempt` with no page to be had, then with one, and so on until it succeeds. Returns how
/// often it failed.
fn starve<B: Backend>(heap: &Booted<B>, mut attempt: impl FnMut() -> Result<(), Error>, check: impl Fn()) -> usize {
    let fails = |&pages: &usize| {
        heap.platform().fail_from.store(pages, Relaxed);
        let result = attempt();
        heap.platform().fail_from.store(usize::MAX, Relaxed);
        assert!(result == Ok(()) || result == Err(OUT_OF_MEMORY), "{result:?}");
        result.inspect_err(|_| check()).is_err()
    };
    (0..).take_while(fails).count()
}

fn bootstrap_fails_cleanly_anywhere<B: Backend>() {
    for plan in plans() {
        let heap = Plan { dma: 4 * MIB, ..plan }.build::<B, 4096>();
        let untouched =
            || assert_eq!((heap.buddy().free_frames(), heap.state()), (heap.buddy().total_frames(), SlabState::Down));
        assert!(starve(&heap, || heap.start(), untouched) > 0);
        let failures =
            starve(&heap, || heap.init_late(), || assert_eq!((heap.validate(), heap.state()), (Ok(0), SlabState::Up)));
        assert_eq!((failures > 0, heap.state()), (B::NAME == "slab", SlabState::Full));
    }
}

fn every_operation_fails_cleanly_anywhere<B: Backend>() {
    for plan in plans() {
        let heap = plan.boot::<B>().with_all_classes();
        let group = &*Box::leak(Box::new(Group::new(usize::MAX)));
        let cache = heap.create(Spec::new("off-slab", 512).ctor(fill_ctor)).unwrap();
        let (before, tunables) = (heap.settled(), cache.info().policy);
        let unchanged = || {
            assert_eq!((heap.settled(), heap.validate()), (before, Ok(0)));
            assert_eq!((cache.info().policy, group.usage()), (tunables, 0));
        };
        let create_many =
            || (0..30).map(|n| heap.create(Spec::new(&format!("c{n}"), 8 + n / 2 * 8))).collect::<Result<Vec<_>, _>>();
        assert!(starve(&heap, || create_many().map(drop), unchanged) > 0);

        GROUP.set(Some(group));
        let bulk = || {
            let mut objects = [NonNull::dangling(); 100];
            cache.alloc_bulk(KERNEL | AllocFlags::ACCOUNT, &mut objects)?;
            cache.give(objects);
            Ok(())
        };
        unchanged();
        assert!(starve(&heap, bulk, unchanged) > 0);
        if B::NAME == "slab" {
            unchanged();
            assert!(starve(&heap, || cache.set_policy(Policy::arrays(3000, 100, 20)), unchanged) > 3);
        }
    }
}
