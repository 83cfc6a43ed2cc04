//! Each cache's structure for each NUMA node: static for the two caches that the others' come
//! from, until they too can be allocated.

use core::alloc::Layout;
use core::slice;

use crate::address::at;
use crate::alloc::Request;
use crate::cache::Role;
use crate::debug::Origin;
use crate::sync::Link;
use crate::{AllocError, AllocFlags, Backend, Error, Heap, KmemCache, Platform};

impl<P: Platform, B: Backend> Heap<P, B> {
    /// How many nodes a descriptor links to.
    #[inline]
    pub(crate) fn node_links(&self) -> usize {
        if B::HAS_SLABS { self.topology().nodes } else { 0 }
    }

    fn alloc_node_structure(&self, node: usize) -> Result<usize, AllocError> {
        let request = Request::for_heap(Layout::new::<B::Node>(), AllocFlags::KERNEL, Some(node));
        self.node_cache.get().ok_or(AllocError::NotStarted)?.serve(&request)
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    #[inline]
    fn links(&self) -> &[Link<B::Node>] {
        // SAFETY: `settle` put that many there.
        unsafe { slice::from_raw_parts(at(self.nodes), self.heap.node_links()) }
    }

    /// The structure of a node that exists.
    #[doc(alias = "get_node")]
    #[inline(always)]
    pub(crate) fn node(&self, node: usize) -> &B::Node {
        debug_assert!(self.links()[node].get().is_some());
        // SAFETY: node numbers come from the topology, or from pages that were taken by such a
        // number, and an open cache has a structure for each.
        unsafe { self.links().get_unchecked(node).get().unwrap_unchecked() }
    }

    pub(crate) fn all_nodes(&self) -> impl Iterator<Item = (usize, &B::Node)> {
        self.links().iter().enumerate().filter_map(|(id, link)| Some((id, link.get()?)))
    }

    /// Where this cache's static structure for a node is, if it has one.
    fn static_node(&self, node: usize) -> Option<usize> {
        let set = [Role::Descriptors, Role::Nodes].iter().position(|&role| role == self.role)?;
        Some(self.heap.static_nodes() + (set * self.links().len() + node) * size_of::<B::Node>())
    }

    /// # Safety
    /// Nobody else uses the cache, and it has no nodes.
    pub(crate) unsafe fn open_nodes(&self) -> Result<(), Error> {
        for (node, link) in self.links().iter().enumerate() {
            let address = self.static_node(node).map_or_else(|| self.heap.alloc_node_structure(node), Ok)?;
            // SAFETY: the memory is this cache's, and fits a node.
            unsafe {
                at::<B::Node>(address).write(B::Node::default());
                link.set(at::<B::Node>(address).as_ref());
            }
        }
        Ok(())
    }

    /// # Safety
    /// The cache has no slabs, and will not be used again.
    pub(crate) unsafe fn close_nodes(&self) {
        // SAFETY: the caller's promise.
        (0..self.links().len()).for_each(|node| unsafe { self.move_node(node, None) });
    }

    /// Replaces the static nodes with allocated ones.
    ///
    /// # Safety
    /// Nobody else uses the heap.
    #[doc(alias = "init_list")]
    pub(crate) unsafe fn adopt_nodes(&self) -> Result<(), Error> {
        for node in 0..self.links().len() {
            let address = self.heap.alloc_node_structure(node)?;
            // SAFETY: the caller's promise, and the memory is new.
            unsafe { self.move_node(node, Some(address)) };
        }
        Ok(())
    }

    /// Undoes [`adopt_nodes`](Self::adopt_nodes), however far that got.
    ///
    /// # Safety
    /// Nobody else uses the heap.
    pub(crate) unsafe fn abandon_nodes(&self) {
        // SAFETY: the caller's promise, and the static memory is this cache's.
        (0..self.links().len()).for_each(|node| unsafe { self.move_node(node, self.static_node(node)) });
    }

    /// Moves a node's structure, or drops it, and frees the old memory unless that is static.
    ///
    /// # Safety
    /// Nobody else uses the cache. `to` is memory for a node, which the cache may keep.
    unsafe fn move_node(&self, node: usize, to: Option<usize>) {
        let link = &self.links()[node];
        let Some(from) = link.get().map(|old| core::ptr::from_ref(old).addr()) else { return };
        // SAFETY: the caller's promise; a node can be moved, and the link no longer leads to it
        // when its old memory is freed.
        unsafe {
            link.set(to.map(|to| {
                at::<B::Node>(to).copy_from(at(from), 1);
                &*at(to)
            }));
            if Some(from) != self.static_node(node) {
                self.heap.release_block(from, Origin::Heap);
            }
        }
    }
}
