//! Which node is nearest to which.

use crate::{Error, MAX_NODES, Platform};

/// The machine's shape, read once when the heap starts.
pub(crate) struct Topology {
    pub(crate) cpus: usize,
    pub(crate) nodes: usize,
    /// How many pages all nodes have.
    pub(crate) pages: usize,
    /// How many CPUs call each node home.
    pub(crate) cpus_on: [usize; MAX_NODES],
    /// For each node, all nodes from the nearest on; those without memory come last.
    #[doc(alias = "zonelist")]
    nearest: [[u8; MAX_NODES]; MAX_NODES],
}

impl Topology {
    pub(crate) const UNKNOWN: Self =
        Self { cpus: 0, nodes: 0, pages: 0, cpus_on: [0; MAX_NODES], nearest: [[0; MAX_NODES]; MAX_NODES] };

    pub(crate) fn of(platform: &impl Platform) -> Result<Self, Error> {
        let (cpus, nodes) = (platform.cpu_count(), platform.node_count());
        if cpus == 0 || nodes > MAX_NODES || (0..cpus).any(|cpu| platform.node_of(cpu) >= nodes) {
            return Err(Error::BadPlatform);
        }
        let mut pages = [0; MAX_NODES];
        platform.masked(|_| (0..nodes).for_each(|node| pages[node] = platform.node_pages(node)));
        let mut topology = Self { cpus, nodes, pages: pages.iter().sum(), ..Self::UNKNOWN };
        for (from, nearest) in topology.nearest.iter_mut().enumerate().take(nodes) {
            // Among equals, start after `from`, so that not every node falls back on the same one.
            let rank = |to: usize| (pages[to] == 0, to != from, platform.distance(from, to), to < from, to);
            *nearest = core::array::from_fn(|node| node as u8);
            nearest[..nodes].sort_unstable_by_key(|&to| rank(to.into()));
        }
        for cpu in 0..cpus {
            topology.cpus_on[topology.home(platform.node_of(cpu))] += 1;
        }
        Ok(topology)
    }

    /// The nearest node that has memory.
    #[doc(alias = "numa_mem_id")]
    #[inline]
    pub(crate) fn home(&self, node: usize) -> usize {
        self.nearest[node % MAX_NODES][0].into()
    }

    /// All nodes, from the nearest to `node` on.
    #[inline]
    pub(crate) fn around(&self, node: usize) -> impl Iterator<Item = usize> {
        self.nearest[node % MAX_NODES].iter().take(self.nodes).map(|&node| node.into())
    }
}
