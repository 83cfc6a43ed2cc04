//! A typed cache that is declared as a `static`, and made when it is first used.

use core::alloc::Layout;
use core::hint;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::typed::{CacheBox, TypedCache};
use crate::api::error::{Error, Refused};
use crate::api::flags::{AllocFlags, CacheFlags};
use crate::api::platform::Platform;
use crate::entry::backend::Backend;
use crate::entry::heap::Heap;
use crate::raw::cell::Link;

/// A [`TypedCache`] for a `static`. It is made when it is first used, and is never destroyed.
///
/// ```
/// use flagstone_slab::{AllocFlags, Arena, CacheFlags, OneLock, Slub, StaticCache};
///
/// static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];
/// // SAFETY: the arena is a static, and nothing else uses the memory.
/// static ARENA: Arena<Slub> = unsafe { Arena::new(&raw mut MEMORY) };
/// static POINTS: StaticCache<(u32, u32), OneLock, Slub> =
///     StaticCache::new(|| ARENA.heap(), "point", CacheFlags::empty());
///
/// assert_eq!(*POINTS.alloc((3, 4), AllocFlags::KERNEL)?, (3, 4));
/// # Ok::<(), flagstone_slab::Error>(())
/// ```
///
/// Nobody waits for it to be made, so the first use can be in an interrupt handler, or on several
/// CPUs at once. That use may reclaim memory, whatever its flags; [`get`](Self::get) gets it over with.
pub struct StaticCache<T, P: Platform, B: Backend> {
    /// The cache, in a block that is never freed.
    made: Link<TypedCache<T, P, B>>,
    /// How many have made the cache, or are making it.
    makers: AtomicUsize,
    heap: fn() -> Result<&'static Heap<P, B>, Error>,
    name: &'static str,
    flags: CacheFlags,
}

impl<T: Send + 'static, P: Platform, B: Backend> StaticCache<T, P, B> {
    /// Declares a cache in the heap that `heap` gives, which is `|| ARENA.heap()` or `|| Ok(&HEAP)`.
    pub const fn new(heap: fn() -> Result<&'static Heap<P, B>, Error>, name: &'static str, flags: CacheFlags) -> Self {
        Self { made: Link::none(), makers: AtomicUsize::new(0), heap, name, flags }
    }

    /// The cache, which this makes if need be. After a failure it can be tried again.
    #[inline]
    pub fn get(&self) -> Result<&'static TypedCache<T, P, B>, Error> {
        loop {
            match self.made.acquire() {
                Some(cache) => return Ok(cache),
                None => hint::cold_path(),
            }
            self.make()?;
        }
    }

    /// [`TypedCache::alloc`], in the cache that [`get`](Self::get) gives.
    #[inline]
    #[track_caller]
    pub fn alloc(&self, value: T, flags: AllocFlags) -> Result<CacheBox<'static, T, P, B>, Refused<T, Error>> {
        match self.get() {
            Ok(cache) => {
                cache.alloc(value, flags).map_err(|Refused { value, error }| Refused { value, error: error.into() })
            }
            Err(error) => Err(Refused { value, error }),
        }
    }

    /// Each who gets here puts a handle in a block of its own, and the first block to be ready stays.
    #[inline(never)]
    fn make(&self) -> Result<(), Error> {
        let heap = (self.heap)()?;
        let block = heap.kmalloc_layout(Layout::new::<TypedCache<T, P, B>>(), AllocFlags::KERNEL)?;
        let handle = self.create_or_join(heap).map(|handle| {
            // SAFETY: the block is new, has the handle's layout, and is freed only if nothing links to it.
            let room = unsafe { block.cast::<MaybeUninit<ManuallyDrop<_>>>().as_mut() };
            self.made.publish_first(&**room.write(handle))
        });
        if handle != Ok(true) {
            // SAFETY: the block has not been published.
            unsafe { heap.kfree(block.as_ptr()) };
        }
        handle.map(drop)
    }

    fn create_or_join(&self, heap: &'static Heap<P, B>) -> Result<ManuallyDrop<TypedCache<T, P, B>>, Error> {
        // The registry's lock orders this before a rival's finding that the name is taken.
        self.makers.fetch_add(1, Relaxed);
        let handle = match TypedCache::new(heap, self.name, self.flags) {
            Err(Error::DuplicateName) if self.makers.load(Relaxed) > 1 => TypedCache::join(heap, self.name),
            created => created.map(ManuallyDrop::new),
        };
        handle.inspect_err(|_| _ = self.makers.fetch_sub(1, Relaxed))
    }
}
