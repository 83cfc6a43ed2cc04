//! [`Pages`] for anything that has a [`Buddy`] and a linear map of its frames.

use core::alloc::Layout;
use core::ops::Range;
use core::ptr::NonNull;

use flagstone_buddy::{Buddy, Error, MigrateType, Page, Priority, Relax, Request, State, Zone};

use crate::api::platform::{PageDescriptor, PageRequest, Pages, Reserve, search_to_the_end};
use crate::raw::memory::at;

/// A platform whose pages come from a [`Buddy`]. Implementing this implements [`Pages`].
///
/// # Safety
/// [`base`](Self::base) is a multiple of `FRAME_SIZE << MAX_ORDER`: 4 MiB with 4 KiB frames.
/// Each frame that has been released to the allocator can be read and written at
/// [`base`](Self::base) + frame × `FRAME_SIZE`. Others who take frames from it
/// leave the first 40 bytes of the descriptors' payloads alone, and mask interrupts while they
/// call it. [`Heap::platform`](crate::Heap::platform) lends the allocator to anybody who has the
/// heap, and they must keep to this too.
pub unsafe trait BuddyPages: Sync + 'static {
    /// The size of a frame.
    const FRAME_SIZE: usize = 4096;

    /// The allocator.
    fn buddy(&self) -> &Buddy<impl Relax>;

    /// The address at which frame 0 would be mapped.
    fn base(&self) -> usize;

    /// The descriptor of the frame around an address. By default it is looked for region by
    /// region; with one array of descriptors, arithmetic is quicker.
    ///
    /// # Safety
    /// The frame is in one of the allocator's regions.
    #[inline(always)]
    unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: buddy has a descriptor for each frame of its regions, and this frame is in one.
        unsafe { self.buddy().page(frame(self, address)).unwrap_unchecked() }
    }

    /// Is shown the addresses of the pages that a heap has just been given, with interrupts masked. With
    /// [`before_free`](Self::before_free), it lets a kernel poison its free pages.
    ///
    /// # Safety
    /// Nobody else uses the pages until this returns.
    #[doc(alias = "kernel_unpoison_pages")]
    #[inline(always)]
    unsafe fn after_alloc(&self, _pages: Range<usize>) {}

    /// Is shown those that it is about to free.
    ///
    /// # Safety
    /// Nobody else uses the pages until this returns, and nothing in them is needed.
    #[doc(alias = "kernel_poison_pages")]
    #[inline(always)]
    unsafe fn before_free(&self, _pages: Range<usize>) {}

    /// As [`Pages::node_count`].
    fn node_count(&self) -> usize {
        1
    }

    /// As [`Pages::distance`].
    fn distance(&self, from: usize, to: usize) -> usize {
        usize::from(from != to)
    }

    /// As [`Pages::has_dma_zone`].
    fn has_dma_zone(&self) -> bool {
        false
    }
}

#[inline(always)]
fn frame<T: BuddyPages + ?Sized>(platform: &T, address: usize) -> usize {
    address.wrapping_sub(platform.base()) / T::FRAME_SIZE
}

#[inline(always)]
pub(super) fn memory<T: BuddyPages>(platform: &T, page: &Page) -> Option<NonNull<u8>> {
    NonNull::new(at(platform.base().wrapping_add(page.frame() * T::FRAME_SIZE)))
}

#[inline(always)]
fn span(first: NonNull<u8>, bytes: usize) -> Range<usize> {
    first.addr().get()..first.addr().get().saturating_add(bytes)
}

#[inline(always)]
fn translate(PageRequest { cpu, node, dma, reclaimable, reserve }: PageRequest) -> Request {
    let zone = if dma { Zone::Dma } else { Zone::Normal };
    let priority = match reserve {
        Reserve::None => Priority::Ordinary,
        Reserve::Most => Priority::Atomic,
        Reserve::All => Priority::Emergency,
    };
    let migrate_type = if reclaimable { MigrateType::Reclaimable } else { MigrateType::Unmovable };
    Request::new().node(node).zone(zone).priority(priority).migrate_type(migrate_type).cpu(cpu)
}

// SAFETY: buddy's blocks are exclusive and aligned by frame number, which `base` preserves. Its
// payloads are the descriptors that `Pages` asks for.
unsafe impl<T: BuddyPages> Pages for T {
    const PAGE_SIZE: usize = T::FRAME_SIZE;

    #[inline(always)]
    fn alloc_pages(&self, order: u8, request: PageRequest) -> Option<NonNull<u8>> {
        let block = memory(self, self.buddy().alloc(order, translate(request)).ok()?);
        // SAFETY: the block has just been allocated.
        block.inspect(|&block| unsafe { self.after_alloc(span(block, T::FRAME_SIZE << order)) })
    }

    #[inline(always)]
    unsafe fn free_pages(&self, block: NonNull<u8>, order: u8, cpu: usize) {
        // SAFETY: the block has that order, and is given up.
        unsafe { self.before_free(span(block, T::FRAME_SIZE << order)) };
        // SAFETY: `alloc_pages` had the block from one of buddy's regions, and it is not in use.
        let freed = unsafe { self.buddy().free(self.page(block.addr().get()), Some(cpu)) };
        debug_assert_eq!(freed, Ok(()));
    }

    fn contains(&self, address: usize) -> bool {
        self.buddy().page(frame(self, address)).is_some_and(|page| page.state() != State::Reserved)
    }

    #[inline(always)]
    unsafe fn descriptor(&self, address: usize) -> NonNull<PageDescriptor> {
        // SAFETY: `contains` is true of the address, so its frame is in one of buddy's regions.
        unsafe { self.page(address) }.payload().cast()
    }

    fn node_pages(&self, node: usize) -> usize {
        self.buddy().node_frames(node)
    }

    fn unused_pages(&self) -> Option<usize> {
        Some(self.buddy().free_frames())
    }

    fn drain_cpu(&self, cpu: usize) {
        self.buddy().drain_cpu(cpu);
    }

    fn node_count(&self) -> usize {
        BuddyPages::node_count(self)
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        BuddyPages::distance(self, from, to)
    }

    fn has_dma_zone(&self) -> bool {
        BuddyPages::has_dma_zone(self)
    }

    fn alloc_exact(&self, layout: Layout, request: PageRequest) -> Option<NonNull<u8>> {
        search_to_the_end(|| self.search_for_run(layout, request))
    }

    fn search_for_run(&self, layout: Layout, request: PageRequest) -> Result<NonNull<u8>, usize> {
        // Buddy aligns frame numbers, which is of no use beyond the alignment of the map itself.
        if !self.base().is_multiple_of(layout.align()) {
            return Err(0);
        }
        let frames = layout.size() / T::FRAME_SIZE;
        let align = layout.align().div_ceil(T::FRAME_SIZE);
        let run = match self.buddy().alloc_exact(frames, align, translate(request)) {
            Err(Error::SearchUnfinished(more)) => return Err(more),
            found => found.ok().and_then(|first| memory(self, first)),
        };
        // SAFETY: the run has just been allocated.
        run.inspect(|&run| unsafe { self.after_alloc(span(run, layout.size())) }).ok_or(0)
    }

    unsafe fn resize_exact(&self, run: NonNull<u8>, size: usize, new_size: usize, request: PageRequest) -> bool {
        let [frames, new_frames] = [size, new_size].map(|bytes| bytes / T::FRAME_SIZE);
        // SAFETY: the run is an exact one of buddy's with so many frames, and its tail is given up.
        unsafe {
            let (end, new_end) = (span(run, size).end, span(run, new_size).end);
            self.before_free(new_end.min(end)..end);
            let resized =
                self.buddy().resize_exact(self.page(run.addr().get()), frames, new_frames, translate(request));
            resized.inspect(|_| self.after_alloc(end..new_end.max(end))).is_ok()
        }
    }

    unsafe fn free_exact(&self, run: NonNull<u8>, size: usize) {
        // SAFETY: the run has that size, and is given up.
        unsafe { self.before_free(span(run, size)) };
        // SAFETY: the run is an exact one of buddy's with so many frames, and is given up.
        let freed = unsafe { self.buddy().free_exact(self.page(run.addr().get()), size / T::FRAME_SIZE) };
        debug_assert_eq!(freed, Ok(()));
    }
}
