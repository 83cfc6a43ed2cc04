//! The operations, and how they are drawn.

use std::alloc::Layout;

use flagstone_slab::{AllocFlags, Policy};
use proptest::prelude::*;
use proptest::sample::select;

use super::world::CACHES;
use crate::machine::KERNEL;

/// The ways in which a block of any size can be asked for.
#[derive(Clone, Copy, Debug)]
pub enum Call {
    Kmalloc,
    KmallocLayout,
    KmallocNode(usize),
    /// `GlobalAlloc`.
    Global,
    /// `Allocator`, on the heap or on one of the caches.
    Adapter(Option<usize>),
}

#[derive(Clone, Debug)]
pub enum Op {
    Alloc { cache: usize, count: usize, flags: AllocFlags, bulk: bool },
    Block { call: Call, layout: Layout, count: usize, flags: AllocFlags },
    Typed { constructed: bool, count: usize },
    Free { from: usize, step: usize, count: usize },
    FreeBulk { cache: usize, step: usize, count: usize },
    Resize { which: usize, layouts: Vec<Layout>, zero: bool },
    Shrink,
    Reap,
    Tune { cache: usize, tunables: Policy },
    Recreate { cache: usize },
}

fn flags() -> impl Strategy<Value = AllocFlags> {
    let base = select(vec![KERNEL, KERNEL, AllocFlags::NOWAIT, AllocFlags::ATOMIC, AllocFlags::MEMALLOC]);
    let (none, zero, dma) = (AllocFlags::empty(), AllocFlags::ZERO, AllocFlags::DMA);
    let extra = select(vec![none, none, none, none, zero, zero, dma, dma | zero, AllocFlags::ACCOUNT]);
    (base, extra).prop_map(|(base, extra)| base | extra)
}

/// Mostly small, as real ones are, and now and then empty or of several pages.
fn layout() -> impl Strategy<Value = Layout> {
    let size = (0..16u32, any::<usize>()).prop_map(|(bits, n)| 1 + n % (2 << bits));
    let size = prop_oneof![1 => Just(0), 3 => 1..200usize, 1 => (3..14u32).prop_map(|bits| 1usize << bits), 5 => size];
    let align = prop_oneof![3 => 0..4u32, 2 => 4..14u32];
    (size, align).prop_map(|(size, bits)| Layout::from_size_align(size, 1 << bits).unwrap())
}

fn call() -> impl Strategy<Value = Call> {
    prop_oneof![
        3 => Just(Call::Kmalloc),
        1 => Just(Call::KmallocLayout),
        2 => (0..2usize).prop_map(Call::KmallocNode),
        2 => Just(Call::Global),
        2 => Just(Call::Adapter(None)),
        2 => (0..CACHES.len()).prop_map(|cache| Call::Adapter(Some(cache))),
    ]
}

/// Operations, each with the CPU that it runs on.
pub fn ops() -> impl Strategy<Value = Vec<(usize, Op)>> {
    let cache = || 0..CACHES.len();
    let tunables =
        (1..50usize, 0..50usize, 0..4usize).prop_map(|(limit, n, shared)| Policy::arrays(limit, 1 + n % limit, shared));
    let op = prop_oneof![
        6 => (cache(), 1..150usize, flags(), any::<bool>())
            .prop_map(|(cache, count, flags, bulk)| Op::Alloc { cache, count, flags, bulk }),
        9 => (call(), layout(), 1..12usize, flags())
            .prop_map(|(call, layout, count, flags)| Op::Block { call, layout, count, flags }),
        2 => (any::<bool>(), 1..60usize).prop_map(|(constructed, count)| Op::Typed { constructed, count }),
        4 => (any::<usize>(), 0..5usize, 1..200usize).prop_map(|(from, step, count)| Op::Free { from, step, count }),
        3 => (cache(), 1..4usize, 0..200usize).prop_map(|(cache, step, count)| Op::FreeBulk { cache, step, count }),
        6 => (any::<usize>(), prop::collection::vec(layout(), 1..5), any::<bool>())
            .prop_map(|(which, layouts, zero)| Op::Resize { which, layouts, zero }),
        1 => Just(Op::Shrink),
        2 => Just(Op::Reap),
        2 => (cache(), tunables).prop_map(|(cache, tunables)| Op::Tune { cache, tunables }),
        1 => cache().prop_map(|cache| Op::Recreate { cache }),
    ];
    prop::collection::vec((0..4usize, op), 1..80)
}
