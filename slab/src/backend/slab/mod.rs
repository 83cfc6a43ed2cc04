//! SLAB: arrays of free objects in front of lists of slabs.
//!
//! ```text
//!  CPU 0 array   CPU 1 array        last in, first out; interrupts masked, no lock
//!        ▲ ▼        ▲ ▼             refill and flush move `batchcount` objects
//!      shared array of the node  ◄── alien arrays of the other nodes
//!              ▲ ▼
//!   partial     full      free      the node's slabs, under `list_lock`
//!              ▲ ▼
//!         page allocator
//! ```
//!
//! An object is *free* in its slab, *parked* in an array, or *live*. A slab counts the last two
//! alike, as `active`.
//!
//! Invariant: a CPU's array and a node's shared array hold only objects of that node's ordinary
//! slabs, and an alien array only those of the node that it is for.
//!
//! Lock order: an alien array's, then a node's. Slabs are made and released with no lock held.
//!
//! Read [`ladder`] first: it has an allocation and a free, each from top to bottom.

mod alien;
mod array;
mod geometry;
mod grow;
mod inspect;
mod ladder;
mod node;
mod on_demand;
mod page;
mod reap;
mod tune;

use core::sync::atomic::AtomicBool;

use self::array::ArrayCache;
use self::geometry::{Geometry, Layout, Limits, default_tunables};
use self::node::Node;
use super::classes::Doubling;
use super::context::{Context, Sink};
use super::contract::{Boot, BootArea, Design, Parts, Plan, Seeker, Setup, Shape};
use super::equal_slots::EqualSlots;
use super::hooks::Hooks;
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::{SlabState, Tunables};
use crate::api::platform::Platform;
use crate::api::statistics::Counting;
use crate::raw::cpu::{Abandoned, AllCpus, Unused};
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::page::Page;
use crate::raw::per_cpu::PerCpu;
use crate::raw::per_node::PerNode;
use crate::raw::slab::{EmptySlabs, SlabLayout};
use crate::raw::slot::SlotRow;

/// Up to this much memory, slabs are kept to one page where they can be.
const SMALL_MACHINE: usize = 32 << 20;

/// Linux's SLAB: per-CPU arrays, colouring, and a reaper that gives unused memory back.
pub enum Slab {}

impl Design for Slab {
    const KEY: &'static str = "slab";
    const SHARED: () = ();

    type Shared = ();
    type BootArea = BootArea<0x3800>;
    type Cache<P: Platform> = SlabCache<P>;
}

/// SLAB's part of a cache.
#[repr(C)]
pub(crate) struct SlabCache<P> {
    geometry: Geometry,
    nodes: PerNode<Node>,
    tunables: Lock<Tunables>,
    /// Held while the arrays are exchanged.
    tuning: AtomicBool,
    /// Held while a CPU is given an array on demand.
    giving_array: AtomicBool,
    #[doc(alias = "cpu_cache")]
    arrays: PerCpu<P, ArrayCache>,
}

impl<P: Platform> Setup for SlabCache<P> {
    const TITLE: &'static str = "SLAB";
    const CLASSES: &'static Doubling = &Doubling::new(32, 4 << 20, CacheFlags::HWCACHE_ALIGN);
    const RED_ZONES: [u64; 2] = [0x09f9_1102_9d74_e35b, 0xd841_56c5_6356_88c0];
    const COUNTING: Counting = Counting::AtSlabs;
    const COUNTS_EVERY_RELEASE: bool = false;

    type Platform = P;
    type Shared = ();
    type Classes = Doubling;
    type Geometry = Geometry;
    type PerCpu = ArrayCache;
    type Node = Node;

    fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
        boot.create_descriptor_cache()?;
        boot.advance(SlabState::Partial, format_args!("kmem_cache works, from a static descriptor and static nodes"));
        let node_class = boot.create_node_class()?;
        boot.advance(SlabState::PartialNode, format_args!("{node_class} holds node structures"));
        boot.adopt_nodes()?;
        boot.create_classes()?;
        boot.advance(SlabState::Up, format_args!("{}", Self::CLASSES));
        Ok(())
    }

    fn plan<'a>(
        machine: &Machine<P>,
        shape: Shape,
        kmalloc: &dyn Fn(usize) -> Option<&'a Self>,
    ) -> Option<Plan<Geometry>> {
        let roomy = machine.topology().pages > SMALL_MACHINE / P::PAGE_SIZE;
        let limits = Limits {
            page_size: P::PAGE_SIZE,
            cache_line: P::CACHE_LINE,
            slab_max_order: machine.config().slab_max_order.unwrap_or(roomy.into()),
            freelist_class: &|bytes| {
                let class = kmalloc(bytes)?.geometry;
                (class.layout != Layout::OffSlab).then_some(class.size)
            },
        };
        let geometry = Geometry::new(shape, &limits)?;
        let hooks = if machine.topology().nodes > 1 { Hooks::NUMA } else { Hooks::empty() };
        // Colours move a slab's objects in steps of the alignment that was asked for.
        Some(Plan { geometry, size: geometry.size, align: shape.align, hooks })
    }

    fn new(geometry: Geometry, parts: Parts<Self>) -> Self {
        let tunables = Lock::new(tune::BOOT_TUNABLES);
        Self {
            geometry,
            nodes: parts.nodes,
            tunables,
            tuning: AtomicBool::new(false),
            giving_array: AtomicBool::new(false),
            arrays: parts.cpus,
        }
    }

    fn per_cpu(&self) -> &PerCpu<P, ArrayCache> {
        &self.arrays
    }

    fn per_node(&self) -> &PerNode<Node> {
        &self.nodes
    }

    fn open(&self, cx: Context<P, impl Sink>, unused: Unused) {
        self.use_boot_arrays(cx, unused);
    }

    fn finish(&self, cx: Context<P, impl Sink>, all: AllCpus) -> Result<(), Error> {
        let tunables = default_tunables(self.geometry.size, P::PAGE_SIZE, cx.machine().topology().cpus);
        self.set_tunables(cx, all, tunables)
    }

    fn retire(&self, cx: Context<P, impl Sink>, unused: Unused) {
        self.use_boot_arrays(cx, unused);
    }

    fn discard(&self, cx: Context<P, impl Sink>, abandoned: Abandoned) {
        let mut empty = EmptySlabs::new();
        for node in self.nodes.ids() {
            cx.masked(|cpu| self.lock(cpu, node).give_up_all(abandoned, &mut empty));
        }
        self.release_slabs(cx, empty);
    }
}

// SAFETY: `grow` lays every slab out as the geometry says, and the lists hold no other slabs.
unsafe impl<P: Platform> EqualSlots for SlabCache<P> {
    #[inline(always)]
    fn layout(&self) -> &impl SlabLayout {
        &self.geometry
    }

    fn visit_rows(&self, cx: Context<P, impl Sink>, from: Option<&'static Page>, seek: Seeker<P, SlotRow>) {
        self.each_row(cx, from, seek);
    }
}
