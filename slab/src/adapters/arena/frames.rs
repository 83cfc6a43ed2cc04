//! An arena's pages: a buddy allocator, and the way from an address to its descriptor.
//!
//! The descriptors of a stretch of memory lie side by side, so arithmetic finds one once its stretch is known.
//! An arena has stretches of one kind only:
//!
//! | Kind | Comes | Is found by |
//! |---|---|---|
//! | [Ranges](super::ranges) | For good, from `new` and `add` | One comparison for the first, and buddy's index for the rest |
//! | [Pieces](super::pieces) | For a while, from the source of `over` | A [page table](super::table), alike for all |

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;

use flagstone_buddy::{Buddy, Page, Relax, Request};
use spin::mutex::SpinMutex;

use super::Shell;
use super::pieces::Pieces;
use crate::adapters::buddy::{BuddyPages, memory};
use crate::api::elastic::Elastic;
use crate::api::platform::Platform;
use crate::raw::cell::PlainAccess;
use crate::raw::memory::at;

/// Waits as the platform `P` does.
pub(super) struct RelaxLike<P>(PhantomData<fn() -> P>);

impl<P: Platform> Relax for RelaxLike<P> {
    #[inline(always)]
    fn relax() {
        P::relax();
    }
}

impl<P: Platform> spin::RelaxStrategy for RelaxLike<P> {
    fn relax() {
        P::relax();
    }
}

/// A lock that is taken with interrupts masked.
pub(super) type Mutex<T, P> = SpinMutex<T, RelaxLike<P>>;

/// The pages of the platform `P`. It is private, because whoever can reach a `Buddy` can release
/// any frame to it.
pub(crate) struct Frames<P: 'static> {
    buddy: Buddy<RelaxLike<P>>,
    /// The address of frame 0. It changes only while the arena has no memory.
    pub(super) base: AtomicUsize,
    /// Invariant: it is written only while the allocator has no region, and so no address has a
    /// descriptor to look for. Adding the first region releases it, and finding that acquires it.
    pub(super) first: UnsafeCell<Stretch>,
    pub(super) pieces: Pieces<P>,
    /// Held while a range or a piece comes or goes. It is taken before any lock of buddy's.
    changing: Mutex<(), P>,
}

// SAFETY: by its invariant `first` is not written while it is read, and the other fields are `Sync`.
unsafe impl<P> Sync for Frames<P> {}

/// Consecutive pages.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) start: usize,
    pub(super) bytes: usize,
}

impl Stretch {
    /// The descriptor of the page around an address.
    ///
    /// # Safety
    /// The address is in the stretch, whose descriptors start at `descriptors`.
    #[inline(always)]
    pub(super) unsafe fn page<P: Platform>(self, descriptors: usize, address: usize) -> &'static Page {
        // SAFETY: there is one for each page.
        unsafe { &*at::<Page>(descriptors).add(address.wrapping_sub(self.start) / P::PAGE_SIZE) }
    }
}

impl<P: Shell> Frames<P> {
    pub(super) const fn new() -> Self {
        Self {
            buddy: Buddy::ungrouped(),
            base: AtomicUsize::new(0),
            first: UnsafeCell::new(Stretch { start: 0, bytes: 0 }),
            pieces: Pieces::new(),
            changing: Mutex::new(()),
        }
    }

    pub(super) fn allocator(&self) -> &Buddy<RelaxLike<P>> {
        &self.buddy
    }

    #[inline(always)]
    pub(super) fn elastic(&self) -> Option<&dyn Elastic> {
        self.pieces.elastic.get().copied()
    }

    /// Runs `f` with interrupts masked, while no other CPU changes which memory the arena has.
    pub(super) fn change<T>(&self, f: impl FnOnce() -> T) -> T {
        P::without_interrupts(|| {
            let _changing = self.changing.lock();
            f()
        })
    }

    /// Takes a block, through a CPU's list of pages if there is one. An arena has one zone of one
    /// node, and no reserve. Interrupts are masked.
    #[inline(always)]
    pub(super) fn take(&self, order: u8, list: Option<usize>) -> Option<NonNull<u8>> {
        let request = if let Some(cpu) = list { Request::new().cpu(cpu) } else { Request::new() };
        memory(self, self.buddy.alloc(order, request).ok()?)
    }

    /// The descriptor for any address, if that is in the first range, which its descriptors start.
    ///
    /// # Safety
    /// The arena has memory.
    #[inline(always)]
    pub(super) unsafe fn page_in_first_range(&self, address: usize) -> Option<&'static Page> {
        // SAFETY: once there is memory, by its invariant `first` is written no more.
        unsafe {
            let first = *self.first.get();
            (address.wrapping_sub(first.start) < first.bytes).then(|| first.page::<P>(first.start, address))
        }
    }

    /// # Safety
    /// As for [`BuddyPages::page`].
    #[inline(never)]
    unsafe fn page_elsewhere(&self, address: usize) -> &'static Page {
        // SAFETY: the address is in a piece that stays, or else in a region.
        unsafe {
            let in_range = || self.buddy.page(address.wrapping_sub(self.base()) / P::PAGE_SIZE);
            self.pieces.page(address).or_else(in_range).unwrap_unchecked()
        }
    }
}

// SAFETY: ranges and pieces number their frames from `base`, and nobody else can reach the allocator.
unsafe impl<P: Shell> BuddyPages for Frames<P> {
    const FRAME_SIZE: usize = P::PAGE_SIZE;

    #[inline(always)]
    fn buddy(&self) -> &Buddy<impl Relax> {
        &self.buddy
    }

    #[inline(always)]
    fn base(&self) -> usize {
        // Buddy has frame numbers for all the addresses of a 32-bit machine.
        if usize::BITS > 32 { self.base.get() } else { 0 }
    }

    #[inline]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the address is in the arena's memory.
        unsafe { self.page_in_first_range(address).unwrap_or_else(|| self.page_elsewhere(address)) }
    }
}

/// The start of the 2^`bits` bytes around an address.
pub(super) fn window(address: usize, bits: u32) -> usize {
    (address as u64 >> bits << bits) as usize
}
