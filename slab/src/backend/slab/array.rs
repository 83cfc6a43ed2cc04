//! An array of free objects: a CPU's own, a node's shared one, or an alien one.

use core::alloc::Layout;
use core::cell::Cell;
use core::ops::Deref;

use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::backend::context::FrontEnd;
use crate::raw::cpu::Cpu;
use crate::raw::memory::{address_of, align_up};
use crate::raw::own_block::{OwnBlock, OwnBox};
use crate::raw::per_cpu::{CpuState, PerCpu};
use crate::raw::slot::Slot;
use crate::raw::slot_stack::SlotStack;
use crate::raw::topology::NodeId;

#[doc(alias = "array_cache")]
#[derive(Default)]
pub(crate) struct ArrayCache {
    slots: SlotStack,
    /// Whether an object has been taken since the reaper last came by.
    pub(super) touched: Cell<bool>,
    /// The node that its objects belong to.
    pub(super) home: Cell<NodeId>,
    /// In a CPU's array: how many nodes its reaper has passed, on its way round the alien arrays.
    #[doc(alias = "slab_reap_node")]
    pub(super) nodes_reaped: Cell<u8>,
    /// How many objects a refill or a flush moves.
    pub(super) batchcount: Cell<usize>,
    /// The address of the entries if they are from kmalloc, or else 0.
    block: Cell<usize>,
    /// The entry of a CPU's array until there is a kmalloc to get more from.
    boot_entry: Cell<usize>,
}

// SAFETY: `avail` is atomic, and objects may pass between CPUs.
unsafe impl CpuState for ArrayCache {
    fn glance(&self) -> usize {
        self.avail()
    }
}

impl Deref for ArrayCache {
    type Target = SlotStack;

    #[inline]
    fn deref(&self) -> &SlotStack {
        &self.slots
    }
}

impl ArrayCache {
    /// Takes the newest object, and marks the array as touched.
    #[inline]
    pub(super) fn take(&self) -> Option<Slot> {
        self.pop().inspect(|_| self.touched.set(true))
    }

    /// Gives an empty array other entries, or none. Returns the old ones if they were from kmalloc.
    pub(super) fn replace(&self, entries: Option<Entries>, batchcount: usize) -> Option<OwnBlock> {
        let limit = entries.as_ref().map_or(0, Entries::len);
        let block = entries.map(|entries| entries.into_block().into_address());
        self.batchcount.set(batchcount);
        self.touched.set(false);
        // SAFETY: by the invariant of `Entries` the block has `limit` words, and no refill or flush
        // comes here. The old block was ours, and is no longer used.
        unsafe {
            self.slots.set_memory(block.unwrap_or(align_of::<usize>()), limit);
            OwnBlock::claim(self.block.replace(block.unwrap_or(0)), 0)
        }
    }

    /// The same for a CPU's array, which without entries has the one that is inside it.
    pub(super) fn replace_own<P: Platform>(
        arrays: &PerCpu<P, Self>,
        cpu: Cpu<P>,
        entries: Option<Entries>,
        batchcount: usize,
    ) -> Option<OwnBlock> {
        let array = arrays.of(cpu);
        let old = array.replace(entries, batchcount);
        if array.limit() == 0 {
            // SAFETY: the word is the array's, and a `PerCpu` never moves its values.
            unsafe { array.set_memory(address_of(&array.boot_entry), 1) };
        }
        old
    }
}

/// Memory for an array, in cache lines of its own.
///
/// Invariant: the block has `len` words.
pub(super) struct Entries {
    block: OwnBlock,
    len: usize,
}

impl Entries {
    pub(super) fn alloc<P: Platform>(
        kmalloc: &dyn FrontEnd<P>,
        len: usize,
        flags: AllocFlags,
        node: Option<usize>,
    ) -> Result<Self, AllocError> {
        let bytes = align_up(len.max(1) * size_of::<usize>(), P::CACHE_LINE);
        let layout = Layout::from_size_align(bytes, P::CACHE_LINE).map_err(|_| AllocError::TooLarge)?;
        let block = kmalloc.alloc_own(layout, flags, node)?;
        debug_assert!(block.address().is_multiple_of(P::CACHE_LINE), "two arrays would share a cache line");
        Ok(Self { block, len })
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn into_block(self) -> OwnBlock {
        self.block
    }
}

/// A stack of [`Entries`], so that a change can get all the memory it needs before it begins. Those
/// that are not taken are freed.
pub(super) struct Spares<P: 'static> {
    kmalloc: &'static dyn FrontEnd<P>,
    top: Option<OwnBox<Spare>>,
}

/// What [`Entries`] hold while they are on the stack. It fits the shortest cache line.
///
/// Invariant: the block that it is in has `len` words.
struct Spare {
    below: Option<OwnBox<Spare>>,
    len: usize,
}

impl<P: Platform> Spares<P> {
    pub(super) fn new(kmalloc: &'static dyn FrontEnd<P>) -> Self {
        Self { kmalloc, top: None }
    }

    pub(super) fn add(&mut self, len: usize, node: NodeId) -> Result<(), AllocError> {
        let entries = Entries::alloc(self.kmalloc, len, AllocFlags::KERNEL, Some(node.number()))?;
        self.top = Some(entries.block.place(Spare { below: self.top.take(), len }));
        Ok(())
    }
}

impl<P> Spares<P> {
    /// Takes those that were added last.
    pub(super) fn take(&mut self) -> Option<Entries> {
        let mut top = self.top.take()?;
        self.top = top.below.take();
        Some(Entries { len: top.len, block: top.into_block() })
    }
}

impl<P> Drop for Spares<P> {
    fn drop(&mut self) {
        while let Some(entries) = self.take() {
            self.kmalloc.free_own(entries.block);
        }
    }
}
