//! Four size classes for each doubling, so that rounding wastes a tenth and not a quarter.

use super::PAGES_FOR_SHEAVES;
use crate::api::flags::CacheFlags;
use crate::backend::classes::{Class, ClassState, SizeClasses, StandIn};

/// A heap with fewer pages has only the classes that are powers of two, because each class that is
/// in use holds a page at least.
const PAGES_FOR_ALL_CLASSES: usize = 256;

/// The largest class is of so many pages.
const LARGEST_IN_PAGES: usize = 4;

/// A small heap lends a block from a class of up to so many times its size, or of up to so many bytes.
const LENDER_RATIO: usize = 4;
const LENDER_BYTES: usize = 128;

/// The classes of 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160 bytes and so on, numbered from 0.
pub(crate) struct Quarters {
    pub(super) page_size: usize,
}

impl Quarters {
    fn size(class: usize) -> usize {
        match class / 4 {
            0 => 8 * (class + 1),
            doublings => (5 + class % 4) << (doublings + 2),
        }
    }

    /// The class that serves this one's sizes in a heap of so many pages.
    fn coarsened(class: usize, pages: usize) -> usize {
        if pages < PAGES_FOR_ALL_CLASSES { class | 3 } else { class }
    }

    /// A somewhat larger class that has an object to spare, and is aligned as well.
    fn lender(class: usize, state: &dyn Fn(usize) -> ClassState) -> Option<usize> {
        let size = Self::size(class);
        let largest = LENDER_BYTES.max(LENDER_RATIO * size);
        let mut larger = (class..).take_while(|&other| Self::size(other) <= largest);
        let is_aligned = |other| Self::size(other).trailing_zeros() >= size.trailing_zeros();
        larger.find(|&other| is_aligned(other) && state(other) == ClassState::HasFreeObject)
    }
}

impl SizeClasses for Quarters {
    /// The number is that of the doubling, and then the two bits that follow the size's highest.
    #[inline]
    fn class_of(&self, size: usize) -> Option<usize> {
        let last = size.wrapping_sub(1);
        let step = (last | 32).ilog2() as usize - 2;
        (last < LARGEST_IN_PAGES * self.page_size).then_some(4 * (step - 3) + (last >> step))
    }

    /// Each is made when it is first used.
    fn initial(&self) -> &'static [usize] {
        &[]
    }

    #[inline]
    fn late(&self) -> usize {
        self.class_of(LARGEST_IN_PAGES * self.page_size).map_or(0, |largest| largest + 1)
    }

    fn describe(&self, class: usize) -> Class {
        Class::of_size(Self::size(class), CacheFlags::empty())
    }

    fn smallest_in(&self, class: usize, pages: usize) -> usize {
        (0..class).rfind(|&below| Self::coarsened(below, pages) < class).map_or(0, Self::size) + 1
    }

    fn stand_in(&self, class: usize, pages: usize, state: &dyn Fn(usize) -> ClassState) -> StandIn {
        let class = Self::coarsened(class, pages);
        // Rounded up, a block of several pages would waste more than it does as a large one.
        if pages < PAGES_FOR_ALL_CLASSES && Self::size(class) > self.page_size {
            return StandIn::LargeBlock;
        }
        // Borrowing saves a page for a size that may be rare. Without sheaves it loses no fast path.
        let borrows = pages < PAGES_FOR_SHEAVES && state(class) == ClassState::NotMade;
        borrows.then(|| Self::lender(class, state)).flatten().map_or(StandIn::Class(class), StandIn::Lender)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::classes::MAX_CLASSES;

    const CLASSES: Quarters = Quarters { page_size: 64 << 10 };
    const MAX: usize = 256 << 10;

    #[test]
    fn every_size_finds_the_smallest_class_that_holds_it() {
        for size in 1..=MAX {
            let smallest = (0..MAX_CLASSES).find(|&class| Quarters::size(class) >= size);
            assert!(smallest.is_some() && CLASSES.class_of(size) == smallest, "size {size}");
        }
        assert_eq!([0, MAX + 1, usize::MAX].map(|size| CLASSES.class_of(size)), [None; 3]);
    }

    #[test]
    fn a_size_that_is_a_multiple_of_an_alignment_finds_a_class_that_has_it() {
        for size in (8..=MAX).step_by(8) {
            let class = CLASSES.class_of(size).unwrap();
            for class in [class, Quarters::coarsened(class, 16)] {
                assert!(CLASSES.describe(class).align >= 1 << size.trailing_zeros(), "size {size}");
            }
        }
    }
}
