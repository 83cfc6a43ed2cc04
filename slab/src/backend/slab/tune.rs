//! Giving a cache its arrays, and exchanging them for others while it is in use.

use core::alloc::Layout;
use core::mem;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::SlabCache;
use crate::api::error::{AllocError, Error};
use crate::api::flags::AllocFlags;
use crate::api::info::Tunables;
use crate::api::platform::{MAX_NODES, Platform};
use crate::backend::context::{Context, EmptySlabs, OwnMemory, Sink};
use crate::backend::contract::Upkeep;
use crate::raw::cell::OnDrop;
use crate::raw::cpu::AllCpus;
use crate::raw::memory::{OwnBlock, align_up, at};

/// The arrays of a cache that was made before kmalloc worked.
pub(super) const BOOT_TUNABLES: Tunables = Tunables { limit: 1, batchcount: 1, shared: 0 };

/// No array holds more objects.
const MAX_ENTRIES: usize = 1 << 18;

/// An array has cache lines of its own.
pub(super) fn array_layout<P: Platform>(bytes: usize) -> Result<Layout, AllocError> {
    Layout::from_size_align(align_up(bytes.max(1), P::CACHE_LINE), P::CACHE_LINE).map_err(|_| AllocError::TooLarge)
}

/// Blocks from kmalloc, so that a change can get all the memory it needs before it begins. Those
/// that are not taken are freed.
///
/// Invariant: `top` is 0, or the address of a block of ours whose first word is likewise.
struct Spares {
    kmalloc: &'static dyn OwnMemory,
    top: usize,
}

impl Spares {
    fn add<P: Platform>(&mut self, bytes: usize, node: usize) -> Result<(), AllocError> {
        let layout = array_layout::<P>(bytes)?;
        let block = self.kmalloc.alloc_own(layout, AllocFlags::KERNEL, Some(node))?.into_address();
        debug_assert!(block.is_multiple_of(P::CACHE_LINE), "two arrays would share a cache line");
        // SAFETY: the block is new, and has a cache line at least.
        unsafe { at::<usize>(block).write(mem::replace(&mut self.top, block)) };
        Ok(())
    }

    /// Takes the block that was added last.
    fn take(&mut self) -> Option<OwnBlock> {
        // SAFETY: by the invariant, the block is ours to give and starts with the next one's address.
        unsafe { OwnBlock::new(self.top).inspect(|_| self.top = at::<usize>(self.top).read()) }
    }
}

impl Drop for Spares {
    fn drop(&mut self) {
        while let Some(block) = self.take() {
            self.kmalloc.free_own(block);
        }
    }
}

impl<P: Platform> SlabCache<P> {
    #[doc(alias = "do_tune_cpucache")]
    pub(super) fn set_tunables(&self, cx: Context<P, impl Sink>, all: AllCpus, to: Tunables) -> Result<(), Error> {
        if to.limit == 0 || to.batchcount == 0 || to.batchcount > to.limit {
            return Err(Error::BadTunables("batchcount must be from 1 to limit"));
        }
        if to.limit.max(to.shared.saturating_mul(to.batchcount)) > MAX_ENTRIES {
            return Err(Error::BadTunables("no array may hold more than 262144 objects"));
        }
        if self.tuning.swap(true, Acquire) {
            return Err(Error::Busy);
        }
        let _done = OnDrop(|| self.tuning.store(false, Release));

        // Last first, so that they are taken in the order in which they are needed.
        let machine = cx.machine();
        let mut spares = Spares { kmalloc: cx.kmalloc(), top: 0 };
        let wants_aliens = machine.topology().nodes > 1 && machine.config().alien_arrays;
        let without_aliens = self.nodes.ids().filter(|&node| wants_aliens && !self.has_aliens(node));
        for node in without_aliens.clone().rev() {
            spares.add::<P>(self.aliens_size(), node.number())?;
        }
        for node in self.nodes.ids().rev().filter(|_| to.shared > 0) {
            spares.add::<P>(to.shared * to.batchcount * size_of::<usize>(), node.number())?;
        }
        for cpu in (0..machine.topology().cpus).rev().filter(|_| !P::STOCKS_ON_DEMAND) {
            spares.add::<P>(to.limit * size_of::<usize>(), machine.home_of(cpu).number())?;
        }

        // SAFETY: each block has just been given the size that it is used at.
        unsafe {
            self.exchange_arrays(cx, all, to, || spares.take());
            for (node, block) in without_aliens.zip(core::iter::from_fn(|| spares.take())) {
                self.add_aliens(node, block, to.limit);
            }
        }
        Ok(())
    }

    /// Goes back to arrays of one entry, and to no shared or alien ones.
    ///
    /// # Safety
    /// Nobody else uses the cache.
    pub(super) unsafe fn use_boot_arrays(&self, cx: Context<P, impl Sink>) {
        // SAFETY: nobody else uses the cache, and the boot arrays need no memory.
        unsafe {
            let all = AllCpus::of_unused_cache();
            self.shrink(cx, all);
            // All go before any is freed: if they are objects of this very cache, freeing one could
            // park it in another.
            let mut aliens = [const { None }; MAX_NODES];
            self.nodes.ids().for_each(|node| aliens[node.number()] = self.remove_aliens(node));
            aliens.into_iter().flatten().for_each(|block| cx.kmalloc().free_own(block));
            self.exchange_arrays(cx, all, BOOT_TUNABLES, || None);
        }
    }

    /// Empties each CPU's array and then each node's, gives it memory from `next`, and frees what
    /// it had. Each CPU does its own, so none is ever without one.
    ///
    /// # Safety
    /// `next` gives blocks of the sizes that `to` calls for, or none if `to` is `BOOT_TUNABLES`. It
    /// has none for CPUs that get theirs on demand.
    unsafe fn exchange_arrays(
        &self,
        cx: Context<P, impl Sink>,
        all: AllCpus,
        to: Tunables,
        mut next: impl FnMut() -> Option<OwnBlock>,
    ) {
        let machine = cx.machine();
        let free = |old: Option<OwnBlock>| old.map(|block| cx.kmalloc().free_own(block));
        let mut empty = EmptySlabs::new();
        // First, so that no CPU that has been passed demands an array of the old size.
        machine.locked(&self.tunables, |tunables| *tunables = to);
        for id in 0..machine.topology().cpus {
            let (mut block, size) = if P::STOCKS_ON_DEMAND { (None, BOOT_TUNABLES) } else { (next(), to) };
            machine.as_cpu(id, all, |cpu| {
                let array = self.arrays.of(cpu);
                array.home.set(machine.home(cpu));
                self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
                // SAFETY: the block has `limit` words, and a CPU's array never moves.
                block = unsafe { array.replace(block.take(), size.limit, size.batchcount) };
            });
            free(block);
        }
        for id in self.nodes.ids() {
            let block = if to.shared > 0 { next() } else { None };
            free(machine.masked(|cpu| {
                let mut node = self.lock(cpu, id);
                node.free_limit = (1 + machine.topology().cpus_on(id)) * to.batchcount + self.geometry.num;
                // Draining also applies the new limit, so a node without a shared array keeps its slabs.
                if node.shared.limit() > 0 {
                    node.drain_shared(cx, usize::MAX, &mut empty);
                }
                // SAFETY: the block has that many words, and without one the limit is 0.
                unsafe { node.shared.replace(block, to.shared * to.batchcount, to.batchcount) }
            }));
        }
        self.release_slabs(cx, empty);
    }
}
