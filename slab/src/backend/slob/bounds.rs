//! What a list's pages have room for, so that a search which must fail can be left out.
//!
//! Most pages of a busy list have only small holes. Linux looks at every one of them before it
//! takes a new page. Two bounds spare nearly all of that, and never change which block is found.

#![deny(unsafe_code)]

use core::ops::Range;

use super::blocks::Blocks;
use super::header::HEADER;
use super::want::Want;
use crate::api::platform::Platform;

/// Bounds on the free blocks of some pages. They may be too high, but never too low.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Bounds {
    /// No free block is larger.
    block: u32,
    /// No kmalloc of a larger power of two fits, aligned as it is to its size.
    power: u32,
}

/// What kmalloc asks for, for a power of two.
fn power_of_two(size: usize) -> Want {
    Want { size: HEADER + size, lead: HEADER, align: size }
}

/// Whether a block fits just where kmalloc's for some power of two does.
#[inline]
fn is_like_power_of_two(want: Want) -> bool {
    want.lead == HEADER && want.bytes() == HEADER + want.align
}

impl Bounds {
    pub(super) const NONE: Self = Self { block: 0, power: 0 };

    #[inline]
    pub(super) fn may_fit(self, want: Want) -> bool {
        want.size <= self.block as usize && (!is_like_power_of_two(want) || want.align <= self.power as usize)
    }

    /// Raises the bounds to cover a free block of `size` bytes, wherever it is.
    #[inline]
    pub(super) fn cover_size(&mut self, size: usize) {
        self.block = self.block.max(size as u32);
        self.power = self.power.max(size as u32);
    }

    /// The bounds, raised just enough to cover a page's free blocks.
    #[inline(never)]
    pub(super) fn covering<P: Platform>(mut self, blocks: Blocks<P>) -> Self {
        if blocks.bound() > self.block.min(self.power) as usize {
            blocks.gaps().for_each(|block| self.cover(block));
        }
        self
    }

    fn cover(&mut self, block: Range<usize>) {
        let fits = |&size: &usize| power_of_two(size).start(block.start) + HEADER + size <= block.end;
        let power = (0..=block.len().ilog2()).rev().map(|bit| 1 << bit).find(fits).unwrap_or(0);
        self.block = self.block.max(block.len() as u32);
        self.power = self.power.max(power as u32);
    }

    /// Lowers the bounds, now that no free block is known to be larger than `size`.
    pub(super) fn limit_to(&mut self, size: usize) {
        self.block = self.block.min(size as u32);
    }

    /// Lowers the bounds, now that `want` is known to fit in none of the pages.
    pub(super) fn rule_out(&mut self, want: Want) {
        if is_like_power_of_two(want) {
            self.power = self.power.min(want.align as u32 / 2);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// kmalloc of 64 and 128 bytes, and an object of 200.
    fn fitting(bounds: Bounds) -> [bool; 3] {
        [(72, 8, 64), (136, 8, 128), (200, 0, 8)].map(|(size, lead, align)| bounds.may_fit(Want { size, lead, align }))
    }

    #[test]
    fn a_hole_that_is_large_enough_but_badly_placed_is_not_searched_for() {
        let mut bounds = Bounds::NONE;
        bounds.cover(4096..4096 + 200);
        assert_eq!(fitting(bounds), [true, false, true]);
    }

    #[test]
    fn a_search_that_failed_is_not_made_again() {
        let mut bounds = Bounds::NONE;
        bounds.cover_size(4096);
        bounds.rule_out(power_of_two(128));
        assert_eq!(fitting(bounds), [true, false, true]);
        bounds.limit_to(192);
        assert_eq!(fitting(bounds), [true, false, false]);
    }
}
