//! A heap's caches and live blocks, and what each operation must do to them.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;
use std::ptr::NonNull;
use std::rc::Rc;
use std::time::Duration;

use allocator_api2::alloc::Allocator;
use flagstone_buddy::Zone;
use flagstone_slab::*;

use super::ledger::{Ledger, is_filled};
use super::ops::{Call, Op};
use super::typed::{TypedCaches, Value};
use crate::machine::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    Constructed,
    Dma,
}

/// Each cache's object size, and its kind.
pub const CACHES: [(usize, Kind); 6] = [
    (24, Kind::Constructed),
    (200, Kind::Plain),
    (512, Kind::Plain),
    (3000, Kind::Plain),
    (9000, Kind::Constructed),
    (96, Kind::Dma),
];

/// What `fill_ctor` writes.
const CONSTRUCTED: u8 = 0xc7;

/// Whom a block has to be given back to.
#[derive(Clone, Copy, PartialEq)]
enum Owner {
    Cache(usize),
    Kmalloc,
    Global,
    Adapter(Option<usize>),
    Typed { constructed: bool },
}

#[derive(Clone, Copy)]
struct Live {
    block: NonNull<u8>,
    layout: Layout,
    owner: Owner,
    /// Whether every call on the block has asked for zeros.
    zeroed: bool,
}

type Outcome = Result<NonNull<u8>, AllocError>;

pub struct World<'a, B: Backend> {
    heap: &'a Booted<B>,
    pub caches: Vec<Cache<Machine, B>>,
    typed: TypedCaches<B>,
    live: Vec<Live>,
    pub ledger: Rc<RefCell<Ledger>>,
    now: Duration,
}

fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

/// What plain kmalloc promises for a size.
fn kmalloc_layout(size: usize) -> Layout {
    layout(size, if size.is_power_of_two() { size.max(8) } else { 8 })
}

fn from_raw(block: *mut u8) -> Outcome {
    NonNull::new(block).ok_or(AllocError::OutOfMemory)
}

fn from_adapter(block: Result<NonNull<[u8]>, allocator_api2::alloc::AllocError>, layout: Layout) -> Outcome {
    assert!(block.iter().all(|block| block.len() >= layout.size()));
    block.map(NonNull::cast).map_err(|_| AllocError::OutOfMemory)
}

fn create<B: Backend>(heap: &Booted<B>, name: &str, cache: usize) -> Result<Cache<Machine, B>, Error> {
    let (size, kind) = CACHES[cache];
    let spec = Spec::new(name, size).flags(CacheFlags::NO_MERGE);
    heap.create(match kind {
        Kind::Plain => spec,
        Kind::Constructed => spec.ctor(fill_ctor),
        Kind::Dma => spec.flags(CacheFlags::DMA),
    })
}

impl<'a, B: Backend> World<'a, B> {
    pub fn new(heap: &'a Booted<B>) -> Self {
        let caches = (0..CACHES.len()).map(|cache| create(heap, &format!("model-{cache}"), cache).unwrap()).collect();
        let typed = TypedCaches::new(heap.heap);
        Self { heap, caches, typed, live: Vec::new(), ledger: Rc::default(), now: Duration::ZERO }
    }

    pub fn apply(&mut self, op: Op) {
        match op {
            Op::Alloc { cache, count, flags, bulk } => self.alloc(cache, count, flags, bulk),
            Op::Block { call, layout, count, flags } => (0..count).for_each(|_| self.block(call, layout, flags)),
            Op::Typed { constructed, count } => (0..count).for_each(|_| {
                self.keep(self.typed.alloc(constructed), Layout::new::<Value>(), Owner::Typed { constructed }, KERNEL)
            }),
            Op::Free { from, step, count } => {
                (0..count.min(self.live.len())).for_each(|n| self.free((from / 2 + n * step) % self.live.len()))
            }
            Op::FreeBulk { cache, step, count } => {
                let indices = self.indices(|live| live.owner == Owner::Cache(cache));
                let chosen = indices.into_iter().rev().step_by(step).take(count);
                let objects: Vec<_> = chosen.map(|index| self.give_up(index).block).collect();
                // SAFETY: the objects were live ones of that cache, and are as constructed.
                unsafe { self.caches[cache].free_bulk(&objects) };
            }
            Op::Resize { which, layouts, zero } => {
                let indices = self.indices(|live| !matches!(live.owner, Owner::Cache(_) | Owner::Typed { .. }));
                let Some(&index) = indices.get(which % indices.len().max(1)) else { return };
                for layout in layouts {
                    self.live[index] = self.resize(self.live[index], layout, zero);
                }
            }
            Op::Shrink => self.heap.shrink().unwrap(),
            Op::Reap => {
                self.now += Duration::from_secs(2);
                assert_eq!(self.heap.reap(self.now).is_ok(), ["slab", "tuned"].contains(&B::NAME));
            }
            Op::Tune { cache, tunables } => self.tune(cache, tunables),
            Op::Recreate { cache } => {
                self.indices(|live| Self::is_of(live, cache)).into_iter().rev().for_each(|index| self.free(index));
                let name = format!("model-{cache}{}", if self.caches[cache].name().ends_with('+') { "" } else { "+" });
                if let Ok(new) = create(self.heap, &name, cache) {
                    std::mem::replace(&mut self.caches[cache], new).destroy().unwrap();
                }
            }
        }
    }

    /// Checks the heap's own idea of what is live, and of how much SLAB's arrays may hold.
    pub fn check(&self) {
        assert_eq!(self.heap.validate(), Ok(0), "{:?}", self.heap.reports());
        for (n, cache) in self.caches.iter().enumerate() {
            let (census, info) = (cache.census().unwrap(), cache.info());
            assert_eq!(census.live, self.indices(|live| Self::is_of(live, n)).len());
            if let Policy { limit: Some(limit), batchcount: Some(batchcount), shared: Some(shared), .. } = info.policy
                && Pages::node_count(self.heap.platform()) == 1
            {
                assert!(info.shared_avail <= shared * batchcount);
                let in_cpus_arrays = census.parked_bytes / info.size - info.shared_avail;
                assert!(in_cpus_arrays <= self.heap.platform().cpu_count() * limit);
            }
        }
        for (cache, constructed) in [(&*self.typed.plain, false), (&*self.typed.constructed, true)] {
            let boxes = self.indices(|live| live.owner == Owner::Typed { constructed });
            assert_eq!(cache.census().unwrap().live, boxes.len());
        }
    }

    pub fn free_all(&mut self) {
        (0..self.live.len()).rev().for_each(|index| self.free(index));
    }

    fn indices(&self, wanted: impl Fn(&Live) -> bool) -> Vec<usize> {
        (0..self.live.len()).filter(|&index| wanted(&self.live[index])).collect()
    }

    /// Whether a block is an object of a cache.
    fn is_of(live: &Live, cache: usize) -> bool {
        live.layout.size() > 0 && [Owner::Cache(cache), Owner::Adapter(Some(cache))].contains(&live.owner)
    }

    fn adapter(&self, cache: Option<usize>) -> &dyn Allocator {
        cache.map_or(self.heap.heap as &dyn Allocator, |cache| &*self.caches[cache])
    }

    /// Checks a new block against what was asked for, and enters it in the ledger.
    fn keep(&mut self, outcome: Outcome, layout: Layout, owner: Owner, flags: AllocFlags) {
        let Ok(block) = outcome.inspect_err(|&error| assert_eq!(error, AllocError::OutOfMemory)) else { return };
        let zeroed = flags.contains(AllocFlags::ZERO);
        assert_eq!(block.addr().get() % layout.align(), 0, "misaligned");
        assert!(!zeroed || is_filled(block, 0..layout.size(), 0), "not zeroed");
        if flags.contains(AllocFlags::DMA) && layout.size() > 0 {
            assert_eq!(self.heap.frame(block).zone(), Zone::Dma);
        }
        if owner == Owner::Kmalloc {
            // SAFETY: the block is live, and kmalloc's.
            assert!(unsafe { self.heap.ksize(block.as_ptr()) } >= layout.size());
        }
        self.ledger.borrow_mut().add(block, layout.size());
        self.live.push(Live { block, layout, owner, zeroed });
    }

    fn alloc(&mut self, cache: usize, count: usize, flags: AllocFlags, bulk: bool) {
        let (size, kind) = CACHES[cache];
        let refusal = match kind {
            Kind::Plain | Kind::Constructed if flags.contains(AllocFlags::DMA) => Some(AllocError::NotDma),
            Kind::Constructed if flags.contains(AllocFlags::ZERO) => Some(AllocError::Constructed),
            _ => None,
        };
        let outcomes: Vec<_> = if bulk {
            let mut objects = vec![NonNull::dangling(); count];
            let result = self.caches[cache].alloc_bulk(flags, &mut objects);
            objects.into_iter().map(|object| result.map(|()| object)).collect()
        } else {
            (0..count).map(|_| self.caches[cache].alloc(flags)).collect()
        };
        for outcome in outcomes {
            if refusal.is_some() {
                assert_eq!(outcome.err(), refusal);
                continue;
            }
            assert!(kind != Kind::Constructed || outcome.iter().all(|&object| is_filled(object, 0..size, CONSTRUCTED)));
            let promised = if kind == Kind::Dma { flags | AllocFlags::DMA } else { flags };
            self.keep(outcome, layout(size, 8), Owner::Cache(cache), promised);
        }
    }

    fn block(&mut self, call: Call, asked: Layout, flags: AllocFlags) {
        let (heap, zero) = (self.heap.heap, flags & AllocFlags::ZERO);
        match call {
            Call::Kmalloc => {
                self.keep(heap.kmalloc(asked.size(), flags), kmalloc_layout(asked.size()), Owner::Kmalloc, flags)
            }
            Call::KmallocLayout => self.keep(heap.kmalloc_layout(asked, flags), asked, Owner::Kmalloc, flags),
            Call::KmallocNode(node) => {
                let node = node % Pages::node_count(heap.platform());
                self.keep(heap.kmalloc_node(asked, flags, node), asked, Owner::Kmalloc, flags);
            }
            Call::Global => {
                let asked = layout(asked.size().max(1), asked.align());
                // SAFETY: the size is not 0.
                let block = unsafe { if zero.is_empty() { heap.alloc(asked) } else { heap.alloc_zeroed(asked) } };
                self.keep(from_raw(block), asked, Owner::Global, zero);
            }
            Call::Adapter(cache) => {
                let (allocator, asked) = (self.adapter(cache), Self::fitted(asked, cache));
                let block = if zero.is_empty() { allocator.allocate(asked) } else { allocator.allocate_zeroed(asked) };
                assert!(block.is_ok() || asked.size() > 0, "an empty layout needs no memory");
                assert!(block.is_err() || Self::serves(cache, asked));
                self.keep(from_adapter(block, asked), asked, Owner::Adapter(cache), zero);
            }
        }
    }

    /// A layout that a cache is likely to serve, but may be a little too large.
    fn fitted(asked: Layout, cache: Option<usize>) -> Layout {
        cache.map_or(asked, |cache| layout(asked.size() % (CACHES[cache].0 * 5 / 4), asked.align().min(16)))
    }

    /// Whether an adapter has any business serving a layout.
    fn serves(cache: Option<usize>, asked: Layout) -> bool {
        let fits = |(size, kind)| kind != Kind::Constructed && asked.size() <= size;
        asked.size() == 0 || cache.is_none_or(|cache| fits(CACHES[cache]))
    }

    /// Resizes a block through whichever interface it came from. A failure leaves it as it was.
    fn resize(&self, old: Live, asked: Layout, zero: bool) -> Live {
        let (heap, raw) = (self.heap.heap, old.block.as_ptr());
        self.ledger.borrow_mut().remove(old.block, old.layout.size());
        // SAFETY: the block is live, has that layout, and goes back to where it came from.
        let (outcome, new, zeroed) = unsafe {
            match old.owner {
                Owner::Kmalloc => {
                    let flags = if old.zeroed { KERNEL | AllocFlags::ZERO } else { KERNEL };
                    (heap.krealloc(raw, asked.size(), flags), layout(asked.size(), 8), old.zeroed)
                }
                Owner::Global => {
                    let new = layout(asked.size().max(1), old.layout.align());
                    (from_raw(heap.realloc(raw, old.layout, new.size())), new, false)
                }
                Owner::Adapter(cache) => {
                    let (allocator, new) = (self.adapter(cache), Self::fitted(asked, cache));
                    let block = match (new.size() < old.layout.size(), zero) {
                        (true, _) => allocator.shrink(old.block, old.layout, new),
                        (false, true) => allocator.grow_zeroed(old.block, old.layout, new),
                        (false, false) => allocator.grow(old.block, old.layout, new),
                    };
                    assert!(block.is_err() || Self::serves(cache, new));
                    (from_adapter(block, new), new, zero)
                }
                Owner::Cache(_) | Owner::Typed { .. } => unreachable!("objects have one size"),
            }
        };
        let only_shrinks = new.size() < old.layout.size() && new.align() <= old.layout.align();
        assert!(outcome.is_ok() || !only_shrinks || old.owner == Owner::Kmalloc, "shrinking failed");
        let now = outcome.inspect_err(|&error| assert_eq!(error, AllocError::OutOfMemory));
        let now = now.map_or(old, |block| Live { block, layout: new, ..old });
        let kept = now.layout.size().min(old.layout.size());
        assert_eq!(now.block.addr().get() % now.layout.align(), 0, "misaligned");
        assert!(is_filled(now.block, 0..kept, Ledger::byte(old.block)), "the contents were lost");
        assert!(!zeroed || is_filled(now.block, kept..now.layout.size(), 0), "the new bytes are not zeroed");
        self.ledger.borrow_mut().add(now.block, now.layout.size());
        now
    }

    fn tune(&self, cache: usize, tunables: Policy) {
        let (cache, before) = (&self.caches[cache], self.caches[cache].info().policy);
        let expected = match cache.set_policy(tunables) {
            Ok(()) => tunables,
            Err(Error::Alloc(AllocError::OutOfMemory)) => before,
            Err(error) => {
                assert!(matches!(error, Error::Unsupported(..)) && B::NAME != "slab", "{error}");
                before
            }
        };
        assert_eq!(cache.info().policy, expected);
    }

    /// Takes a block off the books, and leaves it as its cache expects to get it back.
    fn give_up(&mut self, index: usize) -> Live {
        let live = self.live.remove(index);
        self.ledger.borrow_mut().remove(live.block, live.layout.size());
        if matches!(live.owner, Owner::Cache(cache) if CACHES[cache].1 == Kind::Constructed) {
            poke(live.block, 0, CONSTRUCTED, live.layout.size());
        }
        live
    }

    fn free(&mut self, index: usize) {
        let Live { block, layout, owner, .. } = self.give_up(index);
        // SAFETY: the block was live, has that layout, and goes back to where it came from.
        unsafe {
            match owner {
                Owner::Cache(cache) => self.caches[cache].free(block),
                Owner::Kmalloc => self.heap.kfree(block),
                Owner::Global => self.heap.dealloc(block.as_ptr(), layout),
                Owner::Adapter(cache) => self.adapter(cache).deallocate(block, layout),
                Owner::Typed { constructed } => self.typed.free(block, constructed),
            }
        }
    }
}
