//! What the front end asks of an allocator as a whole: to start a heap, and to lay a cache out.
//!
//! A back end says this with types, in [`Design`] and [`Setup`]. The front end sees none of them: it has
//! an [`Allocator`], which is made here for any back end.

use core::fmt;

use super::classes::SizeClasses;
use super::context::FrontEnd;
use super::contract::{Allocate, BackendCache, FindSlots, Inspect, Upkeep};
use super::hooks::Hooks;
use crate::api::error::Error;
use crate::api::flags::CacheFlags;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::api::spec::Name;
use crate::api::statistics::Counting;
use crate::raw::cpu::Cpu;
use crate::raw::machine::Machine;
use crate::raw::memory::{address_of, align_up, at};
use crate::raw::page::OwnerId;
use crate::raw::pages::OwnPages;
use crate::raw::per_cpu::{CpuState, PerCpu};
use crate::raw::per_node::PerNode;
use crate::raw::topology::NodeId;

/// Leads from an allocator's public name to the struct that does its work.
pub(crate) trait Design: Sized + 'static {
    /// The name in `key=value` words.
    const KEY: &'static str;
    /// The state of a heap that has not started.
    const SHARED: Self::Shared;

    /// What the allocator keeps for a whole heap.
    type Shared: Sync;
    /// A [`BootArea`].
    type BootArea;
    /// The back end's part of one cache.
    type Cache<P: Platform>: Setup<P, Shared = Self::Shared> + Inspect<P>;
}

/// Static memory for the caches that exist before there is a cache to take them from.
#[repr(align(256))]
pub(crate) struct BootArea<const BYTES: usize> {
    _bytes: [u8; BYTES],
}

/// What the front end has to know of an allocator.
pub(crate) struct Facts {
    /// The name in messages, and in lower case that in `key=value` words.
    pub(crate) title: &'static str,
    /// The settings of a [`Policy`](crate::Policy) that it has.
    pub(crate) settings: &'static [&'static str],
    pub(crate) can_poison: bool,
    pub(crate) can_harden: bool,
    pub(crate) can_merge: bool,
    pub(crate) has_reaper: bool,
    /// No slot is smaller, however small its object is.
    pub(crate) smallest_slot: usize,
    /// Whether a block that is too large for any class gets exactly the pages that it needs, where
    /// the platform can give those. Otherwise it gets a power of two of them, as in Linux.
    pub(crate) cuts_exactly: bool,
    /// The hooks that [`try_alloc`](Allocate::try_alloc) need not be told of.
    pub(crate) free_only_hooks: Hooks,
    /// The red zones' pattern around a free object, and around a live one.
    pub(crate) red_zones: [u64; 2],
    pub(crate) counting: Counting,
}

impl Facts {
    /// What holds unless an allocator says otherwise.
    pub(crate) const USUAL: Self = Self {
        title: "",
        settings: &[],
        can_poison: true,
        can_harden: true,
        can_merge: true,
        has_reaper: false,
        smallest_slot: 0,
        cuts_exactly: false,
        free_only_hooks: Hooks::empty(),
        red_zones: [0xbbbb_bbbb_bbbb_bbbb, 0xcccc_cccc_cccc_cccc],
        counting: Counting { at_calls: true, every_release: true },
    };
}

/// What a cache is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    /// It holds descriptors, and so must start with static nodes.
    Descriptors,
    /// It holds node structures, and so must too.
    Nodes,
    /// It is any other kmalloc class.
    Kmalloc,
    /// A user made it.
    Named,
}

/// What a cache's slots must be.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// The size of an object, with its guards.
    pub(crate) size: usize,
    pub(crate) align: usize,
    /// How many bytes of guards come before an object, and how many after.
    pub(crate) guards: (usize, usize),
    pub(crate) constructed: bool,
    pub(crate) flags: CacheFlags,
    pub(crate) role: Role,
    /// How many objects the cache's creator wants a sheaf to hold at least.
    pub(crate) sheaf_capacity: usize,
}

impl Shape {
    pub(crate) fn is_checked(self) -> bool {
        self.guards.0 > 0
    }

    /// Whether a free slot's bytes must be left alone.
    pub(crate) fn keeps_contents(self) -> bool {
        self.constructed || self.is_checked()
    }
}

/// How a back end would lay a cache out.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    /// The size of a slot.
    pub(crate) size: usize,
    /// The alignment that every slot has, be it by request or by its size.
    pub(crate) align: usize,
    /// The hooks that the back end needs for itself.
    pub(crate) hooks: Hooks,
    /// Whether each slab needs a block from kmalloc too.
    pub(crate) is_off_slab: bool,
}

/// Gives the slot size of kmalloc's class for a size, if that class exists yet and is not off-slab itself.
pub(crate) type OnSlabClass<'a> = &'a dyn Fn(usize) -> Option<usize>;

/// The memory that a new cache is given.
pub(crate) struct Parts<P: Platform, T: Setup<P>> {
    pub(crate) shared: &'static T::Shared,
    /// It must become the last field of a `repr(C)` struct.
    pub(crate) cpus: PerCpu<P, T::PerCpu>,
    pub(crate) nodes: PerNode<T::Node>,
}

/// The steps from which a back end puts its bootstrap together. There are two static descriptors.
pub(crate) trait Boot {
    /// Makes `kmem_cache`, with a static descriptor and static nodes.
    fn create_descriptor_cache(&self) -> Result<(), Error>;
    /// Makes `kmem_cache_node`, for node structures, likewise.
    fn create_node_cache(&self) -> Result<(), Error>;
    /// Instead, makes the kmalloc class that holds node structures, with static nodes.
    fn create_node_class(&self) -> Result<Name, Error>;
    /// Makes a kmalloc class with a static descriptor.
    fn create_static_class(&self, class: usize) -> Result<(), Error>;
    /// Replaces the static nodes with allocated ones.
    fn adopt_nodes(&self) -> Result<(), Error>;
    /// Makes the kmalloc classes that do not exist yet.
    fn create_classes(&self) -> Result<(), Error>;
    /// [Finishes](Upkeep::finish) every cache, and each later one as it is made. Otherwise that is left to
    /// `init_late`.
    fn finish_caches(&self) -> Result<(), Error>;
    fn advance(&self, state: SlabState, why: fmt::Arguments);
    fn log(&self, step: fmt::Arguments);
}

/// What a back end keeps for a whole heap. It hears of the heap's pages, and by default does nothing.
pub(crate) trait HeapState<P>: Sync + 'static {
    /// The heap is starting, perhaps not for the first time.
    fn restart(&self) {}

    /// The heap is about to take so many pages for a large block.
    fn before_taking(&self, _heap: &dyn FrontEnd<P>, _pages: usize) {}

    /// It has got them.
    fn after_taking(&self, _heap: &dyn FrontEnd<P>) {}

    /// A request for so many pages has failed. Returns, in a bounded time, whether it is worth trying the
    /// same node again.
    fn make_room(&self, _heap: &dyn FrontEnd<P>, _pages: usize) -> bool {
        false
    }

    /// It has failed everywhere. Gives up what it can in any context, until the request `succeeds`.
    fn make_room_until(&self, _heap: &dyn FrontEnd<P>, _pages: usize, _succeeds: &mut dyn FnMut() -> bool) -> bool {
        false
    }
}

impl<P> HeapState<P> for () {}

/// Starting a heap, and making a cache.
pub(crate) trait Setup<P: Platform>: Allocate<P> + Upkeep<P> + FindSlots<P> + Sized + Sync + 'static {
    const FACTS: Facts;
    /// kmalloc's classes.
    const CLASSES: &'static Self::Classes;

    type Shared: HeapState<P>;
    type Classes: SizeClasses + 'static;
    type Geometry;
    /// One CPU's state in one cache.
    type PerCpu: CpuState;
    /// One node's state in one cache. It can be moved.
    type Node: Default + Sync + 'static;

    /// Makes the first caches, and brings the heap [`Up`](SlabState::Up).
    fn bootstrap(boot: &impl Boot) -> Result<(), Error>;

    /// How far into its slot an object starts, if it needs `front` bytes of guards before it.
    fn obj_offset(front: usize, align: usize) -> usize {
        align_up(front, align)
    }

    /// Lays a cache out, unless no slab could hold one of its objects.
    fn plan(machine: &Machine<P>, shape: Shape, kmalloc: OnSlabClass) -> Option<(Plan, Self::Geometry)>;

    fn new(geometry: Self::Geometry, parts: Parts<P, Self>) -> Self;
    fn per_cpu(&self) -> &PerCpu<P, Self::PerCpu>;
    fn per_node(&self) -> &PerNode<Self::Node>;
}

impl<P: Platform, T: Setup<P>> BackendCache<P> for T {
    unsafe fn move_node(&self, node: NodeId, to: Option<usize>) -> Option<usize> {
        // SAFETY: the conditions are the same.
        unsafe { self.per_node().move_to(node, to) }
    }
}

/// One heap's allocator: a [`Setup`] without its types.
pub(crate) struct Allocator<P: Platform> {
    pub(crate) facts: &'static Facts,
    pub(crate) classes: &'static dyn SizeClasses,
    pub(crate) state: &'static dyn HeapState<P>,
    /// The size of one node's structure.
    pub(crate) node_size: usize,
    pub(crate) maker: &'static dyn CacheMaker<P>,
    /// Only an allocator that [cuts exactly](Facts::cuts_exactly) has this, and so links its code.
    pub(crate) resize_run: Option<ResizeRun<P>>,
}

/// It is [`OwnPages::resize`].
type ResizeRun<P> = fn(&mut OwnPages<P>, Cpu<P>, usize, OwnerId, bool);

impl<P: Platform> Allocator<P> {
    /// The allocator whose caches are `T`s.
    pub(crate) fn of<T: Setup<P>>(shared: &'static T::Shared) -> Self {
        let resize: ResizeRun<P> = |run, cpu, pages, owner, dma| run.resize(cpu, pages, owner, dma);
        Self {
            facts: &T::FACTS,
            classes: T::CLASSES,
            state: shared,
            node_size: size_of::<T::Node>(),
            // SAFETY: it is only another name for that.
            maker: unsafe { &*core::ptr::from_ref(shared).cast::<MakerOf<P, T>>() },
            resize_run: T::FACTS.cuts_exactly.then_some(resize),
        }
    }
}

/// Planning and writing the back end's part of a cache. The first two methods are as in [`Setup`].
pub(crate) trait CacheMaker<P: Platform>: Sync {
    fn obj_offset(&self, front: usize, align: usize) -> usize;
    fn plan(&self, machine: &Machine<P>, shape: Shape, kmalloc: OnSlabClass) -> Option<Plan>;

    /// Where the back end's part of a cache ends, with its state for each CPU, if it follows `address`.
    fn part_end(&self, address: usize, cpus: usize) -> usize;

    /// Writes that part of a cache that has been [planned](Self::plan). Its nodes are yet to be made.
    ///
    /// # Safety
    /// The memory from `address` to the [part's end](Self::part_end) is the cache's for as long as it is
    /// used. So is a word for each node at `links`, unless a node's structure has no bytes.
    unsafe fn write_part(
        &'static self,
        machine: &Machine<P>,
        shape: Shape,
        kmalloc: OnSlabClass,
        address: usize,
        links: usize,
    ) -> Option<&'static dyn BackendCache<P>>;
}

/// What an allocator keeps for a whole heap, as the maker of caches that are `T`s.
#[repr(transparent)]
struct MakerOf<P: Platform, T: Setup<P>>(T::Shared);

impl<P: Platform, T: Setup<P>> CacheMaker<P> for MakerOf<P, T> {
    fn obj_offset(&self, front: usize, align: usize) -> usize {
        T::obj_offset(front, align)
    }

    fn plan(&self, machine: &Machine<P>, shape: Shape, kmalloc: OnSlabClass) -> Option<Plan> {
        T::plan(machine, shape, kmalloc).map(|(plan, _)| plan)
    }

    fn part_end(&self, address: usize, cpus: usize) -> usize {
        PerCpu::<P, T::PerCpu>::end(align_up(address, align_of::<T>()) + size_of::<T>(), cpus)
    }

    unsafe fn write_part(
        &'static self,
        machine: &Machine<P>,
        shape: Shape,
        kmalloc: OnSlabClass,
        address: usize,
        links: usize,
    ) -> Option<&'static dyn BackendCache<P>> {
        let (_, geometry) = T::plan(machine, shape, kmalloc)?;
        let part = at::<T>(align_up(address, align_of::<T>()));
        // SAFETY: the memory is the cache's and the part is aligned. It ends in the marker of its state for
        // each CPU, which `part_end` has reckoned from.
        unsafe {
            let parts = Parts { shared: &self.0, cpus: PerCpu::new(), nodes: PerNode::new(links, machine.topology()) };
            part.write(T::new(geometry, parts));
            debug_assert_eq!(address_of((*part).per_cpu()), part.addr() + size_of::<T>());
            (*part).per_cpu().fill(machine.topology().cpus);
            Some(&*part)
        }
    }
}
