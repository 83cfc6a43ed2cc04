//! What a heap needs from the kernel around it.

use core::alloc::Layout;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;

use super::elastic::Elastic;
use super::flags::Extras;
use super::group::Group;

/// The order of the largest block that a heap asks for with [`Pages::alloc_pages`].
pub const MAX_ORDER: u8 = 10;

/// How many NUMA nodes there can be. A later version may allow more.
pub const MAX_NODES: usize = 8;

/// The 56 bytes that a heap keeps beside each page. A new one is all zeros.
#[derive(Default)]
#[repr(C)]
pub struct PageDescriptor([AtomicUsize; 56 / size_of::<usize>()]);

impl PageDescriptor {
    /// The descriptor of a page that no heap has had.
    pub const fn new() -> Self {
        Self([const { AtomicUsize::new(0) }; _])
    }
}

/// The machine's CPUs, numbered from 0.
///
/// The heap never calls [`masked`](Self::masked) or [`on_cpu`](Self::on_cpu) from inside either. If
/// one of those panics, the call that it was part of may leak memory, but the heap stays sound.
///
/// # Safety
/// Two closures that were given, or run for, the same CPU number never overlap, and each sees the
/// writes of the one before. Every CPU number is below [`cpu_count`](Self::cpu_count), which never
/// changes, and neither does a CPU's node. No other method unwinds.
pub unsafe trait Cpus: Sync + 'static {
    /// The size of a cache line: a power of two from 16 to 256.
    const CACHE_LINE: usize = 64;

    /// What the heap is built without, to make it smaller.
    const WITHOUT: Extras = Extras::empty();

    /// Whether a CPU gets the memory for its stock in a cache only when it first uses that cache.
    /// Otherwise SLAB gives every CPU its array at once, and `Sheaves` its main sheaf, as Linux does.
    const STOCKS_ON_DEMAND: bool = false;

    /// How many CPUs there can be, those not yet started included.
    fn cpu_count(&self) -> usize;

    /// Runs `f` with interrupts and preemption off, and gives it the CPU's number. They may be
    /// off already, so put them back as they were.
    fn masked<T>(&self, f: impl FnOnce(usize) -> T) -> T;

    /// Whether the caller may call [`on_cpu`](Self::on_cpu). If that sends an interrupt, this is
    /// false in a handler and with interrupts masked. If it takes a lock, this can always be true.
    fn may_wait(&self) -> bool;

    /// Runs `f` for `cpu`, which may be the caller's, with interrupts masked. It is called only when
    /// [`may_wait`](Self::may_wait) is true. There are two ways:
    ///
    /// - Give each CPU a lock that [`masked`](Self::masked) takes, and run `f` here under that CPU's.
    ///   This suits a kernel that runs with interrupts masked.
    /// - Interrupt that CPU, and wait while it runs `f`. For a CPU that is not running, run it here,
    ///   under a lock that its start takes too. This spares `masked` the lock.
    #[doc(alias = "smp_call_function_single")]
    fn on_cpu(&self, cpu: usize, f: &mut (dyn FnMut() + Send));

    /// The NUMA node of a CPU.
    fn node_of(&self, _cpu: usize) -> usize {
        0
    }

    /// The group that pays for the caller's accounted allocations.
    fn current_group(&self) -> Option<&'static Group> {
        None
    }

    /// What a CPU does while it waits for a lock.
    fn relax() {
        core::hint::spin_loop();
    }
}

/// Where pages must come from.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct PageRequest {
    /// The calling CPU.
    pub cpu: usize,
    /// The only node that will do. The heap asks again for the next nearest.
    pub node: usize,
    /// Whether only the DMA zone will do.
    pub dma: bool,
    /// Whether the pages are for a cache with [`RECLAIM_ACCOUNT`](crate::CacheFlags::RECLAIM_ACCOUNT). Such pages
    /// tend to come back together, so it pays to keep them apart from the rest. It is only a hint.
    #[doc(alias = "__GFP_RECLAIMABLE")]
    pub reclaimable: bool,
    /// How much of the reserve may be used.
    pub reserve: Reserve,
}

/// How far a request may go into the pages that are kept for those who cannot wait.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reserve {
    /// It leaves them alone.
    #[default]
    None,
    /// It is [`ATOMIC`](crate::AllocFlags::ATOMIC), and leaves a part to those who free memory. Linux leaves 3/8.
    Most,
    /// It is [`MEMALLOC`](crate::AllocFlags::MEMALLOC), and may take the last page.
    All,
}

/// The machine's page allocator. Allocation and freeing are called with interrupts masked.
///
/// # Safety
/// A block is the heap's alone until it is freed, and its address is a multiple of its size. Each
/// page has a descriptor of its own that never moves. A descriptor's first 40 bytes start as
/// zeros and are written only by heaps; the rest is the heap's while it holds the page. No method
/// unwinds.
pub unsafe trait Pages: Sync + 'static {
    /// The size of a page: a power of two from 4 KiB to 64 KiB.
    const PAGE_SIZE: usize = 4096;

    /// Allocates 2^`order` pages.
    fn alloc_pages(&self, order: u8, request: PageRequest) -> Option<NonNull<u8>>;

    /// Frees a block, on `cpu`.
    ///
    /// # Safety
    /// The block came from [`alloc_pages`](Self::alloc_pages) with this order, and is not in use.
    unsafe fn free_pages(&self, block: NonNull<u8>, order: u8, cpu: usize);

    /// Whether `address` is in a readable page that this allocator manages, be it free or in use.
    #[doc(alias = "virt_addr_valid")]
    fn contains(&self, address: usize) -> bool;

    /// The descriptor of the page around `address`. Every `kfree` calls this, so make it quick.
    ///
    /// # Safety
    /// [`contains`](Self::contains) is true of `address`.
    #[doc(alias = "virt_to_page")]
    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor>;

    /// How many pages a node has, free or not. The heap asks when it starts, and again before it
    /// reclaims, which it does not do for a request that is larger than all of them.
    fn node_pages(&self, node: usize) -> usize;

    /// How many pages are free on all nodes, if that is known. Only [`Heap::usage`](crate::Heap::usage) asks.
    fn unused_pages(&self) -> Option<usize> {
        None
    }

    /// Takes back the free pages that are kept for a CPU which has [gone offline](crate::Heap::take_offline).
    fn drain_cpu(&self, _cpu: usize) {}

    /// How many nodes there are, those without memory included: at most [`MAX_NODES`].
    fn node_count(&self) -> usize {
        1
    }

    /// How far one node is from another, in any unit.
    fn distance(&self, from: usize, to: usize) -> usize {
        usize::from(from != to)
    }

    /// Whether requests for DMA memory can be served at all.
    fn has_dma_zone(&self) -> bool {
        false
    }

    /// Allocates a *run*: any whole number of pages, whose address need only have the layout's
    /// alignment. Without runs no block is larger than [`MAX_ORDER`] allows, and
    /// [`Tuned`](crate::Tuned) rounds large blocks up to a power of two as the others do.
    #[doc(alias = "alloc_pages_exact")]
    fn alloc_exact(&self, _layout: Layout, _request: PageRequest) -> Option<NonNull<u8>> {
        None
    }

    /// One step of [`alloc_exact`](Self::alloc_exact), for an allocator that cannot look at all its gaps in a bounded
    /// time. The error is how many more steps could still find a run. The heap lets interrupts in between them.
    fn search_for_run(&self, layout: Layout, request: PageRequest) -> Result<NonNull<u8>, usize> {
        self.alloc_exact(layout, request).ok_or(0)
    }

    /// Gives a run another whole number of pages where it is, and returns whether it could.
    /// Shrinking always can. A run outside the DMA zone must not grow for a request that asks for that.
    ///
    /// # Safety
    /// The run came from [`alloc_exact`](Self::alloc_exact), and has `size` bytes by now. Those that
    /// it loses are not in use.
    unsafe fn resize_exact(&self, _run: NonNull<u8>, _size: usize, _new_size: usize, _request: PageRequest) -> bool {
        false
    }

    /// Frees a run.
    ///
    /// # Safety
    /// The run came from [`alloc_exact`](Self::alloc_exact), has `size` bytes by now, and is not in use.
    unsafe fn free_exact(&self, _run: NonNull<u8>, _size: usize) {}

    /// Only an arena over a source has this.
    #[doc(hidden)]
    #[expect(private_interfaces, reason = "that keeps others from calling or implementing it")]
    #[inline(always)]
    fn elastic(&self) -> Option<&dyn Elastic> {
        None
    }
}

/// Takes as many [steps](Pages::search_for_run) as the first one says could find a run.
pub(crate) fn search_to_the_end(step: impl Fn() -> Result<NonNull<u8>, usize>) -> Option<NonNull<u8>> {
    let mut steps_left = None;
    loop {
        match step() {
            Ok(run) => return Some(run),
            Err(more) => steps_left = Some(steps_left.unwrap_or(more).checked_sub(1)?),
        }
    }
}

/// Anything that is both [`Cpus`] and [`Pages`].
pub trait Platform: Cpus + Pages {}

impl<T: Cpus + Pages> Platform for T {}

/// Whether the heaps of a platform have an extra. What a false answer guards is not linked.
#[inline]
pub(crate) const fn keeps<P: Cpus>(extra: Extras) -> bool {
    !P::WITHOUT.contains(extra)
}

/// Whether an allocation or a free can come upon a bug, and so needs the code that reports one.
#[inline]
pub(crate) const fn finds_bugs<P: Cpus>() -> bool {
    keeps::<P>(Extras::DEBUGGING) || keeps::<P>(Extras::HARDENING)
}
