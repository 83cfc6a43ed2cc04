//! Between addresses and pointers.
//!
//! The heap works on addresses. It exposes the provenance of each block of pages as it takes it,
//! and makes every pointer afresh from that: a pointer that a user frees may not reach the
//! object's header or red zones, and may be dead by the time the object is handed out again.

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::ptr::{self, NonNull};
use core::slice;

/// A pointer to an address whose provenance has been exposed.
#[inline]
pub(crate) fn at<T>(address: usize) -> *mut T {
    ptr::with_exposed_provenance_mut(address)
}

/// The pointer that a user gets.
#[inline]
pub(crate) fn pointer(address: NonZeroUsize) -> NonNull<u8> {
    NonNull::with_exposed_provenance(address)
}

/// The address of a value, from which [`at`] can make a pointer to it again.
#[inline]
pub(crate) fn address_of<T>(value: &T) -> usize {
    ptr::from_ref(value).expose_provenance()
}

/// A value in the heap's pages. Unlike a `Cell`, it need hold nothing yet when it is set.
///
/// Invariant: it comes from [`cells_at`], and so has been written by the time it is read.
#[repr(transparent)]
pub(crate) struct RawCell<T>(Cell<MaybeUninit<T>>);

impl<T: Copy> RawCell<T> {
    #[inline(always)]
    pub(crate) fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> T {
        // SAFETY: by the invariant, it has been written.
        unsafe { self.0.as_ptr().cast::<T>().read() }
    }

    #[inline(always)]
    pub(crate) fn set(&self, value: T) {
        self.0.set(MaybeUninit::new(value));
    }

    /// Reads with just one load, which the compiler neither repeats nor joins with others.
    #[inline(always)]
    pub(crate) fn get_once(&self) -> T {
        // SAFETY: by the invariant, it has been written.
        unsafe { self.0.as_ptr().cast::<T>().read_volatile() }
    }

    /// Writes with just one store, so that a short loop of them does not become a call.
    #[inline(always)]
    pub(crate) fn set_once(&self, value: T) {
        // SAFETY: a cell may be written through a shared reference.
        unsafe { self.0.as_ptr().cast::<T>().write_volatile(value) }
    }
}

/// A view of `count` values in the heap's pages. Whoever has it needs no unsafe code to reach them,
/// and can reach nothing else.
///
/// # Safety
/// The address is aligned, and the values stay in pages of the platform's for `'a`. Those that are
/// written through the view are the caller's. Those that are read hold a valid `T`.
#[inline]
pub(crate) unsafe fn cells_at<'a, T>(address: usize, count: usize) -> &'a [RawCell<T>] {
    // SAFETY: the memory stays, and a cell claims nothing about who else writes to it.
    unsafe { slice::from_raw_parts(at(address), count) }
}

/// The bytes of some words.
#[inline]
pub(crate) fn bytes_of(words: &[RawCell<u64>]) -> &[RawCell<u8>] {
    // SAFETY: the bytes are the words', and any bytes make a word.
    unsafe { slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}

/// Rounds up to a multiple of a power of two, without the division of `next_multiple_of`.
#[inline]
pub(crate) const fn align_up(value: usize, align: usize) -> usize {
    (value + (align - 1)) & !(align - 1)
}

/// Fills some words with zeros. From 4 to 16 of them take two stores, which may overlap, and no call.
#[inline(always)]
pub(crate) fn zero(words: &[RawCell<u64>]) {
    let clear = |words: &[RawCell<u64>]| words.iter().for_each(|word| word.set(0));
    let clear_both_ends = |count: usize| {
        clear(&words[..count]);
        clear(&words[words.len() - count..]);
    };
    match words.len() {
        4..=8 => clear_both_ends(4),
        9..=16 => clear_both_ends(8),
        _ => clear(words),
    }
}
