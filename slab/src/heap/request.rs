//! An allocation, as it goes down the watched path.

use core::num::NonZeroUsize;
use core::ptr::NonNull;

use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::report::Asked;
use crate::api::site::Origin;
use crate::backend::contract::Need;

/// An object, or why there is none.
pub(crate) type Allocated = Result<NonNull<u8>, AllocError>;

/// The address of every block of no bytes.
#[doc(alias = "ZERO_SIZE_PTR")]
pub(super) const ZERO_SIZE: NonZeroUsize = NonZeroUsize::new(16).unwrap();

#[derive(Clone, Copy)]
pub(crate) struct Request {
    pub(crate) need: Need,
    pub(crate) flags: AllocFlags,
    pub(crate) node: Option<usize>,
    pub(crate) origin: Origin,
}

impl Request {
    /// A request that names no node.
    #[inline]
    pub(crate) fn new(need: Need, flags: AllocFlags, origin: impl Into<Origin>) -> Self {
        Self { need, flags, node: None, origin: origin.into() }
    }

    #[inline]
    pub(super) fn asked(&self) -> Asked {
        Asked { size: self.need.size, align: self.need.align }
    }

    /// A request for one of the heap's own structures.
    pub(super) fn own(need: Need, flags: AllocFlags, node: Option<usize>) -> Self {
        Self { need, flags: flags.for_metadata() | AllocFlags::OWN, node, origin: Origin::Heap }
    }
}
