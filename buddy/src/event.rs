//! What the allocator tells whoever watches it.

use crate::MigrateType;

/// One step of an allocation or a free. Blocks are named by their first frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A block left its zone's free list.
    Take {
        /// The block.
        frame: usize,
        /// Its order.
        order: u8,
    },
    /// A block was halved. The lower half goes on, and the upper one joins a free list.
    Split {
        /// The lower half.
        frame: usize,
        /// The upper half.
        buddy: usize,
        /// The order of each half.
        order: u8,
    },
    /// A block that is being freed took in its free buddy.
    Merge {
        /// The block that is being freed, which may be either half.
        frame: usize,
        /// The half that was free already.
        buddy: usize,
        /// The order of each half.
        order: u8,
    },
    /// A block joined its zone's free list, since it can merge no further.
    Put {
        /// The block.
        frame: usize,
        /// Its order.
        order: u8,
    },
    /// A CPU's list served a request.
    CpuTake {
        /// The block.
        frame: usize,
        /// Its order.
        order: u8,
    },
    /// A CPU's list kept a freed block.
    CpuPut {
        /// The block.
        frame: usize,
        /// Its order.
        order: u8,
    },
    /// An empty list of a CPU got a batch, by the steps before this one.
    Refill {
        /// How many blocks it got.
        blocks: usize,
        /// Their order.
        order: u8,
    },
    /// A CPU's lists gave frames back to the zone, by the steps before this one.
    Spill {
        /// How many.
        frames: usize,
    },
    /// A type's own lists could not serve a request, so free blocks moved to them: one block, or all those
    /// of its pageblock.
    Steal {
        /// The block that was found, or for an exact run a frame at one of its ends.
        frame: usize,
        /// How many frames moved.
        frames: usize,
        /// The type that it had.
        from: MigrateType,
        /// The request's type.
        to: MigrateType,
    },
    /// The steal before this changed its pageblock's type, so what is freed there goes to the new one.
    Claim {
        /// The pageblock.
        frame: usize,
        /// The type that it had.
        from: MigrateType,
        /// The request's type.
        to: MigrateType,
    },
}
