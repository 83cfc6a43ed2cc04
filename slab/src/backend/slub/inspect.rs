//! Showing and checking the slabs that CPUs hold, beside those of the nodes.

#![deny(unsafe_code)]

use core::fmt;

use super::SlubCache;
use super::cpu::CpuSlab;
use crate::api::info::Place;
use crate::api::platform::Platform;
use crate::backend::context::Context;
use crate::backend::contract::{Fault, FreeView, Holder, Inspect, SlabView, Visitor, write_list};
use crate::backend::equal_slots::EqualSlots;
use crate::backend::linked::page::SlubPage;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::AllCpus;
use crate::raw::list::Held;
use crate::raw::page::View;

impl<P: Platform> SlubCache<P> {
    /// Shows `f` each CPU that holds a slab, as that CPU.
    fn each_cpu(&self, cx: Context<P>, all: AllCpus, mut f: impl FnMut(usize, &CpuSlab) + Send) {
        for id in self.cpu_slab.holders(cx.machine()) {
            cx.as_cpu(id, all, |cpu| f(id, self.cpu_slab.of(cpu)));
        }
    }

    /// Shows `f` every free slot of the slabs that CPUs hold, if the slab is `wanted`.
    fn each_parked(
        &self,
        cx: Context<P>,
        all: AllCpus,
        wanted: impl Fn(Held<SlubPage>) -> bool + Sync,
        mut f: impl FnMut(Place, usize) + Send,
    ) {
        self.each_cpu(cx, all, |cpu, own| {
            own.each_slab(|held, is_current| {
                if wanted(held) {
                    let own_slots = self.own_slots(cx, own).take_while(|_| is_current);
                    own_slots.enumerate().for_each(|(depth, slot)| f(Place::Cpu { cpu, depth }, slot));
                    self.slabs.free_slots(cx, held).for_each(|slot| f(Place::Frozen { cpu }, slot));
                }
            });
        });
    }
}

impl<P: Platform> Inspect<P> for SlubCache<P> {
    fn stock_name(&self) -> &'static str {
        "free list"
    }

    fn show(&self, cx: Context<P>, f: &mut fmt::Formatter) -> fmt::Result {
        self.slabs.show_geometry(f)?;
        write!(f, " cpu_partial={} cpu_partial_slabs={}", self.cpu_partial.get(), self.cpu_partial_slabs.get())?;
        write!(f, " remote_node_defrag_ratio={}", self.remote_node_defrag_ratio.get())?;
        if let Ok(all) = cx.machine().all_cpus() {
            let avail = cx.ask_each_cpu(all, |cpu| self.own_slots(cx, self.cpu_slab.of(cpu)).count());
            write_list(f, "\navail=", avail)?;
            let partial = cx.ask_each_cpu(all, |cpu| self.cpu_slab.of(cpu).partial_slabs());
            write_list(f, " frozen_partial=", partial)?;
        }
        write!(f, "\n{}", self.slabs.counts(cx, self.slabs.nodes.ids()))?;
        self.slabs.nodes.ids().try_for_each(|id| write!(f, "\nnode={} {}", id.number(), self.slabs.counts(cx, [id])))
    }

    fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.slabs.describe_slab(f)
    }

    fn visit_slabs(&self, cx: Context<P>, all: AllCpus, visit: Visitor<SlabView>) {
        self.each_cpu(cx, all, |cpu, own| {
            own.each_slab(|held, is_current| {
                visit(self.slabs.view(&held, if is_current { "slab" } else { "partial" }, Holder::Cpu(cpu)));
            });
        });
        self.slabs.visit_slabs(cx, visit);
    }

    fn visit_free(&self, cx: Context<P>, all: AllCpus, visit: Visitor<FreeView>) {
        self.each_parked(cx, all, |_| true, |place, slot| visit((place, slot..slot + self.slot_size())));
        self.slabs.visit_free(cx, visit);
    }

    fn place_of(&self, cx: Context<P>, all: AllCpus, address: usize) -> Option<Place> {
        let (slab, slot) = self.slot_around(cx, address)?;
        let mut found = if self.slabs.is_free(cx, slab, slot) { Place::Slab } else { Place::Live };
        let note_place = |place, parked| {
            if parked == slot {
                found = place;
            }
        };
        self.each_parked(cx, all, |held| core::ptr::eq(held.page(), slab), note_place);
        Some(found)
    }

    fn validate(&self, cx: Context<P>, all: AllCpus) -> Result<(), Fault> {
        let mut result = self.slabs.validate(cx);
        self.each_cpu(cx, all, |_, own| {
            result = result.and_then(|()| self.check_own_list(cx, own));
            own.each_slab(|held, is_current| {
                let state = held.state();
                let belongs = state.is_frozen() && !held.is_reserve() && (is_current || !state.is_full());
                result = result.and_then(|()| self.slabs.check_slab(cx, held, belongs));
            });
        });
        result
    }
}
