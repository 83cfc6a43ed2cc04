//! A cache's upkeep: its first arrays and its last, and giving back what it is not using, a little at a
//! time or all at once.

#![deny(unsafe_code)]

use core::mem;
use core::time::Duration;

use super::SlabCache;
use super::alien::LockedAlien;
use super::array::ArrayCache;
use super::geometry::default_tunables;
use super::node::ListKind;
use super::page::SlabPage;
use super::tune::Tunables;
use crate::api::error::Error;
use crate::api::info::CacheInfo;
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::step::{Event, Stock};
use crate::backend::context::Context;
use crate::backend::contract::{Tend, Upkeep};
use crate::backend::hooks::Hooks;
use crate::raw::cpu::{Abandoned, AllCpus, Cpu, Unused};
use crate::raw::slab::EmptySlabs;
use crate::raw::topology::NodeId;

/// How often a node's shared array and empty slabs are reaped.
const REAPTIMEOUT_NODE: Duration = Duration::from_secs(4);

/// How many objects the reaper takes from an array: none if it has been used since last time.
#[doc(alias = "drain_array")]
fn objects_to_reap<P: Platform>(cx: Context<P>, array: &ArrayCache, stock: Stock) -> usize {
    if array.avail() == 0 {
        return 0;
    }
    if array.touched.replace(false) {
        cx.note(Event::Spared(stock));
        return 0;
    }
    cx.note(Event::Idle(stock));
    let fifth = array.limit().div_ceil(5);
    if fifth > array.avail() { array.avail().div_ceil(2) } else { fifth }
}

impl<P: Platform> Upkeep<P> for SlabCache<P> {
    fn open(&self, cx: Context<P>, unused: Unused) {
        self.use_boot_arrays(cx, unused);
    }

    fn finish(&self, cx: Context<P>, all: AllCpus) -> Result<(), Error> {
        let tunables = default_tunables(self.geometry.size, P::PAGE_SIZE, cx.topology().cpus);
        self.set_tunables(cx, all, tunables)
    }

    fn retire(&self, cx: Context<P>, unused: Unused) {
        self.use_boot_arrays(cx, unused);
    }

    fn discard(&self, cx: Context<P>, abandoned: Abandoned) {
        let mut empty = EmptySlabs::new();
        for node in self.nodes.ids().filter(|_| cx.has(Hooks::CHECKED)) {
            cx.masked(|cpu| self.lock(cx, cpu, node).give_up_all(abandoned, &mut empty));
        }
        self.release_slabs(cx, empty);
    }

    fn count(&self, cx: Context<P>, info: &mut CacheInfo) {
        self.fill_in(cx, info);
    }

    fn pages(&self, cx: Context<P>) -> usize {
        let slabs_on = |id| {
            cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                ListKind::ALL.into_iter().map(|kind| node.list(kind).len()).sum::<usize>()
            })
        };
        self.nodes.ids().map(slabs_on).sum::<usize>() << self.geometry.gfporder
    }

    #[doc(alias("drain_cpu_caches", "drain_freelist"))]
    fn shrink(&self, cx: Context<P>, all: AllCpus) {
        let mut empty = EmptySlabs::new();
        for id in self.arrays.holders(cx.machine()) {
            cx.as_cpu(id, all, |cpu| {
                cx.note(Event::Emptying(Stock::Cpu(id, "array")));
                self.drain_cpu(cx, cpu, usize::MAX, &mut empty);
            });
        }
        if P::STOCKS_ON_DEMAND {
            (0..cx.topology().cpus).for_each(|id| self.take_array(cx, all, id));
        }
        for node in self.nodes.ids() {
            cx.masked(|cpu| {
                self.aliens(cpu, node).for_each(|alien| self.drain_alien(cx, cpu, node, &alien, &mut empty))
            });
        }
        for id in self.nodes.ids() {
            cx.masked(|cpu| {
                let mut node = self.lock(cx, cpu, id);
                if node.shared.avail() > 0 {
                    cx.note(Event::Emptying(Stock::Node(id.number(), "shared array")));
                }
                node.drain_shared(cx, usize::MAX, &mut empty);
                while node.give_up_a_free_slab(&mut empty) {}
            });
        }
        self.release_slabs(cx, empty);
    }

    /// Only arrays that come on demand are freed when a cache is shrunk.
    fn release_empty_slabs(&self, cx: Context<P>) {
        let mut empty = EmptySlabs::new();
        for id in self.nodes.ids().filter(|_| P::STOCKS_ON_DEMAND) {
            cx.masked(|cpu| while self.lock(cx, cpu, id).give_up_a_free_slab(&mut empty) {});
        }
        self.release_slabs(cx, empty);
    }
}

impl<P: Platform> Tend<P> for SlabCache<P> {
    fn empty_cpu(&self, cx: Context<P>, all: AllCpus, id: usize) {
        self.take_array(cx, all, id);
    }

    #[doc(alias = "cache_reap")]
    fn reap(&self, cx: Context<P>, now: Duration) {
        let mut empty = EmptySlabs::new();
        cx.masked(|cpu| {
            let array = self.arrays.of(cpu);
            let home = array.home.get();
            self.reap_alien(cx, cpu, &mut empty);
            if let count @ 1.. = objects_to_reap(cx, array, Stock::Cpu(cpu.id(), "array")) {
                self.drain_cpu(cx, cpu, count, &mut empty);
            }
            // A node without CPUs has no reaper of its own, so it is everybody's.
            let is_ours = |&node: &NodeId| node == home || cx.topology().cpus_on(node) == 0;
            self.nodes.ids().filter(is_ours).for_each(|node| self.reap_node(cx, cpu, node, now, &mut empty));
        });
        self.release_slabs(cx, empty);
    }

    fn set_policy(&self, cx: Context<P>, all: AllCpus, to: Policy) -> Result<(), Error> {
        let old = self.tunables(cx);
        let new = Tunables {
            limit: to.limit.unwrap_or(old.limit),
            batchcount: to.batchcount.unwrap_or(old.batchcount),
            shared: to.shared.unwrap_or(old.shared),
        };
        self.set_tunables(cx, all, new)
    }
}

impl<P: Platform> SlabCache<P> {
    /// Returns up to `most` of the oldest objects in the CPU's array to their slabs.
    pub(super) fn drain_cpu(&self, cx: Context<P>, cpu: Cpu<P>, most: usize, empty: &mut EmptySlabs<SlabPage>) {
        let array = self.arrays.of(cpu);
        self.lock(cx, cpu, array.home.get()).drain(cx, array, most, empty);
    }

    /// Empties the alien array for one node, and moves on to the next. Each CPU starts at the node after
    /// its own, which has a turn too, though its array is always empty.
    fn reap_alien(&self, cx: Context<P>, cpu: Cpu<P>, empty: &mut EmptySlabs<SlabPage>) {
        let array = self.arrays.of(cpu);
        let (id, topology) = (array.home.get(), cx.topology());
        let ahead = (usize::from(array.nodes_reaped.get()) + 1) % topology.nodes;
        array.nodes_reaped.set(ahead as u8);
        if let Some(home) = topology.node((id.number() + ahead) % topology.nodes)
            && let Some(alien) = self.alien(cpu, id, home)
        {
            self.drain_alien(cx, cpu, id, &alien, empty);
        }
    }

    /// Empties an alien array that the node `id` has.
    fn drain_alien(
        &self,
        cx: Context<P>,
        cpu: Cpu<P>,
        id: NodeId,
        alien: &LockedAlien,
        empty: &mut EmptySlabs<SlabPage>,
    ) {
        if alien.avail() > 0 {
            cx.note(Event::Emptying(Stock::Node(id.number(), "alien array")));
        }
        self.send_home(cx, cpu, alien, empty);
    }

    fn reap_node(&self, cx: Context<P>, cpu: Cpu<P>, id: NodeId, now: Duration, empty: &mut EmptySlabs<SlabPage>) {
        let mut node = self.lock(cx, cpu, id);
        if now < node.next_reap {
            return;
        }
        node.next_reap = now.saturating_add(REAPTIMEOUT_NODE);
        if let count @ 1.. = objects_to_reap(cx, &node.shared, Stock::Node(id.number(), "shared array")) {
            node.drain_shared(cx, count, empty);
        }
        if !mem::take(&mut node.free_touched) {
            let most = node.free_limit.div_ceil(5 * self.geometry.num);
            let count = (0..most).take_while(|_| node.give_up_a_free_slab(empty)).count();
            cx.note(Event::Reaped { count });
        }
    }
}
