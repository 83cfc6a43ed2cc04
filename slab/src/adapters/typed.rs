//! Caches of one Rust type, whose objects are owned by handles.

use core::fmt;
use core::marker::PhantomData;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use crate::api::error::{AllocError, Error, Refused};
use crate::api::flags::{AllocFlags, CacheFlags};
use crate::api::platform::Platform;
use crate::api::spec::Spec;
use crate::backend::contract::Backend;
use crate::heap::Heap;
use crate::heap::handles::Cache;
use crate::raw::cell::OnDrop;

/// A cache that moves values of `T` into [`CacheBox`]es. Dropping it destroys it.
///
/// ```
/// # use flagstone_slab::*;
/// fn spawn<P: Platform>(heap: &'static Heap<P, Slub>) -> Result<(), Error> {
///     let tasks = TypedCache::new(heap, "task", CacheFlags::HWCACHE_ALIGN)?;
///     let mut task = tasks.alloc([0u64; 30], AllocFlags::KERNEL)?;
///     task[0] = 1;
///     Ok(())
/// }
/// ```
pub struct TypedCache<T, P: Platform, B: Backend> {
    cache: Cache<P, B>,
    _invariant: PhantomData<fn(T) -> T>,
}

/// A cache whose free objects are valid `T`s too. They are made with `T::default()` when a slab
/// is, keep their state from one holder to the next, and are dropped when the slab is released.
pub struct ConstructedCache<T, P: Platform, B: Backend>(TypedCache<T, P, B>);

/// Owns an object of a [`TypedCache`] or a [`ConstructedCache`], and frees it when dropped.
/// Forgetting it leaks the object, and with it the cache.
pub struct CacheBox<'c, T, P: Platform, B: Backend> {
    /// Invariant: a live object of `cache` that holds a `T`, and is this handle's alone.
    object: NonNull<T>,
    cache: &'c TypedCache<T, P, B>,
}

// SAFETY: the handle owns its `T`, and an object may be freed on any CPU.
unsafe impl<T: Send, P: Platform, B: Backend> Send for CacheBox<'_, T, P, B> {}
// SAFETY: a shared handle gives only `&T`.
unsafe impl<T: Sync, P: Platform, B: Backend> Sync for CacheBox<'_, T, P, B> {}

fn spec_of<T>(name: &str, flags: CacheFlags) -> Spec<'_> {
    Spec::new(name, size_of::<T>().max(1)).align(align_of::<T>()).flags(flags)
}

impl<T: Send + 'static, P: Platform, B: Backend> TypedCache<T, P, B> {
    /// Makes a cache for `T`. Without [`NO_MERGE`](CacheFlags::NO_MERGE) it may share the slabs, and
    /// the figures, of an older cache of the same size.
    pub fn new(heap: &'static Heap<P, B>, name: &str, flags: CacheFlags) -> Result<Self, Error> {
        heap.create(spec_of::<T>(name, flags)).map(|cache| Self { cache, _invariant: PhantomData })
    }

    /// Moves `value` into a new object, or hands it back with the reason.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<CacheBox<'_, T, P, B>, Refused<T>> {
        match self.cache.alloc(flags).map(NonNull::cast::<T>) {
            Ok(object) => {
                // SAFETY: the object is new, and has `T`'s size and alignment.
                unsafe { object.write(value) };
                Ok(CacheBox { object, cache: self })
            }
            Err(error) => Err(Refused { value, error }),
        }
    }

    /// Undoes [`CacheBox::into_raw`].
    ///
    /// # Safety
    /// The pointer came from a box of this cache, and nothing else uses the object afterwards.
    pub unsafe fn box_from_raw(&self, object: NonNull<T>) -> CacheBox<'_, T, P, B> {
        CacheBox { object, cache: self }
    }
}

impl<T: Default + Send + 'static, P: Platform, B: Backend> ConstructedCache<T, P, B> {
    /// Makes a cache for `T`. `T`'s `default` and `drop` may run in any context that uses the heap.
    pub fn new(heap: &'static Heap<P, B>, name: &str, flags: CacheFlags) -> Result<Self, Error> {
        fn ctor<T: Default>(object: &mut [MaybeUninit<u8>]) {
            // SAFETY: only this cache's objects come here, and they have `T`'s size and alignment.
            unsafe { object.as_mut_ptr().cast::<T>().write(T::default()) }
        }
        /// # Safety
        /// The object holds a `T`, and is not used again.
        unsafe fn dtor<T>(object: *mut u8) {
            // SAFETY: a cache's destructor is given only objects that its constructor has made.
            unsafe { object.cast::<T>().drop_in_place() }
        }
        let spec = Spec { dtor: Some(dtor::<T>), ..spec_of::<T>(name, flags).ctor(ctor::<T>) };
        heap.create(spec).map(|cache| Self(TypedCache { cache, _invariant: PhantomData }))
    }

    /// Takes an object, which is as it was constructed or as its last holder left it.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<CacheBox<'_, T, P, B>, AllocError> {
        self.0.cache.alloc(flags).map(|object| CacheBox { object: object.cast(), cache: &self.0 })
    }

    /// Undoes [`CacheBox::into_raw`].
    ///
    /// # Safety
    /// As for [`TypedCache::box_from_raw`].
    pub unsafe fn box_from_raw(&self, object: NonNull<T>) -> CacheBox<'_, T, P, B> {
        CacheBox { object, cache: &self.0 }
    }
}

impl<'c, T, P: Platform, B: Backend> CacheBox<'c, T, P, B> {
    /// Gives the object up for good, and lends it for as long as the cache is borrowed.
    pub fn leak(this: Self) -> &'c mut T {
        // SAFETY: by the invariant, and the object is never freed.
        unsafe { ManuallyDrop::new(this).object.as_mut() }
    }

    /// Gives up the handle but not the object, for an intrusive list or a device to keep.
    pub fn into_raw(this: Self) -> NonNull<T> {
        ManuallyDrop::new(this).object
    }

    /// Moves the value out and frees the object. An object of a [`ConstructedCache`] must keep
    /// its value, so its handle is given back.
    pub fn into_inner(this: Self) -> Result<T, Self> {
        if this.cache.owner.dtor.is_some() {
            return Err(this);
        }
        let this = ManuallyDrop::new(this);
        // SAFETY: by the invariant; the handle is not dropped, so neither is done twice.
        unsafe {
            let value = this.object.read();
            this.cache.free(this.object.cast());
            Ok(value)
        }
    }
}

impl<T, P: Platform, B: Backend> Drop for CacheBox<'_, T, P, B> {
    #[inline]
    fn drop(&mut self) {
        let (object, cache) = (self.object, self.cache);
        // SAFETY: by the invariant. This runs last, even if the value's destructor panics.
        let _free = OnDrop(|| unsafe { cache.free(object.cast()) });
        if cache.owner.dtor.is_none() {
            // SAFETY: by the invariant.
            unsafe { object.drop_in_place() };
        }
    }
}

impl<T, P: Platform, B: Backend> Deref for CacheBox<'_, T, P, B> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: by the invariant.
        unsafe { self.object.as_ref() }
    }
}

impl<T, P: Platform, B: Backend> DerefMut for CacheBox<'_, T, P, B> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: by the invariant.
        unsafe { self.object.as_mut() }
    }
}

impl<T: fmt::Debug, P: Platform, B: Backend> fmt::Debug for CacheBox<'_, T, P, B> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T, P: Platform, B: Backend> Deref for TypedCache<T, P, B> {
    type Target = Cache<P, B>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.cache
    }
}

impl<T, P: Platform, B: Backend> Deref for ConstructedCache<T, P, B> {
    type Target = Cache<P, B>;

    fn deref(&self) -> &Self::Target {
        &self.0.cache
    }
}
