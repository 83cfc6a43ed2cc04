//! Counting, showing and checking the slabs on the nodes' lists.

#![deny(unsafe_code)]

use core::fmt;
use core::sync::atomic::AtomicUsize;

use super::LinkedSlabs;
use super::geometry::Geometry;
use super::node::ListKind;
use super::page::SlubPage;
use crate::api::info::{CacheInfo, Place};
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::{Fault, FreeView, Holder, Seeker, SlabView, Visitor};
use crate::raw::cell::PlainAccess;
use crate::raw::list::{Held, Listed};
use crate::raw::page::{Page, View};
use crate::raw::slab::SlabLayout;
use crate::raw::slot::SlotRow;
use crate::raw::topology::NodeId;

/// The figures of one node, or of all.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counts {
    nr_partial: usize,
    nr_slabs: usize,
    total_objects: usize,
    /// Those in the node's lists. What CPUs hold counts as in use.
    free_objects: usize,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { nr_partial, nr_slabs, total_objects, free_objects } = self;
        write!(f, "nr_partial={nr_partial} nr_slabs={nr_slabs}")?;
        write!(f, " total_objects={total_objects} free_objects={free_objects}")
    }
}

impl<P: Platform, X: Default + Sync> LinkedSlabs<P, X> {
    pub(crate) fn counts(&self, cx: Context<P>, nodes: impl IntoIterator<Item = NodeId>) -> Counts {
        let mut counts = Counts::default();
        for id in nodes {
            cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                let listed = node.list(ListKind::Partial).iter().chain(node.list(ListKind::Reserve).iter());
                counts.nr_partial += node.list(ListKind::Partial).len();
                counts.free_objects += listed.map(|slab| slab.state().free()).sum::<usize>();
                for (size, slabs) in [self.geometry.oo, self.geometry.min].into_iter().zip(&self.nodes.of(id).nr_slabs)
                {
                    let slabs = slabs.get();
                    counts.nr_slabs += slabs;
                    counts.total_objects += slabs * size.objects;
                }
            });
        }
        counts
    }

    pub(crate) fn pages(&self) -> usize {
        let Geometry { oo, min, .. } = self.geometry;
        let pages = |[preferred, least]: &[AtomicUsize; 2]| (preferred.get() << oo.order) + (least.get() << min.order);
        self.nodes.ids().map(|node| pages(&self.nodes.of(node).nr_slabs)).sum()
    }

    pub(crate) fn count(&self, cx: Context<P>, info: &mut CacheInfo) {
        let counts = self.counts(cx, self.nodes.ids());
        info.objects_per_slab = self.geometry.oo.objects;
        info.pages_per_slab = 1 << self.geometry.oo.order;
        info.slabs = counts.nr_slabs;
        info.active_slabs = counts.nr_slabs;

        info.policy.min_partial = Some(self.min_partial.get());
        info.total_objects = counts.total_objects;
        info.active_objects = counts.total_objects - counts.free_objects;
    }

    pub(crate) fn show_geometry(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Geometry { offset, inuse, oo, min, .. } = self.geometry;
        write!(f, " num={} order={} min_num={} min_order={}", oo.objects, oo.order, min.objects, min.order)?;
        write!(f, " inuse={inuse} offset={offset}\nmin_partial={}", self.min_partial.get())
    }

    pub(crate) fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "each free object links to the next from its byte {}", self.geometry.offset)
    }

    pub(crate) fn view(&self, slab: &SlubPage, list: &'static str, holder: Holder) -> SlabView {
        SlabView::of::<P>(slab, self.geometry.row(slab), list, holder)
    }

    /// Shows `f` every slab that is on a node's list, under that node's lock.
    fn each_slab(&self, cx: Context<P>, mut f: impl FnMut(NodeId, ListKind, Held<SlubPage>)) {
        for id in self.nodes.ids() {
            cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                ListKind::ALL
                    .into_iter()
                    .for_each(|kind| node.list(kind).iter().for_each(|slab| f(id, kind, slab.held())));
            });
        }
    }

    pub(crate) fn visit_slabs(&self, cx: Context<P>, visit: Visitor<SlabView>) {
        self.each_slab(cx, |id, kind, slab| visit(self.view(&slab, kind.name(), Holder::Node(id.number()))));
    }

    pub(crate) fn visit_free(&self, cx: Context<P>, visit: Visitor<FreeView>) {
        self.each_slab(cx, |_, _, slab| {
            self.free_slots(cx, slab).for_each(|slot| visit((Place::Slab, slot..slot + self.geometry.size)));
        });
    }

    pub(crate) fn visit_rows(&self, cx: Context<P>, from: Option<&'static Page>, seek: Seeker<P, SlotRow>) {
        _ = self.nodes.ids().try_for_each(|id| {
            cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                let firsts = match from {
                    Some(page) => [node.find(cx, page), None, None],
                    None => ListKind::ALL.map(|kind| node.list(kind).first()),
                };
                firsts
                    .into_iter()
                    .flatten()
                    .flat_map(Listed::and_later)
                    .try_for_each(|slab| seek(cpu, self.geometry.row(&*slab)))
            })
        });
    }

    /// Whether a slot is free in a slab that is on a node's list.
    pub(crate) fn is_free(&self, cx: Context<P>, slab: &'static Page, slot: usize) -> bool {
        let has_slot = |slab: Listed<SlubPage>| self.free_slots(cx, slab.held()).any(|free| free == slot);
        self.nodes.ids().any(|id| cx.masked(|cpu| self.lock(cx, cpu, id).find(cx, slab).is_some_and(has_slot)))
    }

    pub(crate) fn validate(&self, cx: Context<P>) -> Result<(), Fault> {
        for id in self.nodes.ids() {
            let is_sound = cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                ListKind::ALL.into_iter().all(|kind| node.list(kind).is_sound())
            });
            if !is_sound {
                return Err(Fault { address: 0, what: "a list of slabs is broken" });
            }
        }
        let mut result = Ok(());
        self.each_slab(cx, |id, kind, slab| {
            let state = slab.state();
            let belongs =
                slab.node() == id && !state.is_frozen() && ListKind::of(cx, slab.is_reserve(), state) == Some(kind);
            result = result.and_then(|()| self.check_slab(cx, slab, belongs));
        });
        result
    }

    /// Checks a slab, of which the caller has found whether it `belongs` where it is.
    pub(crate) fn check_slab(&self, cx: Context<P>, slab: Held<SlubPage>, belongs: bool) -> Result<(), Fault> {
        if !belongs || !slab.page().is_open_for(cx.owner()) {
            return Err(Fault { address: slab.first_slot(), what: "a slab is on the wrong list" });
        }
        self.check_free_list(cx, slab)
    }
}
