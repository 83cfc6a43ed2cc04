//! Blocks too large for any class, which are whole pages with no slab around them.
//!
//! The first page's descriptor has no cache, and keeps the block's address in `s_mem`, its size
//! in `order` and `active`, whether it is a run in `reserve`, its group in `charges`, and its call
//! site in `tag` and `freelist`.

use core::alloc::Layout;
use core::sync::atomic::Ordering::Relaxed;

use crate::address::{at, pointer};
use crate::alloc::Request;
use crate::cache::hook;
use crate::debug::Origin;
use crate::event::Event;
use crate::page::{Page, Source};
use crate::sync::Relaxed as _;
use crate::{AllocError, AllocFlags, Backend, CacheFlags, Group, Heap, MAX_ORDER, PageRequest, Platform, SlabState};

/// In `active`, the low half counts blocks of the page's order, and the high half is the mark.
const MARK_SHIFT: u32 = 16;

impl<P: Platform, B: Backend> Heap<P, B> {
    const TOP_BLOCK: usize = P::PAGE_SIZE << MAX_ORDER;

    pub(crate) fn large_size(page: &Page) -> usize {
        usize::from(page.active.get() as u16) * page.slab_bytes::<P>()
    }

    /// Who allocated a large block, and under which mark.
    pub(crate) fn large_origin(page: &Page) -> (Option<Origin>, u16) {
        // SAFETY: `alloc_large` packed the two from an origin.
        let origin = unsafe { Origin::unpack(page.tag.get().into(), page.freelist.get()) };
        (origin, (page.active.get() >> MARK_SHIFT) as u16)
    }

    /// Calls `f`, under the lock, on the first page of the large block around an address.
    pub(crate) fn with_large<T>(&self, address: usize, f: impl FnOnce(&'static Page) -> T) -> Option<T> {
        let holds = |page: &&Page| address.wrapping_sub(page.s_mem.get()) < Self::large_size(page);
        self.locked(&self.large, |large| large.iter().find(holds).map(f))
    }

    #[doc(alias = "kmalloc_large")]
    pub(crate) fn alloc_large(&self, request: &Request) -> Result<usize, AllocError> {
        let dma = request.flags.contains(AllocFlags::DMA);
        if self.state() < SlabState::Up {
            return Err(AllocError::NotStarted);
        }
        if dma && !self.platform.has_dma_zone() {
            return Err(AllocError::NotDma);
        }
        let (order, blocks) = match request.size.max(request.align) {
            size if size <= Self::TOP_BLOCK => (size.div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8, 1),
            _ => (MAX_ORDER, request.size.div_ceil(Self::TOP_BLOCK)),
        };
        let size = blocks.checked_mul(P::PAGE_SIZE << order).filter(|_| blocks < 1 << MARK_SHIFT);
        let layout = size.and_then(|size| Layout::from_size_align(size, request.align).ok());
        let layout = layout.ok_or(AllocError::TooLarge)?;
        if self.has(hook::FAIL) {
            self.injector.roll(request)?;
        }
        let group = self.platform.current_group().filter(|_| request.flags.contains(AllocFlags::ACCOUNT));
        group.map_or(Ok(()), |group| group.charge(layout.size()))?;

        let is_run = blocks > 1 || request.align > Self::TOP_BLOCK;
        let node = core::cell::Cell::new(0);
        let take = |source: Source| {
            node.set(source.node);
            if is_run { self.take_run(layout, dma, source) } else { self.take_pages(order, dma, source) }
        };
        let address =
            self.search(request, take).inspect_err(|_| _ = group.map(|group| group.uncharge(layout.size())))?;

        let tracked = self.config().debug.contains(CacheFlags::STORE_USER);
        let (kind, site) = if tracked { request.origin.resolve(self.config().observer).pack() } else { (0, 0) };
        // SAFETY: the pages have just been allocated.
        let page = unsafe { self.page(address) };
        page.s_mem.set(address);
        page.order.set(order);
        page.reserve.set(is_run);
        page.node.set(node.get() as u8);
        page.active.set(blocks as u32 | u32::from(self.marks.current()) << MARK_SHIFT);
        page.charges.set(group.map_or(0, |group| core::ptr::from_ref(group).expose_provenance()));
        page.tag.set(kind as u8);
        page.freelist.set(site);
        self.locked(&self.large, |large| large.push_front(page));
        if request.flags.contains(AllocFlags::ZERO) || self.has(hook::INIT_ON_ALLOC) {
            // SAFETY: the block is ours until we return it.
            unsafe { at::<u8>(address).write_bytes(0, layout.size()) };
        }
        self.trace(Event::Large { pages: layout.size() / P::PAGE_SIZE });
        Ok(address)
    }

    fn take_run(&self, layout: Layout, dma: bool, Source { node, reserve }: Source) -> Option<usize> {
        let run =
            self.masked(|cpu| self.platform.alloc_run(layout, PageRequest { cpu: cpu.id(), node, dma, reserve }))?;
        self.pages.fetch_add(layout.size() / P::PAGE_SIZE, Relaxed);
        Some(run.expose_provenance().get())
    }

    /// # Safety
    /// The page starts a large block of this heap, which the caller gives up.
    pub(crate) unsafe fn free_large(&self, page: &Page) {
        let (address, size, is_run) = (page.s_mem.get(), Self::large_size(page), page.reserve.get());
        self.locked(&self.large, |large| large.remove(page));
        self.trace(Event::Large { pages: size / P::PAGE_SIZE });
        // SAFETY: the caller's promise; `alloc_large` recorded a static group, and how it got the pages.
        unsafe {
            at::<Group>(page.charges.swap(0, Relaxed)).as_ref().inspect(|group| group.uncharge(size));
            if self.has(hook::INIT_ON_FREE) {
                at::<u8>(address).write_bytes(0, size);
            }
            if is_run {
                self.pages.fetch_sub(size / P::PAGE_SIZE, Relaxed);
                self.masked(|_| self.platform.free_run(pointer(address), size));
            } else {
                self.give_pages(address, page.order.get());
            }
        }
    }
}
