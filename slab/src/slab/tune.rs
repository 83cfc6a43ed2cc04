//! Giving a cache its arrays, and exchanging them for others while it is in use.

use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::array::ArrayCache;
use super::free::{ALIEN_LIMIT, Alien};
use super::{BOOT_TUNABLES, Slab};
use crate::address::{align_up, at};
use crate::debug::Origin;
use crate::heap::Reach;
use crate::list::Doomed;
use crate::sync::{Lock, Undo};
use crate::{AllocError, AllocFlags, Error, Heap, KmemCache, MAX_NODES, Platform, Tunables};

/// No array holds more objects.
const MAX_ENTRIES: usize = 1 << 18;

/// Blocks from kmalloc, chained through their first words, so that a change can get all the
/// memory it needs before it begins. Those that are not taken are freed.
struct Spares<'a, P: Platform> {
    heap: &'a Heap<P, Slab>,
    top: usize,
}

impl<P: Platform> Spares<'_, P> {
    /// Adds a block with cache lines of its own.
    fn add(&mut self, bytes: usize, node: usize) -> Result<(), AllocError> {
        let layout = Layout::from_size_align(align_up(bytes, P::CACHE_LINE), P::CACHE_LINE);
        let block =
            self.heap.alloc_metadata(layout.map_err(|_| AllocError::TooLarge)?, AllocFlags::KERNEL, Some(node))?;
        debug_assert!(block.is_multiple_of(P::CACHE_LINE), "two arrays would share a cache line");
        // SAFETY: the block is new, and not empty.
        unsafe { at::<usize>(block).write(core::mem::replace(&mut self.top, block)) };
        Ok(())
    }

    /// Takes the block that was added last.
    fn take(&mut self) -> usize {
        assert_ne!(self.top, 0, "more arrays were taken than were allocated");
        // SAFETY: the block is on the chain.
        let next = unsafe { at::<usize>(self.top).read() };
        core::mem::replace(&mut self.top, next)
    }
}

impl<P: Platform> Drop for Spares<'_, P> {
    fn drop(&mut self) {
        while self.top != 0 {
            // SAFETY: the block is from kmalloc, and was never used.
            unsafe { self.heap.release_block(self.take(), Origin::Heap) };
        }
    }
}

impl<P: Platform> KmemCache<P, Slab> {
    pub(super) fn tunables(&self) -> Tunables {
        self.heap.locked(&self.backend.tunables, |tunables| *tunables)
    }

    pub(super) fn set_tunables(&self, to: Tunables, reach: Reach) -> Result<(), Error> {
        if to.limit == 0 || to.batchcount == 0 || to.batchcount > to.limit {
            return Err(Error::BadTunables("batchcount must be from 1 to limit"));
        }
        if to.limit.max(to.shared.saturating_mul(to.batchcount)) > MAX_ENTRIES {
            return Err(Error::BadTunables("no array may hold more than 262144 objects"));
        }
        if self.backend.tuning.swap(true, Acquire) {
            return Err(Error::Busy);
        }
        let _done = Undo(|| self.backend.tuning.store(false, Release));

        // Last first, so that they are taken in the order in which they are needed.
        let (heap, mut spares) = (self.heap, Spares { heap: self.heap, top: 0 });
        let (cpus, nodes) = (heap.topology().cpus, heap.topology().nodes);
        let needs_aliens = |node| nodes > 1 && heap.config().alien_arrays && self.aliens(node).is_empty();
        for node in (0..nodes).rev().filter(|&node| needs_aliens(node)) {
            spares.add(nodes * size_of::<Alien>(), node)?;
        }
        for node in (0..nodes).rev().filter(|_| to.shared > 0) {
            spares.add(to.shared * to.batchcount * size_of::<usize>(), node)?;
        }
        for cpu in (0..cpus).rev() {
            spares.add(to.limit * size_of::<usize>(), heap.platform.node_of(cpu))?;
        }

        // SAFETY: each block has the size that it is used at.
        unsafe {
            self.exchange_arrays(to, reach, || Some(spares.take()));
            (0..nodes).filter(|&node| needs_aliens(node)).for_each(|node| self.add_aliens(node, spares.take(), to));
        }
        Ok(())
    }

    /// Goes back to arrays of one entry, and to no shared or alien ones.
    ///
    /// # Safety
    /// Nobody else uses the cache.
    pub(super) unsafe fn use_boot_arrays(&self) {
        // SAFETY: the caller's promise. Once drained, the alien arrays are not reached again.
        unsafe {
            self.drain_all(Reach::alone());
            // All go before any is freed: if they are objects of this very cache, freeing one could
            // park it in another.
            let mut aliens = [0; MAX_NODES];
            self.all_nodes().for_each(|(id, node)| aliens[id] = node.alien.swap(0, Relaxed));
            aliens.into_iter().for_each(|block| self.heap.release_block(block, Origin::Heap));
            self.exchange_arrays(BOOT_TUNABLES, Reach::alone(), || None);
        }
    }

    /// Empties each CPU's array and then each node's, gives it memory from `next`, and frees what
    /// it had. Each CPU does its own, so none is ever without one.
    ///
    /// # Safety
    /// `next` gives blocks of the sizes that `to` calls for, or none if `to` is `BOOT_TUNABLES`.
    unsafe fn exchange_arrays(&self, to: Tunables, reach: Reach, mut next: impl FnMut() -> Option<usize>) {
        let (heap, mut doomed) = (self.heap, Doomed::default());
        for id in 0..heap.topology().cpus {
            let (new, mut old) = (next(), 0);
            heap.as_cpu(id, reach, |cpu| {
                self.drain_cpu(cpu, &mut doomed);
                let array = self.cpu(cpu);
                // SAFETY: the caller's promise, and the array is empty.
                old = unsafe {
                    new.map_or_else(|| array.use_boot_entry(), |new| array.replace(new, to.limit, to.batchcount))
                };
            });
            // SAFETY: the array no longer has that memory.
            unsafe { heap.release_block(old, Origin::Heap) };
        }
        for (id, node) in self.all_nodes() {
            let new = if to.shared > 0 { next() } else { None };
            // SAFETY: likewise.
            unsafe {
                let old = heap.locked(&node.list_lock, |lists| {
                    lists.free_limit = (1 + heap.topology().cpus_on[id]) * to.batchcount + self.backend.geometry.num;
                    if lists.shared.limit() > 0 {
                        self.drain_shared(lists, usize::MAX, &mut doomed);
                    }
                    lists.shared.replace(new.unwrap_or(0), to.shared * to.batchcount, to.batchcount)
                });
                heap.release_block(old, Origin::Heap);
            }
        }
        heap.locked(&self.backend.tunables, |tunables| *tunables = to);
        self.release_slabs(doomed);
    }

    /// # Safety
    /// The node has none, and `block` has room for an [`Alien`] for each node.
    unsafe fn add_aliens(&self, node: usize, block: usize, tunables: Tunables) {
        let limit = if tunables.limit == 1 { 1 } else { ALIEN_LIMIT };
        for n in 0..self.heap.topology().nodes {
            // SAFETY: the caller's promise. An alien array never moves from its entries.
            unsafe {
                let (alien, array) = (at::<Alien>(block).add(n), ArrayCache::default());
                array.replace((&raw mut (*alien).entries).addr(), limit, limit);
                alien.write(Alien { array: Lock::new(array), entries: UnsafeCell::new([0; ALIEN_LIMIT]) });
            }
        }
        self.node(node).alien.store(block, Release);
    }
}
