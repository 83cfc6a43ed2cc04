//! Memory that the heap has taken from kmalloc for a structure of its own.

use core::mem::MaybeUninit;
use core::num::NonZeroUsize;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::slice;

use super::memory::{at, pointer};

/// Invariant: the address is that of a live block which `kfree` would take. It has `size` bytes or more,
/// nothing else refers to it, and it is given back to no heap but its own.
#[must_use = "dropping a block leaks it"]
pub(crate) struct OwnBlock {
    address: NonZeroUsize,
    size: usize,
}

impl OwnBlock {
    /// # Safety
    /// The address is 0, or the invariant holds.
    pub(crate) unsafe fn claim(address: usize, size: usize) -> Option<Self> {
        NonZeroUsize::new(address).map(|address| Self { address, size })
    }

    pub(crate) fn address(&self) -> usize {
        self.address.get()
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    /// Gives up the proof, but not the memory.
    pub(crate) fn into_address(self) -> usize {
        self.address()
    }

    /// The room for so many values, which the block has been asked to have.
    fn room_for<T>(&mut self, count: usize) -> &mut [MaybeUninit<T>] {
        assert!(size_of::<T>().saturating_mul(count) <= self.size && self.address().is_multiple_of(align_of::<T>()));
        // SAFETY: by the invariant the bytes are ours, and they are enough and aligned.
        unsafe { slice::from_raw_parts_mut(at(self.address()), count) }
    }

    /// Puts a value at the start of the block.
    pub(crate) fn place<T>(mut self, value: T) -> OwnBox<T> {
        self.room_for(1)[0].write(value);
        OwnBox(pointer(self.address).cast())
    }

    /// Puts so many copies of a value there.
    pub(crate) fn fill<T: Copy>(mut self, count: usize, value: T) -> OwnBox<[T]> {
        self.room_for(count).fill(MaybeUninit::new(value));
        OwnBox(NonNull::slice_from_raw_parts(pointer(self.address).cast(), count))
    }
}

/// A value in an [`OwnBlock`]. It is never dropped.
///
/// Invariant: a `T` is at the start of a block that is this box's.
#[must_use = "dropping the box leaks its block"]
pub(crate) struct OwnBox<T: ?Sized>(pub(super) NonNull<T>);

// SAFETY: the box owns its value, and a block may be freed on any CPU.
unsafe impl<T: ?Sized + Send> Send for OwnBox<T> {}

// SAFETY: a shared box gives only `&T`.
unsafe impl<T: ?Sized + Sync> Sync for OwnBox<T> {}

impl<T: ?Sized> OwnBox<T> {
    pub(crate) fn into_block(self) -> OwnBlock {
        OwnBlock { address: self.0.addr(), size: size_of_val(&*self) }
    }
}

impl<T: ?Sized> Deref for OwnBox<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: by the invariant a value is there, which only this box lends.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for OwnBox<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: by the invariant a value is there, which only this box lends.
        unsafe { self.0.as_mut() }
    }
}
