//! Heaps and caches as the allocators of collections.
//!
//! There are three `Allocator` traits, alike but for their paths: `allocator-api2` 0.4's, 0.2's and
//! `core`'s. [`Serve`] does the work, and one macro implements each of them by it.

use core::alloc::Layout;
use core::ptr::NonNull;

use super::global::FLAGS;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::unwind::no_unwind;
use crate::backend::setup::Role;
use crate::entry::backend::Backend;
use crate::entry::cache::KmemCache;
use crate::entry::heap::Heap;
use crate::raw::memory::pointer;

/// An allocator whose every request has the same flags, for a collection that grows in an interrupt
/// handler or must lie in DMA memory. [`Heap::with_flags`] and [`KmemCache::with_flags`] make one.
///
/// ```
/// # use flagstone_slab::*;
/// use allocator_api2::vec::Vec;
///
/// fn on_interrupt<P: Platform>(heap: &Heap<P, Slub>, packet: &[u8]) {
///     let mut copy = Vec::new_in(heap.with_flags(AllocFlags::ATOMIC));
///     if copy.try_reserve(packet.len()).is_ok() {
///         copy.extend_from_slice(packet);
///     }
/// }
/// ```
pub struct WithFlags<'a, A> {
    allocator: &'a A,
    flags: AllocFlags,
}

impl<A> Clone for WithFlags<'_, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<A> Copy for WithFlags<'_, A> {}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// The heap as an `Allocator` that asks with these flags. By itself it asks with
    /// [`KERNEL`](AllocFlags::KERNEL).
    pub const fn with_flags(&self, flags: AllocFlags) -> WithFlags<'_, Self> {
        WithFlags { allocator: self, flags }
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// As [`Heap::with_flags`].
    pub const fn with_flags(&self, flags: AllocFlags) -> WithFlags<'_, Self> {
        WithFlags { allocator: self, flags }
    }

    /// Whether a layout can be put in any object. A user would overwrite a constructed one, and
    /// SLOB's kmalloc caches have no one size.
    #[inline]
    pub(super) fn holds(&self, layout: Layout) -> bool {
        let is_plain = self.any.owner.ctor.is_none() && self.any.role == Role::Named;
        is_plain && layout.size() <= self.object_size() && layout.align() <= self.any.alignment
    }
}

/// An allocator of layouts that are not empty.
///
/// # Safety
/// A block fits the layout that it was asked for with, and is valid until it is given back, for as
/// long as the allocator can be borrowed. Blocks do not move with the allocator.
unsafe trait Serve {
    #[track_caller]
    fn take(&self, layout: Layout, flags: AllocFlags) -> Option<NonNull<u8>>;

    /// # Safety
    /// The block is a live one of this allocator's that fits the layout, and is not used again.
    #[track_caller]
    unsafe fn give(&self, block: NonNull<u8>, layout: Layout);

    /// Makes a block fit `new`, and keeps its bytes. It may leave the job to `take` and `give`.
    ///
    /// # Safety
    /// The block is a live one of this allocator's that fits `old`. Only the result is used again.
    unsafe fn refit(&self, block: NonNull<u8>, old: Layout, new: Layout, flags: AllocFlags) -> Refit;
}

enum Refit {
    Done(Option<NonNull<u8>>),
    MustMove,
}

// SAFETY: kmalloc honours the layout, and a heap that has any blocks is static.
unsafe impl<P: Platform, B: Backend> Serve for Heap<P, B> {
    #[inline]
    fn take(&self, layout: Layout, flags: AllocFlags) -> Option<NonNull<u8>> {
        self.alloc_block(layout.into(), flags, None).ok()
    }

    #[inline]
    unsafe fn give(&self, block: NonNull<u8>, layout: Layout) {
        // SAFETY: the block is a live one of kmalloc's, and is given up.
        no_unwind(|| unsafe { self.free_block(block.addr().get(), Some(layout), None) });
    }

    unsafe fn refit(&self, block: NonNull<u8>, old: Layout, new: Layout, flags: AllocFlags) -> Refit {
        let address = block.addr().get();
        // SAFETY: the block is a live one of kmalloc's, of `old.size()` bytes.
        Refit::Done(no_unwind(|| unsafe {
            self.any.check_layout(address, old);
            if new.size() <= old.size() && address.is_multiple_of(new.align()) {
                // The block has the new layout whatever happens, so a checked heap must not be kept from noting that.
                let flags = flags | AllocFlags::SPARED;
                Some(self.resize_tightly(address, old.size(), new.into(), flags).unwrap_or(block))
            } else {
                self.resize(address, old.size(), new.into(), flags, None).ok()
            }
        }))
    }
}

// SAFETY: `holds` checks the layout, and a cache outlives every reference to it.
unsafe impl<P: Platform, B: Backend> Serve for KmemCache<P, B> {
    #[inline]
    fn take(&self, layout: Layout, flags: AllocFlags) -> Option<NonNull<u8>> {
        if self.holds(layout) { self.alloc(flags).ok() } else { None }
    }

    #[inline]
    unsafe fn give(&self, object: NonNull<u8>, _: Layout) {
        // A closure would hide the caller, so a guard stands in for `no_unwind`.
        let abort = scopeguard::guard((), |()| no_unwind(|| panic!("a free to a collection's cache has panicked")));
        // SAFETY: the object is a live one of this cache, and is given up.
        unsafe { self.free(object) };
        scopeguard::ScopeGuard::into_inner(abort);
    }

    unsafe fn refit(&self, object: NonNull<u8>, old: Layout, new: Layout, flags: AllocFlags) -> Refit {
        let fits = new.size() <= self.object_size() && object.addr().get().is_multiple_of(new.align());
        if !fits {
            return Refit::MustMove;
        }
        let fails = new.size() > old.size() && self.any.fail_if_injected(flags).is_err();
        Refit::Done((!fails).then(|| pointer(object.addr())))
    }
}

/// What every `Allocator` does. An empty layout owns no memory, so any aligned address stands for it.
#[expect(private_bounds, reason = "these methods are private too")]
impl<A: Serve> WithFlags<'_, A> {
    #[inline]
    #[track_caller]
    fn serve(self, layout: Layout) -> Option<NonNull<[u8]>> {
        let block = if layout.size() == 0 { layout.dangling_ptr() } else { self.allocator.take(layout, self.flags)? };
        Some(NonNull::slice_from_raw_parts(block, layout.size()))
    }

    /// # Safety
    /// The block is a live one of this allocator's that fits the layout, and is not used again.
    #[inline]
    #[track_caller]
    unsafe fn take_back(self, block: NonNull<u8>, layout: Layout) {
        if layout.size() > 0 {
            // SAFETY: a block that is not empty came from this allocator's `take`, and is not used again.
            unsafe { self.allocator.give(block, layout) };
        }
    }

    /// # Safety
    /// As for [`take_back`](Self::take_back), except that the block stays the caller's on failure.
    unsafe fn resize(self, block: NonNull<u8>, old: Layout, new: Layout) -> Option<NonNull<[u8]>> {
        let kept = old.size().min(new.size());
        // SAFETY: a block that is not empty came from `take`. Both blocks have `kept` bytes, and the
        // old one is given up.
        unsafe {
            if kept > 0
                && let Refit::Done(block) = self.allocator.refit(block, old, new, self.flags)
            {
                return Some(NonNull::slice_from_raw_parts(block?, new.size()));
            }
            let moved = self.serve(new)?;
            moved.cast::<u8>().copy_from_nonoverlapping(block, kept);
            self.take_back(block, old);
            Some(moved)
        }
    }
}

/// Implements the `Allocator` of a module for heaps, caches and both with flags.
macro_rules! implement_allocator {
    ($($api:ident)::+) => {
        const _: () = {
            use $($api)::+::{AllocError, Allocator};

            implement_allocator!(
                /// It asks as the global allocator does.
                Heap<P, B>, |heap| heap.with_flags(FLAGS)
            );
            implement_allocator!(
                /// Serves layouts that fit one object, unless the cache has a constructor.
                KmemCache<P, B>, |cache| cache.with_flags(FLAGS)
            );
            implement_allocator!(WithFlags<'_, Heap<P, B>>, |flagged| *flagged);
            implement_allocator!(WithFlags<'_, KmemCache<P, B>>, |flagged| *flagged);
        };
    };
    ($(#[$doc:meta])* $type:ty, |$this:ident| $flagged:expr) => {
        $(#[$doc])*
        // SAFETY: by the contract of `Serve`, a block fits its layout and stays valid until it is given
        // back, even if the allocator is moved or copied.
        unsafe impl<P: Platform, B: Backend> Allocator for $type {
            #[inline]
            #[track_caller]
            fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
                let $this = self;
                $flagged.serve(layout).ok_or(AllocError)
            }

            #[inline]
            #[track_caller]
            unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
                let $this = self;
                // SAFETY: the block is live, fits the layout, and is given up.
                unsafe { $flagged.take_back(block, layout) }
            }

            unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<[u8]>, AllocError> {
                let $this = self;
                // SAFETY: the block is live, fits `old`, and is given up unless this fails.
                unsafe { $flagged.resize(block, old, new) }.ok_or(AllocError)
            }

            unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Result<NonNull<[u8]>, AllocError> {
                let $this = self;
                // SAFETY: the block is live, fits `old`, and is given up unless this fails.
                unsafe { $flagged.resize(block, old, new) }.ok_or(AllocError)
            }
        }
    };
}

implement_allocator!(allocator_api2::alloc);
#[cfg(feature = "allocator-api2-02")]
implement_allocator!(allocator_api2_02::alloc);
#[cfg(feature = "nightly")]
implement_allocator!(core::alloc);
