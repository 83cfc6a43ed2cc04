//! Four size classes for each doubling, so that rounding wastes a tenth and not a quarter.

use super::PAGES_FOR_SHEAVES;
use crate::api::flags::CacheFlags;
use crate::backend::classes::{Class, SizeClasses};

/// A heap with fewer pages has only the classes that are powers of two, because each class that is
/// in use holds a page at least.
const PAGES_FOR_ALL_CLASSES: usize = 256;

/// The classes of 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160 bytes and so on, numbered from 0.
pub(crate) struct Quarters {
    pub(super) max: usize,
}

impl Quarters {
    fn size(class: usize) -> usize {
        match class / 4 {
            0 => 8 * (class + 1),
            doublings => (5 + class % 4) << (doublings + 2),
        }
    }
}

impl SizeClasses for Quarters {
    const MADE_ON_DEMAND: bool = true;
    const EXACT_LARGE_BLOCKS: bool = true;

    /// The number is that of the doubling, and then the two bits that follow the size's highest.
    #[inline(always)]
    fn class_of(&self, size: usize) -> Option<usize> {
        let last = size.wrapping_sub(1);
        let step = (last | 32).ilog2() as usize - 2;
        (last < self.max).then_some(4 * (step - 3) + (last >> step))
    }

    fn initial(&self) -> impl Iterator<Item = usize> {
        core::iter::empty()
    }

    fn describe(&self, class: usize) -> Class {
        Class::of_size(Self::size(class), CacheFlags::empty())
    }

    fn coarsened(&self, class: usize, pages: usize) -> Option<usize> {
        (pages < PAGES_FOR_ALL_CLASSES).then_some(class | 3)
    }

    /// Without sheaves there is no fast path to lose.
    fn borrows(&self, pages: usize) -> bool {
        pages < PAGES_FOR_SHEAVES
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::classes::MAX_CLASSES;

    const CLASSES: Quarters = Quarters { max: 256 << 10 };

    #[test]
    fn every_size_finds_the_smallest_class_that_holds_it() {
        for size in 1..=CLASSES.max {
            let smallest = (0..MAX_CLASSES).find(|&class| Quarters::size(class) >= size);
            assert!(smallest.is_some() && CLASSES.class_of(size) == smallest, "size {size}");
        }
        assert_eq!([0, CLASSES.max + 1, usize::MAX].map(|size| CLASSES.class_of(size)), [None; 3]);
    }

    #[test]
    fn a_size_that_is_a_multiple_of_an_alignment_finds_a_class_that_has_it() {
        for size in (8..=CLASSES.max).step_by(8) {
            let class = CLASSES.class_of(size).unwrap();
            for class in [class, CLASSES.coarsened(class, 16).unwrap()] {
                assert!(CLASSES.describe(class).align >= 1 << size.trailing_zeros(), "size {size}");
            }
        }
    }
}
