//! Why a request was refused.

use core::fmt;

use super::spec::NAME_MAX;

/// Why an allocation failed. Nothing is lost when one does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
// As wide as a pointer, so that an allocation's result travels in two registers.
#[repr(usize)]
pub enum AllocError {
    /// No node that the request allows has the memory.
    #[error("out of memory")]
    OutOfMemory,
    /// The size overflows, or is more than any machine could supply.
    #[error("the size is too large")]
    TooLarge,
    /// The request names a node that does not exist.
    #[error("there is no such node")]
    BadNode,
    /// [`DMA`](crate::AllocFlags::DMA) was asked of memory that cannot promise it.
    #[error("DMA memory needs a DMA cache and a DMA zone")]
    NotDma,
    /// [`ZERO`](crate::AllocFlags::ZERO) would undo the work of the cache's constructor.
    #[error("objects of a cache with a constructor cannot be zeroed")]
    Constructed,
    /// The current [`Group`](crate::Group) would go over its limit.
    #[error("the group is at its limit")]
    OverLimit,
    /// The failure was asked for with [`Heap::inject`](crate::Heap::inject).
    #[error("injected failure")]
    Injected,
    /// The heap has not been started.
    #[error("the heap has not been started")]
    NotStarted,
    /// The block to resize is not a live object, and that has been reported.
    #[error("the pointer is not a live object")]
    BadPointer,
}

/// Why anything but an allocation was refused. A refused request changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The heap could not allocate its own structures.
    #[error(transparent)]
    Alloc(#[from] AllocError),
    /// The name is empty, too long, or has a space or control character.
    #[error("a cache's name is 1 to {} bytes, without spaces or control characters", NAME_MAX)]
    BadName,
    /// Another cache has the name.
    #[error("a cache of that name exists")]
    DuplicateName,
    /// The size is 0, or no slab could hold one object.
    #[error("bad size {0}: an object is at least 1 byte, and must fit the largest slab")]
    BadSize(usize),
    /// The alignment is no power of two, or is larger than any slab.
    #[error("bad alignment {0}: it must be a power of two, no larger than the largest slab")]
    BadAlign(usize),
    /// The usercopy window does not lie inside the object.
    #[error("the usercopy window does not lie inside the object")]
    BadWindow,
    /// The tunables break the rule that the message states.
    #[error("bad tunables: {0}")]
    BadTunables(&'static str),
    /// The cache still has this many live objects.
    #[error("the cache still has {0} live objects")]
    InUse(usize),
    /// The bytes do not lie inside the usercopy window of one object.
    #[error("the bytes are not inside one object's usercopy window")]
    Usercopy,
    /// The request has to wait for other CPUs, and [the caller may not](crate::Cpus::may_wait).
    #[error("this cannot be done in an interrupt handler or with interrupts masked")]
    MayNotWait,
    /// Another CPU is tuning the cache.
    #[error("the cache is being tuned already")]
    Busy,
    /// The table of shrinkers is full.
    #[error("there is no room for another shrinker")]
    TooManyShrinkers,
    /// The heap has been started before.
    #[error("the heap has been started already")]
    AlreadyStarted,
    /// The platform has no CPU, no node or too many, or puts a CPU on a node that does not exist.
    #[error("the platform's CPUs or nodes are out of range")]
    BadPlatform,
    /// The memory for an `Arena` has no room for a page and its descriptor, overlaps memory that
    /// the arena has, or is petabytes away from that.
    #[error("the memory is too small, or overlaps or is too far from what the arena has")]
    BadMemory,
    /// An `Arena` has too little memory to start and serve a block. So many bytes in all are enough.
    #[error("the arena has too little memory to start: give it {0} bytes")]
    TooLittleMemory(usize),
    /// The allocator, named first, lacks the feature.
    #[error("{0} has no {1}")]
    Unsupported(&'static str, &'static str),
    /// The request names a CPU that does not exist.
    #[error("there is no CPU {0}")]
    BadCpu(usize),
}

/// An error, with the value that the request would have consumed. `?` keeps only the error.
#[derive(thiserror::Error)]
#[error("{error}")]
pub struct Refused<T, E = AllocError> {
    /// The value, which is the caller's again.
    pub value: T,
    /// Why the request was refused.
    pub error: E,
}

impl<T, E: fmt::Debug> fmt::Debug for Refused<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Refused").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<T> From<Refused<T>> for AllocError {
    fn from(refused: Refused<T>) -> Self {
        refused.error
    }
}

impl<T, E: Into<Error>> From<Refused<T, E>> for Error {
    fn from(refused: Refused<T, E>) -> Self {
        refused.error.into()
    }
}
