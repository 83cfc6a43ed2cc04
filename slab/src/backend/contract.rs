//! What the front end asks of a back end's cache, in parts by who asks.
//!
//! | Part | Asked by |
//! |---|---|
//! | [`Allocate`] | Allocation and freeing |
//! | [`Upkeep`] | The making and destroying of caches, and reclaim |
//! | [`Tend`] | The reaper, `tune`, and the calls that tell of more memory or of fewer CPUs |
//! | [`FindSlots`] | Checks and accounting. Those with slabs of equal slots get it from `equal_slots.rs`. |
//! | [`Inspect`] | `show`, `map`, `whatis` and `validate` |
//!
//! Only the quiet path calls a back end by its type. All other code has a `&dyn`, and is compiled once.

use core::alloc::Layout;
use core::fmt;
use core::ops::{ControlFlow, Range};
use core::ptr::NonNull;
use core::time::Duration;

use super::context::Context;
use super::setup::Role;
use crate::api::error::Error;
use crate::api::flags::AllocFlags;
use crate::api::info::{CacheInfo, Census, Place};
use crate::api::platform::Platform;
use crate::api::policy::Policy;
use crate::api::report::BugKind;
use crate::raw::cpu::{Abandoned, AllCpus, Cpu, Unused};
use crate::raw::page::View;
use crate::raw::pages::Source;
use crate::raw::slot::{Slot, SlotRef, SlotRow, Slots};
use crate::raw::topology::NodeId;

/// A back end's part of a cache, as the cache's descriptor refers to it.
///
/// [`Tend`] and [`Inspect`] are no part of it. A table of methods links all that it names, and a program that
/// never tunes its heap or looks inside should not carry the code for that.
pub(crate) trait BackendCache<P: Platform>: Allocate<P> + Upkeep<P> + FindSlots<P> + Sync {
    /// As [`PerNode::move_to`](crate::raw::per_node::PerNode::move_to).
    ///
    /// # Safety
    /// As for that.
    unsafe fn move_node(&self, node: NodeId, to: Option<usize>) -> Option<usize>;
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
    #[inline]
    pub(crate) fn padded_size(self) -> usize {
        self.last_padded_byte().wrapping_add(1)
    }

    /// Whether a block that is resized to this may stay at its address, if it has the room.
    #[inline]
    pub(crate) fn may_stay_at(self, address: usize) -> bool {
        self.size > 0 && address & self.align.saturating_sub(1) == 0
    }

    /// One less than that, and so all ones for an empty block.
    #[inline]
    pub(crate) fn last_padded_byte(self) -> usize {
        self.size.wrapping_sub(1) | self.align.saturating_sub(1)
    }
}

impl From<Layout> for Need {
    #[inline]
    fn from(layout: Layout) -> Self {
        Self { size: layout.size(), align: layout.align() }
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
pub(crate) trait Allocate<P: Platform> {
    /// The fast path: a slot from what the CPU has at hand.
    fn try_alloc(&self, cx: Context<P>, need: Need) -> Option<Slot>;

    /// Fills as much of `objects` as the fast path can, and returns how much that is.
    fn try_alloc_bulk(&self, _cx: Context<P>, _objects: &mut [NonNull<u8>]) -> usize {
        0
    }

    /// The whole ladder, down to a new slab.
    fn alloc(&self, cx: Context<P>, need: Need, attempt: Attempt) -> Option<Slot>;

    /// The fast path: frees a slot if that is quickly done. Otherwise it hands it back, having changed
    /// nothing and told of nothing.
    fn try_free(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot>;

    /// Frees the first of `slots`, for as long as the fast path can.
    fn try_free_bulk(&self, _cx: Context<P>, _slots: &mut Slots) {}

    /// Frees a slot that [`try_free`](Self::try_free) has just handed back.
    fn free(&self, cx: Context<P>, slot: Slot) -> Result<(), BugKind>;

    /// Like [`try_free`](Self::try_free), for one of the heap's own structures.
    fn try_free_own(&self, cx: Context<P>, slot: Slot) -> Result<(), Slot> {
        self.try_free(cx, slot)
    }
}

/// A cache's life, and giving back memory that is not in use.
pub(crate) trait Upkeep<P: Platform> {
    /// Readies a cache that is now in its place, without using kmalloc.
    fn open(&self, _cx: Context<P>, _unused: Unused) {}

    /// Gives a cache what it needs from kmalloc to run at full speed. It may be called again.
    fn finish(&self, _cx: Context<P>, _all: AllCpus) -> Result<(), Error> {
        Ok(())
    }

    /// Undoes [`finish`](Self::finish). The cache still works afterwards.
    fn retire(&self, _cx: Context<P>, _unused: Unused) {}

    /// Releases every slab if the cache is checked, whatever damage has made of its free lists.
    fn discard(&self, cx: Context<P>, abandoned: Abandoned);

    /// Fills in the figures that are the back end's, except for the pages.
    fn count(&self, cx: Context<P>, info: &mut CacheInfo);

    /// How many pages the cache has. Unlike [`count`](Self::count), this walks no list.
    fn pages(&self, cx: Context<P>) -> usize;

    /// Empties every CPU's stock, and releases every empty slab.
    fn shrink(&self, _cx: Context<P>, _all: AllCpus) {}

    /// Releases the slabs that have been emptied since, because other caches that were shrunk have
    /// freed structures of theirs to this one.
    fn release_empty_slabs(&self, _cx: Context<P>) {}

    /// Gives back what it can in any context, without waiting for another CPU: in a bounded time
    /// towards so many `pages`, or without a number all of it.
    fn give_up_spare(&self, _cx: Context<P>, _pages: Option<usize>) {}
}

/// The upkeep that happens only when the heap's user asks for it.
pub(crate) trait Tend<P: Platform>: Upkeep<P> {
    /// Revises what was chosen for a cache of this role when the heap had less memory.
    fn suit_memory(&self, _cx: Context<P>, _role: Role) {}

    /// Empties the stock of the CPU `id`, which exists. It may empty the others' too.
    fn empty_cpu(&self, cx: Context<P>, all: AllCpus, _id: usize) {
        self.shrink(cx, all);
    }

    /// The calling CPU's part of a round of reaping, if the allocator has a reaper.
    fn reap(&self, _cx: Context<P>, _now: Duration) {}

    /// Changes some of the allocator's settings, or if a value is bad, none of them.
    fn set_policy(&self, _cx: Context<P>, _all: AllCpus, _to: Policy) -> Result<(), Error> {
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
pub(crate) unsafe trait FindSlots<P: Platform> {
    /// No two blocks start closer together than this.
    fn spacing(&self) -> usize;

    /// Where a slot's memory begins and ends.
    fn extent(&self, cx: Context<P>, slot: SlotRef) -> Extent;

    /// Unless something keeps the slab, the answer may be stale.
    ///
    /// # Safety
    /// If the back end has to read other objects to find out, nobody is writing to them.
    unsafe fn locate(&self, cx: Context<P>, address: usize) -> Located;

    /// Whether one of this cache's slots starts at any address. It may say no if that is slow to tell.
    fn starts_slot(&self, _cx: Context<P>, _address: usize) -> bool {
        false
    }

    /// Shows every slot of a checked cache. With `from`, it shows only the slab around that address
    /// and those after it on its list.
    fn visit_slots(&self, cx: Context<P>, from: Option<usize>, seek: Seeker<P, usize>);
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
pub(crate) trait Inspect<P: Platform>: Tend<P> + FindSlots<P> {
    /// What a CPU's own stock is called.
    fn stock_name(&self) -> &'static str;

    /// Counts the objects that are in use, and the bytes of those that are not.
    fn census(&self, cx: Context<P>, all: AllCpus) -> Census {
        let mut census = Census::default();
        self.visit_free(cx, all, &mut |(place, bytes)| match place {
            Place::Slab => census.free_bytes += bytes.len(),
            _ => census.parked_bytes += bytes.len(),
        });
        let mut info = CacheInfo::default();
        self.count(cx, &mut info);
        let idle = (census.free_bytes + census.parked_bytes) / self.spacing();
        Census { live: info.total_objects.saturating_sub(idle), ..census }
    }

    /// Writes the geometry and state as lines of `key=value` words.
    fn show(&self, cx: Context<P>, f: &mut fmt::Formatter) -> fmt::Result;

    /// How many different offsets the first slots of slabs have, and how far apart those are.
    fn colours(&self) -> (usize, usize) {
        (0, 0)
    }

    /// Says in a line where, besides the slots, a slab's bookkeeping is.
    fn describe_slab(&self, f: &mut fmt::Formatter) -> fmt::Result;

    /// Shows every slab that is on a list.
    fn visit_slabs(&self, cx: Context<P>, all: AllCpus, visit: Visitor<SlabView>);

    /// Shows all that is not in use.
    fn visit_free(&self, cx: Context<P>, all: AllCpus, visit: Visitor<FreeView>);

    /// Where the slot at an address is. It looks at the stocks and at that one slab.
    fn place_of(&self, cx: Context<P>, all: AllCpus, address: usize) -> Option<Place>;

    /// Checks every list and count.
    fn validate(&self, cx: Context<P>, all: AllCpus) -> Result<(), Fault>;
}
