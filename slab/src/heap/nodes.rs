//! Each cache's structure for each NUMA node: static for the two caches that the others' come
//! from, until they too can be allocated.

use super::alloc::Request;
use super::cache::KmemCache;
use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::backend::context::OwnMemory;
use crate::backend::contract::{Backend, Role, Setup};
use crate::raw::cpu::Unused;
use crate::raw::own_block::OwnBlock;
use crate::raw::topology::NodeId;

/// Where a cache's node structures are to be.
#[derive(Clone, Copy)]
pub(super) enum NodeMemory {
    /// In the boot area if the cache's role has a place there, and else allocated with these flags.
    First(AllocFlags),
    Allocated,
    /// Nowhere: the cache is being closed.
    None,
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Makes, moves or drops each node's structure, and frees its old memory unless that is static.
    #[doc(alias = "init_list")]
    pub(super) fn move_nodes(&self, to: NodeMemory, _: Unused) -> Result<(), AllocError> {
        let nodes = self.backend.per_node();
        for node in nodes.ids() {
            let memory = match to {
                NodeMemory::First(flags) => {
                    Some(self.static_node(node).map_or_else(|| self.alloc_node_structure(node, flags), Ok)?)
                }
                NodeMemory::Allocated => Some(self.alloc_node_structure(node, AllocFlags::KERNEL)?),
                NodeMemory::None => None,
            };
            // SAFETY: the cache is `Unused`. Either memory is for a node and is this cache's alone, since no
            // other has a role that comes with static nodes. Once the structure has moved, nothing leads to the old.
            let old = unsafe {
                let old = nodes.move_to(node, memory).filter(|&old| !self.heap.is_static(old));
                old.and_then(|old| OwnBlock::claim(old, 0))
            };
            old.into_iter().for_each(|old| self.heap.free_own(old));
        }
        Ok(())
    }

    /// Where this cache's static structure for a node is, if it has one.
    fn static_node(&self, node: NodeId) -> Option<usize> {
        let set = [Role::Descriptors, Role::Nodes].iter().position(|&role| role == self.role)?;
        Some(self.heap.static_node(set * self.heap.machine.topology().nodes + node.number()))
    }

    fn alloc_node_structure(&self, node: NodeId, flags: AllocFlags) -> Result<usize, AllocError> {
        let cache = self.heap.node_cache.get().ok_or(AllocError::NotStarted)?;
        cache.serve(&Request::own(cache.need, flags, Some(node.number()))).map(|object| object.addr().get())
    }
}
