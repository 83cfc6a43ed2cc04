//! Taking pages from the platform, marking them as somebody's, and giving them back.

use core::alloc::Layout;
use core::num::NonZeroUsize;
use core::ops::Range;
use core::ptr::NonNull;
use core::{iter, ptr};

use super::cpu::Cpu;
use super::list::Unlisted;
use super::machine::{InPage, Machine};
use super::memory::{at, pointer};
use super::page::{OwnerId, Page, View};
use super::topology::NodeId;
use crate::api::platform::{MAX_ORDER, PageRequest, Platform, Reserve, search_to_the_end};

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
    #[inline]
    pub(crate) fn on(node: NodeId) -> Self {
        Self { node, reserve: Reserve::None, is_fallback: false }
    }

    pub(crate) fn fallback(node: NodeId, reserve: Reserve) -> Self {
        Self { node, reserve, is_fallback: true }
    }

    #[inline]
    pub(crate) fn is_reserve(self) -> bool {
        self.reserve != Reserve::None
    }

    #[inline]
    fn request(self, cpu: usize, PageKind { dma, reclaimable }: PageKind) -> PageRequest {
        PageRequest { cpu, node: self.node.number(), dma, reclaimable, reserve: self.reserve }
    }
}

/// What is asked of pages in every attempt, as in a [`PageRequest`].
#[derive(Clone, Copy)]
pub(crate) struct PageKind {
    pub(crate) dma: bool,
    pub(crate) reclaimable: bool,
}

impl PageKind {
    #[inline]
    pub(crate) fn unmovable(dma: bool) -> Self {
        Self { dma, reclaimable: false }
    }
}

/// How many pages are taken, and in which way.
#[derive(Clone, Copy)]
pub(crate) enum Cut {
    /// One block, in which every page is marked.
    Slab { order: u8 },
    /// One block. In this and in a run, only the first page of each *piece* is marked: they are cut,
    /// in thought, into the fewest pieces that are each aligned to their size.
    Block { order: u8 },
    /// Any number of pages.
    Run { pages: usize },
}

impl Cut {
    #[inline]
    pub(crate) fn pages(self) -> usize {
        match self {
            Self::Slab { order } | Self::Block { order } => 1 << order,
            Self::Run { pages } => pages,
        }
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
    /// Takes a block from the platform, which is aligned to its size.
    #[inline(always)]
    pub(crate) fn take_block(&self, order: u8, kind: PageKind, source: Source) -> Option<OwnPages<'_, P>> {
        let first = match self.platform.elastic() {
            Some(elastic) => elastic.take_block(order),
            None => self.masked(
                #[inline(always)]
                move |cpu| self.platform.alloc_pages(order, source.request(cpu.id(), kind)),
            ),
        }?;
        debug_assert!(first.addr().get().is_multiple_of(P::PAGE_SIZE << order), "a block must be aligned to its size");
        Some(self.own(first, Cut::Block { order }))
    }

    /// Takes a run from the platform.
    pub(crate) fn take_run(&self, pages: usize, align: usize, dma: bool, source: Source) -> Option<OwnPages<'_, P>> {
        let layout = Layout::from_size_align(pages.checked_mul(P::PAGE_SIZE)?, align).ok()?;
        let kind = PageKind::unmovable(dma);
        let first = match self.platform.elastic() {
            Some(elastic) => elastic.take_run(layout),
            None => search_to_the_end(|| {
                self.masked(|cpu| self.platform.search_for_run(layout, source.request(cpu.id(), kind)))
            }),
        }?;
        Some(self.own(first, Cut::Run { pages }))
    }

    /// # Safety
    /// As for [`Elastic::free`](crate::api::elastic::Elastic::free).
    #[inline(never)]
    unsafe fn free_borrowed(&self, first: NonNull<u8>, size: usize) {
        if let Some(elastic) = self.platform.elastic() {
            // SAFETY: the condition is the same.
            unsafe { elastic.free(first, size) };
            elastic.settle(self.config(), self.pages_held());
        }
    }

    #[inline]
    fn own(&self, first: NonNull<u8>, cut: Cut) -> OwnPages<'_, P> {
        self.gauge.add_held(cut.pages() * P::PAGE_SIZE);
        OwnPages { machine: self, start: first.expose_provenance(), cut }
    }
}

impl<'m, P: Platform> OwnPages<'m, P> {
    /// # Safety
    /// The invariant holds.
    #[inline]
    pub(crate) unsafe fn claim(machine: &'m Machine<P>, start: NonZeroUsize, cut: Cut) -> Self {
        Self { machine, start, cut }
    }

    #[inline]
    pub(crate) fn start(&self) -> NonZeroUsize {
        self.start
    }

    #[inline]
    pub(crate) fn cut(&self) -> Cut {
        self.cut
    }

    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.cut.pages() * P::PAGE_SIZE
    }

    #[inline]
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
            Cut::Run { .. } => pieces(first..first + self.cut.pages()).for_each(show),
        }
    }

    /// Makes the pages lead to their owner, and to their start.
    #[inline]
    pub(crate) fn mark(&self, owner: OwnerId, node: NodeId) {
        let order = if let Cut::Slab { order } | Cut::Block { order } = self.cut { order } else { 0 };
        self.each_marked_page(|page| page.mark(owner, self.start.get(), order, node));
    }

    /// Fills the pages with zeros, from that offset on.
    #[inline]
    pub(crate) fn zero_from(&mut self, offset: usize) {
        let offset = offset.min(self.size());
        // SAFETY: by the invariant these bytes are ours.
        unsafe { at::<u8>(self.start.get() + offset).write_bytes(0, self.size() - offset) }
    }

    /// Gives a run of `owner`'s so many pages where it is, if the platform can.
    pub(crate) fn resize(&mut self, cpu: Cpu<P>, pages: usize, owner: OwnerId, dma: bool) {
        let (Cut::Run { .. }, 1..) = (self.cut, pages) else { return };
        let node = self.first_page().node();
        // The first page goes on leading to the run, whatever its length.
        self.each_marked_page(|page| {
            if !ptr::eq(page, self.first_page()) {
                page.disown();
            }
        });
        let new_size = pages.saturating_mul(P::PAGE_SIZE);
        let request = Source::on(node).request(cpu.id(), PageKind::unmovable(dma));
        // SAFETY: by the invariant the run has that size, and is ours to shorten.
        if unsafe { self.machine.platform.resize_exact(pointer(self.start), self.size(), new_size, request) } {
            self.machine.gauge.remove_held(self.size());
            self.machine.gauge.add_held(new_size);
            self.cut = Cut::Run { pages };
        }
        self.mark(owner, node);
    }

    /// Gives the proof up, for the descriptor of the first page.
    #[inline]
    pub(crate) fn into_descriptor<V: View>(self, _: V::Permit) -> Unlisted<V> {
        Unlisted(self.first_page().view())
    }

    /// Marks the pages as nobody's, and gives them back to the platform.
    #[doc(alias = "kmem_freepages")]
    #[inline(always)]
    pub(crate) fn give_back(self) {
        self.each_marked_page(Page::disown);
        self.machine.gauge.remove_held(self.size());
        let machine = self.machine;
        let first = pointer(self.start);
        let size = self.size();
        // SAFETY: by the invariant the platform gave the pages in that way, and they are not in use.
        unsafe {
            if machine.platform.elastic().is_some() {
                return machine.free_borrowed(first, size);
            }
            match self.cut {
                Cut::Slab { order } | Cut::Block { order } => machine.masked(
                    #[inline(always)]
                    move |cpu| machine.platform.free_pages(first, order, cpu.id()),
                ),
                Cut::Run { .. } => machine.masked(move |_| machine.platform.free_exact(first, size)),
            }
        }
    }
}
