//! The arena's platform for per-CPU speed.
//!
//! Each CPU has a lock, in a cache line of its own, and whoever holds it acts as that CPU. It is
//! nearly always the CPU itself. To empty another's stock, a CPU takes that one's lock: it sends no
//! interrupt and waits for no answer, so it may do so with interrupts masked. Nobody holds two.

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ptr::NonNull;

use flagstone_buddy::CpuPages;
use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::Shell;
use super::cpu_lock::{CpuLock, Turn};
use super::frames::{Frames, RelaxLike};
use crate::adapters::buddy::BuddyPages;
use crate::api::elastic::Elastic;
use crate::api::flags::Extras;
use crate::api::platform::{Cpus, PageDescriptor, PageRequest, Pages};
use crate::api::unwind::no_unwind;

/// What a [per-CPU](PerCpu) arena has to know of the processor.
///
/// It is safe to implement. A wrong number costs only speed, and a handler that allocates while
/// interrupts should have been masked can only deadlock. A panic may leak memory, or in
/// [`relax`](Self::relax) end the program.
pub trait Processor: 'static {
    /// The size of a page: a power of two from 4 KiB to 64 KiB. It need not be the MMU's.
    const PAGE_SIZE: usize = 4096;

    /// As [`Cpus::CACHE_LINE`].
    const CACHE_LINE: usize = 64;

    /// As [`Cpus::WITHOUT`]. An arena has one node and no groups, so it is always without
    /// [`NUMA`](Extras::NUMA) and [`ACCOUNTING`](Extras::ACCOUNTING).
    const WITHOUT: Extras = Extras::empty();

    /// Which CPU this is, counting from 0. It is asked with interrupts masked. If there are more
    /// CPUs than the arena was made for, the numbers wrap around, and those that share one take turns.
    fn number() -> usize;

    /// Runs `f` with interrupts and preemption off. They may be off already, so put them back as
    /// they were. Every allocation calls this, so mark it `#[inline(always)]`.
    fn masked<T>(f: impl FnOnce() -> T) -> T;

    /// What a CPU does while it waits for a lock.
    fn relax() {
        core::hint::spin_loop();
    }
}

/// The platform of an [`Arena`](crate::Arena) that asks nothing of its user: every thread or CPU takes turns
/// at one lock, and no interrupt handler may allocate.
///
/// Its pages have `PAGE_SIZE` bytes: a power of two from 4 KiB to 64 KiB, which need not be the MMU's.
pub type OneLock<const PAGE_SIZE: usize = 4096> = PerCpu<Unmasked<PAGE_SIZE>, 1>;

/// The processor of [`OneLock`], which masks nothing.
pub enum Unmasked<const PAGE_SIZE: usize> {}

impl<const PAGE_SIZE: usize> Processor for Unmasked<PAGE_SIZE> {
    const PAGE_SIZE: usize = PAGE_SIZE;

    #[inline(always)]
    fn number() -> usize {
        0
    }

    #[inline(always)]
    fn masked<T>(f: impl FnOnce() -> T) -> T {
        f()
    }
}

/// The platform of an [`Arena`](crate::Arena) in which each of `CPUS` CPUs has a stock of its own.
///
/// No CPU ever interrupts another, so everything works with interrupts masked: reclaim, shrinkers,
/// `shrink`, `validate` and `destroy`.
///
/// ```
/// use flagstone_slab::{Arena, PerCpu, Processor, Slub};
///
/// struct Core;
///
/// impl Processor for Core {
///     fn number() -> usize {
///         0 // A kernel reads a register.
///     }
///
///     fn masked<T>(f: impl FnOnce() -> T) -> T {
///         f() // A kernel masks interrupts before this, and puts them back after it.
///     }
/// }
///
/// static mut MEMORY: [u8; 16 << 20] = [0; 16 << 20];
///
/// #[global_allocator]
/// // SAFETY: the arena is a static, and nothing else uses the memory.
/// static ARENA: Arena<Slub, PerCpu<Core, 4>> = unsafe { Arena::new(&raw mut MEMORY) };
///
/// fn main() {
///     assert_eq!(vec![1u8; 5000].len(), 5000);
/// }
/// ```
#[repr(C)]
pub struct PerCpu<C: Processor, const CPUS: usize> {
    /// There is room for the longest cache lines.
    locks: [[OwnLine; 4]; CPUS],
    frames: Frames<Self>,
    /// `start` locks them for good, and gives them to the buddy allocator.
    page_lists: SpinMutex<[CpuPages<RelaxLike<Self>>; CPUS]>,
    _processor: PhantomData<fn() -> C>,
}

#[repr(align(64))]
struct OwnLine(CpuLock);

impl<C: Processor, const CPUS: usize> PerCpu<C, CPUS> {
    /// Which of the page allocator's lists a CPU uses. A single CPU needs none, nor their code.
    fn list_of(cpu: usize) -> Option<usize> {
        if CPUS > 1 { Some(cpu) } else { None }
    }

    /// The locks are as far apart as the CPUs' stocks, so that one shift finds both.
    #[inline]
    fn act_as(&self, cpu: usize) -> Turn<'_> {
        let offset = wrap::<CPUS>(cpu) * C::CACHE_LINE.max(size_of::<OwnLine>());
        // SAFETY: `Machine::new` compiles only for a cache line that is a power of two up to 256 bytes.
        // Each CPU has that much room, so the offset is that of a lock.
        let line = unsafe { &*self.locks.as_ptr().byte_add(offset).cast::<OwnLine>() };
        line.0.lock::<Self>()
    }
}

impl<C: Processor, const CPUS: usize> Shell for PerCpu<C, CPUS> {
    const NEW: Self = {
        assert!(CPUS > 0, "an arena needs a CPU");
        Self {
            locks: [const { [const { OwnLine(CpuLock::new()) }; _] }; _],
            frames: Frames::new(),
            page_lists: SpinMutex::new([const { CpuPages::new() }; _]),
            _processor: PhantomData,
        }
    };

    #[inline(always)]
    fn frames(&self) -> &Frames<Self> {
        &self.frames
    }

    #[inline(always)]
    fn without_interrupts<T>(f: impl FnOnce() -> T) -> T {
        C::masked(f)
    }

    fn start(&'static self) {
        // A page on a CPU's list would keep its whole piece from going back.
        if CPUS > 1
            && self.elastic().is_none()
            && let Some(lists) = self.page_lists.try_lock()
        {
            let lists: &mut [_; CPUS] = SpinMutexGuard::leak(lists);
            _ = self.frames.allocator().set_cpus(lists);
        }
    }
}

// SAFETY: every number is below `CPUS`, and its lock keeps its closures apart.
unsafe impl<C: Processor, const CPUS: usize> Cpus for PerCpu<C, CPUS> {
    const CACHE_LINE: usize = C::CACHE_LINE;
    const WITHOUT: Extras = C::WITHOUT.union(Extras::NUMA).union(Extras::ACCOUNTING);
    const STOCKS_ON_DEMAND: bool = true;

    fn cpu_count(&self) -> usize {
        CPUS
    }

    #[inline(always)]
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T {
        C::masked(
            #[inline(always)]
            || {
                let cpu = wrap::<CPUS>(C::number());
                let _turn = self.act_as(cpu);
                f(cpu)
            },
        )
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn on_cpu(&self, cpu: usize, f: &mut (dyn FnMut() + Send)) {
        C::masked(|| {
            let _turn = self.act_as(cpu);
            f();
        });
    }

    /// The caller is in the middle of its work.
    #[inline(always)]
    fn relax() {
        no_unwind(C::relax);
    }
}

/// The remainder, with no division unless the number is out of range.
#[inline(always)]
fn wrap<const CPUS: usize>(number: usize) -> usize {
    if !CPUS.is_power_of_two() && number < CPUS {
        return number;
    }
    number % CPUS
}

// SAFETY: the pages are those of `Frames`.
unsafe impl<C: Processor, const CPUS: usize> Pages for PerCpu<C, CPUS> {
    const PAGE_SIZE: usize = C::PAGE_SIZE;

    #[inline]
    fn alloc_pages(&self, order: u8, request: PageRequest) -> Option<NonNull<u8>> {
        self.frames.take(order, Self::list_of(request.cpu))
    }

    #[inline]
    unsafe fn free_pages(&self, block: NonNull<u8>, _: u8, cpu: usize) {
        // SAFETY: the block came from `frames`, so it is in a region, and it is not in use.
        let freed = unsafe { self.frames.allocator().free(self.frames.page(block.addr().get()), Self::list_of(cpu)) };
        debug_assert_eq!(freed, Ok(()));
    }

    fn contains(&self, address: usize) -> bool {
        self.elastic().map_or_else(|| self.frames.contains(address), |elastic| elastic.has_page(address))
    }

    #[inline(always)]
    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor> {
        // SAFETY: `contains` is true of the address, and has its answer from `frames`.
        unsafe { self.frames.descriptor(address) }
    }

    /// A source does not say how much it has, so it is taken to have plenty.
    fn node_pages(&self, _: usize) -> usize {
        if self.elastic().is_some() { usize::MAX / Self::PAGE_SIZE } else { self.frames.allocator().node_frames(0) }
    }

    fn unused_pages(&self) -> Option<usize> {
        Some(self.frames.allocator().free_frames() + self.frames.pieces.idle_pages())
    }

    fn drain_cpu(&self, cpu: usize) {
        self.frames.drain_cpu(cpu);
    }

    fn alloc_exact(&self, layout: Layout, request: PageRequest) -> Option<NonNull<u8>> {
        self.frames.alloc_exact(layout, request)
    }

    fn search_for_run(&self, layout: Layout, request: PageRequest) -> Result<NonNull<u8>, usize> {
        self.frames.search_for_run(layout, request)
    }

    unsafe fn resize_exact(&self, run: NonNull<u8>, size: usize, new_size: usize, request: PageRequest) -> bool {
        // SAFETY: the run came from `frames`, and has this size.
        unsafe { self.frames.resize_exact(run, size, new_size, request) }
    }

    unsafe fn free_exact(&self, run: NonNull<u8>, size: usize) {
        // SAFETY: the run came from `frames`, and has this size.
        unsafe { self.frames.free_exact(run, size) }
    }

    #[inline(always)]
    #[expect(private_interfaces, reason = "as in the trait")]
    fn elastic(&self) -> Option<&dyn Elastic> {
        self.frames.elastic()
    }
}
