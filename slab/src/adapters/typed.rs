//! Caches of one Rust type, whose objects are owned by handles.

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::mem::{self, ManuallyDrop, MaybeUninit};
use core::ops::{Deref, DerefMut};
use core::pin::Pin;
use core::ptr::NonNull;

use crate::api::error::{AllocError, Error, Refused};
use crate::api::flags::{AllocFlags, CacheFlags};
use crate::api::platform::Platform;
use crate::api::spec::Spec;
use crate::entry::backend::Backend;
use crate::entry::cache::KmemCache;
use crate::entry::handles::Cache;
use crate::entry::heap::Heap;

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

/// A cache whose free objects are valid `T`s too. They are made when a slab is,
/// keep their state from one holder to the next, and are dropped when the slab is released.
pub struct ConstructedCache<T, P: Platform, B: Backend>(TypedCache<T, P, B>);

/// Owns an object of a [`TypedCache`] or a [`ConstructedCache`], and frees it when dropped.
/// Forgetting it leaks the object, and with it the cache.
pub struct CacheBox<'c, T, P: Platform, B: Backend> {
    /// Invariant: a live object of `cache` that holds a `T`, and is this handle's alone.
    object: NonNull<T>,
    cache: &'c KmemCache<P, B>,
    _invariant: PhantomData<fn(T) -> T>,
}

// SAFETY: the handle owns its `T`, and an object may be freed on any CPU.
unsafe impl<T: Send, P: Platform, B: Backend> Send for CacheBox<'_, T, P, B> {}
// SAFETY: a shared handle gives only `&T`.
unsafe impl<T: Sync, P: Platform, B: Backend> Sync for CacheBox<'_, T, P, B> {}

fn spec_of<T>(name: &str, flags: CacheFlags) -> Spec<'_> {
    Spec::new(name, size_of::<T>().max(1)).align(align_of::<T>()).flags(flags)
}

impl<T: Send + 'static, P: Platform, B: Backend> TypedCache<T, P, B> {
    /// Makes a cache for `T`. In a heap that [merges](crate::Config::merge) it may share the slabs, and
    /// the figures, of an older cache of the same size.
    pub fn new(heap: &'static Heap<P, B>, name: &str, flags: CacheFlags) -> Result<Self, Error> {
        heap.create(spec_of::<T>(name, flags)).map(|cache| Self { cache, _invariant: PhantomData })
    }

    /// A handle to the cache that has this name, if that can hold a `T`. It is never dropped.
    pub(super) fn join(heap: &Heap<P, B>, name: &str) -> Result<ManuallyDrop<Self>, Error> {
        let cache = heap.find(name).filter(|cache| cache.holds(Layout::new::<T>())).ok_or(Error::DuplicateName)?;
        Ok(ManuallyDrop::new(Self { cache: Cache::lasting(cache, name), _invariant: PhantomData }))
    }

    /// Moves `value` into a new object, or hands it back with the reason.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<CacheBox<'_, T, P, B>, Refused<T>> {
        match self.alloc_uninit(flags) {
            Ok(room) => Ok(CacheBox::write(room, value)),
            Err(error) => Err(Refused { value, error }),
        }
    }

    /// Allocates an object that is yet to be filled in, so that a large value never has to lie on
    /// the stack. With [`ZERO`](AllocFlags::ZERO) its bytes are zeros.
    ///
    /// ```
    /// # use flagstone_slab::*;
    /// type Stack = [u8; 16 << 10];
    ///
    /// fn new_stack<P: Platform>(stacks: &TypedCache<Stack, P, Slub>) -> Option<CacheBox<'_, Stack, P, Slub>> {
    ///     let stack = stacks.alloc_uninit(AllocFlags::KERNEL | AllocFlags::ZERO).ok()?;
    ///     // SAFETY: zeros are bytes.
    ///     Some(unsafe { CacheBox::assume_init(stack) })
    /// }
    /// ```
    #[inline]
    #[track_caller]
    pub fn alloc_uninit(&self, flags: AllocFlags) -> Result<CacheBox<'_, MaybeUninit<T>, P, B>, AllocError> {
        self.cache.alloc(flags).map(|object| CacheBox { object: object.cast(), cache: self, _invariant: PhantomData })
    }

    /// The same from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from the nearest node
    /// that has memory.
    #[track_caller]
    pub fn alloc_uninit_on(
        &self,
        flags: AllocFlags,
        node: usize,
    ) -> Result<CacheBox<'_, MaybeUninit<T>, P, B>, AllocError> {
        self.cache.alloc_node(flags, node).map(|object| CacheBox {
            object: object.cast(),
            cache: self,
            _invariant: PhantomData,
        })
    }

    /// Undoes [`CacheBox::into_raw`].
    ///
    /// # Safety
    /// The pointer came from a box of this cache, and nothing else uses the object afterwards.
    pub unsafe fn box_from_raw(&self, object: NonNull<T>) -> CacheBox<'_, T, P, B> {
        CacheBox { object, cache: self, _invariant: PhantomData }
    }
}

impl<T: Send + 'static, P: Platform, B: Backend> ConstructedCache<T, P, B> {
    /// Makes a cache for `T`. `T`'s `default` and `drop` may run in any call on this cache, and `drop`
    /// in the heap's `shrink`, `reap` and `take_offline`. No allocation elsewhere runs either, so a request
    /// that is short of memory does not shrink this cache if `T` has anything to drop. If another CPU is
    /// looking at the cache or searching for memory when it is destroyed, its last objects may be dropped later:
    /// in the heap's `shrink` or `reap`, or when another cache is destroyed.
    ///
    /// If `drop` panics the other objects are still dropped, and as in a `Vec` a second panic ends the program.
    pub fn new(heap: &'static Heap<P, B>, name: &str, flags: CacheFlags) -> Result<Self, Error>
    where
        T: Default,
    {
        Self::with_ctor(heap, name, flags, T::default)
    }

    /// The same with `make` in place of `T::default`. It is a function, or a closure that captures
    /// nothing: any other does not compile.
    pub fn with_ctor<F>(heap: &'static Heap<P, B>, name: &str, flags: CacheFlags, make: F) -> Result<Self, Error>
    where
        F: Fn() -> T + Sync + 'static,
    {
        const { assert!(size_of::<F>() == 0, "a constructor is a function, or a closure that captures nothing") };
        mem::forget(make);
        fn ctor<T, F: Fn() -> T>(object: &mut [MaybeUninit<u8>]) {
            // SAFETY: an `F` has been given to us for good, and having no bytes it is at any aligned
            // address. Only this cache's objects come here, and they have `T`'s size and alignment.
            unsafe { object.as_mut_ptr().cast::<T>().write(NonNull::<F>::dangling().as_ref()()) }
        }
        /// # Safety
        /// The object holds a `T`, and is not used again.
        unsafe fn dtor<T>(object: *mut u8) {
            // SAFETY: a cache's destructor is given only objects that its constructor has made.
            unsafe { object.cast::<T>().drop_in_place() }
        }
        let spec =
            Spec { dtor: mem::needs_drop::<T>().then_some(dtor::<T>), ..spec_of::<T>(name, flags).ctor(ctor::<T, F>) };
        heap.create(spec).map(|cache| Self(TypedCache { cache, _invariant: PhantomData }))
    }

    /// Takes an object, which is as it was constructed or as its last holder left it.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, flags: AllocFlags) -> Result<CacheBox<'_, T, P, B>, AllocError> {
        self.0.cache.alloc(flags).map(|object| CacheBox { object: object.cast(), cache: self, _invariant: PhantomData })
    }

    /// Takes an object from `node` or, without [`THISNODE`](AllocFlags::THISNODE), from the nearest
    /// node that has memory.
    #[track_caller]
    pub fn alloc_on(&self, flags: AllocFlags, node: usize) -> Result<CacheBox<'_, T, P, B>, AllocError> {
        self.0.cache.alloc_node(flags, node).map(|object| CacheBox {
            object: object.cast(),
            cache: self,
            _invariant: PhantomData,
        })
    }

    /// Undoes [`CacheBox::into_raw`].
    ///
    /// # Safety
    /// As for [`TypedCache::box_from_raw`].
    pub unsafe fn box_from_raw(&self, object: NonNull<T>) -> CacheBox<'_, T, P, B> {
        CacheBox { object, cache: self, _invariant: PhantomData }
    }
}

impl<'c, T, P: Platform, B: Backend> CacheBox<'c, T, P, B> {
    /// Pins the value where it is. An object of a [`ConstructedCache`] passes to its next holder
    /// without being dropped, so its handle is given back.
    pub fn into_pin(this: Self) -> Result<Pin<Self>, Self> {
        // SAFETY: an object never moves, and its value is dropped before it is freed. If the handle
        // is forgotten the object stays live, and so does its cache.
        if this.cache.any.owner.ctor.is_none() { Ok(unsafe { Pin::new_unchecked(this) }) } else { Err(this) }
    }

    /// Gives the object up for good, and lends it for as long as the cache is borrowed.
    pub fn leak(this: Self) -> &'c mut T {
        // SAFETY: by the invariant the object holds a `T` that is ours alone, and it is never freed.
        unsafe { ManuallyDrop::new(this).object.as_mut() }
    }

    /// Gives up the handle but not the object, for an intrusive list or a device to keep.
    pub fn into_raw(this: Self) -> NonNull<T> {
        ManuallyDrop::new(this).object
    }

    /// Moves the value out and frees the object. An object of a [`ConstructedCache`] must keep
    /// its value, so its handle is given back.
    pub fn into_inner(this: Self) -> Result<T, Self> {
        if this.cache.any.owner.ctor.is_some() {
            return Err(this);
        }
        let this = ManuallyDrop::new(this);
        // SAFETY: by the invariant the object is a live one of the cache, and holds a `T` that is ours.
        // The handle is not dropped, so the value is not dropped twice nor the object freed twice.
        unsafe {
            let value = this.object.read();
            this.cache.free(this.object.cast());
            Ok(value)
        }
    }
}

impl<'c, T, P: Platform, B: Backend> CacheBox<'c, MaybeUninit<T>, P, B> {
    /// Fills the object in.
    #[inline]
    pub fn write(mut this: Self, value: T) -> CacheBox<'c, T, P, B> {
        MaybeUninit::write(&mut this, value);
        let this = ManuallyDrop::new(this);
        CacheBox { object: this.object.cast(), cache: this.cache, _invariant: PhantomData }
    }

    /// Takes the object to have been filled in where it is.
    ///
    /// # Safety
    /// It holds a valid `T`.
    #[inline]
    pub unsafe fn assume_init(this: Self) -> CacheBox<'c, T, P, B> {
        let this = ManuallyDrop::new(this);
        CacheBox { object: this.object.cast(), cache: this.cache, _invariant: PhantomData }
    }
}

impl<T, P: Platform, B: Backend> Drop for CacheBox<'_, T, P, B> {
    #[inline]
    fn drop(&mut self) {
        let Self { object, cache, .. } = *self;
        // SAFETY: by the invariant the object is a live one of the cache, and ours. This runs last,
        // even if the value's destructor panics.
        scopeguard::defer!(unsafe { cache.free(object.cast()) });
        if cache.any.owner.ctor.is_none() {
            // SAFETY: by the invariant the object holds a `T`, which nothing uses after this.
            unsafe { object.drop_in_place() };
        }
    }
}

impl<T, P: Platform, B: Backend> Deref for CacheBox<'_, T, P, B> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: by the invariant the object holds a `T`, which only this handle lends.
        unsafe { self.object.as_ref() }
    }
}

impl<T, P: Platform, B: Backend> DerefMut for CacheBox<'_, T, P, B> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: by the invariant the object holds a `T`, which only this handle lends.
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
