//! Random operations against a model that knows only which bytes are whose.

use std::alloc::Layout;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use flagstone_slab::*;
use proptest::prelude::*;
use proptest::test_runner::{Config as Runs, RngSeed, TestRunner};

use crate::machine::*;

on_all!(plain, debugged, hardened_on_two_nodes_and_short_of_memory, interrupted_at_every_chance);

const SIZES: [usize; 5] = [24, 200, 512, 3000, 9000];

#[derive(Clone, Debug)]
enum Op {
    Alloc { cache: usize, count: usize, flags: AllocFlags, bulk: bool },
    Kmalloc { size: usize, align: usize, node: usize, flags: AllocFlags },
    Free { from: usize, step: usize, count: usize },
    Resize { which: usize, size: usize },
    Shrink,
    Reap,
    Tune { cache: usize, tunables: Tunables },
    Recreate { cache: usize },
}

fn ops() -> impl Strategy<Value = Vec<(usize, Op)>> {
    let flags = || {
        prop::sample::select(vec![KERNEL, KERNEL, AllocFlags::NOWAIT, AllocFlags::ATOMIC, KERNEL | AllocFlags::ACCOUNT])
    };
    let (cache, size) = (0..SIZES.len(), || (0..15u32, any::<usize>()).prop_map(|(bits, n)| 1 + n % (2 << bits)));
    let tunables = (1..50usize, 0..50usize, 0..4usize).prop_map(|(limit, n, shared)| Tunables {
        limit,
        batchcount: 1 + n % limit,
        shared,
    });
    let op = prop_oneof![
        6 => (cache.clone(), 1..150usize, flags(), any::<bool>()).prop_map(|(cache, count, flags, bulk)| Op::Alloc { cache, count, flags, bulk }),
        6 => (size(), 0..13u32, 0..2usize, flags()).prop_map(|(size, bits, node, flags)| Op::Kmalloc { size, align: 1 << bits, node, flags }),
        6 => (any::<usize>(), 0..5usize, 1..200usize).prop_map(|(from, step, count)| Op::Free { from, step, count }),
        2 => (any::<usize>(), size()).prop_map(|(which, size)| Op::Resize { which, size }),
        1 => Just(Op::Shrink),
        2 => Just(Op::Reap),
        1 => (cache.clone(), tunables).prop_map(|(cache, tunables)| Op::Tune { cache, tunables }),
        1 => cache.prop_map(|cache| Op::Recreate { cache }),
    ];
    prop::collection::vec((0..4usize, op), 1..80)
}

/// Which bytes have been handed out. Each block is filled with a byte of its own.
#[derive(Default)]
struct Ledger(BTreeMap<usize, usize>);

impl Ledger {
    fn byte(block: NonNull<u8>) -> u8 {
        (block.addr().get() / 8 % 251) as u8
    }

    fn add(&mut self, block: NonNull<u8>, size: usize) {
        let start = block.addr().get();
        assert!(
            self.0.range(..start + size).next_back().is_none_or(|(other, len)| other + len <= start),
            "handed out twice"
        );
        self.0.insert(start, size);
        poke(block, 0, Self::byte(block), size);
    }

    fn remove(&mut self, block: NonNull<u8>) -> usize {
        let size = self.0.remove(&block.addr().get()).unwrap();
        assert!(peek(block, 0, size).iter().all(|&byte| byte == Self::byte(block)), "a live object changed");
        size
    }
}

struct World<'a, B: Backend> {
    heap: &'a Booted<B>,
    caches: Vec<Cache<Machine, B>>,
    /// Each live block, and its cache unless it is kmalloc's.
    live: Vec<(NonNull<u8>, Option<usize>)>,
    ledger: Rc<RefCell<Ledger>>,
    now: Duration,
}

impl<B: Backend> World<'_, B> {
    fn create(heap: &Booted<B>, cache: usize) -> Result<Cache<Machine, B>, Error> {
        let name = format!("model-{cache}");
        let spec = Spec::new(&name, SIZES[cache]).flags(CacheFlags::NO_MERGE);
        heap.create(if cache.is_multiple_of(2) { spec.ctor(fill_ctor) } else { spec })
    }

    fn keep(&mut self, block: Result<NonNull<u8>, AllocError>, size: usize, cache: Option<usize>) {
        if let Ok(block) = block.inspect_err(|&error| assert_eq!(error, AllocError::OutOfMemory)) {
            self.ledger.borrow_mut().add(block, size);
            self.live.push((block, cache));
        }
    }

    fn free(&mut self, index: usize) {
        let (block, cache) = self.live.remove(index);
        self.ledger.borrow_mut().remove(block);
        cache.map_or_else(|| self.heap.kfree(block), |cache| self.caches[cache].give([block]));
    }

    fn apply(&mut self, op: Op) {
        match op {
            Op::Alloc { cache, count, flags, bulk: true } => {
                let mut objects = vec![NonNull::dangling(); count];
                let result = self.caches[cache].alloc_bulk(flags, &mut objects);
                objects.into_iter().for_each(|object| self.keep(result.map(|()| object), SIZES[cache], Some(cache)));
            }
            Op::Alloc { cache, count, flags, .. } => {
                (0..count).for_each(|_| self.keep(self.caches[cache].alloc(flags), SIZES[cache], Some(cache)))
            }
            Op::Kmalloc { size, align, node, flags } => {
                let node = node % Pages::node_count(self.heap.platform());
                let block = self.heap.kmalloc_node(Layout::from_size_align(size, align).unwrap(), flags, node);
                assert!(block.iter().all(|block| block.addr().get() % align == 0));
                self.keep(block, size, None);
            }
            Op::Free { from, step, count } => {
                (0..count.min(self.live.len())).for_each(|n| self.free((from / 2 + n * step) % self.live.len()))
            }
            Op::Resize { which, size } => {
                let blocks: Vec<_> = (0..self.live.len()).filter(|&n| self.live[n].1.is_none()).collect();
                let Some(&index) = blocks.get(which % blocks.len().max(1)) else { return };
                let old = self.live.remove(index).0;
                let old_size = self.ledger.borrow_mut().remove(old);
                // SAFETY: the block is live.
                let (new, size) = unsafe { self.heap.krealloc(old.as_ptr(), size, KERNEL) }
                    .map_or((old, old_size), |new| (new, size));
                assert!(peek(new, 0, size.min(old_size)).iter().all(|&byte| byte == Ledger::byte(old)));
                self.keep(Ok(new), size, None);
            }
            Op::Shrink => self.heap.shrink().unwrap(),
            Op::Reap => {
                self.now += Duration::from_secs(2);
                assert_eq!(self.heap.reap(self.now).is_ok(), B::NAME == "slab");
            }
            Op::Tune { cache, tunables } => {
                let tuned = self.caches[cache].tune(tunables).is_ok();
                assert!(!tuned || self.caches[cache].info().tunables == Some(tunables));
            }
            Op::Recreate { cache } => {
                while let Some(index) = self.live.iter().rposition(|live| live.1 == Some(cache)) {
                    self.free(index);
                }
                let name = format!("again-{}", self.caches[cache].name());
                if let Ok(new) = self.heap.create(Spec::new(&name, SIZES[cache]).flags(CacheFlags::NO_MERGE)) {
                    std::mem::replace(&mut self.caches[cache], new).destroy().unwrap();
                }
            }
        }
    }
}

/// An interrupt handler that takes bursts of objects from two caches and from kmalloc.
struct Handler<B: Backend> {
    heap: &'static Heap<Machine, B>,
    caches: [CacheRef<Machine, B>; 2],
    ledger: Rc<RefCell<Ledger>>,
    held: Vec<(NonNull<u8>, usize)>,
}

impl<B: Backend> Handler<B> {
    fn interrupt(&mut self) {
        let source = self.held.len() % 3;
        let (size, block) = match self.caches.get(source) {
            Some(cache) => (cache.object_size(), cache.alloc(AllocFlags::ATOMIC)),
            None => (32 << (self.held.len() % 7), self.heap.kmalloc(32 << (self.held.len() % 7), AllocFlags::ATOMIC)),
        };
        if let Ok(block) = block {
            self.ledger.borrow_mut().add(block, size);
            self.held.push((block, source));
        }
        if block.is_err() || self.held.len() > 500 {
            self.free_all();
        }
    }

    fn free_all(&mut self) {
        for (block, source) in self.held.drain(..) {
            self.ledger.borrow_mut().remove(block);
            // SAFETY: the block came from there.
            unsafe {
                self.caches.get(source).map_or_else(|| self.heap.kfree(block.as_ptr()), |cache| cache.free(block))
            };
        }
    }
}

impl<B: Backend> Drop for Handler<B> {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            in_handler(|| self.free_all());
        }
    }
}

fn run<B: Backend>(plan: Plan, interrupts: bool, ops: Vec<(usize, Op)>) {
    let heap = plan.boot::<B>();
    heap.buddy().set_reserve(64);
    let group = &*Box::leak(Box::new(Group::new(usize::MAX)));
    GROUP.set(Some(group));
    let caches = (0..SIZES.len()).map(|cache| World::create(&heap, cache).unwrap()).collect();
    let mut world = World { heap: &heap, caches, live: Vec::new(), ledger: Rc::default(), now: Duration::ZERO };
    for (cpu, op) in ops {
        if interrupts && !matches!(op, Op::Recreate { cache: 1 | 2 }) {
            let caches = [1, 2].map(|n| heap.find(&world.caches[n].name()).unwrap());
            let mut handler = Handler { heap: heap.heap, caches, ledger: world.ledger.clone(), held: Vec::new() };
            on(cpu, || with_interrupts(move || handler.interrupt(), || world.apply(op)));
        } else {
            on(cpu, || world.apply(op));
        }
        assert_eq!(heap.validate(), Ok(0), "{:?}", heap.reports());
        for (n, cache) in world.caches.iter().enumerate() {
            assert_eq!(cache.census().unwrap().live, world.live.iter().filter(|live| live.1 == Some(n)).count());
        }
    }
    (0..world.live.len()).rev().for_each(|index| world.free(index));
    assert_eq!(group.usage(), 0);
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

fn interrupted_at_every_chance<B: Backend>() {
    check::<B>(Plan::small(8 * MIB), true);
    check::<B>(Plan::two_nodes(4 * MIB).and(|config| config.debug = CacheFlags::RED_ZONE), true);
}
