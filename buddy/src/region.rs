//! Stretches of consecutive frames.

use core::iter;
use core::mem::MaybeUninit;
use core::ops::Range;

use spin::Once;

use crate::index::Branch;
use crate::page::FRAME_LIMIT;
use crate::zone::ZoneId;
use crate::{Error, MAX_ORDER, Page, Zone};

/// Consecutive frames of one zone of one node, with their descriptors.
pub struct Region {
    first: usize,
    pages: &'static [Page],
    pub(crate) zone: ZoneId,
    /// The region that was added after this one.
    pub(crate) next: Once<&'static Region>,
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
        for (start, order) in blocks(first..end) {
            for frame in start..start + (1 << order) {
                descriptors[frame - first].write(Page::reserved(frame, zone, order));
            }
        }
        // SAFETY: the blocks cover the whole range, so every descriptor has been written.
        let pages = unsafe { descriptors.assume_init_ref() };
        // One descriptor leads to its buddy's by address.
        pages.as_ptr().expose_provenance();
        Ok(Self { first, pages, zone, next: Once::new(), branch: Branch::unused() })
    }

    #[inline]
    pub(crate) fn frames(&self) -> Range<usize> {
        self.first..self.first + self.pages.len()
    }

    #[inline]
    pub(crate) fn page(&self, frame: usize) -> Option<&'static Page> {
        self.pages.get(frame.wrapping_sub(self.first))
    }

    /// The descriptors of those of `frames` that lie in this region.
    #[inline]
    pub(crate) fn pages_in(&self, frames: &Range<usize>) -> &'static [Page] {
        let index = |frame: usize| frame.saturating_sub(self.first).min(self.pages.len());
        self.pages.get(index(frames.start)..index(frames.end)).unwrap_or_default()
    }
}

/// Cuts `frames` into the fewest aligned blocks, each as its first frame and its order.
fn blocks(mut frames: Range<usize>) -> impl Iterator<Item = (usize, u8)> {
    iter::from_fn(move || {
        let start = frames.start;
        let order = frames.len().checked_ilog2()?.min(start.trailing_zeros()).min(MAX_ORDER.into());
        frames.start += 1 << order;
        Some((start, order as u8))
    })
}
