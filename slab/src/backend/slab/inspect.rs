//! Counting, showing and checking SLAB's structures.

#![deny(unsafe_code)]

use core::fmt;

use super::SlabCache;
use super::geometry::{Geometry, Layout};
use super::node::{ListKind, LockedNode};
use super::tune::Tunables;
use crate::api::info::{CacheInfo, Place};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::spec::Name;
use crate::backend::classes::SizeClasses;
use crate::backend::context::Context;
use crate::backend::contract::{Fault, FreeView, Holder, Inspect, Seeker, SlabView, Visitor, write_list};
use crate::backend::equal_slots::EqualSlots;
use crate::backend::setup::Setup;
use crate::raw::cpu::AllCpus;
use crate::raw::list::Listed;
use crate::raw::page::{Page, View};
use crate::raw::slab::SlabLayout;
use crate::raw::slot::SlotRow;
use crate::raw::topology::NodeId;

/// The figures of one node, or of all. Reserve slabs count as full or partial.
#[derive(Clone, Copy, Default)]
struct Counts {
    shared_avail: usize,
    full: usize,
    partial: usize,
    free: usize,
    free_objects: usize,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "shared_avail={} slabs_full={} slabs_partial={}", self.shared_avail, self.full, self.partial)?;
        write!(f, " slabs_free={} free_objects={}", self.free, self.free_objects)
    }
}

impl<P: Platform> SlabCache<P> {
    fn counts(&self, cx: Context<P>, nodes: impl IntoIterator<Item = NodeId>) -> Counts {
        let mut counts = Counts::default();
        for id in nodes {
            cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                counts.shared_avail += node.shared.avail();
                counts.full += node.list(ListKind::Full).len();
                counts.partial += node.list(ListKind::Partial).len();
                counts.free += node.list(ListKind::Free).len();
                counts.free_objects += node.free_objects();
                for left in node.list(ListKind::Reserve).iter().map(|slab| self.geometry.num - slab.active()) {
                    *(if left == 0 { &mut counts.full } else { &mut counts.partial }) += 1;
                    counts.free_objects += left;
                }
            });
        }
        counts
    }

    /// For [`Upkeep::count`](crate::backend::contract::Upkeep::count).
    pub(super) fn fill_in(&self, cx: Context<P>, info: &mut CacheInfo) {
        let counts = self.counts(cx, self.nodes.ids());
        info.objects_per_slab = self.geometry.num;
        info.pages_per_slab = 1 << self.geometry.gfporder;
        info.shared_avail = counts.shared_avail;
        info.active_slabs = counts.full + counts.partial;
        info.slabs = info.active_slabs + counts.free;

        info.total_objects = info.slabs * self.geometry.num;
        info.active_objects = info.total_objects - counts.free_objects;
        let Tunables { limit, batchcount, shared } = self.tunables(cx);
        info.policy = Policy::arrays(limit, batchcount, shared);
    }

    pub(super) fn tunables(&self, cx: Context<P>) -> Tunables {
        cx.locked(&self.tunables, |tunables| *tunables)
    }

    /// The kmalloc class that holds the free lists, if they are off-slab.
    fn freelist_cache(&self) -> Option<Name> {
        let class = Self::CLASSES.class_of(self.geometry.freelist_size)?;
        (self.geometry.layout == Layout::OffSlab).then(|| Self::CLASSES.describe(class).name)
    }

    /// Shows `f` each node in turn, with its lock held.
    fn each_node(&self, cx: Context<P>, mut f: impl FnMut(NodeId, &LockedNode<P>)) {
        self.nodes.ids().for_each(|id| cx.masked(|cpu| f(id, &self.lock(cx, cpu, id))));
    }

    /// Shows `f` every object that is in an array, and the node that it should belong to.
    fn each_parked(&self, cx: Context<P>, all: AllCpus, mut f: impl FnMut(Place, usize, NodeId) + Send) {
        for id in self.arrays.holders(cx.machine()) {
            cx.as_cpu(id, all, |cpu| {
                let array = self.arrays.of(cpu);
                for (depth, slot) in array.addresses().enumerate() {
                    f(Place::Cpu { cpu: id, depth }, slot, array.home.get());
                }
            });
        }
        for id in self.nodes.ids() {
            let node = id.number();
            cx.masked(|cpu| {
                for alien in self.aliens(cpu, id) {
                    alien.addresses().for_each(|slot| f(Place::Alien { node }, slot, alien.home.get()));
                }
                self.lock(cx, cpu, id).shared.addresses().for_each(|slot| f(Place::Shared { node }, slot, id));
            });
        }
    }

    /// For [`EqualSlots::visit_rows`].
    pub(super) fn each_row(&self, cx: Context<P>, from: Option<&'static Page>, seek: Seeker<P, SlotRow>) {
        _ = self.nodes.ids().try_for_each(|id| {
            cx.masked(|cpu| {
                let node = self.lock(cx, cpu, id);
                let firsts = match from {
                    Some(page) => [node.find(cx, page), None, None, None],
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

    fn check_node(&self, cx: Context<P>, id: NodeId, node: &LockedNode<P>) -> Result<(), Fault> {
        let num = self.geometry.num;
        let mut free_objects = 0;
        for kind in ListKind::ALL {
            if !node.list(kind).is_sound() {
                return Err(Fault { address: 0, what: "a list of slabs is broken" });
            }
            for slab in node.list(kind).iter() {
                let due = if slab.is_reserve() { ListKind::Reserve } else { ListKind::of(slab.active(), num) };
                if !slab.page().is_open_for(cx.owner()) || slab.node() != id || kind != due {
                    return Err(Fault { address: slab.first_slot(), what: "a slab is on the wrong list" });
                }
                if !node.free_list_of(slab).is_sound() {
                    return Err(Fault { address: slab.freelist(), what: "a free list has a bad or repeated index" });
                }
                free_objects += if slab.is_reserve() { 0 } else { num - slab.active() };
            }
        }
        let fault = Fault { address: 0, what: "free_objects differs from what the slabs hold" };
        if free_objects == node.free_objects() { Ok(()) } else { Err(fault) }
    }
}

impl<P: Platform> Inspect<P> for SlabCache<P> {
    fn stock_name(&self) -> &'static str {
        "array"
    }

    fn show(&self, cx: Context<P>, f: &mut fmt::Formatter) -> fmt::Result {
        let Geometry { num, gfporder, layout, freelist_size, colour, colour_off, reciprocal_buffer_size, .. } =
            self.geometry;
        write!(f, " num={num} gfporder={gfporder} layout={layout} freelist_size={freelist_size}")?;
        write!(f, "\ncolour={colour} colour_off={colour_off} reciprocal_buffer_size={reciprocal_buffer_size}")?;
        if let Some(cache) = self.freelist_cache() {
            write!(f, " freelist_cache={cache}")?;
        }
        let Tunables { limit, batchcount, shared } = self.tunables(cx);
        write!(f, "\nlimit={limit} batchcount={batchcount} shared={shared}")?;
        write_list(f, " avail=", self.arrays.glances(cx.machine()))?;
        write!(f, "\n{}", self.counts(cx, self.nodes.ids()))?;
        for id in self.nodes.ids() {
            write!(f, "\nnode={} {}", id.number(), self.counts(cx, [id]))?;
            let [free_limit, colour_next, alien_avail] = cx.masked(|cpu| {
                let alien_avail = self.aliens(cpu, id).map(|alien| alien.avail()).sum();
                let node = self.lock(cx, cpu, id);
                [node.free_limit, node.colour_next, alien_avail]
            });
            write!(f, " free_limit={free_limit} colour_next={colour_next} alien_avail={alien_avail}")?;
        }
        Ok(())
    }

    fn colours(&self) -> (usize, usize) {
        (self.geometry.colour, self.geometry.colour_off)
    }

    fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "its free list of {} bytes is ", self.geometry.freelist_size)?;
        match self.freelist_cache() {
            Some(cache) => write!(f, "off the slab, in {cache}"),
            None if self.geometry.layout == Layout::OnSlab => f.write_str("the last thing in the slab"),
            None => f.write_str("in the object that will be handed out last"),
        }
    }

    fn visit_slabs(&self, cx: Context<P>, _: AllCpus, visit: Visitor<SlabView>) {
        self.each_node(cx, |id, node| {
            for kind in ListKind::ALL {
                let view =
                    |slab| SlabView::of::<P>(slab, self.geometry.row(slab), kind.name(), Holder::Node(id.number()));
                node.list(kind).iter().map(Listed::get).map(view).for_each(&mut *visit);
            }
        });
    }

    fn visit_free(&self, cx: Context<P>, all: AllCpus, visit: Visitor<FreeView>) {
        let mut visit_slot = |place, slot| visit((place, slot..slot + self.geometry.size));
        self.each_parked(cx, all, |place, slot, _| visit_slot(place, slot));
        self.each_node(cx, |_, node| {
            for slab in ListKind::ALL.into_iter().flat_map(|kind| node.list(kind).iter()) {
                node.free_list_of(slab).addresses().for_each(|slot| visit_slot(Place::Slab, slot));
            }
        });
    }

    fn place_of(&self, cx: Context<P>, all: AllCpus, address: usize) -> Option<Place> {
        let (page, slot) = self.slot_around(cx, address)?;
        let mut found = Place::Live;
        self.each_parked(cx, all, |place, parked, _| {
            if parked == slot {
                found = place;
            }
        });
        self.each_node(cx, |_, node| {
            if node.find(cx, page).is_some_and(|slab| node.free_list_of(slab).addresses().any(|free| free == slot)) {
                found = Place::Slab;
            }
        });
        Some(found)
    }

    fn validate(&self, cx: Context<P>, all: AllCpus) -> Result<(), Fault> {
        let mut result = Ok(());
        self.each_node(cx, |id, node| result = result.and_then(|()| self.check_node(cx, id, node)));
        result?;
        self.each_parked(cx, all, |_, address, home| {
            let belongs = |(slab, slot): (&Page, usize)| slot == address && slab.node() == home && !slab.is_reserve();
            if !self.slot_around(cx, address).is_some_and(belongs) {
                result = Err(Fault { address, what: "an array holds an object that does not belong there" });
            }
        });
        result
    }
}
