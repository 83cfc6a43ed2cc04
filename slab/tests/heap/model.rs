//! Random operations against a model that knows only which bytes are whose.

mod handler;
mod ledger;
mod ops;
mod typed;
mod world;

use flagstone_slab::*;
use proptest::test_runner::{Config as Runs, RngSeed, TestRunner};

use self::handler::Handler;
use self::ops::{Op, ops};
use self::world::World;
use crate::machine::*;

on_all!(plain, debugged, hardened_on_two_nodes_and_short_of_memory, zeroing, interrupted_at_every_chance);

fn run<B: Backend>(plan: Plan, interrupts: bool, ops: Vec<(usize, Op)>) {
    let values = typed::values();
    let heap = Plan { dma: plan.nodes[0] / 4, ..plan }.boot::<B>();
    heap.buddy().set_reserve(64);
    let group = &*Box::leak(Box::new(Group::new(usize::MAX)));
    GROUP.set(Some(group));
    let mut world = World::new(&heap);
    for (cpu, op) in ops {
        if interrupts && !matches!(op, Op::Recreate { cache: 1 | 2 }) {
            let caches = [1, 2].map(|n| heap.find(&world.caches[n].name()).unwrap());
            let mut handler = Handler::new(heap.heap, caches, world.ledger.clone());
            on(cpu, || with_interrupts(move || handler.interrupt(), || world.apply(op)));
        } else {
            on(cpu, || world.apply(op));
        }
        world.check();
    }
    world.free_all();
    assert_eq!(group.usage(), 0);
    drop(world);
    assert_eq!(typed::values(), values, "a value was dropped twice, or never");
}

/// `PROPTEST_CASES` and `PROPTEST_RNG_SEED` make a longer or another run.
fn check<B: Backend>(plan: Plan, interrupts: bool) {
    let mut runs = Runs { failure_persistence: None, ..Runs::default() };
    if std::env::var_os("PROPTEST_CASES").is_none() {
        (runs.cases, runs.rng_seed) = (12, RngSeed::Fixed(1));
    }
    TestRunner::new(runs)
        .run(&ops(), |ops| {
            run::<B>(plan.clone(), interrupts, ops);
            Ok(())
        })
        .unwrap();
}

fn plain<B: Backend>() {
    check::<B>(Plan::default(), false);
}

fn debugged<B: Backend>() {
    check::<B>(Plan::with(|config| config.debug = CacheFlags::DEBUG), false);
}

fn hardened_on_two_nodes_and_short_of_memory<B: Backend>() {
    check::<B>(Plan::two_nodes(2 * MIB).and(|config| (config.harden, config.statistics) = (Some(5), true)), false);
}

fn zeroing<B: Backend>() {
    check::<B>(Plan::small(8 * MIB).and(|config| (config.init_on_alloc, config.init_on_free) = (true, true)), false);
}

fn interrupted_at_every_chance<B: Backend>() {
    check::<B>(Plan::small(8 * MIB), true);
    check::<B>(Plan::two_nodes(4 * MIB).and(|config| config.debug = CacheFlags::RED_ZONE), true);
}
