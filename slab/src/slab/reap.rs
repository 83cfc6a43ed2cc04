//! Giving back what a cache is not using: a little at a time, or all at once.

use core::time::Duration;

use super::Slab;
use super::array::ArrayCache;
use crate::heap::Reach;
use crate::list::Doomed;
use crate::sync::Cpu;
use crate::{KmemCache, Platform};

/// How often a node's shared array and empty slabs are reaped.
const REAPTIMEOUT_NODE: Duration = Duration::from_secs(4);

/// How many objects the reaper takes from an array: none if it has been used since last time.
#[doc(alias = "drain_array")]
fn toll(array: &ArrayCache) -> usize {
    if array.avail() == 0 || array.touched.replace(false) {
        return 0;
    }
    let fifth = array.limit().div_ceil(5);
    if fifth > array.avail() { array.avail().div_ceil(2) } else { fifth }
}

impl<P: Platform> KmemCache<P, Slab> {
    pub(super) fn reap(&self, now: Duration) {
        let mut doomed = Doomed::default();
        self.heap.masked(|cpu| {
            let (home, array) = (self.heap.home(cpu), self.cpu(cpu));
            self.reap_alien(cpu, home, &mut doomed);
            if let count @ 1.. = toll(array) {
                // SAFETY: a CPU's array holds objects of its node.
                unsafe { self.drain(&mut self.node(home).list_lock.lock(cpu), array, count, &mut doomed) };
            }
            // A node without CPUs has no reaper of its own, so it is everybody's.
            let topology = self.heap.topology();
            for node in (0..topology.nodes).filter(|&node| node == home || topology.cpus_on[node] == 0) {
                self.reap_node(cpu, node, now, &mut doomed);
            }
        });
        self.release_slabs(doomed);
    }

    fn reap_alien(&self, cpu: Cpu<P>, node: usize, doomed: &mut Doomed) {
        let aliens = self.aliens(node);
        if aliens.is_empty() {
            return;
        }
        let home = {
            let mut lists = self.node(node).list_lock.lock(cpu);
            let step = if (lists.reap_node + 1) % aliens.len() == node { 2 } else { 1 };
            lists.reap_node = (lists.reap_node + step) % aliens.len();
            lists.reap_node
        };
        self.send_home(cpu, &aliens[home].array.lock(cpu), home, doomed);
    }

    fn reap_node(&self, cpu: Cpu<P>, node: usize, now: Duration, doomed: &mut Doomed) {
        let lists = &mut *self.node(node).list_lock.lock(cpu);
        if now < lists.next_reap {
            return;
        }
        lists.next_reap = now.saturating_add(REAPTIMEOUT_NODE);
        if let count @ 1.. = toll(&lists.shared) {
            self.drain_shared(lists, count, doomed);
        }
        if !core::mem::take(&mut lists.free_touched) {
            for _ in 0..lists.free_limit.div_ceil(5 * self.backend.geometry.num) {
                if !self.doom_one(lists, doomed) {
                    break;
                }
            }
        }
    }

    #[doc(alias("drain_cpu_caches", "drain_freelist"))]
    pub(super) fn drain_all(&self, reach: Reach) {
        let mut doomed = Doomed::default();
        for id in self.cpus_with_objects() {
            self.heap.as_cpu(id, reach, |cpu| self.drain_cpu(cpu, &mut doomed));
        }
        self.heap.masked(|cpu| {
            for (node, _) in self.all_nodes() {
                for (home, alien) in self.aliens(node).iter().enumerate() {
                    self.send_home(cpu, &alien.array.lock(cpu), home, &mut doomed);
                }
            }
        });
        for (_, node) in self.all_nodes() {
            self.heap.locked(&node.list_lock, |lists| {
                self.drain_shared(lists, usize::MAX, &mut doomed);
                while self.doom_one(lists, &mut doomed) {}
            });
        }
        self.release_slabs(doomed);
    }

    /// The CPUs that are worth interrupting.
    pub(super) fn cpus_with_objects(&self) -> impl Iterator<Item = usize> {
        // SAFETY: the CPUs exist, and `avail` is atomic.
        (0..self.heap.topology().cpus).filter(|&id| unsafe { self.peek(id) }.avail() > 0)
    }

    pub(super) fn drain_cpu(&self, cpu: Cpu<P>, doomed: &mut Doomed) {
        let lists = &mut self.node(self.heap.home(cpu)).list_lock.lock(cpu);
        // SAFETY: a CPU's array holds objects of its node.
        unsafe { self.drain(lists, self.cpu(cpu), usize::MAX, doomed) };
    }
}
