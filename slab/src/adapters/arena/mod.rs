//! A heap over plain ranges of memory, with no unsafe trait to implement.

mod cpu_lock;
mod donate;
mod frames;
pub(crate) mod per_cpu;

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

use spin::Once;
use spin::mutex::SpinMutex;

use self::donate::{Donated, Supplier};
use self::frames::Frames;
use self::per_cpu::OneLock;
use crate::api::config::Config;
use crate::api::error::Error;
use crate::api::platform::Platform;
use crate::api::unwind::no_unwind;
use crate::backend::tuned::Tuned;
use crate::entry::backend::Backend;
use crate::entry::heap::Heap;
use crate::raw::machine::InPage;

/// The platform of an [`Arena`]: a [`PerCpu`](crate::PerCpu), of which [`OneLock`] is the simplest. It cannot
/// be implemented elsewhere.
#[expect(private_bounds, reason = "that is what keeps an arena's pages private")]
pub trait ArenaPlatform: Shell {}

impl<T: Shell> ArenaPlatform for T {}

/// What an arena asks of its platform.
pub(crate) trait Shell: Platform + Sized {
    /// A platform without memory.
    const NEW: Self;

    fn frames(&self) -> &Frames<Self>;

    /// Runs `f` with interrupts masked, but with no lock held.
    fn without_interrupts<T>(&self, f: impl FnOnce() -> T) -> T;

    /// Does what needs the platform to be in its place.
    fn start(&'static self);
}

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
/// make it an `Arena<B, PerCpu<…>>`: see [`PerCpu`](crate::PerCpu).
pub struct Arena<B: Backend = Tuned, P: ArenaPlatform = OneLock> {
    heap: Heap<P, B>,
    config: Config,
    /// The first memory, until the platform is given it. That outlasts a failure to start the heap.
    first: SpinMutex<Option<Donated>>,
    supplier: Option<Supplier>,
    started: Once,
}

impl<B: Backend, P: ArenaPlatform> Arena<B, P> {
    /// Sets what the heap starts with.
    ///
    /// # Safety
    /// The observer and the logger keep to the rules of [`Heap::init`].
    pub const unsafe fn with_config(mut self, config: Config) -> Self {
        self.config = config;
        self
    }

    /// The heap, which this starts if need be.
    #[inline]
    pub fn heap(&self) -> Result<&'static Heap<P, B>, Error> {
        // SAFETY: `new` makes it a condition that the arena is in a static, so the heap never moves or goes.
        let heap = unsafe { &*ptr::from_ref(&self.heap) };
        if self.started.is_completed() { Ok(heap) } else { self.start(heap).map(|()| heap) }
    }

    #[cold]
    fn start(&self, heap: &'static Heap<P, B>) -> Result<(), Error> {
        let platform = heap.platform();
        let start = || {
            if let Some(first) = self.first.lock().take() {
                platform.start();
                platform.frames().set_supplier(self.supplier);
                _ = platform.frames().add(first);
            }
            // SAFETY: `started` keeps everybody else from the heap, and `with_config` asks for the rest.
            unsafe { heap.init(self.config) }?;
            // Without the memory for larger arrays the heap is slower, but works.
            _ = heap.init_late();
            Ok(())
        };
        platform.without_interrupts(|| self.started.try_call_once(start).map(drop))
    }

    /// Apart, so that the fast path needs no frame for the sake of the first call.
    #[cold]
    #[inline(never)]
    fn start_and_alloc(&self, layout: Layout) -> *mut u8 {
        no_unwind(|| self.heap()).map_or(ptr::null_mut(), |heap| heap.alloc_or_null(layout))
    }

    /// Apart, so that the fast path needs no frame for the search for a descriptor.
    ///
    /// # Safety
    /// As for [`Heap::kfree`].
    #[cold]
    #[inline(never)]
    unsafe fn dealloc_in_later_range(&self, block: usize) {
        // SAFETY: the condition is the same.
        no_unwind(|| unsafe { self.heap.free_block(block, None) });
    }
}

// SAFETY: every call goes to the heap, which has started if there is a block to pass.
unsafe impl<B: Backend, P: ArenaPlatform> GlobalAlloc for Arena<B, P> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if self.started.is_completed() { self.heap.alloc_or_null(layout) } else { self.start_and_alloc(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: the block is from the heap's `alloc`, and is not used again. So there is a region, and
        // a page around the block.
        unsafe {
            let address = block.addr();
            if self.heap.platform().frames().is_in_first_range(address) {
                no_unwind(
                    #[inline(always)]
                    || self.heap.free_block_in(Some(self.heap.any.machine.page(InPage::new(address))), address, None),
                )
            } else {
                self.dealloc_in_later_range(address)
            }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the block is a live one from the heap's `alloc`, and fits the layout.
        unsafe { self.heap.realloc(block, layout, size) }
    }
}
