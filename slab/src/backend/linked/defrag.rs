//! When a node that has no partial slab uses another node's, rather than make one of its own.

#![deny(unsafe_code)]

use core::sync::atomic::AtomicUsize;

use super::LinkedSlabs;
use crate::api::error::Error;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::raw::cell::PlainAccess;
use crate::raw::topology::NodeId;

/// How many times in 100 the other nodes are looked at. Looking leaves less memory idle, and not
/// looking keeps objects near.
#[doc(alias = "remote_node_defrag_ratio")]
pub(crate) struct DefragRatio(AtomicUsize);

const ALWAYS: usize = 100;

impl DefragRatio {
    pub(crate) fn always() -> Self {
        Self(AtomicUsize::new(ALWAYS))
    }

    pub(crate) fn get(&self) -> usize {
        self.0.get()
    }

    /// Takes the value that a [`Policy`](crate::Policy) has for it, if that has one.
    pub(crate) fn set(&self, ratio: Option<usize>) -> Result<(), Error> {
        match ratio {
            Some(ratio) if ratio > ALWAYS => {
                return Err(Error::BadTunables("remote_node_defrag_ratio may be at most 100"));
            }
            Some(ratio) => self.0.set(ratio),
            None => {}
        }
        Ok(())
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    /// The other nodes that have more than `min_partial` slabs when their turn comes, the nearest to
    /// `home` first. There are none unless the ratio says that this is a time to look.
    pub(crate) fn nodes_with_slabs_to_spare(
        &self,
        cx: Context<P>,
        home: NodeId,
        ratio: &DefragRatio,
    ) -> impl Iterator<Item = NodeId> {
        let machine = cx.machine();
        // All CPUs share the generator, so it is left alone where chance has no say.
        let looks = ratio.get() == ALWAYS || machine.random.below(ALWAYS) < ratio.get();
        machine.around(home).filter(move |&node| looks && self.nodes.of(node).nr_partial() > self.min_partial.get())
    }
}
