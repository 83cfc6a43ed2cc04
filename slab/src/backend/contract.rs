//! What the front end asks of a back end, in parts by who asks.
//!
//! | Part | Asked by |
//! |---|---|
//! | [`Setup`] | Bootstrap, and the making and destroying of caches |
//! | [`Allocate`] | Allocation and freeing |
//! | [`Upkeep`] | Reclaim, the reaper and `tune` |
//! | [`FindSlots`] | Checks and accounting. Those with slabs of equal slots get it from `equal_slots.rs`. |
//! | [`Inspect`] | `slabinfo`, `show`, `map`, `whatis` and `validate` |

use core::fmt;
use core::ops::{ControlFlow, Range};
use core::ptr::NonNull;
use core::time::Duration;

use super::classes::SizeClasses;
use super::context::{Context, Quiet, Sink};
use super::hooks::Hooks;
use crate::api::error::Error;
use crate::api::flags::{AllocFlags, CacheFlags};
use crate::api::info::{CacheInfo, Census, Place, SlabState, Tunables};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::report::BugKind;
use crate::api::spec::{Name, Spec};
use crate::api::statistics::Counting;
use crate::raw::cpu::{Abandoned, AllCpus, Cpu, Unused};
use crate::raw::machine::Machine;
use crate::raw::memory::align_up;
use crate::raw::page::View;
use crate::raw::pages::Source;
use crate::raw::per_cpu::{CpuState, PerCpu};
use crate::raw::per_node::PerNode;
use crate::raw::slot::{Slot, SlotRef, SlotRow, Slots};

/// One of the allocators: [`Tuned`](crate::Tuned), [`Slab`](crate::Slab), [`Slub`](crate::Slub),
/// [`Sheaves`](crate::Sheaves) or [`Slob`](crate::Slob). It cannot be implemented elsewhere, and its
/// workings are private.
#[expect(private_bounds, reason = "that is what keeps them private")]
pub trait Backend: Design {
    /// The allocator's name in lower case, such as `slab`.
    const NAME: &'static str = Self::KEY;
}

impl<T: Design> Backend for T {}

/// Leads from an allocator's public name to the struct that does its work.
pub(crate) trait Design: Sized + 'static {
    /// The name in `key=value` words.
    const KEY: &'static str;
    /// The state of a heap that has not started.
    const SHARED: Self::Shared;

    /// State of the whole heap.
    type Shared: Sync;
    /// A [`BootArea`].
    type BootArea;
    /// State of one cache.
    type Cache<P: Platform>: Setup<Platform = P, Shared = Self::Shared> + Allocate + Upkeep + FindSlots + Inspect;
}

/// Static memory for the caches that exist before there is a cache to take them from.
#[repr(align(256))]
pub(crate) struct BootArea<const BYTES: usize> {
    _bytes: [u8; BYTES],
}

/// The context that is lent to the back end `T`.
type Lent<'a, T, S> = Context<'a, <T as Setup>::Platform, S>;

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
pub(crate) struct Plan<G> {
    pub(crate) geometry: G,
    /// The size of a slot.
    pub(crate) size: usize,
    /// The alignment that every slot has, be it by request or by its size.
    pub(crate) align: usize,
    /// The hooks that the back end needs for itself.
    pub(crate) hooks: Hooks,
}

/// The memory that a new cache is given.
pub(crate) struct Parts<T: Setup> {
    pub(crate) shared: &'static T::Shared,
    /// It must become the last field of a `repr(C)` struct.
    pub(crate) cpus: PerCpu<T::Platform, T::PerCpu>,
    pub(crate) nodes: PerNode<T::Node>,
}

/// The steps from which a back end puts its bootstrap together. There are two static descriptors.
pub(crate) trait Boot {
    /// Makes `kmem_cache`, with a static descriptor and static nodes.
    fn create_descriptor_cache(&self) -> Result<(), Error>;
    /// Makes a cache for node structures, likewise.
    fn create_node_cache(&self, spec: Spec) -> Result<(), Error>;
    /// Instead, makes the kmalloc class that holds node structures, with static nodes.
    fn create_node_class(&self) -> Result<Name, Error>;
    /// Makes a kmalloc class with a static descriptor.
    fn create_static_class(&self, class: usize) -> Result<(), Error>;
    /// Replaces the static nodes with allocated ones.
    fn adopt_nodes(&self) -> Result<(), Error>;
    /// Makes the kmalloc classes that do not exist yet.
    fn create_classes(&self) -> Result<(), Error>;
    fn advance(&self, state: SlabState, why: fmt::Arguments);
    fn log(&self, step: fmt::Arguments);
}

/// Starting a heap, and making and unmaking a cache.
pub(crate) trait Setup: Sized + Sync + 'static {
    /// The name in messages.
    const TITLE: &'static str;
    /// kmalloc's classes.
    const CLASSES: &'static Self::Classes;
    /// The options that the allocator cannot honour.
    const LACKS: Lacks = Lacks { poisoning: false, hardening: false, merging: false };
    /// The red zones' pattern around a free object, and around a live one.
    const RED_ZONES: [u64; 2] = [0xbbbb_bbbb_bbbb_bbbb, 0xcccc_cccc_cccc_cccc];
    const COUNTING: Counting = Counting::AtCalls;
    /// Whether every slab that is released counts as reaped, and not only those of the reaper's.
    const COUNTS_EVERY_RELEASE: bool = true;

    type Platform: Platform;
    type Shared: Sync;
    type Classes: SizeClasses + 'static;
    type Geometry: Copy;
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

    /// Lays a cache out. `kmalloc` finds the class for a size, if that exists yet.
    fn plan<'a>(
        machine: &Machine<Self::Platform>,
        shape: Shape,
        kmalloc: &dyn Fn(usize) -> Option<&'a Self>,
    ) -> Option<Plan<Self::Geometry>>;

    fn new(geometry: Self::Geometry, parts: Parts<Self>) -> Self;
    fn per_cpu(&self) -> &PerCpu<Self::Platform, Self::PerCpu>;
    fn per_node(&self) -> &PerNode<Self::Node>;

    /// Readies a cache that is now in its place, without using kmalloc.
    fn open(&self, _cx: Lent<Self, impl Sink>, _unused: Unused) {}

    /// Gives a cache what it needs from kmalloc to run at full speed.
    fn finish(&self, _cx: Lent<Self, impl Sink>, _all: AllCpus) -> Result<(), Error> {
        Ok(())
    }

    /// Undoes [`finish`](Self::finish). The cache still works afterwards.
    fn retire(&self, _cx: Lent<Self, impl Sink>, _unused: Unused) {}

    /// Releases every slab of a checked cache, whatever damage has made of its free lists.
    fn discard(&self, cx: Lent<Self, impl Sink>, abandoned: Abandoned);
}

/// What an allocator cannot do.
#[derive(Clone, Copy)]
pub(crate) struct Lacks {
    pub(crate) poisoning: bool,
    pub(crate) hardening: bool,
    pub(crate) merging: bool,
}

/// The size and alignment of one object. Those with slabs of equal slots need not look.
#[derive(Clone, Copy)]
pub(crate) struct Need {
    /// A power of two, or [`NATURAL`](Self::NATURAL). It comes first as it does in a `Layout`, so
    /// that the global allocator moves no register.
    pub(crate) align: usize,
    pub(crate) size: usize,
}

impl Need {
    /// What plain kmalloc promises: a size that is a power of two is its own alignment.
    pub(crate) const NATURAL: usize = 0;

    /// The size, rounded up to the alignment that was asked for. A `Layout` promises that this
    /// does not overflow.
    #[inline(always)]
    pub(crate) fn padded_size(self) -> usize {
        self.last_padded_byte().wrapping_add(1)
    }

    /// One less than that, and so all ones for an empty block.
    #[inline(always)]
    pub(crate) fn last_padded_byte(self) -> usize {
        self.size.wrapping_sub(1) | self.align.saturating_sub(1)
    }
}

/// What else a request says, besides its [`Need`].
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    pub(crate) flags: AllocFlags,
    pub(crate) source: Source,
    /// Whether the caller asked for a node, and so will not have just any object of the CPU's stock.
    pub(crate) names_node: bool,
}

/// Handing slots out, and taking them back.
pub(crate) trait Allocate: Setup {
    /// The hooks that concern only frees, and that [`try_alloc`](Self::try_alloc) need not be told of.
    const FREE_ONLY_HOOKS: Hooks = Hooks::empty();

    /// The fast path: a slot from what the CPU has at hand.
    fn try_alloc(&self, cx: Lent<Self, impl Sink>, need: Need) -> Option<Slot>;

    /// Fills as much of `objects` as the fast path can, and returns how much that is.
    fn try_alloc_bulk(&self, _cx: Lent<Self, Quiet>, _objects: &mut [NonNull<u8>]) -> usize {
        0
    }

    /// The whole ladder, down to a new slab.
    fn alloc(&self, cx: Lent<Self, impl Sink>, need: Need, attempt: Attempt) -> Option<Slot>;

    /// The same for the commonest request: ordinary memory, from the calling CPU's home.
    #[inline(always)]
    fn alloc_local(&self, cx: Lent<Self, Quiet>, need: Need, flags: AllocFlags) -> Option<Slot> {
        self.alloc(cx, need, Attempt { flags, source: Source::on(cx.machine().local_node()), names_node: false })
    }

    /// The fast path: frees a slot if that is quickly done, and otherwise hands it back.
    fn try_free(&self, cx: Lent<Self, impl Sink>, slot: Slot) -> Result<(), Slot>;

    /// Frees the first of `slots`, for as long as the fast path can.
    fn try_free_bulk(&self, _cx: Lent<Self, Quiet>, _slots: &mut Slots) {}

    /// Frees a slot that [`try_free`](Self::try_free) has just handed back.
    fn free(&self, cx: Lent<Self, impl Sink>, slot: Slot) -> Result<(), BugKind>;

    /// Like [`try_free`](Self::try_free), for one of the heap's own structures.
    fn try_free_own(&self, cx: Lent<Self, impl Sink>, slot: Slot) -> Result<(), Slot> {
        self.try_free(cx, slot)
    }
}

/// Giving back memory that is not in use, and changing how much is kept.
pub(crate) trait Upkeep: Setup {
    /// The settings of a [`Policy`] that the back end has.
    const SETTINGS: &'static [&'static str] = &[];
    /// Whether it keeps any number of freed objects, until it is told to give them up.
    const HOARDS: bool = false;

    /// Empties every CPU's stock, and releases every empty slab.
    fn shrink(&self, _cx: Lent<Self, impl Sink>, _all: AllCpus) {}

    /// Empties the stock of the CPU `id`, which exists. It may empty the others' too.
    fn empty_cpu(&self, cx: Lent<Self, impl Sink>, all: AllCpus, _id: usize) {
        self.shrink(cx, all);
    }

    /// Releases the slabs that have been emptied since, because other caches that were shrunk have
    /// freed structures of theirs to this one.
    fn release_empty_slabs(&self, _cx: Lent<Self, impl Sink>) {}

    /// Gives back all that it can without waiting for another CPU, if it [hoards](Self::HOARDS).
    /// If nothing is hoarded, the calling CPU may keep a stock of up to so many bytes.
    fn give_up_hoard(&self, _cx: Lent<Self, impl Sink>, _may_keep: usize) {}

    /// The calling CPU's part of a round of reaping.
    fn reap(&self, _cx: Lent<Self, impl Sink>, _now: Duration) -> Result<(), Error> {
        Err(Error::Unsupported(Self::TITLE, "reaper"))
    }

    fn tune(&self, _cx: Lent<Self, impl Sink>, _all: AllCpus, _to: Tunables) -> Result<(), Error> {
        Err(Error::Unsupported(Self::TITLE, "tunables"))
    }

    /// Changes some of [`SETTINGS`](Self::SETTINGS), or if a value is bad, none of them.
    fn set_policy(&self, _cx: Lent<Self, impl Sink>, _all: AllCpus, _to: Policy) -> Result<(), Error> {
        Ok(())
    }
}

/// The memory that has been set aside for a slot.
pub(crate) struct Extent {
    pub(crate) block: Range<usize>,
    /// How many bytes the object has room for.
    pub(crate) room: usize,
}

/// What is at an address in one of a cache's pages.
#[derive(Clone, Copy)]
pub(crate) enum Located<S = usize> {
    /// The slot that the address is in.
    Slot(S),
    /// Bytes that are in no slot.
    Gap,
    /// The back end keeps no record of it.
    Unknown,
}

/// Is shown things under the lock that keeps them, until it says to stop.
pub(crate) type Seeker<'a, P, T> = &'a mut dyn FnMut(Cpu<P>, T) -> ControlFlow<()>;

/// Telling where slots begin and end.
///
/// # Safety
/// What these call a slot is one of this cache's.
pub(crate) unsafe trait FindSlots: Setup {
    /// No two blocks start closer together than this.
    fn spacing(&self) -> usize;

    /// Where a slot's memory begins and ends.
    fn extent(&self, cx: Lent<Self, impl Sink>, slot: SlotRef) -> Extent;

    /// Unless something keeps the slab, the answer may be stale.
    ///
    /// # Safety
    /// If the back end has to read other objects to find out, nobody is writing to them.
    unsafe fn locate(&self, cx: Lent<Self, impl Sink>, address: usize) -> Located;

    /// Whether one of this cache's slots starts at any address. It may say no if that is slow to tell.
    fn starts_slot(&self, _cx: Lent<Self, impl Sink>, _address: usize) -> bool {
        false
    }

    /// Shows every slot of a checked cache. With `from`, it shows only the slab around that address
    /// and those after it on its list.
    fn visit_slots(&self, cx: Lent<Self, impl Sink>, from: Option<usize>, seek: Seeker<Self::Platform, usize>);

    /// Counts the objects that are in use, and the bytes of those that are not.
    fn census(&self, cx: Lent<Self, impl Sink>, all: AllCpus) -> Census;
}

/// Damage to a back end's own structures.
#[derive(Clone, Copy)]
pub(crate) struct Fault {
    pub(crate) address: usize,
    pub(crate) what: &'static str,
}

/// A slab, as [`Inspect::visit_slabs`] shows it.
#[derive(Clone)]
pub(crate) struct SlabView {
    /// What the list that it is on is called.
    pub(crate) list: &'static str,
    pub(crate) holder: Holder,
    pub(crate) bytes: Range<usize>,
    /// Which of them are slots.
    pub(crate) slots: Range<usize>,
}

impl SlabView {
    pub(crate) fn of<P: Platform>(slab: &impl View, row: SlotRow, list: &'static str, holder: Holder) -> Self {
        let base = slab.base::<P>();
        Self { list, holder, bytes: base..base + slab.bytes::<P>(), slots: row.first..row.first + row.count * row.size }
    }
}

/// Whose list a slab is on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holder {
    Cpu(usize),
    Node(usize),
}

/// Is shown things, on any CPU and with the lock that guards them held.
pub(crate) type Visitor<'a, T> = &'a mut (dyn FnMut(T) + Send);

/// A free slot or block, and where it is.
pub(crate) type FreeView = (Place, Range<usize>);

/// Writes `key` and the values with commas between, or nothing if there are none.
pub(crate) fn write_list(f: &mut fmt::Formatter, key: &str, values: impl Iterator<Item: fmt::Display>) -> fmt::Result {
    values.enumerate().try_for_each(|(n, value)| write!(f, "{}{value}", if n == 0 { key } else { "," }))
}

/// Showing and checking a cache's structures.
pub(crate) trait Inspect: Setup {
    /// What a CPU's own stock is called.
    const STOCK: &'static str;

    /// Fills in the figures that are the back end's.
    fn count(&self, cx: Lent<Self, impl Sink>, info: &mut CacheInfo);

    /// Writes the geometry and state as lines of `key=value` words.
    fn show(&self, cx: Lent<Self, impl Sink>, f: &mut fmt::Formatter) -> fmt::Result;

    /// How many different offsets the first slots of slabs have, and how far apart those are.
    fn colours(&self) -> (usize, usize) {
        (0, 0)
    }

    /// Says in a line where, besides the slots, a slab's bookkeeping is.
    fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result;

    /// Shows every slab that is on a list.
    fn visit_slabs(&self, cx: Lent<Self, impl Sink>, all: AllCpus, visit: Visitor<SlabView>);

    /// Shows all that is not in use.
    fn visit_free(&self, cx: Lent<Self, impl Sink>, all: AllCpus, visit: Visitor<FreeView>);

    /// Where the slot at an address is. It looks at the stocks and at that one slab.
    fn place_of(&self, cx: Lent<Self, impl Sink>, all: AllCpus, address: usize) -> Option<Place>;

    /// Checks every list and count.
    fn validate(&self, cx: Lent<Self, impl Sink>, all: AllCpus) -> Result<(), Fault>;
}
