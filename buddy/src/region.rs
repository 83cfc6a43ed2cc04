//! Stretches of consecutive frames, and finding a frame's descriptor among them.

use core::iter;
use core::mem::MaybeUninit;
use core::ops::Range;

use spin::Once;

use crate::index::{Branch, Slot};
use crate::page::FRAME_LIMIT;
use crate::zone::ZoneId;
use crate::{Error, MAX_ORDER, Page, Zone};

/// Consecutive frames of one zone of one node, with their descriptors.
///
/// Regions of one zone that touch are one stretch of memory: blocks and runs span them, wherever their
/// descriptors lie.
pub struct Region {
    first: usize,
    pages: &'static [Page],
    pub(crate) zone: ZoneId,
    /// Memory for the one branch that adding this region may put in the index.
    pub(crate) branch: Branch,
}

impl Region {
    /// Describes one frame for each of `descriptors`, from frame number `first` on. All of them
    /// are reserved until [`Buddy::release`](crate::Buddy::release) hands them over.
    pub fn new(
        first: usize,
        descriptors: &'static mut [MaybeUninit<Page>],
        node: usize,
        zone: Zone,
    ) -> Result<Self, Error> {
        let zone = ZoneId::new(node, zone)?;
        let end = first.checked_add(descriptors.len());
        let end = end.filter(|&end| end > first && end as u64 <= FRAME_LIMIT).ok_or(Error::BadRange)?;
        for (start, order) in aligned_blocks(first..end) {
            for frame in start..start + (1 << order) {
                descriptors[frame - first].write(Page::reserved(frame, zone, order));
            }
        }
        // SAFETY: the blocks cover the whole range, so every descriptor has been written.
        let pages = unsafe { descriptors.assume_init_ref() };
        // One descriptor leads to its buddy's by address.
        pages.as_ptr().expose_provenance();
        Ok(Self { first, pages, zone, branch: Branch::unused() })
    }

    #[inline]
    pub(crate) fn frames(&self) -> Range<usize> {
        self.first..self.first + self.pages.len()
    }

    pub(crate) fn pages(&self) -> &'static [Page] {
        self.pages
    }

    #[inline]
    pub(crate) fn page(&self, frame: usize) -> Option<&'static Page> {
        self.pages.get(frame.wrapping_sub(self.first))
    }

    /// The descriptors of those of `frames` that lie in this region.
    fn pages_in(&self, frames: &Range<usize>) -> &'static [Page] {
        let index = |frame: usize| frame.saturating_sub(self.first).min(self.pages.len());
        self.pages.get(index(frames.start)..index(frames.end)).unwrap_or_default()
    }
}

/// All of an allocator's regions. Readers take no lock.
pub(crate) struct Regions {
    /// The one that was added first, which is often the only one.
    first: Once<&'static Region>,
    index: Slot,
}

impl Regions {
    pub(crate) const fn new() -> Self {
        Self { first: Once::new(), index: Slot::new() }
    }

    /// The caller keeps other writers away.
    pub(crate) fn add(&self, region: &'static mut Region) -> Result<(), Error> {
        let frames = region.frames();
        if let Some(other) = self.index.at_or_before(frames.end - 1)
            && let Some(page) = other.pages_in(&frames).first()
        {
            return Err(Error::Overlap(page.frame()));
        }
        let region = self.index.insert(region);
        self.first.call_once(|| region);
        Ok(())
    }

    #[inline]
    pub(crate) fn page(&self, frame: usize) -> Option<&'static Page> {
        self.first.get().and_then(|first| first.page(frame)).or_else(|| self.indexed_page(frame))
    }

    #[inline(never)]
    fn indexed_page(&self, frame: usize) -> Option<&'static Page> {
        self.index.at_or_before(frame)?.page(frame)
    }

    /// The descriptor of a frame, if that is in the same zone as `page`. It is quickest if they are close.
    #[inline]
    pub(crate) fn beside(&self, page: &Page, frame: usize) -> Option<&'static Page> {
        #[cfg(test)]
        crate::steps::note();
        page.nearby(frame).or_else(|| self.page_in_zone(frame, page.zone_id()))
    }

    /// The first descriptor of the buddy of the block of an order that `page` starts, if that is in the same
    /// zone. Their numbers differ in one bit.
    #[doc(alias = "__find_buddy_pfn")]
    #[inline]
    pub(crate) fn buddy(&self, page: &Page, order: u8) -> Option<&'static Page> {
        page.nearby_buddy(order).or_else(|| self.page_in_zone(page.frame() ^ 1 << order, page.zone_id()))
    }

    #[cold]
    #[inline(never)]
    fn page_in_zone(&self, frame: usize, zone: ZoneId) -> Option<&'static Page> {
        self.page(frame).filter(|page| page.zone_id() == zone)
    }

    /// The same, for a frame that is known to be there.
    ///
    /// # Safety
    /// The frame is in one of these regions, and in the same zone as `page`.
    #[inline]
    pub(crate) unsafe fn within(&self, page: &Page, frame: usize) -> &'static Page {
        // SAFETY: `beside` finds every such frame.
        unsafe { self.beside(page, frame).unwrap_unchecked() }
    }

    /// The descriptors of `frames`, region by region, up to the first hole.
    pub(crate) fn over(&self, mut frames: Range<usize>) -> impl Iterator<Item = &'static [Page]> {
        iter::from_fn(move || {
            let pages = self.index.at_or_before(frames.start)?.pages_in(&frames);
            frames.start += pages.len();
            Some(pages).filter(|pages| !pages.is_empty())
        })
    }

    /// Each region, from the highest frames down.
    pub(crate) fn downwards(&self) -> impl Iterator<Item = &'static Region> {
        let below = |region: &&Region| self.index.at_or_before(region.first.checked_sub(1)?);
        iter::successors(self.index.at_or_before(usize::MAX), below)
    }
}

/// Cuts `frames` into the fewest aligned blocks, each as its first frame and its order.
#[inline]
pub(crate) fn aligned_blocks(frames: Range<usize>) -> impl DoubleEndedIterator<Item = (usize, u8)> {
    AlignedBlocks(frames)
}

struct AlignedBlocks(Range<usize>);

impl AlignedBlocks {
    /// The order of the block at one end of the frames that are left.
    #[inline]
    fn order_at(&self, end: usize) -> Option<u8> {
        Some(self.0.len().checked_ilog2()?.min(end.trailing_zeros()).min(MAX_ORDER.into()) as u8)
    }
}

impl Iterator for AlignedBlocks {
    type Item = (usize, u8);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (start, order) = (self.0.start, self.order_at(self.0.start)?);
        self.0.start += 1 << order;
        Some((start, order))
    }
}

impl DoubleEndedIterator for AlignedBlocks {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let order = self.order_at(self.0.end)?;
        self.0.end -= 1 << order;
        Some((self.0.end, order))
    }
}
