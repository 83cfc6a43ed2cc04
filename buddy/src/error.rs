//! Why a request was refused.

/// Why a request was refused. A refused request takes and frees nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No free block is large enough, or only the reserve is left.
    #[error("out of memory")]
    OutOfMemory,
    /// [`Buddy::alloc_exact`](crate::Buddy::alloc_exact) found no gap among those that one call looks at.
    /// Each further call looks at others. After so many more it has seen them all, unless the lists change.
    #[error("no gap was found yet, and {0} more searches would see all that there are")]
    SearchUnfinished(usize),
    /// The order is above [`MAX_ORDER`](crate::MAX_ORDER).
    #[error("order {0} is above the largest, {max}", max = crate::MAX_ORDER)]
    BadOrder(u8),
    /// The node is not below [`MAX_NODES`](crate::MAX_NODES).
    #[error("there is no node {0}")]
    BadNode(usize),
    /// A region or run has no frames, an alignment is no power of two, or a frame number does
    /// not fit 40 bits.
    #[error("the range of frames is empty, misaligned or too high")]
    BadRange,
    /// The frame already belongs to a region.
    #[error("frame {0:#x} already belongs to a region")]
    Overlap(usize),
    /// The frame belongs to no region, or has been released before.
    #[error("frame {0:#x} is not a reserved frame of any region")]
    NotReserved(usize),
    /// The frame does not start an allocated block, or an exact run if one is expected: a double free,
    /// for one.
    #[error("frame {0:#x} does not start an allocated block")]
    NotAllocated(usize),
    /// [`Buddy::set_cpus`](crate::Buddy::set_cpus) has been called before.
    #[error("the per-CPU lists are already set")]
    CpusAlreadySet,
    /// [`Buddy::validate`](crate::Buddy::validate) found the lists damaged.
    #[error("the page lists are corrupt: {0}")]
    Corrupt(&'static str),
    /// An exact run cannot grow over the frame, which is in use, on a CPU's list, or not in the run's
    /// zone.
    #[error("frame {0:#x} is not free for the run to grow into")]
    NotFree(usize),
    /// The exact run does not have so many frames.
    #[error("the run does not have {0} frames")]
    BadLength(usize),
}
