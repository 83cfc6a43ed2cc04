//! An arena's pages: a buddy allocator whose descriptors lie in the memory that they describe.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;
use core::slice;
use core::sync::atomic::AtomicUsize;

use flagstone_buddy::{Buddy, Page, Region, Relax, Request, Zone};
use spin::mutex::{SpinMutex, SpinMutexGuard};

use super::donate::{Donated, Supplier};
use crate::adapters::buddy::{BuddyPages, memory};
use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;

/// Frame numbers count from the start of the 2⁵¹ bytes around the arena's memory.
const WINDOW: u64 = 1 << 51;

/// The lock that is held while memory is added.
type Adding<'a> = SpinMutexGuard<'a, Option<Supplier>>;

/// Waits as the platform `P` does.
pub(super) struct RelaxLike<P>(PhantomData<fn() -> P>);

impl<P: Platform> Relax for RelaxLike<P> {
    #[inline(always)]
    fn relax() {
        P::relax();
    }
}

/// The pages of the platform `P`. It is private, because whoever can reach a `Buddy` can release
/// any frame to it. All its methods are called with interrupts masked.
pub(crate) struct Frames<P: 'static> {
    buddy: Buddy<RelaxLike<P>>,
    base: AtomicUsize,
    /// Invariant: it is written only while the allocator has no region, and so no address has a
    /// descriptor to look for. Adding the first region releases it, and finding that acquires it.
    first: UnsafeCell<FirstRange>,
    /// Held while memory is added.
    supplier: SpinMutex<Option<Supplier>>,
}

// SAFETY: by its invariant `first` is not written while it is read, and the other fields are `Sync`.
unsafe impl<P> Sync for Frames<P> {}

/// The memory that came first, in which arithmetic finds a descriptor. The descriptors start it.
struct FirstRange {
    start: usize,
    bytes: usize,
}

impl<P: Platform> Frames<P> {
    pub(super) const fn new() -> Self {
        let first = UnsafeCell::new(FirstRange { start: 0, bytes: 0 });
        Self { buddy: Buddy::new(), base: AtomicUsize::new(0), first, supplier: SpinMutex::new(None) }
    }

    pub(super) fn allocator(&self) -> &Buddy<RelaxLike<P>> {
        &self.buddy
    }

    pub(super) fn set_supplier(&self, supplier: Option<Supplier>) {
        *self.lock() = supplier;
    }

    fn lock(&self) -> Adding<'_> {
        loop {
            match self.supplier.try_lock() {
                Some(guard) => return guard,
                None => P::relax(),
            }
        }
    }

    pub(super) fn add(&self, memory: Donated) -> Option<()> {
        self.add_region(memory, &self.lock())
    }

    fn add_region(&self, memory: Donated, _: &Adding) -> Option<()> {
        let memory = memory.bytes();
        let address = memory.cast::<u8>().expose_provenance();
        let start = address.checked_next_multiple_of(P::PAGE_SIZE)?;
        let end = address.checked_add(memory.len())?;
        let window = |address: usize| (address as u64 / WINDOW * WINDOW) as usize;
        let is_first = self.buddy.total_frames() == 0;
        let base = if is_first { window(start) } else { self.base.get() };
        // The region and its descriptors take its first pages, which stay reserved.
        let pages = end.checked_sub(start)? / P::PAGE_SIZE;
        let region = start + pages * size_of::<Page>();
        let kept = (region + size_of::<Region>() - start).div_ceil(P::PAGE_SIZE);
        let first = start.checked_sub(base).filter(|_| pages > kept && window(end) == base)? / P::PAGE_SIZE;
        if (first..first + pages).any(|frame| self.buddy.page(frame).is_some()) {
            return None;
        }
        self.base.set(base);
        // SAFETY: `Donated` memory is ours, and the two lie side by side in it, each aligned. Every region
        // has frames, so without frames there is no region, and the lock keeps other writers away.
        let (descriptors, region) = unsafe {
            if is_first {
                self.first.get().write(FirstRange { start, bytes: pages * P::PAGE_SIZE });
            }
            (slice::from_raw_parts_mut(at(start), pages), &mut *at::<MaybeUninit<Region>>(region))
        };
        self.buddy.add(region.write(Region::new(first, descriptors, 0, Zone::Normal).ok()?)).ok()?;
        self.buddy.release(first + kept..first + pages).ok()
    }

    /// Takes a block, through a CPU's list of pages if there is one. An arena has one zone of one
    /// node, and no reserve.
    #[inline(always)]
    pub(super) fn take(&self, order: u8, list: Option<usize>) -> Option<NonNull<u8>> {
        let request = if let Some(cpu) = list { Request::new().cpu(cpu) } else { Request::new() };
        memory(self, self.buddy.alloc(order, request).ok()?)
    }

    /// Whether arithmetic finds the descriptor for an address.
    ///
    /// # Safety
    /// The allocator has a region.
    #[inline(always)]
    pub(super) unsafe fn is_in_first_range(&self, address: usize) -> bool {
        // SAFETY: with a region, by its invariant `first` is written no more.
        let FirstRange { start, bytes } = unsafe { &*self.first.get() };
        address.wrapping_sub(*start) < *bytes
    }

    #[cold]
    #[inline(never)]
    fn later_page(&self, address: usize) -> Option<&'static Page> {
        self.buddy.page(address.wrapping_sub(self.base()) / P::PAGE_SIZE)
    }

    /// Tries to `take` a block, and turns to the supplier if there is none.
    #[inline(always)]
    pub(super) fn take_or_grow(
        &self,
        size: usize,
        align: usize,
        take: impl Fn() -> Option<NonNull<u8>>,
    ) -> Option<NonNull<u8>> {
        take().or_else(|| self.grow(size, align, &take))
    }

    #[cold]
    #[inline(never)]
    fn grow(&self, size: usize, align: usize, take: &dyn Fn() -> Option<NonNull<u8>>) -> Option<NonNull<u8>> {
        let adding = self.lock();
        let supplier = (*adding)?;
        // Wherever so many bytes lie, they have room for their descriptors and then the block.
        let usable = size.checked_add(align)?.checked_add(3 * P::PAGE_SIZE)?;
        let wanted = usable.checked_add(usable / (P::PAGE_SIZE / size_of::<Page>() - 1))?;
        let wanted = wanted.checked_next_multiple_of(P::PAGE_SIZE)?;
        // Other CPUs may add memory before we have the lock, and may take what we add.
        let mut may_ask = true;
        loop {
            let block = take();
            if block.is_some() || !may_ask {
                return block;
            }
            let memory = supplier.ask(wanted)?;
            may_ask = memory.bytes().len() >= wanted;
            self.add_region(memory, &adding)?;
        }
    }
}

// SAFETY: `add_region` numbers frames from `base`, and nobody else can reach the allocator.
unsafe impl<P: Platform> BuddyPages for Frames<P> {
    const FRAME_SIZE: usize = P::PAGE_SIZE;

    #[inline(always)]
    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.buddy
    }

    #[inline(always)]
    fn base(&self) -> usize {
        // A 32-bit machine has only one window.
        if usize::BITS > WINDOW.ilog2() { self.base.get() } else { 0 }
    }

    #[inline]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the address is in a region, so by its invariant `first` is written no more. In that
        // range, `add_region` put a descriptor for each page at the start.
        unsafe {
            if !self.is_in_first_range(address) {
                return self.later_page(address).unwrap_unchecked();
            }
            let start = (*self.first.get()).start;
            &*at::<Page>(start).add(address.wrapping_sub(start) / P::PAGE_SIZE)
        }
    }
}
