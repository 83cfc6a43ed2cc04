//! Taking pages from the platform, marking them as somebody's, and giving them back.

use core::alloc::Layout;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;
use core::{iter, ptr};

use super::list::Unlisted;
use super::machine::{InPage, Machine};
use super::memory::{at, pointer};
use super::page::{OwnerId, Page, View};
use super::topology::NodeId;
use crate::api::platform::{MAX_ORDER, PageRequest, Platform};

/// How far into the page allocator's reserve a request may go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reserve {
    None,
    /// As far as an atomic request may.
    Most,
    All,
}

/// Where to look for memory in one attempt.
#[derive(Clone, Copy)]
pub(crate) struct Source {
    pub(crate) node: NodeId,
    pub(crate) reserve: Reserve,
    /// Whether an attempt has failed before. Memory is then too short to spend on stocking up.
    pub(crate) is_fallback: bool,
}

impl Source {
    /// A node's ordinary memory.
    #[inline(always)]
    pub(crate) fn on(node: NodeId) -> Self {
        Self { node, reserve: Reserve::None, is_fallback: false }
    }

    pub(crate) fn fallback(node: NodeId, reserve: Reserve) -> Self {
        Self { node, reserve, is_fallback: true }
    }

    #[inline(always)]
    pub(crate) fn is_reserve(self) -> bool {
        self.reserve != Reserve::None
    }

    #[inline(always)]
    fn request(self, cpu: usize, dma: bool) -> PageRequest {
        let atomic = self.reserve == Reserve::Most;
        PageRequest { cpu, node: self.node.number(), dma, reserve: self.is_reserve(), atomic }
    }
}

/// How many pages are taken, and in which way.
#[derive(Clone, Copy)]
pub(crate) enum Cut {
    /// One block, in which every page is marked.
    Slab { order: u8 },
    /// One block. In this and the next two, only the first page of each *piece* is marked: they are
    /// cut, in thought, into the fewest pieces that are each aligned to their size.
    Block { order: u8 },
    /// A run of blocks of the top order.
    Run { blocks: u16 },
    /// A run of single pages, which can change its length.
    Exact { pages: u16 },
}

impl Cut {
    /// The order of its blocks, and how many those are.
    #[inline(always)]
    pub(crate) fn order_and_count(self) -> (u8, u16) {
        match self {
            Self::Slab { order } | Self::Block { order } => (order, 1),
            Self::Run { blocks } => (MAX_ORDER, blocks),
            Self::Exact { pages } => (0, pages),
        }
    }

    #[inline(always)]
    pub(crate) fn pages(self) -> usize {
        let (order, count) = self.order_and_count();
        usize::from(count) << order
    }

    /// The pages with an alignment, unless they are too many for the address space.
    #[inline(always)]
    pub(crate) fn layout<P: Platform>(self, align: usize) -> Option<Layout> {
        Layout::from_size_align(self.pages().checked_mul(P::PAGE_SIZE)?, align).ok()
    }
}

/// The first frame of each of a run's [pieces](Cut::Block).
fn pieces(Range { mut start, end }: Range<usize>) -> impl Iterator<Item = usize> {
    iter::from_fn(move || {
        let first = Some(start).filter(|&start| start < end)?;
        start += 1 << first.trailing_zeros().min((end - first).ilog2()).min(MAX_ORDER.into());
        Some(first)
    })
}

/// The alignment to ask for when that of the pages themselves will do.
pub(crate) const ANY_ALIGN: usize = 1;

/// Pages that are their holder's alone.
///
/// Invariant: the platform gave them, from `start` on, in the way that `cut` says. They have not been
/// given back, and nothing in them is in use but by the holder.
#[must_use = "dropping pages leaks them"]
pub(crate) struct OwnPages<'m, P> {
    pub(super) machine: &'m Machine<P>,
    pub(super) start: NonZeroUsize,
    pub(super) cut: Cut,
}

impl<P: Platform> Machine<P> {
    /// Takes pages from the platform. A block is aligned to its size, and a run to `align`.
    #[inline(always)]
    pub(crate) fn take_pages(&self, cut: Cut, align: usize, dma: bool, source: Source) -> Option<OwnPages<'_, P>> {
        Some(OwnPages { machine: self, start: self.ask_for_pages(cut, align, dma, source)?, cut })
    }

    /// The same, but it returns only where the pages start.
    #[inline(always)]
    pub(super) fn ask_for_pages(&self, cut: Cut, align: usize, dma: bool, source: Source) -> Option<NonZeroUsize> {
        // The cut is looked at outside the masking, where it is mostly a constant. So a program links
        // only the ways that it uses.
        let first = match cut {
            Cut::Slab { order } | Cut::Block { order } => self.masked(
                #[inline(always)]
                move |cpu| self.platform.alloc_pages(order, source.request(cpu.id(), dma)),
            ),
            Cut::Run { .. } => {
                let layout = cut.layout::<P>(align)?;
                self.masked(move |cpu| self.platform.alloc_run(layout, source.request(cpu.id(), dma)))
            }
            Cut::Exact { .. } => {
                let layout = cut.layout::<P>(align)?;
                self.masked(move |cpu| self.platform.alloc_exact(layout, source.request(cpu.id(), dma)))
            }
        }?;
        if let Cut::Slab { order } | Cut::Block { order } = cut {
            debug_assert!(
                first.addr().get().is_multiple_of(P::PAGE_SIZE << order),
                "a block must be aligned to its size"
            );
        }
        self.pages.fetch_add(cut.pages(), Relaxed);
        Some(first.expose_provenance())
    }
}

impl<'m, P: Platform> OwnPages<'m, P> {
    /// # Safety
    /// The invariant holds.
    #[inline(always)]
    pub(crate) unsafe fn claim(machine: &'m Machine<P>, start: NonZeroUsize, cut: Cut) -> Self {
        Self { machine, start, cut }
    }

    #[inline(always)]
    pub(crate) fn start(&self) -> NonZeroUsize {
        self.start
    }

    #[inline(always)]
    pub(crate) fn size(&self) -> usize {
        self.cut.pages() * P::PAGE_SIZE
    }

    #[inline(always)]
    pub(crate) fn first_page(&self) -> &'static Page {
        self.machine.page(InPage(self.start.get()))
    }

    /// Shows `f` the descriptors of the pages that are [marked](Cut), from the first on.
    #[inline(always)]
    fn each_marked_page(&self, mut f: impl FnMut(&Page)) {
        let first = self.start.get() / P::PAGE_SIZE;
        let last = (self.start.get() + (self.size() - 1)) / P::PAGE_SIZE;
        let mut show = |frame: usize| f(self.machine.page(InPage(frame * P::PAGE_SIZE)));
        match self.cut {
            Cut::Slab { order: 0 } | Cut::Block { .. } => show(first),
            Cut::Slab { .. } => (first..last + 1).for_each(show),
            Cut::Run { .. } | Cut::Exact { .. } => pieces(first..first + self.cut.pages()).for_each(show),
        }
    }

    /// Makes the pages lead to their owner, and to their start.
    #[inline(always)]
    pub(crate) fn mark(&self, owner: OwnerId, node: NodeId) {
        let (order, _) = self.cut.order_and_count();
        self.each_marked_page(|page| page.mark(owner, self.start.get(), order, node));
    }

    /// Fills the pages with zeros, from that offset on.
    #[inline(always)]
    pub(crate) fn zero_from(&mut self, offset: usize) {
        let offset = offset.min(self.size());
        // SAFETY: by the invariant these bytes are ours.
        unsafe { at::<u8>(self.start.get() + offset).write_bytes(0, self.size() - offset) }
    }

    /// Gives an exact run of `owner`'s so many pages where it is, and returns whether it could.
    pub(crate) fn resize(&mut self, pages: u16, owner: OwnerId, dma: bool) -> bool {
        let (Cut::Exact { .. }, 1..) = (self.cut, pages) else { return false };
        let node = self.first_page().node();
        let new_size = usize::from(pages).saturating_mul(P::PAGE_SIZE);
        // The first page goes on leading to the run, whatever its length.
        self.each_marked_page(|page| {
            if !ptr::eq(page, self.first_page()) {
                page.disown();
            }
        });
        let is_done = self.machine.masked(|cpu| {
            let request = Source::on(node).request(cpu.id(), dma);
            // SAFETY: by the invariant the run is an exact one of that size, and ours to shorten.
            unsafe { self.machine.platform.resize_exact(pointer(self.start), self.size(), new_size, request) }
        });
        if is_done {
            self.machine.pages.fetch_add(usize::from(pages).wrapping_sub(self.cut.pages()), Relaxed);
            self.cut = Cut::Exact { pages };
        }
        self.mark(owner, node);
        is_done
    }

    /// Gives the proof up, for the descriptor of the first page.
    #[inline(always)]
    pub(crate) fn into_descriptor<V: View>(self, _: V::Permit) -> Unlisted<V> {
        Unlisted(self.first_page().view())
    }

    /// Marks the pages as nobody's, and gives them back to the platform.
    #[doc(alias = "kmem_freepages")]
    #[inline(always)]
    pub(crate) fn give_back(self) {
        self.each_marked_page(Page::disown);
        self.machine.pages.fetch_sub(self.cut.pages(), Relaxed);
        let machine = self.machine;
        let first = pointer(self.start);
        let size = self.size();
        // SAFETY: by the invariant the platform gave the pages in that way, and they are not in use.
        unsafe {
            match self.cut {
                Cut::Slab { order } | Cut::Block { order } => machine.masked(
                    #[inline(always)]
                    move |cpu| machine.platform.free_pages(first, order, cpu.id()),
                ),
                Cut::Run { .. } => machine.masked(move |_| machine.platform.free_run(first, size)),
                Cut::Exact { .. } => machine.masked(move |_| machine.platform.free_exact(first, size)),
            }
        }
    }
}
