//! Each cache's structure for each NUMA node: static for the two caches that the others' come
//! from, until they too can be allocated.

use super::alloc::Request;
use super::cache::KmemCache;
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::backend::contract::{Backend, Role, Setup};
use crate::raw::topology::NodeId;

impl<P: Platform, B: Backend> KmemCache<P, B> {
    fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.backend.per_node().ids()
    }

    /// Where this cache's static structure for a node is, if it has one.
    fn static_node(&self, node: NodeId) -> Option<usize> {
        let set = [Role::Descriptors, Role::Nodes].iter().position(|&role| role == self.role)?;
        Some(self.heap.static_node(set * self.nodes().count() + node.number()))
    }

    fn alloc_node_structure(&self, node: NodeId, flags: AllocFlags) -> Result<usize, AllocError> {
        let cache = self.heap.node_cache.get().ok_or(AllocError::NotStarted)?;
        cache.serve(&Request::own(cache.need, flags, Some(node.number()))).map(|object| object.addr().get())
    }

    /// # Safety
    /// Nobody else uses the cache, and no other cache has its role if that comes with static nodes.
    pub(super) unsafe fn open_nodes(&self, flags: AllocFlags) -> Result<(), AllocError> {
        for node in self.nodes() {
            let address = self.static_node(node).map_or_else(|| self.alloc_node_structure(node, flags), Ok)?;
            // SAFETY: either memory is for a node, and is this cache's alone.
            unsafe { self.move_node(node, Some(address)) };
        }
        Ok(())
    }

    /// Replaces the static nodes with allocated ones.
    ///
    /// # Safety
    /// Nobody else uses the heap.
    #[doc(alias = "init_list")]
    pub(super) unsafe fn adopt_nodes(&self) -> Result<(), AllocError> {
        for node in self.nodes() {
            let address = self.alloc_node_structure(node, AllocFlags::KERNEL)?;
            // SAFETY: the memory is for a node, and is new.
            unsafe { self.move_node(node, Some(address)) };
        }
        Ok(())
    }

    /// Undoes [`adopt_nodes`](Self::adopt_nodes), however far that got.
    ///
    /// # Safety
    /// Nobody else uses the heap, and the cache has static nodes.
    pub(super) unsafe fn return_to_static_nodes(&self) {
        // SAFETY: the static memory is this cache's.
        self.nodes().for_each(|node| unsafe { self.move_node(node, self.static_node(node)) });
    }

    /// # Safety
    /// The cache will not be used again.
    pub(super) unsafe fn close_nodes(&self) {
        // SAFETY: no back end uses the nodes any more.
        self.nodes().for_each(|node| unsafe { self.move_node(node, None) });
    }

    /// Moves a node's structure, or drops it, and frees the old memory unless that is static.
    ///
    /// # Safety
    /// As for [`PerNode::move_to`](crate::raw::per_node::PerNode::move_to).
    unsafe fn move_node(&self, node: NodeId, to: Option<usize>) {
        // SAFETY: once the structure has moved, nothing leads to its old memory.
        unsafe {
            let from = self.backend.per_node().move_to(node, to).filter(|&from| !self.heap.is_static(from));
            from.into_iter().for_each(|from| self.heap.free_any_block(from, Origin::Heap));
        }
    }
}
