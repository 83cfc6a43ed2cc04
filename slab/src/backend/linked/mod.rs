//! Slabs whose free objects are linked through themselves: the lower half of SLUB.
//!
//! ```text
//!  node ── partial ── slab ── slab          under `list_lock`
//!                      └─ object ── object  any CPU pushes here, with one compare-and-swap
//!              ▲ ▼
//!        page allocator                     full slabs are on no list, unless they are checked
//! ```
//!
//! Objects leave a slab only while it is *frozen*, which makes it one holder's and takes it off the
//! node's list, or else under the lock of that list. The holder takes the whole free list at once,
//! and so has a [`FrozenSlab`](frozen::FrozenSlab). Nobody pops while another does, so a head that looks
//! unchanged is unchanged. Objects come back in a [`Batch`]. [`page`] lists who may change what.
//!
//! There is one lock, the node's. Slabs are made and released with no lock held.

pub(super) mod batch;
pub(super) mod defrag;
pub(super) mod frozen;
pub(super) mod geometry;
mod grow;
pub(super) mod inspect;
mod links;
pub(super) mod node;
pub(super) mod page;
pub(super) mod state;
mod transfer;
pub(super) mod whole;

use core::marker::PhantomData;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use self::batch::Batch;
use self::geometry::Geometry;
use self::node::Node;
use self::page::SlubPage;
use super::context::Context;
use super::hooks::Hooks;
use super::setup::Boot;
use crate::api::error::Error;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::raw::cpu::Abandoned;
use crate::raw::list::Unlisted;
use crate::raw::page::View;
use crate::raw::per_node::PerNode;
use crate::raw::slab::EmptySlabs;

/// A cache's slabs. Each node also has an `X`, for the back end that is built on them.
pub(crate) struct LinkedSlabs<P, X: 'static = ()> {
    pub(crate) geometry: Geometry,
    /// A node that has this many partial slabs releases those that become empty.
    pub(super) min_partial: AtomicUsize,
    pub(super) nodes: PerNode<Node<X>>,
    _platform: PhantomData<fn(P)>,
}

/// Makes the first caches, and kmalloc's.
pub(super) fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
    boot.create_node_cache()?;
    boot.advance(SlabState::Partial, format_args!("kmem_cache_node works, from a static descriptor and static nodes"));
    boot.create_descriptor_cache()?;
    boot.log(format_args!("kmem_cache works, likewise"));
    boot.adopt_nodes()?;
    boot.create_classes()
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    pub(super) fn new(geometry: Geometry, nodes: PerNode<Node<X>>) -> Self {
        // In the model check, a few objects are enough to have a slab released.
        let min_partial = if cfg!(loom) { 0 } else { (geometry.size.ilog2() as usize / 2).clamp(5, 10) };
        Self { geometry, min_partial: AtomicUsize::new(min_partial), nodes, _platform: PhantomData }
    }

    /// Frees to a slab, under its node's lock if it has to change list.
    #[inline(never)]
    pub(super) fn free_to_slab(&self, cx: Context<P>, mut batch: Batch) {
        while batch.slab().state().stays_when_pushed(batch.len()) {
            match self.try_free_to_slab(cx, batch) {
                Ok(()) => return,
                Err(refused) => batch = refused,
            }
        }
        let mut empty = EmptySlabs::new();
        cx.masked(|cpu| self.lock(cx, cpu, batch.slab().node()).free_under_lock(cx, batch, &mut empty));
        self.release_slabs(cx, empty);
    }

    /// Sets a slab aside to be released. It stops counting now, or until then it would pass for a
    /// full one, which is on no list either.
    #[inline]
    fn give_up(&self, slab: Unlisted<SlubPage>, empty: &mut EmptySlabs<SlubPage>) {
        self.nodes.of(slab.node()).slabs_of_order(slab.order(), &self.geometry).fetch_sub(1, Relaxed);
        empty.push(slab);
    }

    /// Releases each node's empty slabs, and sorts the rest.
    pub(super) fn trim(&self, cx: Context<P>, mut empty: EmptySlabs<SlubPage>) {
        self.nodes.ids().for_each(|node| cx.masked(|cpu| self.lock(cx, cpu, node).trim_and_sort(&mut empty)));
        self.release_slabs(cx, empty);
    }

    /// Releases every slab if the cache is checked. All are on lists, since no CPU holds one of such a cache.
    pub(super) fn discard(&self, cx: Context<P>, abandoned: Abandoned) {
        let mut empty = EmptySlabs::new();
        for node in self.nodes.ids().filter(|_| cx.has(Hooks::CHECKED)) {
            cx.masked(|cpu| self.lock(cx, cpu, node).give_up_all(abandoned, &mut empty));
        }
        self.release_slabs(cx, empty);
    }
}
