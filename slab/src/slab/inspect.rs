//! Counting, showing and checking SLAB's structures.

use core::fmt;

use super::Slab;
use super::geometry::{Geometry, Layout};
use super::node::Lists;
use crate::backend::{Fault, FreeView, SlabView, Visitor, slot_around};
use crate::heap::Reach;
use crate::page::Page;
use crate::sync::{Cpu, Relaxed};
use crate::{CacheInfo, KmemCache, Place, Platform, Tunables};

/// The figures of one node, or of all. Reserve slabs count as full or partial.
#[derive(Clone, Copy, Default)]
struct Counts {
    shared_avail: usize,
    full: usize,
    partial: usize,
    free: usize,
    free_objects: usize,
    free_limit: usize,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "shared_avail={} slabs_full={} slabs_partial={}", self.shared_avail, self.full, self.partial)?;
        write!(f, " slabs_free={} free_objects={}", self.free, self.free_objects)
    }
}

impl<P: Platform> KmemCache<P, Slab> {
    fn counts(&self, only: Option<usize>) -> Counts {
        let (num, mut counts) = (self.backend.geometry.num, Counts::default());
        for (_, node) in self.all_nodes().filter(|&(id, _)| only.is_none_or(|only| only == id)) {
            self.heap.locked(&node.list_lock, |lists| {
                counts.shared_avail += lists.shared.avail();
                counts.full += lists.slabs_full.len();
                counts.partial += lists.slabs_partial.len();
                counts.free += lists.slabs_free.len();
                counts.free_objects += lists.free_objects;
                counts.free_limit += lists.free_limit;
                for left in lists.reserve.iter().map(|slab| num - slab.active.get() as usize) {
                    *(if left == 0 { &mut counts.full } else { &mut counts.partial }) += 1;
                    counts.free_objects += left;
                }
            });
        }
        counts
    }

    pub(super) fn count(&self, info: &mut CacheInfo) {
        let (geometry, counts) = (&self.backend.geometry, self.counts(None));
        (info.objects_per_slab, info.pages_per_slab) = (geometry.num, 1 << geometry.gfporder);
        (info.active_slabs, info.shared_avail) = (counts.full + counts.partial, counts.shared_avail);
        info.slabs = info.active_slabs + counts.free;
        info.pages = info.slabs * info.pages_per_slab;
        info.total_objects = info.slabs * geometry.num;
        info.active_objects = info.total_objects - counts.free_objects;
        info.tunables = Some(self.tunables());
    }

    pub(super) fn show_state(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Geometry { num, gfporder, layout, freelist_size, colour, colour_off, reciprocal_buffer_size, .. } =
            self.backend.geometry;
        write!(f, " num={num} gfporder={gfporder} layout={layout} freelist_size={freelist_size}")?;
        write!(f, "\ncolour={colour} colour_off={colour_off} reciprocal_buffer_size={reciprocal_buffer_size}")?;
        if let Some(cache) = self.freelist_cache() {
            write!(f, " freelist_cache={}", cache.name())?;
        }
        let Tunables { limit, batchcount, shared } = self.tunables();
        write!(f, "\nlimit={limit} batchcount={batchcount} shared={shared}")?;
        for cpu in 0..self.heap.topology().cpus {
            // SAFETY: the CPU exists, and `avail` is atomic.
            write!(f, "{}{}", if cpu == 0 { " avail=" } else { "," }, unsafe { self.peek(cpu) }.avail())?;
        }
        write!(f, "\n{}", self.counts(None))?;
        for (id, node) in self.all_nodes() {
            let (counts, colour_next) =
                (self.counts(Some(id)), self.heap.locked(&node.list_lock, |lists| lists.colour_next));
            let alien: usize =
                self.aliens(id).iter().map(|alien| self.heap.locked(&alien.array, |array| array.avail())).sum();
            write!(
                f,
                "\nnode={id} {counts} free_limit={} colour_next={colour_next} alien_avail={alien}",
                counts.free_limit
            )?;
        }
        Ok(())
    }

    /// The kmalloc class that holds the free lists, if they are off-slab.
    fn freelist_cache(&self) -> Option<&Self> {
        let geometry = &self.backend.geometry;
        self.heap.class(geometry.freelist_size, 1, false).filter(|_| geometry.layout == Layout::OffSlab)
    }

    pub(super) fn describe_layout(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "its free list of {} bytes is ", self.backend.geometry.freelist_size)?;
        match self.freelist_cache() {
            Some(cache) => write!(f, "off the slab, in {}", cache.name()),
            None if self.backend.geometry.layout == Layout::OnSlab => f.write_str("the last thing in the slab"),
            None => f.write_str("in the object that will be handed out last"),
        }
    }

    /// Shows `f` every slab, under its node's lock.
    fn each_slab(&self, mut f: impl FnMut(Cpu<P>, &Lists, &'static str, &'static Page)) {
        for (_, node) in self.all_nodes() {
            self.heap.masked(|cpu| {
                let lists = node.list_lock.lock(cpu);
                for (name, list) in lists.named() {
                    list.iter().for_each(|slab| f(cpu, &lists, name, slab));
                }
            });
        }
    }

    /// Shows `f` every object that is in an array, and the node that it should belong to.
    fn each_parked(&self, reach: Reach, mut f: impl FnMut(Cpu<P>, Place, usize, usize) + Send) {
        for id in self.cpus_with_objects() {
            self.heap.as_cpu(id, reach, |cpu| {
                self.cpu(cpu).with_slots(|slots| {
                    for (depth, &slot) in slots.iter().rev().enumerate() {
                        f(cpu, Place::Cpu { cpu: id, depth }, slot, self.heap.home(cpu));
                    }
                });
            });
        }
        for (node, structure) in self.all_nodes() {
            self.heap.masked(|cpu| {
                let mut show = |place, home, slots: &[usize]| slots.iter().for_each(|&slot| f(cpu, place, slot, home));
                for (home, alien) in self.aliens(node).iter().enumerate() {
                    alien.array.lock(cpu).with_slots(|slots| show(Place::Alien { node }, home, slots));
                }
                structure.list_lock.lock(cpu).shared.with_slots(|slots| show(Place::Shared { node }, node, slots));
            });
        }
    }

    pub(super) fn visit_slabs(&self, visit: Visitor<P, SlabView>) {
        let span = self.backend.geometry.num * self.size;
        self.each_slab(|cpu, _, list, page| visit(cpu, SlabView { page, list, cpu: None, span }));
    }

    pub(super) fn visit_free(&self, reach: Reach, visit: Visitor<P, FreeView>) {
        self.each_parked(reach, |cpu, place, slot, _| visit(cpu, (place, slot..slot + self.size)));
        self.each_slab(|cpu, lists, _, slab| {
            for slot in self.freelist(lists, slab).indices().map(|index| slab.s_mem.get() + index * self.size) {
                visit(cpu, (Place::Slab, slot..slot + self.size));
            }
        });
    }

    /// The slab and the slot around an address, if it is in one of this cache's.
    pub(super) fn slot_at(&self, address: usize) -> Option<(&'static Page, usize)> {
        let geometry = &self.backend.geometry;
        let slab = self.heap.try_page(address & (P::PAGE_SIZE << geometry.gfporder).wrapping_neg())?;
        let slot = slot_around(slab, address, self.size, geometry.num)?;
        (slab.slab_cache.get() == self.address()).then_some((slab, slot))
    }

    pub(super) fn check(&self, reach: Reach) -> Result<(), Fault> {
        for (id, node) in self.all_nodes() {
            self.heap.locked(&node.list_lock, |lists| self.check_node(id, lists))?;
        }
        let mut result = Ok(());
        self.each_parked(reach, |_, _, address, home| {
            let belongs = |(slab, slot): (&Page, usize)| {
                slot == address && slab.node() == home && !slab.reserve.get() && slab.active.get() > 0
            };
            if !self.slot_at(address).is_some_and(belongs) {
                result = Err(Fault { address, what: "an array holds an object that does not belong there" });
            }
        });
        result
    }

    fn check_node(&self, node: usize, lists: &Lists) -> Result<(), Fault> {
        let (num, mut free_objects) = (self.backend.geometry.num, 0);
        let allowed = [num..num + 1, 1..num, 0..1, 1..num + 1];
        for ((name, list), allowed) in lists.named().into_iter().zip(allowed) {
            if !list.is_sound() {
                return Err(Fault { address: 0, what: "a list of slabs is broken" });
            }
            for slab in list.iter() {
                let (freelist, reserve) = (self.freelist(lists, slab), name == "reserve");
                let ours =
                    slab.slab_cache.get() == self.address() && slab.node() == node && slab.reserve.get() == reserve;
                if !ours || !allowed.contains(&freelist.active()) {
                    return Err(Fault { address: slab.s_mem.get(), what: "a slab is on the wrong list" });
                }
                if !freelist.is_sound() {
                    return Err(Fault { address: freelist.address(), what: "a free list has a bad or repeated index" });
                }
                free_objects += if reserve { 0 } else { num - freelist.active() };
            }
        }
        let fault = Fault { address: 0, what: "free_objects differs from what the slabs hold" };
        if free_objects == lists.free_objects { Ok(()) } else { Err(fault) }
    }
}
