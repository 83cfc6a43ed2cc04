//! Counting, showing and checking SLUB's structures.

use core::fmt;

use super::Slub;
use super::geometry::Geometry;
use super::node::Node;
use super::state::State;
use crate::backend::{Fault, FreeView, SlabView, Visitor};
use crate::heap::Reach;
use crate::page::Page;
use crate::sync::{Cpu, Relaxed};
use crate::{CacheInfo, KmemCache, Place, Platform};

/// The figures of one node, or of all.
#[derive(Clone, Copy, Default)]
struct Counts {
    nr_partial: usize,
    nr_slabs: usize,
    total_objects: usize,
    /// Those in the node's lists. What CPUs hold counts as in use.
    free_objects: usize,
    pages: usize,
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { nr_partial, nr_slabs, total_objects, free_objects, .. } = self;
        write!(
            f,
            "nr_partial={nr_partial} nr_slabs={nr_slabs} total_objects={total_objects} free_objects={free_objects}"
        )
    }
}

impl<P: Platform> KmemCache<P, Slub> {
    fn counts<'a>(&self, nodes: impl Iterator<Item = &'a Node>) -> Counts {
        let (Geometry { oo, min, .. }, mut counts) = (self.backend.geometry, Counts::default());
        for node in nodes {
            self.heap.masked(|cpu| {
                node.with(cpu, |lists| {
                    counts.nr_partial += lists.partial.len();
                    let listed = lists.partial.iter().chain(lists.reserve.iter());
                    counts.free_objects += listed.map(|slab| State::of(slab).free()).sum::<usize>();
                    for (size, slabs) in [oo, min].into_iter().zip(node.nr_slabs.each_ref().map(Relaxed::get)) {
                        counts.nr_slabs += slabs;
                        counts.total_objects += slabs * size.objects;
                        counts.pages += slabs << size.order;
                    }
                });
            });
        }
        counts
    }

    pub(super) fn count(&self, info: &mut CacheInfo) {
        let (oo, counts) = (self.backend.geometry.oo, self.counts(self.all_nodes().map(|(_, node)| node)));
        (info.objects_per_slab, info.pages_per_slab) = (oo.objects, 1 << oo.order);
        (info.slabs, info.active_slabs, info.pages) = (counts.nr_slabs, counts.nr_slabs, counts.pages);
        (info.total_objects, info.active_objects) = (counts.total_objects, counts.total_objects - counts.free_objects);
    }

    pub(super) fn show_state(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Geometry { offset, inuse, oo, min, min_partial, cpu_partial, cpu_partial_slabs, .. } =
            self.backend.geometry;
        write!(f, " num={} order={} min_num={} min_order={}", oo.objects, oo.order, min.objects, min.order)?;
        write!(f, " inuse={inuse} offset={offset}\nmin_partial={min_partial} cpu_partial={cpu_partial}")?;
        write!(f, " cpu_partial_slabs={cpu_partial_slabs}")?;
        if let Ok(reach) = self.heap.reach() {
            for (n, key) in ["\navail=", " frozen_partial="].into_iter().enumerate() {
                for id in 0..self.heap.topology().cpus {
                    write!(f, "{}{}", if id == 0 { key } else { "," }, self.stock_of(id, reach)[n])?;
                }
            }
        }
        write!(f, "\n{}", self.counts(self.all_nodes().map(|(_, node)| node)))?;
        self.all_nodes().try_for_each(|(id, node)| write!(f, "\nnode={id} {}", self.counts([node].into_iter())))
    }

    /// The lengths of a CPU's free list and of its partial list.
    fn stock_of(&self, id: usize, reach: Reach) -> [usize; 2] {
        let mut lengths = [0; 2];
        self.heap.as_cpu(id, reach, |cpu| {
            let own = self.cpu(cpu);
            // SAFETY: the list is this CPU's.
            let avail = own.slab.get().map_or(0, |slab| unsafe { self.chain(slab, own.freelist.get()) }.count());
            lengths = [avail, own.partial_slabs.get()];
        });
        lengths
    }

    /// Shows `f` every slab that is frozen or on a list, as its owner or under its node's lock.
    /// Either way, nobody takes from the slab's free list meanwhile.
    fn each_slab(&self, reach: Reach, mut f: impl FnMut(Cpu<P>, SlabView) + Send) {
        let view = |page, list, cpu| SlabView { page, list, cpu, span: State::of(page).objects() * self.size };
        for id in self.cpus_with_slabs() {
            self.heap.as_cpu(id, reach, |cpu| {
                let own = self.cpu(cpu);
                own.slab.get().into_iter().for_each(|slab| f(cpu, view(slab, "slab", Some(id))));
                own.partials().for_each(|slab| f(cpu, view(slab, "partial", Some(id))));
            });
        }
        for (_, node) in self.all_nodes() {
            self.heap.masked(|cpu| {
                node.with(cpu, |lists| {
                    for (name, list) in
                        [("full", &lists.full), ("partial", &lists.partial), ("reserve", &lists.reserve)]
                    {
                        list.iter().for_each(|slab| f(cpu, view(slab, name, None)));
                    }
                });
            });
        }
    }

    pub(super) fn visit_slabs(&self, reach: Reach, visit: Visitor<P, SlabView>) {
        self.each_slab(reach, visit);
    }

    /// The head of the CPU's own list, if the slab is the one that it allocates from.
    fn own_list(&self, cpu: Cpu<P>, view: SlabView) -> usize {
        if view.list == "slab" { self.cpu(cpu).freelist.get() } else { 0 }
    }

    pub(super) fn visit_free(&self, reach: Reach, visit: Visitor<P, FreeView>) {
        self.each_slab(reach, |cpu, view| {
            let (slab, place) = (view.page, view.cpu.map_or(Place::Slab, |cpu| Place::Frozen { cpu }));
            // SAFETY: by `each_slab`.
            let [own, shared] = [self.own_list(cpu, view), State::of(slab).head(slab.s_mem.get())]
                .map(|head| unsafe { self.chain(slab, head) });
            own.enumerate()
                .for_each(|(depth, slot)| visit(cpu, (Place::Cpu { cpu: cpu.id(), depth }, slot..slot + self.size)));
            shared.for_each(|slot| visit(cpu, (place, slot..slot + self.size)));
        });
    }

    pub(super) fn check(&self, reach: Reach) -> Result<(), Fault> {
        for (_, node) in self.all_nodes() {
            let sound = |lists: &mut super::node::Lists| {
                [&lists.full, &lists.partial, &lists.reserve].iter().all(|list| list.is_sound())
            };
            if !self.heap.masked(|cpu| node.with(cpu, sound)) {
                return Err(Fault { address: 0, what: "a list of slabs is broken" });
            }
        }
        let mut result = Ok(());
        self.each_slab(reach, |cpu, view| result = result.and_then(|()| self.check_slab(cpu, view)));
        result
    }

    fn check_slab(&self, cpu: Cpu<P>, view: SlabView) -> Result<(), Fault> {
        let (slab, state) = (view.page, State::of(view.page));
        let fault = |what| Err(Fault { address: slab.s_mem.get(), what });
        let fits_list = match view.list {
            "full" => state.is_full(),
            "partial" => !state.is_full(),
            _ => true,
        };
        let flags_fit = state.is_frozen() == view.cpu.is_some() && slab.reserve.get() == (view.list == "reserve");
        if slab.slab_cache.get() != self.address() || !fits_list || !flags_fit {
            return fault("a slab is on the wrong list");
        }
        let (own, shared) =
            (self.length(slab, self.own_list(cpu, view))?, self.length(slab, state.head(slab.s_mem.get()))?);
        if shared != state.free() || own > state.inuse() {
            fault("a free list's length differs from inuse")
        } else {
            Ok(())
        }
    }

    /// The length of a list that ends as it should. For use under [`each_slab`](Self::each_slab).
    fn length(&self, slab: &Page, head: usize) -> Result<usize, Fault> {
        // SAFETY: by `each_slab`.
        match unsafe {
            self.chain(slab, head).enumerate().last().map(|(n, last)| (n + 1, last, self.next::<true>(last)))
        } {
            Some((_, last, 1..)) => {
                Err(Fault { address: last + self.backend.geometry.offset, what: "a free object's link is bad" })
            }
            end => Ok(end.map_or(0, |(length, ..)| length)),
        }
    }
}
