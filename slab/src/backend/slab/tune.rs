//! Giving a cache its arrays, and exchanging them for others while it is in use.

#![deny(unsafe_code)]

use core::sync::atomic::Ordering::{Acquire, Release};

use super::SlabCache;
use super::array::{ArrayCache, Spares};
use crate::api::error::Error;
use crate::api::platform::{MAX_NODES, Platform};
use crate::backend::context::Context;
use crate::backend::contract::Upkeep;

use crate::raw::cpu::{AllCpus, Unused};
use crate::raw::own_block::OwnBlock;
use crate::raw::slab::EmptySlabs;

/// The sizes of a cache's arrays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tunables {
    /// How many objects a CPU's array holds.
    pub(super) limit: usize,
    /// How many objects a refill or a flush moves.
    pub(super) batchcount: usize,
    /// How many batches each node's shared array holds.
    pub(super) shared: usize,
}

/// The arrays of a cache that was made before kmalloc worked.
pub(super) const BOOT_TUNABLES: Tunables = Tunables { limit: 1, batchcount: 1, shared: 0 };

/// No array holds more objects.
const MAX_ENTRIES: usize = 1 << 18;

impl<P: Platform> SlabCache<P> {
    #[doc(alias = "do_tune_cpucache")]
    pub(super) fn set_tunables(&self, cx: Context<P>, all: AllCpus, to: Tunables) -> Result<(), Error> {
        if to.limit == 0 || to.batchcount == 0 || to.batchcount > to.limit {
            return Err(Error::BadTunables("batchcount must be from 1 to limit"));
        }
        if to.limit.max(to.shared.saturating_mul(to.batchcount)) > MAX_ENTRIES {
            return Err(Error::BadTunables("no array may hold more than 262144 objects"));
        }
        if self.tuning.swap(true, Acquire) {
            return Err(Error::Busy);
        }
        scopeguard::defer!(self.tuning.store(false, Release));

        // Last first, so that they are taken in the order in which they are needed.
        let machine = cx.machine();
        let mut spares = Spares::new(cx.heap());
        let wants_aliens = !machine.has_one_node() && machine.config().alien_arrays;
        let without_aliens = self.nodes.ids().filter(|&node| wants_aliens && !self.has_aliens(node));
        for node in without_aliens.clone().rev() {
            spares.add(self.aliens_words(), node)?;
        }
        for node in self.nodes.ids().rev().filter(|_| to.shared > 0) {
            spares.add(to.shared * to.batchcount, node)?;
        }
        for cpu in (0..machine.topology().cpus).rev().filter(|_| !P::STOCKS_ON_DEMAND) {
            spares.add(to.limit, machine.home_of(cpu))?;
        }

        self.exchange_arrays(cx, all, to, &mut spares);
        for (node, memory) in without_aliens.zip(core::iter::from_fn(|| spares.take())) {
            self.add_aliens(node, memory, to.limit);
        }
        Ok(())
    }

    /// Goes back to arrays of one entry, and to no shared or alien ones.
    pub(super) fn use_boot_arrays(&self, cx: Context<P>, unused: Unused) {
        self.shrink(cx, unused.all_cpus());
        // All go before any is freed: if they are objects of this very cache, freeing one could
        // park it in another.
        let mut aliens = [const { None }; MAX_NODES];
        self.nodes.ids().for_each(|node| aliens[node.number()] = self.remove_aliens(node, unused));
        aliens.into_iter().flatten().for_each(|block| cx.heap().free_own(block));
        self.exchange_arrays(cx, unused.all_cpus(), BOOT_TUNABLES, &mut Spares::new(cx.heap()));
    }

    /// Empties each CPU's array and then each node's, gives it memory from `spares`, and frees what
    /// it had. Each CPU does its own, so none is ever without one.
    fn exchange_arrays(&self, cx: Context<P>, all: AllCpus, to: Tunables, spares: &mut Spares<P>) {
        let machine = cx.machine();
        let free = |old: Option<OwnBlock>| old.map(|block| cx.heap().free_own(block));
        let mut empty = EmptySlabs::new();
        // First, so that no CPU that has been passed demands an array of the old size.
        machine.locked(&self.tunables, |tunables| *tunables = to);
        for id in 0..machine.topology().cpus {
            let (mut entries, size) = if P::STOCKS_ON_DEMAND { (None, BOOT_TUNABLES) } else { (spares.take(), to) };
            let mut old = None;
            machine.as_cpu(id, all, |cpu| {
                self.arrays.of(cpu).home.set(machine.home(cpu));
                self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
                old = ArrayCache::replace_own(&self.arrays, cpu, entries.take(), size.batchcount);
            });
            free(old);
        }
        for id in self.nodes.ids() {
            let entries = if to.shared > 0 { spares.take() } else { None };
            free(machine.masked(|cpu| {
                let mut node = self.lock(cx, cpu, id);
                node.free_limit = (1 + machine.topology().cpus_on(id)) * to.batchcount + self.geometry.num;
                // Draining also applies the new limit, so a node without a shared array keeps its slabs.
                if node.shared.limit() > 0 {
                    node.drain_shared(cx, usize::MAX, &mut empty);
                }
                node.shared.replace(entries, to.batchcount)
            }));
        }
        self.release_slabs(cx, empty);
    }
}
