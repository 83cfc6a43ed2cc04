//! Which node's slabs serve a request, and what is done when that node has no pages.

#![deny(unsafe_code)]

use core::iter;

use super::SlubCache;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::Attempt;
use crate::backend::linked::geometry::Geometry;
use crate::backend::linked::page::SlubPage;
use crate::raw::page::View;
use crate::raw::pages::Source;
use crate::raw::slot::Slot;
use crate::raw::topology::NodeId;

/// Whether a slab that the CPU holds may serve a request. One that names no node takes any.
#[doc(alias = "node_match")]
#[inline(always)]
pub(super) fn will_do(slab: &SlubPage, attempt: Attempt) -> bool {
    !attempt.names_node || slab.node() == attempt.source.node
}

impl<P: Platform> SlubCache<P> {
    /// The request's own node if that has a partial slab. If it has none and was not named, another
    /// that has many.
    #[doc(alias = "get_any_partial")]
    #[inline(always)]
    pub(super) fn node_with_partials(&self, cx: Context<P>, attempt: Attempt) -> Option<NodeId> {
        let node = attempt.source.node;
        if self.slabs.nodes.of(node).nr_partial() > 0 {
            Some(node)
        } else if attempt.names_node {
            None
        } else {
            self.slabs.nodes_with_slabs_to_spare(cx, node, &self.remote_node_defrag_ratio).next()
        }
    }

    /// The request's node has no pages for a slab of the preferred order. Such a slab on any other node
    /// comes before one of the least order.
    #[cold]
    #[inline(never)]
    pub(super) fn fall_back(&self, cx: Context<P>, attempt: Attempt) -> Option<Slot> {
        let Attempt { flags, source, names_node } = attempt;
        let Geometry { oo, min, .. } = self.slabs.geometry;
        // After a first failure, it is the front end that goes from node to node.
        let may_leave = !flags.contains(AllocFlags::THISNODE) && !source.is_fallback;
        let others = cx.machine().around(source.node).filter(|_| may_leave);
        let from_new_slab = |node, size| self.start_on(cx, self.slabs.grow_by(cx, Source::on(node), size)?, attempt);
        // A request that names a node gives up the slab that the one before it got elsewhere. Unless it
        // looked for that slab again, each object would cost a new one.
        let from_list = |node| if names_node { self.slabs.take_one_listed(cx, Source::on(node)) } else { None };

        let found = others.clone().find_map(|node| from_list(node).or_else(|| from_new_slab(node, oo)));
        if found.is_some() || min == oo {
            return found;
        }
        iter::once(source.node).chain(others).find_map(|node| from_new_slab(node, min))
    }
}
