//! An array of free objects: a CPU's own, a node's shared one, or an alien one.

use core::cell::Cell;
use core::ops::Deref;

use crate::raw::memory::{OwnBlock, address_of};
use crate::raw::per_cpu::CpuState;
use crate::raw::slot::Slot;
use crate::raw::slot_stack::SlotStack;
use crate::raw::topology::NodeId;

#[doc(alias = "array_cache")]
#[derive(Default)]
pub(crate) struct ArrayCache {
    slots: SlotStack,
    /// Whether an object has been taken since the reaper last came by.
    pub(super) touched: Cell<bool>,
    /// The node of a CPU's array.
    pub(super) home: Cell<NodeId>,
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

    #[inline(always)]
    fn deref(&self) -> &SlotStack {
        &self.slots
    }
}

impl ArrayCache {
    /// Takes the newest object, and marks the array as touched.
    #[inline(always)]
    pub(super) fn take(&self) -> Option<Slot> {
        self.pop().inspect(|_| self.touched.set(true))
    }

    /// Gives an empty array other entries, and returns the old ones if they were from kmalloc.
    /// Without a block, it has the one entry that is inside it.
    ///
    /// # Safety
    /// The block has `limit` words. Without one, `limit` is 0, or it is 1 and the array never moves.
    pub(super) unsafe fn replace(&self, block: Option<OwnBlock>, limit: usize, batchcount: usize) -> Option<OwnBlock> {
        let block = block.map(OwnBlock::into_address);
        self.batchcount.set(batchcount);
        self.touched.set(false);
        // SAFETY: either memory has `limit` words. The old block was ours, and is no longer used.
        unsafe {
            self.slots.set_memory(block.unwrap_or(address_of(&self.boot_entry)), limit);
            OwnBlock::new(self.block.replace(block.unwrap_or(0)))
        }
    }
}
