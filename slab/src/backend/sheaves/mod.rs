//! SLUB's slabs with an array of free objects for each CPU in front of them: its *main sheaf*.
//!
//! ```text
//!  CPU ── main sheaf [ object object … ]     taken and freed with interrupts masked, no lock
//!              ▲ ▼
//!           `Rules`                          what is done when it is empty or full
//!              ▲ ▼
//!  node ── partial ── slab ── slab           see `linked`
//! ```
//!
//! There are two sets of [`Rules`]. Linux 7's, with spare sheaves and barns, are in [`barn`], and our
//! own are in [`tuned`](super::tuned). Checked objects, the reserve's and the heap's own structures
//! never pass through a sheaf, so making one never needs another.
//!
//! Read [`ladder`] first: it has an allocation and a free, each from top to bottom.

#![deny(unsafe_code)]

pub(crate) mod barn;
mod inspect;
mod ladder;
mod stock;

use core::cell::Cell;
use core::fmt;
use core::sync::atomic::{AtomicBool, AtomicUsize};
use core::time::Duration;

pub(crate) use self::stock::Leftovers;
use super::classes::SizeClasses;
use super::context::Context;
use super::contract::{Fault, Seeker, Tend, Upkeep};
use super::equal_slots::EqualSlots;
use super::hooks::Hooks;
use super::linked::LinkedSlabs;
use super::linked::geometry::{Geometry, OrderSearch};
use super::linked::node::Node;
use super::setup::{Boot, Facts, HeapState, OnSlabClass, Parts, Plan, Role, Setup, Shape};
use crate::api::error::Error;
use crate::api::info::{CacheInfo, Place};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::spec::{MAX_SHEAF_CAPACITY, SHEAF_TOO_LARGE};
use crate::api::statistics::Counting;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::{Abandoned, AllCpus, Cpu, Unused};
use crate::raw::machine::Machine;
use crate::raw::page::Page;
use crate::raw::per_cpu::{CpuState, PerCpu, SharesPart};
use crate::raw::per_node::PerNode;
use crate::raw::sheaf::MainSheaf;
use crate::raw::slab::SlabLayout;
use crate::raw::slot::{Slot, SlotRow};
use crate::raw::topology::NodeId;

/// What a CPU's own stock is called.
pub(super) const MAIN: &str = "main sheaf";

/// What holds of both back ends that have sheaves.
pub(super) const WITH_SHEAVES: Facts = Facts {
    free_only_hooks: Hooks::NUMA.union(Hooks::HARDEN),
    counting: Counting { at_calls: false, every_release: true },
    ..Facts::USUAL
};

/// What lies between the main sheaves and the slabs, and how it is used. A value is one cache's.
pub(crate) trait Rules<P: Platform>: Sized + Sync + 'static {
    // These are as in `Setup`.
    const FACTS: Facts;
    const CLASSES: &'static Self::Classes;

    /// Whether each CPU has a main sheaf for as long as the cache lives. Otherwise it gets one when it
    /// first needs one, and loses it when the cache is shrunk.
    const KEEPS_MAINS: bool = false;

    type Shared: HeapState<P>;
    type Classes: SizeClasses + 'static;
    /// What a CPU has besides its main sheaf.
    type PerCpu: Default + Send;
    /// What a node has besides its slabs.
    type PerNode: Default + Sync + 'static;

    fn bootstrap(boot: &impl Boot) -> Result<(), Error>;
    fn choose_order(machine: &Machine<P>, search: &OrderSearch, role: Role) -> Option<u8>;

    /// How many objects of this size a sheaf holds, unless the cache's creator asks for more.
    fn capacity(machine: &Machine<P>, size: usize, role: Role) -> usize;

    fn new(shared: &'static Self::Shared) -> Self;

    /// Sets up a cache that is new, or whose sheaves have become larger.
    fn start(_cache: &SheafCache<P, Self>, _role: Role) {}

    /// Takes an object by way of the calling CPU's main sheaf, which is probably empty.
    fn take(cache: &SheafCache<P, Self>, cx: Context<P>, home: NodeId) -> Option<Slot>;

    /// Frees an object to the calling CPU's main sheaf, which is probably full, or hands it back.
    fn put(cache: &SheafCache<P, Self>, cx: Context<P>, slot: Slot) -> Result<(), Slot>;

    /// Gives up all that a CPU has besides its main sheaf, as far as no other CPU could.
    fn empty_cpu(_cache: &SheafCache<P, Self>, _cx: Context<P>, _cpu: Cpu<P>, _left: &mut Leftovers) {}

    /// Gives up all that any CPU can reach.
    fn empty_shared(cache: &SheafCache<P, Self>, cx: Context<P>, left: &mut Leftovers);

    /// Releases the empty slabs on the nodes' lists.
    fn release_empty_slabs(cache: &SheafCache<P, Self>, cx: Context<P>);

    /// Comes before a slab is made for one object.
    fn before_growing(_cache: &SheafCache<P, Self>, _cx: Context<P>) {}

    /// As [`Upkeep::give_up_spare`].
    fn give_up_spare(_cache: &SheafCache<P, Self>, _cx: Context<P>, _pages: Option<usize>) {}

    /// As [`Tend::reap`].
    fn reap(_cache: &SheafCache<P, Self>, _cx: Context<P>) {}

    /// Fills in the settings that are the rules' own.
    fn policy(&self, _policy: &mut Policy) {}

    /// Changes the settings that are the rules' own, or if a value is bad, none of them.
    fn set_policy(&self, _to: Policy) -> Result<(), Error> {
        Ok(())
    }

    /// Shows every object that is neither in a main sheaf nor in a slab.
    fn visit(cache: &SheafCache<P, Self>, cx: Context<P>, all: AllCpus, visit: Parked) -> Result<(), Fault>;

    /// Writes those about the CPUs.
    fn show_cpus(cache: &SheafCache<P, Self>, cx: Context<P>, all: AllCpus, f: &mut fmt::Formatter) -> fmt::Result;

    /// Writes those about a node.
    fn show_node(_node: &Self::PerNode, _machine: &Machine<P>, _f: &mut fmt::Formatter) -> fmt::Result {
        Ok(())
    }
}

/// Is shown the address of a free object, and where that is.
pub(crate) type Parked<'a> = &'a mut (dyn FnMut(Place, usize) + Send);

/// The part of a cache that a back end with sheaves has.
#[repr(C)]
pub(crate) struct SheafCache<P: Platform, R: Rules<P>> {
    pub(super) slabs: LinkedSlabs<P, R::PerNode>,
    /// The most objects that a new sheaf holds. While it is 0, every object goes straight to its slab.
    pub(super) sheaf_capacity: AtomicUsize,
    /// What that is unless it is tuned.
    planned_capacity: AtomicUsize,
    pub(super) rules: R,
    pub(super) cpu_sheaves: PerCpu<P, CpuSheaves<R::PerCpu>>,
}

/// One CPU's part of a cache.
#[doc(alias = "slub_percpu_sheaves")]
#[derive(Default)]
#[repr(C)]
pub(crate) struct CpuSheaves<T> {
    pub(super) main: MainSheaf,
    /// The CPU's node, from when it has a main sheaf.
    home: Cell<NodeId>,
    /// Whether it has got a sheaf for itself since it was last flushed. If not, it has at most a main
    /// one that it keeps, and a shrink need not interrupt it unless that has objects.
    has_traded: AtomicBool,
    pub(super) extra: T,
}

impl<T> CpuSheaves<T> {
    #[inline]
    fn has_main(&self) -> bool {
        self.main.limit() > 0
    }
}

#[expect(unsafe_code, reason = "it is only a promise")]
// SAFETY: `has_traded` and `avail` are atomic, and sheaves and their objects may pass between CPUs.
unsafe impl<T: Default + Send> CpuState for CpuSheaves<T> {
    fn glance(&self) -> usize {
        usize::from(self.has_traded.get()) + self.main.avail()
    }
}

#[expect(unsafe_code, reason = "it is only a promise")]
// SAFETY: only `extra` is touched.
unsafe impl<T: Default + Send + Sync> SharesPart for CpuSheaves<T> {
    type Part = T;

    #[inline]
    fn shared_part(&self) -> &T {
        &self.extra
    }
}

/// The layout of a cache's slabs, and what else is settled with it.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    geometry: Geometry,
    capacity: usize,
    role: Role,
}

impl<P: Platform, R: Rules<P>> Setup<P> for SheafCache<P, R> {
    const FACTS: Facts = R::FACTS;
    const CLASSES: &'static R::Classes = R::CLASSES;

    type Shared = R::Shared;
    type Classes = R::Classes;
    type Geometry = Layout;
    type PerCpu = CpuSheaves<R::PerCpu>;
    type Node = Node<R::PerNode>;

    fn bootstrap(boot: &impl Boot) -> Result<(), Error> {
        R::bootstrap(boot)
    }

    #[doc(alias = "calculate_sheaf_capacity")]
    fn plan(machine: &Machine<P>, shape: Shape, _: OnSlabClass) -> Option<(Plan, Layout)> {
        let (mut plan, geometry) =
            Geometry::plan(machine, shape, |search| R::choose_order(machine, search, shape.role))?;
        let capacity =
            if shape.is_checked() { 0 } else { R::capacity(machine, plan.size, shape.role).max(shape.sheaf_capacity) };
        plan.hooks.set(Hooks::NUMA, machine.topology().nodes > 1);
        Some((plan, Layout { geometry, capacity, role: shape.role }))
    }

    fn new(Layout { geometry, capacity, role }: Layout, parts: Parts<P, Self>) -> Self {
        let cache = Self {
            slabs: LinkedSlabs::new(geometry, parts.nodes),
            sheaf_capacity: AtomicUsize::new(capacity),
            planned_capacity: AtomicUsize::new(capacity),
            rules: R::new(parts.shared),
            cpu_sheaves: parts.cpus,
        };
        R::start(&cache, role);
        cache
    }

    fn per_cpu(&self) -> &PerCpu<P, Self::PerCpu> {
        &self.cpu_sheaves
    }

    fn per_node(&self) -> &PerNode<Self::Node> {
        &self.slabs.nodes
    }
}

impl<P: Platform, R: Rules<P>> Upkeep<P> for SheafCache<P, R> {
    fn finish(&self, cx: Context<P>, all: AllCpus) -> Result<(), Error> {
        if R::KEEPS_MAINS {
            self.give_mains(cx, all)?;
        }
        Ok(())
    }

    fn retire(&self, cx: Context<P>, unused: Unused) {
        self.sheaf_capacity.set(0);
        self.take_all_sheaves(cx, unused.all_cpus());
    }

    fn discard(&self, cx: Context<P>, abandoned: Abandoned) {
        self.slabs.discard(cx, abandoned);
    }

    fn count(&self, cx: Context<P>, info: &mut CacheInfo) {
        self.slabs.count(cx, info);
        info.policy.sheaf_capacity = Some(self.sheaf_capacity.get());
        self.rules.policy(&mut info.policy);
    }

    fn pages(&self, _: Context<P>) -> usize {
        self.slabs.pages()
    }

    fn shrink(&self, cx: Context<P>, all: AllCpus) {
        self.flush_cpus(cx, all, self.cpu_sheaves.holders(cx.machine()), R::KEEPS_MAINS);
        self.release_empty_slabs(cx);
    }

    fn release_empty_slabs(&self, cx: Context<P>) {
        R::release_empty_slabs(self, cx);
    }

    fn give_up_spare(&self, cx: Context<P>, pages: Option<usize>) {
        R::give_up_spare(self, cx, pages);
    }
}

impl<P: Platform, R: Rules<P>> Tend<P> for SheafCache<P, R> {
    /// A capacity that has been tuned stays as it is.
    fn suit_memory(&self, cx: Context<P>, role: Role) {
        let (old, new) = (self.planned_capacity.get(), R::capacity(cx.machine(), self.slabs.geometry.size, role));
        if new > old && !cx.has(Hooks::CHECKED) {
            self.planned_capacity.set(new);
            if self.sheaf_capacity.get() == old {
                self.sheaf_capacity.set(new);
                R::start(self, role);
            }
        }
    }

    /// The other CPUs keep their sheaves, but what any CPU can reach goes too.
    fn empty_cpu(&self, cx: Context<P>, all: AllCpus, id: usize) {
        self.flush_cpus(cx, all, id..id + 1, R::KEEPS_MAINS);
    }

    fn reap(&self, cx: Context<P>, _: Duration) {
        R::reap(self, cx);
    }

    fn set_policy(&self, cx: Context<P>, all: AllCpus, to: Policy) -> Result<(), Error> {
        match to.sheaf_capacity {
            Some(objects) if objects > MAX_SHEAF_CAPACITY => return Err(SHEAF_TOO_LARGE),
            Some(1..) if self.planned_capacity.get() == 0 => {
                return Err(Error::BadTunables("this cache was made without sheaves"));
            }
            _ => self.rules.set_policy(to)?,
        }
        if let Some(slabs) = to.min_partial {
            self.slabs.min_partial.set(slabs);
        }
        if let Some(objects) = to.sheaf_capacity {
            self.sheaf_capacity.set(objects);
            self.take_all_sheaves(cx, all);
            // A CPU for which there is no memory now makes its main sheaf when it needs it.
            _ = self.finish(cx, all);
        }
        Ok(())
    }
}

#[expect(unsafe_code, reason = "it is only a promise")]
// SAFETY: the slabs are laid out as the geometry says, and the lists hold no others.
unsafe impl<P: Platform, R: Rules<P>> EqualSlots for SheafCache<P, R> {
    type Platform = P;

    #[inline]
    fn layout(&self) -> &impl SlabLayout {
        &self.slabs.geometry
    }

    fn visit_rows(&self, cx: Context<P>, from: Option<&'static Page>, seek: Seeker<P, SlotRow>) {
        self.slabs.visit_rows(cx, from, seek);
    }
}
