//! One structure for each NUMA node.

use core::{ptr, slice};

use super::cell::Link;
use super::memory::at;
use super::topology::{NodeId, Topology};

/// Links to a cache's structure for each node. Each lies on its own node.
pub(crate) struct PerNode<T: 'static>(&'static [Link<T>]);

impl<T: Default + Sync> PerNode<T> {
    /// How many links there are. A structure of no bytes needs none.
    fn count(topology: &Topology) -> usize {
        if size_of::<T>() == 0 { 0 } else { topology.nodes }
    }

    /// Makes links that lead nowhere.
    ///
    /// # Safety
    /// `address` is of [`count`](Self::count) words, which stay for as long as the result is used.
    pub(crate) unsafe fn new(address: usize, topology: &Topology) -> Self {
        let links = at::<Link<T>>(address);
        // SAFETY: the words are ours, and zeros are links that lead nowhere.
        Self(unsafe {
            links.write_bytes(0, Self::count(topology));
            slice::from_raw_parts(links, Self::count(topology))
        })
    }

    #[doc(alias = "get_node")]
    #[inline]
    pub(crate) fn of(&self, node: NodeId) -> &T {
        const { assert!(size_of::<T>() > 0) };
        self.0[node.number()].get().expect("a cache has its nodes for as long as it is used")
    }

    /// The nodes that have a link.
    pub(crate) fn ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + Clone + use<T> {
        (0..self.0.len()).map(NodeId::of_existing)
    }

    /// Moves a node's structure to `to`, making it if there was none, or else gives it up. Returns
    /// where it was.
    ///
    /// # Safety
    /// Nobody else uses the cache. `to` is memory for a `T` that the cache may keep.
    pub(crate) unsafe fn move_to(&self, node: NodeId, to: Option<usize>) -> Option<usize> {
        let link = &self.0[node.number()];
        let from = link.get().map(ptr::from_ref);
        // SAFETY: nothing refers to the old structure but the link, and the new memory fits one.
        link.set(to.map(at::<T>).map(|to| unsafe {
            to.write(from.map_or_else(T::default, |from| from.read()));
            &*to
        }));
        from.map(<*const T>::addr)
    }
}
