//! Between addresses and pointers.
//!
//! The heap works on addresses. It exposes the provenance of each block of pages as it takes it,
//! and makes every pointer afresh from that: a pointer that a user frees may not reach the
//! object's header or red zones, and may be dead by the time the object is handed out again.

use core::ptr::{self, NonNull};

/// What an allocation of no bytes returns. It owns no memory, and may be freed.
#[doc(alias = "ZERO_SIZE_PTR")]
pub(crate) const ZERO_SIZE: usize = 16;

/// A pointer into the heap's pages.
#[inline(always)]
pub(crate) fn at<T>(address: usize) -> *mut T {
    ptr::with_exposed_provenance_mut(address)
}

/// The pointer that a user gets.
///
/// # Safety
/// `address` is not 0.
#[inline(always)]
pub(crate) unsafe fn pointer(address: usize) -> NonNull<u8> {
    // SAFETY: the caller's promise.
    unsafe { NonNull::new_unchecked(at(address)) }
}

/// Rounds up to a multiple of a power of two, without the division of `next_multiple_of`.
#[inline(always)]
pub(crate) const fn align_up(value: usize, align: usize) -> usize {
    (value + align - 1) & !(align - 1)
}
