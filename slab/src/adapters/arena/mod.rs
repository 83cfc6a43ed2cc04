//! A heap with its own page allocator, and no unsafe trait to implement.
//!
//! [`per_cpu`] is its platform, and [`frames`] that platform's pages. Those are [`ranges`] that it has been given,
//! or [`pieces`] that it borrows from a source.

mod cpu_lock;
mod frames;
mod global;
pub(crate) mod per_cpu;
mod piece;
mod pieces;
mod ranges;
mod table;

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

use spin::Once;

use self::frames::{Frames, Mutex};
use self::per_cpu::OneLock;
use self::piece::Source;
use self::ranges::Donated;
use crate::api::config::Config;
use crate::api::error::{AllocError, Error};
use crate::api::flags::AllocFlags;
use crate::api::info::SlabState;
use crate::api::platform::Platform;
use crate::api::unwind::no_unwind;
use crate::backend::context::FrontEnd;
use crate::backend::tuned::Tuned;
use crate::entry::backend::Backend;
use crate::entry::heap::Heap;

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
    fn without_interrupts<T>(f: impl FnOnce() -> T) -> T;

    /// Does what needs the platform to be in its place.
    fn start(&'static self);
}

/// A whole heap, which draws on [another page allocator](Self::over) or is simply [given memory](Self::new). It
/// starts itself when it is first used.
///
/// ```
/// use flagstone_slab::{AllocFlags, Arena, CacheFlags, TypedCache};
///
/// #[global_allocator]
/// // SAFETY: the arena is a static, and its source does not allocate from it.
/// static ARENA: Arena = unsafe { Arena::over(&std::alloc::System) };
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
    /// It is locked while the heap starts.
    config: Mutex<Config, P>,
    /// The first memory, until the platform is given it. That outlasts a failure to start the heap.
    first: Mutex<Option<Donated>, P>,
    source: Option<Source<P>>,
    started: Once,
}

/// Making one.
impl<B: Backend, P: ArenaPlatform> Arena<B, P> {
    /// An arena that takes memory from `source` as it needs it, in pieces of up to 2 MiB, and gives back what
    /// is [idle](Config::idle_bytes). A larger block is a piece of its own, and goes back when it is freed.
    ///
    /// The source is asked only for whole pages, aligned to no more than their size rounded up to a power of
    /// two. It is called on any CPU, with interrupts masked and no lock of the arena's held, and may refuse at
    /// any time.
    ///
    /// # Safety
    /// The arena is put in a `static`. The source does not use it, except to call [`trim`](Self::trim).
    pub const unsafe fn over(source: &'static (dyn GlobalAlloc + Sync)) -> Self {
        // SAFETY: the arena will be a static.
        let mut arena = unsafe { Self::empty() };
        arena.source = Some(Source::new(source));
        arena
    }

    /// An arena that has `memory` for good. If that is too little, [`heap`](Self::heap) says how much is enough.
    ///
    /// # Safety
    /// The arena is put in a `static`, and the memory is its alone for good.
    pub const unsafe fn new(memory: *mut [u8]) -> Self {
        Self {
            heap: Heap::new(P::NEW),
            config: Mutex::new(Config::default_for::<P>()),
            // SAFETY: the condition is the same.
            first: Mutex::new(Some(unsafe { Donated::new(memory) })),
            source: None,
            started: Once::new(),
        }
    }

    /// An arena that serves nothing until memory is [added](Self::add).
    ///
    /// # Safety
    /// The arena is put in a `static`.
    pub const unsafe fn empty() -> Self {
        // SAFETY: the arena will be a static, and there is no memory.
        unsafe { Self::new(ptr::slice_from_raw_parts_mut(ptr::null_mut(), 0)) }
    }

    /// Sets what the heap starts with. For settings that are known only at run time, use
    /// [`configure`](Self::configure).
    ///
    /// # Safety
    /// The observer and the logger keep to the rules of [`Heap::init`].
    pub const unsafe fn with_config(mut self, config: Config) -> Self {
        self.config = Mutex::new(config);
        self
    }
}

/// Using one.
impl<B: Backend, P: ArenaPlatform> Arena<B, P> {
    /// Sets what the heap starts with, such as a [seed](Config::harden) that is known only at boot. After the
    /// first allocation it is too late, and this returns [`Error::AlreadyStarted`].
    ///
    /// # Safety
    /// As for [`with_config`](Self::with_config).
    pub unsafe fn configure(&self, config: Config) -> Result<(), Error> {
        config.check::<P>()?;
        P::without_interrupts(|| {
            let mut current = self.config.lock();
            (self.heap.state() == SlabState::Down).then(|| *current = config).ok_or(Error::AlreadyStarted)
        })
    }

    /// The heap, which this starts if need be.
    #[inline]
    pub fn heap(&self) -> Result<&'static Heap<P, B>, Error> {
        if !self.started.is_completed() {
            self.start_once().map_err(|error| self.explain(error))?;
        }
        Ok(&self.as_static().heap)
    }

    /// Adds memory, at any time. Each page of it costs a descriptor of 64 bytes, and ranges that touch become one.
    /// An arena [over](Self::over) a source refuses it: give it to the source.
    ///
    /// # Safety
    /// The memory is the arena's alone for good.
    pub unsafe fn add(&self, memory: *mut [u8]) -> Result<(), Error> {
        if self.source.is_some() {
            return Err(Error::Unsupported("an arena over a source", "memory of its own"));
        }
        P::without_interrupts(|| self.as_static().ready_platform());
        // SAFETY: the condition is the same.
        self.heap.platform().frames().add(unsafe { Donated::new(memory) }).ok_or(Error::BadMemory)?;
        if self.started.is_completed() {
            self.heap.memory_was_added();
            // The heap may have started without the memory for its larger arrays.
            _ = self.heap.init_late();
        }
        Ok(())
    }

    /// Empties every CPU's stocks, gives the source back every piece that has no live block, and returns how many
    /// bytes went. It works in any context, so a source that runs short can call it once it has dropped its own
    /// lock, even in the middle of a request of the arena's.
    ///
    /// It calls no shrinker and runs no destructor. To empty the caches that have one, call [`Heap::shrink`] first.
    pub fn trim(&self) -> usize {
        let heap = &self.heap.any;
        let Some(all) = self.started.get().and_then(|()| heap.machine.all_cpus().ok()) else { return 0 };
        self.heap.platform().frames().trim(|| heap.shrink_caches("trim", all, |cache| cache.owner.dtor.is_none()))
    }
}

/// Starting.
impl<B: Backend, P: ArenaPlatform> Arena<B, P> {
    #[inline]
    fn as_static(&self) -> &'static Self {
        // SAFETY: `new` makes it a condition that the arena is in a static, so it never moves or goes.
        unsafe { &*ptr::from_ref(self) }
    }

    /// Gives the platform its source or its first memory, unless it has that. Interrupts are masked.
    fn ready_platform(&'static self) {
        let platform = self.heap.platform();
        if let Some(first) = self.first.lock().take() {
            self.source.iter().for_each(|source| source.attach(platform.frames()));
            platform.start();
            _ = platform.frames().add_first(first);
        }
    }

    #[cold]
    fn start_once(&self) -> Result<(), Error> {
        P::without_interrupts(|| {
            // A panic would leave the heap half started, and every later call waiting for it.
            self.started.try_call_once(|| no_unwind(|| self.as_static().start())).map(drop)
        })
    }

    fn start(&'static self) -> Result<(), Error> {
        self.ready_platform();
        let (heap, config) = (&self.heap, self.config.lock());
        // SAFETY: `started` keeps everybody else from the heap, and `with_config` asks for the rest.
        unsafe { heap.init(*config) }?;
        // The larger arrays must not take the last page, so a block is held while they are made.
        let block = heap.any.alloc_own(Layout::new::<u64>(), AllocFlags::KERNEL, None).inspect_err(|_| {
            // SAFETY: nobody else has had the heap.
            unsafe { heap.teardown() };
        })?;
        // Without the memory for them the heap is slower, but works.
        _ = heap.init_late();
        heap.any.free_own(block);
        Ok(())
    }

    /// If the heap could not start because it has only a little memory, says how much is enough.
    #[cold]
    fn explain(&self, error: Error) -> Error {
        if error != AllocError::OutOfMemory.into() {
            return error;
        }
        // Another CPU may be trying to start it, which changes the settings.
        let enough = P::without_interrupts(|| {
            let _not_starting = self.config.lock();
            self.heap.any.pages_to_start()
        });
        let has_a_little = (1..enough).contains(&self.heap.platform().node_pages(0));
        // There are descriptors to pay for, and the ends of the memory may not be those of pages.
        if has_a_little { Error::TooLittleMemory((enough + enough / 32 + 3) * P::PAGE_SIZE) } else { error }
    }
}
