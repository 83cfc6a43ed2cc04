//! Which node is nearest to which.

use crate::api::error::Error;
use crate::api::flags::Extras;
use crate::api::platform::{MAX_NODES, Platform, keeps};

/// A node that exists. The default is the first, which every machine has.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct NodeId(u8);

impl NodeId {
    /// For this layer alone, which knows the number to be below the count of nodes.
    #[inline]
    pub(super) fn of_existing(number: usize) -> Self {
        Self(number as u8)
    }

    #[inline]
    pub(crate) fn number(self) -> usize {
        self.0.into()
    }
}

/// The machine's shape, read once when the heap starts.
pub(crate) struct Topology {
    pub(crate) cpus: usize,
    pub(crate) nodes: usize,
    /// How many pages all nodes had.
    pub(crate) pages: usize,
    /// How many CPUs call each node home.
    cpus_on: [usize; MAX_NODES],
    /// For each node, the nearest that had memory.
    home: [NodeId; MAX_NODES],
    /// For each node, itself and then the others from the nearest on; those that had no memory come last.
    #[doc(alias = "zonelist")]
    nearest: [[NodeId; MAX_NODES]; MAX_NODES],
}

impl Topology {
    pub(super) const UNKNOWN: Self =
        Self { cpus: 0, nodes: 0, pages: 0, cpus_on: [0; _], home: [NodeId(0); _], nearest: [[NodeId(0); _]; _] };

    pub(super) fn of<P: Platform>(platform: &P) -> Result<Self, Error> {
        let cpus = platform.cpu_count();
        let nodes = platform.node_count();
        if cpus == 0 || nodes > MAX_NODES || (0..cpus).any(|cpu| platform.node_of(cpu) >= nodes) {
            return Err(Error::BadPlatform);
        }
        if !keeps::<P>(Extras::NUMA) {
            let mut topology =
                Self { cpus, nodes, pages: platform.masked(|_| platform.node_pages(0)), ..Self::UNKNOWN };
            topology.cpus_on[0] = cpus;
            return if nodes == 1 { Ok(topology) } else { Err(Error::Unsupported("this build", "NUMA")) };
        }
        let mut pages = [0; MAX_NODES];
        platform.masked(|_| (0..nodes).for_each(|node| pages[node] = platform.node_pages(node)));
        let mut topology = Self { cpus, nodes, pages: pages.iter().sum(), ..Self::UNKNOWN };
        for (from, nearest) in topology.nearest.iter_mut().enumerate().take(nodes) {
            // Among equals, start after `from`, so that not every node falls back on the same one.
            let rank = |to: usize| (to != from, pages[to] == 0, platform.distance(from, to), to < from, to);
            *nearest = core::array::from_fn(NodeId::of_existing);
            nearest[..nodes].sort_unstable_by_key(|to| rank(to.number()));
            let has_memory = nearest[..nodes].iter().find(|node| pages[node.number()] > 0);
            topology.home[from] = *has_memory.unwrap_or(&nearest[0]);
        }
        for cpu in 0..cpus {
            topology.cpus_on[topology.home(platform.node_of(cpu)).number()] += 1;
        }
        Ok(topology)
    }

    /// The node that has this number, if one does.
    #[inline]
    pub(crate) fn node(&self, number: usize) -> Option<NodeId> {
        (number < self.nodes).then(|| NodeId::of_existing(number))
    }

    pub(crate) fn cpus_on(&self, node: NodeId) -> usize {
        self.cpus_on[node.number()]
    }

    /// The nearest node that had memory.
    #[doc(alias = "numa_mem_id")]
    #[inline]
    pub(super) fn home(&self, node: usize) -> NodeId {
        self.home[node % MAX_NODES]
    }

    /// All other nodes, from the nearest to `node` on.
    #[inline]
    pub(super) fn around(&self, node: NodeId) -> &[NodeId] {
        self.nearest[node.number()].get(1..self.nodes).unwrap_or_default()
    }
}
