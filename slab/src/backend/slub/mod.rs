//! SLUB as Linux 6.1 has it: each CPU owns whole slabs.
//!
//! ```text
//!  CPU ─┬─ freelist ── object ── object     taken and freed with interrupts masked, no lock
//!       ├─ slab ────────┐
//!       └─ partial ── slab ── slab          frozen: only this CPU takes from them
//!              ▲ ▼
//!  node ── partial ── slab ── slab          see `linked`
//! ```
//!
//! Masked interrupts do the work of Linux's transaction ids. A CPU's slabs may be of any node. Checked
//! slabs and the reserve's are never a CPU's: they stay on their lists, and give one object at a time.
//!
//! Read [`ladder`] first: it has an allocation and a free, each from top to bottom.

mod cpu;
mod inspect;
mod ladder;
mod other_nodes;

use core::sync::atomic::AtomicUsize;

use self::cpu::CpuSlab;
use super::classes::Doubling;
use super::context::Context;
use super::contract::{Seeker, Tend, Upkeep};
use super::equal_slots::EqualSlots;
use super::linked::defrag::DefragRatio;
use super::linked::geometry::{Geometry, OrderSearch};
use super::linked::node::Node;
use super::linked::page::SlubPage;
use super::linked::{self, LinkedSlabs};
use super::setup::{Boot, BootArea, Design, Facts, OnSlabClass, Parts, Plan, Setup, Shape};
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{CacheInfo, SlabState};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::step::Event;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, AllCpus};
use crate::raw::machine::Machine;
use crate::raw::page::Page;
use crate::raw::per_cpu::PerCpu;
use crate::raw::per_node::PerNode;
use crate::raw::slab::{EmptySlabs, SlabLayout};
use crate::raw::slot::SlotRow;

/// Linux's SLUB: no queues to tune or reap, and little memory held for each CPU.
pub enum Slub {}

impl Design for Slub {
    const KEY: &'static str = "slub";
    const SHARED: () = ();

    type Shared = ();
    type BootArea = BootArea<0x3000>;
    type Cache<P: Platform> = SlubCache<P>;
}

/// SLUB's part of a cache.
#[repr(C)]
pub(crate) struct SlubCache<P> {
    pub(crate) slabs: LinkedSlabs<P>,
    /// About how many free objects a CPU keeps in partial slabs.
    cpu_partial: AtomicUsize,
    /// The same in slabs, each taken to be half full.
    cpu_partial_slabs: AtomicUsize,
    remote_node_defrag_ratio: DefragRatio,
    cpu_slab: PerCpu<P, CpuSlab>,
}

/// No CPU keeps more objects in partial slabs.
const MAX_CPU_PARTIAL: usize = 1 << 18;

/// How many slabs have that many free objects, if each is half full.
fn slabs_for(objects: usize, geometry: &Geometry) -> usize {
    // In the model check, a few objects are enough to overflow a CPU's list.
    if cfg!(loom) { 1 } else { (2 * objects).div_ceil(geometry.oo.objects) }
}

/// Asks for fewer objects, one by one, until some order holds them with little waste.
fn choose_order(search: &OrderSearch) -> Option<u8> {
    let frugal = |objects| [16, 8, 4].into_iter().find_map(|fraction| search.lowest(objects, fraction));
    (2..=search.wanted).rev().find_map(frugal)
}

impl<P: Platform> Setup<P> for SlubCache<P> {
    const FACTS: Facts =
        Facts { title: "SLUB", settings: &["cpu_partial", "min_partial", "remote_node_defrag_ratio"], ..Facts::USUAL };
    const CLASSES: &'static Doubling = &Doubling::new(8, 2 * P::PAGE_SIZE, CacheFlags::empty());

    type Shared = ();
    type Classes = Doubling;
    type Geometry = Geometry;
    type PerCpu = CpuSlab;
    type Node = Node<()>;

    fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
        linked::bootstrap(boot)?;
        boot.advance(SlabState::Up, format_args!("{}", Self::CLASSES));
        Ok(())
    }

    fn plan(machine: &Machine<P>, shape: Shape, _: OnSlabClass) -> Option<(Plan, Geometry)> {
        Geometry::plan(machine, shape, choose_order)
    }

    fn new(geometry: Geometry, parts: Parts<P, Self>) -> Self {
        let cpu_partial: usize = match geometry.size {
            size if size >= P::PAGE_SIZE => 6,
            1024.. => 24,
            256.. => 52,
            _ => 120,
        };
        Self {
            slabs: LinkedSlabs::new(geometry, parts.nodes),
            cpu_partial: AtomicUsize::new(cpu_partial),
            cpu_partial_slabs: AtomicUsize::new(slabs_for(cpu_partial, &geometry)),
            remote_node_defrag_ratio: DefragRatio::always(),
            cpu_slab: parts.cpus,
        }
    }

    fn per_cpu(&self) -> &PerCpu<P, CpuSlab> {
        &self.cpu_slab
    }

    fn per_node(&self) -> &PerNode<Node<()>> {
        &self.slabs.nodes
    }
}

impl<P: Platform> Upkeep<P> for SlubCache<P> {
    fn discard(&self, cx: Context<P>, abandoned: Abandoned) {
        self.slabs.discard(cx, abandoned);
    }

    fn count(&self, cx: Context<P>, info: &mut CacheInfo) {
        self.slabs.count(cx, info);
        info.policy.cpu_partial = Some(self.cpu_partial.get());
        info.policy.remote_node_defrag_ratio = Some(self.remote_node_defrag_ratio.get());
    }

    fn pages(&self, _: Context<P>) -> usize {
        self.slabs.pages()
    }

    fn shrink(&self, cx: Context<P>, all: AllCpus) {
        self.slabs.trim(cx, self.flush_all(cx, all));
    }
}

impl<P: Platform> Tend<P> for SlubCache<P> {
    fn empty_cpu(&self, cx: Context<P>, all: AllCpus, id: usize) {
        let mut empty = EmptySlabs::new();
        cx.as_cpu(id, all, |cpu| self.flush_cpu(cx, cpu, &mut empty));
        self.slabs.release_slabs(cx, empty);
    }

    fn set_policy(&self, cx: Context<P>, all: AllCpus, to: Policy) -> Result<(), Error> {
        if to.cpu_partial.is_some_and(|objects| objects > MAX_CPU_PARTIAL) {
            return Err(Error::BadTunables("cpu_partial may be at most 262144"));
        }
        self.remote_node_defrag_ratio.set(to.remote_node_defrag_ratio)?;
        if let Some(slabs) = to.min_partial {
            self.slabs.min_partial.set(slabs);
        }
        if let Some(objects) = to.cpu_partial {
            self.cpu_partial.set(objects);
            self.cpu_partial_slabs.set(slabs_for(objects, &self.slabs.geometry));
            // As in Linux, no CPU goes on holding more than it now may.
            self.slabs.release_slabs(cx, self.flush_all(cx, all));
        }
        Ok(())
    }
}

impl<P: Platform> SlubCache<P> {
    /// Gives every CPU's slabs back to their nodes. Returns the empty ones that those do not want.
    fn flush_all(&self, cx: Context<P>, all: AllCpus) -> EmptySlabs<SlubPage> {
        let mut empty = EmptySlabs::new();
        for id in self.cpu_slab.holders(cx.machine()) {
            cx.note(Event::Unloaded { cpu: id });
            cx.as_cpu(id, all, |cpu| self.flush_cpu(cx, cpu, &mut empty));
        }
        empty
    }
}

// SAFETY: the slabs are laid out as the geometry says, and the lists hold no others.
unsafe impl<P: Platform> EqualSlots for SlubCache<P> {
    type Platform = P;

    #[inline]
    fn layout(&self) -> &impl SlabLayout {
        &self.slabs.geometry
    }

    fn visit_rows(&self, cx: Context<P>, from: Option<&'static Page>, seek: Seeker<P, SlotRow>) {
        self.slabs.visit_rows(cx, from, seek);
    }
}
