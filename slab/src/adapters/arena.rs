//! A heap over plain ranges of memory, with no trait to implement.

use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::{ptr, slice};

use flagstone_buddy::{Buddy, Page, Region, Relax, Zone};
use spin::Once;
use spin::mutex::SpinMutex;

use super::buddy::BuddyPages;
use super::global::no_unwind;
use crate::api::config::Config;
use crate::api::error::Error;
use crate::api::platform::{Cpus, PageDescriptor, PageRequest, Pages};
use crate::backend::contract::Backend;
use crate::backend::slab::Slab;
use crate::heap::Heap;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;

const PAGE_SIZE: usize = 4096;

/// Frame numbers count from the start of the 2⁵¹ bytes around the arena's memory.
const WINDOW: u64 = 1 << 51;

/// A whole heap and its page allocator, over memory that it is simply given. It starts itself when
/// it is first used.
///
/// ```
/// use flagstone_slab::{AllocFlags, Arena, CacheFlags, TypedCache};
///
/// static mut MEMORY: [u8; 16 << 20] = [0; 16 << 20];
///
/// #[global_allocator]
/// // SAFETY: the arena is a static, and nothing else uses the memory.
/// static ARENA: Arena = unsafe { Arena::new(&raw mut MEMORY) };
///
/// fn main() -> Result<(), flagstone_slab::Error> {
///     let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
///     let points = TypedCache::new(ARENA.heap()?, "point", CacheFlags::empty())?;
///     let point = points.alloc((squares[3], squares[4]), AllocFlags::KERNEL)?;
///     assert_eq!(*point, (9, 16));
///     Ok(())
/// }
/// ```
///
/// Any number of threads or CPUs may use it, but they take turns at one lock. For per-CPU speed,
/// implement [`Cpus`].
pub struct Arena<B: Backend = Slab> {
    heap: Heap<OneLock, B>,
    config: Config,
    first: *mut [u8],
    started: Once,
}

// SAFETY: `first` is only read, and the memory behind it is the heap's.
unsafe impl<B: Backend> Sync for Arena<B> {}

/// The platform of an [`Arena`]: a buddy allocator, and one lock that stands for one CPU.
pub struct OneLock {
    frames: Frames,
    lock: SpinMutex<()>,
    mask: fn(&mut dyn FnMut()),
}

/// Private, because whoever can reach a `Buddy` can release any frame to it.
struct Frames {
    buddy: Buddy,
    base: AtomicUsize,
}

impl<B: Backend> Arena<B> {
    /// An arena over `memory`. 64 KiB is enough to start, though SLAB then has a third left.
    ///
    /// # Safety
    /// The arena is put in a `static`, and the memory is its alone for good.
    pub const unsafe fn new(memory: *mut [u8]) -> Self {
        let platform = OneLock {
            frames: Frames { buddy: Buddy::new(), base: AtomicUsize::new(0) },
            lock: SpinMutex::new(()),
            mask: |f| f(),
        };
        Self { heap: Heap::new(platform), config: Config::new(), first: memory, started: Once::new() }
    }

    /// An arena that serves nothing until memory is [added](Self::add).
    ///
    /// # Safety
    /// The arena is put in a `static`.
    pub const unsafe fn empty() -> Self {
        // SAFETY: the caller's promise, and there is no memory.
        unsafe { Self::new(ptr::slice_from_raw_parts_mut(ptr::null_mut(), 0)) }
    }

    /// Makes the arena safe to use in interrupt handlers. `mask` runs its argument with interrupts
    /// masked, and then puts them back as they were. Shrinkers may then be called in handlers too.
    pub const fn masking(mut self, mask: fn(&mut dyn FnMut())) -> Self {
        self.heap.machine.platform.mask = mask;
        self
    }

    /// Sets what the heap starts with.
    ///
    /// # Safety
    /// The observer and the logger keep to the rules of [`Heap::init`].
    pub const unsafe fn with_config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// Adds memory, at any time. About 1/64 of it goes to page descriptors.
    ///
    /// # Safety
    /// The memory is the arena's alone for good.
    pub unsafe fn add(&self, memory: *mut [u8]) -> Result<(), Error> {
        // SAFETY: the caller's promise.
        self.heap.platform().masked(|_| unsafe { self.heap.platform().frames.add(memory) }).ok_or(Error::BadMemory)?;
        if self.started.is_completed() {
            // The heap may have started without the memory for its larger arrays.
            _ = self.heap.init_late();
        }
        Ok(())
    }

    /// The heap, which this starts if need be.
    #[inline]
    pub fn heap(&self) -> Result<&'static Heap<OneLock, B>, Error> {
        // SAFETY: `new` was promised that the arena is a static.
        let heap = unsafe { &*ptr::from_ref(&self.heap) };
        if self.started.is_completed() { Ok(heap) } else { self.start(heap).map(|()| heap) }
    }

    #[cold]
    fn start(&self, heap: &'static Heap<OneLock, B>) -> Result<(), Error> {
        // SAFETY: `new` was given the memory, and `add` refuses it if an earlier try has added it.
        // `started` keeps everybody else from the heap.
        let start = || unsafe {
            _ = self.add(self.first);
            heap.init(self.config)?;
            // Without the memory for larger arrays the heap is slower, but works.
            _ = heap.init_late();
            Ok(())
        };
        heap.platform().with_mask(|| self.started.try_call_once(start).map(drop))
    }
}

impl OneLock {
    #[inline]
    fn with_mask<T>(&self, f: impl FnOnce() -> T) -> T {
        let (mut f, mut result) = (Some(f), None);
        (self.mask)(&mut || result = f.take().map(|f| f()).or(result.take()));
        result.expect("the masking hook must call its argument")
    }
}

impl Frames {
    /// # Safety
    /// The memory is the arena's alone for good, and the lock is held.
    unsafe fn add(&self, memory: *mut [u8]) -> Option<()> {
        let address = memory.cast::<u8>().expose_provenance();
        let (start, end) = (address.checked_next_multiple_of(PAGE_SIZE)?, address.checked_add(memory.len())?);
        let window = |address: usize| (address as u64 / WINDOW * WINDOW) as usize;
        let base = if self.buddy.total_frames() == 0 { window(start) } else { self.base.get() };
        // The region and its descriptors take its first pages, which stay reserved.
        let pages = end.checked_sub(start)? / PAGE_SIZE;
        let region = start + pages * size_of::<Page>();
        let kept = (region + size_of::<Region>() - start).div_ceil(PAGE_SIZE);
        let first = start.checked_sub(base).filter(|_| pages > kept && window(end) == base)? / PAGE_SIZE;
        if (first..first + pages).any(|frame| self.buddy.page(frame).is_some()) {
            return None;
        }
        self.base.set(base);
        // SAFETY: the caller's promise; the two lie side by side in the memory, and are aligned.
        let (descriptors, region) =
            unsafe { (slice::from_raw_parts_mut(at(start), pages), &mut *at::<MaybeUninit<Region>>(region)) };
        self.buddy.add(region.write(Region::new(first, descriptors, 0, Zone::Normal).ok()?)).ok()?;
        self.buddy.release(first + kept..first + pages).ok()
    }
}

// SAFETY: there is one CPU number, and the lock keeps its closures apart.
unsafe impl Cpus for OneLock {
    fn cpu_count(&self) -> usize {
        1
    }

    #[inline]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        self.with_mask(|| {
            let _turn = self.lock.lock();
            f(0)
        })
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn on_cpu(&self, _: usize, f: &mut (dyn FnMut() + Send)) {
        self.masked(|_| f());
    }
}

// SAFETY: `add` numbers frames from `base`, and nobody else can reach the allocator.
unsafe impl BuddyPages for Frames {
    const FRAME_SIZE: usize = PAGE_SIZE;

    #[inline]
    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.buddy
    }

    #[inline]
    fn base(&self) -> usize {
        self.base.get()
    }
}

// SAFETY: the pages are those of `Frames`.
unsafe impl Pages for OneLock {
    const PAGE_SIZE: usize = PAGE_SIZE;

    #[inline]
    fn alloc_pages(&self, order: u8, request: PageRequest) -> Option<NonNull<u8>> {
        self.frames.alloc_pages(order, request)
    }

    #[inline]
    unsafe fn free_pages(&self, block: NonNull<u8>, order: u8, cpu: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.frames.free_pages(block, order, cpu) }
    }

    fn contains(&self, address: usize) -> bool {
        self.frames.contains(address)
    }

    #[inline]
    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor> {
        // SAFETY: the caller's promise.
        unsafe { self.frames.descriptor(address) }
    }

    fn node_pages(&self, node: usize) -> usize {
        self.frames.node_pages(node)
    }

    fn alloc_run(&self, layout: Layout, request: PageRequest) -> Option<NonNull<u8>> {
        self.frames.alloc_run(layout, request)
    }

    unsafe fn free_run(&self, run: NonNull<u8>, size: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.frames.free_run(run, size) }
    }
}

// SAFETY: every call goes to the heap, which has started if there is a block to pass.
unsafe impl<B: Backend> GlobalAlloc for Arena<B> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        no_unwind(|| self.heap()).map_or(ptr::null_mut(), |heap| unsafe { heap.alloc(layout) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { self.heap.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        unsafe { self.heap.realloc(block, layout, size) }
    }
}
