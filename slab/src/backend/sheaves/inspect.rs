//! Showing and checking the objects that are parked, beside those of the nodes' slabs.

#![deny(unsafe_code)]

use core::fmt;

use super::{MAIN, Parked, Rules, SheafCache};
use crate::api::info::Place;
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::backend::context::Context;
use crate::backend::contract::{Fault, FreeView, Inspect, SlabView, Visitor, write_list};
use crate::backend::equal_slots::EqualSlots;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::AllCpus;

impl<P: Platform, R: Rules<P>> SheafCache<P, R> {
    /// Shows every free object that is not in a slab.
    fn visit_parked(&self, cx: Context<P>, all: AllCpus, visit: Parked) -> Result<(), Fault> {
        for id in self.cpu_sheaves.holders(cx.machine()) {
            cx.as_cpu(id, all, |cpu| {
                let newest_first = self.cpu_sheaves.of(cpu).main.addresses();
                newest_first.enumerate().for_each(|(depth, slot)| visit(Place::Cpu { cpu: id, depth }, slot));
            });
        }
        R::visit(self, cx, all, visit)
    }
}

impl<P: Platform, R: Rules<P>> Inspect<P> for SheafCache<P, R> {
    fn stock_name(&self) -> &'static str {
        MAIN
    }

    fn show(&self, cx: Context<P>, f: &mut fmt::Formatter) -> fmt::Result {
        self.slabs.show_geometry(f)?;
        write!(f, " sheaf_capacity={}", self.sheaf_capacity.get())?;
        let mut policy = Policy::default();
        self.rules.policy(&mut policy);
        write_list(f, " remote_node_defrag_ratio=", policy.remote_node_defrag_ratio.into_iter())?;
        if let Ok(all) = cx.machine().all_cpus() {
            write_list(f, "\navail=", cx.ask_each_cpu(all, |cpu| self.cpu_sheaves.of(cpu).main.avail()))?;
            R::show_cpus(self, cx, all, f)?;
        }
        write!(f, "\n{}", self.slabs.counts(cx, self.slabs.nodes.ids()))?;
        self.slabs.nodes.ids().try_for_each(|id| {
            write!(f, "\nnode={}", id.number())?;
            R::show_node(&self.slabs.nodes.of(id).extra, cx.machine(), f)?;
            write!(f, " {}", self.slabs.counts(cx, [id]))
        })
    }

    fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.slabs.describe_slab(f)
    }

    fn visit_slabs(&self, cx: Context<P>, _: AllCpus, visit: Visitor<SlabView>) {
        self.slabs.visit_slabs(cx, visit);
    }

    fn visit_free(&self, cx: Context<P>, all: AllCpus, visit: Visitor<FreeView>) {
        _ = self.visit_parked(cx, all, &mut |place, slot| visit((place, slot..slot + self.slot_size())));
        self.slabs.visit_free(cx, visit);
    }

    fn place_of(&self, cx: Context<P>, all: AllCpus, address: usize) -> Option<Place> {
        let (slab, slot) = self.slot_around(cx, address)?;
        let mut found = self.slabs.is_free(cx, slab, slot).then_some(Place::Slab);
        _ = self.visit_parked(cx, all, &mut |place, parked| found = found.or((parked == slot).then_some(place)));
        found.or(Some(Place::Live))
    }

    fn validate(&self, cx: Context<P>, all: AllCpus) -> Result<(), Fault> {
        let mut result = self.slabs.validate(cx);
        self.visit_parked(cx, all, &mut |_, parked| {
            if self.slot_around(cx, parked).is_none_or(|(_, slot)| slot != parked) {
                result =
                    result.and(Err(Fault { address: parked, what: "a sheaf holds what is no object of its cache" }));
            }
        })?;
        result
    }
}
