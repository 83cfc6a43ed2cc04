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

mod tune;
mod upkeep;

use core::sync::atomic::AtomicBool;

use self::array::ArrayCache;
use self::geometry::{Geometry, Layout, Limits};
use self::node::Node;
use self::tune::Tunables;
use super::classes::Doubling;
use super::context::Context;
use super::contract::Seeker;
use super::equal_slots::EqualSlots;
use super::hooks::Hooks;
use super::setup::{Boot, BootArea, Design, Facts, OnSlabClass, Parts, Plan, Setup, Shape};
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::api::statistics::Counting;
use crate::raw::lock::Lock;
use crate::raw::machine::Machine;
use crate::raw::page::Page;
use crate::raw::per_cpu::PerCpu;
use crate::raw::per_node::PerNode;
use crate::raw::slab::SlabLayout;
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

impl<P: Platform> Setup<P> for SlabCache<P> {
    const FACTS: Facts = Facts {
        title: "SLAB",
        settings: &["limit", "batchcount", "shared"],
        has_reaper: true,
        smallest_slot: geometry::MIN_SIZE,
        free_only_hooks: Hooks::NUMA.union(Hooks::HARDEN),
        red_zones: [0x09f9_1102_9d74_e35b, 0xd841_56c5_6356_88c0],
        counting: Counting { at_calls: false, every_release: false },
        ..Facts::USUAL
    };
    const CLASSES: &'static Doubling = &Doubling::new(32, 2 * P::PAGE_SIZE, CacheFlags::HWCACHE_ALIGN);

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

    fn plan(machine: &Machine<P>, shape: Shape, kmalloc: OnSlabClass) -> Option<(Plan, Geometry)> {
        let roomy = machine.topology().pages > SMALL_MACHINE / P::PAGE_SIZE;
        let limits = Limits {
            page_size: P::PAGE_SIZE,
            cache_line: P::CACHE_LINE,
            slab_max_order: machine.config().slab_max_order.unwrap_or(roomy.into()),
            init_on_free: machine.config().init_on_free,
            freelist_class: kmalloc,
        };
        let geometry = Geometry::new(shape, &limits)?;
        let hooks = if machine.topology().nodes > 1 { Hooks::NUMA } else { Hooks::empty() };
        let is_off_slab = geometry.layout == Layout::OffSlab;
        // Colours move a slab's objects in steps of the alignment that was asked for.
        Some((Plan { size: geometry.size, align: shape.align, hooks, is_off_slab }, geometry))
    }

    fn new(geometry: Geometry, parts: Parts<P, Self>) -> Self {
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
}

// SAFETY: `grow` lays every slab out as the geometry says, and the lists hold no other slabs.
unsafe impl<P: Platform> EqualSlots for SlabCache<P> {
    type Platform = P;

    #[inline]
    fn layout(&self) -> &impl SlabLayout {
        &self.geometry
    }

    fn visit_rows(&self, cx: Context<P>, from: Option<&'static Page>, seek: Seeker<P, SlotRow>) {
        self.each_row(cx, from, seek);
    }
}
