//! A heap as Rust's global allocator, and as an allocator for `allocator-api2`'s collections.

use core::alloc::{GlobalAlloc, Layout};
use core::panic::Location;
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{self as api, Allocator};

use crate::api::error::AllocError;
use crate::api::flags::AllocFlags;
use crate::api::platform::Platform;
use crate::api::site::Origin;
use crate::backend::contract::{Backend, Need, Role};
use crate::heap::Heap;
use crate::heap::alloc::Request;
use crate::heap::cache::KmemCache;
use crate::raw::memory::pointer;

const FLAGS: AllocFlags = AllocFlags::KERNEL.union(AllocFlags::IMPLIED);

/// Rust's interfaces have no flags, so every request is [`KERNEL`](AllocFlags::KERNEL): it reclaims,
/// [shrinkers](crate::Shrinker) included, if the caller may wait, and never has the reserve.
// SAFETY: kmalloc honours the layout, and a block stays valid until it is freed. The heap does
// not unwind, unless a shrinker, destructor or observer that it calls does; `no_unwind` stops that.
unsafe impl<P: Platform, B: Backend> GlobalAlloc for Heap<P, B> {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        no_unwind(|| self.alloc_block(layout.into(), FLAGS, Origin::Global)).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        no_unwind(|| self.alloc_block(layout.into(), FLAGS | AllocFlags::ZERO, Origin::Global))
            .map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: a block from `alloc` is one of kmalloc's.
        no_unwind(|| unsafe { self.free_block(block.addr(), Origin::Global) });
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block is a live one of kmalloc's, and has `size` bytes if that is less than it had.
        no_unwind(|| unsafe {
            let new = Need { size, align: layout.align() };
            // krealloc never gives memory back, but `shrink_to_fit` is expected to.
            if size < layout.size() / 2
                && let Ok(smaller) = self.alloc_block(new, AllocFlags::NOWAIT, Origin::Global)
            {
                smaller.as_ptr().copy_from_nonoverlapping(block, size);
                self.free_block(block.addr(), Origin::Global);
                return smaller.as_ptr();
            }
            let request = Request::new(new, FLAGS, Origin::Global);
            self.resize(block.addr(), &request).map_or(ptr::null_mut(), NonNull::as_ptr)
        })
    }
}

/// A global allocator must not unwind, and a collection whose free did would keep a block that is
/// free. A panic cannot leave an `extern "C"` function: it aborts.
#[inline(always)]
pub(crate) fn no_unwind<T>(f: impl FnOnce() -> T) -> T {
    #[inline(always)]
    extern "C" fn call<T, F: FnOnce() -> T>(f: F) -> T {
        f()
    }
    call(f)
}

/// What an allocator of `allocator-api2`'s gives for a layout, and is later given back.
type Granted = Result<NonNull<[u8]>, api::AllocError>;

/// What an empty layout gets. It owns no memory, so any aligned address stands for it.
fn nothing(layout: Layout) -> NonNull<u8> {
    layout.dangling_ptr()
}

fn granted(block: Result<NonNull<u8>, AllocError>, layout: Layout) -> Granted {
    block.map(|block| NonNull::slice_from_raw_parts(block, layout.size())).map_err(|_| api::AllocError)
}

/// Moves the bytes that two layouts have in common to a new block.
///
/// # Safety
/// `block` is a block of `allocator`'s that fits `old`, and is not used again unless this fails.
unsafe fn relocate(allocator: &impl Allocator, block: NonNull<u8>, old: Layout, new: Layout) -> Granted {
    let moved = allocator.allocate(new)?;
    // SAFETY: both blocks are live and have that many bytes, and the old one is given up.
    unsafe {
        moved.cast::<u8>().copy_from_nonoverlapping(block, old.size().min(new.size()));
        allocator.deallocate(block, old);
    }
    Ok(moved)
}

/// For `allocator-api2` 0.4. Its requests are as the global allocator's.
// SAFETY: as above. Blocks do not move with the heap, which is static once it has any.
unsafe impl<P: Platform, B: Backend> Allocator for Heap<P, B> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Granted {
        if layout.size() == 0 {
            return granted(Ok(nothing(layout)), layout);
        }
        granted(self.alloc_block(layout.into(), FLAGS, Origin::Global), layout)
    }

    #[inline]
    unsafe fn deallocate(&self, block: NonNull<u8>, layout: Layout) {
        if layout.size() > 0 {
            // SAFETY: a block that is not empty came from kmalloc.
            unsafe { self.dealloc(block.as_ptr(), layout) }
        }
    }

    unsafe fn grow(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Granted {
        if old.size() == 0 {
            return self.allocate(new);
        }
        let request = Request::new(new.into(), FLAGS, Origin::Global);
        // SAFETY: a block that is not empty came from kmalloc.
        granted(no_unwind(|| unsafe { self.resize(block.addr().get(), &request) }), new)
    }

    unsafe fn shrink(&self, block: NonNull<u8>, old: Layout, new: Layout) -> Granted {
        if new.size() == 0 || !block.addr().get().is_multiple_of(new.align()) {
            // SAFETY: the trait asks the same of its caller.
            return unsafe { relocate(self, block, old, new) };
        }
        // SAFETY: the block is live, has the new alignment, and is no smaller than the new size.
        let smaller = unsafe {
            self.realloc(block.as_ptr(), Layout::from_size_align_unchecked(old.size(), new.align()), new.size())
        };
        granted(Ok(NonNull::new(smaller).unwrap_or(block)), new)
    }
}

/// Serves layouts that fit one object, unless the cache has a constructor.
// SAFETY: an object is valid until it is freed, and a cache outlives every reference to it.
unsafe impl<P: Platform, B: Backend> Allocator for KmemCache<P, B> {
    #[inline]
    #[track_caller]
    fn allocate(&self, layout: Layout) -> Granted {
        if layout.size() == 0 {
            return granted(Ok(nothing(layout)), layout);
        }
        // A user would overwrite a constructed object, and SLOB's kmalloc caches have no one size.
        let plain = self.owner.ctor.is_none() && self.role == Role::Named;
        if !plain || layout.size() > self.object_size() || layout.align() > self.alignment {
            return Err(api::AllocError);
        }
        granted(self.alloc(FLAGS), layout)
    }

    #[inline]
    #[track_caller]
    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        let caller = Location::caller();
        if layout.size() > 0 {
            // SAFETY: a block that is not empty is an object of this cache.
            no_unwind(|| unsafe { self.free_for(object, caller) });
        }
    }

    unsafe fn grow(&self, object: NonNull<u8>, old: Layout, new: Layout) -> Granted {
        let fits = (1..=self.object_size()).contains(&new.size()) && object.addr().get().is_multiple_of(new.align());
        if old.size() > 0 && fits {
            return granted(Ok(pointer(object.addr())), new);
        }
        // SAFETY: the trait asks the same of its caller.
        unsafe { relocate(self, object, old, new) }
    }

    unsafe fn shrink(&self, object: NonNull<u8>, old: Layout, new: Layout) -> Granted {
        // SAFETY: the trait asks the same of its caller, and our `grow` goes either way.
        unsafe { self.grow(object, old, new) }
    }
}
