//! Page descriptors, and the taking and giving back of a slab's pages.

use core::ptr;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize, Ordering};

use crate::address::pointer;
use crate::event::Event;
use crate::sync::{Link, Relaxed};
use crate::{AllocFlags, Backend, Heap, KmemCache, PageRequest, Platform};

/// The heap's view of a [`PageDescriptor`](crate::PageDescriptor).
///
/// Every page of a slab has `slab_cache`, `order` and `s_mem`; the other fields are used in the first page
/// alone. When the heap does not hold a page, `slab_cache` and `charges` are 0.
#[doc(alias("struct slab", "struct page"))]
#[repr(C)]
pub(crate) struct Page {
    /// The address of the owning [`KmemCache`], which may be of another heap.
    pub(crate) slab_cache: AtomicUsize,
    pub(crate) order: AtomicU8,
    pub(crate) node: AtomicU8,
    /// Whether the slab came out of the reserve, and is kept from ordinary callers.
    #[doc(alias = "pfmemalloc")]
    pub(crate) reserve: AtomicBool,
    /// Which kind of page it is, for SLOB and for large allocations.
    pub(crate) tag: AtomicU8,
    /// SLAB: how many objects have left the slab. SLOB: a bound on the largest free block.
    pub(crate) active: AtomicU32,
    /// The address of the first slot; in a later page, of the slab.
    pub(crate) s_mem: AtomicUsize,
    /// The address of the table of groups that pay for the slots starting in this very page.
    pub(crate) charges: AtomicUsize,
    /// The back end's record of the free slots.
    pub(crate) freelist: crate::sync::StateWord,
    pub(crate) next: Link<Page>,
    pub(crate) prev: Link<Page>,
}

#[cfg(not(loom))]
const _: () = assert!(size_of::<Page>() <= size_of::<crate::PageDescriptor>());

impl PartialEq for Page {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }
}

impl Page {
    #[inline(always)]
    pub(crate) fn node(&self) -> usize {
        self.node.get().into()
    }

    /// The size of the slab that the page is part of.
    #[inline(always)]
    pub(crate) fn slab_bytes<P: Platform>(&self) -> usize {
        P::PAGE_SIZE << self.order.get()
    }

    /// Where the slab that the page heads begins.
    #[inline(always)]
    pub(crate) fn base<P: Platform>(&self) -> usize {
        self.s_mem.get() & self.slab_bytes::<P>().wrapping_neg()
    }
}

/// Where to look for memory in one attempt.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) node: usize,
    pub(crate) reserve: bool,
}

impl<P: Platform, B: Backend> Heap<P, B> {
    /// The descriptor of the page around an address.
    ///
    /// # Safety
    /// The platform contains the address.
    #[inline(always)]
    pub(crate) unsafe fn page(&self, address: usize) -> &'static Page {
        // SAFETY: the caller's promise. Descriptors never move, and every field is atomic.
        unsafe { self.platform.descriptor(address).cast().as_ref() }
    }

    /// The descriptors of the 2^`order` pages from `base` on.
    ///
    /// # Safety
    /// The platform contains them all.
    #[inline(always)]
    unsafe fn block_pages(&self, base: usize, order: u8) -> impl Iterator<Item = &'static Page> {
        let first = base / P::PAGE_SIZE;
        // SAFETY: the caller's promise, by which no address overflows. Knowing that, the compiler
        // can step through an array of descriptors.
        (first..first + (1 << order)).map(|frame| unsafe { self.page(frame.unchecked_mul(P::PAGE_SIZE)) })
    }

    /// The descriptor of the page around any address, if it has one.
    pub(crate) fn try_page(&self, address: usize) -> Option<&'static Page> {
        // SAFETY: the platform contains the address.
        self.platform.contains(address).then(|| unsafe { self.page(address) })
    }

    /// The descriptor of the first page of the slab around an address, and an address in that page.
    ///
    /// # Safety
    /// The address is in a slab.
    #[doc(alias = "virt_to_slab")]
    #[inline(always)]
    pub(crate) unsafe fn slab_of(&self, address: usize) -> (&'static Page, usize) {
        // SAFETY: the caller's promise. If the first slot is not in the first page, no address of
        // that page is an object's.
        unsafe {
            let start = self.page(address).s_mem.get();
            (self.page(start), start)
        }
    }

    /// Takes 2^`order` pages from the platform, and returns their address.
    #[inline(always)]
    pub(crate) fn take_pages(&self, order: u8, dma: bool, source: Source) -> Option<usize> {
        let Source { node, reserve } = source;
        let block = self.masked(
            #[inline(always)]
            |cpu| self.platform.alloc_pages(order, PageRequest { cpu: cpu.id(), node, dma, reserve }),
        )?;
        debug_assert!(block.addr().get().is_multiple_of(P::PAGE_SIZE << order), "a block must be aligned to its size");
        self.pages.fetch_add(1 << order, Ordering::Relaxed);
        Some(block.expose_provenance().get())
    }

    /// # Safety
    /// The block came from [`take_pages`](Self::take_pages) with this order, and is not in use.
    #[inline(always)]
    pub(crate) unsafe fn give_pages(&self, base: usize, order: u8) {
        self.pages.fetch_sub(1 << order, Ordering::Relaxed);
        // SAFETY: the caller's promise.
        self.masked(
            #[inline(always)]
            |cpu| unsafe { self.platform.free_pages(pointer(base), order, cpu.id()) },
        );
    }
}

impl<P: Platform, B: Backend> KmemCache<P, B> {
    /// Takes pages for a slab and marks them as this cache's. Returns the first, and its address.
    #[doc(alias("kmem_getpages", "alloc_slab_page"))]
    #[inline(always)]
    pub(crate) fn new_slab(&self, order: u8, source: Source) -> Option<(&'static Page, usize)> {
        let Some(base) = self.heap.take_pages(order, self.allocflags.contains(AllocFlags::DMA), source) else {
            self.note(Event::NoPages { order, node: source.node });
            return None;
        };
        // SAFETY: the pages have just been allocated.
        for page in unsafe { self.heap.block_pages(base, order) } {
            page.order.set(order);
            page.s_mem.set(base);
            page.slab_cache.set(self.address());
        }
        // SAFETY: likewise.
        let slab = unsafe { self.heap.page(base) };
        slab.node.set(source.node as u8);
        slab.reserve.set(source.reserve);
        Some((slab, base))
    }

    /// Gives a slab's pages back.
    ///
    /// # Safety
    /// The slab came from [`new_slab`](Self::new_slab), is on no list, and is not in use.
    #[doc(alias = "kmem_freepages")]
    #[inline(always)]
    pub(crate) unsafe fn free_slab(&self, slab: &Page) {
        let (base, order) = (slab.base::<P>(), slab.order.get());
        // SAFETY: the caller's promise.
        unsafe {
            self.heap.block_pages(base, order).for_each(|page| page.slab_cache.set(0));
            self.heap.give_pages(base, order);
        }
    }
}
