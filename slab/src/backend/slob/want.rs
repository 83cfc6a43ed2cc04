//! What a request asks of a page.

#![deny(unsafe_code)]

use crate::api::platform::Platform;
use crate::api::spec::WORD;
use crate::raw::memory::align_up;

/// A block to be found.
#[derive(Clone, Copy)]
pub(super) struct Want {
    /// Its size, header included, which chooses its list. That of a kmalloc block is not yet rounded.
    pub(super) size: usize,
    /// How far into the block the byte that must be aligned is.
    pub(super) lead: usize,
    pub(super) align: usize,
}

impl Want {
    /// How much it takes out of a free block, with its scrap.
    #[inline]
    pub(super) fn bytes(self) -> usize {
        align_up(self.size, WORD)
    }

    /// Where the block starts, if it is to start no sooner than `from`.
    #[inline]
    pub(super) fn start(self, from: usize) -> usize {
        align_up(from + self.lead, self.align) - self.lead
    }

    /// Whether a page of blocks can hold it. If not, it has pages to itself.
    #[inline]
    pub(super) fn fits_in_a_page<P: Platform>(self) -> bool {
        self.start(0) + self.size <= P::PAGE_SIZE && self.size < P::PAGE_SIZE && self.align <= P::PAGE_SIZE
    }

    /// The order of the pages that it would have to itself.
    #[inline]
    pub(super) fn order<P: Platform>(self) -> u8 {
        (self.start(0) + self.size).max(self.align).div_ceil(P::PAGE_SIZE).next_power_of_two().ilog2() as u8
    }
}
